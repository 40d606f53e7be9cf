"""The rank of a sparse matrix whose columns are mostly indicators."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr

from .linalg import Array

_REDUNDANT = 1e-10  # the share of a column's sum of squares that is left if others explain it
_MAX_DENSE = 3000  # columns; beyond this the rank is estimated, to within about 20
_N_PROBES = 16
_SEED = 918_273_645  # unlike any that a user would have made the columns with


def sparse_rank(X: sparse.csc_array) -> int:
    """Return the rank of a matrix whose columns have unit length.

    Columns that share no row, as the levels of one factor do, are orthogonal. They are projected
    out first, and only the cross-products of the rest are made dense.
    """
    is_disjoint = _disjoint_columns(X)
    first = X[:, is_disjoint]
    rest = X[:, ~is_disjoint]
    overlap = sparse.csc_array(first.T @ rest)
    is_new = 1 - overlap.multiply(overlap).sum(axis=0) > _REDUNDANT
    if not is_new.any():
        return first.shape[1]
    if is_new.sum() > _MAX_DENSE:
        return _estimated_rank(X)
    rest = rest[:, is_new]
    overlap = overlap[:, is_new]
    remainder = (rest.T @ rest).toarray() - (overlap.T @ overlap).toarray()
    return first.shape[1] + int(linalg.lapack.dpstrf(remainder, tol=_REDUNDANT)[2])


def _disjoint_columns(X: sparse.csc_array) -> Array:
    """Return a mask of columns that share no row, taking the sparsest first."""
    is_taken = np.zeros(X.shape[0], bool)
    chosen = np.zeros(X.shape[1], bool)
    for j in np.argsort(np.diff(X.indptr), kind="stable"):
        rows = X.indices[X.indptr[j] : X.indptr[j + 1]]
        if not is_taken[rows].any():
            is_taken[rows] = True
            chosen[j] = True
    return chosen


def _estimated_rank(X: sparse.csc_array) -> int:
    """Return Hutchinson's estimate of the trace of the projection onto the columns."""
    probes = np.random.default_rng(_SEED).choice([-1.0, 1.0], (_N_PROBES, X.shape[0]))
    traces = [z @ (X @ lsmr(X, z, atol=1e-8, btol=1e-8, maxiter=2000)[0]) for z in probes]
    return min(round(np.mean(traces)), *X.shape)
