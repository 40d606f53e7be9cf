"""
SIMEX for a logistic pipeline
=============================

The breast cancer table has a standard error beside each mean. SIMEX adds more of that noise to the
raw columns, refits the classifier, and follows the coefficients back to no noise.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_eiv import SimexClassifier
from sklearn_eiv.inspection import CoefficientDisplay, SimexDisplay

cancer = load_breast_cancer(as_frame=True)
names = ["radius", "texture", "smoothness"]
X = cancer.data[[f"mean {name}" for name in names]]
errors = cancer.data[[f"{name} error" for name in names]].to_numpy()
malignant = cancer.target == 0

base = make_pipeline(StandardScaler(), LogisticRegression(C=np.inf))
model = SimexClassifier(base, n_repeats=60, random_state=0).fit(X, malignant, x_error_std=errors)
model.summary()

# %%
# The coefficients are per standard deviation of the observed columns. The quadratic removes most
# of the bias, not all.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
SimexDisplay.from_estimator(model, ax=left)
CoefficientDisplay.from_estimator(model, ax=right)
left.set_title("Add noise, then extrapolate back to none")
right.legend(loc="lower right")
right.set_title("The corrected coefficients are larger")
plt.show()
