"""Bland and Altman's (1986) limits of agreement."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._blocks.rows import Partition
from .._diagnostics.uneven_scatter import spread_trend
from .._input.fit_data import read_data, scan
from .._input.raw_tables import for_rows
from .._utils.linalg import Array
from .._utils.params import check_between, check_flag, check_level
from .._utils.warnings import cite, warn
from ..exceptions import ErrorModelWarning
from ..results import Agreement

# The checks of the differences. Each asks for an effect that is both significant and large, so that
# neither a small table nor a large one is warned of for little reason.
_MIN_PAIRS_TO_CHECK = 10
_DRIFT_LEVEL = 0.001  # of the test of the rank correlation between the means and the differences
_MIN_DRIFT_CORRELATION = 0.3
_MAX_SPREAD_RATIO = 1.5  # between the highest and the lowest third of the pairs, either way round
_MIN_PAIRS_FOR_KURTOSIS = 20
_MAX_KURTOSIS = 1.5
# The sample kurtosis of normal data has a standard error of about 5 / sqrt(n), so this is five of
# those.
_MAX_KURTOSIS_TIMES_ROOT_N = 25
# Differences that vary by less than this share of the readings vary only by rounding.
_ROUNDING = 1e-12


def read_differences(x: ArrayLike, y: ArrayLike, percent: bool) -> tuple[Array, Array]:
    """Return each pair's mean, and y - x, either as it is or in percent of that mean."""
    x = for_rows(x)
    y = for_rows(y)
    for name, readings in ("x", x), ("y", y):
        if np.ndim(readings) == 2 and np.shape(readings)[1] > 1:
            raise ValueError(
                f"{name} must be one measurement of each sample; it has {np.shape(readings)[1]} "
                "columns. If they are replicates, give one of them for the agreement of single "
                "readings. Their mean gives narrower limits, which hold only for such means."
            )
    if np.ndim(x) == 1:
        x = x.to_frame() if hasattr(x, "to_frame") else np.reshape(x, (-1, 1))
    data = read_data(x, y)
    if data.columns.count > 1:
        raise ValueError(f"x must be one measurement; it has {data.columns.count} columns.")
    if data.columns.units and data.columns.y_units and data.columns.units != data.columns.y_units:
        raise ValueError(
            "x and y are in different units. Convert one, so that they can be subtracted."
        )
    scan(data, min_rows=3)
    assert isinstance(data.rows, Partition)
    block = data.rows.take(slice(0, len(data.rows)))
    mean = (block.X + block.y)[:, 0] / 2
    difference = (block.y - block.X)[:, 0]
    if not check_flag(percent, "percent"):
        return mean, difference
    if count := np.count_nonzero((block.X <= 0) | (block.y <= 0)):
        raise ValueError(
            f"percent=True needs positive readings, and {count} pair(s) have one that is not."
        )
    return mean, 100 * difference / mean


def _limit_quantiles(n: int, z: float, probabilities: Array) -> Array:
    """Return quantiles of ``(mean + z sigma - sample mean) / s``, for n normal values.

    That ratio, times the root of n, is a noncentral t with noncentrality ``z sqrt(n)``.
    """
    return stats.nct.ppf(probabilities, n - 1, z * np.sqrt(n)) / np.sqrt(n)


def _check_differences(mean: Array, difference: Array, percent: bool) -> list[Warning]:
    """Return a warning for each way in which the differences do not follow one normal law."""
    n = len(mean)
    centred = difference - difference.mean()
    rounding = _ROUNDING * (100 if percent else np.abs(mean).max())
    if n < _MIN_PAIRS_TO_CHECK or not np.ptp(mean) or centred.std() <= rounding:
        return []
    messages = []

    correlation, pvalue = stats.spearmanr(mean, difference)
    if pvalue < _DRIFT_LEVEL and abs(correlation) > _MIN_DRIFT_CORRELATION:
        direction = "rise" if correlation > 0 else "fall"
        messages.append(
            f"The differences {direction} with the level (rank correlation {correlation:.2f}), so "
            "one bias does not describe them. Fit a line, and use method_bias."
        )

    spread_ratio = spread_trend(mean, centred, np.ones(n))
    if not 1 / _MAX_SPREAD_RATIO < spread_ratio < _MAX_SPREAD_RATIO:
        # Percentages can even out a spread that grows with the level, and plain differences one
        # that shrinks as a percentage.
        other_scale_helps = (spread_ratio > 1) != percent
        advice = f"Try percent={not percent}." if other_scale_helps else "Narrow the range."
        messages.append(
            f"The differences of the highest third of the pairs scatter {spread_ratio:.2g} times "
            "as much as those of the lowest, so the limits are too wide at one end and too narrow "
            f"at the other. {advice}"
        )

    # An uneven spread would also raise the kurtosis, so the tails are checked only if all is well.
    if not messages and n >= _MIN_PAIRS_FOR_KURTOSIS:
        kurtosis = stats.kurtosis(centred)
        if kurtosis > max(_MAX_KURTOSIS, _MAX_KURTOSIS_TIMES_ROOT_N / np.sqrt(n)):
            messages.append(
                f"The differences have outliers or heavy tails (excess kurtosis {kurtosis:.1f}). "
                "The limits assume a normal law, and their intervals are too narrow."
            )
    return [ErrorModelWarning(cite("uneven-differences", message)) for message in messages]


def agreement(
    mean: Array, difference: Array, percent: bool, coverage: float, confidence_level: float
) -> Agreement:
    """Return the limits of agreement, with intervals that are exact for normal differences."""
    z = float(special.ndtri((1 + check_between(coverage, "coverage", 0, 1)) / 2))
    probabilities = (1 + check_level(confidence_level) * np.array([-1, 1])) / 2
    n = len(mean)
    bias = float(difference.mean())
    std = float(difference.std(ddof=1))
    # The upper limit's interval, measured from the bias. The lower limit's is its mirror image.
    offsets = std * _limit_quantiles(n, z, probabilities)
    notes = _check_differences(mean, difference, percent)
    for note in notes:
        warn(note)
    return Agreement(
        bias=bias,
        lower=bias - z * std,
        upper=bias + z * std,
        bias_interval=bias + special.stdtrit(n - 1, probabilities) * std / np.sqrt(n),
        lower_interval=bias - offsets[::-1],
        upper_interval=bias + offsets,
        std=std,
        n_samples=n,
        percent=bool(percent),
        coverage=coverage,
        confidence_level=confidence_level,
        warnings=list(map(str, notes)),
    )
