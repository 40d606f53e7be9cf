"""Gold values or second readings, which some rows have in some columns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._utils.linalg import Array
from .cells import Cells
from .columns import Columns, warn_by_position
from .containers import native
from .label_columns import EMPTY, LabelColumn, has_categorical_type, is_empty, read_label_column
from .raw_tables import labelled_rows
from .tables import (
    check_aligned,
    check_finite,
    column_names,
    is_frame,
    read_table,
    table_column,
)

Column: TypeAlias = Array | LabelColumn  # numbers, with NaN where empty, or labels

# True numbers are taken as labels if they have two values. Up to this many whole numbers are too,
# if the readings are codes like them: nearly all have those values, and most are right.
_MAX_NUMERIC_LEVELS = 10
_MIN_SHARE_AMONG_LEVELS = 0.98

SEARCH_RECIPE = """
    with sklearn.config_context(enable_metadata_routing=True):
        model = EIVRegressor(pipeline).set_fit_request(x_true=False)
        search = GridSearchCV(model, grid, scoring=make_true_value_scorer(), cv=KFold(shuffle=True))
        search.fit(X, y, x_true=checked)"""


@dataclass(frozen=True)
class GoldColumn:
    """One column's readings, and its true values, which are empty in the unchecked rows."""

    position: int
    reading: Column
    true: Column

    @property
    def is_numeric(self) -> bool:
        """Whether both the readings and the true values are quantities."""
        return not (isinstance(self.reading, LabelColumn) or isinstance(self.true, LabelColumn))

    @property
    def is_checked(self) -> Array:
        """Which rows have a true value."""
        return ~is_empty(self.true)

    @property
    def is_paired(self) -> Array:
        """Which rows have both a true value and a reading."""
        return self.is_checked & ~is_empty(self.reading)

    @property
    def agrees(self) -> Array:
        """Which rows have a true value that equals the reading."""
        if isinstance(self.true, LabelColumn) and isinstance(self.reading, LabelColumn):
            return self.is_checked & (self.reading.codes_among(self.true.levels) == self.true.codes)
        if isinstance(self.true, LabelColumn) or isinstance(self.reading, LabelColumn):
            return np.zeros(len(self.is_checked), bool)
        return self.true == self.reading

    @property
    def shares_labels(self) -> bool:
        """Whether the readings are labels from the same set as the true ones."""
        if not (isinstance(self.true, LabelColumn) and isinstance(self.reading, LabelColumn)):
            return False
        is_level = self.reading.codes_among(self.true.levels)[self.is_paired] != EMPTY
        return bool(self.agrees.any() and is_level.mean() > 0.5)

    def true_in_rows(self, rows: Array) -> Column:
        """Return the true values of some rows."""
        return self.true.take(rows) if isinstance(self.true, LabelColumn) else self.true[rows]


def read_references(value: object, name: str, X: object, columns: Columns) -> Array:
    """Return numbers in a new array shaped like X, with NaN where nothing is known."""
    table, positions = _placed_table(value, name, X, columns)
    placed = np.full((table.shape[0], columns.count), np.nan)
    placed[:, positions] = read_table(table, name).values[:]
    check_finite(np.where(np.isnan(placed), 0, placed), name, columns.names)
    return placed


def read_second_readings(x_repeat: object, X: object, cells: Cells) -> Array:
    """`read_references` for a raw table, whose columns of labels can have no second reading."""
    table, positions = _placed_table(x_repeat, "x_repeat", X, cells.columns)
    second = np.full(cells.table.shape, np.nan)
    for k, j in enumerate(positions):
        label = cells.columns.labels[j]
        column = _read_true_column(table_column(table, k), "x_repeat", [label])
        if is_empty(column).all():
            continue
        if isinstance(column, LabelColumn) or j not in cells.numbers:
            raise ValueError(
                f"x_repeat gives second readings of column {label!r}, and they or the first ones "
                "hold text, categories or dates. Both must be numbers. Labels need x_true."
            )
        second[:, j] = column
    return second


def read_gold_columns(x_true: object, X: object, cells: Cells) -> list[GoldColumn]:
    """Return the columns of a raw table that have any gold value. Either side may hold labels."""
    table, positions = _placed_table(x_true, "x_true", X, cells.columns)
    gold = []
    for k, j in enumerate(positions):
        true = _read_true_column(table_column(table, k), "x_true", [cells.columns.labels[j]])
        if is_empty(true).all():
            continue
        if j in cells.numbers:
            column = GoldColumn(j, cells.numbers[j], true)
        else:
            column = GoldColumn(j, read_label_column(table_column(cells.table.values, j)), true)
        gold.append(as_labels(column, cells) if _holds_labels(column) else column)
    return gold


def _read_true_column(column: Any, name: str, labels: list[str] | None = None) -> Column:
    """Return gold values as numbers if they all are, and else as labels."""
    if has_categorical_type(column):
        return read_label_column(column)
    try:
        numbers = np.array(read_table(column, name).values, dtype=np.float64)
    except (TypeError, ValueError):
        return read_label_column(column)
    check_finite(np.where(np.isnan(numbers), 0, numbers)[:, None], name, labels)
    return numbers


def _holds_labels(column: GoldColumn) -> bool:
    """Tell whether the true values are labels, by their type or by how few values they take."""
    if isinstance(column.true, LabelColumn):
        return True
    known = column.true[column.is_checked]
    values = np.unique(known)
    if isinstance(column.reading, LabelColumn) and set(values.tolist()) & set(
        column.reading.levels
    ):
        return True
    if len(values) <= 2:
        return len(known) > len(values)
    if isinstance(column.reading, LabelColumn) or len(values) > _MAX_NUMERIC_LEVELS:
        return False
    readings = column.reading[~np.isnan(column.reading)]
    are_codes = np.isin(readings, values).sum() >= _MIN_SHARE_AMONG_LEVELS * len(readings)
    mostly_agree = column.agrees.sum() > column.is_paired.sum() / 2
    return bool(are_codes and mostly_agree and not (values % 1).any())


