"""The warnings of a curve's fit. Each check returns a list of them, which is usually empty."""

import numpy as np

from ..._covariance.clusters import few_clusters
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from ..._utils.optimize import ConvergenceWarning, not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .descent import Descent
from .inference import Directions
from .parameters import Curve
from .problem import Problem

# The most that a curve's chi-square may be, over a constant's. It is above 1 because a sound curve,
# such as one through the origin, need not include the constants.
MAX_CHI2_OVER_CONSTANT = 2
# The most bias, in standard errors. At this size a 95% interval covers about 92%.
MAX_BIAS = 0.5


def _list_names(curve: Curve, chosen: Array) -> str:
    """Return the quoted names of the free parameters that a mask chooses."""
    return ", ".join(repr(curve.names[j]) for j in curve.space.free[chosen])


def _has_no_effect(fit: Descent) -> Array:
    """Return a mask of the free parameters whose derivative is zero in every row."""
    return np.abs(fit.factor).sum(axis=0) == 0


def check_convergence(curve: Curve, fit: Descent, max_iter: int) -> list[Warning]:
    """Return a warning if the descent could not leave its start, or reached no minimum."""
    no_effect = _has_no_effect(fit)
    positions = curve.space.free[no_effect]
    is_at_start = np.array_equal(fit.params[positions], curve.space.start[positions])
    if no_effect.any() and is_at_start and not fit.exact:
        message = (
            f"The fit has not moved {_list_names(curve, no_effect)} from the start, where the "
            "curve does not depend on that. Give initial values at which the curve is near the "
            "rows."
        )
    elif not fit.converged:
        message = f"{not_converged(fit.n_iter, max_iter)} Try other initial values, or bounds."
    else:
        return []
    return [ConvergenceWarning(cite("not-converged", message))]


def check_identification(curve: Curve, fit: Descent, directions: Directions) -> list[Warning]:
    """Return warnings for parameters that the rows do not identify, or that end on a bound."""
    notes: list[Warning] = []
    unidentified = np.abs(directions.null).sum(axis=1) > 0
    if unidentified.any():
        if _has_no_effect(fit)[unidentified].all():
            cause = "have no effect on the curve here"
        else:
            cause = "cannot be told apart by these rows"
        message = (
            f"The parameters {_list_names(curve, unidentified)} {cause}, so their values are "
            "arbitrary and they have no standard errors. Fix one of them, or try another start."
        )
        notes.append(IdentificationWarning(cite("curve-parameters", message)))
    if directions.on_bound.any():
        message = (
            f"The fit ends with {_list_names(curve, directions.on_bound)} on a bound, where "
            "standard errors do not hold. Those of the other parameters take that as fixed."
        )
        notes.append(IdentificationWarning(cite("curve-parameters", message)))
    return notes


def check_against_constant(problem: Problem, chi2: float) -> list[Warning]:
    """Return a warning if the weighted mean of y fits the rows far better than the curve does.

    It needs an error in every row's y, so it never applies to an implicit curve.
    """
    if not problem.all_y_error:
        return []
    y = problem.y[0]
    precision = np.ones(len(problem)) / problem.variance
    mean = problem.total(precision * y) / problem.total(precision)
    constant_chi2 = problem.total(precision * (y - mean) ** 2)
    if not chi2 > MAX_CHI2_OVER_CONSTANT * constant_chi2 > 0:
        return []
    message = (
        "The curve fits the rows far worse than a constant would. This may be a false minimum: try "
        "other initial values, or bounds. Otherwise the function does not suit the data."
    )
    return [ErrorModelWarning(cite("not-converged", message))]


def check_covariance(covariance: CovarianceEstimate, n: float) -> list[Warning]:
    """Return warnings if the covariance rests on too few clusters, or too few of the ``n`` rows."""
    notes = few_clusters(covariance.clusters)
    if np.isnan(covariance.matrix).any():
        message = (
            f"Too few rows: {n:.4g}, counted by their weights, leave no scatter to judge "
            f"{len(covariance.matrix)} parameters by, so there are no standard errors. "
            "sample_weight holds counts: state precisions as y_error_std."
        )
        notes.append(IdentificationWarning(cite("too-few-rows", message)))
    return notes


def check_bias(
    curve: Curve, bias: Array, directions: Directions, error_factor: float
) -> list[Warning]:
    """Return a warning if some parameter's bias is large beside its model-based standard error."""
    free = curve.space.free
    stderr = np.sqrt(error_factor * (directions.basis**2).sum(axis=1))
    ratio = np.abs(bias[free]) / np.where(stderr > 0, stderr, np.inf)
    if not ratio.max(initial=0) > MAX_BIAS:
        return []
    name = curve.names[free[ratio.argmax()]]
    message = (
        f"The curve bends within the errors of x, which biases {name!r} by about "
        f"{ratio.max():.1f} standard errors. More rows do not help. Set bias_correction=True."
    )
    return [ErrorModelWarning(cite("curve-bias", message))]
