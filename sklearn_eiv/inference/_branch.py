"""Finding the monotone branch of a fitted relation, and inverting it.

The searches work in the position ``t = arcsinh((x - centre) / scale)``. It is nearly linear in x
among the fitted rows and logarithmic beyond them, so even steps in t reach very far.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.relation import NewRows, Relation
from .._utils.linalg import Array

_MAX_POSITION = 25.0  # over 3e10 half-ranges from the centre, which stands for infinity
_BISECTIONS = 56  # these narrow the whole range of positions to about 1e-15
# The grid on which the relation is traced: among the rows, and beyond them on each open side.
_N_INNER = 201
_N_OUTER = 300
# A step of the relation is rounding error if it is below this share of the largest value.
_ROUNDING = 1e-13
# The relation is straight if its even steps differ by less than this share of their sum.
_STRAIGHTNESS = 1e-9
# Steps towards an interval's limit double, up to a size that is unlikely to jump a rejected gap.
_FIRST_STEP = 1e-3
_MAX_STEP = 0.25


@dataclass(frozen=True)
class Branch:
    """The stretch of a relation round the fitted rows on which it only rises, or only falls."""

    relation: Relation
    centre: float
    scale: float
    ends: tuple[float, ...] = (-_MAX_POSITION, _MAX_POSITION)  # as positions
    x_limits: tuple[float, ...] = (-np.inf, np.inf)  # reported by an interval that reaches an end
    sign: float = 1.0  # -1 if the relation falls
    is_straight: bool = False

    def x(self, position: Array) -> Array:
        """Return the x at these positions."""
        return self.centre + self.scale * np.sinh(position)

    def value(self, position: Array) -> Array:
        """Return the relation at these positions, with NaN where it is undefined."""
        return self.relation.trace(self.x(position)[:, None])


def monotone_branch(relation: Relation, bounds: Array) -> Branch:
    """Return the monotone branch through the rows or the bounds. Raise if the curve turns there."""
    low, high = _inner_range(relation, bounds)
    unlimited = Branch(relation, (low + high) / 2, (high - low) / 2 or 1.0)
    positions, n_below = _grid(bounds)
    values = unlimited.value(positions)

    # In the inner range the relation must be monotone.
    middle = n_below + _N_INNER // 2
    inner = values[n_below : n_below + _N_INNER]
    steps = np.diff(inner[np.isfinite(inner)])
    rounding = _ROUNDING * np.nanmax(np.abs(inner), initial=0)
    turns = (steps > rounding).any() and (steps < -rounding).any()
    if turns or not np.isfinite(values[middle]):
        raise ValueError(
            f"The curve does not only rise or only fall between x = {low:.4g} and {high:.4g}, so a "
            "y may have several x. Choose a stretch on which it does, with bounds=(low, high)."
        )
    sign = -1.0 if steps.sum() < 0 else 1.0
    is_straight = bool(np.ptp(steps) <= _STRAIGHTNESS * abs(steps.sum()) + 10 * rounding)

    # On each side the branch goes on until the relation turns back or is NaN.
    breaks = np.flatnonzero(~(sign * np.diff(values) >= -rounding))
    first = breaks[breaks < middle].max(initial=-1) + 1
    last = breaks[breaks >= middle].min(initial=len(positions) - 1)
    ends = [positions[first], positions[last]]
    x_limits = list(bounds)
    for side, outside in enumerate([first - 1, last + 1]):
        if 0 <= outside < len(positions) and np.isnan(values[outside]):
            ends[side], x_limits[side] = _domain_edge(unlimited, ends[side], positions[outside])
    return replace(
        unlimited, ends=tuple(ends), x_limits=tuple(x_limits), sign=sign, is_straight=is_straight
    )


def _inner_range(relation: Relation, bounds: Array) -> tuple[float, float]:
    """Return the range of x that must be monotone: the bounds, or the rows' where those are open.

    With one bound, the range is at least half as wide as that of the rows.
    """
    lower_bound, upper_bound = bounds
    low, high = relation.span()
    width = high - low
    low = lower_bound if lower_bound > -np.inf else min(low, upper_bound - width / 2)
    high = upper_bound if upper_bound < np.inf else max(high, low + width / 2)
    return low, high


def _grid(bounds: Array) -> tuple[Array, int]:
    """Return rising positions to trace, and how many of them lie below the inner range."""
    inner = np.arcsinh(np.linspace(-1, 1, _N_INNER))
    outer = inner[-1] + np.geomspace(_FIRST_STEP, _MAX_POSITION, _N_OUTER)
    below, above = (outer if np.isinf(bound) else outer[:0] for bound in bounds)
    return np.concatenate([-below[::-1], inner, above]), len(below)


def _domain_edge(branch: Branch, inside: float, outside: float) -> tuple[float, float]:
    """Return the position and the x at which a curve stops being defined, as a logarithm does."""
    position = _bisect(
        lambda trial: np.isfinite(branch.value(trial)), np.array([inside]), np.array([outside])
    )[0]
    # Rounding makes an edge at zero exactly zero, and adding 0.0 removes the sign of -0.0.
    x = float(np.round(branch.x(position) / branch.scale, 13) * branch.scale) + 0.0
    return position, x


def invert(branch: Branch, y: Array, std: Array | None, level: float) -> Array:
    """Return three rows: the x of each reading, and the lower and upper limits of its interval."""

    def accepts(position: Array) -> Array:
        """Tell whether the prediction interval at each position holds its reading."""
        rows = NewRows(branch.x(position)[:, None], y_error_std=std)
        low, high = branch.relation.limits(rows, level, observation=True)[:, 0].T
        return ~((y < low) | (y > high))

    def excess(position: Array) -> Array:
        """Return the relation less the reading, with the sign that makes it rise."""
        return branch.sign * (branch.value(position) - y)

    left, right = (np.full(len(y), end) for end in branch.ends)
    root = _bisect(lambda position: excess(position) <= 0, left, right)
    left_excess = excess(left)
    right_excess = excess(right)
    reached = (left_excess <= 0) & (right_excess >= 0) & (left_excess < right_excess)
    # A reading that is never reached may still have an interval, which starts at the nearer end.
    nearer_end = np.where(left_excess > 0, left, right)
    start = np.where(reached, root, nearer_end)
    has_interval = reached | accepts(start)

    solution = [np.where(reached, branch.x(start), np.nan)]
    for end, x_limit in zip(branch.ends, branch.x_limits, strict=True):
        position, is_open = _last_accepted(accepts, start, end)
        if branch.is_straight:
            # A line whose slope may be zero also accepts a ray on the other side.
            is_open |= accepts(np.full(len(y), end))
        limit = np.where(is_open, x_limit, branch.x(position))
        solution.append(np.where(has_interval, limit, np.nan))
    return np.array(solution)


def _last_accepted(
    accepts: Callable[[Array], Array], start: Array, end: float
) -> tuple[Array, Array]:
    """Walk from each start towards the end, until a position is rejected.

    Return the last accepted positions, and whether each walk reached the end.
    """
    inside = start
    outside = np.full(len(start), np.nan)  # the first rejected position, once there is one
    step = _FIRST_STEP
    while (walking := np.isnan(outside) & (inside != end)).any():
        trial = np.where(np.abs(end - inside) > step, inside + np.sign(end - inside) * step, end)
        accepted = accepts(trial)
        inside = np.where(walking & accepted, trial, inside)
        outside = np.where(walking & ~accepted, trial, outside)
        step = min(2 * step, _MAX_STEP)
    reached_end = np.isnan(outside)
    return _bisect(accepts, inside, np.where(reached_end, end, outside)), reached_end


def _bisect(condition: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """Return the last positions at which a condition holds, going from inside to outside."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        holds = condition(middle)
        inside = np.where(holds, middle, inside)
        outside = np.where(holds, outside, middle)
    return inside
