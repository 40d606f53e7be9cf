"""Learn the law of the true values: first from the gold rows, then from the stated errors."""

from dataclasses import dataclass

import numpy as np

from ..._families.true_values.checked_rows import TableWithErrors
from ..._families.true_values.gold_model import GoldModel, fit_gold_model
from ..._families.true_values.gold_report import error_variance
from ..._families.true_values.stated_errors import TrueValues, fit_true_values
from ..._input.cells import Cells
from ..._utils.linalg import Array


@dataclass(frozen=True)
class DenoiserFit:
    """The fitted laws, and the training rows with their checked columns estimated."""

    true_values: TrueValues
    gold: GoldModel | None
    error_variance: Array  # of each column
    cells: Cells  # gold values stand where there are any


def solve_denoiser(
    rows: TableWithErrors, n_components: int | None, rng: np.random.Generator
) -> DenoiserFit:
    """Return the laws of the true values. With None, the number of components is chosen."""
    cells = rows.cells
    gold = None
    if rows.gold:
        gold = fit_gold_model(rows.gold, cells, np.empty((0, len(cells))), rows.errors.weight)
        # The mixture conditions on the estimates that new rows will have, not on gold values.
        cells = cells.with_changes(gold.model.best(gold.context))

    positions = []
    for j, column in cells.numbers.items():
        is_empty = np.isnan(column)
        if is_empty.all():
            raise ValueError(f"Column {cells.columns.labels[j]!r} is all NaN. Drop it.")
        if rows.errors.noisy[j] or is_empty.any():
            positions.append(j)
    true_values = fit_true_values(cells, rows.errors, positions, n_components, rng)

    variance = np.zeros(cells.columns.count)
    variance[true_values.numeric] = (true_values.observed - true_values.latent).diagonal()
    for checked in rows.gold:
        variance[checked.position] = error_variance(checked, rows.weight)
    if gold is None:
        return DenoiserFit(true_values, None, variance, cells)
    return DenoiserFit(true_values, gold.model, variance, cells.with_changes(gold.best()))
