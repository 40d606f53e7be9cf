"""The standardised major axis, whose slope is ``sign(r) sd(y) / sd(x)``, and its covariances."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance.jackknife import jackknife_covariance, jackknife_sums
from ..._solvers.lines import products, standardized_axis
from ..._utils.linalg import Array


@dataclass(frozen=True)
class Axis:
    """The axis, which passes through the design's centre."""

    slope: float
    x_std: float
    y_std: float
    unexplained: float  # 1 - r^2, kept exact when r is near 1
    error_share: float  # of each variance: 1 - |r|, with the divisor n - k


def solve_axis(design: Design, correlation: float) -> Axis:
    """Return the axis of one x and one y."""
    residual_std = abs(design.residual_root[0, 0])
    x_std = design.spread[0]
    y_std = np.hypot(design.least_squares[0, 0], residual_std)
    slope = y_std / x_std * (-1 if correlation < 0 else 1)
    unexplained = (residual_std / (y_std or 1)) ** 2
    error_share = unexplained / (1 + abs(correlation)) * design.n / design.dof
    return Axis(slope, x_std, y_std, unexplained, error_share)


def model_covariance(design: Design, axis: Axis) -> Array:
    """Return the covariance of the level at the centre and the slope, for normal x and y."""
    level = 2 * axis.error_share * axis.y_std**2 / design.n
    return np.diag([level, axis.slope**2 * axis.unexplained / design.dof])


def jackknife(rows: Rows, design: Design, axis: Axis) -> Array:
    """Return the same covariance, from leaving out each row in turn."""
    # The axis does not use the sum of x y, so that may be left at zero.
    sums = design.n * np.array([1, 0, 0, axis.x_std**2, 0, axis.y_std**2])
    changes = rows.sum(partial(_jackknife_sums, design, sums, axis.slope))
    return jackknife_covariance(*changes, design.n)


def _jackknife_sums(design: Design, sums: Array, slope: float, block: Block) -> tuple[Array, Array]:
    """Return a block's sums of the changes that leaving out one copy of each row makes."""
    X, y = design.centred(block)
    without_row = sums[:, None] - np.minimum(block.counts, 1) * products(X[:, 0], y[:, 0])
    lines = standardized_axis(without_row, np.sign(slope), design.fit_intercept)
    return jackknife_sums(lines - [[0], [slope]], block.counts)
