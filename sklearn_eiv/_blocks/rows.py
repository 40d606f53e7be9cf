"""Passes over rows: map a function over blocks and merge the results.

A data set is a sequence of partitions that each fit in memory, and a partition is read in
blocks that fit in the processor's cache. Only a block is ever converted to float64, so memory
stays flat whatever the input's type, and lazy data needs no second code path.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from .._utils.linalg import Array, triangular_factor
from .threads import fold

T = TypeVar("T")

BLOCK_CELLS = 80_000  # 640 kB of float64
# This holds a block to 10,000 rows. Longer vectors wake BLAS threads, which costs more than it
# saves.
_MIN_WIDTH = 8
# Wide blocks keep enough rows for BLAS to be efficient, unless that would take more than 16 MB.
_MIN_BLOCK_ROWS = 512
_MAX_BLOCK_CELLS = 1 << 21
# `subtract_row` treats this many rows as one, in matrices that are long enough to repay it.
_TILE_ROWS = 64
_MIN_ROWS_TO_TILE = 512


def block_slices(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks, for work that holds ``width`` numbers for each row."""
    rows_in_cache = BLOCK_CELLS // max(width, _MIN_WIDTH)
    max_rows = max(_MAX_BLOCK_CELLS // max(width, 1), 1)
    step = max(rows_in_cache, min(_MIN_BLOCK_ROWS, max_rows))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@dataclass(frozen=True)
class Block:
    """A few rows as float64. They may be views of the user's data: never write to them."""

    X: Array
    y: Array  # (rows, targets)
    weight: Array | None
    errors: dict[str, Array]  # per-row errors, under their names in ``fit``
    start: int = 0  # the position of the first row in its partition
    clusters: Array | None = None  # a code for each row

    @property
    def counts(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self.X)) if self.weight is None else self.weight

    def select(self, rows: Array) -> "Block":
        """Return a block of some of the rows."""
        errors = {name: values[rows] for name, values in self.errors.items()}
        weight = None if self.weight is None else self.weight[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return Block(self.X[rows], self.y[rows], weight, errors, self.start, clusters)


class Source(Protocol):
    """Anything that gives an array when its rows are indexed."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, rows: slice | Array, /) -> Array: ...


class Rows(ABC):
    """A data set that can be passed over."""

    @abstractmethod
    def reduce(self, function: Callable[["Partition"], T], merge: Callable[[T, T], T]) -> T:
        """Apply ``function`` to each partition and merge the results."""

    def sum(self, function: Callable[[Block], T], width: int = 0, threads: bool = False) -> T:
        """Add up ``function`` of each block: an array, or a tuple of arrays and numbers."""
        return self.reduce(partial(_sum_blocks, function, width, threads), add)


@dataclass(frozen=True)
class Partition(Rows):
    """Rows in memory. They are converted a block at a time."""

    X: Source
    y: Source
    weight: Source | None = None
    errors: Mapping[str, Source] = field(default_factory=dict)
    expand: Callable[[Array], Array] | None = None  # columns -> the model's terms
    clusters: Source | None = None

    def __len__(self) -> int:
        return self.X.shape[0]

    def reduce(self, function: Callable[["Partition"], T], merge: Callable[[T, T], T]) -> T:
        return function(self)

    def take(self, rows: slice | Array) -> Block:
        """Read the given rows."""
        X = np.asarray(self.X[rows], dtype=np.float64)
        return Block(
            X if self.expand is None else self.expand(X),
            np.asarray(self.y[rows], dtype=np.float64),
            None if self.weight is None else np.asarray(self.weight[rows], np.float64)[:, 0],
            {name: np.asarray(value[rows], np.float64) for name, value in self.errors.items()},
            rows.start if isinstance(rows, slice) else 0,
            None if self.clusters is None else self.clusters[rows][:, 0],
        )

    def slices(self, width: int = 0) -> list[slice]:
        """Return the slice of rows that each block holds."""
        n_terms = self.X.shape[1] if self.expand is None else self.take(slice(0, 0)).X.shape[1]
        return list(block_slices(len(self), max(width, n_terms + self.y.shape[1])))

    def all_blocks(self, width: int = 0) -> Iterator[Block]:
        """Read all rows, block by block."""
        return map(self.take, self.slices(width))

    def counted(self, rows: slice) -> Block | None:
        """Read those of the rows whose weight is not zero, or return None if there are none.

        Rows of weight zero are dropped here, so that they cannot affect anything.
        """
        block = self.take(rows)
        if block.weight is None or block.weight.all():
            return block
        return block.select(block.weight > 0) if block.weight.any() else None

    def blocks(self, width: int = 0) -> Iterator[Block]:
        """Read the rows that count, block by block."""
        return filter(None, map(self.counted, self.slices(width)))

    def without_errors(self) -> "Partition":
        """Return the same rows, for a pass that does not need their errors."""
        return replace(self, errors={}) if self.errors else self


def add(first: Any, second: Any) -> Any:
    """Add two results of a pass. None stands for a partition with no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


def _sum_blocks(
    function: Callable[[Block], T], width: int, threads: bool, partition: Partition
) -> Any:
    """Return the sum of ``function`` over a partition's blocks, or None if no row counts."""

    def evaluate(rows: slice) -> T | None:
        block = partition.counted(rows)
        return None if block is None else function(block)

    slices = partition.slices(width)
    if threads and slices:
        return fold(evaluate, add, slices)
    return reduce(add, map(evaluate, slices), None)


def factor_of_rows(rows: Rows, function: Callable[[Block], Array], stiff: bool = False) -> Array:
    """Return the triangular factor of the matrices that ``function`` makes of blocks, stacked.

    Rows of very different sizes are ``stiff``. QR keeps the small ones if the large come first.
    """
    stack = partial(_stacked_factor, stiff)
    factor = rows.reduce(partial(_factor_blocks, function, stack), stack)
    assert factor is not None
    return factor


def _stacked_factor(stiff: bool, first: Array | None, second: Array | None) -> Array | None:
    """Return the triangular factor of two matrices stacked. None stands for no rows."""
    parts = [part for part in (first, second) if part is not None]
    if not parts:
        return None
    matrix = np.vstack(parts)
    if stiff:
        matrix = matrix[np.argsort(-np.abs(matrix).max(axis=1))]
    return triangular_factor(matrix)


def _factor_blocks(
    function: Callable[[Block], Array], stack: Callable, partition: Partition
) -> Array | None:
    return reduce(stack, map(function, partition.blocks()), None)


def subtract_row(matrix: Array, row: Array) -> Array:
    """Return ``matrix - row``, without NumPy's overhead for each of many short rows."""
    n_rows, width = matrix.shape
    if n_rows < _MIN_ROWS_TO_TILE or width == 1 or not matrix.flags.c_contiguous:
        return matrix - row
    result = np.empty_like(matrix)
    n_tiled = n_rows - n_rows % _TILE_ROWS
    shape = (n_tiled // _TILE_ROWS, _TILE_ROWS * width)
    tiled = np.empty((_TILE_ROWS, width))
    tiled[:] = row
    np.subtract(matrix[:n_tiled].reshape(shape), tiled.ravel(), out=result[:n_tiled].reshape(shape))
    np.subtract(matrix[n_tiled:], row, out=result[n_tiled:])
    return result
