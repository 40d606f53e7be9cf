"""The base estimator's side of SIMEX: its input, its fixed first steps, and its refits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from .._core.linalg import Array
from .._input.data import read_x, refuse_lazy
from .._input.mixed import as_table, with_columns
from .._input.tables import check_finite
from .._solvers.simex import Glm, Noise
from .refit import final_step, guarded, to_final_step


def wants_raw_input(base: Any) -> bool:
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


def fit_last_step(step: Any, X: Any, y: Any, weight: Array | None) -> Any:
    """Fit, passing weights only if there are any."""
    if weight is None:
        return step.fit(X, y)
    if not has_fit_parameter(step, "sample_weight"):
        raise ValueError(
            f"sample_weight was given, but {type(step).__name__}.fit does not take it."
        )
    return step.fit(X, y, sample_weight=weight)


def fit_in_place(base: Any, X: Any, y: Any, weight: Array | None) -> None:
    """Fit a base. Weights go to a Pipeline's last step, with metadata routing on or off."""
    if not isinstance(base, Pipeline):
        fit_last_step(base, X, y, weight)
        return
    for _, step in base.steps[:-1]:
        if step is not None and step != "passthrough":
            X = (
                step.fit_transform(X, y)
                if hasattr(step, "fit_transform")
                else step.fit(X, y).transform(X)
            )
    fit_in_place(base[-1], X, y, weight)


def as_dense(X: Any) -> Array:
    """What a last step is given, as a float64 array."""
    return np.asarray(X.toarray() if sparse.issparse(X) else read_x(X).values[:], dtype=np.float64)


def base_parameters(step: Any) -> Array:
    """A fitted step's ``(outputs, 1 + terms)`` intercepts and coefficients."""
    coef = np.atleast_2d(step.coef_.toarray() if sparse.issparse(step.coef_) else step.coef_)
    return np.column_stack([np.broadcast_to(getattr(step, "intercept_", 0.0), len(coef)), coef])


def unpenalised_family(step: Any) -> str | None:
    """The kind of model, if its covariance is the inverse of its information."""
    if type(step) is LinearRegression and not step.positive:
        return "linear"
    if type(step) is PoissonRegressor and step.alpha == 0:
        return "poisson"
    if type(step) is LogisticRegression and len(step.classes_) == 2 and step.class_weight is None:
        return "logistic" if getattr(step, "penalty", "") is None or np.isinf(step.C) else None
    return None


@dataclass(frozen=True)
class Pair:
    """The refits on one draw of noise: each level, with both signs."""

    params: Array | None  # (levels, 2, outputs, 1 + terms)
    models: list[list[Any]]  # kept only if predictions cannot come from coefficients
    covariance: Array  # (levels, k, k) the mean model-based covariance, if there is one
    residual_variance: Array  # (levels,)


@dataclass(frozen=True)
class Refitter:
    """Makes a `Pair` from a seed."""

    naive: Any  # the base, fitted to the data as given
    X: Any
    y: Any
    weight: Array | None
    positions: list[int]
    noise: Noise
    levels: Array  # above 0
    glm: Glm | None
    keep_models: bool
    raw_input: bool

    def __call__(self, seed: np.random.SeedSequence) -> Pair:
        draw, template = self.noise.draw(np.random.default_rng(seed)), final_step(self.naive)
        plain = not self.raw_input
        # A model that is kept may hold on to its rows.
        buffer = None if self.keep_models else np.empty_like(draw)
        models: list[list[Any]] = []
        params, covariances, variances = [], [], []
        for level in self.levels:
            models.append([])
            for sign in 1, -1:
                noisy = self.noise.applied(draw, level, sign, buffer)
                X = to_final_step(self.naive, with_columns(self.X, self.positions, noisy))
                # The covariance below needs X as it was before the fit.
                given = X if getattr(template, "copy_X", True) else guarded(template, X)
                # The first fit checked the parameters, and only a transformer can spoil X.
                with config_context(skip_parameter_validation=True, assume_finite=plain or None):
                    step = fit_last_step(clone(template), given, self.y, self.weight)
                if self.keep_models:
                    models[-1].append(step)
                if hasattr(step, "coef_"):
                    params.append(base_parameters(step))
                if self.glm is not None:
                    covariance, variance = self.glm.covariance(as_dense(X), params[-1][0])
                    covariances.append(covariance)
                    variances.append(variance)

        def by_level(values: list) -> Array:
            return np.reshape(values, (len(self.levels), 2, *np.shape(values)[1:]))

        return Pair(
            by_level(params) if params else None,
            models,
            by_level(covariances).mean(axis=1) if covariances else np.zeros(0),
            by_level(variances).mean(axis=1) if variances else np.zeros(0),
        )
