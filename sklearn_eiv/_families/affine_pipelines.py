"""Telling whether a user's estimator is least squares on terms that are affine in some columns."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from sklearn import cross_decomposition, linear_model
from sklearn.base import BaseEstimator

from .._base.pipelines import final_step, to_final_step
from .._input.raw_tables import read_terms, take_rows, with_columns
from .._utils.linalg import Array

PROBE_ROWS = 200

# Their fits depend on the rows only through means and cross-products.
_LEAST_SQUARES = (
    cross_decomposition.PLSRegression,
    linear_model.ARDRegression,
    linear_model.BayesianRidge,
    linear_model.ElasticNet,
    linear_model.ElasticNetCV,
    linear_model.Lars,
    linear_model.LassoCV,
    linear_model.LinearRegression,
    linear_model.MultiTaskElasticNetCV,
    linear_model.MultiTaskLassoCV,
    linear_model.OrthogonalMatchingPursuit,
    linear_model.OrthogonalMatchingPursuitCV,
    linear_model.Ridge,
    linear_model.RidgeCV,
)


def is_least_squares(estimator: BaseEstimator) -> bool:
    """Whether the last step is least squares, with or without a penalty."""
    step = final_step(estimator)
    if isinstance(step, linear_model.SGDRegressor):
        return step.loss == "squared_error"
    return isinstance(step, _LEAST_SQUARES)


def probe_affine(fitted: BaseEstimator, X: object, positions: list[int], readings: Array) -> bool:
    """Whether the steps before the last are affine in those columns, extreme values included."""
    spaced = np.linspace(0, readings.shape[1] - 1, PROBE_ROWS).astype(int)
    rows = np.unique(np.concatenate([spaced, readings.argmin(axis=1), readings.argmax(axis=1)]))
    some = take_rows(X, rows)

    def terms(values: Array) -> Array | sparse.csr_array:
        return read_terms(to_final_step(fitted, with_columns(some, positions, values.copy())))

    try:
        return _is_affine(terms, readings[:, rows])
    except ValueError:
        # A step that takes only the values that it has seen, as an encoder does, is not affine.
        return False


def _is_affine(terms: Callable[[Array], Array | sparse.csr_array], w: Array) -> bool:
    """Whether some rows' terms move by one linear map when their ``(q, rows)`` values change."""
    if not len(w):
        return True
    rng, start = np.random.default_rng(0), terms(w)
    # Values are swapped among the rows, so that each is one that the steps have accepted. Small
    # tables take several rounds, to have many more changes than columns.
    changed = [rng.permuted(w, axis=1) for _ in range(2 + 4 * len(w) // w.shape[1])]
    changed += [(w + changed[0]) / 2]
    moves = [terms(values) - start for values in changed]
    moved = np.flatnonzero(sum(abs(move).sum(axis=0) for move in moves) != 0)
    effect = np.vstack([dense(move[:, moved]) for move in moves])
    cause = np.hstack([values - w for values in changed]).T
    if not np.isfinite(effect).all():
        return False
    cause /= np.abs(cause).max(axis=0) + 1e-300
    left = effect - cause @ np.linalg.lstsq(cause, effect, rcond=None)[0]
    # The slack admits steps that work in float32.
    size = 1e-5 * np.abs(effect).max(axis=0) + 1e-12 * np.abs(dense(start[:, moved])).max(axis=0)
    return bool((np.abs(left) <= size).all())


def dense(terms: Array | sparse.csr_array) -> Array:
    """A sparse or dense table as an array."""
    return terms.toarray() if sparse.issparse(terms) else terms  # type: ignore[union-attr]
