"""What the first pass sees of the columns beyond their moments: a few rows, and some extremes."""

from dataclasses import dataclass

import numpy as np

from .linalg import Array

SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Glimpse:
    """Weights play no part. The sums and extremes are NaN for columns that were not watched."""

    sample: Array  # (rows, columns) spread over the table
    count: int
    sums: Array | None = None  # (2, columns) of the values and their squares
    extremes: Array | None = None  # (2, columns) the least values, and minus the greatest

    def merged(self, other: "Glimpse") -> "Glimpse":
        if not (self.count and other.count):
            return self if self.count else other
        sample = np.vstack([self.sample, other.sample])
        sample, count = sample[:: -(-len(sample) // SAMPLE_ROWS)], self.count + other.count
        if (
            self.sums is None
            or other.sums is None
            or self.extremes is None
            or other.extremes is None
        ):
            return Glimpse(sample, count)
        return Glimpse(
            sample, count, self.sums + other.sums, np.minimum(self.extremes, other.extremes)
        )


class Watch:
    """Follows the columns that a sample shows to be scaled, perhaps, through a pass."""

    def __init__(self, sample: Array, count: int, weighted: bool) -> None:
        self.sample, self.count = sample, count
        # Without weights, the moments already show what is standardised.
        size = np.abs(sample).max(axis=0, initial=0)
        watched = size <= 1 + 1e-6
        if watched.any():
            watched &= ((sample != 0) & (sample != 1)).any(axis=0)
        if weighted and len(sample):
            watched |= np.abs(np.clip(sample - sample[0], -99, 99).var(axis=0) - 1) < 0.7
        self.watched = np.flatnonzero(watched)
        self.sums, self.extremes = (
            np.zeros((2, len(self.watched))),
            np.full((2, len(self.watched)), np.inf),
        )

    def see(self, X: Array) -> None:
        if len(self.watched):
            own = np.ascontiguousarray(X.T[self.watched])
            self.sums += own.sum(axis=1), np.einsum("ij,ij->i", own, own)
            self.extremes = np.minimum(self.extremes, [own.min(axis=1), -own.max(axis=1)])

    def glimpse(self) -> Glimpse:
        if not len(self.watched):
            return Glimpse(self.sample, self.count)
        sums, extremes = np.full((2, 2, self.sample.shape[1]), np.nan)
        sums[:, self.watched], extremes[:, self.watched] = self.sums, self.extremes
        return Glimpse(self.sample, self.count, sums, extremes)
