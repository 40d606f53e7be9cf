"""Steps that match a column's values exactly, as an encoder or a missing-value code does.

Corrected values would match none of them. Every value is nudged up and down. A term that jumps both
times, and to the same place, has a spike at that value. The edge of a bin makes it jump only once,
and a continuous step hardly moves it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from ..._input.cells import Cells
from ..._input.raw_tables import with_changes
from ..._utils.linalg import Array
from .chains import Chain, Terms

_NUDGE = 1e-6  # of a value or of its column's spread; single precision still sees it
_MAX_SHARE_OF_GAP = 1e-3  # to the nearest other value, so that a steep step stays nearly straight
_JUMP = 0.01  # of a term's standard deviation; a smaller spike does no harm
_ROUNDING = 1e-5  # of a term, which admits steps that work in single precision
_SAME_PLACE = 0.1  # of a jump: the most by which the two sides of a spike may differ


def coded_columns(chain: Chain, cells: Cells, positions: Sequence[int]) -> Iterator[int]:
    """Yield those of some numeric columns of which the chain matches any value exactly."""
    if not positions:
        return
    start = chain.terms(_nudged(cells, positions, 0))
    # One trial of all the columns at once usually clears them.
    if _has_spike(chain, cells, positions, start):
        for j in positions:
            if len(positions) == 1 or _has_spike(chain, cells, [j], start):
                yield j


def _has_spike(chain: Chain, cells: Cells, positions: Sequence[int], start: Terms) -> bool:
    """Tell whether some term of some row has a spike at its values of these columns."""
    up = _terms_after_nudge(chain, cells, positions, 1)
    if up is None or up.shape != start.shape:
        return True
    jumps = _jumps(start, up)
    if not len(jumps[0]):
        return False
    down = _terms_after_nudge(chain, cells, positions, -1)
    if down is None or down.shape != start.shape:
        return True
    jump = np.abs(up[jumps] - start[jumps])
    is_spike = np.abs(up[jumps] - down[jumps]) < _SAME_PLACE * jump
    if not is_spike.any():
        return False
    # A step that adds noise of its own moves its terms without any nudge.
    again = chain.terms(_nudged(cells, positions, 0))
    return bool((is_spike & (again[jumps] == start[jumps])).any())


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
