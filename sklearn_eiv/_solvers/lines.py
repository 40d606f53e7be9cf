"""Lines of y on one x, from weighted sums.

A line is its ``(level at the centre, slope)``, and sums are of ``(1, x, y, xx, xy, yy)`` about that
centre. Both lie on the first axis, so that many lines can be found at once.
"""

import numpy as np

from .._utils.linalg import Array


def products(x: Array, y: Array) -> Array:
    """What each row adds to the sums."""
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y])


def _moments(sums: Array, fit_intercept: bool) -> tuple[Array, Array, Array, Array, Array]:
    _, x, y, xx, xy, yy = sums / sums[0]
    x = x * fit_intercept
    y = y * fit_intercept
    return x, y, xx - x * x, xy - x * y, yy - y * y


def deming_line(sums: Array, ratio: float, fit_intercept: bool) -> Array:
    """``ratio`` is the variance of x's error over that of y's. A vertical line is not finite."""
    x, y, xx, xy, yy = _moments(sums, fit_intercept)
    gap = xx - ratio * yy
    root = np.hypot(gap, 2 * np.sqrt(ratio) * xy)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.where(gap > 0, 2 * xy / (gap + root), (root - gap) / (2 * ratio * xy))
        return np.array([y - slope * x, slope])


def standardized_axis(sums: Array, sign: float, fit_intercept: bool) -> Array:
    """The line whose slope is the ratio of the spreads."""
    x, y, xx, _, yy = _moments(sums, fit_intercept)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = sign * np.sqrt(np.maximum(yy, 0) / np.where(xx > 0, xx, 0))
        return np.array([y - slope * x, slope])
