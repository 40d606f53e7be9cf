"""
Real error: self-reported height and weight
===========================================

In the US health survey NHANES, people were asked their height and weight, and were then measured.
We predict the waist from 2,000 reports, and pretend that only 300 of those people were measured.
The error is biased and has heavy tails, so no variance describes it. The checked rows do.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_eiv import EIVRegressor
from sklearn_eiv.datasets import load_self_reports

reports = load_self_reports()
reported, measured, waist = reports.data, reports.x_true, reports.target
pipeline = make_pipeline(SplineTransformer(n_knots=4), Ridge(alpha=0.1))

# %%
# ``x_true`` has a row for each row of X, with NaN where nobody checked. Each fit is tested on the
# measurements of other people, beside a fit to the measurements of all 2,000.

excess = {"reports alone": [], "300 checked rows alone": [], "both, in EIVRegressor": []}
for seed in range(20):
    order = np.random.default_rng(seed).permutation(len(waist))
    train, checked, test = order[:2000], order[:300], order[2000:]
    x_true = np.where(np.isin(train, checked)[:, None], measured[train], np.nan)
    corrected = EIVRegressor(pipeline, random_state=seed)
    corrected.fit(reported[train], waist[train], x_true=x_true)
    models = [
        clone(pipeline).fit(reported[train], waist[train]),
        clone(pipeline).fit(measured[checked], waist[checked]),
        corrected,
        clone(pipeline).fit(measured[train], waist[train]),
    ]
    *losses, best = (mean_squared_error(waist[test], m.predict(measured[test])) for m in models)
    for name, loss in zip(excess, losses, strict=True):
        excess[name].append(100 * (loss / best - 1))

print("Squared error above that of a fit to all measurements: mean of 20 splits")
for name, values in excess.items():
    print(f"{name:24} {np.mean(values):4.1f}%")

# %%
# The summary describes the error that the checked rows show. x0 is height, and x1 is weight.

for name, value in corrected.summary().statistics.items():
    if "x0" in name or "x1" in name:
        print(f"{name}: {value:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
left.plot(measured[:, 1], reported[:, 1] - measured[:, 1], ".", color="0.6", markersize=2)
left.axhline(0, color="k", linewidth=1)
left.set(
    title="The heavy understate their weight",
    xlabel="measured weight (kg)",
    ylabel="reported less measured (kg)",
    ylim=(-30, 30),
)
means = [np.mean(values) for values in excess.values()]
right.bar_label(right.barh(list(excess), means, color=["C1", "0.6", "C0"]), fmt="%.1f%%", padding=3)
right.invert_yaxis()
right.margins(x=0.15)
right.set(title="Predicting the waist", xlabel="error above a fit to all measurements (%)")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
else:
    plt.show()
