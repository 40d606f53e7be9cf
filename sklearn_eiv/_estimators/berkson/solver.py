"""Fit a Berkson polynomial by the chosen method, or by least squares where that is all there is.

The symbols m, s and tau are those of ``curve.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.design import unidentified
from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import least_squares_covariance, least_squares_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import negative_variance
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning
from .checks import check_boundary, check_curvature, check_normality, too_few_settings
from .covariance import Equations, regression_covariance
from .curve import Curve, Estimate, RowMoments
from .ml import ml_covariance, solve_ml
from .regressions import (
    Solution,
    least_squares,
    solve_irls,
    solve_moments,
    solve_profile,
    solve_quasi,
)

METHODS = ("quasi", "ml", "moments", "profile", "irls")
# Maximum likelihood needs the "quasi" estimate only as a start, so that is solved loosely.
_START_MAX_ITER = 20
_START_TOL = 1e-4


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, in standardised units."""

    method: str
    stated: float | None  # s, unless it is to be estimated
    origin: float
    max_iter: int
    tol: float
    robust: bool  # whether the covariance is a sandwich


@dataclass(frozen=True)
class BerksonFit:
    """An estimate in standardised units, and what is known of its quality."""

    estimate: Estimate
    n_iter: int
    # Gives the covariance of (inner parameters of m, s, tau). None if the fit is not identified.
    covariance: Callable[[], CovarianceEstimate] | None
    separable: bool  # whether the two variances can be told apart
    on_boundary: list[str]
    notes: list[Warning]


def solve_berkson(rows: Rows, curve: Curve, options: Options) -> BerksonFit:
    """Fit by the chosen method, or by least squares where no correction can be estimated."""
    design = curve.design
    stated = options.stated
    problem = too_few_settings(rows, curve, options.method, stated) or unidentified(design)
    if problem is not None:
        return BerksonFit(
            least_squares(curve),
            n_iter=1,
            covariance=None,
            separable=False,
            on_boundary=[],
            notes=[problem],
        )
    if curve.degree == 1 or stated == 0 or not design.residual_root.any():
        return _least_squares_fit(rows, curve, options)

    solution, equations = _solve_regression(rows, curve, options)
    covariance = partial(regression_covariance, rows, equations, options.robust)
    if options.method == "ml":
        solution, likelihood = solve_ml(
            rows, curve, solution.estimate, stated is not None, options.max_iter, options.tol
        )
        # On a boundary the information matrix means nothing, and the wider errors of the start
        # stand.
        if (likelihood.free == equations.free).all():
            covariance = partial(ml_covariance, likelihood, options.robust, equations)

    on_boundary = _on_boundary(solution.estimate, stated)
    return BerksonFit(
        solution.estimate,
        solution.n_iter,
        covariance,
        separable=True,
        on_boundary=on_boundary,
        notes=_diagnose(rows, curve, solution, options) + check_boundary(on_boundary),
    )


def _solve_regression(rows: Rows, curve: Curve, options: Options) -> tuple[Solution, Equations]:
    """Return a regression method's solution and the equations that it solves, or ML's start."""
    method = options.method
    stated = options.stated
    combinations = None
    if method == "moments":
        solution, combinations = solve_moments(rows, curve, stated, options.origin)
    elif method == "profile":
        solution = solve_profile(rows, curve, stated)
    elif method == "irls":
        solution = solve_irls(rows, curve, stated, options.max_iter, options.tol)
        if solution.n_iter == 1:
            method = "profile"  # the first iteration has no weights
    elif method == "quasi":
        solution = solve_quasi(rows, curve, stated, options.max_iter, options.tol)
    else:
        method = "quasi"
        solution = solve_quasi(rows, curve, stated, _START_MAX_ITER, _START_TOL)
    free = curve.free_parameters(is_stated=stated is not None)
    return solution, Equations(curve, solution.estimate, method, free, combinations)


def _on_boundary(estimate: Estimate, stated: float | None) -> list[str]:
    """Return the attribute names of the variances that were estimated at 0."""
    names = []
    if stated is None and estimate.x_variance == 0:
        names.append("x_error_variance_")
    if estimate.y_variance == 0:
        names.append("residual_variance_")
    return names


def _diagnose(rows: Rows, curve: Curve, solution: Solution, options: Options) -> list[Warning]:
    """Return the warnings about convergence, curvature and normality."""
    notes: list[Warning] = []
    if not solution.converged:
        notes.append(not_converged(solution.n_iter, options.max_iter))
    if options.stated is None:
        notes += check_curvature(rows, curve, solution.estimate)
    if solution.estimate.x_variance > 0:
        notes += check_normality(rows, curve, solution.estimate)
    return notes


def _least_squares_fit(rows: Rows, curve: Curve, options: Options) -> BerksonFit:
    """Return least squares, which is right for a line, for exact settings, or with no scatter."""
    stated = options.stated
    estimate = least_squares(curve, stated or 0.0)
    separable = stated is not None or curve.degree > 1
    notes: list[Warning] = []
    if stated:
        from_setting = rows.sum(partial(_setting_scatter_sum, curve, estimate)) / curve.design.n
        y_variance = estimate.y_variance - from_setting
        if y_variance < 0:
            notes.append(negative_variance(y_variance))
        estimate = Estimate(estimate.inner, stated, max(y_variance, 0.0))
    elif not separable:
        message = (
            "With degree=1 the fit is least squares, which is right for a line, but the two "
            "variances cannot be told apart: x_error_variance_ is set to 0, and "
            "residual_variance_ holds all the scatter."
        )
        notes.append(IdentificationWarning(cite("berkson-variances", message)))
    return BerksonFit(
        estimate,
        n_iter=1,
        covariance=partial(_least_squares_covariance, rows, curve, estimate, options.robust),
        separable=separable,
        on_boundary=_on_boundary(estimate, stated) if separable else [],
        notes=notes,
    )


def _setting_scatter_sum(curve: Curve, estimate: Estimate, block: Block) -> float:
    """Return a block's sum of ``W - tau``, the variance that the setting's error gives to y."""
    model = RowMoments(curve, estimate, block)
    return float(model.variance_powers @ model.squared_slopes @ model.counts)


def _least_squares_covariance(
    rows: Rows, curve: Curve, estimate: Estimate, robust: bool
) -> CovarianceEstimate:
    """Return least squares' covariance, with zeros for s and with the variance of tau added."""
    design = curve.design
    matrix = np.zeros((design.n_params + 2,) * 2)
    if design.residual_root.any():
        equations = Equations(curve, estimate, "profile", curve.free_parameters(is_stated=True))
        matrix[-1, -1] = regression_covariance(rows, equations, robust).matrix[-1, -1]
    if robust:
        of_mean = least_squares_sandwich(rows, design)
    else:
        of_mean = CovarianceEstimate(least_squares_covariance(design))
    matrix[:-2, :-2] = of_mean.matrix
    return replace(of_mean, matrix=matrix)
