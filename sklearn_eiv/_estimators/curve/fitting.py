"""From checked rows to all that is known of a curve through them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._covariance.clusters import few_clusters
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from ..._utils.optimize import ConvergenceWarning, not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .descent import Descent
from .inference import (
    Directions,
    correct_bias,
    estimate_bias,
    sandwich_covariance,
    split_directions,
)
from .problem import ParameterSpace, Problem
from .solver import solve


@dataclass(frozen=True)
class Options:
    absolute: bool
    bias_correction: bool
    cov_type: str | None
    max_iter: int
    tol: float
    implicit: bool


@dataclass(frozen=True)
class CurveFit:
    fit: Descent
    chi2: float  # of the plain distance fit
    seen: Directions
    covariance: CovarianceEstimate | None  # in the coordinates of ``seen.basis``
    cov_type: str | None
    dof: float  # the rows less the parameters, or NaN
    factor: float  # absolute over stated variances
    bias: Array
    naive: Array
    naive_root: Array
    notes: list[Warning]

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.dof, self.chi2))


def fit_curve(
    problem: Problem,
    names: list[str],
    space: ParameterSpace,
    options: Options,
    labels: Array | None,
) -> CurveFit:
    """``labels`` are those of the clusters."""
    found = solve(problem, space, options.max_iter, options.tol, options.implicit)
    fit, seen, n = (
        found.fit,
        split_directions(space, found.fit),
        problem.total(np.ones(len(problem))),
    )
    if not np.isfinite(fit.chi2):
        raise ValueError(
            "At the start the distances are too large for float64, or the curve has no slope. "
            "Change initial."
        )
    dof = n - seen.basis.shape[1] if n - seen.basis.shape[1] > 1e-9 else np.nan
    chi2, factor = fit.chi2, 1.0 if options.absolute else fit.chi2 / dof
    moved, shifted = np.zeros(len(names)), problem.root is not None and factor > 0 and not fit.exact
    # The bias comes from the errors that the rows have, which may plainly be less than stated.
    size = chi2 / dof if special.chdtr(dof, chi2) < 1e-3 else factor
    if shifted:
        moved[space.free] = size * estimate_bias(problem, fit, seen.basis)
    cov_type = options.cov_type
    if shifted and options.bias_correction:
        fit = correct_bias(problem, space, fit, size, options.max_iter, options.tol)
        moved, seen = found.fit.params - fit.params, split_directions(space, fit)
        cov_type = "hc3" if cov_type == "model" else cov_type
    covariance, rank = None, seen.basis.shape[1]
    notes = _doubts(names, space, fit, seen, options)
    if fit.converged and not (options.implicit or fit.exact) and len(space.free):
        notes += _worse_than_constant(problem, chi2)
    if cov_type == "model" or (cov_type and (fit.exact or np.isnan(dof) or not rank)):
        covariance = CovarianceEstimate(
            np.eye(rank) * (factor if cov_type == "model" else chi2 / dof)
        )
    elif cov_type:
        shift = size * (shifted and options.bias_correction)
        covariance = sandwich_covariance(
            problem, space, fit, seen.basis, shift, cov_type == "hc3", labels
        )
        notes += few_clusters(covariance.clusters)
    if covariance is not None and np.isnan(covariance.matrix).any():
        message = (
            f"Too few rows: {n:.4g}, counted by their weights, leave no scatter to judge {rank} "
            "parameters by, so there are no standard errors. sample_weight holds counts: state "
            "precisions as y_error_std."
        )
        notes.append(IdentificationWarning(cite("too-few-rows", message)))
    if shifted and not options.bias_correction and fit.converged:
        notes += _biased(names, space, moved, np.sqrt(factor * (seen.basis**2).sum(axis=1)))
    naive, naive_root = found.fit.params, np.zeros((len(space.free), 0))
    if found.naive is not None:
        naive, naive_root = (
            found.naive.params,
            split_directions(space, found.naive).basis * np.sqrt(found.naive.chi2 / dof),
        )
    return CurveFit(
        fit, chi2, seen, covariance, cov_type, dof, factor, moved, naive, naive_root, notes
    )


def _doubts(
    names: list[str], space: ParameterSpace, fit: Descent, seen: Directions, options: Options
) -> list[Warning]:
    def listed(chosen: Array) -> str:
        return ", ".join(repr(names[j]) for j in space.free[chosen])

    notes: list[Warning] = []
    unseen, inert = np.abs(seen.null).sum(axis=1) > 0, np.abs(fit.factor).sum(axis=0) == 0
    stuck = (
        inert.any()
        and not fit.exact
        and np.array_equal(fit.params[space.free][inert], space.start[space.free][inert])
    )
    if stuck:
        message = (
            f"The fit has not moved {listed(inert)} from the start, where the curve does not "
            "depend on that. Give initial values at which the curve is near the rows."
        )
        notes.append(ConvergenceWarning(cite("not-converged", message)))
    elif not fit.converged:
        advice = " Try other initial values, or bounds."
        notes.append(
            ConvergenceWarning(
                cite("not-converged", str(not_converged(fit.n_iter, options.max_iter)) + advice)
            )
        )
    if unseen.any():
        cause = (
            "have no effect on the curve here"
            if inert[unseen].all()
            else "cannot be told apart by these rows"
        )
        message = (
            f"The parameters {listed(unseen)} {cause}, so their values are arbitrary and they "
            "have no standard errors. Fix one of them, or try another start."
        )
        notes.append(IdentificationWarning(cite("curve-parameters", message)))
    if seen.on_bound.any():
        message = (
            f"The fit ends with {listed(seen.on_bound)} on a bound, where standard errors do not "
            "hold. Those of the other parameters take that as fixed."
        )
        notes.append(IdentificationWarning(cite("curve-parameters", message)))
    return notes


def _worse_than_constant(problem: Problem, chi2: float) -> list[Warning]:
    if not problem.all_y_error:
        return []
    y, weight = problem.y[0], np.ones(len(problem)) / problem.variance
    flat = problem.total(weight * (y - problem.total(weight * y) / problem.total(weight)) ** 2)
    message = (
        "The curve fits the rows far worse than a constant would. This may be a false minimum: try "
        "other initial values, or bounds. Otherwise the function does not suit the data."
    )
    return [ErrorModelWarning(cite("not-converged", message))] * bool(chi2 > 2 * flat > 0)


def _biased(names: list[str], space: ParameterSpace, moved: Array, stderr: Array) -> list[Warning]:
    ratio = np.abs(moved[space.free]) / np.where(stderr > 0, stderr, np.inf)
    if not ratio.max(initial=0) > 0.5:
        return []
    message = (
        "The curve bends within the errors of x, which biases "
        f"{names[space.free[ratio.argmax()]]!r} by about {ratio.max():.1f} standard errors. More "
        "rows do not help. Set bias_correction=True."
    )
    return [ErrorModelWarning(cite("curve-bias", message))]
