"""Columns of labels: read by their values, and written back in the table's own types."""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._utils.linalg import Array
from .tables import is_frame, is_missing, table_column

EMPTY = -1  # the code of an empty cell


@dataclass(frozen=True)
class LabelColumn:
    """A column as codes of its distinct values. Values that are equal, as 1 and 1.0, are one."""

    levels: list[object]
    codes: Array
    is_categorical: bool = False  # whether it came as a categorical type

    @property
    def is_numeric(self) -> bool:
        """Whether all the labels are numbers."""
        return all(isinstance(level, Real) for level in self.levels)

    def codes_among(self, levels: list[object]) -> Array:
        """Return each cell's position in another list of levels, or `EMPTY` if it has none."""
        positions = {level: k for k, level in enumerate(levels)}
        return np.array([*(positions.get(level, EMPTY) for level in self.levels), EMPTY])[
            self.codes
        ]

    def take(self, rows: Array) -> "LabelColumn":
        """Return some of the rows."""
        return replace(self, codes=self.codes[rows])


def is_empty(column: Array | LabelColumn) -> Array:
    """Tell which cells of a column of numbers or labels hold nothing."""
    return column.codes == EMPTY if isinstance(column, LabelColumn) else np.isnan(column)


def cell_values(column: Array | LabelColumn) -> Array:
    """Return a column's numbers, or its labels as objects, with NaN where it is empty."""
    if not isinstance(column, LabelColumn):
        return column
    levels = np.full(len(column.levels) + 1, np.nan, dtype=object)
    levels[:-1] = column.levels
    return levels[column.codes]


def has_categorical_type(column: Any) -> bool:
    """Tell whether a column's type says that it holds labels, even if they are numbers."""
    return str(column.dtype).lower().startswith(("categor", "enum"))


def read_label_column(column: Any) -> LabelColumn:
    """Read a Series or a one-dimensional array. Its levels are in order of appearance."""
    cells = column.to_list() if hasattr(column, "to_list") else column.tolist()
    positions: dict[object, int] = {}
    codes = [
        EMPTY if is_missing(cell) else positions.setdefault(cell, len(positions)) for cell in cells
    ]
    levels = [level.item() if isinstance(level, np.generic) else level for level in positions]
    return LabelColumn(levels, np.array(codes, dtype=np.intp), has_categorical_type(column))


def with_label_column(X: Any, position: int, labels: LabelColumn) -> Any:
    """Return a new table with these labels in one column, which keeps its type if they fit it."""
    column = table_column(X, position)
    if not is_frame(X):
        result = X.astype(np.float64 if X.dtype != object and labels.is_numeric else object)
        result[:, position] = _cells(column, labels)
        return result
    if not hasattr(X, "iloc"):
        return X.with_columns(_polars_series(column, labels))
    result = X.copy(deep=False)
    result.isetitem(position, _pandas_series(column, labels))
    return result


def _cells(column: Any, labels: LabelColumn) -> Array:
    """Return the labels as objects. Empty cells keep their marker, which an imputer may expect."""
    cells = cell_values(labels)
    empty = np.flatnonzero(labels.codes == EMPTY)
    if empty.size:
        markers = np.asarray(column, dtype=object)[empty]
        cells[empty] = [marker if is_missing(marker) else np.nan for marker in markers]
    return cells


def _pandas_series(column: Any, labels: LabelColumn) -> Any:
    """Return the labels as a pandas Series."""
    pd = sys.modules["pandas"]
    cells = _cells(column, labels)
    if has_categorical_type(column) and any(k in column.cat.categories for k in labels.levels):
        new = [level for level in labels.levels if level not in column.cat.categories]
        return pd.Series(cells, column.index).astype(column.cat.add_categories(new).dtype)
    if has_categorical_type(column):
        return pd.Series(cells, column.index).infer_objects().astype("category")
    with suppress(TypeError, ValueError):
        if pd.Series(labels.levels, dtype=column.dtype).tolist() == labels.levels:
            return pd.Series(cells, column.index, dtype=column.dtype)
    series = pd.Series(cells, column.index).infer_objects()
    return series.astype("category") if labels.is_categorical else series


def _polars_series(column: Any, labels: LabelColumn) -> Any:
    pl = sys.modules["polars"]
    levels = pl.Series(column.name, [*labels.levels, None], strict=False)
    with suppress(pl.exceptions.PolarsError):
        if levels.cast(column.dtype).to_list() == levels.to_list():
            levels = levels.cast(column.dtype)
    if levels.dtype == pl.String and has_categorical_type(column):
        levels = levels.cast(pl.Categorical)
    return levels.gather(labels.codes % len(levels))
