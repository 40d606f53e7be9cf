"""Finding a sound root of the scores, and its sandwich.

Several roots are usual, and the logistic score also fades as the coefficients grow. So the search
starts at the uncorrected fit and takes short Newton steps, and a root is sound only if the scores
fall through it in every direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import influence_sandwich, inner_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.glm import GlmFit
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array
from ..._utils.optimize import not_converged
from .calibration import Calibrated
from .errors import Errors
from .scores import Scores

_HALVINGS = 7
_FADED = 1e-3  # the share of the uncorrected information below which a score has merely faded


@dataclass(frozen=True)
class Equations:
    """One kind of scores, over all rows."""

    kind: type[Scores]
    family: Family
    errors: Errors
    rows: Rows

    def means(self, params: Array) -> tuple[Array, Array]:
        """The mean score, and minus its derivative."""
        total, derivative = self.rows.sum(
            partial(self._task(_newton_sums), params), self._width, True
        )
        weight = self.errors.design.moments.weight
        return total / weight, derivative / weight

    @property
    def _width(self) -> int:
        return self.family.size * (self.errors.design.n_params + self.family.size)

    def _task(self, function: Callable) -> partial:
        """Without the rows, which must not travel to Dask's workers."""
        return partial(function, partial(self.kind, self.family, self.errors))

    def covariance(self, fit: GlmFit) -> CovarianceEstimate:
        """The sandwich. The plain one is HC0, or Stata's for clusters."""
        design, size, sensitivity = self.errors.design, self.family.size, np.zeros(0)
        if self.kind is Calibrated or self.errors.unreliability is not None:
            total = self.rows.sum(partial(self._task(_sensitivity), fit.params), self._width, True)
            sensitivity = total / design.moments.weight
        free = _free(fit)
        bread = free @ np.linalg.solve(free.T @ fit.information @ free, free.T)
        scores = partial(self._task(_scores), fit.params, sensitivity)
        if design.leverage:
            influence = partial(_influence, scores, bread / design.moments.weight)
            precision = partial(self._task(_precision), fit.params)
            return influence_sandwich(self.rows, design, influence, precision, self._width, size)
        found = inner_sandwich(self.rows, design, bread, scores, size)
        return (
            found
            if design.clustered
            else replace(found, matrix=found.matrix * design.dof / design.n)
        )


def _newton_sums(make: partial[Scores], params: Array, block: Block) -> tuple[Array, Array]:
    scores = make(params, block)
    return scores.total(), scores.derivative()


def _sensitivity(make: partial[Scores], params: Array, block: Block) -> Array:
    return make(params, block).sensitivity()


def _scores(make: partial[Scores], params: Array, sensitivity: Array, block: Block) -> Array:
    scores = make(params, block)
    rows = scores.rows()
    rows += scores.through_errors(sensitivity)
    return rows.T


def _influence(scores: partial[Array], bread: Array, block: Block) -> Array:
    return scores(block) @ bread.T


def _precision(make: partial[Scores], params: Array, block: Block) -> Array:
    return np.maximum(np.einsum("aai->i", make(params, block).variance), 1e-12)


def _free(fit: GlmFit) -> Array:
    """The directions that separation has not sent to infinity."""
    return null_space(fit.unbounded.T) if fit.unbounded.size else np.eye(fit.params.size)


def find_root(
    equations: Equations, naive: GlmFit, start: Array, max_iter: int, tol: float
) -> GlmFit | None:
    """None if there is no sound root within reach of the start."""
    free, params = _free(naive), start
    metric = np.linalg.inv(np.linalg.cholesky(free.T @ naive.information @ free)) @ free.T

    def assess(params: Array) -> tuple[float, bool, Array, Array]:
        score, derivative = equations.means(params)
        if not np.isfinite(derivative).all():
            return np.inf, False, score, derivative
        falls = np.linalg.eigvals(free.T @ derivative @ free).real.min() > 0
        falls &= np.linalg.svd(metric @ derivative @ metric.T, compute_uv=False)[-1] > _FADED
        return float(np.linalg.norm(metric @ score)), bool(falls), score, derivative

    distance, sound, score, derivative = assess(params)
    for iteration in range(1, max_iter + 1):
        if not np.isfinite(distance):
            return None
        step = free @ np.linalg.lstsq(free.T @ derivative @ free, score @ free, rcond=None)[0]
        size, step = float(np.linalg.norm(step)), step.reshape(params.shape)
        if size <= tol:
            return (
                GlmFit(params + step, derivative, iteration, naive.unbounded, []) if sound else None
            )
        step *= min(1, max(1, np.linalg.norm(params.ravel() @ free) / 2) / size)
        for _ in range(_HALVINGS):
            trial = assess(params + step)
            if trial[0] < distance and (trial[1] or not sound):
                break
            step /= 2
        else:
            # No step helps at the limit of rounding, or at a fold with no root.
            found = GlmFit(params, derivative, iteration, naive.unbounded, [])
            return found if sound and size < 1e-7 else None
        params, (distance, sound, score, derivative) = params + step, trial
    return GlmFit(
        params, derivative, max_iter, naive.unbounded, [not_converged(max_iter, max_iter)]
    )
