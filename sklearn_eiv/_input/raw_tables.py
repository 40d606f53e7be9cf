"""Tables that go on to another estimator as they came, with some rows or columns changed."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._solvers.true_values.features import EMPTY_LEVEL, Labels
from .._utils.linalg import Array
from .containers import native, units_of
from .label_columns import LabelColumn, with_label_column
from .tables import (
    Table,
    check_finite,
    column_label,
    column_names,
    is_frame,
    is_missing,
    is_pandas,
    read_table,
    row_index,
    table_column,
)


def count_rows(value: Any) -> int:
    """Return the length of an array-like, and -1 for anything else."""
    if isinstance(value, str | Mapping) or getattr(value, "ndim", 1) == 0:
        return -1
    if hasattr(value, "shape"):
        return int(value.shape[0])
    return len(value) if hasattr(value, "__len__") else -1


def for_rows(value: Any) -> Any:
    """Return a container whose rows `take_rows` can select. One that has units keeps them."""
    return value if units_of(value, 1) else native(value)


def labelled_rows(value: Any) -> Table:
    """Return a table with only the number of rows and their index, for `check_aligned`."""
    return Table(np.empty((count_rows(value), 0)), None, row_index(value))


def take_rows(value: Any, rows: Array) -> Any:
    """Select rows by position."""
    if value is None:
        return None
    if is_pandas(value):
        return value.iloc[rows]
    indexable = hasattr(value, "shape") or hasattr(value, "colnames")
    return (value if indexable else np.asarray(value))[rows]


def as_table(X: Any) -> Any:
    """Return a frame as it is, and anything else as an array, which may hold text."""
    if is_frame(X):
        return X
    try:
        return read_table(X, "X").values
    except ValueError:
        array = np.asarray(X, dtype=object)
        if array.ndim == 2 and any(isinstance(cell, str) for cell in array.flat):
            return array
        raise


def read_column(X: object, position: int, finite: bool = True) -> Array:
    """Return one column of `as_table` as numbers."""
    name = f"X {column_label(column_names(X), position)}"
    values = np.asarray(read_table(table_column(X, position), name).values, dtype=np.float64)
    if finite:
        check_finite(values, name)
    return values


def read_labels(X: object, position: int) -> Labels:
    """Return one column of `as_table` as codes of its distinct values."""
    column = table_column(X, position)
    cells = column.to_list() if hasattr(column, "to_list") else list(column)
    texts, text_codes = _coded(list(map(str, cells)))
    if all(issubclass(kind, str) for kind in set(map(type, cells))):
        return Labels(texts, text_codes, texts, text_codes)
    return Labels(*_coded(list(map(_level_name, cells))), texts, text_codes)


def _coded(names: list[str]) -> tuple[list[str], Array]:
    """Return the distinct names in order, and the position of each name among them."""
    code_of = {name: i for i, name in enumerate(sorted(set(names)))}
    return list(code_of), np.fromiter(map(code_of.__getitem__, names), int, len(names))


def _level_name(cell: Any) -> str:
    """Return a name that a label shares with all that equal it."""
    if isinstance(cell, str):
        return cell
    if hasattr(cell, "__len__"):
        return str(cell)
    if is_missing(cell):
        return EMPTY_LEVEL
    if isinstance(cell, Integral | np.bool_):
        return str(int(cell))
    if isinstance(cell, Real | Decimal):
        return str(int(float(cell))) if float(cell).is_integer() else repr(float(cell))
    # A date is the same as its midnight, in any library and at any resolution.
    if isinstance(cell, np.datetime64 | date) and getattr(cell, "tzinfo", None) is None:
        return str(np.datetime64(cell).astype("M8[us]"))
    return str(cell)


def numeric_columns(X: Any, required: Array) -> dict[int, Array]:
    """Return the columns that hold finite numbers, by position. The required ones must."""
    columns = {}
    for j, is_required in enumerate(required):
        try:
            columns[j] = read_column(X, j)
        except (TypeError, ValueError):
            if is_required:
                raise
    return columns


def numeric_part(X: Any, required: Array) -> tuple[Array, list[int]]:
    """Return `numeric_columns` as one array, which may be X itself, and their positions."""
    if isinstance(X, np.ndarray) and X.dtype == np.float64 and np.isfinite(X).all():
        return X, list(range(X.shape[1]))
    columns = numeric_columns(X, required)
    return np.array(list(columns.values())).T, list(columns)


def with_columns(X: Any, positions: Sequence[int], values: Array) -> Any:
    """Return a table whose columns at ascending positions are the rows of ``values``."""
    if not is_frame(X):
        if len(positions) == X.shape[1]:
            return values.T
        result = X.astype(object if X.dtype == object else np.float64, order="F")
        result[:, positions] = values.T
        return result
    if not hasattr(X, "iloc"):  # polars
        series = type(X.to_series(0))
        return X.with_columns(
            series(X.columns[j], v) for j, v in zip(positions, values, strict=True)
        )
    result = X.copy(deep=False)
    for j, column in zip(positions, values, strict=True):
        result.isetitem(j, column)
    return result


def with_changes(X: object, changes: Mapping[int, Array | LabelColumn]) -> Any:
    """Return a table in which the columns at some positions are new numbers or labels."""
    for position, column in changes.items():
        if isinstance(column, LabelColumn):
            X = with_label_column(X, position, column)
    positions = sorted(j for j in changes if not isinstance(changes[j], LabelColumn))
    return with_columns(X, positions, np.array([changes[j] for j in positions])) if positions else X


def with_cells_from(table: Any, source: Any, rows: Mapping[int, Array]) -> Any:
    """Return a table in which some columns hold the given rows of ``source``, in its types."""
    if is_pandas(table):
        result = table.copy(deep=False)
        for j, chosen in rows.items():
            result.isetitem(j, source.iloc[chosen, j].set_axis(table.index))
        return result
    if is_frame(table):  # polars
        return table.with_columns(source.to_series(j).gather(chosen) for j, chosen in rows.items())
    result = table.copy()
    for j, chosen in rows.items():
        result[:, j] = source[chosen, j]
    return result


def as_array(X: Any, numeric: bool) -> Array:
    """Return a new array of a table's cells: floats if ``numeric``, and otherwise objects."""
    if numeric:
        return np.array(read_table(X, "X").values[:], dtype=np.float64)
    return np.array(X.to_numpy() if is_frame(X) else X, dtype=object)


