"""
A curve and a circle, with errors on both axes
==============================================

These data are synthetic. The curve is exp(0.6 x), with errors of 0.5 in x and 0.5 in y.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_eiv import CurveRegressor, ImplicitCurve
from sklearn_eiv.inspection import FitDisplay


def growth(x, height, rate):
    return height * np.exp(rate * x)


rng = np.random.default_rng(0)
true = rng.uniform(0, 4, 150)
X, y = rng.normal(true, 0.5)[:, None], rng.normal(growth(true, 1, 0.6), 0.5)
model = CurveRegressor(
    growth, [2, 0.4], x_error_variance=0.25, y_error_variance=0.25, bias_correction=True
)
print(model.fit(X, y).summary())

# %%
# A circle has no target, so it is given as an equation. Each point is joined to the nearest place
# on it.


def circle(x, a, b, radius):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2 - radius**2


angle = rng.uniform(0, 4.5, 30)
points = rng.normal([1, 2] + 3 * np.column_stack([np.cos(angle), np.sin(angle)]), 0.25)
ring = ImplicitCurve(circle, [0, 0, 1]).fit(points)
print(ring.summary())

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
FitDisplay.from_estimator(model, X, y, ax=left)
left.plot(grid := np.linspace(0, 4.5), growth(grid, 1, 0.6), "k:", label="truth")
left.legend()
left.set(ylim=(-1, 15), title="Least squares flattens the curve", xlabel="x")
right.plot(*np.stack([points, ring.estimate_latent(points)], axis=1).T, color="0.6")
right.plot(*points.T, ".", color="0.25")
right.add_patch(plt.Circle(ring.coef_[:2], ring.coef_[2], fill=False, color="C0"))
right.set(title="An implicit curve", xlabel="x0", ylabel="x1", aspect="equal")
plt.show()
