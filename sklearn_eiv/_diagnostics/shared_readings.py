"""The warning for rows that share one reading, and so one error, as the trials of a group do.

Independent readings tie only by rounding, and then lie on a grid. Values that nearly all repeat,
with uneven gaps between them and with different outcomes, are each one reading of a group.
"""

import numpy as np

from .._blocks.rows import Partition
from .._input.fit_data import Data
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import InputWarning

_MAX_ROWS = 20_000  # only the first rows are read, and only
_MAX_COLUMNS = 5  # the first noisy columns
_MIN_GROUPS = 15
_MIN_COPIES = 4  # with fewer, the intervals are only a little too narrow
_MIN_SHARED = 0.9  # of the distinct values; heaped data also have many that occur once
_MIN_MIXED = 0.2  # of the distinct values, whose rows differ in y; exact copies do not
# The median of |log(gap / next gap)| is 0 on a grid, and log 3 for values drawn at random.
_MIN_UNEVENNESS = 0.55


def check_shared_readings(data: Data, is_noisy: Array, sampling: bool) -> list[Warning]:
    """Return a warning if rows in memory seem to share readings, and no clusters were given."""
    positions = np.flatnonzero(is_noisy[: data.columns.count])[:_MAX_COLUMNS]
    if data.clustered or not isinstance(data.rows, Partition) or not positions.size:
        return []
    readings = np.asarray(data.rows.X[:_MAX_ROWS])
    for j in positions.tolist():
        ordered = np.sort(readings[:, j])
        n_ties = np.count_nonzero(ordered[1:] == ordered[:-1])
        if n_ties < _MIN_MIXED * (len(ordered) - n_ties):
            continue
        block = data.rows.take(slice(0, _MAX_ROWS))
        counts = 1.0 * (block.counts > 0) if sampling else block.counts
        counted = counts > 0
        if _are_shared(readings[counted, j], block.y[counted, 0], counts[counted]):
            message = (
                f"Rows with different outcomes share each value of column "
                f"{data.columns.labels[j]!r}. If they share one reading, as the trials of a group "
                "do, they share its error too, and the standard errors are too small. Give each "
                "row's group as clusters."
            )
            return [InputWarning(cite("shared-readings", message))]
    return []


def _are_shared(readings: Array, y: Array, counts: Array) -> bool:
    """Tell whether a column's ties are too many and too irregular to come from rounding."""
    values, first, group = np.unique(readings, return_index=True, return_inverse=True)
    if len(values) < _MIN_GROUPS:
        return False
    is_shared = np.bincount(group, counts) >= _MIN_COPIES
    is_mixed = np.bincount(group, y != y[first][group]) > 0
    unevenness = np.median(np.abs(np.diff(np.log(np.diff(values.astype(np.float64))))))
    return bool(
        is_shared.mean() >= _MIN_SHARED
        and is_mixed.mean() >= _MIN_MIXED
        and unevenness > _MIN_UNEVENNESS
    )
