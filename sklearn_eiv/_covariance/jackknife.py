"""The leave-one-out covariance, from sums that blocks of rows add up."""

import numpy as np

from .._utils.linalg import Array


def jackknife_sums(changes: Array, counts: Array) -> tuple[Array, Array]:
    """Sum the ``(k, rows)`` changes when one copy of each row, or all that it has, is left out."""
    changes = changes / np.minimum(counts, 1)
    with np.errstate(invalid="ignore"):
        return changes @ counts, (changes * counts) @ changes.T


def jackknife_covariance(total: Array, squares: Array, n: float) -> Array:
    """The covariance of the parameters, from `jackknife_sums` over all rows."""
    with np.errstate(invalid="ignore"):
        return (squares - np.outer(total, total) / n) * (1 - 1 / n)
