"""Chunks that the user supplies again, as rows to pass over."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from ..._blocks.moments import Moments, merge_moments
from ..._blocks.rows import Partition, Rows
from ..._input.fit_data import Data, scan

T = TypeVar("T")


@dataclass(frozen=True)
class ChunkedRows(Rows):
    """Every pass checks that the chunks have the moments of the rows that were fitted."""

    chunks: Callable[[], Iterable[tuple]]
    read: Callable[..., Data]
    expected: Moments
    clustered: bool

    def reduce(self, function: Callable[[Partition], T], merge: Callable[[T, T], T]) -> T:
        results: list[T] = []
        seen = None
        for chunk in self.chunks():
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
                raise ValueError("Each chunk must be a tuple (X, y) or (X, y, fit_params).")
            data = self.read(*chunk[:2], **(chunk[2] if len(chunk) == 3 else {}))
            if data.clustered != self.clustered:
                raise ValueError("Give clusters with every chunk, or with none.")
            moments = scan(data, min_rows=1).moments
            seen = moments if seen is None else merge_moments(seen, moments)
            result = data.rows.reduce(function, merge)
            results = [merge(results[0], result) if results else result]
        if seen is None:
            raise ValueError(
                "chunks gave no rows. If it is a generator it may be used up, as this fit passes "
                "over it twice: give a list, or a function that returns a new iterator."
            )
        if not _same_rows(seen, self.expected):
            raise ValueError(
                "chunks does not hold the rows and weights that were given to partial_fit: the "
                f"moments of its {seen.count} rows differ from those of the {self.expected.count}."
            )
        return results[0]


def chunked(
    chunks: Iterable[tuple] | Callable[[], Iterable[tuple]],
    read: Callable[..., Data],
    expected: Moments,
) -> ChunkedRows:
    """Look at the first chunk, which costs no pass."""

    def again() -> Iterable[tuple]:
        return begun.pop() if begun else chunks() if callable(chunks) else chunks

    begun: list[Iterable[tuple]] = []
    rest = iter(again())
    first = list(islice(rest, 1))
    begun.append(chain(first, rest))
    own = first[0][2] if first and isinstance(first[0], tuple | list) and first[0][2:] else {}
    return ChunkedRows(again, read, expected, own.get("clusters") is not None)


def _same_rows(first: Moments, second: Moments) -> bool:
    if first.count == 0 or not np.isclose(first.weight, second.weight, rtol=1e-9, atol=0):
        return False
    std = np.sqrt(second.covariance.diagonal())
    gap = (first.origin - second.origin) + (first.offset - second.offset)
    change = np.abs(first.covariance - second.covariance)
    return bool((np.abs(gap) <= 1e-7 * std).all() and (change <= 1e-7 * np.outer(std, std)).all())
