"""
A dose that scatters round its setting
======================================

These data are synthetic. The dose that arrives differs from the dose that was set, so the mean
response is a blurred copy of the true curve, and the response scatters most where the curve is
steep. That pattern gives the size of the error.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_eiv import BerksonPolynomialRegressor
from sklearn_eiv.inspection import ResidualDisplay

rng = np.random.default_rng(0)
setting = rng.uniform(2, 8, size=(600, 1))
dose = rng.normal(setting[:, 0], 1.5)
response = rng.normal(20 - (dose - 5) ** 2, 1.0)

model = BerksonPolynomialRegressor(method="ml").fit(setting, response)
model.summary()

# %%
# The true curve peaks at 20, and the mean at a setting at 17.75.

grid = np.linspace(2, 8, 100)[:, None]
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(setting, response, ".", color="0.4", alpha=0.4)
limits = model.predict_interval(grid, kind="observation")
left.fill_between(grid[:, 0], *limits.T, color="C1", alpha=0.2, label="95% of responses")
left.plot(grid, model.predict(grid), "C1--", label="mean at a setting")
left.plot(grid, model.predict(grid, x_error_std=0), "C0", label="true curve")
left.set(
    title="Missed settings lower the curve", xlabel="setting", ylabel="response", ylim=(-10, 35)
)
left.legend()
ResidualDisplay.from_estimator(model, setting, response, ax=right)
right.set(title="The model accounts for the scatter", xlabel="setting")
plt.show()
