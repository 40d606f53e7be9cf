"""The variance from mistakes that are too rare for the checked rows to show.

If 2% of labels are wrong, a third of all samples of 50 show no mistake. A sandwich then takes the
proxy as perfect. As in Agresti and Coull's (1998) interval for a rare event, the variance is
instead that of a sample with two more mistakes. Such a mistake puts another row's value in a random
row.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._utils.linalg import Array
from ..._utils.statistics import weighted_quantiles
from .fits import Sample

_ADDED_MISTAKES = 2.0  # when none was seen
_ENOUGH_MISTAKES = 10  # with this many the sandwich is sound, and none is added
_MAX_LABELS = 12  # a column with more values stands in by this many of its quantiles


def one_hot_groups(values: Array, positions: list[int]) -> list[list[int]]:
    """Return some columns in groups, each of one column or of the indicators of one category."""
    groups: list[list[int]] = []
    is_binary = ((values == 0) | (values == 1)).all(axis=0)
    for j in positions:
        for group in groups if is_binary[j] else ():
            if is_binary[group[0]] and values[:, [*group, j]].sum(axis=1).max() <= 1:
                group.append(j)
                break
        else:
            groups.append([j])
    return groups


def count_mistakes(reading: Array, true: Array, copies: Array) -> float:
    """Return how many rows' readings are wrong, in the coding that makes the fewest so."""
    differing = float(copies @ (reading != true).any(axis=1))
    if len(np.unique(reading[: 20 * _MAX_LABELS], axis=0)) > _MAX_LABELS:
        return differing
    read, actual = (np.unique(v, axis=0, return_inverse=True)[1].ravel() for v in (reading, true))
    if read.max() >= _MAX_LABELS:
        return differing
    table = np.zeros((read.max() + 1, actual.max() + 1))
    np.add.at(table, (read, actual), copies)
    return min(differing, float(table.sum() - table.max(axis=1).sum()))


def unseen_covariance(
    sample: Sample, rows: Array, reading: Array, true: Array, effect: Callable[[Array], Array]
) -> Array | float:
    """Return the covariance of the added mistakes, for some columns of the checked ``rows``.

    ``effect`` takes one row of other values to the change in each row's influence on the answer,
    ``(rows, parameters)``, if it had those.
    """
    copies = sample.weight[rows] / sample.copy_weight[rows]
    n_added = _ADDED_MISTAKES * (1 - count_mistakes(reading, true, copies) / _ENOUGH_MISTAKES)
    # Only the unchecked rows can hold a mistake that was not seen.
    n_added *= 1 - len(rows) / len(sample.y)
    if n_added <= 0:
        return 0.0
    total = 0.0
    total_chance = 0.0
    for values, share in _stand_ins(reading, sample.weight[rows]):
        chance = share * copies * (reading != values).any(axis=1)
        change = effect(values) * sample.copy_weight[rows, None]
        total = total + (change.T * chance) @ change
        total_chance += chance.sum()
    return n_added * total / (total_chance or 1.0)


def _stand_ins(reading: Array, weight: Array) -> Iterator[tuple[Array, float]]:
    """Yield the values that a mistake may have, each with its share."""
    distinct, codes = np.unique(reading, axis=0, return_inverse=True)
    if len(distinct) <= _MAX_LABELS or reading.shape[1] > 1:
        yield from zip(distinct, np.bincount(codes.ravel(), weight) / weight.sum(), strict=True)
        return
    # Equal values are merged first, so that weights give what repeated rows do.
    levels = (np.arange(_MAX_LABELS) + 0.5) / _MAX_LABELS
    for value in weighted_quantiles(distinct[:, 0], np.bincount(codes.ravel(), weight), levels):
        yield np.array([value]), 1 / _MAX_LABELS
