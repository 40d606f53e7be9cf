"""
Undoing a privacy mask
======================

Data are often released with some columns multiplied by random factors, whose law is published.
Here two columns of a real table are masked, so that the fit to the unmasked table is at hand to
compare with. Least squares shrinks their coefficients; the corrected fit does not.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_diabetes

from sklearn_eiv import MultiplicativeEIVRegressor
from sklearn_eiv.exceptions import ErrorModelWarning
from sklearn_eiv.noise import ClippedNormal

names = ["age", "sex", "bmi", "bp"]
table, y = load_diabetes(scaled=False, return_X_y=True)
X = table[:, :4]
law = ClippedNormal(0.1, min_deviation=0.1, max_deviation=0.4)
rng = np.random.default_rng(0)


def mask():
    return X * np.column_stack([np.ones((len(X), 2)), law.rvs((len(X), 2), rng)])


# With no error stated, the estimator is least squares.
least_squares = MultiplicativeEIVRegressor
corrected = MultiplicativeEIVRegressor(noise=[(2, law), (3, law)], small_sample_correction=True)

# %%
# One masking
# -----------

masked = mask()
fits = {
    "unmasked": least_squares().fit(X, y),
    "naive": least_squares().fit(masked, y),
    "corrected": corrected.fit(masked, y),
}
print(f"Diabetes progression, {len(X)} patients. bmi and bp are masked by 10% to 40%.\n")
print("One masking: coefficient [95% interval]")
print(" " * 4 + "".join(f"{label:>26}" for label in fits))
for j, name in enumerate(names):
    cells = [
        "{:.2f} [{:.2f}, {:.2f}]".format(fit.coef_[j], *fit.conf_int()[j + 1])
        for fit in fits.values()
    ]
    print(f"{name:4}" + "".join(f"{cell:>26}" for cell in cells))

# %%
# Many maskings
# -------------
# One seed can flatter. A masking can leave the corrected moments nearly singular, where the
# small-sample correction steps in and warns; any that do are counted.

draws, n_warned = {"naive": [], "corrected": []}, 0
with warnings.catch_warnings(action="ignore", category=ErrorModelWarning):
    for _ in range(1000):
        fit = clone(corrected).fit(mask(), y)
        draws["naive"].append(fit.naive_coef_)
        draws["corrected"].append(fit.coef_)
        n_warned += bool(fit.warnings_)
print(f"\nMean (standard deviation) over 1000 maskings, of which {n_warned} warned")
print(" " * 4 + "".join(f"{label:>26}" for label in fits))
for j, name in enumerate(names):
    cells = [f"{fits['unmasked'].coef_[j]:.2f}"]
    cells += [f"{np.mean(v, axis=0)[j]:.2f} ({np.std(v, axis=0)[j]:.2f})" for v in draws.values()]
    print(f"{name:4}" + "".join(f"{cell:>26}" for cell in cells))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, j in zip(axes, (2, 3), strict=True):
    for (label, values), color in zip(draws.items(), ("C1", "C0"), strict=True):
        ax.hist(np.array(values)[:, j], bins=30, density=True, alpha=0.7, color=color, label=label)
    ax.axvline(fits["unmasked"].coef_[j], color="black", label="unmasked")
    ax.set(xlabel=f"coefficient of {names[j]}", ylabel="share of the maskings", yticks=[])
axes[0].legend()
figure.suptitle(
    "Over 1000 maskings, least squares misses the unmasked value and the correction does not"
)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
else:
    plt.show()
