"""Passing and Bablok's (1983) line, its intervals, and their test of linearity."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ..._utils.linalg import EPS, Array
from .slopes import Slopes, tied_pairs


def kendall(x: Array, y: Array) -> tuple[float, float]:
    """The sign of Kendall's correlation, and its p-value. A sample serves if it leaves no doubt."""
    for step in dict.fromkeys([len(x) // 5000 + 1, 1]):
        tau, pvalue = stats.kendalltau(x[::step], y[::step]) if np.ptp(y[::step]) else (0, 1)
        if pvalue < 1e-12:
            break
    return -1.0 if tau < 0 else 1.0, float(pvalue)


def rank_stderr(n: int) -> float:
    """That of the true slope's rank among the pairwise ones."""
    return float(np.sqrt(n * (n - 1.0) * (2 * n + 5) / 18) / 2)


@dataclass(frozen=True)
class Ranking:
    """The slopes of a rising line's points, less those of exactly -1."""

    slopes: Slopes
    below: int  # -1, by which the median is shifted
    dropped: int

    @classmethod
    def of(cls, x: Array, y: Array) -> "Ranking":
        slopes = Slopes(x, y)
        cut = slopes.cut(-1, 1, after=False)
        sums = (slopes.x + slopes.y)[cut.order]
        return cls(slopes, cut.count, max(tied_pairs(np.diff(sums) != 0) - slopes.identical, 0))

    def at(self, offsets: Array) -> Array:
        """The slopes that lie these numbers of half ranks from the shifted median."""
        twice = self.slopes.finite + self.slopes.vertical - self.dropped + 1 + offsets
        ranks = np.concatenate([twice // 2, (twice + 1) // 2]) + self.below
        found = self.slopes.select(ranks + self.dropped * (ranks > self.below))
        with np.errstate(invalid="ignore"):
            return found.reshape(2, -1).mean(axis=0)

    def with_limits(self, levels: Array) -> Array:
        """The slope, then each level's lower and upper limit."""
        width = 2 * rank_stderr(len(self.slopes.x)) * special.ndtri((1 + levels) / 2)
        offsets = np.round(width).astype(np.int64)[:, None] * [-1, 1]
        return self.at(np.append(0, offsets))

    def pull_of_units(self, slope: float) -> float:
        """By how many standard errors the slope would move if y were in the units of x."""
        count = self.slopes.cut(-slope, 1.0, after=False).count
        return abs(count - self.below) / rank_stderr(len(self.slopes.x))


def intercept_at(x: Array, y: Array, slope: float) -> float:
    """The median of ``y - slope x``."""
    if np.isfinite(slope):
        middle = float(np.median(y - slope * x))
        return 0.0 if abs(middle) <= 4 * EPS * abs(slope * x[0]) else middle
    return float(-slope * (1 if (x > 0).mean() >= 0.5 else -1))


def bootstrap_lines(
    x: Array,
    y: Array,
    points: tuple[Array, Array],
    sign: float,
    count: int,
    rng: np.random.Generator,
) -> Array | None:
    """The intercepts and slopes of resamples, unless over 2% have none.

    ``points`` are x and y on their lattice.
    """
    lines = np.empty((2, count))
    for line in lines.T:
        rows = rng.integers(len(x), size=len(x))
        slope = sign * Ranking.of(points[0][rows], points[1][rows]).at(np.zeros(1, np.int64))[0]
        line[:] = intercept_at(x[rows], y[rows], slope), slope
    finite = np.isfinite(lines).all(axis=0)
    return lines[:, finite] if finite.mean() >= 0.98 else None


def linearity_pvalue(x: Array, y: Array, intercept: float, slope: float) -> float:
    """The cusum test: whether the points above and below the line alternate along it by chance."""
    residual = y - intercept - slope * x
    rounding = 16 * EPS * (np.abs(y) + np.abs(slope * x))
    side = np.sign(residual) * (np.abs(residual) > rounding)
    above, below = np.count_nonzero(side > 0), np.count_nonzero(side < 0)
    if not (above and below):
        return 1.0
    along = x + slope * y
    order = np.argsort(along)
    cusum = np.cumsum(np.where(side > 0, below, above)[order] * side[order])
    # Points that are level along the line have no order.
    distinct = np.diff(along[order]) > 16 * EPS * np.abs(along[order[1:]])
    most = np.abs(cusum[:-1][distinct]).max(initial=0) / np.sqrt(float(above) * below)
    # The paper's divisor suits a line that follows the points. Ties pin it, and then the sum
    # wanders as far as that of shuffled signs.
    some = slice(None, None, len(y) // 200 + 1)
    pinned = (np.diff(np.sort(residual[some])) <= rounding[some].max()).mean() > 1 / 3
    return float(special.kolmogorov(most / np.sqrt(below + (above if pinned else 1))))
