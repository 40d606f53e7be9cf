"""Measures of how the scatter of residuals changes with the level of the readings."""

import numpy as np
from scipy import special

from .._utils.linalg import Array

# A trend is reported only if it is significant at this level, so false alarms are rare.
_TREND_LEVEL = 0.001
_MIN_ROWS_IN_THIRD = 5  # the test takes the logarithm of each third's mean to be normal
# The variance of |z| over its squared mean, for normal z. Heavy tails make it larger.
_NORMAL_RELATIVE_VARIANCE = np.pi / 2 - 1

# The line of the standard deviation is fitted to at most this many rows, which bounds its cost.
_MAX_ROWS = 10_000
# The candidates for the share of the mean standard deviation that is proportional to the level.
_PROPORTIONAL_SHARES = np.array([0, 0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# A line that is not flat must raise the log-likelihood by this much, which is about the 5% point of
# a likelihood-ratio test of one parameter.
_SLOPE_PENALTY = 2


def spread_trend(level: Array, residual: Array, counts: Array) -> float:
    """Return the mean absolute residual in the highest third of the rows over that in the lowest.

    The result is 1 unless the two means differ significantly.
    """
    order = np.argsort(level, kind="stable")
    size = np.abs(residual[order])
    counts = counts[order]
    quantile = (np.cumsum(counts) - counts / 2) / counts.sum()
    means = []
    log_ratio_variance = 0.0
    for third in quantile > 2 / 3, quantile < 1 / 3:
        n = counts[third].sum()
        if n < _MIN_ROWS_IN_THIRD:
            return 1.0
        mean = counts[third] @ size[third] / n
        if not mean > 0:
            return 1.0
        means.append(mean)
        # By the delta method, the variance of the mean's logarithm is the relative variance over n.
        relative_variance = counts[third] @ (size[third] / mean - 1) ** 2 / n
        log_ratio_variance += max(relative_variance, _NORMAL_RELATIVE_VARIANCE) / n
    ratio = means[0] / means[1]
    is_significant = np.log(ratio) ** 2 > special.chdtri(1, _TREND_LEVEL) * log_ratio_variance
    return float(ratio) if is_significant else 1.0


def spread_line(level: Array, size: Array) -> Array:
    """Return the intercept and slope of the residuals' standard deviation, as a line in the level.

    It rests on their absolute values, ``size``, and not on their squares, so that outliers move it
    little.
    """
    stride = len(level) // _MAX_ROWS + 1
    level = level[::stride]
    size = size[::stride]
    # Each candidate line is 1 at the mean level, and is then scaled to the residuals.
    shares = _PROPORTIONAL_SHARES
    lines = np.column_stack([1 - shares, shares / (level.mean() or 1)])
    shapes = lines[:, :1] + lines[:, 1:] * level
    # A normal law's standard deviation is sqrt(pi / 2) times its mean absolute value.
    scales = (size / shapes).sum(axis=1) / (len(size) - 1) * np.sqrt(np.pi / 2)
    # This is minus the normal log-likelihood, up to a constant. An exact fit has a scale of zero.
    loss = len(size) * np.log(scales + 1e-300) + np.log(shapes).sum(axis=1)
    loss += _SLOPE_PENALTY * (shares > 0)
    return (lines * scales[:, None])[loss.argmin()]
