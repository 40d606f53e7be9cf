"""Traces that preprocessing leaves in columns. Each is a coincidence too exact for raw data.

Every fit looks for them, so each search first rules the usual case out in a few plain steps.
"""

import re

import numpy as np

from .._blocks.row_sample import RowSample
from .._utils.linalg import Array

LEAST_ROWS = 12
_TOL = 1e-6  # admits float32
_MAX_PAIRS = 200_000

# A column's position, and how it looks.
Trace = tuple[int, str]


def _is_varied(values: Array) -> bool:
    """Designed experiments have few levels, and exact coincidences by design."""
    return len(np.unique(values)) >= 8


def rescaled(seen: RowSample, means: Array, covariance: Array, noisy: list[int]) -> Trace | None:
    """A noisy column that has lost its units."""
    n = seen.count
    for j in noisy:
        mean, variance, low, high = means.item(j), covariance.item(j, j), np.nan, np.nan
        if seen.sums is not None and seen.extremes is not None and not np.isnan(seen.sums[0, j]):
            (mean, square), (low, high) = seen.sums[:, j] / n, seen.extremes[:, j] * [1, -1]
            variance = square - mean**2
        gap = min(abs(variance - 1), abs(variance * n / (n - 1) - 1))
        # Without centring it is one coincidence and not two, so it must be closer.
        if gap < (_TOL if abs(mean) < _TOL else 1e-11) and _is_varied(seen.sample[:, j]):
            return j, "standardised"
        if abs(high - 1) < _TOL and min(abs(low), abs(low + 1)) < _TOL:
            # Raw shares pile up at 0 and 1, and a grid is no reading.
            values = seen.sample[:, j]
            at_ends = np.count_nonzero((values <= low) | (values >= high))
            is_grid = abs(variance / (1 - low) ** 2 - (n + 1) / (n - 1) / 12) < 1e-9
            if at_ends <= 2 + len(values) / 100 and not is_grid and _is_varied(values):
                return j, "min-max scaled"
    return None


def rotated(
    seen: RowSample, mean: Array, covariance: Array, noisy: list[int], names: list[str]
) -> Trace | None:
    """A noisy column that is centred, and uncorrelated with another such column."""
    for j in noisy:
        if "pca" in names[j] and re.search(r"(^|__)[a-z]*pca\d+$", names[j]):
            return j, "rotated by PCA"
        if mean.item(j) ** 2 < 100 * _TOL**2 * covariance.item(j, j):
            limit = 10 * _TOL * np.sqrt(covariance.diagonal())
            others = (np.abs(mean) < limit) & (
                np.abs(covariance[j]) < limit * covariance[j, j] ** 0.5
            )
            if _is_varied(seen.sample[:, j]) and any(
                _is_varied(seen.sample[:, k]) for k in np.flatnonzero(others)[:3]
            ):
                return j, "rotated by PCA"
    return None


def expanded(seen: RowSample, noisy: list[int]) -> Trace | None:
    """A noisy column whose product with some column is a further column."""
    sample, p = seen.sample, seen.sample.shape[1]
    if p <= 5:
        row = sample[len(sample) // 2].tolist()
        if not any(abs(row[a] * b - c) <= _TOL * abs(c) for a in noisy for b in row for c in row):
            return None
    first = noisy[: max(_MAX_PAIRS // p, 1)]
    # A product's sum over the rows is a cross-product, which picks the few triples worth a look.
    rows = sample[:: len(sample) // 64 + 1]
    sums, cross = rows.sum(axis=0), rows[:, first].T @ rows
    order, slack = np.argsort(sums), 10 * _TOL * (np.abs(rows[:, first]).T @ np.abs(rows))
    low, high = np.searchsorted(sums[order], [cross - slack, cross + slack])
    for i, b in np.argwhere(high > low)[:1000].tolist():
        a, product = first[i], sample[:, first[i]] * sample[:, b]
        for c in order[low[i, b] : high[i, b]][:5].tolist():
            equal = (np.abs(product - sample[:, c]) <= _TOL * np.abs(product)).all()
            trivial = any(np.array_equal(product, sample[:, j]) for j in (a, b))
            if equal and not trivial and _is_varied(product):
                return a, "expanded into powers or products"
    return None


def imputed(seen: RowSample, mean: Array, noisy: list[int]) -> Trace | None:
    """A noisy column with a spike at its mean or median, where other values seldom repeat."""
    ordered = seen.sample.T.take(noisy, axis=0)
    ordered.sort()
    n, repeats = len(seen.sample), ordered[:, 2:] == ordered[:, :-2]
    if n < 2 * LEAST_ROWS or not repeats.any():
        return None
    for i in np.flatnonzero(repeats.any(axis=1)).tolist():
        j, column = noisy[i], ordered[i]
        values, counts = np.unique(column, return_counts=True)
        if len(values) < 8:
            continue
        nearest, top = np.abs(values - mean[j]).argmin(), counts.argmax()
        value = values[nearest]
        tol = _TOL / 5 if abs(value) < 1e38 and np.float32(value) == value else 1e-12
        at_mean = counts[nearest] >= 3 and abs(value - mean[j]) < tol * np.abs(column).max()
        # A mean is seldom a round number, as a recorded value that happens to equal it would be.
        if at_mean and float(f"{value:.6g}") != value:
            return j, "filled by an imputer"
        spike = counts[top] >= max(5, 0.02 * n, 5 * np.delete(counts, top).max())
        # A sample's median may miss the table's by a few ranks.
        near = 0 if n == seen.count else int(np.sqrt(n))
        central = column[(n - 1) // 2 - near] <= values[top] <= column[n // 2 + near]
        inside = 0 < top < len(values) - 1 and values[top] != 0
        if spike and central and inside and len(values) > (n - counts[top]) / 2:
            return j, "filled by an imputer"
    return None
