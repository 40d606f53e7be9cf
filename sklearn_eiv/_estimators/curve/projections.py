"""Each row's nearest point on the curve, for given parameters."""

import math
from dataclasses import dataclass, fields

import numpy as np

from ..._utils.linalg import Array
from .problem import Problem, multiply_rows, select_rows

_MAX_STEPS = 40
_GRID = np.linspace(-1, 1, 41)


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
        """The move to the tangent's nearest point, if this were its misfit."""
        scale = self.scale if self.scale.ndim == 2 else self.scale.swapaxes(0, 1)
        pull = self.gradient * multiply_rows(scale, misfit)
        return (pull[:, 0] if len(misfit) == 1 else pull.sum(axis=1)) - self.u

    def take(self, rows: Array) -> "Projections":
        return Projections(*(getattr(self, f.name)[..., rows] for f in fields(self)))

    def put(self, rows: Array, other: "Projections") -> None:
        for f in fields(self):
            getattr(self, f.name)[..., rows] = getattr(other, f.name)


def _squares(values: Array) -> Array:
    return values[0] * values[0] if len(values) == 1 else np.einsum("ji,ji->i", values, values)


def evaluate_at(problem: Problem, params: Array, u: Array) -> Projections:
    """Evaluate the curve at these points. A row where that fails has an infinite distance."""
    X, variance = problem.latent(u), problem.variance
    fitted = problem.function(params, X)
    residual = problem.residual(fitted, u)
    if problem.root is None:
        scale, none = variance[None] ** -0.5, np.zeros(1)
        misfit = residual * scale
        return Projections(u, X, fitted, none, scale, misfit, _squares(misfit), none, none)
    gradient, second = problem.gradient(params, X, fitted)
    gap, step_size = (
        residual + (gradient[0] * u[0] if len(u) == 1 else (gradient * u[:, None]).sum(axis=0)),
        None,
    )
    if len(fitted) == 1:
        total = np.maximum(variance + _squares(gradient[:, 0]), 1e-300)
        scale = 1 / np.sqrt(total)[None]
        if second is not None:
            # Newton's step, where Gauss's would overshoot or creep.
            step_size = 1 / np.maximum(1 - residual[0] * second[0] / total, 0.25)
    else:
        total = np.nan_to_num(np.einsum("jai,jbi->iab", gradient, gradient), posinf=0, neginf=0)
        ridge = variance + 1e-15 * np.einsum("iaa->i", total) + 1e-300
        total += ridge[:, None, None] * np.eye(len(fitted))
        scale = np.moveaxis(np.linalg.inv(np.linalg.cholesky(total)), 0, -1)
    misfit = multiply_rows(scale, gap)
    tangent = _squares(misfit)
    projections = Projections(
        u,
        X,
        fitted,
        gradient,
        scale,
        misfit,
        tangent,
        tangent,
        np.ones(len(tangent)) if step_size is None else step_size,
    )
    if problem.any_y_error:
        projections.distance = _squares(u) + _squares(residual) / variance
        projections.excess = projections.distance - tangent
    if not problem.all_y_error:
        # Where the curve is flat, no move reaches it.
        off = _squares(projections.move_to_tangent(misfit)) + tangent * (tangent > 1e200)
        projections.distance = (
            np.where(variance > 0, projections.distance, tangent)
            if problem.any_y_error
            else tangent.copy()
        )
        projections.excess = (
            np.where(variance > 0, projections.excess, off) if problem.any_y_error else off
        )
    if not math.isfinite(projections.excess.sum()):
        failed = ~np.isfinite(projections.excess + tangent)
        projections.distance[failed], projections.excess[failed] = np.inf, np.inf
    return projections


def project(
    problem: Problem, params: Array, u: Array, enough: float, retreat: Array | None = None
) -> Projections:
    """`evaluate_at`, and `refine`."""
    return refine(problem, params, evaluate_at(problem, params, u), enough, retreat)


def refine(
    problem: Problem,
    params: Array,
    projections: Projections,
    enough: float,
    retreat: Array | None = None,
) -> Projections:
    """Move the points until the total slack is ``enough``. One that is off the curve's domain
    goes back to ``retreat``, or else to its reading.
    """
    if problem.root is None or problem.total(projections.excess) <= enough:
        return projections
    for back in [retreat] * (retreat is not None) + [None]:
        if len(lost := np.flatnonzero(np.isinf(projections.distance))):
            u = np.zeros((len(projections.u), len(lost))) if back is None else back[:, lost]
            projections.put(lost, evaluate_at(problem.take(lost), params, u))
    if np.isinf(projections.distance).any():
        return projections
    each = enough / (len(problem) if problem.weight is None else problem.weight.sum())
    rows = np.arange(len(problem))
    for _ in range(_MAX_STEPS):
        rows = rows[
            (projections.excess[rows] > each + 1e-15 * projections.distance[rows])
            & (projections.step_size[rows] > 1e-7)
        ]
        if not len(rows) or problem.total(projections.excess) <= enough:
            break
        if 2 * len(rows) > len(problem):
            projections = _step(problem, params, projections)
        else:
            projections.put(rows, _step(problem.take(rows), params, projections.take(rows)))
    return projections


