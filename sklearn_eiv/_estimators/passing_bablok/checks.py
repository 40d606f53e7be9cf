"""Warnings about a Passing-Bablok line and its intervals."""

import numpy as np

from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .solver import RankFit

_LIKE_SCALE = 2  # a slope within this factor of 1 means that x and y are on one scale

_BOTH_SIGNS = (
    "x has both signs, so the classical interval of the intercept is far too narrow: it may cover "
    "less than a quarter of the time. The slope's is unharmed. Use cov_type='bootstrap'."
)
_NO_WIDTH = (
    "So many pairs have the same slope that its interval has no width, on one side or both. The "
    "readings are rounded too coarsely for this method, which is then biased and overstates its "
    "precision. Use more digits, or WeightedDemingRegressor or OrthogonalEIVRegressor."
)
_UNBOUNDED = "There are too few distinct rows to bound the slope, so its interval is infinite."


def check_scales(fit: RankFit) -> list[Warning]:
    """Return a warning if x and y are in such different units that the slope depends on them."""
    size = abs(fit.slope)
    if not np.isfinite(size) or 1 / _LIKE_SCALE < size < _LIKE_SCALE:
        return []
    if not fit.ranking.shift_by_units(size) > 1:
        return []
    message = (
        f"The slope is {fit.slope:.4g}, and this method assumes that both measurements are on "
        "about one scale. Here the units move the slope by more than its standard error. "
        "Convert y to the units of x first."
    )
    return [ErrorModelWarning(cite("passing-bablok-doubts", message))]


def check_intervals(
    fit: RankFit, levels: Array, x: Array, is_exact_line: bool, uses_ranks: bool
) -> list[Warning]:
    """Return warnings about the classical intervals, judged by the level nearest to 0.95."""
    if not len(levels):
        return []
    low, high = fit.limits[np.abs(levels - 0.95).argmin(), 1]
    messages = []
    if uses_ranks and x.min() < 0 < x.max() and not is_exact_line:
        messages.append(_BOTH_SIGNS)
    if fit.slope in (low, high) and np.isfinite(fit.slope) and not is_exact_line:
        messages.append(_NO_WIDTH)
    if np.isinf([low, high]).any():
        messages.append(_UNBOUNDED)
    return [IdentificationWarning(cite("passing-bablok-doubts", text)) for text in messages]
