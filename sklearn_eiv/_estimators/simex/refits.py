"""The refits of SIMEX's base, with its first steps held fixed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone

from ..._base.coefficients import base_parameters
from ..._base.pipelines import defensive_copy
from ..._blocks.moments import Moments, merge_moments
from ..._blocks.rows import BLOCK_CELLS, block_slices
from ..._input.raw_tables import read_column, take_rows, with_columns
from ..._utils.linalg import Array
from ..._utils.warnings import inside_wrapper
from .glm import Glm, least_squares
from .naive import as_dense, fit_last_step
from .simulation import Noise, row_order
from .steps import FixedSteps


@dataclass(frozen=True)
class AntitheticPair:
    """The refits on one draw of noise: each level, with both signs."""

    params: Array | None  # (levels, 2, outputs, 1 + terms)
    models: list[list[BaseEstimator]]  # kept only if predictions cannot come from coefficients
    covariance: Array  # (levels, k, k) the mean model-based covariance, if there is one
    residual_variance: Array  # (levels,) of a linear base
    rank_changed: bool = False  # whether the noise made redundant columns of a linear base distinct


def _arrange_pair(
    n_levels: int, params: list, covariances: list, variances: list, models: list[BaseEstimator]
) -> AntitheticPair:
    """Return a pair, given the results of its refits level by level, with both signs at each."""

    def by_level(values: list) -> Array:
        return np.reshape(values, (n_levels, 2, *np.shape(values)[1:]))

    return AntitheticPair(
        by_level(params) if params else None,
        [models[2 * i : 2 * i + 2] for i in range(n_levels)],
        by_level(covariances).mean(axis=1) if covariances else np.zeros(0),
        by_level(variances).mean(axis=1) if variances else np.zeros(0),
    )


def _gather(X: object, rows: Array) -> object:
    """Return a copy of those rows. An array is stored by columns, as noise is added by columns."""
    if not isinstance(X, np.ndarray):
        return take_rows(X, rows)
    # take is faster, but would first copy the whole of an array that is not stored by rows.
    return np.asfortranarray(X.take(rows, axis=0) if X.flags.c_contiguous else X[rows])


def _least_squares_pair(glm: Glm, moments: list[Moments]) -> AntitheticPair:
    """Return the pair of least-squares refits that have these moments."""
    designs = list(map(glm.redesign, moments))
    params = [least_squares(design)[None] for design in designs]
    covariances = list(map(glm.linear_covariance, designs))
    variances = list(map(glm.residual_variance, designs))
    pair = _arrange_pair(len(designs) // 2, params, covariances, variances, [])
    return replace(pair, rank_changed=any(design.rank != glm.design.rank for design in designs))


@dataclass(frozen=True)
class Refitter:
    """What every refit needs. Its `task` makes an `AntitheticPair` from a seed."""

    steps: FixedSteps
    last_step: BaseEstimator  # cloned for each refit
    X: object
    y: Array
    weight: Array | None
    positions: list[int]  # of the noisy columns
    noise: Noise
    levels: Array  # above 0
    glm: Glm | None
    keep_models: bool
    raw_input: bool

    def task(
        self, numeric: Array, numeric_positions: list[int]
    ) -> Callable[[np.random.SeedSequence], AntitheticPair]:
        """Return the function that refits for one seed, given the numeric columns of X."""
        noisy = np.searchsorted(numeric_positions, self.positions)
        order = row_order([numeric[:, j] for j in noisy])
        if self.glm is not None and self.glm.is_linear and self.steps.by_row:
            return partial(self._refit_in_chunks, self.glm, order)
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        values = np.empty((len(noisy), len(order)))
        for rows in block_slices(*numeric.shape):
            values[:, rows] = numeric[rows].T[noisy]
        return partial(self._refit_whole, values, rank)

    def _noisy_tables(self, X: object, values: Array, draw: Array) -> Iterator[object]:
        """Yield the last step's input at each level and sign. Each may overwrite the one before."""
        # with_columns copies an array, but a frame goes on sharing its exact columns with X.
        may_overwrite = isinstance(X, np.ndarray)
        buffer = np.empty_like(draw)
        for level, sign in product(self.levels, (1, -1)):
            if self.keep_models:  # a model that is kept may hold on to its rows
                buffer = np.empty_like(draw)
            noisy = self.noise.applied(values, draw, level, sign, buffer)
            yield self.steps(with_columns(X, self.positions, noisy), may_overwrite)

    def _refit_in_chunks(
        self, glm: Glm, order: Array, seed: np.random.SeedSequence
    ) -> AntitheticPair:
        """Return a pair of least-squares refits. They need only moments, and so no copy of X."""
        rng = np.random.default_rng(seed)
        width = len(glm.design.names)
        # A chunk has a few blocks, and many more rows than columns, so that merging costs little.
        size = max(4 * BLOCK_CELLS // max(width, 8), 16 * width)
        total: list[Moments] = []
        for start in range(0, len(order), size):
            rows = order[start : start + size]
            X = _gather(self.X, rows)
            values = np.array([read_column(X, j) for j in self.positions])
            draw = self.noise.scaled(self.noise.normal(rng, len(rows)), rows)
            moments = glm.moments(map(as_dense, self._noisy_tables(X, values, draw)), rows)
            total = list(map(merge_moments, total, moments)) if total else moments
        return _least_squares_pair(glm, total)

    def _refit_whole(
        self, values: Array, rank: Array, seed: np.random.SeedSequence
    ) -> AntitheticPair:
        """Return a pair of refits to the whole table, whose noisy columns hold ``values``."""
        glm = self.glm
        draw = self.noise.draw(np.random.default_rng(seed), rank)
        tables = self._noisy_tables(self.X, values, draw)
        if glm is not None and glm.is_linear:
            return _least_squares_pair(glm, glm.moments(map(as_dense, tables)))
        models = []
        params = []
        covariances = []
        for X in tables:
            step = self._fit(X)
            if self.keep_models:
                models.append(step)
            if hasattr(step, "coef_"):
                params.append(base_parameters(step))
            if glm is not None:
                covariances.append(glm.covariance(as_dense(X), params[-1][0]))
        return _arrange_pair(len(self.levels), params, covariances, [], models)

    def _fit(self, X: object) -> BaseEstimator:
        """Return a clone of the last step, fitted to X."""
        if not (self.steps.steps or isinstance(X, np.ndarray)):
            # With no earlier steps, a frame still shares its exact columns with the user's.
            X = defensive_copy(self.last_step, X)
        # The first fit checked the parameters. An X that is not raw was checked to be finite, and
        # meets no transformer. None leaves the user's setting as it is.
        assume_finite = None if self.raw_input else True
        with (
            config_context(skip_parameter_validation=True, assume_finite=assume_finite),
            inside_wrapper(),
        ):
            return fit_last_step(clone(self.last_step), X, self.y, self.weight)
