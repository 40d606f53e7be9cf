"""Second readings of some cells, and the classical error that they show.

If two readings err independently and alike, the error covariance V of one reading is half the
covariance of their difference. The mean of both has half that error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array
from ..._utils.statistics import nearest_covariance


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
