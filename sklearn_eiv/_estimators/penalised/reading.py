"""Read the penalties, and tables whose cells may be empty and whose columns may be very many."""

from collections.abc import Mapping

import numpy as np

from ..._blocks.rows import Block, Partition
from ..._input.errors.constant import read_numbers
from ..._input.errors.per_row import ALL_ZERO, check_block
from ..._input.errors.spec import read_error_spec
from ..._input.fit_data import Data
from ..._input.tables import check_finite, column_label
from ..._utils.linalg import Array
from ..._utils.params import check_width
from .rows import NoisyRows

# The fourth power of a size between these limits neither overflows nor underflows.
_MIN_SIZE = 1e-70
_MAX_SIZE = 1e70


def read_nonnegative(
    value: object, name: str, high: float = np.inf, *, several: bool = False
) -> Array:
    """Return a parameter as a vector of numbers from 0 to ``high``: one, unless ``several``."""
    values = read_numbers(value, name)
    max_ndim = 1 if several else 0
    in_range = np.isfinite(values) & (values >= 0) & (values <= high)
    if values.ndim > max_ndim or not values.size or not in_range.all():
        wanted = "numbers" if several else "a number"
        limits = "of at least 0" if high == np.inf else f"from 0 to {high}"
        raise ValueError(f"{name} must be {wanted} {limits}; got {value!r}.")
    return np.atleast_1d(values)


def read_rows(data: Data, stated: Mapping[str, object]) -> tuple[NoisyRows, Array]:
    """Return the rows whose weight is above zero, and a mask of them among all the rows given."""
    block = _read_incomplete(data)
    has_weight = block.counts > 0
    if not has_weight.all():
        block = block.select(has_weight)
    check_width(min(block.X.shape), "rows and as many columns")

    errors = read_error_spec(stated, data.columns, data.per_row_names, compact=True)
    cell_variance = None
    if block.errors:
        cell_variance = block.errors["x_error_std"] ** 2
        errors.check_one_kind(cell_variance.max(axis=0) > 0)
    return NoisyRows(block.X, block.y[:, 0], block.counts, errors, cell_variance), has_weight


def _read_incomplete(data: Data) -> Block:
    """Return all rows, checked. An empty cell's error bar may be empty too, and becomes 0."""
    assert isinstance(data.rows, Partition)
    block = data.rows.take(slice(0, len(data.rows)))
    names = data.columns.names
    if len(block.X) < 2:
        raise ValueError(f"X has {len(block.X)} sample(s), and at least 2 rows are needed.")

    empty = np.isnan(block.X)
    sizes = np.abs(np.where(empty, 0, block.X)).max(axis=0, keepdims=True)
    check_finite(sizes, "X", names)
    check_finite(block.y, "y")
    largest = max(sizes.max(), np.abs(block.y).max())
    if largest > _MAX_SIZE or (sizes[sizes > 0] < _MIN_SIZE).any():
        raise ValueError("A column of X or y lies beyond 1e70 or within 1e-70. Rescale it.")

    block.errors.update({name: np.where(empty, 0, std) for name, std in block.errors.items()})
    check_block(block, data.columns)
    if not block.counts.any():
        raise ValueError(ALL_ZERO)
    empty_columns = np.flatnonzero(empty[block.counts > 0].all(axis=0)).tolist()
    if empty_columns:
        label = column_label(names, empty_columns[0])
        raise ValueError(f"X {label} is empty: it has no value in any row that counts. Drop it.")
    return block
