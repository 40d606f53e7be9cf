"""Covariances of the Berkson regressions.

Every method solves equations ``sum A e + B (e^2 - W) = 0`` for instruments A and B of its own,
because ``y^2 - m^2 - W = 2 m e + (e^2 - W)``. One sandwich then serves all. Steep and isolated
settings have high leverage, so its residuals are those that leaving the row out would give.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array, psd_inverse
from .curve import Curve, Estimate, RowMoments
from .regressions import high_powers


@dataclass(frozen=True)
class Equations:
    """A method's estimating equations."""

    curve: Curve
    estimate: Estimate
    method: str
    free: Array  # which of (inner parameters, s, tau) were estimated
    moment_picks: Array | None = None
    centres: tuple[float, float] = (0.0, 0.0)  # of dW/ds, and of the instrument made from it

    def instruments(self, at: RowMoments) -> tuple[Array, Array]:
        """A and B, each ``(k + 2, rows)``."""
        A, B = np.zeros((2, len(at.z) + 2, len(at.residual)))
        A[:-2] = at.z / at.variance if self.method in ("irls", "quasi") else at.z
        if self.method == "quasi":
            B[-1] = 1 / at.variance_of_squared_residual
            B[-2] = at.variance_slope * B[-1]
        elif self.method == "moments":
            B[-2:] = self.moment_picks @ high_powers(at)
            A[-2:] = 2 * at.mean * B[-2:]
        else:
            B[-2] = at.variance_slope - self.centres[0]
            if self.method == "irls":
                B[-2] = B[-2] / at.variance_of_square - self.centres[1]
            A[-2], B[-1] = 2 * at.mean * B[-2], 1
        return A, B


def regression_covariance(rows: Rows, equations: Equations, robust: bool) -> CovarianceEstimate:
    """The covariance of (inner parameters, s, tau). A known s has zeros."""
    design, free = equations.curve.design, equations.free
    if equations.method in ("profile", "irls"):
        slope, scaled, precision = rows.sum(partial(_centring_sums, equations)) / design.n
        equations = replace(equations, centres=(slope, scaled - slope * precision))
    derivative, meat = rows.sum(partial(_model_sums, equations, robust))
    if robust:
        leverage = psd_inverse(derivative[:-2, :-2])
        meat = rows.sum(partial(_robust_meat, equations, leverage))
    else:
        meat = meat * design.n / design.dof
    pick = np.ix_(free, free)
    # Scaling by the instruments' spreads, then by columns, removes every unit.
    by_row = np.sqrt(meat.diagonal()[free])[:, None]
    covariance = np.zeros_like(meat)
    with np.errstate(all="ignore"):
        scaled = derivative[pick] / by_row
        by_column = np.linalg.norm(scaled, axis=0)
        scaled /= by_column
    if not np.isfinite(scaled).all() or np.linalg.cond(scaled) > 1e13:
        return CovarianceEstimate(covariance * np.nan)
    bread = np.linalg.inv(scaled) / by_column[:, None] / by_row.T
    covariance[pick] = bread @ meat[pick] @ bread.T
    found = CovarianceEstimate(covariance)
    if design.leverage or design.clustered:
        whole = np.zeros_like(covariance)
        whole[pick] = bread
        influence, precision = partial(_influence, equations, whole), partial(precisions, equations)
        found = influence_sandwich(rows, design, influence, precision)
    if equations.method == "quasi" and free[-2]:
        slope = -derivative[-2, -1] / derivative[-2, -2]
        _allow_for_constraint(found.matrix, equations.estimate.y_variance, slope)
    return found


def _influence(equations: Equations, bread: Array, block: Block) -> Array:
    at = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(at)
    return (bread @ (A * at.residual + B * (at.residual**2 - at.variance))).T


def precisions(equations: Equations, block: Block) -> Array:
    """The weights that the method gives the rows when it fits the mean."""
    if equations.method not in ("irls", "quasi"):
        return np.ones(len(block.X))
    return 1 / RowMoments(equations.curve, equations.estimate, block).variance


def _allow_for_constraint(covariance: Array, tau: float, slope: float) -> None:
    """Keeping tau at 0 or above also reins in s, by ``slope`` times the amount cut off.

    That amount is a censored normal variable, whose moments give the mean squared error of s. The
    intercept's intervals would be too wide without this.
    """
    z = tau / np.sqrt(covariance[-1, -1])
    chance, density = special.ndtr(-z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    change = -slope * chance * covariance[-1]
    square = slope**2 * covariance[-1, -1] * ((1 + z * z) * chance - z * density)
    covariance[-2] += change
    covariance[:, -2] += change
    covariance[-2, -2] += square


def _centring_sums(equations: Equations, block: Block) -> Array:
    at = RowMoments(equations.curve, equations.estimate, block)
    slope, precision = at.variance_slope, 1 / at.variance_of_square
    return np.array([slope, slope * precision, precision]) @ at.counts


def _model_sums(equations: Equations, robust: bool, block: Block) -> tuple[Array, Array]:
    at = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(at)
    weighted_a, weighted_b = A * at.counts, B * at.counts
    derivative = weighted_b @ at.variance_gradient().T
    derivative[:, :-2] += weighted_a @ at.z.T
    if robust:
        return derivative, np.zeros(0)
    third, of_square = at.third_moment, at.variance_of_squared_residual
    meat = weighted_a @ (A * at.variance + B * third).T + weighted_b @ (A * third + B * of_square).T
    return derivative, meat


def _robust_meat(equations: Equations, leverage: Array, block: Block) -> Array:
    at = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(at)
    own = np.einsum("ji,ji->i", leverage @ A[:-2], at.z) * np.minimum(at.counts, 1)
    residual = at.residual / np.maximum(1 - own, 1e-6)
    score = A * residual + B * (residual**2 - at.variance)
    return (score * at.counts) @ score.T
