"""A check that the scatter does not change with true x, which the contrast itself hardly shows.

If it does, the square of the residual ``e = y - b x`` goes with both x and y. A skewed error ties
it to its own variable alone. If both errors are skewed it goes with both, but the joint cumulant of
``(e, e, x, y)`` is then zero, while a scatter that follows a skewed x makes that large too.
"""

from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .units import Standardised

_MIN_Z = 2.0  # the squared residual must go with both x and y by this many standard errors
_MIN_CUMULANT_SHARE = 0.3  # of the cumulant that a variance linear in x would give
# On a symmetric x the cumulant says nothing, and the contrast's own test has power. So the mean of
# x^2 y must be at least this over the root of n.
_MIN_SKEWNESS = 6.0


def check_uneven_scatter(rows: Rows, units: Standardised, slope: float) -> list[Warning]:
    """Return a warning if the scatter about this standardised slope changes with x."""
    r = units.correlation
    n, *sums = rows.sum(partial(_sums, units, slope))
    with_x, with_y, with_both, fourth_moment, skewness = np.array(sums) / n
    if abs(skewness) * np.sqrt(n) < _MIN_SKEWNESS:
        return []
    variance = 1 - 2 * slope * r + slope**2
    z = np.array([with_x, with_y]) * np.sqrt(n / max(fourth_moment - variance**2, 1e-300))
    if z[0] * z[1] < 0 or np.abs(z).min() < _MIN_Z:
        return []
    cumulant = with_both - variance * r - 2 * (r - slope) * (1 - slope * r)
    expected = with_x * skewness * slope / r
    if cumulant * expected < _MIN_CUMULANT_SHARE * expected**2:
        return []
    message = (
        f"The scatter of y {'grows' if z[0] > 0 else 'falls'} with x. That biases the slope, and "
        "its interval may miss. Try logarithms, or state the error to AdditiveEIVRegressor."
    )
    return [ErrorModelWarning(cite("unknown-errors", message))]


def _sums(units: Standardised, slope: float, block: Block) -> Array:
    """Return a block's sums of 1, ``e^2 x``, ``e^2 y``, ``e^2 x y``, ``e^4`` and ``x^2 y``."""
    _, x, y = units.columns(block)
    square = (y - slope * x) ** 2
    terms = [np.ones(len(x)), square * x, square * y, square * x * y, square**2, x * x * y]
    return np.array(terms) @ block.counts
