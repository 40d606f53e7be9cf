"""Each row's nearest point on the curve, for given parameters.

A row's point is moved to the nearest point of the curve's tangent, again and again. Its *excess* is
the distance that the next such move would save, so a row has converged when its excess is small.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from ..._utils.linalg import Array
from .problem import Problem, multiply_rows, sum_of_squares

_MAX_STEPS = 40
_ROUNDING = 1e-15  # an excess below this share of the distance is rounding error
_MIN_STEP_SIZE = 1e-7  # a row whose step has been cut to less is left where it is
_MAX_NEWTON_STEP_SIZE = 4.0  # the curvature may lengthen a step by at most this factor
_MAX_SECANT_STEP_SIZE = 2.0
_UNREACHABLE = 1e200  # a distance above this means that y is exact and the tangent is flat


@dataclass
class Projections:
    """A point for each row, and the curve's tangent there."""

    u: Array  # (m, rows)
    X: Array
    fitted: Array  # (q, rows)
    gradient: Array  # (m, q, rows)
    scale: Array  # (q, rows) or (q, q, rows): takes the tangent's misfit to standard units
    misfit: Array  # (q, rows) in those units
    distance: Array  # (rows,) squared: to the point, or to the tangent if y is exact
    excess: Array  # (rows,) what moving along the tangent would gain
    step_size: Array  # (rows,) the share of that move to make

    def move_to_tangent(self, misfit: Array) -> Array:
        """Return the move to the tangent's nearest point, if this were its misfit."""
        scale = self.scale if self.scale.ndim == 2 else self.scale.swapaxes(0, 1)
        by_response = self.gradient * multiply_rows(scale, misfit)
        return (by_response[:, 0] if len(misfit) == 1 else by_response.sum(axis=1)) - self.u

    def take(self, rows: Array) -> "Projections":
        """Return those of some rows."""
        return Projections(*(getattr(self, f.name)[..., rows] for f in fields(self)))

    def put(self, rows: Array, other: "Projections") -> None:
        """Replace those of some rows."""
        for f in fields(self):
            getattr(self, f.name)[..., rows] = getattr(other, f.name)


def evaluate_at(problem: Problem, params: Array, u: Array) -> Projections:
    """Evaluate the curve at these points. A row where that fails has an infinite distance."""
    X = problem.latent(u)
    fitted = problem.function(params, X)
    residual = problem.residual(fitted, u)
    if problem.root is None:
        scale = problem.variance[None] ** -0.5
        misfit = residual * scale
        unused = np.zeros(1)
        distance = sum_of_squares(misfit)
        return Projections(u, X, fitted, unused, scale, misfit, distance, unused, unused)

    gradient, curvature = problem.gradient(params, X, fitted)
    scale, step_size = _scale_and_step_size(problem.variance, residual, gradient, curvature)
    # The tangent's residual at the reading itself, where u is 0.
    along_tangent = gradient[0] * u[0] if len(u) == 1 else (gradient * u[:, None]).sum(axis=0)
    misfit = multiply_rows(scale, residual + along_tangent)
    to_tangent = sum_of_squares(misfit)
    result = Projections(u, X, fitted, gradient, scale, misfit, to_tangent, to_tangent, step_size)
    _set_distances(problem, result, residual)
    if not math.isfinite(result.excess.sum()):
        failed = ~np.isfinite(result.excess + to_tangent)
        result.distance[failed] = np.inf
        result.excess[failed] = np.inf
    return result


def _scale_and_step_size(
    variance: Array, residual: Array, gradient: Array, curvature: Array | None
) -> tuple[Array, Array]:
    """Return the inverse root of the effective variance of each row's y, and its step size."""
    n_responses, n_rows = residual.shape
    if n_responses == 1:
        effective = np.maximum(variance + sum_of_squares(gradient[:, 0]), 1e-300)
        scale = 1 / np.sqrt(effective)[None]
        if curvature is None:
            return scale, np.ones(n_rows)
        # Newton's step, where Gauss's would overshoot or creep.
        hessian_ratio = 1 - residual[0] * curvature[0] / effective
        return scale, 1 / np.maximum(hessian_ratio, 1 / _MAX_NEWTON_STEP_SIZE)
    effective = np.nan_to_num(np.einsum("jai,jbi->iab", gradient, gradient), posinf=0, neginf=0)
    ridge = variance + _ROUNDING * np.einsum("iaa->i", effective) + 1e-300
    effective += ridge[:, None, None] * np.eye(n_responses)
    return np.moveaxis(np.linalg.inv(np.linalg.cholesky(effective)), 0, -1), np.ones(n_rows)


