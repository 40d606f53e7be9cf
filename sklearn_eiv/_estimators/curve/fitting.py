"""The steps of a fit: find the minimum, then its bias, its covariance and its warnings."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from . import checks
from .descent import Descent
from .function import check_start, check_takes_any_rows
from .inference import (
    Directions,
    correct_bias,
    estimate_bias,
    sandwich_covariance,
    split_directions,
)
from .inputs import Options, TrainingRows
from .parameters import Curve
from .problem import ParameterSpace, Problem
from .rows import make_problem
from .solver import Solution, solve

# Fractional weights can add up to the number of parameters, plus a rounding error.
_MIN_DOF = 1e-9
# If the chance of so small a chi-square is below this, the errors are clearly less than stated.
_OVERSTATED_PVALUE = 1e-3


@dataclass(frozen=True, kw_only=True)
class CurveFit:
    """All that is known of a curve through the training rows."""

    problem: Problem
    descent: Descent  # the final one, after any bias correction
    chi2: float  # of the plain distance fit
    dof: float  # the rows less the parameters, or NaN
    error_factor: float  # absolute over stated variances
    directions: Directions
    covariance: CovarianceEstimate | None  # in the coordinates of ``directions.basis``
    cov_type: str | None  # the one that was used
    bias: Array  # of the plain distance fit, for all parameters
    naive: Array  # the parameters of least squares
    naive_root: Array  # (free, any): times its transpose, their covariance
    notes: list[Warning]

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.dof, self.chi2))


def fit_curve(curve: Curve, rows: TrainingRows, options: Options) -> CurveFit:
    """Check that the function works on these rows, and return its fit to them."""
    block = rows.partition.counted(slice(0, len(rows.partition)))
    assert block is not None
    # The function may overflow or give NaN at a trial point, which is only a rejected step.
    with np.errstate(all="ignore"):
        problem = make_problem(curve.function, curve.jacobian, block, rows.error_constant)
        problem = check_start(problem, curve.names, curve.space)
        solution = solve(problem, curve.space, options.max_iter, options.tol, rows.implicit)
        fit = _infer(problem, curve, solution, options, block.clusters)
        # This is checked again, because a start of zero can hide that the function mixes rows.
        check_takes_any_rows(problem, fit.descent.params)
    return fit


def _infer(
    problem: Problem, curve: Curve, solution: Solution, options: Options, clusters: Array | None
) -> CurveFit:
    """Return the solution with its bias, which is removed if asked, its covariance and warnings."""
    space = curve.space
    descent = solution.fit
    directions = split_directions(space, descent)
    chi2 = descent.chi2
    if not np.isfinite(chi2):
        raise ValueError(
            "At the start the distances are too large for float64, or the curve has no slope. "
            "Change initial."
        )
    n = problem.total(np.ones(len(problem)))
    dof = n - directions.rank if n - directions.rank > _MIN_DOF else np.nan
    error_factor = 1.0 if options.absolute_errors else chi2 / dof

    # The bias comes from the errors that the rows have, which may clearly be less than stated.
    bias_factor = chi2 / dof if special.chdtr(dof, chi2) < _OVERSTATED_PVALUE else error_factor
    has_bias = problem.root is not None and error_factor > 0 and not descent.exact
    bias = np.zeros(len(curve.names))
    shift_factor = 0.0
    cov_type = options.cov_type
    if has_bias and options.bias_correction:
        shift_factor = bias_factor
        descent = correct_bias(problem, space, descent, shift_factor, options.max_iter, options.tol)
        directions = split_directions(space, descent)
        bias = solution.fit.params - descent.params
        # The model's covariance is too small for the corrected fit.
        if cov_type == "model":
            cov_type = "hc3"
    elif has_bias:
        bias[space.free] = bias_factor * estimate_bias(problem, descent, directions.basis)

    if cov_type is None:
        covariance = None
    elif cov_type == "model":
        covariance = CovarianceEstimate(np.eye(directions.rank) * error_factor)
    elif descent.exact or np.isnan(dof) or not directions.rank:
        # A sandwich needs some scatter, and some parameter.
        covariance = CovarianceEstimate(np.eye(directions.rank) * (chi2 / dof))
    else:
        covariance = sandwich_covariance(
            problem, space, descent, directions.basis, shift_factor, cov_type == "hc3", clusters
        )

    notes = checks.check_convergence(curve, descent, options.max_iter)
    notes += checks.check_identification(curve, descent, directions)
    if descent.converged and not descent.exact and len(space.free):
        notes += checks.check_against_constant(problem, chi2)
    if covariance is not None:
        notes += checks.check_covariance(covariance, n)
    if has_bias and not options.bias_correction and descent.converged:
        notes += checks.check_bias(curve, bias, directions, error_factor)

    naive, naive_root = _naive_estimate(space, solution, dof)
    return CurveFit(
        problem=problem,
        descent=descent,
        chi2=chi2,
        dof=dof,
        error_factor=error_factor,
        directions=directions,
        covariance=covariance,
        cov_type=cov_type,
        bias=bias,
        naive=naive,
        naive_root=naive_root,
        notes=notes,
    )


def _naive_estimate(space: ParameterSpace, solution: Solution, dof: float) -> tuple[Array, Array]:
    """Return the parameters of least squares, and a square root of the free ones' covariance.

    An implicit curve has no least squares, and gets the plain distance fit with no covariance.
    """
    naive = solution.naive
    if naive is None:
        return solution.fit.params, np.zeros((len(space.free), 0))
    return naive.params, split_directions(space, naive).basis * np.sqrt(naive.chi2 / dof)
