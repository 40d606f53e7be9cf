"""Passing and Bablok's (1983) cusum test of linearity."""

import numpy as np
from scipy import special

from ..._utils.linalg import EPS, Array

_ROUNDING = 16 * EPS  # of a residual or a position, as a share of the terms that it is made of


def linearity_pvalue(x: Array, y: Array, intercept: float, slope: float) -> float:
    """Test whether the points above and below the line alternate along it by chance."""
    residual = y - intercept - slope * x
    rounding = _ROUNDING * (np.abs(y) + np.abs(slope * x))
    side = np.sign(residual) * (np.abs(residual) > rounding)
    n_above = np.count_nonzero(side > 0)
    n_below = np.count_nonzero(side < 0)
    if not (n_above and n_below):
        return 1.0
    position = x + slope * y
    order = np.argsort(position)
    cusum = np.cumsum(np.where(side > 0, n_below, n_above)[order] * side[order])
    # Points at the same position along the line have no order.
    is_distinct = np.diff(position[order]) > _ROUNDING * np.abs(position[order[1:]])
    largest = np.abs(cusum[:-1][is_distinct]).max(initial=0) / np.sqrt(float(n_above) * n_below)
    # The paper's divisor suits a line that follows the points. Ties pin it, and then the sum
    # wanders as far as that of shuffled signs.
    sample = slice(None, None, len(y) // 200 + 1)
    is_pinned = (np.diff(np.sort(residual[sample])) <= rounding[sample].max()).mean() > 1 / 3
    return float(special.kolmogorov(largest / np.sqrt(n_below + (n_above if is_pinned else 1))))
