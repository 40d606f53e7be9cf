"""The pairs that a permutation puts out of order: counted or picked, without listing them all."""

from collections.abc import Iterator

import numpy as np

from ..._utils.linalg import Array

_MAX_CANDIDATES = 6  # for each value on average; up to this, they are simply compared


def _list_if_few(values: Array) -> tuple[Array, Array] | None:
    """Return all inverted pairs of values, or None if too many values are far from their place."""
    n = len(values)
    # The last place of a smaller value bounds the search.
    places = np.empty(n, np.int32)
    places[values] = np.arange(n, dtype=np.int32)
    reach = np.maximum.accumulate(places)[values] - np.arange(n, dtype=np.int32)
    if (total := reach.sum(dtype=np.int64)) > max(_MAX_CANDIDATES * n, 50_000):
        return None
    first = np.repeat(values, reach)
    offsets = np.repeat((np.arange(1, n + 1) + reach - np.cumsum(reach)).astype(np.int32), reach)
    second = values[offsets + np.arange(total, dtype=np.int32)]
    inverted = np.flatnonzero(first > second)
    return first[inverted], second[inverted]


def _levels(values: Array) -> Iterator[tuple[int, Array, Array]]:
    """Split the values by each bit in turn, from the highest, keeping their order.

    Those that agree in the higher bits then lie together, ``half`` with this bit and ``half``
    without. Yield that, where those without it were, and all values after the split.
    """
    size = 1 << max(len(values) - 1, 1).bit_length()
    old = np.arange(size, dtype=np.int32)
    old[: len(values)] = values
    new = np.empty(size, np.int32)
    half = size // 2
    while half:
        has_bit = (old & half) != 0
        without = np.flatnonzero(~has_bit)
        np.take(old, without, out=new[: size // 2], mode="clip")
        np.take(old, np.flatnonzero(has_bit), out=new[size // 2 :], mode="clip")
        yield half, without, new
        old, new = new, old
        half //= 2


def count_inversions(values: Array) -> int:
    """Return the number of inverted pairs in a permutation of ``range(n)``."""
    if (listed := _list_if_few(values)) is not None:
        return len(listed[0])
    total = 0
    for half, places, _ in _levels(values):
        # Each is one place late for every larger value before it in its group.
        m = len(places)
        groups = m // half
        total += int(places.sum()) - m * (m - 1) // 2 - half * half * groups * (groups - 1) // 2
    return total


def pick_inversions(values: Array, picks: Array | None, total: int) -> tuple[Array, Array]:
    """Return the values of all ``total`` inverted pairs, or of those at the ascending ``picks``."""
    if picks is None and (listed := _list_if_few(values)) is not None:
        return listed
    picks = np.arange(total) if picks is None else picks
    first = []
    second = []
    passed = 0  # the pairs that earlier levels account for
    index = None
    for half, places, split in _levels(values):
        index = np.arange(len(places)) if index is None else index
        ends = np.cumsum(places - index - (index & -half))
        at_level = picks[slice(*np.searchsorted(picks, [passed, passed + ends[-1]]))] - passed
        at = np.searchsorted(ends, at_level, side="right")
        larger = (at & -half) + at_level - np.where(at > 0, ends[at - 1], 0)
        first.append(split[len(places) + larger])
        second.append(split[at])
        passed += ends[-1]
    return np.concatenate(first), np.concatenate(second)
