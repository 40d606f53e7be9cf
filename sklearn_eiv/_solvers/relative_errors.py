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

_MAX_PROJECTIONS = 40
_FULL_STEPS = 5  # later steps are halved, in case a row swings between two points
_PROJECTION_TOL = 1e-10  # as a share of each true value


@dataclass(frozen=True)
class RelativeBars:
    """A function of a block, which adds relative errors to the error bars that the block has."""

    shares: Array  # (p + 1, p + 1): takes a true (x..., y) to its errors' standard deviations
    constant: Array  # the error covariance that is added to every row's own errors
    coef: Array | None = None  # None takes the readings for the true values
    intercept: float = 0.0

    def _add_bars(self, block: Block, true: Array) -> Block:
        """Return the block with the bars of these true values added in quadrature."""
        errors = dict(block.errors)
        std = true @ self.shares.T
        for name, columns in ("x_error_std", slice(-1)), ("y_error_std", slice(-1, None)):
            if self.shares[columns].any():
                errors[name] = np.hypot(errors.get(name, 0), std[:, columns])
        return replace(block, errors=errors)

    def __call__(self, block: Block) -> Block:
        """Return the block with the bars of its rows' nearest points on the relation."""
        readings = np.hstack([block.X, block.y])
        with_errors = self._add_bars(block, readings)
        if self.coef is None:
            return with_errors
        relation = np.append(-self.coef, 1.0)
        residual = readings @ relation - self.intercept
        true = readings
        # The nearest point is reading - S c e / c'Sc, and the errors S depend on that point.
        for step in range(_MAX_PROJECTIONS):
            direction = row_errors(with_errors, self.constant).times(relation)
            variance = relation @ direction
            distance = np.divide(residual, variance, where=variance > 0, out=0 * residual)
            move = readings - (direction * distance).T - true
            true = true + (move if step < _FULL_STEPS else move / 2)
            with_errors = self._add_bars(block, true)
            if (np.abs(move) <= _PROJECTION_TOL * np.abs(true)).all():
                break
        return with_errors


def _partition_with_bars(bars: RelativeBars, rows: Partition) -> Partition:
    """Return these rows with the relative errors among their per-row errors."""
    by_block = [bars(block).errors for block in rows.all_blocks()]
    if not by_block:
        return rows
    errors = {name: np.concatenate([part[name] for part in by_block]) for name in by_block[0]}
    return replace(rows, errors=errors)


def _apply_with_bars(function: Callable[[Partition], T], bars: RelativeBars, rows: Partition) -> T:
    return function(_partition_with_bars(bars, rows))


@dataclass(frozen=True)
class _LazyRowsWithBars(Rows):
    """Rows that are not in memory, whose bars are computed anew in each pass."""

    rows: Rows
    bars: RelativeBars

    def reduce(self, function: Callable[[Partition], T], merge: Callable[[T, T], T]) -> T:
        return self.rows.reduce(partial(_apply_with_bars, function, self.bars), merge)


def with_bars(rows: Rows, bars: RelativeBars) -> Rows:
    """Return the rows with these bars, computed now if the rows are in memory."""
    if isinstance(rows, Partition):
        return _partition_with_bars(bars, rows)
    return _LazyRowsWithBars(rows, bars)


def fixed_shares(block: Block) -> Array:
    """Return the share of its readings that the bars of each of ``(x..., y)`` are, or else 0.

    Bars may have been rounded. Shares of the true values would differ from row to row by as much as
    the readings err, and do not count.
    """
    readings = np.hstack([block.X, block.y])
    std = np.zeros(readings.shape)
    std[:, :-1] = block.errors.get("x_error_std", 0)
    std[:, -1:] = block.errors.get("y_error_std", 0)
    is_candidate = (readings.min(axis=0) > 0) & (std.min(axis=0) > 0) & (np.ptp(std, axis=0) > 0)
    shares = np.zeros(readings.shape[1])
    for column in np.flatnonzero(is_candidate):
        log_ratio = np.log(std[:, column] / readings[:, column])
        share = np.exp(log_ratio.mean())
        # The log ratio would have a spread of about `share` if the bars came from the true values,
        # and that of the log readings if the bars were constant. It must be below half of each.
        if log_ratio.std() < min(share, np.log(readings[:, column]).std()) / 2:
            shares[column] = share
    return shares
