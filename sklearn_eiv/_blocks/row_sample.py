"""What the first pass sees of the columns beyond their moments: a few rows, and some extremes.

The checks of preprocessing use them to recognise columns that were standardised or min-max scaled.
"""

import math
from dataclasses import dataclass
from threading import Lock

import numpy as np

from .._utils.linalg import Array

SAMPLE_ROWS = 1000
# The sample only chooses the columns to track, and all rows then decide, so these limits are loose.
_MAX_SCALED_SIZE = 1 + 1e-6  # min-max scaling gives at most 1, to within single precision
_MAX_STANDARDISED_SIZE = 1e9  # above this a column's variance is not even computed
_MAX_VARIANCE_GAP = 0.7  # between 1 and the variance of a standardised column's sample


@dataclass(frozen=True)
class RowSample:
    """Unweighted summaries of X. The sums and extremes of untracked columns are NaN."""

    sample: Array  # (rows, columns) spread over the table
    count: int
    sums: Array | None = None  # (2, columns) of the values and their squares
    extremes: Array | None = None  # (2, columns) the least values, and minus the greatest

    def merged(self, other: "RowSample") -> "RowSample":
        """Return the summaries of both sets of rows together."""
        if not (self.count and other.count):
            return self if self.count else other
        sample = np.vstack([self.sample, other.sample])
        sample = sample[:: math.ceil(len(sample) / SAMPLE_ROWS)]
        count = self.count + other.count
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
    """Tracks, through a pass, the columns whose sample suggests that they were rescaled."""

    def __init__(self, sample: Array, count: int, weighted: bool) -> None:
        self.sample = sample
        self.count = count
        self.lock = Lock()  # blocks may come from several threads
        sizes = np.abs(sample).max(axis=0, initial=0).tolist()
        self.tracked = []
        for j, size in enumerate(sizes):
            # A column of zeros and ones is a dummy.
            may_be_min_max = size <= _MAX_SCALED_SIZE and sample[:, j].any(where=sample[:, j] != 1)
            # Without weights, the moments already show what is standardised.
            if may_be_min_max or (
                weighted
                and 0 < size < _MAX_STANDARDISED_SIZE
                and abs(sample[:, j].var() - 1) < _MAX_VARIANCE_GAP
            ):
                self.tracked.append(j)
        if self.tracked:
            self.sums = np.zeros((2, len(self.tracked)))
            self.extremes = self.sums + np.inf

    def update(self, X: Array) -> None:
        """Add a block of rows to the sums and extremes."""
        if not self.tracked:
            return
        columns = np.ascontiguousarray(X.T[self.tracked])
        sums = columns.sum(axis=1), np.einsum("ij,ij->i", columns, columns)
        extremes = [columns.min(axis=1), -columns.max(axis=1)]
        with self.lock:
            self.sums = self.sums + sums
            self.extremes = np.minimum(self.extremes, extremes)

    def result(self) -> RowSample:
        """Return the summaries of the rows so far."""
        if not self.tracked:
            return RowSample(self.sample, self.count)
        sums, extremes = np.full((2, 2, self.sample.shape[1]), np.nan)
        sums[:, self.tracked] = self.sums
        extremes[:, self.tracked] = self.extremes
        return RowSample(self.sample, self.count, sums, extremes)
