"""Errors that are a share of the true value, and the positive readings that they need."""

import numpy as np

from ..._blocks.rows import Block
from ..._utils.linalg import Array
from ..._utils.params import check_one_description
from ..columns import Columns
from ..fit_data import Data
from .constant import read_per_column


def read_shares(data: Data, x_relative_error: object, y_relative_error: object) -> Array:
    """Return the relative errors of ``(x..., y)``. No per-row error may describe the same."""
    x_shares = _read_side("x", x_relative_error, data.columns, data.per_row_names)
    y_share = _read_side("y", y_relative_error, Columns(1, None, "y"), data.per_row_names)
    return np.concatenate([x_shares, y_share])


def _read_side(side: str, value: object, columns: Columns, per_row: list[str]) -> Array:
    """Return a relative error for each of the columns of one side, "x" or "y"."""
    name = f"{side}_relative_error"
    rivals = {rival: rival in per_row or None for rival in (f"{side}_error_std", "error_cov")}
    check_one_description(**{name: value}, **rivals)
    shares = read_per_column(0.0 if value is None else value, name, columns)
    if shares.min() < 0 or shares.max() >= 1:
        raise ValueError(
            f"{name} is a standard deviation as a fraction of the true value, from 0 to below "
            f"1: 5% is 0.05. Got {value!r}."
        )
    return shares


def _count_not_positive(block: Block) -> Array:
    return (np.hstack([block.X, block.y]) <= 0).sum(axis=0)


def check_positive(data: Data, is_relative: Array, advice: str) -> None:
    """Raise unless the readings are above zero in these columns of ``(x..., y)``."""
    counts = data.rows.sum(_count_not_positive) * is_relative
    if counts.any():
        worst = int(counts.argmax())
        name = "y" if worst == data.columns.count else f"Column {data.columns.labels[worst]!r}"
        raise ValueError(
            f"Negative values in data, or zeros: {name} has {counts[worst]} that are not positive, "
            "and errors that are a share of the value need positive readings. Do not centre or "
            f"take logs first. For readings near zero, {advice}."
        )
