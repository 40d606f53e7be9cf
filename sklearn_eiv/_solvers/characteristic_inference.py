"""Standard errors of the characteristic-function slope, and intervals from its bounds alone."""

from functools import partial

import numpy as np

from .._core.blocks import Block, Rows
from .._core.linalg import Array
from .characteristic import SlopeFit, Standardised
from .transform_table import N_GROUPS, leave_group_out, shuffled_groups


def jackknife_covariance(rows: Rows, units: Standardised, fit: SlopeFit) -> Array:
    """The grouped jackknife of the inner parameters.

    Given the slope, the others are least squares on orthonormal columns, so leaving a group out
    moves them by the mean of their scores over the rest.
    """
    assert fit.refits is not None
    design = units.design
    if not len(fit.refits):
        return np.zeros((design.n_params,) * 2)
    by_group = rows.sum(partial(_group_scores, units, fit.slope))
    others = leave_group_out(np.zeros(by_group.shape[1]), by_group) / (
        design.n * (1 - 1 / N_GROUPS)
    )
    refits = units.y_scale * np.column_stack([others, fit.refits])
    return (N_GROUPS - 1) * np.cov(refits.T, ddof=0)


def _group_scores(units: Standardised, slope: float, block: Block) -> Array:
    exact, x, y = units.columns(block)
    residual = (y - slope * x) * np.sqrt(block.counts)
    return np.array([residual[group] @ exact[group] for group in shuffled_groups(block)])


def bound_errors(rows: Rows, units: Standardised) -> tuple[Array, Array]:
    """Robust standard errors of the two regressions, and the exact columns' score products.

    The latter are ``(3, k - 1, k - 1)``: the variance of the other inner parameters at a slope b
    is their sum with the weights ``(1, -2 b, b^2)``.
    """
    squares, products = rows.sum(partial(_bound_sums, units))
    scale = units.design.n * units.design.dof
    return np.sqrt(squares / scale), products / scale


def _bound_sums(units: Standardised, block: Block) -> tuple[Array, Array]:
    exact, x, y = units.columns(block)
    r, counts = units.correlation, block.counts
    squares = np.array([x * (y - r * x), y * (x - r * y)]) ** 2 @ counts
    return squares, np.array([(exact.T * (counts * v)) @ exact for v in (y * y, x * y, x * x)])


def widened_bounds(
    correlation: float, stderrs: Array, critical: float, bounds: Array, stated: Array
) -> Array:
    """The slope's bounds, each moved out by its own sampling error unless it was stated."""
    forward, reverse = correlation - critical * stderrs
    low, high = (forward, 1 / reverse) if min(forward, reverse) > 0 else (-np.inf, np.inf)
    return np.where(stated, bounds, [min(low, bounds[0]), max(high, bounds[1])])
