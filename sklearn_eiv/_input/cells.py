"""A raw table, which may hold text and empty cells, as columns of numbers or of labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._solvers.true_values.features import Labels
from .._utils.linalg import Array
from .._utils.params import check_width
from .columns import Columns
from .containers import native, units_of
from .fit_data import check_column_names, read_x, refuse_lazy
from .label_columns import LabelColumn, has_categorical_type
from .raw_tables import as_table, read_column, read_labels, with_changes
from .tables import Table, column_names, row_index, table_column


@dataclass(frozen=True)
class Cells:
    """A table as it came, and each of its columns as numbers or as labels."""

    table: Table
    columns: Columns
    numbers: dict[int, Array]  # NaN where empty
    labels: dict[int, Labels]
    unused: frozenset[int] = frozenset()  # by the model; they may have been made from the readings

    def __len__(self) -> int:
        return self.table.shape[0]

    def matrix(self, positions: list[int]) -> Array:
        """Return the numeric columns at these positions, as rows."""
        return np.array([self.numbers[j] for j in positions]).reshape(len(positions), len(self))

    def with_changes(self, changes: Mapping[int, Array | LabelColumn]) -> "Cells":
        """Return the cells of the table in which the columns at some positions are new."""
        table = replace(self.table, values=with_changes(self.table.values, changes))
        numbers = {j: column for j, column in self.numbers.items() if j not in changes}
        labels = {j: column for j, column in self.labels.items() if j not in changes}
        for j, column in changes.items():
            if not isinstance(column, LabelColumn):
                numbers[j] = column
            elif _holds_categories(table, j) or not column.is_numeric:
                labels[j] = read_labels(table.values, j)
            else:
                numbers[j] = read_column(table.values, j, finite=False)
        return replace(self, table=table, numbers=dict(sorted(numbers.items())), labels=labels)


def read_raw(X: object) -> Table:
    """Return a frame as it is, and anything else as a two-dimensional array."""
    table = native(X)
    refuse_lazy(table)
    values = as_table(table)
    if len(values.shape) != 2 or not values.shape[1]:
        read_x(table)  # raises the error that every estimator gives for such a shape
    check_width(values.shape[1])
    return Table(values, column_names(table), row_index(table), units_of(X, values.shape[1]))


def raw_columns(table: Table, y_units: list[str | None] | None = None) -> Columns:
    """Return the columns of what `read_raw` gives."""
    return Columns(table.shape[1], table.names, units=table.units, y_units=y_units)


def _holds_categories(table: Table, position: int) -> bool:
    return has_categorical_type(table_column(table.values, position))


def read_cells(X: object, numeric: list[int] | None = None) -> Cells:
    """Read a raw table. ``numeric`` lists the columns that must be numbers, if they are known."""
    table = read_raw(X)
    numbers = {}
    labels = {}
    check_column_names(table.values)
    for j in range(table.shape[1]):
        wanted = j in numeric if numeric is not None else not _holds_categories(table, j)
        try:
            if wanted:
                numbers[j] = read_column(table.values, j, finite=False)
        except (TypeError, ValueError):
            if numeric is not None:
                raise
        if j not in numbers:
            labels[j] = read_labels(table.values, j)
    return Cells(table, raw_columns(table), numbers, labels)
