"""Traces that preprocessing leaves in columns. Each is a coincidence too exact for raw data."""

import re

import numpy as np

from .glimpse import Glimpse
from .linalg import Array

_TOL = 1e-6  # admits float32
_LEAST_ROWS = 12
_MAX_PAIRS = 200_000

# A column's position, and how it looks.
Trace = tuple[int, str]


def rescaled(seen: Glimpse, mean: Array, covariance: Array, noisy: Array) -> Trace | None:
    """A noisy column that has lost its units."""
    if seen.count < _LEAST_ROWS:
        return None
    n, variance = seen.count, covariance.diagonal()
    if seen.sums is not None:
        own, watched = seen.sums / n, ~np.isnan(seen.sums[0])
        mean = np.where(watched, own[0], mean)
        variance = np.where(watched, own[1] - own[0] ** 2, variance)
    gap = np.minimum(np.abs(variance - 1), np.abs(variance * n / (n - 1) - 1))
    for j in np.flatnonzero(noisy & (gap < _TOL)).tolist():
        # Without centring it is one coincidence and not two, so it must be closer.
        if (abs(mean[j]) < _TOL or gap[j] < 1e-11) and _is_varied(seen.sample[:, j]):
            return j, "standardised"
    if seen.extremes is not None:
        low, high = seen.extremes[0], -seen.extremes[1]
        spans = (np.abs(high - 1) < _TOL) & (np.minimum(np.abs(low), np.abs(low + 1)) < _TOL)
        for j in np.flatnonzero(noisy & spans).tolist():
            # Raw shares pile up at 0 and 1, and a grid is no reading.
            values = seen.sample[:, j]
            at_ends = np.count_nonzero((values <= low[j]) | (values >= high[j]))
            is_grid = abs(variance[j] / (1 - low[j]) ** 2 - (n + 1) / (n - 1) / 12) < 1e-9
            if at_ends <= 2 + len(values) / 100 and not is_grid and _is_varied(values):
                return j, "min-max scaled"
    return None


def _is_varied(values: Array) -> bool:
    """Designed experiments have few levels, and exact coincidences by design."""
    return len(np.unique(values)) >= min(_LEAST_ROWS, 8)


def rotated(
    seen: Glimpse, mean: Array, covariance: Array, noisy: Array, names: list[str]
) -> Trace | None:
    """A noisy column that is centred, and uncorrelated with another such column."""
    for j in np.flatnonzero(noisy).tolist():
        if "pca" in names[j] and re.search(r"(^|__)\w*pca\d+$", names[j]):
            return j, "rotated by PCA"
    spread = np.sqrt(covariance.diagonal())
    centred = np.abs(mean) < 10 * _TOL * spread
    if seen.count < _LEAST_ROWS or np.count_nonzero(centred) < 2:
        return None
    for j in np.flatnonzero(noisy & centred).tolist():
        others = centred & (np.abs(covariance[j]) < 10 * _TOL * spread * spread[j])
        if any(_is_varied(seen.sample[:, [j, k]].min(axis=1)) for k in np.flatnonzero(others)[:3]):
            return j, "rotated by PCA"
    return None


def expanded(seen: Glimpse, noisy: Array) -> Trace | None:
    """A noisy column whose product with some column is a further column."""
    sample, p = seen.sample, seen.sample.shape[1]
    if len(sample) < _LEAST_ROWS or p < 2:
        return None
    first = np.flatnonzero(noisy)[: max(_MAX_PAIRS // p, 1)]
    # A product's sum over the rows is a cross-product, which picks the few triples worth a look.
    rows = sample[:: len(sample) // 64 + 1]
    sums, cross = rows.sum(axis=0), rows[:, first].T @ rows
    order, slack = np.argsort(sums), 10 * _TOL * (np.abs(rows[:, first]).T @ np.abs(rows))
    low, high = np.searchsorted(sums[order], [cross - slack, cross + slack])
    for i, b in np.argwhere(high > low)[:1000].tolist():
        a, product = int(first[i]), sample[:, first[i]] * sample[:, b]
        for c in order[low[i, b] : high[i, b]][:5].tolist():
            equal = (np.abs(product - sample[:, c]) <= _TOL * np.abs(product)).all()
            trivial = any(np.array_equal(product, sample[:, j]) for j in (a, b))
            if equal and not trivial and _is_varied(product):
                return a, "expanded into powers or products"
    return None


def imputed(seen: Glimpse, mean: Array, noisy: Array) -> Trace | None:
    """A noisy column with a spike at its mean or median, where other values seldom repeat."""
    ordered = np.sort(seen.sample[:, noisy], axis=0)
    n = len(ordered)
    if n < 2 * _LEAST_ROWS:
        return None
    for i in np.flatnonzero((ordered[2:] == ordered[:-2]).any(axis=0)).tolist():
        j, column = int(np.flatnonzero(noisy)[i]), ordered[:, i]
        values, counts = np.unique(column, return_counts=True)
        if len(values) < 8:
            continue
        nearest, top = np.abs(values - mean[j]).argmin(), counts.argmax()
        value, others = values[nearest], np.delete(values, nearest)
        at_mean = counts[nearest] >= 3 and abs(value - mean[j]) < _TOL * (column[-1] - column[0])
        # A mean is seldom a round number, as a recorded value that happens to equal it would be.
        if at_mean and float(f"{value:.6g}") != value and np.abs(others - value).min() > 0:
            return j, "filled by an imputer"
        spike = counts[top] >= max(5, 0.02 * n, 5 * np.delete(counts, top).max())
        # A sample's median may miss the table's by a few ranks.
        near = 0 if n == seen.count else int(np.sqrt(n))
        central = column[(n - 1) // 2 - near] <= values[top] <= column[n // 2 + near]
        inside = 0 < top < len(values) - 1 and values[top] != 0
        if spike and central and inside and len(values) > (n - counts[top]) / 2:
            return j, "filled by an imputer"
    return None
