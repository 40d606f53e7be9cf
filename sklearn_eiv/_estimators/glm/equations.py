"""Estimating equations over all rows: the search for a stable root, and its sandwich.

Several roots are usual, and the logistic score also fades to zero as the coefficients grow. So the
search starts at the naive fit and takes short Newton steps. A root is stable only if the scores
fall through it in every direction, as they do at the maximum of a likelihood.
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
from .calibration import CalibrationScores
from .errors import InnerErrors
from .scores import Scores

_MAX_HALVINGS = 7  # of one Newton step
# Where the derivative is below this share of the naive information, the score has merely faded.
_MIN_INFORMATION_SHARE = 1e-3
# A Newton step this short can fail to reduce the score through rounding alone.
_ROUNDING_STEP = 1e-7
_MIN_VARIANCE = 1e-12  # keeps a row's precision above zero where its prediction is certain


@dataclass(frozen=True)
class Equations:
    """The equations that set one kind of scores, summed over all rows, to zero."""

    scores_type: type[Scores]
    family: Family
    errors: InnerErrors
    rows: Rows

    def means(self, params: Array) -> tuple[Array, Array]:
        """Return the mean score, and minus its derivative in the parameters."""
        total, derivative = self.rows.sum(self._task(_newton_sums, params), self._width, True)
        weight = self.errors.design.moments.weight
        return total / weight, derivative / weight

    def covariance(self, fit: GlmFit) -> CovarianceEstimate:
        """Return the sandwich at a root. The plain one is HC0, or Stata's for clusters."""
        design = self.errors.design
        size = self.family.size
        scores = self._task(_row_scores, fit.params, self._mean_sensitivity(fit.params))
        free = _bounded_directions(fit)
        bread = free @ np.linalg.solve(free.T @ fit.information @ free, free.T)
        if design.leverage:
            influence = partial(_row_influence, scores, bread / design.moments.weight)
            precision = self._task(_row_precision, fit.params)
            return influence_sandwich(self.rows, design, influence, precision, self._width, size)
        sandwich = inner_sandwich(self.rows, design, bread, scores, size)
        if design.clustered:
            return sandwich
        # The shared sandwich has HC1's factor of n / dof, which HC0 lacks.
        return replace(sandwich, matrix=sandwich.matrix * design.dof / design.n)

    def _mean_sensitivity(self, params: Array) -> Array:
        """Return the mean of `Scores.sensitivity`, or an empty array if no moment is estimated."""
        if self.scores_type is not CalibrationScores and self.errors.unreliability is None:
            return np.zeros(0)
        total = self.rows.sum(self._task(_sensitivity, params), self._width, True)
        return total / self.errors.design.moments.weight

    @property
    def _width(self) -> int:
        """About how many numbers the scores hold for each row, which sets the size of a block."""
        return self.family.size * (self.errors.design.n_params + self.family.size)

    def _task(self, function: Callable, *arguments: Array) -> partial:
        """Return a function of a block. It omits ``rows``, which must not go to Dask's workers."""
        return partial(function, partial(self.scores_type, self.family, self.errors), *arguments)


def _newton_sums(make_scores: partial[Scores], params: Array, block: Block) -> tuple[Array, Array]:
    """Return a block's total score, and minus its derivative."""
    scores = make_scores(params, block)
    return scores.total(), scores.derivative()


def _sensitivity(make_scores: partial[Scores], params: Array, block: Block) -> Array:
    return make_scores(params, block).sensitivity()


def _row_scores(
    make_scores: partial[Scores], params: Array, sensitivity: Array, block: Block
) -> Array:
    """Return each row's score plus its effect through estimated moments, ``(rows, parameters)``."""
    scores = make_scores(params, block)
    rows = scores.rows()
    rows += scores.first_stage_effect(sensitivity)
    return rows.T


def _row_influence(scores: partial[Array], bread: Array, block: Block) -> Array:
    """Return each row's first-order effect on the parameters."""
    return scores(block) @ bread.T


def _row_precision(make_scores: partial[Scores], params: Array, block: Block) -> Array:
    """Return each row's weight in the hat matrix, which is the trace of its variance."""
    return np.maximum(np.einsum("aai->i", make_scores(params, block).variance), _MIN_VARIANCE)


def _bounded_directions(fit: GlmFit) -> Array:
    """Return a basis of the directions that separation has not sent to infinity."""
    return null_space(fit.unbounded.T) if fit.unbounded.size else np.eye(fit.params.size)


@dataclass(frozen=True)
class _Iterate:
    """The equations at one value of the parameters."""

    params: Array
    score: Array
    derivative: Array  # minus that of the score
    score_norm: float  # infinite if the derivative is not finite
    is_stable: bool


def _evaluate(equations: Equations, free: Array, whiten: Array, params: Array) -> _Iterate:
    """Return the iterate at ``params``, judged in the ``free`` directions only."""
    score, derivative = equations.means(params)
    if not np.isfinite(derivative).all():
        return _Iterate(params, score, derivative, np.inf, False)
    falls = np.linalg.eigvals(free.T @ derivative @ free).real.min() > 0
    information_share = np.linalg.svd(whiten @ derivative @ whiten.T, compute_uv=False)[-1]
    is_stable = bool(falls and information_share > _MIN_INFORMATION_SHARE)
    return _Iterate(params, score, derivative, float(np.linalg.norm(whiten @ score)), is_stable)


def find_root(
    equations: Equations, naive: GlmFit, start: Array, max_iter: int, tol: float
) -> GlmFit | None:
    """Return the stable root that damped Newton steps reach from ``start``, or else None."""
    free = _bounded_directions(naive)
    # Scores are measured in the coordinates in which the naive information is the identity.
    whiten = np.linalg.inv(np.linalg.cholesky(free.T @ naive.information @ free)) @ free.T
    current = _evaluate(equations, free, whiten, start)
    for iteration in range(1, max_iter + 1):
        if not np.isfinite(current.score_norm):
            return None
        params = current.params
        derivative = current.derivative
        free_step = np.linalg.lstsq(free.T @ derivative @ free, current.score @ free, rcond=None)[0]
        step = (free @ free_step).reshape(params.shape)
        length = float(np.linalg.norm(step))
        if length <= tol:
            if not current.is_stable:
                return None
            return GlmFit(params + step, derivative, iteration, naive.unbounded, [])

        # A long step could jump to another root.
        max_length = max(1, np.linalg.norm(params.ravel() @ free) / 2)
        step *= min(1, max_length / length)
        for _ in range(_MAX_HALVINGS):
            trial = _evaluate(equations, free, whiten, params + step)
            loses_stability = current.is_stable and not trial.is_stable
            if trial.score_norm < current.score_norm and not loses_stability:
                break
            step /= 2
        else:
            # No step helps, either at the limit of rounding or at a fold that has no root.
            if current.is_stable and length < _ROUNDING_STEP:
                return GlmFit(params, derivative, iteration, naive.unbounded, [])
            return None
        current = trial
    notes: list[Warning] = [not_converged(max_iter, max_iter)]
    return GlmFit(current.params, current.derivative, max_iter, naive.unbounded, notes)
