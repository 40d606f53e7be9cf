"""Each row's nearest point on the curve, for given parameters."""

import math
from dataclasses import dataclass, fields

import numpy as np

from ..._utils.linalg import Array
from .problem import Problem, apply, of_rows

_MAX_STEPS = 40
_GRID = np.linspace(-1, 1, 41)


@dataclass
class Feet:
    """A point for each row, and the curve's tangent there."""

    u: Array  # (m, rows)
    X: Array
    fitted: Array  # (q, rows)
    gradient: Array  # (m, q, rows)
    scale: Array  # (q, rows) or (q, q, rows): takes the tangent's misfit to standard units
    misfit: Array  # (q, rows) in those units
    distance: Array  # (rows,) squared: to the point, or to the tangent if y is exact
    slack: Array  # (rows,) what moving along the tangent would gain
    stride: Array  # (rows,) the share of that move to make

    def towards(self, misfit: Array) -> Array:
        """The move to the tangent's nearest point, if this were its misfit."""
        scale = self.scale if self.scale.ndim == 2 else self.scale.swapaxes(0, 1)
        pull = self.gradient * apply(scale, misfit)
        return (pull[:, 0] if len(misfit) == 1 else pull.sum(axis=1)) - self.u

    def take(self, rows: Array) -> "Feet":
        return Feet(*(getattr(self, f.name)[..., rows] for f in fields(self)))

    def put(self, rows: Array, other: "Feet") -> None:
        for f in fields(self):
            getattr(self, f.name)[..., rows] = getattr(other, f.name)


def _squares(values: Array) -> Array:
    return values[0] * values[0] if len(values) == 1 else np.einsum("ji,ji->i", values, values)


def stand(problem: Problem, params: Array, u: Array) -> Feet:
    """Evaluate the curve at these points. A row where that fails has an infinite distance."""
    X, variance = problem.latent(u), problem.variance
    fitted = problem.function(params, X)
    residual = problem.residual(fitted, u)
    if problem.root is None:
        scale, none = variance[None] ** -0.5, np.zeros(1)
        misfit = residual * scale
        return Feet(u, X, fitted, none, scale, misfit, _squares(misfit), none, none)
    gradient, second = problem.gradient(params, X, fitted)
    gap, stride = (
        residual + (gradient[0] * u[0] if len(u) == 1 else (gradient * u[:, None]).sum(axis=0)),
        None,
    )
    if len(fitted) == 1:
        total = np.maximum(variance + _squares(gradient[:, 0]), 1e-300)
        scale = 1 / np.sqrt(total)[None]
        if second is not None:
            # Newton's step, where Gauss's would overshoot or creep.
            stride = 1 / np.maximum(1 - residual[0] * second[0] / total, 0.25)
    else:
        total = np.nan_to_num(np.einsum("jai,jbi->iab", gradient, gradient), posinf=0, neginf=0)
        ridge = variance + 1e-15 * np.einsum("iaa->i", total) + 1e-300
        total += ridge[:, None, None] * np.eye(len(fitted))
        scale = np.moveaxis(np.linalg.inv(np.linalg.cholesky(total)), 0, -1)
    misfit = apply(scale, gap)
    tangent = _squares(misfit)
    feet = Feet(
        u,
        X,
        fitted,
        gradient,
        scale,
        misfit,
        tangent,
        tangent,
        np.ones(len(tangent)) if stride is None else stride,
    )
    if problem.any_loose:
        feet.distance = _squares(u) + _squares(residual) / variance
        feet.slack = feet.distance - tangent
    if not problem.all_loose:
        # Where the curve is flat, no move reaches it.
        off = _squares(feet.towards(misfit)) + tangent * (tangent > 1e200)
        feet.distance = (
            np.where(variance > 0, feet.distance, tangent) if problem.any_loose else tangent.copy()
        )
        feet.slack = np.where(variance > 0, feet.slack, off) if problem.any_loose else off
    if not math.isfinite(feet.slack.sum()):
        failed = ~np.isfinite(feet.slack + tangent)
        feet.distance[failed], feet.slack[failed] = np.inf, np.inf
    return feet


def settle(
    problem: Problem, params: Array, u: Array, enough: float, retreat: Array | None = None
) -> Feet:
    """`stand`, and `improve`."""
    return improve(problem, params, stand(problem, params, u), enough, retreat)


