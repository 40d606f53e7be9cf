"""The standard units in which the slope is sought.

The exact columns are projected out, x and y have variance 1, and y is flipped so that their
correlation r is positive. The forward and reverse regressions then bound the slope by r and 1/r
(Spiegelman 1979, Comment 5).
"""

from dataclasses import dataclass

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block
from ..._utils.linalg import Array

# Slopes more than this factor beyond the two regressions are impossible, and would force a tiny
# region. So stated bounds are cut back to it.
_MAX_BEYOND_REGRESSIONS = 3


@dataclass(frozen=True)
class Standardised:
    """The map from blocks to standard units."""

    design: Design
    y_scale: float  # signed
    correlation: float

    @property
    def slope_unit(self) -> float:
        """The user's slope when the standardised one is 1."""
        return float(self.y_scale * self.design.whiten[self.design.kept[-1], -1])

    def columns(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the exact inner columns with their column of ones, x and y."""
        X, y = self.design.centred(block)
        inner = self.design.inner(X)
        y = y[:, 0] - inner[:, 1:-1] @ self.design.least_squares[:-1, 0]
        return inner[:, :-1], inner[:, -1], y / self.y_scale


def standardise(design: Design, bounds: tuple[float, float] | None) -> Standardised:
    """Return the units. The slope's sign is the data's, unless stated bounds rule that out."""
    covariance = float(design.least_squares[-1, 0])
    scale = float(np.hypot(covariance, design.residual_root[0, 0])) or 1.0
    sign = np.copysign(1.0, covariance)
    if bounds is not None and (bounds[0] >= 0 or bounds[1] <= 0):
        sign = np.copysign(1.0, bounds[0] + bounds[1]) * np.sign(design.whiten[design.kept[-1], -1])
    return Standardised(design, float(sign * scale), float(sign * covariance / scale))


def slope_bounds(
    units: Standardised, stated: tuple[float, float] | None
) -> tuple[tuple[float, float], tuple[bool, bool]]:
    """Return the bounds of the search, and which of them are the user's.

    A stated end at or beyond 0 or infinity is no bound, and the regression's takes its place.
    """
    r = max(units.correlation, 0.0)
    low = r
    high = 1 / r if r else np.inf
    if stated is None:
        return (low, high), (False, False)

    stated_low, stated_high = sorted(bound / units.slope_unit for bound in stated)
    has_low = bool(stated_low > 0)
    has_high = bool(stated_high < np.inf)
    # A regression's bound that lies on the wrong side of the stated one gives way.
    if has_low:
        low = stated_low
    elif not low < stated_high:
        low = stated_high / 2
    if has_high:
        high = stated_high
    elif not low < high or (has_low and not r):
        high = 10 * low or high

    lowest = r / _MAX_BEYOND_REGRESSIONS
    highest = _MAX_BEYOND_REGRESSIONS / max(r, 1e-3)
    if low < highest and high > lowest > 0:
        low = max(low, lowest)
        high = min(high, highest)
    return (low, high), (has_low, has_high)
