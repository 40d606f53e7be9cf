"""
The lasso on noisy and missing columns
======================================

These data are synthetic: 60 correlated columns, of which five matter. Every cell has an error of
variance 0.5, and one in ten is missing.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz
from sklearn.linear_model import LassoCV

from sklearn_eiv import ElasticNetEIVRegressorCV
from sklearn_eiv.datasets import make_additive

coef = np.zeros(60)
coef[[3, 15, 28, 41, 55]] = 3, -2, 2, 1.5, -2.5
X, y = make_additive(
    2000,
    coef=coef,
    latent_covariance=toeplitz(0.5 ** np.arange(60)),
    x_error_variance=0.5,
    random_state=0,
)
X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan

# %%
# The plain lasso shrinks the true effects, and passes part of each to its neighbours. The corrected
# one does neither, and ``relaxed=True`` also drops most of the small false coefficients.

stated = {"l1_ratio": 1, "x_error_variance": 0.5}
fits = {
    "LassoCV": LassoCV().fit(np.where(np.isnan(X), np.nanmean(X, axis=0), X), y),
    "Corrected": ElasticNetEIVRegressorCV(**stated).fit(X, y),
    "Corrected and relaxed": ElasticNetEIVRegressorCV(relaxed=True, **stated).fit(X, y),
}
_, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(7, 6), layout="constrained")
for ax, (name, fit), color in zip(axes, fits.items(), ["C1", "C0", "C0"], strict=True):
    ax.bar(range(60), fit.coef_, color=color, label="estimate")
    ax.plot(np.flatnonzero(coef), coef[coef != 0], "k_", markersize=14, label="truth")
    ax.set(
        title=f"{name}: {np.count_nonzero(fit.coef_)} columns kept",
        xlabel="column",
        ylabel="coefficient",
    )
axes[0].legend(ncols=2)
plt.show()
