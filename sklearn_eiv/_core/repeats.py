"""Second readings of some cells, and the classical error that they show.

If two readings err independently and alike, the error covariance V of one reading is half the
covariance of their difference. The mean of both has half that error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..exceptions import ErrorModelWarning
from .linalg import Array, positive_part, unit_diagonal
from .questions import cite

# The level of each of a column's comparisons of its two readings.
_LEVEL = 0.002


@dataclass(frozen=True)
class Repeats:
    """Rows lie on the last axis."""

    positions: list[int]  # of the columns in X
    change: Array  # (q, n) from the first reading to the mean of both; NaN if there is no second
    covariance: Array  # (q, q) of one reading's errors

    def changes_in(self, positions: list[int]) -> Array:
        """Return ``change`` for other columns, some of which may have no second reading."""
        change = np.full((len(positions), self.change.shape[1]), np.nan)
        change[[positions.index(j) for j in self.positions]] = self.change
        return change


def patterns(change: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows that have second readings in the same columns, and their factors of V."""
    is_repeated = ~np.isnan(change)
    rows = np.flatnonzero(is_repeated.any(axis=0))
    distinct, group = np.unique(is_repeated[:, rows], axis=1, return_inverse=True)
    for k, columns in enumerate(distinct.T):
        yield rows[group.ravel() == k], np.where(columns | columns[:, None], 0.5, 1.0)


def mean_factors(change: Array, weight: Array) -> Array:
    """Return the mean over the rows of their factors of V."""
    is_single = np.isnan(change).astype(float)
    return 0.5 + 0.5 * (is_single * weight) @ is_single.T / weight.sum()


def estimate_repeats(positions: list[int], first: Array, second: Array, weight: Array) -> Repeats:
    """Estimate V from ``(q, n)`` readings. A shift between the two is not counted as error."""
    difference = second - first
    pair_weight = ~np.isnan(difference) * weight
    shift = np.nansum(difference * pair_weight, axis=1) / pair_weight.sum(axis=1)
    difference -= shift[:, None]
    centred = np.nan_to_num(difference)
    together = pair_weight @ (pair_weight > 0).T
    count = (pair_weight > 0).astype(float) @ (pair_weight > 0).T
    covariance = (centred * weight) @ centred.T / np.maximum(together, 1e-300) / 2
    covariance *= count / np.maximum(count - 1, 1)
    return Repeats(positions, difference / 2, nearest_covariance(covariance))


def nearest_covariance(pairwise: Array) -> Array:
    """Return a valid covariance with these variances. One from different rows may not be."""
    correlation, scale = unit_diagonal(pairwise)
    return unit_diagonal(positive_part(correlation))[0] * scale * scale[:, None]


def check_readings_alike(
    first: Array, second: Array, y: Array, weight: Array, label: str
) -> list[Warning]:
    """Return a warning if paired readings differ in mean, in spread or in their relation to y."""
    difference = second - first
    total = second + first
    centred = difference - np.average(difference, weights=weight)
    scores = {
        "mean": [difference],
        "spread": [centred * (total - np.average(total, weights=weight))],
    }
    scores["relation to y"] = [centred * (row - np.average(row, weights=weight)) for row in y]
    aspects = [
        aspect
        for aspect, tests in scores.items()
        if any(_pvalue_of_mean(test, weight) < _LEVEL / len(tests) for test in tests)
    ]
    if not aspects:
        return []
    message = (
        f"The two readings of column {label!r} differ in their {' and '.join(aspects)}. x_repeat "
        "takes both to be the true value plus independent errors of the same kind, so the "
        "correction may be wrong. Give true values of some rows as x_true, which assumes none of "
        "that."
    )
    return [ErrorModelWarning(cite("proxy-mistakes", message))]


def _pvalue_of_mean(scores: Array, weight: Array) -> float:
    weighted = scores * weight
    return float(2 * special.ndtr(-abs(weighted.sum()) / (np.linalg.norm(weighted) or 1.0)))
