"""Signs that preprocessing leaves in columns. Each is a coincidence too exact for raw data.

Every fit looks for them, so each search first rules out the usual case in a few cheap steps.
"""

import re
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .._blocks.row_sample import RowSample
from .._utils.linalg import Array

MIN_ROWS = 12  # fewer have coincidences by chance
_TOL = 1e-6  # admits float32
# A variance of 1 without a mean of 0 is one coincidence and not two, so it must be closer.
_UNCENTRED_TOL = 1e-11
# Designed experiments have few levels, and exact coincidences by design.
_MIN_DISTINCT_VALUES = 8

# These bound the time that the search for products takes.
_MAX_PAIRS = 200_000
_SCREENED_ROWS = 64
_MAX_CANDIDATE_PAIRS = 1000
_MAX_CANDIDATE_COLUMNS = 5

# An imputer's spike has at least this many rows, this share of them, and this multiple of the count
# of the next commonest value.
_MIN_SPIKE_ROWS = 5
_MIN_SPIKE_SHARE = 0.02
_MIN_SPIKE_RATIO = 5


class Processing(Enum):
    """What may have been done to a column. Each value completes "The column looks ..."."""

    STANDARDISED = "standardised"
    MIN_MAX_SCALED = "min-max scaled"
    ROTATED = "rotated by PCA"
    EXPANDED = "expanded into powers or products"
    IMPUTED = "filled by an imputer"
    CHANGED = "changed by an earlier step"


@dataclass(frozen=True)
class Sign:
    """A column that looks processed, and how."""

    position: int
    processing: Processing


def _is_varied(values: Array) -> bool:
    return len(np.unique(values)) >= _MIN_DISTINCT_VALUES


def rescaled(rows: RowSample, means: Array, covariance: Array, noisy: list[int]) -> Sign | None:
    """Return the first noisy column that has lost its units, if any has."""
    n = rows.count
    for j in noisy:
        mean = means.item(j)
        variance = covariance.item(j, j)
        low = high = np.nan
        if rows.sums is not None and rows.extremes is not None and not np.isnan(rows.sums[0, j]):
            # A scaler ignores the weights, so the unweighted moments are the ones to test.
            mean, mean_square = rows.sums[:, j] / n
            variance = mean_square - mean**2
            low, high = rows.extremes[:, j] * [1, -1]
        gap = min(abs(variance - 1), abs(variance * n / (n - 1) - 1))
        if gap < (_TOL if abs(mean) < _TOL else _UNCENTRED_TOL) and _is_varied(rows.sample[:, j]):
            return Sign(j, Processing.STANDARDISED)
        if abs(high - 1) < _TOL and min(abs(low), abs(low + 1)) < _TOL:
            # Raw shares pile up at 0 and 1, and an even grid is no reading.
            values = rows.sample[:, j]
            n_at_ends = np.count_nonzero((values <= low) | (values >= high))
            is_grid = abs(variance / (1 - low) ** 2 - (n + 1) / (n - 1) / 12) < 1e-9
            if n_at_ends <= 2 + len(values) / 100 and not is_grid and _is_varied(values):
                return Sign(j, Processing.MIN_MAX_SCALED)
    return None


def rotated(
    rows: RowSample, mean: Array, covariance: Array, noisy: list[int], names: list[str]
) -> Sign | None:
    """Return the first noisy column that is centred, and uncorrelated with another such column."""
    for j in noisy:
        if "pca" in names[j] and re.search(r"(^|__)[a-z]*pca\d+$", names[j]):
            return Sign(j, Processing.ROTATED)
        if mean.item(j) ** 2 < 100 * _TOL**2 * covariance.item(j, j):
            limit = 10 * _TOL * np.sqrt(covariance.diagonal())
            is_centred = np.abs(mean) < limit
            is_uncorrelated = np.abs(covariance[j]) < limit * covariance[j, j] ** 0.5
            partners = np.flatnonzero(is_centred & is_uncorrelated)[:3]
            if _is_varied(rows.sample[:, j]) and any(
                _is_varied(rows.sample[:, k]) for k in partners
            ):
                return Sign(j, Processing.ROTATED)
    return None


