"""Chooses a Berkson method, and says what the data cannot tell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.design import unidentified
from ..._blocks.rows import Block, Partition, Rows
from ..._covariance.sandwich import least_squares_covariance, least_squares_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import negative_variance
from ..._utils.linalg import Array, psd_inverse
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from ...results import p_clause
from .covariance import Equations, regression_covariance
from .curve import Curve, Estimate, RowMoments
from .ml import ml_covariance, solve_ml
from .normality import not_normal
from .regressions import (
    Solution,
    least_squares,
    solve_irls,
    solve_moments,
    solve_profile,
    solve_quasi,
)

METHODS = ("quasi", "ml", "moments", "profile", "irls")


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, in standardised units."""

    method: str
    known: float | None  # s
    origin: float
    max_iter: int
    tol: float
    robust: bool


@dataclass(frozen=True)
class BerksonFit:
    """``covariance`` is over (inner parameters of m, s, tau); None if there is none."""

    estimate: Estimate
    n_iter: int
    covariance: Callable[[], CovarianceEstimate] | None
    separable: bool  # whether the two variances can be told apart
    on_boundary: list[str]
    notes: list[Warning]


def solve_berkson(rows: Rows, curve: Curve, options: Options) -> BerksonFit:
    """Fit by the chosen method, or by least squares where no correction can be estimated."""
    design, known = curve.design, options.known
    problem = _too_few_settings(rows, curve, options) or unidentified(design)
    if problem is not None:
        return BerksonFit(least_squares(curve), 1, None, False, [], [problem])
    if curve.degree == 1 or known == 0 or not design.residual_root.any():
        return _uncorrected(rows, curve, options)
    free = np.append(np.ones(design.n_params, bool), [known is None, True])
    picks, limits = None, (options.max_iter, options.tol)
    if options.method == "moments":
        solution, picks = solve_moments(rows, curve, known, options.origin)
    elif options.method == "profile":
        solution = solve_profile(rows, curve, known)
    elif options.method == "irls":
        solution = solve_irls(rows, curve, known, *limits)
    else:
        solution = solve_quasi(
            rows, curve, known, *(limits if options.method == "quasi" else (20, 1e-4))
        )
    method = "quasi" if options.method == "ml" else options.method
    if method == "irls" and solution.n_iter == 1:
        method = "profile"
    equations = Equations(curve, solution.estimate, method, free, picks)
    covariance = partial(regression_covariance, rows, equations, options.robust)
    if options.method == "ml":
        solution, likelihood, point = solve_ml(
            rows, curve, solution.estimate, not free[-2], *limits
        )
        # On a boundary the information matrix means nothing, and the wider errors of the start
        # stand.
        if (likelihood.free == free).all():
            covariance = partial(ml_covariance, likelihood, point, options.robust, equations)
    boundary = _on_boundary(solution.estimate, known)
    notes = _diagnose(rows, curve, solution, options, boundary)
    return BerksonFit(solution.estimate, solution.n_iter, covariance, True, boundary, notes)


def _on_boundary(estimate: Estimate, known: float | None) -> list[str]:
    names = ["x_error_variance_"] * (known is None and estimate.x_variance == 0)
    return names + ["residual_variance_"] * (estimate.y_variance == 0)


def _diagnose(
    rows: Rows, curve: Curve, solution: Solution, options: Options, boundary: list[str]
) -> list[Warning]:
    notes: list[Warning] = (
        [] if solution.converged else [not_converged(solution.n_iter, options.max_iter)]
    )
    if (
        options.known is None
        and (pvalue := _curvature_pvalue(rows, curve, solution.estimate)) > 0.01
    ):
        notes.append(
            IdentificationWarning(
                cite(
                    "berkson-variances",
                    "The curve is too flat to identify x_error_variance: a straight line fits too "
                    f"({p_clause(pvalue)}), and on a line the two variances cannot be told apart. "
                    "Do not rely on them or on the true curve; the mean at a setting is sound. "
                    "State x_error_variance if you know it.",
                )
            )
        )
    if solution.estimate.x_variance > 0:
        notes += not_normal(rows, curve, solution.estimate)
    notes += [
        ErrorModelWarning(
            cite(
                "berkson-variances",
                f"{name} is estimated at 0, on the boundary of its range, where a standard error "
                "does not give a valid interval for it.",
            )
        )
        for name in boundary
    ]
    return notes


