"""Standard errors of the characteristic-function slope, and intervals from its bounds alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array, quadratic_forms
from .search import SlopeFit
from .table import N_GROUPS, leave_group_out, shuffled_groups
from .units import Standardised


def jackknife_covariance(rows: Rows, units: Standardised, fit: SlopeFit) -> Array:
    """Return the grouped jackknife's covariance of the inner parameters.

    Given the slope, the others are least squares on orthonormal columns, so leaving a group out
    moves them by the mean of their scores over the rest.
    """
    assert fit.refits is not None
    design = units.design
    if not len(fit.refits):
        return np.zeros((design.n_params,) * 2)
    by_group = rows.sum(partial(_group_scores, units, fit.slope))
    n_kept = design.n * (1 - 1 / N_GROUPS)
    others = leave_group_out(np.zeros(by_group.shape[1]), by_group) / n_kept
    refits = units.y_scale * np.column_stack([others, fit.refits])
    return (N_GROUPS - 1) * np.cov(refits.T, ddof=0)


def _group_scores(units: Standardised, slope: float, block: Block) -> Array:
    """Return each group's sum of the exact columns times the residual."""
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
        """Return how far each of the user's parameters ranges over the slopes within the bounds."""
        # Each bound moves out by its own sampling error, unless it was stated.
        forward, reverse = self.correlation - critical * self.stderrs
        low, high = (forward, 1 / reverse) if min(forward, reverse) > 0 else (-np.inf, np.inf)
        widened = [min(low, self.bounds[0]), max(high, self.bounds[1])]
        jacobian = jacobian * self.y_scale
        limits = []
        for end in np.where(self.stated, self.bounds, widened):
            b = end if np.isfinite(end) else self.slope
            covariance = np.tensordot([1, -2 * b, b**2], self.products, axes=1)
            half_width = critical * np.sqrt(np.abs(quadratic_forms(jacobian[:, :-1], covariance)))
            # A parameter that does not depend on the slope stays, even if the end is infinite.
            shift = np.where(jacobian[:, -1] != 0, end - self.slope, 0) * jacobian[:, -1]
            limits += [shift - half_width, shift + half_width]
        return np.column_stack([np.min(limits, 0), np.max(limits, 0)])


def make_fallback(rows: Rows, units: Standardised, fit: SlopeFit) -> Fallback:
    """Return the bounds with their sampling errors, which take a pass over the rows."""
    squares, products = rows.sum(partial(_bound_sums, units))
    divisor = units.design.n * units.design.dof
    return Fallback(
        slope=fit.slope,
        correlation=units.correlation,
        y_scale=units.y_scale,
        bounds=np.array(fit.bounds),
        stated=np.array(fit.stated),
        stderrs=np.sqrt(squares / divisor),
        products=products / divisor,
    )


def _bound_sums(units: Standardised, block: Block) -> tuple[Array, Array]:
    """Return the squared scores of both regressions, and the sums for ``Fallback.products``."""
    exact, x, y = units.columns(block)
    r = units.correlation
    squares = np.array([x * (y - r * x), y * (x - r * y)]) ** 2 @ block.counts
    products = [(exact.T * (block.counts * term)) @ exact for term in (y * y, x * y, x * x)]
    return squares, np.array(products)
