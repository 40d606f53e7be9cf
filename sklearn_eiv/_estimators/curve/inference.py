"""The covariance of a curve's parameters, and the bias that its curvature gives them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.in_memory import sandwich_in_memory
from ..._covariance.sampling_units import SamplingUnits
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from .descent import RANK_TOLERANCE, Descent, descend
from .problem import ParameterSpace, Problem, multiply_rows, parameter_derivatives
from .projections import Projections, project

# A smaller entry of a unit null vector counts as noise, so that a parameter which takes no part in
# the redundancy keeps its standard error.
_MIN_NULL_LOADING = 1e-4
# The relative step of a second difference, near the fourth root of the rounding error.
_CURVATURE_STEP = 2e-4
# The step for the derivative of the estimating equations, in standard errors.
_BREAD_STEP = 0.02


@dataclass(frozen=True)
class Directions:
    """The directions among the free parameters that the rows identify, and those they do not."""

    basis: Array  # (free, rank): times its transpose, the covariance for errors as stated
    null: Array  # (free, any) changes that leave the curve as it is
    on_bound: Array  # (free,) bool; these are held where they are

    @property
    def rank(self) -> int:
        return self.basis.shape[1]


def split_directions(space: ParameterSpace, fit: Descent) -> Directions:
    """Return the identified and the null directions, from an SVD of the fit's derivatives."""
    free_params = fit.params[space.free]
    on_bound = (free_params <= space.low[space.free]) | (free_params >= space.high[space.free])
    factor = np.nan_to_num(fit.factor, posinf=0, neginf=0)
    # With columns of unit length, the rank does not depend on the parameters' units.
    norms = np.linalg.norm(factor, axis=0)[~on_bound]
    norms[norms == 0] = 1
    _, singular_values, right = np.linalg.svd(factor[:, ~on_bound] / norms, full_matrices=False)
    identified = singular_values > RANK_TOLERANCE * singular_values.max(initial=0)
    is_kept = identified | (np.abs(right.T) > _MIN_NULL_LOADING)
    vectors = np.zeros((len(free_params), len(singular_values)))
    vectors[~on_bound] = np.where(is_kept, right.T, 0) / norms[:, None]
    basis = vectors[:, identified] / singular_values[identified]
    return Directions(basis, vectors[:, ~identified], on_bound)


def curvature_shift(problem: Problem, params: Array, projections: Projections) -> Array:
    """Return how far the curve's mean, over where each true x may lie, is from its value.

    That is ``f'' L / 2``, where L is the covariance of the true x given the row. Rows lie that
    much too far towards the outside of a bend, which biases the fit. This is for one response.
    """
    root = problem.root
    assert root is not None
    X = projections.X
    lengths = problem.lengths(X)
    centre = problem.function(params, X)

    def second_derivative(direction: Array) -> Array:
        along = multiply_rows(root, direction)
        step = _CURVATURE_STEP / np.maximum(np.abs(along / lengths).max(axis=0), 1e-100)
        ends = [problem.function(params, X + sign * step * along) for sign in (1, -1)]
        return np.nan_to_num((ends[0] + ends[1] - 2 * centre) / step**2, posinf=0, neginf=0)

    # In units of u, L is I - g g', where g is the gradient over the residual's standard deviation.
    # So the trace of f'' L is the Laplacian less the second derivative along g.
    gradient = projections.gradient[:, 0] * projections.scale
    axes = problem.noisy if root.ndim == 2 else range(len(X))
    laplacian = sum(second_derivative(np.eye(len(X))[:, [j]]) for j in axes)
    if len(axes) == 1:
        return laplacian * (1 - gradient[axes[0]] ** 2) / 2
    return (laplacian - second_derivative(gradient)) / 2


def estimate_bias(problem: Problem, fit: Descent, basis: Array) -> Array:
    """Return the bias of the free parameters, for errors as stated. It grows with their variance.

    It is minus the Gauss-Newton step that adding the `curvature_shift` to y would cause.
    """
    shift = curvature_shift(problem, fit.params, fit.projections)[0] * fit.projections.scale[0]
    if problem.weight is not None:
        shift = shift * problem.weight
    return -basis @ (fit.design[:, 0] @ shift @ basis)


def _with_shifted_y(
    problem: Problem, params: Array, projections: Projections, error_factor: float
) -> Problem:
    """Return the problem with the `curvature_shift` added to y."""
    shift = error_factor * curvature_shift(problem, params, projections)
    return replace(problem, y=problem.y + shift)


def correct_bias(
    problem: Problem,
    space: ParameterSpace,
    fit: Descent,
    error_factor: float,
    max_iter: int,
    tol: float,
) -> Descent:
    """Return the fit after two refits to shifted y. ``error_factor`` scales the variances."""
    for _ in range(2):
        shifted = _with_shifted_y(problem, fit.params, fit.projections, error_factor)
        refit = descend(shifted, space, fit.params, fit.projections.u, max_iter, tol)
        fit = replace(refit, n_iter=fit.n_iter + refit.n_iter)
    return fit


def sandwich_covariance(
    problem: Problem,
    space: ParameterSpace,
    fit: Descent,
    basis: Array,
    shift_factor: float,
    leverage: bool,
    clusters: Array | None,
) -> CovarianceEstimate:
    """Return the sandwich, in the coordinates of ``basis``.

    The bread differentiates the fit's own estimating equations numerically. Their y includes the
    `curvature_shift` times ``shift_factor``, which is 0 without the bias correction.
    """
    counts = np.ones(len(problem)) if problem.weight is None else problem.weight
    rank = basis.shape[1]
    residual_variance = fit.chi2 / counts.sum()

    def scores_at(change: Array) -> Array:
        return basis.T @ _scores_after_step(problem, space, fit, basis @ change, shift_factor)

    step = _BREAD_STEP * np.sqrt(residual_variance)
    falls = [(scores_at(-step * axis) - scores_at(step * axis)) @ counts for axis in np.eye(rank)]
    derivative = np.array(falls).T / (2 * step)
    bread = np.linalg.pinv(np.nan_to_num(derivative).reshape(rank, rank))
    z = fit.design[:, 0].T @ basis
    scores = z * fit.projections.misfit[0][:, None]
    units = SamplingUnits(weight=counts, labels=clusters, sampling=False)
    return sandwich_in_memory(
        units, bread, scores, z, leverage=leverage, residual_variance=residual_variance
    )


def _scores_after_step(
    problem: Problem, space: ParameterSpace, fit: Descent, step: Array, shift_factor: float
) -> Array:
    """Return the rows' scores, ``(free, rows)``, once the free parameters have taken a step."""
    free = space.free
    params = fit.params.copy()
    params[free] = np.clip(params[free] + step, space.low[free], space.high[free])
    projections = fit.projections
    # The scores are differenced, so the points are placed almost to rounding error.
    tolerance = 1e-13 * fit.chi2
    if shift_factor:
        # The shift and the projections depend on each other. They are iterated from the fit's.
        for projected_at in fit.params, params, params:
            shifted = _with_shifted_y(problem, projected_at, projections, shift_factor)
            projections = project(shifted, params, projections.u.copy(), tolerance)
    else:
        projections = project(problem, params, projections.u.copy(), tolerance)
    derivatives = parameter_derivatives(
        problem, space, params, projections.X, projections.fitted, fit.sizes, central=True
    )
    return multiply_rows(projections.scale, derivatives)[:, 0] * projections.misfit[0]
