"""What the first pass sees of the columns beyond their moments: a few rows, and some extremes."""

from dataclasses import dataclass
from threading import Lock

import numpy as np

from .._utils.linalg import Array

SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class RowSample:
    """Weights play no part. The sums and extremes are NaN for columns that were not watched."""

    sample: Array  # (rows, columns) spread over the table
    count: int
    sums: Array | None = None  # (2, columns) of the values and their squares
    extremes: Array | None = None  # (2, columns) the least values, and minus the greatest

    def merged(self, other: "RowSample") -> "RowSample":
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
            return RowSample(sample, count)
        return RowSample(
            sample, count, self.sums + other.sums, np.minimum(self.extremes, other.extremes)
        )


class RowSampler:
    """Follows the columns that a sample shows to be scaled, perhaps, through a pass."""

    def __init__(self, sample: Array, count: int, weighted: bool) -> None:
        self.sample, self.count, self.lock = sample, count, Lock()
        sizes = np.abs(sample).max(axis=0, initial=0).tolist()
        self.watched = [
            j
            for j, size in enumerate(sizes)
            if (size <= 1 + 1e-6 and sample[:, j].any(where=sample[:, j] != 1))
            # Without weights, the moments already show what is standardised.
            or (weighted and 0 < size < 1e9 and abs(sample[:, j].var() - 1) < 0.7)
        ]
        if self.watched:
            self.sums = np.zeros((2, len(self.watched)))
            self.extremes = self.sums + np.inf

    def see(self, X: Array) -> None:
        if self.watched:
            own = np.ascontiguousarray(X.T[self.watched])
            sums = own.sum(axis=1), np.einsum("ij,ij->i", own, own)
            extremes = [own.min(axis=1), -own.max(axis=1)]
            with self.lock:
                self.sums, self.extremes = self.sums + sums, np.minimum(self.extremes, extremes)

    def glimpse(self) -> RowSample:
        if not self.watched:
            return RowSample(self.sample, self.count)
        sums, extremes = np.full((2, 2, self.sample.shape[1]), np.nan)
        sums[:, self.watched], extremes[:, self.watched] = self.sums, self.extremes
        return RowSample(self.sample, self.count, sums, extremes)
