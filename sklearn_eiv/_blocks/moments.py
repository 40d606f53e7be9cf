"""First and second moments of ``[X y]``, in a form that merges exactly.

Cross-products about a typical row go through BLAS, which is fast but squares the condition
number. When that would cost accuracy the partition is passed over again by blockwise QR.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from .._utils.linalg import Array, invert_triangular, triangular_factor
from .rows import Block, Partition, add, subtract_row
from .threads import fold

# Cross-products lose about this factor times the rounding error, which keeps 11 digits.
MAX_INFLATION = 1e5


@dataclass(frozen=True)
class Moments:
    """The total weight, the mean, and R with ``R'R`` the centred cross-products.

    The mean is held as a row of the data plus an offset. One float would round it by more
    than merging can bear when the data lie far from zero.
    """

    weight: float
    count: int  # rows whose weight is not zero
    origin: Array
    offset: Array
    factor: Array

    @cached_property
    def mean(self) -> Array:
        return self.origin + self.offset

    @cached_property
    def covariance(self) -> Array:
        """With the total weight as divisor."""
        return self.factor.T @ self.factor / self.weight

    def of(self, columns: list[int]) -> "Moments":
        """Of some of the columns."""
        factor = triangular_factor(self.factor[:, columns])
        return Moments(self.weight, self.count, self.origin[columns], self.offset[columns], factor)


def merge_moments(first: Moments, second: Moments) -> Moments:
    """Return the moments of both sets of rows together."""
    if first.count == 0 or second.count == 0:
        return second if first.count == 0 else first
    weight = first.weight + second.weight
    gap = (second.origin - first.origin) + (second.offset - first.offset)
    between = np.sqrt(first.weight / weight * second.weight) * gap
    return Moments(
        weight,
        first.count + second.count,
        first.origin,
        first.offset + second.weight / weight * gap,
        triangular_factor(np.vstack([first.factor, second.factor, between])),
    )


def compute_moments(rows: Partition, see: Callable[[Array], None] | None = None) -> Moments:
    """Pass over a partition. Raise FloatingPointError if a cell or a square is not finite.

    ``see`` is shown each block's terms on the way.
    """
    rows = rows.without_errors()
    with np.errstate(all="ignore"):
        origin = _typical_row(rows)
        width = len(origin)
        gram, count = np.zeros((width + 1, width + 1)), 0
        if len(rows):
            gram, count = fold(partial(_cross_products, rows, origin, see), add, rows.slices())
    if not np.isfinite(gram).all():
        raise FloatingPointError
    if count == 0:
        return Moments(0.0, 0, np.zeros(width), np.zeros(width), np.zeros((width, width)))
    factor = _accurate_cholesky(gram)
    if factor is None:
        factor = np.zeros_like(gram)
        for block in rows.blocks():
            X, edge = _shifted(block, origin)
            factor = triangular_factor(np.vstack([factor, np.hstack([edge[:1].T, X, edge[1:].T])]))
    return Moments(float(gram[0, 0]), count, origin, gram[0, 1:] / gram[0, 0], factor[1:, 1:])


def _typical_row(rows: Partition) -> Array:
    """Each column's median over a few rows: a value that occurs, so constants cancel exactly."""
    spaced = rows.take(slice(0, len(rows), len(rows) // 32 + 1))
    if spaced.weight is not None and not spaced.weight.all():
        first = next(rows.blocks(), spaced)
        spaced = first.select(np.arange(0, len(first.X), len(first.X) // 32 + 1))
    sample = np.concatenate([spaced.X, spaced.y], axis=1)
    sample.sort(axis=0)
    return sample[len(sample) // 2] if len(sample) else np.zeros(sample.shape[1])


def _shifted(block: Block, origin: Array) -> tuple[Array, Array]:
    """X, and the rows 1 and y, about the origin and times the roots of the weights."""
    p = block.X.shape[1]
    X, edge = subtract_row(block.X, origin[:p]), np.empty((1 + len(origin) - p, len(block.X)))
    edge[0] = 1
    np.subtract(block.y.T, origin[p:, None], out=edge[1:])
    if block.weight is not None:
        edge *= np.sqrt(block.weight)
        X *= edge[0, :, None]
    return X, edge


def _cross_products(
    rows: Partition, origin: Array, see: Callable[[Array], None] | None, part: slice
) -> tuple[Array, int]:
    """The upper triangle of the cross-products of ``[1 X y]``, and the rows that count."""
    with np.errstate(all="ignore"):
        block, gram = rows.take(part), np.zeros((len(origin) + 1,) * 2)
        X, edge = _shifted(block, origin)
        end = 1 + X.shape[1]
        mixed, corner = np.dot(edge, X), np.dot(edge, edge[1:].T)
        gram[1:end, 1:end], gram[0, 1:end], gram[1:end, end:] = (
            np.dot(X.T, X),
            mixed[0],
            mixed[1:].T,
        )
        gram[0, 0] = len(X) if block.weight is None else block.weight.sum()
        gram[0, end:], gram[end:, end:] = corner[0], corner[1:]
        if see is not None:
            see(block.X)
    return gram, len(X) if block.weight is None else int(np.count_nonzero(block.weight))


def _accurate_cholesky(gram: Array) -> Array | None:
    """The upper Cholesky factor, or None if it would have lost too many digits."""
    factor, failed = lapack.dpotrf(gram)
    if failed or gram.diagonal().min() < 1e-280:
        return None
    scaled_inverse = invert_triangular(factor / np.sqrt(gram.diagonal()))
    inflation = np.einsum("ij,ij->i", scaled_inverse, scaled_inverse).max()
    return factor if inflation < MAX_INFLATION else None
