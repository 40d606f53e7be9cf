"""Tables that go on to another estimator as they came, with some rows or columns changed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._core.linalg import Array
from .tables import (
    Table,
    check_finite,
    column_label,
    column_names,
    frame_column,
    is_frame,
    read_table,
    row_index,
)


def count_rows(value: Any) -> int:
    """The length of an array-like; -1 for anything else."""
    if isinstance(value, str | Mapping) or getattr(value, "ndim", 1) == 0:
        return -1
    if hasattr(value, "shape"):
        return int(value.shape[0])
    return len(value) if hasattr(value, "__len__") else -1


def take_rows(value: Any, rows: Array) -> Any:
    """Select rows by position."""
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    return (value if hasattr(value, "shape") else np.asarray(value))[rows]


def as_table(X: Any) -> Any:
    """A frame as it is, or a two-dimensional array, which may hold text."""
    if is_frame(X):
        return X
    try:
        return read_table(X, "X").values
    except ValueError:
        array = np.asarray(X, dtype=object)
        if array.ndim == 2 and any(isinstance(cell, str) for cell in array.flat):
            return array
        raise


def read_column(X: Any, position: int) -> Array:
    """One column of `as_table` as finite numbers."""
    name = f"X {column_label(column_names(X), position)}"
    column = frame_column(X, position) if is_frame(X) else X[:, position]
    values = np.asarray(read_table(column, name).values, dtype=np.float64)
    check_finite(values, name)
    return values


def numeric_columns(X: Any, required: Array) -> dict[int, Array]:
    """The columns that are finite numbers, by position. The required ones must be."""
    found = {}
    for j, needed in enumerate(required):
        with suppress(*(() if needed else (TypeError, ValueError))):
            found[j] = read_column(X, j)
    return found


def numeric_part(X: Any, required: Array) -> tuple[Array, list[int]]:
    """`numeric_columns` as one array, which may be X itself, and their positions."""
    if isinstance(X, np.ndarray) and X.dtype == np.float64 and np.isfinite(X).all():
        return X, list(range(X.shape[1]))
    found = numeric_columns(X, required)
    return np.array(list(found.values())).T, list(found)


def with_columns(X: Any, positions: Sequence[int], values: Array) -> Any:
    """A new table with the columns at ascending positions replaced by the rows of ``values``."""
    if not is_frame(X):
        if len(positions) == X.shape[1]:
            return values.T
        result = X.astype(object if X.dtype == object else np.float64, order="F")
        result[:, positions] = values.T
        return result
    if not hasattr(X, "iloc"):
        series = type(X.to_series(0))
        return X.with_columns(
            series(X.columns[j], v) for j, v in zip(positions, values, strict=True)
        )
    result = X.copy(deep=False)
    for j, column in zip(positions, values, strict=True):
        result.isetitem(j, column)
    return result


def read_target(y: Any, classes: bool) -> Table:
    """One target, as finite numbers or as class labels."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if not classes:
        table = read_table(y, "y")
        values = column_or_1d(np.asarray(table.values[:], dtype=np.float64), warn=True)
        check_finite(values, "y")
        return Table(values, None, table.index)
    values = column_or_1d(np.asarray(y), warn=True)
    if np.ma.is_masked(y) or (hasattr(y, "isna") and y.isna().to_numpy().any()):
        raise ValueError("Input y contains NaN (a missing or masked value). Drop those rows.")
    if values.dtype == object and all(isinstance(label, Real) for label in values):
        values = np.array(values.tolist())
    if values.dtype.kind == "f":
        check_finite(values, "y")
    check_classification_targets(values)
    return Table(values, None, row_index(y))
