"""
Choosing a degree when the error is known
=========================================

These data are synthetic: a quadratic in a column that was multiplied by noise. From noisy held-out
rows, ``corrected_r2_scorer`` estimates the R² that each degree would reach on the true column.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import r2_score

from sklearn_eiv import MultiplicativeEIVRegressor
from sklearn_eiv.metrics import corrected_r2_scorer
from sklearn_eiv.noise import ClippedNormal

rng, law = np.random.default_rng(0), ClippedNormal(0.1)
true = rng.uniform(0, 4, size=(20_000, 1))
y = rng.normal((true[:, 0] - 1.5) ** 2)
X = true * law.rvs(true.shape, rng)
train, test, degrees = slice(10_000), slice(10_000, None), [1, 2, 3]

fits = [MultiplicativeEIVRegressor(noise=law, degree=d).fit(X[train], y[train]) for d in degrees]
scores = {
    "on true X": [r2_score(y[test], fit.predict(true[test])) for fit in fits],
    "corrected_r2_scorer": [corrected_r2_scorer(fit, X[test], y[test]) for fit in fits],
    "score, on noisy X": [fit.score(X[test], y[test]) for fit in fits],
}
_, ax = plt.subplots(layout="constrained")
for (label, values), style in zip(scores.items(), ("k-", "C0o", "C1s--"), strict=True):
    ax.plot(degrees, values, style, label=label)
ax.set_title("The corrected score matches the score on true X")
ax.set(xlabel="degree", ylabel="held-out R²", xticks=degrees)
ax.legend()
plt.show()