def improve(
    problem: Problem, params: Array, feet: Feet, enough: float, retreat: Array | None = None
) -> Feet:
    """Move the points until the total slack is ``enough``. One that is off the curve's domain
    goes back to ``retreat``, or else to its reading.
    """
    if problem.root is None or problem.total(feet.slack) <= enough:
        return feet
    for back in [retreat] * (retreat is not None) + [None]:
        if len(lost := np.flatnonzero(np.isinf(feet.distance))):
            u = np.zeros((len(feet.u), len(lost))) if back is None else back[:, lost]
            feet.put(lost, stand(problem.take(lost), params, u))
    if np.isinf(feet.distance).any():
        return feet
    each = enough / (len(problem) if problem.weight is None else problem.weight.sum())
    rows = np.arange(len(problem))
    for _ in range(_MAX_STEPS):
        rows = rows[
            (feet.slack[rows] > each + 1e-15 * feet.distance[rows]) & (feet.stride[rows] > 1e-7)
        ]
        if not len(rows) or problem.total(feet.slack) <= enough:
            break
        if 2 * len(rows) > len(problem):
            feet = _step(problem, params, feet)
        else:
            feet.put(rows, _step(problem.take(rows), params, feet.take(rows)))
    return feet


def _step(problem: Problem, params: Array, old: Feet) -> Feet:
    move = old.towards(old.misfit)
    new = stand(problem, params, old.u + old.stride * move)
    if len(problem.noisy) > 1 or problem.slopes is not None or len(old.fitted) > 1:
        # The secant rule, from how much of the last move is still wanted.
        left = (new.towards(new.misfit) * move).sum(axis=0) / (_squares(move) + 1e-300)
        new.stride = np.where(left < 0.9, np.minimum(old.stride / (1 - left), 2), 1)
    worse = new.distance > old.distance * (1 + 1e-13)
    if not problem.all_loose:
        # Off the curve there is no distance to compare, so a point must just not lose its way.
        worse = np.where(problem.variance > 0, worse, ~(new.slack <= 2 * old.slack))
    if len(rows := np.flatnonzero(worse)):
        new.put(rows, old.take(rows))
        new.stride[rows] /= 4
    return new


def nearer_branches(problem: Problem, params: Array, feet: Feet) -> Array | None:
    """Better points, if some row has a nearer one than the local minimum that it is in.

    Such a point is no further from the reading than the row's present distance. Rows are searched
    if the curve leaves its tangent within that reach, as it does near a pole or a peak.
    """
    if problem.root is None or not problem.any_loose:
        return None
    reach, u, best = np.sqrt(feet.distance), feet.u.copy(), feet.distance * (1 - 1e-6)
    for j in problem.noisy if problem.root.ndim == 2 else range(len(u)):
        bent = np.zeros(len(problem), bool)
        for end in -reach, reach:
            trial, away = feet.u.copy(), end - feet.u[j]
            trial[j] = end
            change = problem.whitened(problem.function(params, problem.latent(trial)) - feet.fitted)
            gradient = (
                feet.gradient[j] if problem.link is None else feet.gradient[j] + problem.link[j]
            )
            off = _squares(apply(feet.scale, change - gradient * away))
            bent |= ~(off <= 0.2 * np.maximum(away * away, feet.distance))
        rows = np.flatnonzero(
            bent & (problem.variance > 0) & (feet.distance > 1e-12 * feet.distance.mean())
        )
        for part in np.array_split(rows, len(rows) // 5000 + 1) if len(rows) else ():
            distance, points = _along(problem, params, feet.u, part, j, reach[part])
            better = distance < best[part]
            best[part[better]], u[:, part[better]] = distance[better], points[:, better]
    return None if np.array_equal(u, feet.u) else u


def _along(
    problem: Problem, params: Array, u: Array, rows: Array, j: int, reach: Array
) -> tuple[Array, Array]:
    """The least distance along one axis, among a grid and the places where it crosses y."""
    points = np.repeat(u[:, None, rows], len(_GRID), axis=1)
    points[j] = _GRID[:, None] * reach

    def residuals(points: Array) -> Array:
        if problem.by_row:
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
    distance = (points**2).sum(axis=0) + (residual**2).sum(axis=0) / of_rows(problem.variance, rows)
    start = points[:, np.nan_to_num(distance, nan=np.inf).argmin(axis=0), at]
    start[j] = np.where(
        crossing**2 < np.nanmin(distance, axis=0, initial=np.inf), crossing, start[j]
    )
    found = settle(problem.take(rows), params, start, 1e-9 * float(reach @ reach))
    return found.distance, found.u