def _step(problem: Problem, params: Array, old: Projections) -> Projections:
    move = old.move_to_tangent(old.misfit)
    new = evaluate_at(problem, params, old.u + old.step_size * move)
    if len(problem.noisy) > 1 or problem.slopes is not None or len(old.fitted) > 1:
        # The secant rule, from how much of the last move is still wanted.
        left = (new.move_to_tangent(new.misfit) * move).sum(axis=0) / (_squares(move) + 1e-300)
        new.step_size = np.where(left < 0.9, np.minimum(old.step_size / (1 - left), 2), 1)
    worse = new.distance > old.distance * (1 + 1e-13)
    if not problem.all_y_error:
        # Off the curve there is no distance to compare, so a point must just not lose its way.
        worse = np.where(problem.variance > 0, worse, ~(new.excess <= 2 * old.excess))
    if len(rows := np.flatnonzero(worse)):
        new.put(rows, old.take(rows))
        new.step_size[rows] /= 4
    return new


def find_nearer_branches(problem: Problem, params: Array, projections: Projections) -> Array | None:
    """Better points, if some row has a nearer one than the local minimum that it is in.

    Such a point is no further from the reading than the row's present distance. Rows are searched
    if the curve leaves its tangent within that reach, as it does near a pole or a peak.
    """
    if problem.root is None or not problem.any_y_error:
        return None
    reach, u, best = (
        np.sqrt(projections.distance),
        projections.u.copy(),
        projections.distance * (1 - 1e-6),
    )
    for j in problem.noisy if problem.root.ndim == 2 else range(len(u)):
        bent = np.zeros(len(problem), bool)
        for end in -reach, reach:
            trial, away = projections.u.copy(), end - projections.u[j]
            trial[j] = end
            change = problem.whitened(
                problem.function(params, problem.latent(trial)) - projections.fitted
            )
            gradient = (
                projections.gradient[j]
                if problem.link is None
                else projections.gradient[j] + problem.link[j]
            )
            off = _squares(multiply_rows(projections.scale, change - gradient * away))
            bent |= ~(off <= 0.2 * np.maximum(away * away, projections.distance))
        rows = np.flatnonzero(
            bent
            & (problem.variance > 0)
            & (projections.distance > 1e-12 * projections.distance.mean())
        )
        for part in np.array_split(rows, len(rows) // 5000 + 1) if len(rows) else ():
            distance, points = _along(problem, params, projections.u, part, j, reach[part])
            better = distance < best[part]
            best[part[better]], u[:, part[better]] = distance[better], points[:, better]
    return None if np.array_equal(u, projections.u) else u


def _along(
    problem: Problem, params: Array, u: Array, rows: Array, j: int, reach: Array
) -> tuple[Array, Array]:
    """The least distance along one axis, among a grid and the places where it crosses y."""
    points = np.repeat(u[:, None, rows], len(_GRID), axis=1)
    points[j] = _GRID[:, None] * reach

    def residuals(points: Array) -> Array:
        if problem.takes_any_rows:
            own, flat = problem.take(np.tile(rows, points.shape[1])), points.reshape(len(u), -1)
            found = own.residual(own.function(params, own.latent(flat)), flat)
            return found.reshape(len(found), -1, len(rows))
        own = problem.take(rows)
        return np.stack(
            [own.residual(own.function(params, own.latent(v)), v) for v in points.swapaxes(0, 1)],
            axis=1,
        )

    residual, at = residuals(points), np.arange(len(rows))
    # On a steep curve the grid would step over the narrow valley round a crossing.
    share = residual[0, :-1] / (residual[0, :-1] - residual[0, 1:])
    crossing = np.where(
        (share > 0) & (share < 1), points[j, :-1] + share * np.diff(points[j], axis=0), np.inf
    )
    crossing = crossing[np.abs(crossing).argmin(axis=0), at]
    distance = (points**2).sum(axis=0) + (residual**2).sum(axis=0) / select_rows(
        problem.variance, rows
    )
    start = points[:, np.nan_to_num(distance, nan=np.inf).argmin(axis=0), at]
    start[j] = np.where(
        crossing**2 < np.nanmin(distance, axis=0, initial=np.inf), crossing, start[j]
    )
    found = project(problem.take(rows), params, start, 1e-9 * float(reach @ reach))
    return found.distance, found.u
