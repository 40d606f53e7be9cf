"""Chunks that the user supplies again, as rows to pass over."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeAlias, TypeVar

import numpy as np

from ..._blocks.moments import Moments, merge_moments
from ..._blocks.rows import Partition, Rows
from ..._input.fit_data import Data, scan

T = TypeVar("T")

# Tuples ``(X, y)`` or ``(X, y, fit_params)``, or a function that returns a new iterator of them.
Chunks: TypeAlias = Iterable[tuple] | Callable[[], Iterable[tuple]]

# The same rows in another order or chunking have sums that differ by rounding, and no more.
_WEIGHT_TOLERANCE = 1e-9  # relative
_MOMENT_TOLERANCE = 1e-7  # in units of the columns' standard deviations


@dataclass(frozen=True)
class ChunkedRows(Rows):
    """Every pass checks that the chunks have the moments of the rows that were fitted."""

    start_pass: Callable[[], Iterable[tuple]]
    read: Callable[..., Data]  # takes X, y and the fit parameters of one chunk
    expected: Moments
    clustered: bool

    def reduce(self, function: Callable[[Partition], T], merge: Callable[[T, T], T]) -> T:
        merged: list[T] = []  # empty, or the one result so far
        moments = None
        for chunk in self.start_pass():
            data = self._read_chunk(chunk)
            chunk_moments = scan(data, min_rows=1).moments
            moments = chunk_moments if moments is None else merge_moments(moments, chunk_moments)
            result = data.rows.reduce(function, merge)
            merged = [merge(merged[0], result) if merged else result]
        if moments is None:
            raise ValueError(
                "chunks gave no rows. If it is a generator it may be used up, as this fit passes "
                "over it twice: give a list, or a function that returns a new iterator."
            )
        if not _same_moments(moments, self.expected):
            raise ValueError(
                "chunks does not hold the rows and weights that were given to partial_fit: the "
                f"moments of its {moments.count} rows differ from those of the "
                f"{self.expected.count}."
            )
        return merged[0]

    def _read_chunk(self, chunk: object) -> Data:
        """Return the rows of one of the user's tuples."""
        if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
            raise ValueError("Each chunk must be a tuple (X, y) or (X, y, fit_params).")
        fit_params = chunk[2] if len(chunk) == 3 else {}
        data = self.read(chunk[0], chunk[1], **fit_params)
        if data.clustered != self.clustered:
            raise ValueError("Give clusters with every chunk, or with none.")
        return data


def chunked_rows(chunks: Chunks, read: Callable[..., Data], expected: Moments) -> ChunkedRows:
    """Return the chunks as rows, having looked at the first to see whether they are clustered."""

    def iterate() -> Iterable[tuple]:
        return chunks() if callable(chunks) else chunks

    # A generator cannot be rewound, so the first pass takes up the iterator that is begun here.
    remaining = iter(iterate())
    first = list(islice(remaining, 1))
    begun = [chain(first, remaining)]

    def start_pass() -> Iterable[tuple]:
        return begun.pop() if begun else iterate()

    return ChunkedRows(start_pass, read, expected, clustered=any(map(_has_clusters, first)))


def _has_clusters(chunk: object) -> bool:
    """Tell whether a chunk, which has not been checked yet, comes with cluster labels."""
    if not isinstance(chunk, tuple | list) or len(chunk) < 3:
        return False
    return chunk[2].get("clusters") is not None


def _same_moments(actual: Moments, expected: Moments) -> bool:
    """Tell whether the total weights, means and covariances agree to within rounding."""
    if actual.count == 0:
        return False
    if not np.isclose(actual.weight, expected.weight, rtol=_WEIGHT_TOLERANCE, atol=0):
        return False
    std = np.sqrt(expected.covariance.diagonal())
    # Origins and offsets are subtracted separately, so that a large mean loses no digits.
    mean_gap = np.abs((actual.origin - expected.origin) + (actual.offset - expected.offset))
    covariance_gap = np.abs(actual.covariance - expected.covariance)
    same_means = (mean_gap <= _MOMENT_TOLERANCE * std).all()
    return bool(same_means and (covariance_gap <= _MOMENT_TOLERANCE * np.outer(std, std)).all())
