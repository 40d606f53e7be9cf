"""The base estimator of SIMEX on the data as given: its input, and its first fit."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ..._base.pipelines import defensive_copy, final_step
from ..._blocks.design import make_design
from ..._input.columns import Columns
from ..._input.fit_data import read_data, read_x, refuse_lazy, scan
from ..._input.raw_tables import as_table, take_rows
from ..._input.tables import check_finite
from ..._solvers.glm_families import Binomial, Family, Poisson
from ..._utils.linalg import Array
from .glm import Glm, least_squares
from .steps import FixedSteps, fit_earlier_steps

# LinearRegression's default, which covers the rounding of float32. A larger one is a request for a
# truncated fit.
DEFAULT_TOL = 1e-6
# The covariance needs the terms as a dense array, and their cross-products. These limit its memory.
MAX_COVARIANCE_TERMS = 2000
MAX_DENSE_CELLS = 10**8


def wants_raw_input(base: BaseEstimator) -> bool:
    """Tell whether a base may make use of frames, text or missing values."""
    tags = get_tags(base).input_tags
    nested = any(hasattr(value, "fit") for value in base.get_params().values())
    return nested or tags.allow_nan or tags.categorical or tags.string


def base_input(X: Any, raw: bool) -> Any:
    """Return X as the base should get it: checked float64, unless it wants its input ``raw``."""
    refuse_lazy(X)
    if raw:
        table = as_table(X)
        if len(table.shape) == 2 and table.shape[1]:
            return table
    table = read_x(X)
    check_finite(table.values, "X", table.names)
    return np.asarray(table.values[:], dtype=np.float64)


def fit_last_step(step: BaseEstimator, X: object, y: Array, weight: Array | None) -> BaseEstimator:
    """Return the step, fitted. It is given weights only if there are any."""
    y = defensive_copy(step, y)
    if weight is None:
        return step.fit(X, y)
    if not has_fit_parameter(step, "sample_weight"):
        raise ValueError(
            f"sample_weight was given, but {type(step).__name__}.fit does not take it."
        )
    return step.fit(X, y, sample_weight=weight)


def as_dense(X: Any) -> Array:
    """Return a last step's input as a float64 array."""
    return np.asarray(X.toarray() if sparse.issparse(X) else read_x(X).values[:], dtype=np.float64)


def fit_naive(
    base: BaseEstimator, X: object, y: Array, weight: Array | None
) -> tuple[FixedSteps, Glm | None]:
    """Fit a base in place. Return its earlier steps, and its model if that has a known covariance.

    Weights go to a Pipeline's last step, with metadata routing on or off.
    """
    step = final_step(base)
    steps, terms = fit_earlier_steps(base, X, y)
    too_large = _too_large_for_covariance(terms)
    if _is_least_squares(step) and not too_large:
        return steps, _fit_least_squares(step, terms, y, weight)
    may_overwrite_X = terms is X and not getattr(step, "copy_X", False)
    fit_last_step(step, defensive_copy(step, X) if may_overwrite_X else terms, y, weight)
    family = None if too_large else _unpenalised_family(step)
    if family is None:
        return steps, None
    # With a natural link the information does not depend on y, which may hold text.
    return steps, _make_glm(family, step, terms, np.zeros(len(y)), weight)


def _too_large_for_covariance(terms: object) -> bool:
    """Tell whether the last step's input has a shape that exceeds the limits on memory."""
    n_rows, n_terms = (*getattr(terms, "shape", ()), 0, 0)[:2]
    if n_terms > MAX_COVARIANCE_TERMS:
        return True
    return sparse.issparse(terms) and n_rows * n_terms > MAX_DENSE_CELLS


def _is_least_squares(step: BaseEstimator) -> bool:
    """Tell whether a step is ordinary least squares, with no constraint or truncation."""
    if type(step) is not LinearRegression or step.positive:
        return False
    tol = getattr(step, "tol", DEFAULT_TOL)
    return isinstance(tol, float | int) and tol <= DEFAULT_TOL


def _unpenalised_family(step: BaseEstimator) -> Family | None:
    """Return the family of a fitted model, if its covariance is the inverse of its information."""
    if type(step) is PoissonRegressor and step.alpha == 0:
        return Poisson()
    if type(step) is not LogisticRegression or len(step.classes_) != 2:
        return None
    has_no_penalty = getattr(step, "penalty", "") is None or np.isinf(step.C)
    return Binomial() if has_no_penalty and step.class_weight is None else None


def _make_glm(
    family: Family, step: BaseEstimator, terms: object, y: Array, weight: Array | None
) -> Glm:
    """Return the last step's model, in the inner coordinates of its input."""
    X = as_dense(terms)
    moments = scan(read_data(X, y, weight)).moments
    labels = Columns(X.shape[1]).labels
    none_noisy = np.zeros(X.shape[1], bool)
    tol = getattr(step, "tol", DEFAULT_TOL) if family.name == "linear" else 0.0
    design = make_design(moments, labels, none_noisy, fit_intercept=step.fit_intercept, tol=tol)
    return Glm(family, design, y, weight, tol)


def _fit_least_squares(step: BaseEstimator, terms: Any, y: Array, weight: Array | None) -> Glm:
    """Fit a LinearRegression in place from moments, and return its model.

    Its own solver applies ``tol`` to the columns as given, and so drops those in far smaller units
    than another, without a word. It also slows down once X outgrows the cache.
    """
    # Two rows let it check its parameters and record the columns.
    step.fit(take_rows(terms.tocsr() if sparse.issparse(terms) else terms, np.arange(2)), y[:2])
    glm = _make_glm(Family(), step, terms, y, weight)
    design = glm.design
    params = least_squares(design)
    step.intercept_ = float(params[0])
    step.coef_ = params[1:]
    step.rank_ = design.rank
    # This small matrix has the cross-products of X about the centre, and so its singular values.
    root = np.vstack([design.moments.factor[:, :-1], design.moments.mean[:-1] - design.centre])
    root[-1] *= np.sqrt(design.moments.weight)
    step.singular_ = np.linalg.svd(root, compute_uv=False)[: len(y)]
    return glm
