"""What a logistic or Poisson fit keeps, in the user's units."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._base.coefficients_from_design import checked_covariance, common_statistics
from ..._base.relation import NewRows
from ..._blocks.rows import Block
from ..._diagnostics.shared_readings import check_shared_readings
from ..._families.glm.coefficients import Naive, glm_coefficients
from ..._families.glm.record import GlmRecord
from ..._solvers.glm import log_exposure, unbounded_parameters
from ..._utils.linalg import Array
from .problem import Problem
from .solver import Solution, naive_covariance


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoreRecord(GlmRecord):
    """A fit whose errors were stated."""

    x_error_variance_: Array
    has_exposure: bool = False

    def half_deviances(self, observed: bool, overall_rate: float, block: Block) -> Array:
        """Return half the Poisson deviance of this model, and of one rate for all rows."""
        rates = np.broadcast_arrays(self.mean(NewRows(block.X, observed))[:, 0], overall_rate)
        means = np.array(rates) * np.exp(log_exposure(block))
        return special.kl_div(block.y[:, 0], means) @ block.counts


def make_record(
    problem: Problem, solution: Solution, preprocessing_notes: list[Warning]
) -> ScoreRecord:
    """Return the record of a solution, with its standard errors if they are wanted."""
    design = problem.design
    fit = solution.fit
    notes = list(solution.notes)

    identified = solution.equations is not None
    compute = solution.covariance if identified else None
    covariance = checked_covariance(design, problem.cov_type, compute, fit.params.size, notes)
    dof = np.inf
    naive_inner = None
    if not isinstance(covariance, str):  # a string says why there is no covariance
        naive_inner = naive_covariance(problem, solution, covariance.matrix)
        if covariance.clusters:
            dof = covariance.clusters - 1

    naive = Naive(design, solution.naive.params, naive_inner, dof)
    coefficients, naive_by_target = glm_coefficients(
        design, problem.family, fit, covariance, dof, naive, problem.classes
    )
    if not isinstance(covariance, str):
        notes += check_shared_readings(problem.data, design.noisy, design.sampling)
    statistics = common_statistics(design, problem.cov_type, covariance)
    _, error_model = problem.errors.describe(problem.data.columns.labels)
    moments = problem.scan.moments
    observed_covariance = moments.covariance[:-1, :-1]
    return ScoreRecord(
        columns=problem.data.columns,
        notes=notes + preprocessing_notes,
        coefficients=coefficients,
        identified=identified,
        sampling=design.sampling,
        error_model=error_model or "No error stated: maximum likelihood",
        statistics={**statistics, "Method": solution.method},
        method_=solution.method,
        n_iter_=fit.n_iter,
        classes_=problem.classes,
        latent_mean_=moments.mean[:-1].copy(),
        latent_covariance_=observed_covariance - problem.error_covariance,
        observed_covariance=observed_covariance,
        centre=design.centre,
        naive_covariance=naive_by_target,
        x_error_variance_=problem.error_covariance.diagonal().copy(),
        unbounded=unbounded_parameters(design, fit),
        has_exposure="exposure" in problem.scan.ranges,
    )