def as_labels(column: GoldColumn, cells: Cells) -> GoldColumn:
    """Return the column with its true values as labels, and its readings too if they are."""
    true = column.true if isinstance(column.true, LabelColumn) else read_label_column(column.true)
    reading = read_label_column(table_column(cells.table.values, column.position))
    # A numeric reading with many more values is a score, such as a model's probability of the
    # label.
    has_few_values = len(reading.levels) <= 2 * len(true.levels) + 2
    labelled = GoldColumn(column.position, reading, true)
    is_whole = not isinstance(column.reading, LabelColumn) and not np.nansum(column.reading % 1)
    are_codes = has_few_values or (is_whole and labelled.shares_labels)
    if not (isinstance(column.reading, LabelColumn) or are_codes):
        return GoldColumn(column.position, column.reading, true)
    # NaN makes floats of whole gold values, so X's own spelling of each label is taken.
    spelling = {level: level for level in reading.levels}
    levels = [spelling.get(level, level) for level in true.levels]
    return GoldColumn(
        column.position, reading, LabelColumn(levels, true.codes, true.is_categorical)
    )


def _placed_table(value: Any, name: str, X: Any, columns: Columns) -> tuple[Any, list[int]]:
    """Return a frame or array with X's rows, and the column of X that each of its own is for."""
    value = columns.convert(value, name)
    if isinstance(value, Mapping):
        raise ValueError(
            f"{name} must be a frame or an array, not a dict, whose rows cross-validation would "
            f"not slice. Use pandas.DataFrame({name})."
        )
    label = getattr(value, "name", None)
    if isinstance(label, str) and label and columns.count > 1 and hasattr(value, "to_frame"):
        value = value.to_frame()
    value = native(value)
    rows = labelled_rows(native(X))
    table = value if is_frame(value) else _as_array(value, name)
    if len(table.shape) not in (1, 2) or table.shape[0] != rows.shape[0]:
        raise ValueError(
            f"{name} has shape {table.shape}, and X has {rows.shape[0]} rows. Give a row for each "
            f"of X's, with NaN where unknown, as {name}.reindex(X.index) does."
        )
    check_aligned({"X": rows, name: labelled_rows(value)})
    positions = _positions(table, name, X, columns)
    return table if len(table.shape) == 2 else table[:, None], positions


def _as_array(value: Any, name: str) -> Array:
    """Return an array of numbers, or else of objects."""
    with suppress(ValueError):
        return read_table(value, name).values
    array = np.asarray(value, dtype=object)
    # Anything but text was refused for a reason that the user should see.
    return array if any(isinstance(c, str) for c in array.flat) else read_table(value, name).values


def _positions(table: Any, name: str, X: Any, columns: Columns) -> list[int]:
    """Return the column of X that each of the table's belongs to."""
    width = (*table.shape, 1)[1]
    names = column_names(table)
    if names is not None:
        if columns.names is not None or width != columns.count:
            return columns.positions(names, name)
        if columns.count > 1:
            warn_by_position(name, names, columns)
    elif is_frame(table) and is_frame(X) and columns.names is None:
        labels = list(X.columns)
        if lacking := [label for label in table.columns if label not in labels]:
            raise ValueError(f"{name} has the column {lacking[0]!r}, which X lacks.")
        return [labels.index(label) for label in table.columns]
    if width != columns.count:
        raise ValueError(
            f"{name} has shape {table.shape}, and X has {columns.count} column(s). Give a frame of "
            f"the checked columns by name, or shape ({table.shape[0]}, {columns.count}) with NaN "
            "in the exact columns."
        )
    return list(range(columns.count))


def read_true_target(y_true: object, X: object) -> Column:
    """Return ``y_true``: a number or a label for each row of X, which is empty where unknown."""
    return _read_true_column(_one_for_each_row(y_true, "y_true", X), "y_true")


def read_gold_probability(value: object, X: object) -> Array:
    """Return each row's chance of having been checked."""
    name = "gold_probability"
    column = _one_for_each_row(value, name, X)
    probability = np.array(read_table(column, name).values, dtype=np.float64)
    outside = np.flatnonzero(~((probability > 0) & (probability <= 1)))
    if outside.size:
        raise ValueError(
            f"{name} must lie in (0, 1] in every row, checked or not; got "
            f"{probability[outside[0]]:g} in row {outside[0]}. Rows that could not have been "
            "checked cannot be corrected, so leave them out."
        )
    return probability


def _one_for_each_row(value: Any, name: str, X: object) -> Any:
    """Return a Series or a one-dimensional array whose rows are those of X."""
    value = native(value)
    rows = labelled_rows(native(X))
    is_series = hasattr(value, "to_frame") and not is_frame(value)
    table = value if is_series or is_frame(value) else _as_array(value, name)
    if table.shape not in ((rows.shape[0],), (rows.shape[0], 1)):
        raise ValueError(
            f"{name} has shape {table.shape}, and X has {rows.shape[0]} rows. Give one value for "
            f"each of X's rows, as {name}.reindex(X.index) does."
        )
    check_aligned({"X": rows, name: labelled_rows(value)})
    return table if len(table.shape) == 1 else table_column(table, 0)
