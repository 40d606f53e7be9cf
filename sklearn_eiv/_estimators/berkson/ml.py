"""Maximum likelihood for the Berkson model, by Newton steps from the "quasi" estimate.

The parameters are the true curve in inner coordinates and the two standard deviations, in which
the likelihood is smooth through zero. Derivatives are posterior moments of the derivatives that a
known true value would give (Louis's identity). With no residual variance the density is infinite
where the curve turns, so it is the maximum near the consistent start that is meant.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from ..._utils.optimize import inverse_information, minimise
from .covariance import Equations, mean_weights
from .curve import Curve, Estimate, RowMoments
from .polynomials import derivative, expected_powers, smoothing
from .quadrature import N_NODES, integrate
from .regressions import Solution

# The next two are shares of the standard deviation at which one error alone would give the typical
# scatter. Derivatives by quadrature lose accuracy when an error is as small as this.
_MIN_STD = 2e-3
# The likelihood is even in each standard deviation, so a start at zero would have no gradient.
_MIN_START_STD = 0.3
# Newton steps between looks at whether a standard deviation has reached its floor.
_STEPS_PER_ROUND = 8


@dataclass(frozen=True)
class Likelihood:
    """Minus the mean log-likelihood, as a function of the free parameters."""

    rows: Rows
    curve: Curve
    params: Array  # inner parameters of f, x_std, y_std; those that are not free are read here
    free: Array

    def derivatives(self, point: Array) -> tuple[float, Array, Array, Array]:
        """Return the value, gradient, Hessian and mean outer product of the scores."""
        params = self.params.copy()
        params[self.free] = point
        task = partial(_derivative_sums, self.curve, params)
        value, gradient, hessian, outer = self.rows.sum(task, width=2 * N_NODES)
        n = self.curve.design.n
        free_pairs = np.ix_(self.free, self.free)
        return -value / n, -gradient[self.free] / n, -hessian[free_pairs] / n, outer[free_pairs] / n

    def __call__(self, point: Array) -> tuple[float, Array, Array]:
        """Return the value, which is infinite if the Hessian overflows, and both derivatives."""
        with np.errstate(all="ignore"):
            value, gradient, hessian, _ = self.derivatives(point)
        return (value if np.isfinite(hessian).all() else np.inf), gradient, hessian


def solve_ml(
    rows: Rows, curve: Curve, start: Estimate, is_stated: bool, max_iter: int, tol: float
) -> tuple[Solution, Likelihood]:
    """Return the estimate, and the likelihood with its parameters at the maximum.

    If ``is_stated``, the setting's variance stays at the start's. A standard deviation that reaches
    its floor is held there, is no longer free in the likelihood, and is reported as 0.
    """
    # The standard deviations at which each error alone would give the typical scatter.
    y_unit, x_unit = np.sqrt(curve.design.n / rows.sum(partial(_precision_sums, curve, start)))
    units = np.array([min(x_unit, 1.0), y_unit])
    stds = np.maximum(np.sqrt([start.x_variance, start.y_variance]), _MIN_START_STD * units)
    if is_stated:
        stds[0] = np.sqrt(start.x_variance)
    params = np.append(_inner_smoothing(curve, -start.x_variance) @ start.inner, stds)
    free = curve.free_parameters(is_stated)
    floor = np.append(np.full(len(start.inner), -np.inf), _MIN_STD * units)

    # The likelihood shares params and free, and so sees the updates that the loop makes in place.
    likelihood = Likelihood(rows, curve, params, free)

    def project(point: Array) -> Array:
        return np.where(np.isinf(floor[free]), point, np.maximum(np.abs(point), floor[free]))

    n_iter = 0
    converged = False
    while n_iter < max_iter and not converged:
        steps = min(max_iter - n_iter, _STEPS_PER_ROUND)
        minimum = minimise(likelihood, params[free], max_iter=steps, tol=tol, project=project)
        n_iter += minimum.n_iter
        params[free] = minimum.point
        at_floor = free & (params <= 2 * floor)
        if at_floor.any():
            free &= ~at_floor
            continue
        converged = minimum.converged
        if minimum.n_iter < steps:
            break  # it has either converged or stalled

    x_variance, y_variance = np.where(free[-2:], params[-2:] ** 2, 0.0)
    if is_stated:
        x_variance = start.x_variance
    inner = _inner_smoothing(curve, params[-2] ** 2) @ params[:-2]
    estimate = Estimate(inner, float(x_variance), float(y_variance))
    return Solution(estimate, n_iter, converged), likelihood


def ml_covariance(likelihood: Likelihood, robust: bool, start: Equations) -> CovarianceEstimate:
    """Return the covariance of (inner parameters of m, s, tau). What was held fixed has zeros."""
    curve = likelihood.curve
    design = curve.design
    params = likelihood.params
    free = likelihood.free
    _, _, hessian, outer = likelihood.derivatives(params[free])
    inverse = inverse_information(hessian)
    jacobian = _jacobian(curve, params)[:, free]
    if not (design.leverage or design.clustered):
        covariance = (inverse @ outer @ inverse if robust else inverse) / design.dof
        return CovarianceEstimate(jacobian @ covariance @ jacobian.T)
    bread = jacobian @ inverse @ np.eye(len(free))[free] / design.n
    influence = partial(_influence, curve, params, bread)
    weights = partial(mean_weights, start)
    return influence_sandwich(likelihood.rows, design, influence, weights, 2 * N_NODES)


def _jacobian(curve: Curve, params: Array) -> Array:
    """Return the derivative of (inner parameters of m, s, tau) in the likelihood's parameters."""
    x_std = params[-2]
    jacobian = np.diag(2 * params)  # right for the two variances; the rest is overwritten
    jacobian[:-2, :-2] = _inner_smoothing(curve, x_std**2)
    # Smoothing obeys the heat equation, dm/ds = m'' / 2, and s is the square of x_std.
    mean = curve.to_polynomial @ jacobian[:-2, :-2] @ params[:-2]
    jacobian[:-2, -2] = x_std * curve.from_polynomial @ derivative(curve.degree, 2) @ mean
    return jacobian


