"""Errors that are a share of the true value, and the readings that they need."""

import numpy as np

from ..._blocks.rows import Block
from ..._utils.linalg import Array
from ..._utils.params import check_one_description
from ..columns import Columns
from ..fit_data import Data
from .constant import read_per_column


def read_shares(data: Data, x_relative_error: object, y_relative_error: object) -> Array:
    """The relative errors of ``(x..., y)``. No per-row error may describe the same."""
    shares, whole = [], "error_cov" in data.errors or None
    sides = ("x", x_relative_error, data.columns), ("y", y_relative_error, Columns(1, None, "y"))
    for side, value, columns in sides:
        name, std = f"{side}_relative_error", f"{side}_error_std"
        check_one_description(**{name: value, std: std in data.errors or None, "error_cov": whole})
        own = read_per_column(0.0 if value is None else value, name, columns)
        if own.min() < 0 or own.max() >= 1:
            raise ValueError(
                f"{name} is a standard deviation as a fraction of the true value, from 0 to below "
                f"1: 5% is 0.05. Got {value!r}."
            )
        shares.append(own)
    return np.concatenate(shares)


def _count(block: Block) -> Array:
    return (np.hstack([block.X, block.y]) <= 0).sum(axis=0)


def check_positive(data: Data, proportional: Array, instead: str) -> None:
    """Require readings above zero in these of ``(x..., y)``."""
    counts = data.rows.sum(_count) * proportional
    if counts.any():
        j = int(counts.argmax())
        where = "y" if j == data.columns.count else f"Column {data.columns.labels[j]!r}"
        raise ValueError(
            f"Negative values in data, or zeros: {where} has {counts[j]} that are not positive, "
            "and errors that are a share of the value need positive readings. Do not centre or "
            f"take logs first. For readings near zero, {instead}."
        )
