"""Warnings that the errors are not as the weighted Deming line assumes."""

import numpy as np

from ..._diagnostics.uneven_scatter import spread_trend
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .solver import DemingFit, Problem

# The errors are not proportional if, as a share of the level, the lowest third of the rows scatter
# this many times as much as the highest third.
_MAX_LOW_OVER_HIGH = 3
_LIKE_SIZE = 2  # two sizes within this factor count as alike


def check_errors(problem: Problem, fit: DemingFit) -> list[Warning]:
    """Return the warnings about the errors' sizes."""
    return _check_proportional(problem, fit) + _check_scales(fit.line[1], problem.ratio)


def _check_proportional(problem: Problem, fit: DemingFit) -> list[Warning]:
    """Return a warning if the errors of the lowest rows are too large for their level."""
    high_over_low = spread_trend(fit.levels, fit.relative_residuals, problem.counts)
    if fit.levels.min() <= 0:
        finding = "The line puts some true values at or below zero"
    elif high_over_low > 1 / _MAX_LOW_OVER_HIGH:
        return []
    else:
        finding = (
            "As a share of the level, the lowest third of the rows scatter "
            f"{1 / high_over_low:.1f} times as much as the highest"
        )
    message = (
        f"{finding}, so the errors are not in proportion to the level, and the lowest rows get too "
        "much weight. Use PassingBablokRegressor, OrthogonalEIVRegressor for errors of one size, "
        "or YorkRegressor with a bar for each row."
    )
    return [ErrorModelWarning(cite("percentage-errors", message))]


def _check_scales(slope: float, ratio: float) -> list[Warning]:
    """Return a warning if a ratio that was meant for one scale is applied to different units."""
    if not ratio or not np.isfinite(slope):
        return []
    implied = abs(slope) * np.sqrt(ratio)
    if any(1 / _LIKE_SIZE < size < _LIKE_SIZE for size in (abs(slope), implied)):
        return []
    message = (
        f"The slope is {slope:.4g}, so the methods are on different scales, and the stated ratio "
        f"makes x's relative error {implied:.3g} times y's. If that is not meant, convert y to the "
        "units of x, or state each variance in its own squared units."
    )
    return [ErrorModelWarning(cite("percentage-errors", message))]
