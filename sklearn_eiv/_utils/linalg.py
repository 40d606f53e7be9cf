"""Small dense linear algebra that does not depend on the units of the columns."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300  # keeps a divisor above zero, and is negligible beside any other number
# In a matrix with a unit diagonal, an eigenvalue below this share of the largest is only rounding.
RANK_TOLERANCE = 1e-13
_ROOT_TOLERANCE = 1e-14  # the same, for `symmetric_roots`, which does not scale its matrix


def triangular_factor(matrix: Array) -> Array:
    """Return the square upper triangular R with ``R'R = matrix' matrix``."""
    n_rows, width = matrix.shape
    factor = np.zeros((width, width))
    if matrix.size:
        factor[: min(n_rows, width)] = np.linalg.qr(matrix, mode="r")
    return factor


def invert_triangular(factor: Array) -> Array:
    """Invert an upper triangular matrix whose diagonal has no zero."""
    return lapack.dtrtri(factor)[0] if factor.size else factor


def is_diagonal(matrix: Array) -> bool:
    """Tell whether every entry off the diagonal is zero."""
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def variances(error: Array) -> Array:
    """Return the diagonal of a covariance that may be held as just its diagonal."""
    return error if error.ndim == 1 else error.diagonal()


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Split a symmetric matrix into one with a diagonal of ones (or zeros) and its scales."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    return matrix / scale / scale[:, None], scale


def positive_part(matrix: Array) -> Array:
    """Set the negative eigenvalues of a symmetric matrix to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if (values >= 0).all() else (vectors * np.maximum(values, 0)) @ vectors.T


def psd_root(matrix: Array) -> Array:
    """Return L of full column rank with ``L L' = matrix``."""
    if is_diagonal(matrix):
        return np.diag(np.sqrt(matrix.diagonal()))[:, matrix.diagonal() > 0]
    scaled, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > RANK_TOLERANCE * values[-1]
    return (scale * (matrix.diagonal() > 0))[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def psd_inverse(matrix: Array) -> Array:
    """Return a generalised inverse of a positive semi-definite matrix."""
    if len(matrix) <= 1:
        return np.divide(1.0, matrix, out=np.zeros_like(matrix), where=matrix > 0)
    scaled, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > RANK_TOLERANCE * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return root @ root.T


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Return ``row' matrix row`` for each row."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def linked_groups(matrix: Array) -> Array:
    """Label the columns of a symmetric matrix so that nonzero entries join equal labels."""
    return connected_components(matrix != 0, directed=False)[1]


def symmetric_roots(matrix: Array) -> tuple[Array, Array]:
    """Return the square root of a positive semi-definite matrix, and the root's pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _ROOT_TOLERANCE * values.max(initial=0)
    root = np.sqrt(values[kept])
    vectors = vectors[:, kept]
    return (vectors * root) @ vectors.T, (vectors / root) @ vectors.T
