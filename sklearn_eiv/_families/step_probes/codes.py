"""Steps that match a column's values exactly, as an encoder or a missing-value code does.

Corrected values would match none of them. Every value is nudged up and down. A term that jumps both
times, and to the same place, has a spike at that value. The edge of a bin makes it jump only once,
and a continuous step hardly moves it. A tie between nearest neighbours can make a spike in one row,
but a code makes one in any row that is given it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._input.cells import Cells
from ..._input.raw_tables import with_changes
from ..._utils.linalg import Array
from .chains import Chain, Terms, changed_rows

_NUDGE = 1e-6  # of a value or of its column's spread; single precision still sees it
_MAX_SHARE_OF_GAP = 1e-3  # to the nearest other value, so that a steep step stays nearly straight
_JUMP = 0.01  # of a term's standard deviation; a smaller spike does no harm
_ROUNDING = 1e-5  # of a term, which admits steps that work in single precision
_MAX_SUSPECTS = 10  # values with a spike that are tried in other rows, the commonest first
_TRIAL_ROWS = 40
_MIN_SHARE_OF_ROWS = 0.8  # in which a code has its spike
_WILD = 20  # widths of the middle 40% of the readings, each about a standard deviation
_SAME_PLACE = 0.1  # of a jump: the most by which the two sides of a spike may differ


def coded_columns(chain: Chain, cells: Cells, positions: Sequence[int]) -> Iterator[int]:
    """Yield those of some numeric columns of which the chain matches any value exactly."""
    if not positions:
        return
    start = chain.terms(_nudged(cells, positions, 0))
    # One trial of all the columns at once usually clears them.
    together = _rows_with_spikes(chain, cells, positions, start)
    if together is not None and not len(together):
        return
    for j in positions:
        rows = together if len(positions) == 1 else _rows_with_spikes(chain, cells, [j], start)
        if rows is None or _is_code_in_any_row(chain, cells, j, cells.numbers[j][rows]):
            yield j


def _is_code_in_any_row(chain: Chain, cells: Cells, j: int, suspects: Array) -> bool:
    """Tell whether one of some values has a spike in nearly any row that is given it."""
    values, counts = np.unique(suspects[~np.isnan(suspects)], return_counts=True)
    rows = np.unique(np.linspace(0, len(cells) - 1, _TRIAL_ROWS).astype(int))
    for value in values[np.argsort(-counts, kind="stable")[:_MAX_SUSPECTS]]:
        column = cells.numbers[j].copy()
        column[rows] = value
        trial = replace(cells, numbers=cells.numbers | {j: column})
        spikes = _rows_with_spikes(chain, trial, [j], chain.terms(_nudged(trial, [j], 0)))
        if spikes is None or np.isin(rows, spikes).mean() >= _MIN_SHARE_OF_ROWS:
            return True
    return False


def _rows_with_spikes(
    chain: Chain, cells: Cells, positions: Sequence[int], start: Terms
) -> Array | None:
    """Return the rows in which a term has a spike, or None if the steps refuse any nudge."""
    up = _terms_after_nudge(chain, cells, positions, 1)
    if up is None or up.shape != start.shape:
        return None
    jumps = _jumps(start, up)
    if not len(jumps[0]):
        return jumps[0]
    down = _terms_after_nudge(chain, cells, positions, -1)
    if down is None or down.shape != start.shape:
        return None
    jump = np.abs(up[jumps] - start[jumps])
    is_spike = np.abs(up[jumps] - down[jumps]) < _SAME_PLACE * jump
    if is_spike.any():
        # A step that adds noise of its own moves its terms without any nudge.
        is_spike &= chain.terms(_nudged(cells, positions, 0))[jumps] == start[jumps]
    return np.unique(jumps[0][is_spike])


def masked_value(chain: Chain, cells: Cells, j: int) -> float | None:
    """Return a wild reading that the chain treats as an empty cell, as ``x < -900`` may make it."""
    values = cells.numbers[j]
    present = values[np.isfinite(values)]
    low, median, high = np.quantile(present, [0.3, 0.5, 0.7]) if len(present) else np.zeros(3)
    is_wild = np.abs(values - median) > _WILD * (high - low)
    if high == low or not is_wild.any():
        return None
    ordinary = values[~is_wild]

    def terms(wild_values: Array | float) -> Terms:
        return chain.terms(
            with_changes(cells.table.values, {j: np.where(is_wild, wild_values, values)})
        )

    start = terms(values)
    try:
        is_like_empty = ~changed_rows(start, terms(np.nan))
    except (KeyError, TypeError, ValueError):
        return None
    # A step that ignores the column, or only tells high from low, passes that test too.
    nearest = np.clip(values, np.nanmin(ordinary), np.nanmax(ordinary))
    is_masked = is_wild & is_like_empty & changed_rows(start, terms(nearest))
    return float(values[is_masked][0]) if is_masked.any() else None


def _terms_after_nudge(
    chain: Chain, cells: Cells, positions: Sequence[int], sign: int
) -> Terms | None:
    """Return the terms of the nudged rows, or None if the steps refuse them."""
    # A step may just refuse values beyond the ends of the range, as a logarithm does below 0.
    for keep_range in False, True:
        try:
            return chain.terms(_nudged(cells, positions, sign, keep_range))
        except (KeyError, TypeError, ValueError):
            continue
    return None


def _nudged(cells: Cells, positions: Sequence[int], sign: int, keep_range: bool = False) -> object:
    """Return the table with each value of some columns moved a little, in the sign's direction."""
    changes = {}
    for j in positions:
        values = cells.numbers[j]
        moved = values + sign * _nudge_sizes(values) if sign else values
        changes[j] = np.clip(moved, np.nanmin(values), np.nanmax(values)) if keep_range else moved
    return with_changes(cells.table.values, changes)


def _nudge_sizes(values: Array) -> Array:
    """Return how far to move each value of a column."""
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    size = _NUDGE * np.maximum(np.abs(distinct), np.nanstd(values))
    size = np.fmin(size, _MAX_SHARE_OF_GAP * np.fmin(gaps[:-1], gaps[1:]))
    return np.maximum(size, np.abs(np.spacing(distinct)))[which]


def _jumps(start: Terms, moved: Terms) -> tuple[Array, Array]:
    """Return the rows and the columns of the terms that have moved by more than a little."""
    change = abs(moved - start)
    if sparse.issparse(start):
        mean = start.mean(axis=0)
        spread = np.sqrt(np.maximum((start * start).mean(axis=0) - mean**2, 0))
        rows, columns = change.nonzero()
    else:
        spread = start.std(axis=0)
        rows, columns = np.nonzero(change > _JUMP * spread)
    if not len(rows):
        return rows, columns
    limit = _JUMP * np.ravel(spread)[columns] + _ROUNDING * np.abs(start[rows, columns])
    is_jump = change[rows, columns] > limit
    return rows[is_jump], columns[is_jump]
