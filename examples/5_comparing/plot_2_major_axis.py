"""
The major axis and the standardised axis
========================================

How does the width of a real iris petal scale with its length? Neither is a cause of the other, so
least squares has no claim. The major axis takes the two as having equal errors, as they roughly do
in logs. The standardised axis takes them as equally reliable.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

from sklearn_eiv import OrthogonalEIVRegressor, StandardizedMajorAxisRegressor
from sklearn_eiv.inspection import FitDisplay

iris = load_iris(as_frame=True).frame.query("target == 1")
X = np.log(iris[["petal length (cm)"]]).set_axis(["log petal length"], axis=1)
y = np.log(iris["petal width (cm)"]).rename("log petal width")
major, standardised = OrthogonalEIVRegressor().fit(X, y), StandardizedMajorAxisRegressor().fit(X, y)
standardised.summary()

# %%
# Least squares says that width keeps pace with length, and both axes that it grows faster. With 50
# rows, trust the exact tests: Creasy's for the major axis, and Pitman's for the standardised one.

fits = {
    "Major axis": (major, major.slope_confidence_set()[0]),
    "Standardised axis": (standardised, standardised.conf_int()[1]),
}
_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, (model, (low, high))) in zip(axes, fits.items(), strict=True):
    print(f"{name}: p that the slope is 1: {model.exact_test([1]).pvalue:.3f}")
    FitDisplay.from_estimator(model, X, y, ax=ax)
    ax.set_title(f"{name}: slope {model.coef_[0]:.2f} ({low:.2f} to {high:.2f})")
plt.show()