def _set_distances(problem: Problem, projections: Projections, residual: Array) -> None:
    """Set the distance and the excess, which both hold the distance to the tangent on entry."""
    to_tangent = projections.distance
    if problem.any_y_error:
        in_y = sum_of_squares(residual) / problem.variance
        projections.distance = sum_of_squares(projections.u) + in_y
        projections.excess = projections.distance - to_tangent
    if problem.all_y_error:
        return
    # Where y is exact, a point that is off the curve has no distance. The tangent's stands for it,
    # and the excess is the length of the next move. Where the curve is flat, no move reaches it.
    move = sum_of_squares(projections.move_to_tangent(projections.misfit))
    excess = move + to_tangent * (to_tangent > _UNREACHABLE)
    if problem.any_y_error:
        has_y_error = problem.variance > 0
        projections.distance = np.where(has_y_error, projections.distance, to_tangent)
        projections.excess = np.where(has_y_error, projections.excess, excess)
    else:
        projections.distance = to_tangent.copy()
        projections.excess = excess


def project(
    problem: Problem, params: Array, u: Array, max_excess: float, fallback: Array | None = None
) -> Projections:
    """Return the nearest points that `refine` reaches from u."""
    return refine(problem, params, evaluate_at(problem, params, u), max_excess, fallback)


def refine(
    problem: Problem,
    params: Array,
    projections: Projections,
    max_excess: float,
    fallback: Array | None = None,
) -> Projections:
    """Return the points, moved until their total excess is at most ``max_excess``.

    A point outside the curve's domain first goes back to ``fallback``, or else to its reading.
    """
    if problem.root is None or problem.total(projections.excess) <= max_excess:
        return projections
    for start in (None,) if fallback is None else (fallback, None):
        outside = np.flatnonzero(np.isinf(projections.distance))
        if len(outside):
            u = np.zeros((len(projections.u), len(outside))) if start is None else start[:, outside]
            projections.put(outside, evaluate_at(problem.take(outside), params, u))
    if np.isinf(projections.distance).any():
        return projections

    per_row = max_excess / (len(problem) if problem.weight is None else problem.weight.sum())
    rows = np.arange(len(problem))
    for _ in range(_MAX_STEPS):
        can_gain = projections.excess[rows] > per_row + _ROUNDING * projections.distance[rows]
        rows = rows[can_gain & (projections.step_size[rows] > _MIN_STEP_SIZE)]
        if not len(rows) or problem.total(projections.excess) <= max_excess:
            break
        # Picking out most of the rows would cost more than moving them all.
        if 2 * len(rows) > len(problem):
            projections = _step(problem, params, projections)
        else:
            projections.put(rows, _step(problem.take(rows), params, projections.take(rows)))
    return projections


def _step(problem: Problem, params: Array, old: Projections) -> Projections:
    """Return the points after one move. A row that it does not help stays, with a shorter step."""
    move = old.move_to_tangent(old.misfit)
    new = evaluate_at(problem, params, old.u + old.step_size * move)
    lacks_curvature = len(problem.noisy) > 1 or problem.slopes is not None or len(old.fitted) > 1
    if lacks_curvature:
        # The secant rule, from the share of the last move that is still wanted.
        overlap = (new.move_to_tangent(new.misfit) * move).sum(axis=0)
        remaining = overlap / (sum_of_squares(move) + 1e-300)
        secant = np.minimum(old.step_size / (1 - remaining), _MAX_SECANT_STEP_SIZE)
        new.step_size = np.where(remaining < 0.9, secant, 1)
    is_worse = new.distance > old.distance * (1 + 100 * _ROUNDING)
    if not problem.all_y_error:
        # Off the curve there is no distance to compare, so the next move must just not grow much.
        is_worse = np.where(problem.variance > 0, is_worse, ~(new.excess <= 2 * old.excess))
    rows = np.flatnonzero(is_worse)
    if len(rows):
        new.put(rows, old.take(rows))
        new.step_size[rows] /= 4
    return new