def expanded(rows: RowSample, noisy: list[int]) -> Sign | None:
    """Return the first noisy column whose product with some column is a further column."""
    sample = rows.sample
    n_columns = sample.shape[1]
    if n_columns <= 5:
        # In a narrow table, one row is the quickest way to rule it out.
        row = sample[len(sample) // 2].tolist()
        if not any(abs(row[a] * b - c) <= _TOL * abs(c) for a in noisy for b in row for c in row):
            return None
    tested = noisy[: max(_MAX_PAIRS // n_columns, 1)]
    # A product's sum over the rows is a cross-product, which picks the few triples worth a look.
    screened = sample[:: len(sample) // _SCREENED_ROWS + 1]
    sums = screened.sum(axis=0)
    cross = screened[:, tested].T @ screened
    slack = 10 * _TOL * (np.abs(screened[:, tested]).T @ np.abs(screened))
    order = np.argsort(sums)
    low, high = np.searchsorted(sums[order], [cross - slack, cross + slack])
    for i, b in np.argwhere(high > low)[:_MAX_CANDIDATE_PAIRS].tolist():
        a = tested[i]
        product = sample[:, a] * sample[:, b]
        for c in order[low[i, b] : high[i, b]][:_MAX_CANDIDATE_COLUMNS].tolist():
            is_equal = (np.abs(product - sample[:, c]) <= _TOL * np.abs(product)).all()
            is_trivial = any(np.array_equal(product, sample[:, j]) for j in (a, b))
            if is_equal and not is_trivial and _is_varied(product):
                return Sign(a, Processing.EXPANDED)
    return None


def imputed(rows: RowSample, mean: Array, noisy: list[int]) -> Sign | None:
    """Return the first noisy column that has a spike at its mean or its median."""
    ordered = rows.sample.T.take(noisy, axis=0)
    ordered.sort()
    is_third_copy = ordered[:, 2:] == ordered[:, :-2]
    if len(rows.sample) < 2 * MIN_ROWS or not is_third_copy.any():
        return None
    for i in np.flatnonzero(is_third_copy.any(axis=1)).tolist():
        values, counts = np.unique(ordered[i], return_counts=True)
        if len(values) >= _MIN_DISTINCT_VALUES and (
            _repeats_mean(values, counts, mean[noisy[i]])
            or _has_spike_at_median(ordered[i], values, counts, rows.count)
        ):
            return Sign(noisy[i], Processing.IMPUTED)
    return None


def _repeats_mean(values: Array, counts: Array, mean: float) -> bool:
    """Tell whether three rows or more hold the column's very mean."""
    nearest = np.abs(values - mean).argmin()
    value = values[nearest]
    is_float32 = abs(value) < 1e38 and np.float32(value) == value
    tol = _TOL / 5 if is_float32 else 1e-12
    is_at_mean = counts[nearest] >= 3 and abs(value - mean) < tol * np.abs(values).max()
    # A mean is seldom a round number, as a recorded value that happens to equal it would be.
    return bool(is_at_mean and float(f"{value:.6g}") != value)


def _has_spike_at_median(ordered: Array, values: Array, counts: Array, n_table: int) -> bool:
    """Tell whether a sorted sample's commonest value is its median, where others seldom repeat."""
    n = len(ordered)
    top = counts.argmax()
    next_count = np.delete(counts, top).max()
    is_spike = counts[top] >= max(
        _MIN_SPIKE_ROWS, _MIN_SPIKE_SHARE * n, _MIN_SPIKE_RATIO * next_count
    )
    # A sample's median may miss the table's by a few ranks.
    slack = 0 if n == n_table else int(np.sqrt(n))
    is_central = ordered[(n - 1) // 2 - slack] <= values[top] <= ordered[n // 2 + slack]
    # Raw data pile up at zero and at their limits.
    is_inside = 0 < top < len(values) - 1 and values[top] != 0
    return bool(is_spike and is_central and is_inside and len(values) > (n - counts[top]) / 2)
