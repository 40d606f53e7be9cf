"""Whether scatter changes with the level."""

import numpy as np
from scipy import special

from .._utils.linalg import Array


def spread_trend(level: Array, residual: Array, counts: Array) -> float:
    """The mean size of the residuals in the highest third of the rows, over that in the lowest.

    It is 1 unless they differ at the 0.1% level.
    """
    order = np.argsort(level, kind="stable")
    size, counts = np.abs(residual[order]), counts[order]
    place = (np.cumsum(counts) - counts / 2) / counts.sum()
    means, variance = [], 0.0
    for third in place > 2 / 3, place < 1 / 3:
        n = counts[third].sum()
        if n < 5 or not (mean := counts[third] @ size[third] / n) > 0:
            return 1.0
        means.append(mean)
        # Normal residuals' sizes have this relative variance, and heavy tails have more.
        variance += max(counts[third] @ (size[third] / mean - 1) ** 2 / n, np.pi / 2 - 1) / n
    ratio = means[0] / means[1]
    return float(ratio) if np.log(ratio) ** 2 > special.chdtri(1, 0.001) * variance else 1.0


def spread_line(level: Array, size: Array) -> Array:
    """The floor and the share of the level that add up to the residuals' standard deviation.

    It rests on their ``size``, not their squares, so that outliers move it little.
    """
    level, size = level[:: len(level) // 10_000 + 1], size[:: len(level) // 10_000 + 1]
    shares = np.array([0, 0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
    lines = np.column_stack([1 - shares, shares / (level.mean() or 1)])
    shapes = lines[:, :1] + lines[:, 1:] * level
    scales = (size / shapes).sum(axis=1) / (len(size) - 1) * np.sqrt(np.pi / 2)
    # A normal likelihood, in which any share must earn its place.
    loss = len(size) * np.log(scales + 1e-300) + np.log(shapes).sum(axis=1) + 2 * (shares > 0)
    return (lines * scales[:, None])[loss.argmin()]
