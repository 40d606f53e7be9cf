"""Prediction from readings, after a fit to gold values.

A real error is often related to y, so a reading can say more of y than its true value does. The
best prediction from readings is therefore no average over true values. It comes from one more
clone, which is fitted to the readings once they are calibrated: put in the units and the type of
the true values, as the pipeline expects them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ...._families.step_probes.probe import probe_steps
from ...._families.true_values.gold_model import Context, GoldFit, GoldModel
from ...._input.cells import Cells, read_cells
from ...._input.gold_rows import Column
from ...._input.label_columns import is_empty
from ...._input.raw_tables import read_column, with_changes
from ...._utils.linalg import Array
from ...._utils.warnings import cite, collect_warnings
from ....exceptions import InputWarning
from ..problem import Problem

_MIN_ROWS_FOR_QUARTILES = 20


@dataclass(frozen=True, eq=False)
class UnitRanges:
    """The least value, quartiles and greatest value of a column's true values and readings."""

    position: int
    true: Array
    reading: Array

    def look_like_readings(self, values: Array) -> bool:
        """Tell whether values lie where the readings did, and the true values did not."""
        values = values[~np.isnan(values)]

        def share_within(limits: Array) -> float:
            return np.count_nonzero((limits[0] <= values) & (values <= limits[1])) / (
                len(values) or 1
            )

        if share_within(self.true[[0, 3]]) < 0.25 < share_within(self.reading[[0, 3]]):
            return True
        # Ranges may overlap, as those of kilograms and pounds do. Half of all true values would lie
        # between their quartiles, which takes some rows to test.
        has_enough_rows = len(values) >= _MIN_ROWS_FOR_QUARTILES
        return has_enough_rows and 3 * share_within(self.true[1:3]) < 0.3 < share_within(
            self.reading[1:3]
        )


@dataclass(frozen=True, eq=False)
class ReadingPredictor:
    """The clone for readings, and their calibration."""

    estimator: BaseEstimator
    model: GoldModel
    kept: list[int]  # columns whose readings are already labels of the true kind
    averaged: list[int]  # columns of numeric labels that the pipeline takes as quantities
    other_units: list[UnitRanges]

    def calibrated(self, X: object) -> ArrayLike:
        """Return the table that ``estimator`` takes, with its readings calibrated."""
        context = self.model.context(read_cells(X, self.model.numeric))
        return with_changes(X, _calibrate(self.model, context, self.kept, self.averaged))

    def with_best_estimates(self, X: object) -> ArrayLike:
        """Return the table with expected numbers and likeliest labels in the checked columns."""
        return with_changes(
            X, self.model.best(self.model.context(read_cells(X, self.model.numeric)))
        )

    def check_true_units(self, X: object, labels: list[str]) -> list[Warning]:
        """Return a warning if rows that should hold true values look like readings."""
        for ranges in self.other_units:
            values = read_column(X, ranges.position, finite=False)
            if ranges.look_like_readings(values):
                message = (
                    f"Column {labels[ranges.position]!r} looks like readings, and is taken as true "
                    f"values. Those ran from {ranges.true[0]:.4g} to {ranges.true[-1]:.4g}, and "
                    f"the readings from {ranges.reading[0]:.4g} to {ranges.reading[-1]:.4g}. To "
                    "predict from readings, as cross-validation does, set predict_from='observed'."
                )
                return [InputWarning(cite("units-and-names", message))]
        return []


def _calibrate(
    model: GoldModel, context: Context, kept: list[int], averaged: list[int]
) -> dict[int, Column]:
    """Return the best estimates for a row whose exact columns are at their means.

    The clone sees those columns itself. Mixed into the reading, they would spoil an additive model.
    """
    context = replace(context, exact=np.zeros_like(context.exact))
    columns = {j: column for j, column in model.best(context).items() if j not in kept}
    for index, j in enumerate(model.positions):
        if j in averaged:
            mean = np.array(model.columns[index].labels, float) @ model.predictions(context)[index]
            columns[j] = np.where(is_empty(context.readings[index]), np.nan, mean)
    return columns


def fit_reading_predictor(
    problem: Problem, fit: GoldFit, true_cells: Cells, seed: int
) -> ReadingPredictor:
    """Fit the clone for readings. ``true_cells`` has one version of the true values."""
    labelled = [
        column
        for column, model in zip(fit.gold, fit.model.columns, strict=True)
        if model.labels is not None
    ]
    kept = [column.position for column in labelled if column.shares_labels]
    # The likeliest label would lose most of what a score says.
    scored = [c.position for c in labelled if c.position in true_cells.numbers.keys() - set(kept)]
    coded = []
    if scored:
        probe = probe_steps(problem.estimator, true_cells, problem.y)
        coded = probe.coded_columns(true_cells, scored)
    averaged = [j for j in scored if j not in coded]
    # The corrected clones have already warned of whatever this one would.
    with collect_warnings():
        estimator = problem.fit(seed, _calibrate(fit.model, fit.context, kept, averaged))

    other_units = []
    for column in fit.gold:
        if column.is_numeric:
            reading = problem.cells.numbers[column.position][fit.weight > 0]
            true = true_cells.numbers[column.position][fit.weight > 0]
            quantiles = [np.nanquantile(values, [0, 0.25, 0.75, 1]) for values in (true, reading)]
            ranges = UnitRanges(column.position, *quantiles)
            if ranges.look_like_readings(reading):
                other_units.append(ranges)
    return ReadingPredictor(estimator, fit.model, kept, averaged, other_units)
