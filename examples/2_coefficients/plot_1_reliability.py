"""
A predictor of known reliability
================================

Blood pressure varies from reading to reading, so its coefficient is too small, and those of the
columns that go with it are too large. The diabetes table is real. Its reliability of 0.7 is an
assumption, and the sensitivity curve shows how much hangs on it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.inspection import CoefficientDisplay, SensitivityDisplay

X, y = load_diabetes(scaled=False, as_frame=True, return_X_y=True)
X = X[["age", "bmi", "bp"]]
model = AdditiveEIVRegressor(reliability={"bp": 0.7}).fit(X, y)
model.summary()

# %%
# Below a reliability of about 0.23, the error would leave blood pressure no variance of its own.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
CoefficientDisplay.from_estimator(model, ax=left)
SensitivityDisplay.from_estimator(
    model,
    X,
    y,
    param_name="reliability",
    feature="bp",
    param_range=np.linspace(1, 0.1, 37),
    ax=right,
)
right.invert_xaxis()
right.get_legend().set_loc("upper left")
right.set_ylim(-5, 24)
left.set_title("Correcting bp raises its coefficient")
right.set_title("How much depends on the reliability")
plt.show()
