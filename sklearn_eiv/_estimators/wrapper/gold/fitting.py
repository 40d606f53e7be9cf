"""The correction of a table that has gold values in some rows.

The checked columns are corrected first. Columns whose error is stated are then corrected given
those, as they would be beside any exact column.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ...._families.true_values.gold_model import GoldFit, fit_gold_model
from ...._input.cells import Cells
from ...._input.gold_rows import GoldColumn
from ...._input.label_columns import LabelColumn
from ...._utils.linalg import Array
from ...._utils.warnings import collect_warnings
from ..fitting import (
    Correction,
    draw_noisy_columns,
    fit_draws,
    fit_matched,
    is_affine,
    match_moments,
)
from ..kinds import is_linear
from ..problem import Changes, Options, Problem
from ..targets import make_targets, standardised
from .draws import draw_true_columns
from .moments import match_true_columns
from .prediction import ReadingPredictor, fit_reading_predictor

_MAX_INDICATORS = 12  # of a checked column's labels, that the other noisy columns are drawn given


@dataclass(frozen=True)
class GoldCorrection:
    """What the gold rows add to a `Correction`."""

    cells: Cells  # with one version of the true values in the checked columns
    predictor: ReadingPredictor


def correct_with_gold(
    problem: Problem, gold: list[GoldColumn], options: Options, rng: np.random.Generator
) -> tuple[Correction, GoldCorrection]:
    """Fit by the method asked for, or by the cheapest that is right."""
    seed = int(rng.integers(2**31))
    is_numeric = all(column.is_numeric for column in gold)
    if options.method == "moments" and not is_numeric:
        raise ValueError("method='moments' takes no labels in x_true. Use method='auto'.")
    targets = make_targets(problem.y, problem.classes, problem.errors.weight)
    fit = fit_gold_model(gold, problem.cells, targets.rows, problem.errors.weight)
    naive_model = _plain_fit(problem, gold, seed)
    noisy = sorted(fit.model.positions + problem.positions)
    affine = is_numeric and is_affine(problem, naive_model, noisy, options.method)

    notes: list[Warning] = []
    correction = None
    if options.method == "moments" or (options.method == "auto" and affine):
        exact = problem.exact_parts(naive_model, noisy)
        true = match_true_columns(fit, targets.rows, exact, rng)
        cells = problem.cells.with_changes(true)
        changes: Changes | None = {}
        if problem.positions:
            changes, notes = match_moments(
                replace(problem, cells=cells), naive_model, options.method
            )
        if changes is not None:
            changes = {**true, **changes}
            correction = fit_matched(problem, changes, naive_model, affine, notes, seed, options)
    if correction is None:
        is_complete = not problem.positions and all(column.is_checked.all() for column in gold)
        draws = draw_true_columns(fit, targets, 1 if is_complete else options.n_draws, rng)
        cells = problem.cells.with_changes(draws[0])
        if problem.positions:
            varying = _as_terms(draws, fit)
            others = draw_noisy_columns(problem, naive_model, len(draws), rng, varying)
            draws = [{**first, **second} for first, second in zip(draws, others, strict=True)]
        models = fit_draws(problem, list(draws), seed, options, rng)
        correction = Correction("impute", models, naive_model, affine, notes)
    return correction, GoldCorrection(cells, fit_reading_predictor(problem, fit, cells, seed))


def _plain_fit(problem: Problem, gold: list[GoldColumn], seed: int) -> BaseEstimator | None:
    """Return a linear pipeline's fit to the readings, if it can take them.

    It was written for true values, so it may refuse readings of another type or in other units.
    """
    are_alike = all(column.is_numeric or column.shares_labels for column in gold)
    if not (are_alike and is_linear(problem.estimator)):
        return None
    readings = {c.position: problem.cells.numbers[c.position] for c in gold if c.is_numeric}
    try:
        with np.errstate(all="ignore"), collect_warnings():
            return problem.fit(seed, readings)
    except ValueError:
        return None


def _as_terms(draws: list[dict[int, Array | LabelColumn]], fit: GoldFit) -> list[Array]:
    """Return each version of the checked columns as standardised rows, with 0 where empty."""
    versions = []
    for table in draws:
        rows = []
        for column in table.values():
            if isinstance(column, LabelColumn):
                count = min(len(column.levels) - 1, _MAX_INDICATORS)
                rows.append(column.codes == np.arange(count)[:, None])
            else:
                rows.append(np.nan_to_num(column, nan=float(np.nanmean(column))))
        versions.append(np.vstack(rows))
    together = standardised(np.hstack(versions), np.tile(fit.weight, len(draws)))
    return np.split(together, len(draws), axis=1)
