"""
Estimate the true values
========================

The real petal sizes of the iris table, with known noise added. The expected values lie nearer the
truth than the readings do, and a draw has the spread of the true values.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

from sklearn_eiv import Denoiser

true, std = load_iris().data[:, 2:], np.array([0.5, 0.35])
X = np.random.default_rng(0).normal(true, std)
denoiser = Denoiser(x_error_variance=std**2, random_state=0).fit(X)
tables = {
    "readings": X,
    "expected values": denoiser.transform(X),
    "one draw": denoiser.sample(X)[0],
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
for ax, (label, values) in zip(axes, tables.items(), strict=True):
    ax.plot(*true.T, ".", color="0.75", label="true")
    ax.plot(*values.T, ".", color="C0")
    error = np.mean(((values - true) / std) ** 2)
    ax.set(
        title=f"{label}: squared error {error:.2f}",
        xlabel="petal length (cm)",
        ylabel="petal width (cm)",
    )
figure.suptitle("Expected values lie nearer the true ones, in grey, than readings do")
axes[0].legend()
plt.show()
