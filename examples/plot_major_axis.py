"""
Orthogonal regression of two measurements
=========================================

How does the width of an iris petal scale with its length? Neither is a cause of the other, and on a
log scale both scatter about equally, so the major axis is the line to fit.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

from sklearn_eiv import OrthogonalEIVRegressor
from sklearn_eiv.inspection import ConfidenceRegionDisplay, FitDisplay

iris = load_iris(as_frame=True).frame.query("target == 1")
X = np.log(iris[["petal length (cm)"]]).set_axis(["log petal length"], axis=1)
y = np.log(iris["petal width (cm)"]).rename("log petal width")
model = OrthogonalEIVRegressor().fit(X, y)
model.summary()

# %%
# Least squares says that width keeps pace with length, and the major axis that it grows faster.
# With 50 rows, trust the exact test and its set of slopes over the large-sample interval.

print(f"p that the slope is 1: {model.exact_test([1]).pvalue:.3f}")
print("95% set of slopes:", np.round(model.slope_confidence_set(), 2).tolist())

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
FitDisplay.from_estimator(model, X, y, ax=left)
ConfidenceRegionDisplay.from_estimator(model, ax=right)
plt.show()
