"""A check that the scatter does not change with true x, which the contrast itself hardly shows.

If it does, the square of the residual ``e = y - b x`` goes with both x and y. A skewed error ties
it to its own variable alone. If both errors are skewed it goes with both, but the joint cumulant of
``(e, e, x, y)`` is then zero, while a scatter that follows a skewed x makes that large too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning

_LIMIT = 2.0  # standard errors, for x and for y
_SHARE = 0.3  # of the cumulant that a variance linear in x would give
Columns = Callable[[Block], tuple[Array, Array, Array]]


def uneven_scatter(rows: Rows, columns: Columns, slope: float, r: float) -> list[Warning]:
    """A warning, if it does. ``columns`` ends in x and y, in standard units with correlation r."""
    sums = rows.sum(partial(_sums, columns, slope))
    with_x, with_y, with_both, square, skew = sums[1:] / sums[0]
    variance = 1 - 2 * slope * r + slope**2
    z = np.array([with_x, with_y]) * np.sqrt(sums[0] / max(square - variance**2, 1e-300))
    cumulant = with_both - variance * r - 2 * (r - slope) * (1 - slope * r)
    expected = with_x * skew * slope / r
    # On a symmetric x the cumulant says nothing, and the contrast's own test has power.
    if abs(skew) * np.sqrt(sums[0]) < 6:
        return []
    if z[0] * z[1] < 0 or np.abs(z).min() < _LIMIT or cumulant * expected < _SHARE * expected**2:
        return []
    message = (
        f"The scatter of y {'grows' if z[0] > 0 else 'falls'} with x. That biases the slope, and "
        "its interval may miss. Try logarithms, or state the error to AdditiveEIVRegressor."
    )
    return [ErrorModelWarning(cite("unknown-errors", message))]


def _sums(columns: Columns, slope: float, block: Block) -> Array:
    _, x, y = columns(block)
    square = (y - slope * x) ** 2
    own = [np.ones(len(x)), square * x, square * y, square * x * y, square**2, x * x * y]
    return np.array(own) @ block.counts