def _curvature_pvalue(rows: Rows, curve: Curve, estimate: Estimate) -> float:
    """Test that the mean at a setting is a line. The sandwich keeps this valid whatever W is."""
    if curve.design.dof <= 0:
        return 0.0
    information, score, meat = rows.sum(partial(_curvature_sums, curve, estimate))
    inverse, design = psd_inverse(information), curve.design
    higher = curve.to_polynomial[2:]
    value, bread = higher @ (estimate.inner + inverse @ score), higher @ inverse
    statistic = value @ psd_inverse(bread @ meat @ bread.T) @ value * design.dof / design.n
    return float(special.fdtrc(len(value), design.dof, statistic / len(value)))


def _curvature_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array, Array]:
    at = RowMoments(curve, estimate, block)
    weighted = at.z / at.variance
    score = weighted * at.residual
    return (weighted * at.counts) @ at.z.T, score @ at.counts, (score * at.counts) @ score.T


def _uncorrected(rows: Rows, curve: Curve, options: Options) -> BerksonFit:
    """Least squares is the answer: for a line, with exact settings, or with no scatter."""
    design, known = curve.design, options.known
    estimate = least_squares(curve, known or 0.0)
    undefined = known is None and curve.degree == 1
    notes: list[Warning] = []
    if known:
        added = rows.sum(partial(_curve_variance_sum, curve, estimate)) / design.n
        left = estimate.y_variance - added
        notes += [negative_variance(left)] * (left < 0)
        estimate = Estimate(estimate.inner, known, max(left, 0.0))
    elif undefined:
        notes.append(
            IdentificationWarning(
                cite(
                    "berkson-variances",
                    "With degree=1 the fit is least squares, which is right for a line, but the "
                    "two variances cannot be told apart: x_error_variance_ is set to 0, and "
                    "residual_variance_ holds all the scatter.",
                )
            )
        )
    covariance = partial(_least_squares_covariance, rows, curve, estimate, options)
    boundary = [] if undefined else _on_boundary(estimate, known)
    return BerksonFit(estimate, 1, covariance, not undefined, boundary, notes)


def _curve_variance_sum(curve: Curve, estimate: Estimate, block: Block) -> float:
    at = RowMoments(curve, estimate, block)
    return float(at.variance_powers @ at.squares @ at.counts)


def _least_squares_covariance(
    rows: Rows, curve: Curve, estimate: Estimate, options: Options
) -> CovarianceEstimate:
    design = curve.design
    covariance = np.zeros((design.n_params + 2,) * 2)
    if design.residual_root.any():
        free = np.append(np.ones(design.n_params, bool), [False, True])
        equations = Equations(curve, estimate, "profile", free)
        covariance[-1, -1] = regression_covariance(rows, equations, options.robust).matrix[-1, -1]
    found = (
        least_squares_sandwich(rows, design)
        if options.robust
        else CovarianceEstimate(least_squares_covariance(design))
    )
    covariance[:-2, :-2] = found.matrix
    return replace(found, matrix=covariance)


def _too_few_settings(rows: Rows, curve: Curve, options: Options) -> IdentificationWarning | None:
    squares = options.method == "moments" and curve.degree > 1 and options.known != 0
    needed = (2 if squares else 1) * curve.degree + 1
    if not squares and not curve.design.null.size:
        return None
    found = len(rows.reduce(partial(_some_settings, needed), np.union1d))
    if found >= needed:
        return None
    return IdentificationWarning(
        cite(
            "too-few-rows",
            f"Too few distinct settings: method={options.method!r} needs {needed} for degree "
            f"{curve.degree}, and there are {found}. The coefficients are the uncorrected "
            "minimum-norm ones, with no standard errors.",
        )
    )


def _some_settings(limit: int, rows: Partition) -> Array:
    found = np.empty(0)
    for block in rows.blocks():
        found = np.union1d(found, block.X[:, 0])[:limit]
        if len(found) == limit:
            break
    return found
