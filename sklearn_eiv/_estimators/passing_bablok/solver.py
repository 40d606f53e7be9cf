"""Passing and Bablok's (1983) line, and its intervals from ranks or from the bootstrap."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ..._utils.linalg import EPS, Array
from .lattice import on_lattice
from .slopes import Slopes, tied_pairs

_KENDALL_SAMPLE_ROWS = 5000
_CERTAIN = 1e-12  # a sample's p-value below this leaves no doubt of the sign
_MIN_FINITE_SHARE = 0.98  # of the resamples must have a finite line, or there is no bootstrap


@dataclass(frozen=True)
class Ranking:
    """The slopes of a rising line's points, less those of exactly -1."""

    slopes: Slopes
    n_below: int  # the slopes below -1, by which the median is shifted
    n_dropped: int  # the slopes of exactly -1

    @classmethod
    def of(cls, x: Array, y: Array) -> "Ranking":
        """Return the ranking of these points."""
        slopes = Slopes(x, y)
        cut = slopes.cut(-1, 1, after=False)
        # Two points have a slope of -1 if they differ and have the same x + y.
        sums = (slopes.x + slopes.y)[cut.order]
        return cls(slopes, cut.count, max(tied_pairs(np.diff(sums) != 0) - slopes.identical, 0))

    def at(self, offsets: Array) -> Array:
        """Return the slopes that lie these numbers of half ranks from the shifted median."""
        twice = self.slopes.finite + self.slopes.vertical - self.n_dropped + 1 + offsets
        ranks = np.concatenate([twice // 2, (twice + 1) // 2]) + self.n_below
        neighbours = self.slopes.select(ranks + self.n_dropped * (ranks > self.n_below))
        with np.errstate(invalid="ignore"):
            return neighbours.reshape(2, -1).mean(axis=0)

    def with_limits(self, levels: Array) -> Array:
        """Return the slope, and then each confidence level's lower and upper limit."""
        width = 2 * _rank_stderr(len(self.slopes.x)) * special.ndtri((1 + levels) / 2)
        offsets = np.round(width).astype(np.int64)[:, None] * [-1, 1]
        return self.at(np.append(0, offsets))

    def shift_by_units(self, slope: float) -> float:
        """Return by how many standard errors the slope would move if y were in the units of x."""
        count = self.slopes.cut(-slope, 1.0, after=False).count
        return abs(count - self.n_below) / _rank_stderr(len(self.slopes.x))


@dataclass(frozen=True)
class RankFit:
    """The line. A falling one is found as the mirror image of the line of -y."""

    intercept: float
    slope: float
    limits: Array  # (levels, 2, 2): of the intercept and the slope
    sign: float  # of Kendall's correlation
    pvalue: float  # of that correlation
    points: tuple[Array, Array]  # x and sign * y, on their lattice
    ranking: Ranking


def solve_ranks(x: Array, y: Array, levels: Array) -> RankFit:
    """Return the line, with its classical intervals at these confidence levels."""
    whole_x, whole_y = on_lattice(x, y)
    sign, pvalue = _kendall(whole_x, whole_y)
    points = (whole_x, -whole_y if sign < 0 else whole_y)
    ranking = Ranking.of(*points)
    slopes = sign * ranking.with_limits(levels)
    intercepts = np.array([_intercept(x, y, slope) for slope in slopes])
    limits = np.sort(np.stack([intercepts[1:], slopes[1:]]).reshape(2, -1, 2).swapaxes(0, 1))
    return RankFit(intercepts[0], slopes[0], limits, sign, pvalue, points, ranking)


def bootstrap_lines(
    x: Array, y: Array, fit: RankFit, count: int, rng: np.random.Generator
) -> Array | None:
    """Return the intercepts and slopes of resamples, or None if too many are not finite."""
    lines = np.empty((2, count))
    for line in lines.T:
        rows = rng.integers(len(x), size=len(x))
        ranking = Ranking.of(fit.points[0][rows], fit.points[1][rows])
        slope = fit.sign * ranking.at(np.zeros(1, np.int64))[0]
        line[0] = _intercept(x[rows], y[rows], slope)
        line[1] = slope
    is_finite = np.isfinite(lines).all(axis=0)
    return lines[:, is_finite] if is_finite.mean() >= _MIN_FINITE_SHARE else None


def _kendall(x: Array, y: Array) -> tuple[float, float]:
    """Return the sign of Kendall's correlation, and its p-value. A clear sample is enough."""
    for step in dict.fromkeys([len(x) // _KENDALL_SAMPLE_ROWS + 1, 1]):
        tau, pvalue = stats.kendalltau(x[::step], y[::step]) if np.ptp(y[::step]) else (0, 1)
        if pvalue < _CERTAIN:
            break
    return -1.0 if tau < 0 else 1.0, float(pvalue)


def _rank_stderr(n: int) -> float:
    """Return the standard error of the true slope's rank among the pairwise ones."""
    return float(np.sqrt(n * (n - 1.0) * (2 * n + 5) / 18) / 2)


def _intercept(x: Array, y: Array, slope: float) -> float:
    """Return the median of ``y - slope x``. One that is only rounding error is 0."""
    if np.isfinite(slope):
        median = float(np.median(y - slope * x))
        return 0.0 if abs(median) <= 4 * EPS * abs(slope * x[0]) else median
    return float(-slope * (1 if (x > 0).mean() >= 0.5 else -1))
