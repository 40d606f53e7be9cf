"""Standard errors of the characteristic-function slope, and intervals from its bounds alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array, quadratic_forms
from .solver import SlopeFit, Standardised
from .table import N_GROUPS, leave_group_out, shuffled_groups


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


@dataclass(frozen=True, eq=False)
class Fallback:
    """Where only the slope's bounds are known, in standard units."""

    slope: float
    correlation: float
    y_scale: float
    bounds: Array
    stated: Array  # which bounds are the user's
    stderrs: Array  # robust, of the two regressions
    products: Array  # at a slope b, times (1, -2 b, b^2), the other parameters' covariance

    def offsets(self, jacobian: Array, critical: Array) -> Array:
        """How far each of the user's parameters ranges over the slopes within the bounds."""
        # Each bound moves out by its own sampling error, unless it was stated.
        forward, reverse = self.correlation - critical * self.stderrs
        low, high = (forward, 1 / reverse) if min(forward, reverse) > 0 else (-np.inf, np.inf)
        wide = [min(low, self.bounds[0]), max(high, self.bounds[1])]
        jacobian, limits = jacobian * self.y_scale, []
        for end in np.where(self.stated, self.bounds, wide):
            finite = end if np.isfinite(end) else self.slope
            variance = np.tensordot([1, -2 * finite, finite**2], self.products, axes=1)
            half = critical * np.sqrt(np.abs(quadratic_forms(jacobian[:, :-1], variance)))
            moved = np.where(jacobian[:, -1] != 0, end - self.slope, 0) * jacobian[:, -1]
            limits += [moved - half, moved + half]
        return np.column_stack([np.min(limits, 0), np.max(limits, 0)])


def make_fallback(rows: Rows, units: Standardised, fit: SlopeFit) -> Fallback:
    """Pass over the rows for the sampling errors of the bounds."""
    squares, products = rows.sum(partial(_bound_sums, units))
    scale, bounds = units.design.n * units.design.dof, (np.array(fit.bounds), np.array(fit.stated))
    errors = np.sqrt(squares / scale), products / scale
    return Fallback(fit.slope, units.correlation, units.y_scale, *bounds, *errors)


def _bound_sums(units: Standardised, block: Block) -> tuple[Array, Array]:
    exact, x, y = units.columns(block)
    r, counts = units.correlation, block.counts
    squares = np.array([x * (y - r * x), y * (x - r * y)]) ** 2 @ counts
    return squares, np.array([(exact.T * (counts * v)) @ exact for v in (y * y, x * y, x * x)])
