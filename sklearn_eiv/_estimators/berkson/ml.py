"""Maximum likelihood for the Berkson model, by Newton steps from the "quasi" estimate.

The parameters are the true curve in inner coordinates and the two standard deviations, in which
the likelihood is smooth through zero. Derivatives are posterior moments of the derivatives that a
known true value would give (Louis's identity). With no residual variance the density is infinite
where the curve turns, so it is the maximum near the consistent start that is meant.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from ..._utils.optimize import inverse_information, minimise
from .covariance import Equations, precisions
from .curve import Curve, Estimate, RowMoments
from .polynomials import derivative, expected_powers, smoothing
from .quadrature import N_NODES, integrate
from .regressions import Solution

# Derivatives by quadrature lose accuracy when one source of scatter is this small beside the other.
_FLOOR = 2e-3


@dataclass(frozen=True)
class Likelihood:
    """Minus the mean log-likelihood, as a function of the free parameters."""

    rows: Rows
    curve: Curve
    start: Array  # inner parameters of f, x_std, y_std
    free: Array

    def sums(self, point: Array) -> tuple[float, Array, Array, Array]:
        """The value, gradient, Hessian and mean outer product of the scores."""
        whole = self.start.copy()
        whole[self.free] = point
        task, n = partial(_derivatives, self.curve, whole), self.curve.design.n
        value, gradient, hessian, outer = self.rows.sum(task, width=2 * N_NODES)
        pick = np.ix_(self.free, self.free)
        return -value / n, -gradient[self.free] / n, -hessian[pick] / n, outer[pick] / n

    def __call__(self, point: Array) -> tuple[float, Array, Array]:
        with np.errstate(all="ignore"):
            value, gradient, hessian, _ = self.sums(point)
        return (value if np.isfinite(hessian).all() else np.inf), gradient, hessian


def _derivatives(curve: Curve, point: Array, block: Block) -> tuple[float, Array, Array, Array]:
    return _with_scores(curve, point, block)[:4]


def _influence(curve: Curve, point: Array, bread: Array, block: Block) -> Array:
    return (bread @ _with_scores(curve, point, block)[4] / block.counts).T


def _with_scores(
    curve: Curve, point: Array, block: Block
) -> tuple[float, Array, Array, Array, Array]:
    inner, (x_std, y_std), k = point[:-2], point[-2:], len(point) - 2
    t, counts, to_polynomial = block.X[:, 0], block.counts, curve.to_polynomial
    covariates = curve.design.inner_columns(block.X)
    covariates -= to_polynomial.T @ expected_powers(t, curve.degree)
    y = block.y[:, 0] - curve.design.y_centre[0] - inner @ covariates
    at = integrate(t, y, to_polynomial @ inner, x_std, y_std)
    z = (to_polynomial.T @ expected_powers(at.u.ravel(), curve.degree)).reshape(k, *at.u.shape)
    if block.X.shape[1] > curve.degree:
        z += covariates[:, at.row, None]
    # Scores carry the root of the mass, so that their products are posterior means.
    root = np.sqrt(at.mass * counts[at.row, None])
    z *= root / y_std
    score = np.empty((k + 2, *root.shape))
    np.multiply(z, at.y_score, out=score[:k])
    score[k], score[k + 1] = (at.x_score**2 - 1) * root / x_std, (at.y_score**2 - 1) * root / y_std
    by_panel = np.einsum("jpn,pn->jp", score, root)
    by_row = np.array([np.bincount(at.row, values, len(t)) for values in by_panel])
    gradient = by_row.sum(axis=1)
    outer = by_row / counts @ by_row.T
    score, z = score.reshape(k + 2, -1), z.reshape(k, -1)
    hessian = score @ score.T - outer
    hessian[:k, :k] -= z @ z.T
    hessian[:k, -1] -= 2 * gradient[:k] / y_std
    hessian[-1, :k] = hessian[:k, -1]
    for j, std in (k, x_std), (k + 1, y_std):
        hessian[j, j] -= (2 * counts.sum() / std + 3 * gradient[j]) / std
    return float(counts @ at.log_likelihood), gradient, hessian, outer, by_row


def _smooth(curve: Curve, variance: float) -> Array:
    """Smoothing, as a matrix over the inner parameters."""
    change = smoothing(curve.degree, variance) - np.eye(curve.degree + 1)
    return np.eye(curve.design.n_params) + curve.from_polynomial @ change @ curve.to_polynomial


def _scale_sums(curve: Curve, estimate: Estimate, block: Block) -> Array:
    at = RowMoments(curve, estimate, block)
    return np.array([1 / at.variance, at.squares[0] / at.variance]) @ at.counts


def solve_ml(
    rows: Rows, curve: Curve, start: Estimate, known: bool, max_iter: int, tol: float
) -> tuple[Solution, Likelihood, Array]:
    """Return the estimate, and the likelihood and point from which its covariance follows."""
    # The standard deviations at which each source alone would give the typical scatter.
    y_unit, x_unit = np.sqrt(curve.design.n / rows.sum(partial(_scale_sums, curve, start)))
    units = np.array([min(x_unit, 1.0), y_unit])
    stds = np.maximum(np.sqrt([start.x_variance, start.y_variance]), 0.3 * units)
    if known:
        stds[0] = np.sqrt(start.x_variance)
    whole = np.append(_smooth(curve, -start.x_variance) @ start.inner, stds)
    free = np.append(np.ones(len(start.inner), bool), [not known, True])
    floor = np.append(np.full(len(start.inner), -np.inf), _FLOOR * units)
    likelihood = Likelihood(rows, curve, whole, free)

    def project(point: Array) -> Array:
        return np.where(np.isinf(floor[free]), point, np.maximum(np.abs(point), floor[free]))

    n_iter, converged = 0, False
    while n_iter < max_iter and not converged:
        # A few steps at a time, so that a deviation that reaches its floor is held there.
        steps = min(max_iter - n_iter, 8)
        found = minimise(likelihood, whole[free], max_iter=steps, tol=tol, project=project)
        n_iter, converged, whole[free] = n_iter + found.n_iter, found.converged, found.point
        grounded = free & (whole <= 2 * floor)
        if not converged and not grounded.any() and found.n_iter < steps:
            break
        free &= ~grounded
        converged &= not grounded.any()
    s, tau = np.where(free[-2:], whole[-2:] ** 2, 0.0)
    s = start.x_variance if known else s
    estimate = Estimate(_smooth(curve, whole[-2] ** 2) @ whole[:-2], float(s), float(tau))
    return Solution(estimate, n_iter, converged), likelihood, whole


def ml_covariance(
    likelihood: Likelihood, whole: Array, robust: bool, start: Equations
) -> CovarianceEstimate:
    """The covariance of (inner parameters of m, s, tau). What was held fixed has zeros."""
    curve, free = likelihood.curve, likelihood.free
    _, _, hessian, outer = likelihood.sums(whole[free])
    inverse = inverse_information(hessian)
    covariance = (inverse @ outer @ inverse if robust else inverse) / curve.design.dof
    jacobian = np.diag(2 * whole)
    jacobian[:-2, :-2] = _smooth(curve, whole[-2] ** 2)
    mean = curve.to_polynomial @ jacobian[:-2, :-2] @ whole[:-2]
    jacobian[:-2, -2] = whole[-2] * curve.from_polynomial @ derivative(curve.degree, 2) @ mean
    design = curve.design
    if not (design.leverage or design.clustered):
        return CovarianceEstimate(jacobian[:, free] @ covariance @ jacobian[:, free].T)
    bread = jacobian[:, free] @ inverse @ np.eye(len(free))[free] / design.n
    influence, precision = partial(_influence, curve, whole, bread), partial(precisions, start)
    return influence_sandwich(likelihood.rows, design, influence, precision, 2 * N_NODES)
