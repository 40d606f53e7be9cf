"""The logistic and Poisson fit, as steps in the order in which `solve` takes them.

1. Check that the data can hold the stated errors.
2. Fit by maximum likelihood, ignoring the errors. This is the naive fit.
3. From there, find a stable root of the unbiased scores (``scores.py``).
4. If there is none, or if the user asks for it, use regression calibration (``calibration.py``).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.design import Design, make_design, unidentified
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import error_too_large, is_positive_definite
from ..._solvers.glm import GlmFit, fit_glm, separation, unbounded_parameters
from ..._solvers.glm_families import Poisson
from ..._utils.linalg import Array, psd_inverse
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning
from .calibration import CalibrationScores, mean_and_precision
from .checks import check_counts, check_rare_outcomes, check_uneven_errors
from .equations import Equations, find_root
from .errors import InnerErrors
from .problem import Problem
from .scores import unbiased_scores


@dataclass(frozen=True)
class Solution:
    """The fit in inner coordinates, beside the naive one."""

    method: str  # the one that was used
    equations: Equations | None  # those that ``fit`` solves; None if the model is not identified
    fit: GlmFit  # this is ``naive`` itself if nothing was corrected
    naive: GlmFit
    notes: list[Warning]

    def covariance(self) -> CovarianceEstimate:
        """Return the sandwich covariance of an identified fit. It costs passes over the rows."""
        assert self.equations is not None
        return self.equations.covariance(self.fit)


def solve(problem: Problem) -> Solution:
    """Return the corrected fit, or the naive one if the data allow no correction."""
    design = problem.design
    design_warning = unidentified(design)
    if design_warning is not None:
        naive = _fit_naive(problem)
        return Solution("plain", None, naive, naive, [design_warning])

    _check_errors_fit_data(problem)
    naive = _fit_naive(problem)
    notes = naive.notes + separation(design, naive, problem.family)
    if _has_infinite_noisy_coefficient(design, naive):
        message = "The coefficients are the uncorrected ones."
        notes.append(IdentificationWarning(cite("separation", message)))
        return Solution("plain", None, naive, naive, notes)

    if problem.error_covariance.any():
        solution = _correct(problem, naive)
    else:
        equations = _likelihood_equations(problem, design)
        solution = Solution(problem.options.method, equations, naive, naive, [])

    notes += solution.notes
    notes += check_rare_outcomes(problem.data.rows, problem.classes)
    if solution.method == "calibration":
        notes += check_uneven_errors(problem.data.rows, problem.scan)
    return replace(solution, notes=notes)


def _check_errors_fit_data(problem: Problem) -> None:
    """Raise unless X's covariance, less that of the errors, is positive definite."""
    design = problem.design
    labels = problem.data.columns.labels
    if not design.fit_intercept:
        # The test is on moments about the mean, even if the model has no intercept.
        design = make_design(design.moments, labels, design.noisy, sampling=design.sampling)
    if not is_positive_definite(design, problem.error_covariance):
        restate, _ = problem.errors.describe(labels)
        remedy = "wrap a penalised model in EIVClassifier or EIVRegressor"
        raise error_too_large(design, problem.error_covariance, restate, remedy=remedy)


def _fit_naive(problem: Problem) -> GlmFit:
    """Return the maximum-likelihood fit that takes X as exact."""
    start = _constant_rate(problem) if problem.classes is None else None
    return fit_glm(problem.data.rows, problem.design, problem.family, start)


def _constant_rate(problem: Problem) -> Array:
    """Return the inner parameters that come nearest to giving every row the overall rate."""
    exposure, count = problem.data.rows.sum(check_counts)
    if count == 0:
        raise ValueError("Every count in y is zero, so there is no rate to model.")
    # The inner columns are orthonormal, so their means are the regression of a constant on them.
    mean, _ = mean_and_precision(problem.design)
    return np.log(count / exposure) * mean[None]


def _has_infinite_noisy_coefficient(design: Design, naive: GlmFit) -> bool:
    """Tell whether separation sends the coefficient of a noisy column to infinity."""
    is_infinite = unbounded_parameters(design, naive)[int(design.fit_intercept) :]
    return bool(is_infinite[design.noisy].any())


def _correct(problem: Problem, naive: GlmFit) -> Solution:
    """Return the root of the unbiased scores if it is wanted and exists, or else calibration's."""
    options = problem.options
    family = problem.family
    errors = InnerErrors(problem.design, problem.error_covariance, problem.errors.unreliability)
    notes: list[Warning] = []
    if options.method != "calibration":
        equations = Equations(unbiased_scores(family), family, errors, problem.data.rows)
        fit = find_root(equations, naive, naive.params, options.max_iter, options.tol)
        if fit is not None:
            return Solution(options.method, equations, fit, naive, fit.notes)
        notes.append(_no_root_warning(options.method))

    equations = Equations(CalibrationScores, family, errors, problem.data.rows)
    for start in _calibration_start(equations, naive), naive.params:
        fit = find_root(equations, naive, start, options.max_iter, options.tol)
        if fit is not None:
            return Solution("calibration", equations, fit, naive, notes + fit.notes)
    raise ValueError(
        "With errors this large, neither method has a solution. The errors may be overstated, or "
        "the model may need an intercept."
    )


def _no_root_warning(method: str) -> Warning:
    """Return the warning that calibration has replaced the method that was asked for."""
    message = (
        f"The {method} score has no sound root, that is, its equations have no stable solution. "
        "This happens with large errors, strong effects or few rows, and when the error is "
        "overstated. Regression calibration was used instead. It leaves some bias, which the "
        "intervals do not allow for."
    )
    return IdentificationWarning(cite("no-sound-root", message))


def _calibration_start(equations: Equations, naive: GlmFit) -> Array:
    """Return the parameters with which the calibrated rows give the naive fit's predictions.

    With an intercept, calibration is a linear change of the columns, and this is already the root.
    """
    error = equations.errors.inner_covariance
    mean, precision = mean_and_precision(equations.errors.design)
    shrinkage = error @ precision
    start = np.linalg.solve((np.eye(len(shrinkage)) - shrinkage).T, naive.params.T).T
    if isinstance(equations.family, Poisson):
        # The true rows' scatter round their estimates adds b'V b / 2 to the log of the mean.
        scatter = error - shrinkage @ error
        start -= mean * (start @ scatter @ start.T) / 2
    return start


def naive_covariance(problem: Problem, solution: Solution, covariance: Array) -> Array:
    """Return the naive fit's inner covariance, given that of the corrected fit."""
    if solution.fit is solution.naive or not np.isfinite(covariance).all():
        return covariance
    design = problem.design
    needs_sandwich = (
        problem.classes is None  # counts may be overdispersed
        or problem.options.predicts_from_observed  # predict_interval will use this covariance
        or design.sampling
        or design.clustered
    )
    if not needs_sandwich:
        return psd_inverse(solution.naive.information) / design.n
    equations = _likelihood_equations(problem, replace(design, leverage=False))
    return equations.covariance(solution.naive).matrix


def _likelihood_equations(problem: Problem, design: Design) -> Equations:
    """Return the equations of maximum likelihood, which are the unbiased scores at zero error."""
    no_errors = InnerErrors(design, np.zeros_like(problem.error_covariance), None)
    return Equations(unbiased_scores(problem.family), problem.family, no_errors, problem.data.rows)
