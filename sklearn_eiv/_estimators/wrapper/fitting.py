"""Correct the rows, then fit ordinary clones of the user's estimator to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from ..._base.pipelines import final_step, to_final_step
from ..._families.affine_pipelines import is_least_squares, probe_affine
from ..._families.true_values.stated_errors import draw_given
from ..._input.raw_tables import read_labels, stack_rows
from ..._solvers.true_values.second_readings import mean_factors
from ..._utils.linalg import Array
from ..._utils.memory import max_floats
from ..._utils.parallel import run_tasks
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .affine import Matched, matched_rows
from .kinds import can_stack, is_linear, last_step_weight, weight_parameter
from .problem import Changes, Options, Problem
from .targets import normal_scores_if_skewed, target_rows

_STACK_COPIES = 6  # of the stacked terms, that are held while the last step is fitted
# With more classes, the draws are given each class's mean readings, and not its indicator.
_MAX_CLASS_INDICATORS = 200

NOT_AFFINE = (
    "method='moments' is right only if the last step is least squares, with or without a penalty, "
    "and the earlier steps are affine in the noisy columns. This estimator is not, so much of the "
    "bias may remain. Use method='auto'."
)


@dataclass(frozen=True)
class Correction:
    """The fitted clones."""

    method: str
    models: list[BaseEstimator]
    naive_model: BaseEstimator | None  # fitted to the rows as given, if the last step is linear
    affine: bool  # whether the predictions are least squares, and affine in the noisy columns
    notes: list[Warning] = field(default_factory=list)


def correct(problem: Problem, options: Options, rng: np.random.Generator) -> Correction:
    """Fit by the method asked for, or by the cheapest that is right."""
    seed = int(rng.integers(2**31))
    method = options.method
    if not problem.positions:
        model = problem.fit(seed)
        least_squares = is_least_squares(problem.estimator)
        if method == "auto":
            method = "moments" if least_squares else "impute"
        return Correction(method, [model], model, least_squares)
    naive_model = problem.fit(seed) if is_linear(problem.estimator) else None
    affine = is_affine(problem, naive_model, problem.positions, method)
    notes: list[Warning] = []
    if method == "moments" or (method == "auto" and affine):
        changes, notes = match_moments(problem, naive_model, method)
        if changes is not None:
            return fit_matched(problem, changes, naive_model, affine, notes, seed, options)
    draws = draw_noisy_columns(problem, naive_model, options.n_draws, rng)
    return Correction(
        "impute", fit_draws(problem, draws, seed, options, rng), naive_model, affine, notes
    )


def is_affine(
    problem: Problem, naive_model: BaseEstimator | None, positions: list[int], method: str
) -> bool:
    """Tell whether the fit is least squares on terms that are affine in these complete columns."""
    readings = problem.cells.matrix(positions)
    if np.isnan(readings).any():
        if method == "moments":
            raise ValueError(
                "method='moments' takes no NaN in the noisy columns. Use method='auto'."
            )
        return False
    if naive_model is None or not is_least_squares(problem.estimator):
        return False
    return probe_affine(naive_model, problem.cells.table.values, positions, readings)


def match_moments(
    problem: Problem, naive_model: BaseEstimator | None, method: str
) -> tuple[Changes | None, list[Warning]]:
    """Return noisy columns that have the corrected moments, or None if imputing is steadier."""
    matched = _matched(problem, naive_model)
    # This is about the sampling error of least_variance, which is in units of the error variance.
    margin = (2 + np.sqrt(len(matched.values))) * np.sqrt(2 / max(matched.dof, 1))
    is_stable = matched.least_variance > 1 + margin and matched.dof > len(problem.y) / 2
    used = method == "moments" or is_stable
    changes = dict(zip(problem.positions, matched.values, strict=True))
    return changes if used else None, _check_error_size(matched, margin, used)


def fit_matched(
    problem: Problem,
    changes: Changes,
    naive_model: BaseEstimator | None,
    affine: bool,
    notes: list[Warning],
    seed: int,
    options: Options,
) -> Correction:
    """Fit one clone to a table that has the corrected moments."""
    if not affine:
        notes = [*notes, ErrorModelWarning(cite("unsuited-method", NOT_AFFINE))]
    models = run_tasks(partial(problem.fit, seed), [changes], None, options.progress)
    return Correction("moments", models, naive_model, affine, notes)


def fit_draws(
    problem: Problem, draws: list[Changes], seed: int, options: Options, rng: np.random.Generator
) -> list[BaseEstimator]:
    """Fit one clone to all the drawn tables if that is safe, and else one to each."""
    has_only_weights = set(problem.params) <= {weight_parameter(problem.estimator)}
    if can_stack(problem.estimator) and has_only_weights:
        return run_tasks(partial(_fit_stacked, problem, seed), [draws], None, options.progress)
    tasks = list(zip(rng.integers(2**31, size=len(draws)).tolist(), draws, strict=True))
    return run_tasks(partial(_fit_one, problem), tasks, options.n_jobs, options.progress)


def _matched(problem: Problem, naive_model: BaseEstimator | None) -> Matched:
    """Return the noisy columns with corrected moments, given the terms that are exact."""
    errors = problem.errors
    w = problem.readings
    weight = np.ones(len(problem.cells)) if errors.weight is None else errors.weight
    weight = weight / weight.sum()
    noisy = np.ix_(problem.positions, problem.positions)
    error = errors.mean_additive[noisy] + errors.share[noisy] * ((w * weight) @ w.T)
    if errors.repeats is not None:
        change = errors.repeats.changes_in(problem.positions)
        w = w + np.nan_to_num(change)
        error = error * mean_factors(change, weight)
    exact = problem.exact_parts(naive_model, problem.positions)
    return matched_rows(w, error, exact, target_rows(problem.y, problem.classes).T, weight)


def _check_error_size(matched: Matched, margin: float, used: bool) -> list[Warning]:
    """Return a warning if the stated errors are as large as the data allow, or larger."""
    if matched.least_variance < 1 - margin or (used and matched.least_variance <= 1):
        message = (
            "The stated errors leave some noisy column, or combination of them, no variance of its "
            "own beside the other columns. The data support at most "
            f"{matched.least_variance:.0%} of the stated error variance. The errors may be "
            "overstated, or the columns may be nearly collinear. Do not rely on the coefficients."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    if not used and matched.least_variance <= 1 + margin:
        message = (
            "Once the stated errors are taken out, the noisy columns have too little variance of "
            "their own for these rows to measure. So method_ is 'impute', which is steadier than "
            "corrected moments there, and leaves some of the bias."
        )
        return [IdentificationWarning(cite("collinear-columns", message))]
    if used and matched.least_given_y < 1 - 1e-9:
        message = (
            "The stated errors explain more scatter than the data have, so only "
            f"{min(matched.least_given_y, 0.999):.1%} of them was taken out in one direction. "
            "They may be overstated, or y may have almost no scatter of its own."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    return []


def draw_noisy_columns(
    problem: Problem,
    naive_model: BaseEstimator | None,
    count: int,
    rng: np.random.Generator,
    varying: Sequence[Array] = (),
) -> list[Changes]:
    """Draw the columns whose error is stated. ``varying`` is as `draw_given` takes it."""
    cells = problem.cells
    index = np.empty((len(problem.y), 0))
    has_many_classes = problem.classes and len(np.unique(problem.y)) > _MAX_CLASS_INDICATORS
    if has_many_classes:
        y = np.empty((0, len(cells)))
        classes = read_labels(problem.y[:, None], 0)
        cells = replace(cells, labels={**cells.labels, cells.columns.count: classes})
    else:
        y = target_rows(problem.y, problem.classes)
    if not problem.classes:
        y = np.vstack([y, normal_scores_if_skewed(y)[0]])
    has_coef = naive_model is not None and hasattr(final_step(naive_model), "coef_")
    if has_coef and not has_many_classes:
        # What the exact terms explain of y says nothing of the noisy columns.
        coef = np.atleast_2d(final_step(naive_model).coef_)
        index = problem.exact_terms(naive_model, problem.positions) @ coef.T
        index = index[:, np.ptp(index, axis=0) > 1e-9 * np.abs(index).max(axis=0)]
    draws = draw_given(cells, problem.errors, y, index.T, count, rng, varying)
    return [dict(zip(problem.positions, values, strict=True)) for values in draws]


def _fit_one(problem: Problem, task: tuple[int, Changes]) -> BaseEstimator:
    return problem.fit(*task)


def _fit_stacked(problem: Problem, seed: int, draws: Sequence[Changes]) -> BaseEstimator:
    """Return one clone whose last step is fitted to all the draws.

    Earlier steps are fitted to one table, so that only the last sees a row more than once. If the
    draws are too large to stack, it is fitted to groups of them, and takes the mean coefficients.
    """
    model = problem.fit(seed, draws[0])
    step = final_step(model)
    weight = last_step_weight(model, problem.params, len(problem.y))

    def terms(changes: Changes) -> Any:
        return to_final_step(model, problem.table(changes))

    first = terms(draws[0])
    size = first.nnz if sparse.issparse(first) else np.prod(np.shape(first))
    n_groups = math.ceil(_STACK_COPIES * (size + len(weight)) * len(draws) / max_floats())
    groups = np.array_split(np.arange(len(draws)), min(n_groups, len(draws)))
    fits = []
    for group in groups:
        stacked = stack_rows([terms(draws[d]) if d else first for d in group.tolist()])
        y = np.concatenate([problem.y] * len(group))
        step.fit(stacked, y, sample_weight=np.tile(weight, len(group)) / len(group))
        fits.append((np.copy(step.coef_), np.copy(step.intercept_)))
    if len(groups) > 1:
        counts = list(map(len, groups))
        coefs, intercepts = zip(*fits, strict=True)
        step.coef_ = np.average(coefs, axis=0, weights=counts)
        step.intercept_ = np.average(intercepts, axis=0, weights=counts)
    return model
