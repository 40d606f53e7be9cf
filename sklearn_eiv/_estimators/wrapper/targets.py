"""y as rows of numbers, for the models of the true values to condition on."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._utils.linalg import Array
from ..._utils.memory import check_memory
from ..._utils.statistics import mean_ranks

_COPIES = 4  # of the indicators, that are held at the peak


def target_rows(y: Array, classes: bool) -> Array:
    """Return the columns of y, or indicators of all its classes but the first."""
    if not classes:
        return y.reshape(len(y), -1).T
    codes = np.unique(y, return_inverse=True)[1]
    what = f"The indicators of {codes.max() + 1:,} classes"
    check_memory(_COPIES * int(codes.max()) * len(y), what, "Merge rare classes.")
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def normal_scores_if_skewed(rows: Array) -> tuple[Array, Array]:
    """Return the normal scores of the targets whose skewness is above 1, and which those are.

    A few huge values of a skewed y would otherwise decide what it says of X.
    """
    centred = rows - rows.mean(axis=1, keepdims=True)
    is_skewed = np.abs((centred**3).mean(axis=1)) > centred.std(axis=1) ** 3
    ranks = np.reshape([mean_ranks(row) for row in rows[is_skewed]], (-1, rows.shape[1]))
    return special.ndtri(ranks / (rows.shape[1] + 1)), is_skewed


def standardised(rows: Array, weight: Array) -> Array:
    """Return rows of numbers with a weighted mean of 0, and a variance of 1 unless it is 0."""
    centred = rows - (rows @ weight / weight.sum())[:, None]
    std = np.sqrt(centred**2 @ weight / weight.sum())
    return centred / np.where(std > 0, std, 1)[:, None]


@dataclass(frozen=True)
class Targets:
    """y for the draws of checked columns."""

    rows: Array  # standardised: the targets or indicators, and then any normal scores
    symmetric: Array  # a row for each target of a regressor: its normal scores, if it has any
    codes: Array | None  # of a classifier's classes


def make_targets(y: Array, classes: bool, weight: Array | None) -> Targets:
    """Return the forms of y."""
    weight = np.ones(len(y)) if weight is None else weight
    rows = target_rows(y, classes)
    symmetric = np.arange(len(rows))
    if classes:
        return Targets(standardised(rows, weight), symmetric, np.unique(y, return_inverse=True)[1])
    counted, is_skewed = normal_scores_if_skewed(rows[:, weight > 0])
    scores = np.zeros((len(counted), len(y)))
    scores[:, weight > 0] = counted
    symmetric[is_skewed] = len(rows) + np.arange(len(scores))
    return Targets(standardised(np.vstack([rows, scores]), weight), symmetric, None)
