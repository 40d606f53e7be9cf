"""The refits of SIMEX's base, with its first steps held fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone

from .._core.linalg import Array
from .._input.mixed import with_columns
from .._solvers.simex import Noise
from .._solvers.simex_glm import Glm, least_squares
from .refit import final_step, guarded
from .simex_naive import as_dense, base_parameters, fit_last_step
from .simex_steps import HeldSteps


@dataclass(frozen=True)
class Pair:
    """The refits on one draw of noise: each level, with both signs."""

    params: Array | None  # (levels, 2, outputs, 1 + terms)
    models: list[list[Any]]  # kept only if predictions cannot come from coefficients
    covariance: Array  # (levels, k, k) the mean model-based covariance, if there is one
    residual_variance: Array  # (levels,) of a linear base


@dataclass(frozen=True)
class Refitter:
    """Makes a `Pair` from a seed."""

    steps: HeldSteps
    X: Any
    y: Any
    weight: Array | None
    positions: list[int]
    noise: Noise
    levels: Array  # above 0
    glm: Glm | None
    keep_models: bool
    raw_input: bool

    def _fit(self, X: Any) -> Any:
        template = final_step(self.steps.base)
        # The covariance needs X as it was before the fit.
        given = X if getattr(template, "copy_X", True) else guarded(template, X)
        # The first fit checked the parameters, and only a transformer can spoil X.
        plain = not self.raw_input
        with config_context(skip_parameter_validation=True, assume_finite=plain or None):
            return fit_last_step(clone(template), given, self.y, self.weight)

    def __call__(self, seed: np.random.SeedSequence) -> Pair:
        draw, glm = self.noise.draw(np.random.default_rng(seed)), self.glm
        # A model that is kept may hold on to its rows.
        buffer = None if self.keep_models else np.empty_like(draw)
        models: list[list[Any]] = []
        params, covariances, variances = [], [], []
        for level in self.levels:
            models.append([])
            for sign in 1, -1:
                noisy = self.noise.applied(draw, level, sign, buffer)
                X = self.steps(with_columns(self.X, self.positions, noisy))
                if glm is not None and glm.family == "linear":
                    design = glm.redesign(as_dense(X))
                    params.append(least_squares(design)[None])
                    covariances.append(glm.linear_covariance(design))
                    variances.append(glm.residual_variance(design))
                    continue
                step = self._fit(X)
                if self.keep_models:
                    models[-1].append(step)
                if hasattr(step, "coef_"):
                    params.append(base_parameters(step))
                if glm is not None:
                    covariances.append(glm.covariance(as_dense(X), params[-1][0]))

        def by_level(values: list) -> Array:
            return np.reshape(values, (len(self.levels), 2, *np.shape(values)[1:]))

        return Pair(
            by_level(params) if params else None,
            models,
            by_level(covariances).mean(axis=1) if covariances else np.zeros(0),
            by_level(variances).mean(axis=1) if variances else np.zeros(0),
        )
