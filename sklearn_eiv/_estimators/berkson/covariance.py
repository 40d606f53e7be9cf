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

# Past this condition number, rounding leaves the inverse of the derivative about three digits.
_MAX_CONDITION = 1e13
# A row that determines a coefficient alone would otherwise have an infinite left-out residual.
_MIN_ONE_MINUS_LEVERAGE = 1e-6


@dataclass(frozen=True)
class Equations:
    """A method's estimating equations, for the inner parameters, s and tau in that order."""

    curve: Curve
    estimate: Estimate
    method: str
    free: Array  # which of the parameters were estimated
    moment_combinations: Array | None = None  # for "moments": the instruments, from `high_powers`
    mean_slope: float = 0.0  # for "profile" and "irls": the mean of dW/ds
    mean_instrument: float = 0.0  # for "irls": the mean of the centred dW/ds over U

    @property
    def weights_the_mean(self) -> bool:
        """Whether the mean is fitted with the weights 1/W."""
        return self.method in ("irls", "quasi")

    def instruments(self, model: RowMoments) -> tuple[Array, Array]:
        """Return A and B, each ``(parameters, rows)``."""
        A, B = np.zeros((2, len(model.z) + 2, len(model.residual)))
        A[:-2] = model.z / model.variance if self.weights_the_mean else model.z
        if self.method == "quasi":
            B[-1] = 1 / model.variance_of_squared_residual
            B[-2] = model.variance_slope * B[-1]
        elif self.method == "moments":
            B[-2:] = self.moment_combinations @ high_powers(model)
            A[-2:] = 2 * model.mean * B[-2:]
        else:
            B[-2] = model.variance_slope - self.mean_slope
            if self.method == "irls":
                B[-2] = B[-2] / model.variance_of_square - self.mean_instrument
            A[-2] = 2 * model.mean * B[-2]
            B[-1] = 1
        return A, B


def regression_covariance(rows: Rows, equations: Equations, robust: bool) -> CovarianceEstimate:
    """Return the covariance of (inner parameters, s, tau), or NaN. A stated s has zeros."""
    design = equations.curve.design
    free = equations.free
    if equations.method in ("profile", "irls"):
        equations = _with_centred_instruments(rows, equations)
    derivative, meat = rows.sum(partial(_model_sums, equations, robust))
    if robust:
        inverse_information = psd_inverse(derivative[:-2, :-2])
        meat = rows.sum(partial(_robust_meat, equations, inverse_information))
    else:
        meat = meat * design.n / design.dof

    free_pairs = np.ix_(free, free)
    bread = _scaled_inverse(derivative[free_pairs], np.sqrt(meat.diagonal()[free]))
    if bread is None:
        return CovarianceEstimate(np.full_like(meat, np.nan))
    padded = np.zeros_like(meat)
    if design.leverage or design.clustered:
        padded[free_pairs] = bread
        influence = partial(_influence, equations, padded)
        covariance = influence_sandwich(rows, design, influence, partial(mean_weights, equations))
    else:
        padded[free_pairs] = bread @ meat[free_pairs] @ bread.T
        covariance = CovarianceEstimate(padded)

    if equations.method == "quasi" and free[-2]:
        # How far s moves with tau, if its own equation is to stay solved.
        slope = -derivative[-2, -1] / derivative[-2, -2]
        _allow_for_constraint(covariance.matrix, equations.estimate.y_variance, slope)
    return covariance


def mean_weights(equations: Equations, block: Block) -> Array:
    """Return the weights that the method gives the rows when it fits the mean."""
    if not equations.weights_the_mean:
        return np.ones(len(block.X))
    return 1 / RowMoments(equations.curve, equations.estimate, block).variance


def _with_centred_instruments(rows: Rows, equations: Equations) -> Equations:
    """Return the equations with the means that centre the instrument for s, as (3.2) does."""
    means = rows.sum(partial(_centring_sums, equations)) / equations.curve.design.n
    slope, weighted_slope, precision = means
    return replace(equations, mean_slope=slope, mean_instrument=weighted_slope - slope * precision)


def _scaled_inverse(derivative: Array, equation_std: Array) -> Array | None:
    """Return the inverse of the equations' derivative, or None if it is singular."""
    # Scaling each row by its equation's spread, and then each column, removes every unit.
    row_scale = equation_std[:, None]
    with np.errstate(all="ignore"):
        scaled = derivative / row_scale
        column_scale = np.linalg.norm(scaled, axis=0)
        scaled /= column_scale
    if not np.isfinite(scaled).all() or np.linalg.cond(scaled) > _MAX_CONDITION:
        return None
    return np.linalg.inv(scaled) / column_scale[:, None] / row_scale.T


def _influence(equations: Equations, bread: Array, block: Block) -> Array:
    """Return each row's influence on the estimate, ``(rows, parameters)``."""
    model = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(model)
    return (bread @ (A * model.residual + B * (model.residual**2 - model.variance))).T


def _allow_for_constraint(covariance: Array, tau: float, slope: float) -> None:
    """Adjust the row and column of s, in place, for the constraint that tau is not negative.

    The constraint moves s by ``slope`` times the amount cut off tau. That amount is a censored
    normal variable, whose moments give the mean squared error of s. The intercept's intervals would
    be too wide without this.
    """
    z = tau / np.sqrt(covariance[-1, -1])
    cut_probability = special.ndtr(-z)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    cross_term = -slope * cut_probability * covariance[-1]
    square_term = slope**2 * covariance[-1, -1] * ((1 + z * z) * cut_probability - z * density)
    covariance[-2] += cross_term
    covariance[:, -2] += cross_term
    covariance[-2, -2] += square_term


def _centring_sums(equations: Equations, block: Block) -> Array:
    """Return a block's sums of dW/ds, of dW/ds over U, and of 1/U."""
    model = RowMoments(equations.curve, equations.estimate, block)
    slope = model.variance_slope
    precision = 1 / model.variance_of_square
    return np.array([slope, slope * precision, precision]) @ model.counts


def _model_sums(equations: Equations, robust: bool, block: Block) -> tuple[Array, Array]:
    """Return minus the equations' expected derivative, and their covariance under normal errors.

    A robust sandwich has no use for that covariance, and gets an empty array.
    """
    model = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(model)
    weighted_a = A * model.counts
    weighted_b = B * model.counts
    derivative = weighted_b @ model.variance_gradient().T
    derivative[:, :-2] += weighted_a @ model.z.T
    if robust:
        return derivative, np.zeros(0)
    meat = weighted_a @ (A * model.variance + B * model.third_moment).T
    meat += weighted_b @ (A * model.third_moment + B * model.variance_of_squared_residual).T
    return derivative, meat


def _robust_meat(equations: Equations, inverse_information: Array, block: Block) -> Array:
    """Return the sum of the outer products of the rows' scores, at their left-out residuals."""
    model = RowMoments(equations.curve, equations.estimate, block)
    A, B = equations.instruments(model)
    # A weight counts copies of a row, and only one copy is left out.
    leverage = np.einsum("ji,ji->i", inverse_information @ A[:-2], model.z)
    leverage *= np.minimum(model.counts, 1)
    residual = model.residual / np.maximum(1 - leverage, _MIN_ONE_MINUS_LEVERAGE)
    scores = A * residual + B * (residual**2 - model.variance)
    return (scores * model.counts) @ scores.T
