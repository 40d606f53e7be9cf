"""Arrays and frames of any numeric type, read as float64 a block at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.rows import Source, block_slices
from .._utils.call_stack import is_in_permutation_test
from .._utils.linalg import Array
from .containers import native


class ColumnStack:
    """Columns of different types that read like one array, without being copied into one."""

    ndim = 2

    def __init__(self, columns: Sequence[Any], n_rows: int) -> None:
        self.columns = columns
        self.shape = (n_rows, len(columns))

    def __getitem__(self, rows: slice | Array) -> Array:
        n_rows = len(range(self.shape[0])[rows]) if isinstance(rows, slice) else len(rows)
        block = np.empty((n_rows, self.shape[1]), order="F")
        for j, column in enumerate(self.columns):
            if isinstance(column, np.ndarray):
                block[:, j] = column[rows]
            elif _is_polars(column):
                block[:, j] = column[rows].cast(float).to_numpy()
            else:
                block[:, j] = column[rows].to_numpy(dtype=np.float64, na_value=np.nan)
        return block


@dataclass(frozen=True)
class Table:
    """Numbers, with the column names and the pandas index they came with."""

    values: Any  # an array or a ColumnStack
    names: list[str] | None = None
    index: Any = None
    units: list[str | None] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def select(self, positions: Sequence[int | None]) -> ColumnStack:
        """Reorder the columns; None gives a column of zeros."""
        values = self.values
        n_rows = self.shape[0]
        columns = values.columns if isinstance(values, ColumnStack) else values.T
        zeros = np.broadcast_to(0.0, n_rows)
        return ColumnStack([zeros if j is None else columns[j] for j in positions], n_rows)


def _is_polars(value: object) -> bool:
    return type(value).__module__.startswith("polars")


def is_frame(value: object) -> bool:
    """Tell whether a value is a pandas or polars DataFrame."""
    return hasattr(value, "columns") and (hasattr(value, "iloc") or _is_polars(value))


def column_names(value: Any) -> list[str] | None:
    """Return a frame's column names if all are strings, and otherwise None."""
    if not is_frame(value):
        return None
    names = list(value.columns)
    return names if all(isinstance(name, str) for name in names) else None


def row_index(value: Any) -> Any:
    """Return a pandas object's index, or None."""
    return value.index if is_pandas(value) else None


def is_pandas(value: Any) -> bool:
    """Tell whether a value is pandas'. An astropy table has an ``iloc`` too, of another kind."""
    return hasattr(value, "iloc") and not hasattr(value, "colnames")


def frame_column(frame: Any, position: int) -> Any:
    """Return one column of a pandas or polars DataFrame."""
    return frame.iloc[:, position] if hasattr(frame, "iloc") else frame.to_series(position)


def table_column(table: Any, position: int) -> Any:
    """Return one column of a frame or of a two-dimensional array."""
    return frame_column(table, position) if is_frame(table) else table[:, position]


def read_table(value: Any, name: str) -> Table:
    """Read anything array-like. Missing cells become NaN, which `check_finite` reports."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return Table(value)
    value = native(value)
    if sparse.issparse(value):
        raise TypeError(f"{name} is sparse, and dense data is required. Use {name}.toarray().")
    index = row_index(value)
    if is_frame(value):
        columns = [
            _read_series(frame_column(value, j), f"{name} column {label!r}")
            for j, label in enumerate(value.columns)
        ]
        return Table(ColumnStack(columns, len(value)), column_names(value), index)
    if index is not None or (_is_polars(value) and hasattr(value, "dtype")):
        column = _read_series(value, name)
        if not isinstance(column, np.ndarray):
            column = ColumnStack([column], len(value))[:][:, 0]
        return Table(column, None, index)
    return Table(_read_array(value, name))


def _read_series(series: Any, name: str) -> Any:
    """Return a column that `ColumnStack` can read, without a copy if it is already numeric."""
    dtype = series.dtype
    if _is_polars(series):
        if dtype.is_numeric() or str(dtype) in ("Boolean", "Null"):
            return series
        if dtype.is_temporal():
            raise _not_numbers(name, f"dates or times ({dtype})")
    elif not isinstance(dtype, np.dtype):  # one of pandas' extension types
        if dtype.kind in "fiub":
            return series.array
        if dtype.kind in "mM":
            raise _not_numbers(name, f"dates or times ({dtype})")
    return _read_array(series.to_numpy(), name)


def _not_numbers(name: str, contents: str) -> ValueError:
    return ValueError(f"{name} holds {contents}, and numbers are required. Encode or drop it.")


def _read_array(value: Any, name: str) -> Array:
    """Return a numeric array, with NaN for masked cells. Raise if the cells are not numbers."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, _read_array(value.data, name))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    kind = array.dtype.kind
    if kind in "fiub":
        return array
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} holds complex numbers.")
    if kind in "mMV":
        raise _not_numbers(name, f"dates, times or records ({array.dtype})")
    # A list with one string in it becomes an array of strings, which hides the culprit.
    return _read_objects(np.asarray(value, dtype=object), name)


