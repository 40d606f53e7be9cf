"""Bland and Altman's (1986) limits of agreement."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._blocks.rows import Partition
from .._diagnostics.uneven_scatter import spread_trend
from .._input.fit_data import read_data, scan
from .._utils.linalg import Array
from .._utils.params import check_between, check_flag, check_level
from .._utils.warnings import cite, warn
from ..exceptions import ErrorModelWarning
from ..results import Agreement


def read_differences(x: ArrayLike, y: ArrayLike, percent: bool) -> tuple[Array, Array]:
    """Each pair's mean, and y - x: as it is, or in percent of that mean."""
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
    mean, difference = (block.X + block.y)[:, 0] / 2, (block.y - block.X)[:, 0]
    if not check_flag(percent, "percent"):
        return mean, difference
    if count := np.count_nonzero((block.X <= 0) | (block.y <= 0)):
        raise ValueError(
            f"percent=True needs positive readings, and {count} pair(s) have one that is not."
        )
    return mean, 100 * difference / mean


def _quantiles(n: int, z: float, tails: Array) -> Array:
    """Those of ``(mean + z sigma - sample mean) / s``: a noncentral t, over the root of n."""
    return stats.nct.ppf(tails, n - 1, z * np.sqrt(n)) / np.sqrt(n)


def _doubts(mean: Array, difference: Array, percent: bool) -> list[str]:
    n, centred, found = len(mean), difference - difference.mean(), []
    rounding = 1e-12 * (100 if percent else np.abs(mean).max())
    if n < 10 or not np.ptp(mean) or centred.std() <= rounding:
        return []
    other = "percent=False" if percent else "percent=True"
    r, pvalue = stats.spearmanr(mean, difference)
    if pvalue < 0.001 and abs(r) > 0.3:
        found.append(
            f"The differences {'rise' if r > 0 else 'fall'} with the level (rank correlation "
            f"{r:.2f}), so one bias does not describe them. Fit a line, and use method_bias."
        )
    if not 2 / 3 < (trend := spread_trend(mean, centred, np.ones(n))) < 1.5:
        found.append(
            f"The differences of the highest third of the pairs scatter {trend:.2g} times as much "
            "as those of the lowest, so the limits are too wide at one end and too narrow at the "
            f"other. {f'Try {other}.' if (trend > 1) != percent else 'Narrow the range.'}"
        )
    if not found and n >= 20 and (kurtosis := stats.kurtosis(centred)) > max(1.5, 25 / np.sqrt(n)):
        found.append(
            f"The differences have outliers or heavy tails (excess kurtosis {kurtosis:.1f}). The "
            "limits assume a normal law, and their intervals are too narrow."
        )
    return found


def agreement(
    mean: Array, difference: Array, percent: bool, coverage: float, confidence_level: float
) -> Agreement:
    """The limits, with intervals that are exact for normal differences."""
    z = float(special.ndtri((1 + check_between(coverage, "coverage", 0, 1)) / 2))
    tails = (1 + check_level(confidence_level) * np.array([-1, 1])) / 2
    n, bias, std = len(mean), float(difference.mean()), float(difference.std(ddof=1))
    reach = std * _quantiles(n, z, tails)
    notes = [
        ErrorModelWarning(cite("uneven-differences", message))
        for message in _doubts(mean, difference, percent)
    ]
    for note in notes:
        warn(note)
    return Agreement(
        bias=bias,
        lower=bias - z * std,
        upper=bias + z * std,
        bias_interval=bias + special.stdtrit(n - 1, tails) * std / np.sqrt(n),
        lower_interval=bias - reach[::-1],
        upper_interval=bias + reach,
        std=std,
        n_samples=n,
        percent=bool(percent),
        coverage=coverage,
        confidence_level=confidence_level,
        warnings=list(map(str, notes)),
    )
