"""
Searching over the error variance: a trap, and three ways out
=============================================================

These data are synthetic, with a slope of 2 and an error variance of 0.5.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelWarning
from sklearn_eiv.inspection import SearchDisplay, SensitivityDisplay
from sklearn_eiv.metrics import error_model_is_identified, error_model_scorer

X, y, truth = make_additive(
    5000, latent="exponential", latent_covariance=1.44, return_truth=True, random_state=0
)
grid = {"x_error_variance": np.linspace(0, 1, 5)}
model = AdditiveEIVRegressor()
# The larger candidates imply a negative residual variance, and say so.
warnings.filterwarnings("ignore", "The corrected residual variance", ErrorModelWarning)

# %%
# **The trap.** Least squares is the best predictor from noisy rows, so held-out R^2 picks zero.

searches = {"The trap: R² on noisy rows": GridSearchCV(model, grid).fit(X, y)}

# %%
# **1. A scorer that tests the error model.** Most real tables cannot tell their own error, so
# always ask for the verdict.

search = GridSearchCV(model, grid, scoring=error_model_scorer).fit(X, y)
print("identified:", error_model_is_identified(search, X, y))
judged = search

# %%
# **2. Clean validation rows.** If a few rows were measured exactly, R^2 on them is a fair judge.
# Do not refit on the mixture.

is_clean = np.arange(len(y)) < 500
split = PredefinedSplit(np.where(is_clean, 0, -1))
search = GridSearchCV(model, grid, cv=split, refit=False)
searches["2. R² on clean rows"] = search.fit(np.where(is_clean[:, None], truth.X, X), y)

# %%
# **3. Do not choose.** Report the coefficient over the whole range of plausible errors.

_, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for ax, (title, search) in zip(axes[:, 0], searches.items(), strict=True):
    print(f"{title} picks {search.best_params_['x_error_variance']}")
    ax.plot(grid["x_error_variance"], search.cv_results_["mean_test_score"], "o-")
    ax.axvline(0.5, color="0.5", linestyle="--")
    ax.set(title=title, xlabel="assumed x_error_variance", ylabel="score")
SearchDisplay.from_estimator(judged, X, y, ax=axes[0, 1])
axes[0, 1].set_title(f"1. error_model_scorer: {axes[0, 1].get_title().lower()}")
SensitivityDisplay.from_estimator(model, X, y, param_range=np.linspace(0, 2.2, 45), ax=axes[1, 1])
axes[1, 1].set_title("3. A sensitivity curve")
plt.show()
