"""Telling whether a user's estimator is least squares on terms that are affine in some columns."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from sklearn import cross_decomposition, linear_model
from sklearn.base import BaseEstimator

from .._base.pipelines import final_step, to_final_step
from .._input.raw_tables import read_terms, take_rows, with_columns
from .._utils.linalg import Array

# The steps are probed on this many evenly spaced rows, so the cost does not grow with the table.
_PROBE_ROWS = 200
# A term is affine if a linear map explains its changes to within these shares of the changes and of
# the term itself. The first admits steps that work in float32, and the second is for rounding.
_CHANGE_TOLERANCE = 1e-5
_TERM_TOLERANCE = 1e-12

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
    """Tell whether the last step is least squares, with or without a penalty."""
    step = final_step(estimator)
    if isinstance(step, linear_model.SGDRegressor):
        return step.loss == "squared_error"
    return isinstance(step, _LEAST_SQUARES)


def probe_affine(fitted: BaseEstimator, X: object, positions: list[int], readings: Array) -> bool:
    """Tell whether the steps before the last are affine in the columns at these positions.

    ``readings`` holds those columns, as ``(columns, rows)``. The probe includes their extremes,
    where a step that clips would show.
    """
    spaced = np.linspace(0, readings.shape[1] - 1, _PROBE_ROWS).astype(int)
    rows = np.unique(np.concatenate([spaced, readings.argmin(axis=1), readings.argmax(axis=1)]))
    sample = take_rows(X, rows)

    def terms(values: Array) -> Array | sparse.csr_array:
        return read_terms(to_final_step(fitted, with_columns(sample, positions, values.copy())))

    try:
        return _is_affine(terms, readings[:, rows])
    except ValueError:
        # A step that takes only the values that it has seen, as an encoder does, is not affine.
        return False


def _is_affine(terms: Callable[[Array], Array | sparse.csr_array], readings: Array) -> bool:
    """Tell whether the terms of all rows move by one linear map when their readings change."""
    n_columns, n_rows = readings.shape
    if not n_columns:
        return True
    rng = np.random.default_rng(0)
    baseline = terms(readings)
    # Values are swapped among the rows, so that each is one that the steps have accepted. Small
    # tables take several rounds, to have many more changes than columns.
    trials = [rng.permuted(readings, axis=1) for _ in range(2 + 4 * n_columns // n_rows)]
    # Any function of a two-valued column is affine on those values, so midpoints are tried too.
    trials.append((readings + trials[0]) / 2)
    moves = [terms(values) - baseline for values in trials]
    moved = np.flatnonzero(sum(abs(move).sum(axis=0) for move in moves) != 0)
    term_changes = np.vstack([dense(move[:, moved]) for move in moves])
    reading_changes = np.hstack([values - readings for values in trials]).T
    if not np.isfinite(term_changes).all():
        return False

    # Scaling keeps the columns' units from deciding the rank in lstsq.
    reading_changes /= np.abs(reading_changes).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(reading_changes, term_changes, rcond=None)[0]
    unexplained = term_changes - reading_changes @ slopes
    change_size = np.abs(term_changes).max(axis=0)
    term_size = np.abs(dense(baseline[:, moved])).max(axis=0)
    tolerance = _CHANGE_TOLERANCE * change_size + _TERM_TOLERANCE * term_size
    return bool((np.abs(unexplained) <= tolerance).all())


def dense(terms: Array | sparse.csr_array) -> Array:
    """Return a sparse or dense table as an array."""
    return terms.toarray() if sparse.issparse(terms) else terms  # type: ignore[union-attr]
