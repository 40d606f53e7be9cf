"""Checks that two readings of a column have errors of mean zero and of the same kind."""

import numpy as np
from scipy import special

from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning

# The level of each of a column's comparisons of its two readings.
_LEVEL = 0.002


def check_repeated_labels(reading: Array, repeat: Array, label: str) -> list[Warning]:
    """Return a warning if paired readings are labels of two values."""
    if len(np.union1d(reading, repeat)) != 2:
        return []
    message = (
        f"Column {label!r} and its x_repeat are both labels of two values. A label can err only "
        "towards the other one, so its mistakes do not have mean zero, and the coefficient comes "
        "out too large. Labels need x_true."
    )
    return [ErrorModelWarning(cite("proxy-mistakes", message))]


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
