"""Pipelines whose terms are affine in the noisy columns, for which corrected moments are enough.

Regress the noisy columns w on the exact ones and y, for fitted values m and residuals e of
covariance T. In units where the error covariance is I, the rows ``m + e (I - T^-1)^(1/2)`` have
the means and cross-products that the true values would have. So scalers, rotations and penalties
that are fitted to them need no correction of their own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ..._blocks.design import make_design
from ..._blocks.moments import compute_moments
from ..._blocks.rows import Partition
from ..._families.affine_pipelines import dense
from ..._utils.linalg import Array, psd_root, triangular_factor
from ..._utils.sparse_rank import sparse_rank

# Sparse terms beyond either size are regressed out by an iterative solver.
_DENSE_CELLS = 20_000_000
_DENSE_TERMS = 1000
_RANK_TOLERANCE = 1e-10  # a smaller singular value, beside the largest, is rounding
_MANY_COLUMNS = 0.1  # as a share of the rows


@dataclass(frozen=True)
class Matched:
    """Rows with the corrected moments. Variances are in units of the error that is taken out."""

    values: Array  # (q, n)
    least_variance: float  # the least variance of a noisy direction, given the exact columns
    least_given_y: float  # below 1, less than the stated error was taken out
    dof: float  # the rows less the exact columns


def matched_rows(
    w: Array, error: Array, exact: list[Array | sparse.csr_array], y: Array, weight: Array
) -> Matched:
    """Return noisy columns whose moments are corrected.

    ``w`` is (q, n), the others have a row for each row, and the weights add up to 1.
    """
    n = np.count_nonzero(weight)
    root_weight = np.sqrt(weight)[:, None]
    residual, rank = regress_out(exact, np.hstack([w.T, y]), weight)
    e, y = np.hsplit(residual, [len(w)])
    # Projecting out k columns leaves (n - k) / n of the error. Like AdditiveEIVRegressor we ignore
    # that, until the columns are so many that the bias would be plain.
    error_root = psd_root(error * (1 - rank / n if rank > _MANY_COLUMNS * n else 1))
    shares_given_exact, _, _ = _error_shares(e * root_weight, error_root)
    e = e - y @ np.linalg.lstsq(y * root_weight, e * root_weight, rcond=None)[0]
    shares, directions, factor = _error_shares(e * root_weight, error_root)
    removed = 1 - np.sqrt(np.maximum(1 - shares, 0))
    change = e @ (np.linalg.solve(factor, directions) * removed) @ directions.T @ factor
    return Matched(
        values=w - change.T,
        least_variance=1 / shares_given_exact.max(initial=1e-300),
        least_given_y=1 / shares.max(initial=1e-300),
        dof=int(n - rank),
    )


def _error_shares(rows: Array, error_root: Array) -> tuple[Array, Array, Array]:
    """Return the error's share of each direction of the whitened rows, the directions, and R.

    R is the rows' triangular factor, which whitens them.
    """
    size = np.sqrt((rows**2).sum(axis=0) + (error_root**2).sum(axis=1)) + 1e-300
    # The ridge gives a direction with no variance left a huge share, not an infinite one.
    factor = triangular_factor(np.vstack([rows, 1e-10 * np.diag(size)]))
    vectors, roots, _ = np.linalg.svd(np.linalg.solve(factor.T, error_root), full_matrices=False)
    return roots**2, vectors, factor


def regress_out(
    parts: list[Array | sparse.csr_array], y: Array, weight: Array
) -> tuple[Array, int]:
    """Return the residuals of y on a constant and the parts' columns, and the rank of those."""
    width = sum(part.shape[1] for part in parts)
    large = width > _DENSE_TERMS or len(y) * width > _DENSE_CELLS
    if not (large and any(map(sparse.issparse, parts))):
        X = np.hstack([dense(part) for part in parts])
        if width > max(len(y), _DENSE_TERMS):
            return _regress_out_wide(X, y, weight)
        moments = compute_moments(Partition(X, y, weight[:, None]))
        design = make_design(moments, [""] * width, np.zeros(width, bool))
        X -= design.centre
        return y - design.y_centre - X @ (design.whiten @ design.least_squares), design.rank + 1
    centred = [part if sparse.issparse(part) else part - weight @ part for part in parts]
    X = sparse.hstack([sparse.csc_array(part) for part in (np.ones((len(y), 1)), *centred)], "csc")
    sizes = np.sqrt(X.multiply(X).T @ weight)
    X = X[:, sizes > 0] @ sparse.diags_array(1 / sizes[sizes > 0])
    scaled = (sparse.diags_array(np.sqrt(weight)) @ X).tocsr()
    y = y - weight @ y
    coef = [
        lsmr(scaled, np.sqrt(weight) * target, atol=1e-14, btol=1e-14, maxiter=5000)[0]
        for target in y.T
    ]
    return y - X @ np.transpose(coef), sparse_rank(sparse.csc_array(scaled[weight > 0]))


def _regress_out_wide(X: Array, y: Array, weight: Array) -> tuple[Array, int]:
    """Return the same for more columns than rows, with no square matrix of the columns."""
    root_weight = np.sqrt(weight)[:, None]
    # Measuring from a row that counts leaves a constant column exactly zero.
    X -= X[weight.argmax()].copy()
    X -= weight @ X
    X /= np.sqrt(weight @ X**2) + 1e-300
    y = y - weight @ y
    coef, _, rank, _ = np.linalg.lstsq(X * root_weight, y * root_weight, rcond=_RANK_TOLERANCE)
    return y - X @ coef, int(rank) + 1
