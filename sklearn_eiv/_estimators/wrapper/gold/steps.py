"""What the steps of a pipeline, inside the wrapper or before it, do with the checked columns."""

import numpy as np
from sklearn.base import BaseEstimator

from ...._diagnostics.gold_checks import are_apart
from ...._diagnostics.preprocessing import follows_other_steps
from ...._families.step_probes.probe import probe_steps
from ...._input.cells import Cells
from ...._input.gold_rows import Column, GoldColumn
from ...._input.label_columns import LabelColumn
from ...._utils.linalg import Array
from ...._utils.warnings import cite
from ....exceptions import PreprocessingWarning


def _gold_in_every_row(column: GoldColumn) -> Column:
    """Return the gold values over and over, as a stand-in for the true column."""
    return column.true_in_rows(np.resize(np.flatnonzero(column.is_checked), len(column.is_checked)))


def with_true_types(cells: Cells, gold: list[GoldColumn]) -> Cells:
    """Return cells whose checked columns have the types of their true values, to try steps on."""
    others = [column for column in gold if not (column.is_numeric or column.shares_labels)]
    return cells.with_changes({column.position: _gold_in_every_row(column) for column in others})


def takes_as_labels(estimator: BaseEstimator, cells: Cells, y: Array, column: GoldColumn) -> bool:
    """Tell whether a column's true values are whole numbers that a step encodes."""
    if isinstance(column.true, LabelColumn) or np.nansum(column.true % 1):
        return False
    example = cells.with_changes({column.position: _gold_in_every_row(column)})
    return bool(probe_steps(estimator, example, y).coded_columns(example, [column.position]))


def check_unprocessed(gold: list[GoldColumn], labels: list[str]) -> list[Warning]:
    """Return a warning if an outer Pipeline has taken readings out of their true values' units."""
    for column in gold:
        reading = column.reading
        true = column.true
        if isinstance(reading, LabelColumn) or isinstance(true, LabelColumn):
            continue
        if are_apart(reading[column.is_paired], true[column.is_paired]) and follows_other_steps():
            message = (
                f"Column {labels[column.position]!r} looks changed by an earlier step. A Pipeline "
                "does not transform x_true, so the model is in its units while predict gets X in "
                "others. Put the whole pipeline inside this estimator. If the units do agree, or "
                "you predict only with predict_from='observed', ignore this warning."
            )
            return [PreprocessingWarning(cite("processed-columns", message))]
    return []
