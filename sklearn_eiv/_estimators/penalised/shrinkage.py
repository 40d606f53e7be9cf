"""Correlation matrices, shrunk by the rule of Schäfer and Strimmer (2005).

The shrinkage intensity is the sum of the correlations' sampling variances, over the sum of their
squared distances from the target. Throughout, ``z`` holds standardised rows with 0 in empty cells,
``weight`` has a sum of 1, and ``n`` is the sample size.
"""

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array
from .empty_cells import refine_by_em

MIN_SHRINKAGE = 1e-9  # keeps the matrix invertible when columns are duplicated
# The intensity is added to every eigenvalue. In smooth spectra most eigenvalues are tiny and yet
# well known. So as not to drown them, it is at most this many times their median.
_MAX_OVER_MEDIAN = 10
_ZERO_EIGENVALUE = 1e-13  # as a share of the largest; anything less is rounding
_MIN_ROWS_PER_COLUMN = 4
_FLOOR_FACTOR = 1.5  # with 1, some noisy tables that are half empty get almost no penalty


def shrunk_factors(z: Array, weight: Array, n: float) -> tuple[Array, Array]:
    """Return F and d such that the shrunk matrix is ``F'F + diag(d)``, with no p x p matrix."""
    factors = z * np.sqrt(weight)[:, None]
    squares = z * z
    diagonal = weight @ squares
    # F F' has the same non-zero eigenvalues as F'F, and so the same sum of squares.
    gram = factors @ factors.T
    signal = (gram**2).sum() - diagonal @ diagonal
    noise = (_cross_fourth_moments(squares, weight) - signal) / max(n - 1, 1)
    kept = 1 - _intensity(noise, signal, gram, n)
    return factors * np.sqrt(kept), 1 - kept * diagonal


def shrunk_correlations(
    z: Array, present: Array | None, weight: Array, n: float, error: Array
) -> Array:
    """Return the correlations, shrunk towards those that the errors alone would make.

    ``present`` marks the cells that have values, and is None if all do.
    """
    if present is None:
        matrix, noise = _complete_correlations(z, weight, n)
        gram = matrix.copy()
    else:
        matrix, noise = _pairwise_correlations(z, present, weight, n)
        gram = None
    target = np.zeros_like(matrix) if error.ndim == 1 else error.copy()
    np.fill_diagonal(matrix, 1)
    np.fill_diagonal(target, 1)
    signal = ((matrix - target) ** 2).sum()
    intensity = _intensity(noise, signal, gram, n)
    matrix += intensity * (target - matrix)
    if present is None:
        return matrix
    empty_share = (1 - weight @ present).mean()
    if n < _MIN_ROWS_PER_COLUMN * len(matrix):
        # With so many columns the shrinkage and the penalty are strong, and steady the fit.
        return _raise_eigenvalues(matrix, empty_share / np.sqrt(n))
    # Sampling error moves an eigenvalue by about the root of a row's summed variances. Only the
    # part that comes from the empty cells can make one too small for the rows that are filled in.
    error_size = np.sqrt(max(noise / len(matrix), 1 / n))
    matrix = _raise_eigenvalues(matrix, _FLOOR_FACTOR * empty_share * error_size)
    # Each step of EM shrinks again, so it takes the intensity that complete rows would have had.
    intensity = max(intensity * (1 - empty_share) ** 2, MIN_SHRINKAGE)
    return refine_by_em(matrix, z, present, weight, n, target, intensity)


def is_positive_definite(matrix: Array) -> bool:
    """Tell whether a symmetric matrix has a Cholesky factor. The matrix may be overwritten."""
    return linalg.lapack.dpotrf(matrix, overwrite_a=True)[1] == 0


def _mean_products(values: Array, weight: Array) -> Array:
    """Return the weighted mean product of each pair of columns."""
    weighted = values * np.sqrt(weight)[:, None]
    return weighted.T @ weighted


def _cross_fourth_moments(squares: Array, weight: Array) -> float:
    """Return the sum of ``E[z_j^2 z_k^2]`` over all j and k that differ."""
    return weight @ (squares.sum(axis=1) ** 2 - (squares * squares).sum(axis=1))


def _complete_correlations(z: Array, weight: Array, n: float) -> tuple[Array, float]:
    """Return the correlations, and the summed sampling variances of those off the diagonal."""
    matrix = _mean_products(z, weight)
    fourth = _cross_fourth_moments(z * z, weight)
    noise = (fourth - (matrix**2).sum() + (matrix.diagonal() ** 2).sum()) / max(n - 1, 1)
    return matrix, noise


def _pairwise_correlations(
    z: Array, present: Array, weight: Array, n: float
) -> tuple[Array, float]:
    """Return the same, with each correlation taken from the rows that have both of its columns."""
    squares = z * z
    matrix = _mean_products(z, weight)
    overlap = _mean_products(present, weight)
    # Entry (j, k) is column j's weighted sum of squares over the rows that have column k.
    shared_squares = squares.T @ (present * weight[:, None])
    matrix /= np.sqrt(np.maximum(shared_squares * shared_squares.T, 1e-300))
    variance = _mean_products(squares, weight) / np.maximum(overlap, 1e-300) - matrix**2
    variance = np.maximum(variance, 0) / np.maximum(n * overlap - 1, 1)
    return matrix, variance.sum() - variance.trace()


def _intensity(noise: float, signal: float, gram: Array | None, n: float) -> float:
    """Return ``noise / signal``, kept at most 1 and near the median eigenvalue of ``gram``."""
    intensity = min(noise / signal, 1.0) if signal > 0 else 1.0
    # If every eigenvalue is above this, so is their median, and they need not be computed.
    needed = intensity / _MAX_OVER_MEDIAN
    if gram is not None and not is_positive_definite(gram - needed * np.eye(len(gram))):
        max_rank = max(int(n) - 1, 1)
        values = np.linalg.eigvalsh(gram)[::-1][:max_rank]
        values = values[values > _ZERO_EIGENVALUE * values[0]]
        if values.size:
            intensity = min(intensity, _MAX_OVER_MEDIAN * float(np.median(values)))
    return max(intensity, MIN_SHRINKAGE)


def _raise_eigenvalues(matrix: Array, floor: float) -> Array:
    """Return the matrix with no eigenvalue below ``floor``.

    Correlations from different rows need not form a definite matrix. Its small eigenvalues are
    known no better than the most negative one shows, so they are raised to that one's size too.
    """
    floor = max(floor, MIN_SHRINKAGE)
    if is_positive_definite(matrix - floor * np.eye(len(matrix))):
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, max(floor, -values[0]))) @ vectors.T
