"""
The problem and its cure
========================

A pipeline predicts the area of a biopsy's largest cell nuclei from their mean radius and texture,
in scikit-learn's real breast cancer table. We add noise to the radius of the training rows, and
test on clean rows. The noise flattens what the pipeline learns, and wrapping it restores the curve.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_eiv import EIVRegressor

table = load_breast_cancer().data
X, y = table[:, :2], table[:, 23]
train, test = slice(0, None, 2), slice(1, None, 2)
pipeline = make_pipeline(SplineTransformer(), Ridge(alpha=0.1))
corrected = EIVRegressor(pipeline, x_error_variance={0: 3**2}, random_state=0)


def fit_all(noisy):
    return {
        "plain pipeline": clone(pipeline).fit(noisy, y[train]),
        "wrapped in EIVRegressor": clone(corrected).fit(noisy, y[train]),
        "fitted to clean rows": clone(pipeline).fit(X[train], y[train]),
    }


# %%
# One draw of the noise can flatter, so take 20.

tables = [np.random.default_rng(seed).normal(X, [3, 0])[train] for seed in range(20)]
runs = [fit_all(noisy) for noisy in tables]
scores = {name: [run[name].score(X[test], y[test]) for run in runs] for name in runs[0]}
print("R^2 on clean test rows: mean (range) over 20 draws of the noise")
for name, own in scores.items():
    print(f"{name:24} {np.mean(own):.2f} ({min(own):.2f} to {max(own):.2f})")

# %%
# The picture shows the first draw, at the mean texture.

grid = np.column_stack([np.linspace(8, 24), np.full(50, X[:, 1].mean())])
figure, axes = plt.subplots(1, 2, figsize=(9, 3.7), sharex=True, sharey=True, layout="constrained")
panels = [
    (
        "The problem: noise in x flattens the fit",
        "plain pipeline",
        "C1",
        tables[0],
        "noisy training",
    ),
    ("The cure: state the error", "wrapped in EIVRegressor", "C0", X[test], "clean test"),
]
for ax, (title, name, color, rows, kind) in zip(axes, panels, strict=True):
    targets = y[train] if name == "plain pipeline" else y[test]
    ax.plot(rows[:, 0], targets, ".", color="0.7", markersize=4, label=f"{kind} rows")
    ax.plot(
        grid[:, 0],
        runs[0]["fitted to clean rows"].predict(grid),
        "k--",
        label="fitted to clean rows",
    )
    label = f"{name}: test R² {scores[name][0]:.2f}"
    ax.plot(grid[:, 0], runs[0][name].predict(grid), color=color, linewidth=3, label=label)
    ax.set(title=title, xlabel="mean radius", ylabel="largest area", xlim=(2, 28), ylim=(0, 3600))
    ax.legend(loc="upper left", frameon=False)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
else:
    plt.show()
