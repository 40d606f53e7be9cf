"""Order statistics of all pairwise slopes, in O(n log n) time and O(n) memory.

The pairs with slopes between a and b are those that the orders of ``y - a x`` and ``y - b x`` put
differently. A sample of them shows where to cut next, until few enough are left to list.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._utils.linalg import Array
from .inversions import count_inversions, pick_inversions

_MAX_DEPTH = 12  # cuts within cuts; beyond this, only rounding tells the slopes apart


@dataclass(frozen=True)
class Cut:
    """A place among the sorted slopes: just before one, or just after."""

    slope: float
    after: bool
    order: Array  # of the points
    count: int  # the slopes before it


def tied_pairs(is_new: Array) -> int:
    """Return the number of tied pairs in sorted values, given which differ from the one before."""
    sizes = np.diff(np.flatnonzero(np.concatenate([[True], is_new, [True]])))
    return int(sizes @ (sizes - 1)) // 2


def _stable_order(key: Array) -> Array:
    """Return the order of a stable sort. A quick sort, with ties ordered afterwards, is faster."""
    order = np.argsort(key)
    ranked = key[order]
    is_tie = ranked[1:] == ranked[:-1]
    tied = np.flatnonzero(np.append(is_tie, False) | np.append(False, is_tie))
    runs = np.cumsum(np.append(False, np.diff(ranked[tied]) != 0))[: len(tied)]
    order[tied] = np.sort(runs << 32 | order[tied]) & 0xFFFFFFFF
    return order.astype(np.int32)


def _relative(first: Array, second: Array) -> Array:
    """Return each point's place in the second order, listed in the first order."""
    places = np.empty(len(second), np.int32)
    places[second] = np.arange(len(second), dtype=np.int32)
    return places[first]


class Slopes:
    """The slopes of all pairs whose x differ. Integer points make every comparison exact."""

    def __init__(self, x: Array, y: Array) -> None:
        order = _stable_order(x)
        if not (is_new := np.diff(x[order]) != 0).all():
            order = np.argsort(y)
            order = order[_stable_order(x[order])]
        n = len(x)
        self.x = x[order]
        self.y = y[order]
        self.falling = _stable_order(-self.x)
        # The numbers of pairs of each kind.
        self.identical = tied_pairs(is_new | (np.diff(self.y) != 0))
        self.vertical = tied_pairs(is_new) - self.identical
        self.finite = n * (n - 1) // 2 - self.vertical - self.identical
        self.first = Cut(-np.inf, False, np.arange(n, dtype=np.int32), 0)
        self.last = Cut(np.inf, True, self.falling, self.finite)
        self.max_listed = max(3 * n, 50_000)

    def cut(self, rise: float, run: float, after: bool, near: Cut | None = None) -> Cut:
        """Return the cut at the slope ``rise / run``. Counting from a ``near`` cut is quickest."""
        near = near or self.first
        slope = rise / run
        key = run * self.y - rise * self.x
        order = self.falling[_stable_order(key[self.falling])] if after else _stable_order(key)
        between = count_inversions(_relative(near.order, order))
        sign = 1 if (slope, after) > (near.slope, near.after) else -1
        return Cut(slope, after, order, near.count + sign * between)

    def _between(self, low: Cut, high: Cut, picks: Array | None) -> tuple[Array, Array]:
        """Return the rises and runs of some of the pairs between two cuts, or all."""
        pairs = pick_inversions(_relative(low.order, high.order), picks, high.count - low.count)
        x = self.x[high.order]
        y = self.y[high.order]
        return y[pairs[0]] - y[pairs[1]], x[pairs[0]] - x[pairs[1]]

    def select(self, ranks: Array) -> Array:
        """Return the slopes of these ranks, from 1. Beyond the finite ones they are infinite."""
        wanted = np.unique(ranks[(ranks >= 1) & (ranks <= self.finite)])
        by_rank = self._select(wanted, self.first, self.last, 0) if len(wanted) else {}
        return np.array([by_rank.get(rank, np.inf if rank > 0 else -np.inf) for rank in ranks])

    def _select(self, ranks: Array, low: Cut, high: Cut, depth: int) -> dict[int, float]:
        """Return the slope of each rank. All of them lie between the two cuts."""
        total = high.count - low.count
        if low.slope == high.slope:
            return dict.fromkeys(ranks, low.slope)
        size = total
        picks = None
        if total > self.max_listed:
            size = max(len(self.x) // (1 if depth else 4), 5000)
            # The answer does not depend on the sample, so its seed is no concern of users.
            spots = np.arange(size) + np.random.default_rng(depth).random(size)
            picks = (spots * (total / size)).astype(np.int64)
        rise, run = self._between(low, high, picks)
        slopes = rise / run
        spots = np.minimum((ranks - low.count - 1) * (size / total), len(slopes) - 1).astype(int)
        # Points that are not integers can have slopes that only rounding tells apart.
        if picks is None or depth == _MAX_DEPTH or not len(slopes):
            values = np.sort(slopes)[spots] if len(slopes) else np.full(len(ranks), high.slope)
            return dict(zip(ranks, values, strict=True))
        order = np.argsort(slopes)
        sample = _Sample(self, rise[order], run[order], low, high)
        del rise, run, slopes, order  # so that the recursion holds one copy at each depth
        by_rank: dict[int, float] = {}
        # Ranks that are closer than the sample's error share their cuts.
        for group in np.split(ranks, np.flatnonzero(np.diff(spots) > 2 * len(picks) ** 0.5) + 1):
            for lower, upper in pairwise(sample.cuts_around(group)):
                inside = group[(group > lower.count) & (group <= upper.count)]
                inside = inside[~np.isin(inside, list(by_rank))]
                if len(inside):
                    by_rank |= self._select(inside, lower, upper, depth + 1)
        return by_rank


@dataclass(frozen=True)
class _Sample:
    """Some of the pairs between two cuts, in the order of their slopes."""

    slopes: Slopes
    rise: Array
    run: Array
    low: Cut
    high: Cut

    def _slope(self, spot: float) -> tuple[float, float]:
        """Return the rise and the positive run of the pair at this place in the sample."""
        at = int(np.clip(spot, 0, len(self.rise) - 1))
        sign = 1 if self.run[at] > 0 else -1
        return sign * self.rise[at], sign * self.run[at]

    def _cut(self, spot: float, after: bool, near: Cut) -> Cut:
        """Return the cut at the slope that has this place in the sample."""
        rise, run = self._slope(spot)
        # Where many slopes are tied at an end, the cut goes on their other side.
        for end in self.low, self.high:
            after = not end.after if rise / run == end.slope else after
        return self.slopes.cut(rise, run, after, near)

    def cuts_around(self, ranks: Array) -> list[Cut]:
        """Return cuts from low to high, of which two are likely to enclose these ranks closely."""
        low = self.low
        size = len(self.rise)
        density = size / (self.high.count - low.count)
        spot = (ranks[0] - low.count) * density
        if (ranks[-1] - ranks[0]) * density > size**0.5 / 4:
            spot -= 1.5 * size**0.5
        first = self._cut(spot, False, low)
        cuts = [first]
        # Its count shows the sample's error, so the next needs little to spare.
        missed = (ranks[[0, -1]] - first.count) * density
        if missed[0] <= 0:
            cuts.append(self._cut(spot + missed[0] - 3 * (1 - missed[0]) ** 0.5, False, first))
        if missed[1] > 0:
            cuts.append(self._cut(spot + missed[1] + 3 * (1 + missed[1]) ** 0.5, True, first))
        return [low, *sorted(cuts, key=lambda cut: cut.count), self.high]
