"""
A line through points with error bars
=====================================

Pearson's ten points with York's weights are the textbook case. The points on the left are precise
in x, and those on the right in y.
"""

import matplotlib.pyplot as plt

from sklearn_eiv import YorkRegressor
from sklearn_eiv.datasets import load_pearson_york
from sklearn_eiv.inspection import FitDisplay

points = load_pearson_york()
bars = {"x_error_std": points.x_error_std, "y_error_std": points.y_error_std}
model = YorkRegressor().fit(points.data, points.target, **bars)
model.summary()

# %%
# Each point's estimated true position lies on the line.

display = FitDisplay.from_estimator(model, points.data, points.target, **bars)
latent = model.estimate_latent(points.data, points.target, **bars)
display.ax_.plot(latent, model.predict(latent), "C0x", label="estimated true points")
display.ax_.set(title="Each point pulls as its error bars allow", xlabel="x")
display.ax_.legend()
plt.show()