def read_terms(terms: object) -> Array | sparse.csr_array:
    """Return what a Pipeline's last step is given, as floats. Sparse terms stay sparse."""
    if sparse.issparse(terms):
        return sparse.csr_array(terms, dtype=np.float64)
    return np.asarray(read_table(terms, "The last step's input").values[:], dtype=np.float64)


def stack_rows(tables: list[Any]) -> object:
    """Return tables of one kind, joined one below another."""
    if sparse.issparse(tables[0]):
        return sparse.vstack(tables, format="csr")
    if is_frame(tables[0]):
        library = sys.modules[type(tables[0]).__module__.partition(".")[0]]  # pandas or polars
        return library.concat(tables)
    return np.concatenate(tables)


def read_target(y: Any, classes: bool, several: bool = False) -> Table:
    """Return y as finite numbers or as class labels. Only numbers may have ``several`` columns."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = native(y)
    if not classes:
        table = read_table(y, "y")
        values = np.asarray(table.values[:], dtype=np.float64)
        values = values if several and values.ndim == 2 else column_or_1d(values, warn=True)
        check_finite(values, "y")
        return Table(values, None, table.index)
    values = column_or_1d(np.asarray(y), warn=True)
    if np.ma.is_masked(y) or (hasattr(y, "isna") and np.asarray(y.isna()).any()):
        raise ValueError("Input y contains NaN (a missing or masked value). Drop those rows.")
    if values.dtype == object and all(isinstance(label, Real) for label in values):
        values = np.array(values.tolist())
    if values.dtype.kind == "f":
        check_finite(values, "y")
    check_classification_targets(values)
    return Table(values, None, row_index(y))