def _read_objects(array: Array, name: str) -> Array:
    """Return an array of objects as floats, with NaN for missing cells."""

    def place(position: int) -> str:
        return f"{name} column {position % array.shape[1]}" if array.ndim == 2 else name

    result = np.empty(array.size)
    for position, cell in enumerate(array.flat):
        if isinstance(cell, str | bytes):
            raise _not_numbers(place(position), f"text ({cell!r})")
        try:
            result[position] = np.nan if _is_marker(cell) else float(cell)
        except TypeError as error:
            raise TypeError(f"{place(position)} holds a value of the wrong type: {error}") from None
    return result.reshape(array.shape)


def _is_marker(cell: object) -> bool:
    """Tell whether a cell is None, or what pandas puts in an empty one."""
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def is_missing(cell: object) -> bool:
    """Tell whether a cell is empty, in the way of any library."""
    # NaN is the one value that differs from itself.
    return _is_marker(cell) or cell != cell


def refuse_infinity(column: Array, label: str) -> None:
    """Raise if a column of X, which may have empty cells, has an infinite one."""
    if np.isinf(column).any():
        raise ValueError(f"Input X contains infinity in column {label!r}. Drop those rows.")


def column_label(names: Sequence[str] | None, position: int) -> str:
    """Return the words by which messages refer to a column."""
    return f"column {position}" if names is None else f"column {names[position]!r}"


def check_finite(values: Source, name: str, names: Sequence[str] | None = None) -> None:
    """Raise an error that names the column of the first NaN or infinity."""
    for rows in block_slices(values.shape[0], int(np.prod(values.shape[1:]))):
        block = values[rows]
        if np.isfinite(block).all():
            continue
        cell = tuple(np.argwhere(~np.isfinite(block))[0])
        problem = "NaN (a missing or masked value)" if np.isnan(block[cell]) else "infinity"
        name_column = block.ndim > 1 and (name == "X" or names is not None or block.shape[1] > 1)
        where = f" in {column_label(names, cell[1])}" if name_column else ""
        raise ValueError(
            f"Input {name} contains {problem}{where}. Drop those rows or fill them in."
        )


def check_aligned(tables: dict[str, Table]) -> None:
    """Refuse inputs of different lengths, and pandas inputs whose rows are in different orders."""
    n_rows = tables["X"].shape[0]
    reference = None
    for name, table in tables.items():
        if table.shape[0] != n_rows:
            raise ValueError(
                f"Lengths differ, giving inconsistent numbers of samples: X has {n_rows} rows, "
                f"{name} has {table.shape[0]}."
            )
        if table.index is None:
            continue
        if reference is None:
            reference = name
        elif (
            _in_different_orders(tables[reference].index, table.index)
            and not is_in_permutation_test()
        ):
            raise ValueError(
                f"The indexes of {reference} and {name} list their rows in different orders. Rows "
                f"are paired by position: use {name}.loc[{reference}.index] to pair them by label, "
                f"or {name}.to_numpy() if the positions are right."
            )


def _in_different_orders(first: Any, second: Any) -> bool:
    """Tell whether two pandas indexes list the labels that they share in different orders."""
    if first.equals(second) or first.nlevels != second.nlevels:
        return False
    left = first[first.isin(second)]
    right = second[second.isin(first)]
    if len(left) == len(first) and len(right) == len(second):
        return True
    # A default index beside other labels only says that one input was renumbered.
    renumbered = any(np.array_equal(index, np.arange(len(index))) for index in (first, second))
    return not renumbered and not left.equals(right)