def _inner_smoothing(curve: Curve, variance: float) -> Array:
    """Return `smoothing` as a matrix over the inner parameters."""
    change = smoothing(curve.degree, variance) - np.eye(curve.degree + 1)
    return np.eye(curve.design.n_params) + curve.from_polynomial @ change @ curve.to_polynomial


def _precision_sums(curve: Curve, estimate: Estimate, block: Block) -> Array:
    """Return a block's sums of ``1 / W`` and of ``m'(t)^2 / W``."""
    model = RowMoments(curve, estimate, block)
    return np.array([1 / model.variance, model.squared_slopes[0] / model.variance]) @ model.counts


class _BlockLikelihood(NamedTuple):
    """A block's log-likelihood and its derivatives, with each row counted by its weight."""

    value: float
    gradient: Array
    hessian: Array
    outer: Array  # the sum of the outer products of the rows' scores
    row_scores: Array  # (parameters, rows)


def _derivative_sums(
    curve: Curve, params: Array, block: Block
) -> tuple[float, Array, Array, Array]:
    """Return the parts of `_BlockLikelihood` that add up over blocks."""
    value, gradient, hessian, outer, _ = _block_likelihood(curve, params, block)
    return value, gradient, hessian, outer


def _influence(curve: Curve, params: Array, bread: Array, block: Block) -> Array:
    """Return the influence of one copy of each row on the estimate, ``(rows, parameters)``."""
    return (bread @ _block_likelihood(curve, params, block).row_scores / block.counts).T


def _block_likelihood(curve: Curve, params: Array, block: Block) -> _BlockLikelihood:
    """Return a block's log-likelihood and derivatives, by quadrature over the true values."""
    inner = params[:-2]
    x_std, y_std = params[-2:]
    k = len(inner)
    t = block.X[:, 0]
    counts = block.counts

    # Inner columns mix the powers of t with the covariates. Only the powers move with the error.
    covariates = curve.design.inner_columns(block.X)
    covariates -= curve.to_polynomial.T @ expected_powers(t, curve.degree)
    y = block.y[:, 0] - curve.design.y_centre[0] - inner @ covariates
    nodes = integrate(t, y, curve.to_polynomial @ inner, x_std, y_std)
    z = curve.to_polynomial.T @ expected_powers(nodes.true_value.ravel(), curve.degree)
    z = z.reshape(k, *nodes.true_value.shape)
    if block.X.shape[1] > curve.degree:
        z += covariates[:, nodes.row, None]

    # These are the scores that each node would give if it were the true value. They carry the root
    # of its mass, so that their products are posterior means.
    root_mass = np.sqrt(nodes.mass * counts[nodes.row, None])
    z *= root_mass / y_std
    scores = np.empty((k + 2, *root_mass.shape))
    np.multiply(z, nodes.y_error, out=scores[:k])
    scores[k] = (nodes.x_error**2 - 1) * root_mass / x_std
    scores[k + 1] = (nodes.y_error**2 - 1) * root_mass / y_std
    panel_scores = np.einsum("jpn,pn->jp", scores, root_mass)
    row_scores = np.array([np.bincount(nodes.row, values, len(t)) for values in panel_scores])
    gradient = row_scores.sum(axis=1)
    outer = row_scores / counts @ row_scores.T

    # The Hessian is the posterior covariance of those scores, plus the posterior mean of their
    # derivatives, most of which can be written in terms of the gradient.
    scores = scores.reshape(k + 2, -1)
    z = z.reshape(k, -1)
    hessian = scores @ scores.T - outer
    hessian[:k, :k] -= z @ z.T
    hessian[:k, -1] -= 2 * gradient[:k] / y_std
    hessian[-1, :k] = hessian[:k, -1]
    for j, std in (k, x_std), (k + 1, y_std):
        hessian[j, j] -= (2 * counts.sum() / std + 3 * gradient[j]) / std
    value = float(counts @ nodes.log_likelihood)
    return _BlockLikelihood(value, gradient, hessian, outer, row_scores)
