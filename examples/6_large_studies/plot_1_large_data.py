"""
Rows that come in chunks
========================

Five million synthetic rows, of which only 50,000 are in memory at a time. More rows do not help
least squares.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.datasets import make_additive


def chunks():
    for seed in range(100):
        yield make_additive(50_000, coef=[2.0], x_error_variance=0.5, random_state=seed)


model, history = AdditiveEIVRegressor(x_error_variance=0.5), []
for X, y in chunks():
    model.partial_fit(X, y)
    history.append([model.n_samples_seen_, model.naive_coef_[0], model.coef_[0]])

rows, naive, corrected = np.transpose(history)
_, ax = plt.subplots(layout="constrained")
ax.axhline(2, color="0.6", label="truth")
ax.semilogx(rows, corrected, label="corrected")
ax.semilogx(rows, naive, "--", label="least squares")
ax.set(title="More rows do not help least squares", xlabel="rows seen", ylabel="slope")
ax.legend()
plt.show()

# %%
# The sandwich needs the residuals, and so a second pass.

model.compute_covariance(chunks).summary()
