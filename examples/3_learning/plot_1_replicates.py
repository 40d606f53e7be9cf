"""
Errors from repeated readings, and the bootstrap
================================================

When some rows were read more than once, their spread gives the error. These data are synthetic:
the true slope is 2, and a quarter of the rows have three readings.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.noise import from_replicates

rng = np.random.default_rng(0)
true = rng.normal(size=200)
y = rng.normal(2 * true, 1.5)
readings = rng.normal(true[:, None], 0.6, size=(200, 3))
readings[50:, 1:] = np.nan

found = from_replicates(readings)
model = AdditiveEIVRegressor(error_dof=found.dof).fit(found.mean, y, x_error_std=found.error_std)
model.summary()

# %%
# The bootstrap resamples each row with its error bar. It takes those bars as known, so its
# interval is narrower than the one above, which allows for their 100 degrees of freedom. It does
# show the skew of the estimate.

result = bootstrap(
    AdditiveEIVRegressor(), found.mean, y, x_error_std=found.error_std, random_state=0
)
_, ax = plt.subplots(layout="constrained")
ax.hist(result.samples[:, 1], bins=40, alpha=0.7)
ax.axvspan(*result.conf_int()[1], color="0.9", zorder=0, label="95% BCa interval")
ax.axvline(model.naive_coef_[0], color="C1", linestyle="--", label="least squares")
ax.set(
    title="The corrected slope is near 2, and least squares is not",
    xlabel="slope",
    ylabel="resamples",
)
ax.legend()
plt.show()
