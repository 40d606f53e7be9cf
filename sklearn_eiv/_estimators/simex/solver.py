"""The two halves of SIMEX.

`simulate` refits the base with more and more noise. `extrapolate_refits` follows the refits back to
no noise at all.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import base_parameters
from ..._base.pipelines import final_step
from ..._base.refits import seeded_clone
from ..._utils.linalg import Array
from ..._utils.parallel import run_tasks
from ..._utils.random import Seed, spawn_seeds
from ..._utils.warnings import cite, inside_wrapper
from ...exceptions import IdentificationWarning
from .coefficients import with_coefficients, with_covariance
from .errors import LatentMoments, noise_to_add
from .glm import Glm
from .naive import as_dense, fit_naive
from .problem import Options, Problem
from .record import SimexRecord
from .refits import AntitheticPair, Refitter
from .steps import FixedSteps

RANK_CHANGED = (
    "The added noise changes which terms are constant or collinear with others, so the refits are "
    "not of the same model and their extrapolation cannot be trusted. Drop the redundant terms, or "
    "centre a column before taking its powers."
)


@dataclass(frozen=True)
class Simulation:
    """The base on the data as given, and its refits with more noise."""

    naive: BaseEstimator
    steps: FixedSteps  # its earlier steps
    glm: Glm | None  # its last step, if that has a known covariance
    pairs: list[AntitheticPair]  # empty if no column is noisy


def simulate(
    problem: Problem, options: Options, random_state: Seed, n_jobs: int | None, verbose: bool
) -> Simulation:
    """Fit the base to the data as given, and then at every level for each draw of noise."""
    errors = problem.errors
    *noise_seeds, base_seed = spawn_seeds(random_state, options.n_pairs + 1)
    naive = seeded_clone(problem.base, int(base_seed.generate_state(1)[0]))
    with inside_wrapper():
        steps, glm = fit_naive(naive, problem.X, problem.y, errors.weight)
    if not errors.noisy.any():
        return Simulation(naive, steps, glm, [])

    refitter = Refitter(
        steps=steps,
        last_step=final_step(naive),
        X=problem.X,
        y=problem.y,
        weight=errors.weight,
        positions=np.flatnonzero(errors.noisy).tolist(),
        noise=noise_to_add(errors),
        levels=options.levels[1:],
        glm=glm,
        keep_models=not _can_set_coefficients(naive),
        raw_input=problem.raw_input,
    )
    task = refitter.task(problem.numeric, problem.numeric_positions)
    pairs = run_tasks(task, noise_seeds, n_jobs, "SIMEX" if verbose else None)
    return Simulation(naive, steps, glm, pairs)


def extrapolate_refits(
    problem: Problem,
    options: Options,
    simulation: Simulation,
    moments: LatentMoments | None,
    notes: list[Warning],
) -> SimexRecord:
    """Return the record, with as much extrapolated as the base allows.

    Every base gives predictions. Some also give coefficients, and a few of those a covariance.
    """
    pairs = simulation.pairs
    step = final_step(simulation.naive)
    if any(pair.rank_changed for pair in pairs):
        notes = [*notes, IdentificationWarning(cite("collinear-columns", RANK_CHANGED))]
    record = SimexRecord(
        columns=problem.columns,
        notes=notes,
        error_model=problem.errors.words(problem.columns.labels),
        naive_estimator_=simulation.naive,
        levels_=options.levels,
        extrapolant=options.extrapolant,
        raw_input=problem.raw_input,
        numeric=problem.numeric_positions,
        latent_moments=moments,
        classes_=getattr(step, "classes_", None),
    )
    if hasattr(step, "coef_"):
        record = with_coefficients(record, pairs)
    if simulation.glm is not None:
        naive_covariance = _naive_covariance(simulation.glm, step, simulation.steps, problem.X)
        record = with_covariance(record, simulation.glm, naive_covariance, pairs)
    return _with_models(record, pairs)


def _naive_covariance(glm: Glm, step: BaseEstimator, steps: FixedSteps, X: object) -> Array:
    """Return the model-based inner covariance of the base on the data as given."""
    if glm.is_linear:
        return glm.linear_covariance(glm.design)
    return glm.covariance(as_dense(steps(X)), base_parameters(step)[0])


def _with_models(record: SimexRecord, pairs: list[AntitheticPair]) -> SimexRecord:
    """Return the record with a corrected copy of the base, or else with all the refits."""
    if pairs and not _can_set_coefficients(record.naive_estimator_):
        by_level = zip(*(pair.models for pair in pairs), strict=True)
        models = [[model for both_signs in level for model in both_signs] for level in by_level]
        return replace(record, estimators_=models)
    corrected = deepcopy(record.naive_estimator_)
    if pairs:
        coefficients = record.table()
        vars(final_step(corrected)).update(coefficients.shaped(coefficients.params))
    return replace(record, estimator_=corrected)


def _can_set_coefficients(fitted: BaseEstimator) -> bool:
    """Tell whether ``coef_`` is a plain attribute. A linear SVR's, for one, is a property."""
    return "coef_" in vars(final_step(fitted))
