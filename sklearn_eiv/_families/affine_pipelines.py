"""Telling whether a user's estimator is least squares on terms that are affine in some columns."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from sklearn import cross_decomposition, linear_model, preprocessing
from sklearn.base import BaseEstimator

from .._base.pipelines import earlier_steps, final_step, to_final_step
from .._input.raw_tables import read_terms, take_rows, with_columns
from .._utils.linalg import Array
from .step_probes.chains import Terms

# The map is found from this many evenly spaced rows, and is then checked in all of them.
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
    steps = earlier_steps(fitted)
    if not len(readings) or all(_is_scaler(step) for step in steps):
        return True
    spaced = np.linspace(0, readings.shape[1] - 1, _PROBE_ROWS).astype(int)
    rows = np.unique(np.concatenate([spaced, readings.argmin(axis=1), readings.argmax(axis=1)]))

    def terms(table: object, values: Array) -> Terms:
        return read_terms(to_final_step(fitted, with_columns(table, positions, values.copy())))

    try:
        linear_map = _linear_map(partial(terms, take_rows(X, rows)), readings[:, rows])
        if linear_map is None or len(rows) == readings.shape[1]:
            return linear_map is not None
        return _holds_in_every_row(partial(terms, X), readings, *linear_map)
    except ValueError:
        # A step that takes only the values that it has seen, as an encoder does, is not affine.
        return False


def _is_scaler(step: BaseEstimator) -> bool:
    return type(step) in (preprocessing.RobustScaler, preprocessing.StandardScaler)


def _linear_map(terms: Callable[[Array], Terms], readings: Array) -> tuple[Array, Array] | None:
    """Return the terms that move with the readings and their slopes, or None if no map fits."""
    n_columns, n_rows = readings.shape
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
        return None

    # Scaling keeps the columns' units from deciding the rank in lstsq.
    scale = np.abs(reading_changes).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(reading_changes / scale, term_changes, rcond=None)[0] / scale[:, None]
    is_linear = _explains(reading_changes @ slopes, term_changes, dense(baseline[:, moved]))
    return (moved, slopes) if is_linear else None


def _holds_in_every_row(
    terms: Callable[[Array], Terms], readings: Array, moved: Array, slopes: Array
) -> bool:
    """Tell whether the map gives every row's change, as it does not for a rare label's slope."""
    baseline = terms(readings)
    shuffled = (readings + np.random.default_rng(1).permuted(readings, axis=1)) / 2
    move = terms(shuffled) - baseline
    if not np.isin(np.flatnonzero(abs(move).sum(axis=0) != 0), moved).all():
        return False
    expected = (shuffled - readings).T @ slopes
    return _explains(expected, dense(move[:, moved]), dense(baseline[:, moved]))


def _explains(expected: Array, changes: Array, terms: Array) -> bool:
    """Tell whether the changes of some terms are the expected ones, to within rounding."""
    change_size = np.abs(changes).max(axis=0)
    tolerance = _CHANGE_TOLERANCE * change_size + _TERM_TOLERANCE * np.abs(terms).max(axis=0)
    return bool((np.abs(changes - expected) <= tolerance).all())


def dense(terms: Array | sparse.csr_array) -> Array:
    """Return a sparse or dense table as an array."""
    return terms.toarray() if sparse.issparse(terms) else terms  # type: ignore[union-attr]
