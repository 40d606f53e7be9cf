"""Proxies of a true column, from classical error to flipped labels and pure noise."""

import numpy as np

N = 5000


def flipped(chance):
    return lambda x, e, rng: np.where(rng.random(N) < chance(x, e), 1 - x, x)


# Each makes the proxy from the true value and the residual. The slope is 1.
PROXIES = {
    "Additive error": lambda x, e, rng: rng.normal(x, 0.7),
    "Biased and rescaled": lambda x, e, rng: 3 + 2 * rng.normal(x, 0.7),
    "Error correlated with the residual": lambda x, e, rng: rng.normal(x + 0.25 * e, 0.65),
    "A label, 10% flipped": flipped(lambda x, e: 0.1),
    "A label whose flips depend on y": flipped(lambda x, e: np.where((e > 0) != x, 0.175, 0.025)),
    "A useless proxy": lambda x, e, rng: rng.normal(size=N),
}


def draw(name, rng, extra=1, classes=False):
    """True X, X with the proxy in its first column, and y."""
    true, e = rng.normal(size=(N, 1 + extra)), rng.normal(size=N)
    if "label" in name:
        true[:, 0] = rng.random(N) < 0.4
    X, y = true.copy(), true[:, 0] + 0.5 * true[:, 1:2].sum(axis=1)
    if classes:
        y = rng.logistic(y) > 0
        X[:, 0] = PROXIES[name](true[:, 0], 2 * y - 1, rng)
        return true, X, y
    X[:, 0] = PROXIES[name](true[:, 0], e, rng)
    return true, X, y + e
