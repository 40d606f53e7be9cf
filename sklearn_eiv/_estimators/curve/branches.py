"""A search for rows that lie nearer to another part of the curve than to their present point.

Such a point is no further from the reading than the row's present distance, which is its *reach*.
A row is searched if the curve leaves its tangent within that reach, as it does near a pole or a
peak.
"""

import numpy as np

from ..._utils.linalg import Array
from .problem import Problem, multiply_rows, select_rows, sum_of_squares
from .projections import Projections, project

_GRID = np.linspace(-1, 1, 41)  # the points that are tried, as shares of the reach
_MIN_GAIN = 1e-6  # a new point must save this share of the distance
_MAX_BEND = 0.2  # the squared gap from the tangent that is harmless, over the squared move
_ROWS_AT_ONCE = 5000  # each is repeated for the whole grid


def find_nearer_branches(problem: Problem, params: Array, projections: Projections) -> Array | None:
    """Return better points for all rows, or None if no row has one."""
    if problem.root is None or not problem.any_y_error:
        return None
    reach = np.sqrt(projections.distance)
    u = projections.u.copy()
    best = projections.distance * (1 - _MIN_GAIN)
    is_off_curve = projections.distance > 1e-12 * projections.distance.mean()
    can_gain = is_off_curve & (problem.variance > 0)
    for axis in problem.noisy if problem.root.ndim == 2 else range(len(u)):
        rows = np.flatnonzero(can_gain & _is_bent(problem, params, projections, axis, reach))
        if not len(rows):
            continue
        for part in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
            nearest = _search_axis(problem, params, projections.u, part, axis, reach[part])
            is_better = nearest.distance < best[part]
            best[part[is_better]] = nearest.distance[is_better]
            u[:, part[is_better]] = nearest.u[:, is_better]
    return None if np.array_equal(u, projections.u) else u


def _is_bent(
    problem: Problem, params: Array, projections: Projections, axis: int, reach: Array
) -> Array:
    """Tell for each row whether the curve has left its tangent at either end of the reach."""
    gradient = projections.gradient[axis]
    if problem.link is not None:
        gradient = gradient + problem.link[axis]
    is_bent = np.zeros(len(problem), bool)
    for end in -reach, reach:
        trial = projections.u.copy()
        trial[axis] = end
        move = end - projections.u[axis]
        change = problem.function(params, problem.latent(trial)) - projections.fitted
        gap = multiply_rows(projections.scale, problem.whitened(change) - gradient * move)
        # Written so, a gap of NaN counts as a bend.
        is_bent |= ~(sum_of_squares(gap) <= _MAX_BEND * np.maximum(move**2, projections.distance))
    return is_bent


def _search_axis(
    problem: Problem, params: Array, u: Array, rows: Array, axis: int, reach: Array
) -> Projections:
    """Return the nearest points from the best start on a grid, or where the curve crosses y."""
    points = np.repeat(u[:, None, rows], len(_GRID), axis=1)
    points[axis] = _GRID[:, None] * reach
    residual = _residuals_on_grid(problem, params, rows, points)
    in_y = (residual**2).sum(axis=0) / select_rows(problem.variance, rows)
    distance = (points**2).sum(axis=0) + in_y
    each_row = np.arange(len(rows))
    start = points[:, np.nan_to_num(distance, nan=np.inf).argmin(axis=0), each_row]

    # On a steep curve the grid would step over the narrow valley round a crossing.
    share = residual[0, :-1] / (residual[0, :-1] - residual[0, 1:])
    interpolated = points[axis, :-1] + share * np.diff(points[axis], axis=0)
    crossings = np.where((share > 0) & (share < 1), interpolated, np.inf)
    crossing = crossings[np.abs(crossings).argmin(axis=0), each_row]
    is_nearer = crossing**2 < np.nanmin(distance, axis=0, initial=np.inf)
    start[axis] = np.where(is_nearer, crossing, start[axis])
    return project(problem.take(rows), params, start, 1e-9 * float(reach @ reach))


def _residuals_on_grid(problem: Problem, params: Array, rows: Array, points: Array) -> Array:
    """Return the residuals ``(q, grid, rows)`` at the points ``(m, grid, rows)``."""

    def residuals(part: Problem, u: Array) -> Array:
        return part.residual(part.function(params, part.latent(u)), u)

    if problem.takes_any_rows:
        repeated = problem.take(np.tile(rows, points.shape[1]))
        flat = residuals(repeated, points.reshape(len(points), -1))
        return flat.reshape(len(flat), -1, len(rows))
    part = problem.take(rows)
    return np.stack([residuals(part, u) for u in points.swapaxes(0, 1)], axis=1)
