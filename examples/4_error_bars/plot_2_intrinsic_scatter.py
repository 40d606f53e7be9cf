"""
Error bars and real scatter
===========================

The breast cancer table gives, for each biopsy, means over cell nuclei and their standard errors.
Two measures of a nucleus's outline are related, but not exactly, so York's model does not fit.
Logs make the error bars nearly independent of the values.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

from sklearn_eiv import IntrinsicScatterRegressor, YorkRegressor
from sklearn_eiv.inspection import FitDisplay, ResidualDisplay

table = load_breast_cancer(as_frame=True).data
X = np.log(table[["mean smoothness"]]).add_prefix("log ")
y = np.log(table["mean compactness"]).rename("log mean compactness")
bars = {
    "x_error_std": table["smoothness error"] / table["mean smoothness"],
    "y_error_std": table["compactness error"] / table["mean compactness"],
}
print(YorkRegressor().fit(X, y, **bars).summary())

# %%
# York's slope is too steep, and its interval too narrow. Allowing for the scatter mends both.

model = IntrinsicScatterRegressor(cov_type="robust").fit(X, y, **bars)
print(model.summary())

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
FitDisplay.from_estimator(model, X, y, ax=left, **bars)
ResidualDisplay.from_estimator(model, X, y, ax=right, **bars)
left.set_title("The points scatter beyond their bars")
right.set_title("With that scatter allowed for, the residuals fit")
plt.show()
