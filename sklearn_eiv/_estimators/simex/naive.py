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
from .steps import HeldSteps, fit_earlier_steps

# LinearRegression's default, which covers the rounding of float32. A larger one is a request for a
# truncated fit.
DEFAULT_TOL = 1e-6
MAX_COVARIANCE_TERMS = 2000


def wants_raw_input(base: BaseEstimator) -> bool:
    """Whether a base may make use of frames, text or missing values."""
    tags = get_tags(base).input_tags
    nested = any(hasattr(value, "fit") for value in base.get_params().values())
    return nested or tags.allow_nan or tags.categorical or tags.string


def base_input(X: Any, raw: bool) -> Any:
    """X as the base should get it: checked float64, unless it wants its input ``raw``."""
    refuse_lazy(X)
    if raw:
        table = as_table(X)
        if len(table.shape) == 2 and table.shape[1]:
            return table
    table = read_x(X)
    check_finite(table.values, "X", table.names)
    return np.asarray(table.values[:], dtype=np.float64)


def fit_last_step(step: BaseEstimator, X: object, y: Array, weight: Array | None) -> BaseEstimator:
    """Fit, passing weights only if there are any."""
    y = defensive_copy(step, y)
    if weight is None:
        return step.fit(X, y)
    if not has_fit_parameter(step, "sample_weight"):
        raise ValueError(
            f"sample_weight was given, but {type(step).__name__}.fit does not take it."
        )
    return step.fit(X, y, sample_weight=weight)


def as_dense(X: Any) -> Array:
    """What a last step is given, as a float64 array."""
    return np.asarray(X.toarray() if sparse.issparse(X) else read_x(X).values[:], dtype=np.float64)


def fit_naive(
    base: BaseEstimator, X: object, y: Array, weight: Array | None
) -> tuple[HeldSteps, Glm | None]:
    """Fit a base in place. Return its earlier steps, and its model if that has a known covariance.

    Weights go to a Pipeline's last step, with metadata routing on or off.
    """
    step, (steps, terms) = final_step(base), fit_earlier_steps(base, X, y)
    # The covariance needs dense terms, and their cross-products.
    n_rows, width = (*getattr(terms, "shape", ()), 0, 0)[:2]
    wide = width > MAX_COVARIANCE_TERMS or (sparse.issparse(terms) and n_rows * width > 10**8)
    if _is_least_squares(step) and not wide:
        return steps, _fit_least_squares(step, terms, y, weight)
    exposed = terms is X and not getattr(step, "copy_X", False)
    fit_last_step(step, defensive_copy(step, X) if exposed else terms, y, weight)
    family = None if wide else _unpenalised_family(step)
    return steps, None if family is None else _glm(family, step, terms, np.zeros(len(y)), weight)


def _is_least_squares(step: BaseEstimator) -> bool:
    if type(step) is not LinearRegression or step.positive:
        return False
    tol = getattr(step, "tol", DEFAULT_TOL)
    return isinstance(tol, float | int) and tol <= DEFAULT_TOL


def _unpenalised_family(step: BaseEstimator) -> Family | None:
    """The kind of a fitted model, if its covariance is the inverse of its information."""
    if type(step) is PoissonRegressor and step.alpha == 0:
        return Poisson()
    if type(step) is LogisticRegression and len(step.classes_) == 2 and step.class_weight is None:
        return Binomial() if getattr(step, "penalty", "") is None or np.isinf(step.C) else None
    return None


def _glm(family: Family, step: BaseEstimator, terms: object, y: Array, weight: Array | None) -> Glm:
    X = as_dense(terms)
    moments = scan(read_data(X, y, weight)).moments
    labels, exact = Columns(X.shape[1]).labels, np.zeros(X.shape[1], bool)
    tol = getattr(step, "tol", DEFAULT_TOL) if family.name == "linear" else 0.0
    design = make_design(moments, labels, exact, fit_intercept=step.fit_intercept, tol=tol)
    return Glm(family, design, y, weight, tol)


def _fit_least_squares(step: BaseEstimator, terms: Any, y: Array, weight: Array | None) -> Glm:
    """Fit a LinearRegression from moments.

    Its own solver applies ``tol`` to the columns as given, and so drops those in far smaller units
    than another, without a word. It also slows down once X outgrows the cache.
    """
    # Two rows let it check its parameters and record the columns.
    step.fit(take_rows(terms.tocsr() if sparse.issparse(terms) else terms, np.arange(2)), y[:2])
    glm = _glm(Family(), step, terms, y, weight)
    design, params = glm.design, least_squares(glm.design)
    root = np.vstack([design.moments.factor[:, :-1], design.moments.mean[:-1] - design.centre])
    root[-1] *= np.sqrt(design.moments.weight)
    step.intercept_, step.coef_, step.rank_ = float(params[0]), params[1:], design.rank
    step.singular_ = np.linalg.svd(root, compute_uv=False)[: len(y)]
    return glm
