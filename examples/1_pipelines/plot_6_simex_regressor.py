"""
SIMEX for a Poisson regression
==============================

Disease progression in the real diabetes table is positive, so a log link suits it. The
error of 7 mmHg in one reading of blood pressure is an assumption. The other columns are exact.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.linear_model import PoissonRegressor

from sklearn_eiv import SimexRegressor
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.inspection import SimexDisplay

X, y = load_diabetes(scaled=False, as_frame=True, return_X_y=True)
X = X[["bmi", "bp"]]
base = PoissonRegressor(alpha=0, solver="newton-cholesky")
model = SimexRegressor(base, x_error_variance={"bp": 7.0**2}, random_state=0).fit(X, y)
SimexDisplay.from_estimator(model, terms="bp").ax_.set_title(
    "The coefficient, followed back to no noise"
)
plt.show()

# %%
# These responses scatter far more than Poisson counts, so the base's own standard errors, which
# SIMEX inherits, are too small. The bootstrap does not rely on them.

result = bootstrap(
    model.set_params(n_repeats=4), X, y, n_resamples=50, method="percentile", random_state=0
)
print(f"bp: {model.naive_coef_[1]:.4f} naive, {model.coef_[1]:.4f} corrected")
print(f"Standard error: {model.coef_stderr_[1]:.4f} by formula, {result.stderr[2]:.4f} resampled")
