"""Fixed-point iteration, for fits whose weights or error bars depend on their own answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .linalg import Array

# Damping stops at this share of a full step, so that the iteration keeps moving.
_MIN_STEP_SHARE = 0.1


@dataclass(frozen=True)
class Update:
    """One application of the map whose fixed point is sought."""

    point: Array  # the image of the current point
    change: float  # the distance between the two, in any measure
    is_final: bool  # whether the caller's rule for stopping is met


UpdateT = TypeVar("UpdateT", bound=Update)


@dataclass(frozen=True)
class FixedPoint(Generic[UpdateT]):
    """Where the iteration stopped."""

    point: Array
    n_iter: int
    converged: bool
    last_update: UpdateT


def find_fixed_point(
    update: Callable[[Array], UpdateT],
    start: Array,
    *,
    max_iter: int,
    stall_ratio: float | None,
    min_iter: int = 1,
) -> FixedPoint[UpdateT]:
    """Apply ``update`` until it is final, or ``max_iter`` times, and return the last point.

    Reweighting can swing from one side of its fixed point to the other. So whenever a change is
    more than ``stall_ratio`` times the one before, this step and all later ones are halved. With
    ``stall_ratio=None`` every step is taken in full, as the final one always is.
    """
    point = start
    step_share = 1.0
    previous_change = np.inf
    for iteration in range(1, max_iter + 1):
        latest = update(point)
        if latest.is_final and iteration >= min_iter:
            return FixedPoint(latest.point, iteration, True, latest)
        if stall_ratio is None:
            point = latest.point
            continue
        if latest.change > stall_ratio * previous_change:
            step_share = max(step_share / 2, _MIN_STEP_SHARE)
        point = point + step_share * (latest.point - point)
        previous_change = latest.change
    return FixedPoint(point, max_iter, False, latest)
