"""First and second moments of ``[X y]``, in a form that merges exactly.

Cross-products about a typical row go through BLAS, which is fast but squares the condition
number. When that would cost accuracy the partition is passed over again by blockwise QR.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from .._utils.linalg import Array, invert_triangular, triangular_factor
from .rows import Block, Partition, add, subtract_row
from .threads import fold

# Cross-products lose about this factor times the rounding error, which keeps 11 digits.
MAX_INFLATION = 1e5
_MIN_SUM_OF_SQUARES = 1e-280  # below this, its terms may have lost digits to underflow
_ORIGIN_ROWS = 32  # how many rows, at most, choose the origin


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
        """The covariance, with the total weight as its divisor."""
        return self.factor.T @ self.factor / self.weight

    def about_mean(self) -> "Moments":
        """Return the same moments with the mean as their origin, so that they hold no row."""
        return replace(self, origin=self.mean, offset=(self.origin - self.mean) + self.offset)

    def of(self, columns: list[int]) -> "Moments":
        """Return the moments of some of the columns."""
        factor = triangular_factor(self.factor[:, columns])
        return Moments(self.weight, self.count, self.origin[columns], self.offset[columns], factor)


def merge_moments(first: Moments, second: Moments) -> Moments:
    """Return the moments of both sets of rows together."""
    if first.count == 0 or second.count == 0:
        return second if first.count == 0 else first
    weight = first.weight + second.weight
    gap = (second.origin - first.origin) + (second.offset - first.offset)
    # The pooled cross-products are those within each set, plus the outer product of this row.
    between = np.sqrt(first.weight / weight * second.weight) * gap
    return Moments(
        weight,
        first.count + second.count,
        first.origin,
        first.offset + second.weight / weight * gap,
        triangular_factor(np.vstack([first.factor, second.factor, between])),
    )


def compute_moments(rows: Partition, on_block: Callable[[Array], None] | None = None) -> Moments:
    """Return a partition's moments. Raise FloatingPointError if a cell or a square is not finite.

    ``on_block`` is called with each block's terms on the way.
    """
    rows = rows.without_errors()
    with np.errstate(all="ignore"):
        origin = _typical_row(rows)
        width = len(origin)
        gram = np.zeros((width + 1, width + 1))
        count = 0
        if len(rows):
            gram, count = fold(partial(_cross_products, rows, origin, on_block), add, rows.slices())
    if not np.isfinite(gram).all():
        raise FloatingPointError
    if count == 0:
        return Moments(0.0, 0, np.zeros(width), np.zeros(width), np.zeros((width, width)))
    factor = _accurate_cholesky(gram)
    if factor is None:
        factor = _factor_by_qr(rows, origin)
    # The column of ones comes first, so the rest of the factor is that of the centred columns.
    return Moments(float(gram[0, 0]), count, origin, gram[0, 1:] / gram[0, 0], factor[1:, 1:])


def _factor_by_qr(rows: Partition, origin: Array) -> Array:
    """Return the triangular factor of ``[1 X y]`` about the origin, without cross-products."""
    factor = np.zeros((len(origin) + 1,) * 2)
    for block in rows.blocks():
        X, ones_and_y = _shifted(block, origin)
        columns = [ones_and_y[:1].T, X, ones_and_y[1:].T]
        factor = triangular_factor(np.vstack([factor, np.hstack(columns)]))
    return factor


def _typical_row(rows: Partition) -> Array:
    """Return each column's median in a few rows. It is a value that occurs, so constants cancel."""
    spaced = rows.take(slice(0, len(rows), len(rows) // _ORIGIN_ROWS + 1))
    if spaced.weight is not None and not spaced.weight.all():
        first = next(rows.blocks(), spaced)
        spaced = first.select(np.arange(0, len(first.X), len(first.X) // _ORIGIN_ROWS + 1))
    sample = np.concatenate([spaced.X, spaced.y], axis=1)
    sample.sort(axis=0)
    return sample[len(sample) // 2] if len(sample) else np.zeros(sample.shape[1])


def _shifted(block: Block, origin: Array) -> tuple[Array, Array]:
    """Return X, and ``[1 y]`` transposed, about the origin and times the roots of the weights."""
    p = block.X.shape[1]
    X = subtract_row(block.X, origin[:p])
    ones_and_y = np.empty((1 + len(origin) - p, len(block.X)))
    ones_and_y[0] = 1
    np.subtract(block.y.T, origin[p:, None], out=ones_and_y[1:])
    if block.weight is not None:
        ones_and_y *= np.sqrt(block.weight)
        X *= ones_and_y[0, :, None]
    return X, ones_and_y


def _cross_products(
    rows: Partition, origin: Array, on_block: Callable[[Array], None] | None, part: slice
) -> tuple[Array, int]:
    """Return the upper triangle of the cross-products of ``[1 X y]``, and how many rows count."""
    with np.errstate(all="ignore"):
        block = rows.take(part)
        X, ones_and_y = _shifted(block, origin)
        first_y = 1 + X.shape[1]
        with_x = np.dot(ones_and_y, X)
        with_y = np.dot(ones_and_y, ones_and_y[1:].T)
        gram = np.zeros((len(origin) + 1,) * 2)
        gram[0, 0] = len(X) if block.weight is None else block.weight.sum()
        gram[0, 1:first_y] = with_x[0]
        gram[0, first_y:] = with_y[0]
        gram[1:first_y, 1:first_y] = np.dot(X.T, X)
        gram[1:first_y, first_y:] = with_x[1:].T
        gram[first_y:, first_y:] = with_y[1:]
        if on_block is not None:
            on_block(block.X)
    return gram, len(X) if block.weight is None else int(np.count_nonzero(block.weight))


def _accurate_cholesky(gram: Array) -> Array | None:
    """Return the upper Cholesky factor, or None if it would have lost too many digits."""
    factor, failed = lapack.dpotrf(gram)
    if failed or gram.diagonal().min() < _MIN_SUM_OF_SQUARES:
        return None
    scaled_inverse = invert_triangular(factor / np.sqrt(gram.diagonal()))
    # This is the largest variance inflation factor of the columns.
    inflation = np.einsum("ij,ij->i", scaled_inverse, scaled_inverse).max()
    return factor if inflation < MAX_INFLATION else None
