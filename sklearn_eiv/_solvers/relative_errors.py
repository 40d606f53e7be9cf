"""Error bars that are a share of the true values, which a fitted relation estimates.

Bars taken from the readings would give low readings too much weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._blocks.row_errors import row_errors
from .._blocks.rows import Block, Partition, Rows
from .._utils.linalg import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Bars:
    """Adds such bars to those that a block has."""

    shares: Array  # (p + 1, p + 1): takes a true (x..., y) to its errors' standard deviations
    constant: Array  # the error covariance that goes with the per-row errors
    coef: Array | None = None  # None takes the readings for the true values
    intercept: float = 0.0

    def _at(self, block: Block, true: Array) -> Block:
        errors, std = dict(block.errors), true @ self.shares.T
        for name, place in ("x_error_std", slice(-1)), ("y_error_std", slice(-1, None)):
            if self.shares[place].any():
                errors[name] = np.hypot(errors.get(name, 0), std[:, place])
        return replace(block, errors=errors)

    def __call__(self, block: Block) -> Block:
        readings = np.hstack([block.X, block.y])
        true, barred = readings, self._at(block, readings)
        if self.coef is None:
            return barred
        relation = np.append(-self.coef, 1.0)
        residual = readings @ relation - self.intercept
        # Each row's nearest point and its bars depend on each other.
        for step in range(40):
            pull = row_errors(barred, self.constant).times(relation)
            variance = relation @ pull
            ratio = np.divide(residual, variance, where=variance > 0, out=0 * residual)
            move = readings - (pull * ratio).T - true
            true = true + (move if step < 5 else move / 2)
            barred = self._at(block, true)
            if (np.abs(move) <= 1e-10 * np.abs(true)).all():
                break
        return barred


def _barred(bars: Bars, rows: Partition) -> Partition:
    if not (blocks := [bars(block).errors for block in rows.all_blocks()]):
        return rows
    errors = {name: np.concatenate([own[name] for own in blocks]) for name in blocks[0]}
    return replace(rows, errors=errors)


def _of_barred(function: Callable[[Partition], T], bars: Bars, rows: Partition) -> T:
    return function(_barred(bars, rows))


@dataclass(frozen=True)
class _BarredRows(Rows):
    rows: Rows
    bars: Bars

    def reduce(self, function: Callable[[Partition], T], merge: Callable[[T, T], T]) -> T:
        return self.rows.reduce(partial(_of_barred, function, self.bars), merge)


def with_bars(rows: Rows, bars: Bars) -> Rows:
    """The rows with these bars: found now if they are in memory, and else in each pass."""
    return _barred(bars, rows) if isinstance(rows, Partition) else _BarredRows(rows, bars)


def fixed_shares(block: Block) -> Array:
    """For each of ``(x..., y)``, the share of the readings that its bars are; 0 if they are none.

    Bars may have been rounded. Shares of the true values would differ from row to row by as much as
    the readings err, and do not count.
    """
    readings = np.hstack([block.X, block.y])
    std, shares = np.zeros(readings.shape), np.zeros(readings.shape[1])
    std[:, :-1] = block.errors.get("x_error_std", 0)
    std[:, -1:] = block.errors.get("y_error_std", 0)
    able = (readings.min(axis=0) > 0) & (std.min(axis=0) > 0) & (np.ptp(std, axis=0) > 0)
    for j in np.flatnonzero(able):
        ratio = np.log(std[:, j] / readings[:, j])
        share = np.exp(ratio.mean())
        shares[j] = share * (ratio.std() < min(share, np.log(readings[:, j]).std()) / 2)
    return shares
