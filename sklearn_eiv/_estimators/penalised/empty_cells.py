"""The covariance of columns with empty cells, by the EM algorithm for a normal law.

Correlations that are taken pair by pair disagree with each other, and leave some eigenvalues far
too small. Rows that are filled in from such a matrix are nearly collinear, and a small penalty then
gives wild coefficients. Each step of EM is positive definite, and uses every cell.
"""

import numpy as np

from ..._blocks.rows import block_slices
from ..._utils.linalg import Array

_STEPS = 5  # from a good start, more hardly change the fit
# A step inverts a matrix for each row, of the size of its empty cells. Beyond this many entries in
# all, the steps would take far longer than the elastic net does.
_MAX_ENTRIES = 500_000


def refine_by_em(
    matrix: Array,
    z: Array,
    present: Array,
    weight: Array,
    n: float,
    target: Array,
    intensity: float,
) -> Array:
    """Return the covariance after a few steps from ``matrix``, if they are cheap enough.

    The arguments are those of `shrunk_correlations`. Each step is shrunk towards ``target``.
    """
    n_empty = np.count_nonzero(~present, axis=1)
    if n * (weight @ n_empty**2) > _MAX_ENTRIES:
        return matrix
    for _ in range(_STEPS):
        products = _expected_products(matrix, z, ~present, n_empty, weight)
        matrix = products + intensity * (target - products)
    return matrix


def _expected_products(
    covariance: Array, z: Array, empty: Array, n_empty: Array, weight: Array
) -> Array:
    """Return the mean of ``E[z z']`` over the rows, given the cells that each has.

    With P the inverse covariance, a row's empty cells J have the covariance ``inv(P[J, J])``, and
    the mean ``-inv(P[J, J]) (P z)[J]`` when z holds 0 in them.
    """
    p = len(covariance)
    precision = np.linalg.inv(covariance)
    pull = z @ precision
    filled = z.copy()
    unexplained = np.zeros(p * p)
    for size in np.unique(n_empty[n_empty > 0]).tolist():
        alike = np.flatnonzero(n_empty == size)
        for part in block_slices(len(alike), size**2):
            rows = alike[part, None]
            cells = np.nonzero(empty[alike[part]])[1].reshape(-1, size)
            pairs = cells[:, :, None] * p + cells[:, None]
            conditional = np.linalg.inv(precision.ravel()[pairs])
            filled[rows, cells] = -(conditional @ pull[rows, cells][:, :, None])[:, :, 0]
            weighted = conditional * weight[rows, None]
            unexplained += np.bincount(pairs.ravel(), weighted.ravel(), p * p)
    return (filled.T * weight) @ filled + unexplained.reshape(p, p)
