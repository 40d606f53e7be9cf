"""Gold values or second readings, in some rows of some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.linalg import Array
from .columns import Columns, warn_by_position
from .foreign import native
from .mixed import labelled_rows
from .tables import Table, check_aligned, check_finite, is_frame, read_table


def read_references(value: Any, name: str, X: Any, columns: Columns) -> Array:
    """A new array shaped like X, with NaN where nothing is known."""
    value, rows = columns.convert(value, name), labelled_rows(native(X))
    if isinstance(value, Mapping):
        raise ValueError(
            f"{name} must be a frame or an array, not a dict, whose rows cross-validation would "
            f"not slice. Use pandas.DataFrame({name})."
        )
    label, p = getattr(value, "name", None), columns.count
    if isinstance(label, str) and label and p > 1 and hasattr(value, "to_frame"):
        value = value.to_frame()
    table = read_table(value, name)
    if len(table.shape) not in (1, 2) or table.shape[0] != rows.shape[0]:
        raise ValueError(
            f"{name} has shape {table.shape}, and X has {rows.shape[0]} rows. Give a row for each "
            f"of X's, with NaN where unknown, as {name}.reindex(X.index) does."
        )
    check_aligned({"X": rows, name: table})
    values = np.asarray(table.values[:], dtype=np.float64).reshape(rows.shape[0], -1)
    placed = np.full((len(values), p), np.nan)
    placed[:, _positions(value, table, name, X, columns)] = values
    check_finite(np.where(np.isnan(placed), 0, placed), name, columns.names)
    return placed


def _positions(value: Any, table: Table, name: str, X: Any, columns: Columns) -> list[int]:
    """Which column of X each of the table's belongs to."""
    width, p = (*table.shape, 1)[1], columns.count
    if table.names is not None:
        if columns.names is not None or width != p:
            return columns.positions(table.names, name)
        if p > 1:
            warn_by_position(name, table.names, columns)
    elif is_frame(value) and is_frame(X) and columns.names is None:
        own = list(X.columns)
        if lacking := [label for label in value.columns if label not in own]:
            raise ValueError(f"{name} has the column {lacking[0]!r}, which X lacks.")
        return [own.index(label) for label in value.columns]
    if width != p:
        raise ValueError(
            f"{name} has shape {table.shape}, and X has {p} column(s). Give a frame of the proxy "
            f"columns by name, or shape ({table.shape[0]}, {p}) with NaN in the exact columns."
        )
    return list(range(p))
