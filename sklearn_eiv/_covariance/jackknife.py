"""The leave-one-out covariance, from sums that blocks of rows add up."""

import numpy as np

from .._utils.linalg import Array


def jackknife_sums(changes: Array, counts: Array) -> tuple[Array, Array]:
    """Return the weighted sum of the parameters' changes, and that of their outer products.

    The ``(k, rows)`` changes come from leaving out one copy of each row, or the whole of a row
    whose count is below 1. The latter are scaled up to the change for a count of 1.
    """
    changes = changes / np.minimum(counts, 1)
    with np.errstate(invalid="ignore"):
        return changes @ counts, (changes * counts) @ changes.T


def jackknife_covariance(total: Array, squares: Array, n: float) -> Array:
    """Return the covariance of the parameters, from `jackknife_sums` over all rows."""
    with np.errstate(invalid="ignore"):
        return (squares - np.outer(total, total) / n) * (1 - 1 / n)
