"""
How many rows does the confidence region need?
==============================================

Gleser's region is exact only in the limit. His simulation draws the fits' sufficient statistics
directly, so a million synthetic fits take seconds at any sample size.
"""

from functools import partial

import matplotlib.pyplot as plt

from sklearn_eiv import OrthogonalEIVRegressor
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.inspection import ConfidenceRegionDisplay
from sklearn_eiv.simulation import monte_carlo, simulate_orthogonal

sizes = [10, 20, 50, 100, 300, 1000]
_, (left, ax) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
X, y = make_additive(100, coef=[1, 2], x_error_variance=1, latent_covariance=8, random_state=0)
ConfidenceRegionDisplay.from_estimator(OrthogonalEIVRegressor().fit(X, y), ax=left)
left.plot(1, 2, "k*", markersize=12, label="truth")
left.set(
    title="One region holds the truth", xlim=(0.6, 1.6), xlabel="first slope", ylabel="second slope"
)
left.legend(loc="upper right")
for signal in 0.5, 2, 8:
    runs = [
        simulate_orthogonal([1], signal, n, n_replications=50_000, random_state=0) for n in sizes
    ]
    ax.semilogx(sizes, [run.coverage(0.95) for run in runs], "o-", label=signal)
ax.axhline(0.95, color="0.5", linestyle="--")
ax.set(
    title="A weak signal needs more rows",
    xlabel="rows",
    ylabel="coverage of the 95% region",
)
ax.legend(title="var(true x) / var(error)")
plt.show()

# %%
# ``monte_carlo`` is slower, and takes any estimator and any data.

make = partial(make_additive, 300, x_error_variance=1, latent="exponential")
result = monte_carlo(OrthogonalEIVRegressor(), make, coef=[2], n_replications=500, random_state=0)
print(
    f"slope: bias {result.bias[1]:.3f}, sd {result.std[1]:.3f}, coverage {result.coverage[1]:.3f}"
)
