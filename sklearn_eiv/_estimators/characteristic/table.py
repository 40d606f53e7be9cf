"""The joint sample characteristic (or moment generating) function, tabulated in one pass.

The function is smooth, so a grid and local polynomial interpolation stand in for the rows. Trial
slopes and jackknife fits then need no further pass. A row more than about 20 standard deviations
out oscillates too fast for the grid, and its term is approximate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array

# The factor in the exponent, for the characteristic and the moment generating function.
IMAGINARY: complex = 1j
REAL: complex = 1

HALF_SIZE = 40  # grid points on each side of zero
N_GROUPS = 20  # of the jackknife
_ORDER = 8  # grid points in each interpolation
_DENOMINATORS = np.array([np.prod([i - j for j in range(_ORDER) if j != i]) for i in range(_ORDER)])

# Gives a block's standardised x and y, and its rows' weights.
Sample = Callable[[Block], tuple[Array, Array, Array | None]]


@dataclass(frozen=True)
class Table:
    """``E exp(unit (t1 x + t2 y))`` on a square grid, for each of several samples."""

    values: Array  # (samples, 2 HALF_SIZE + 1, 2 HALF_SIZE + 1)
    step: float
    unit: complex  # IMAGINARY or REAL
    weight: float  # the rows' total

    @property
    def reach(self) -> float:
        """The largest argument that can be looked up."""
        return self.step * (HALF_SIZE - 1)

    def whole(self) -> "Table":
        """Return the table of all rows, which comes first."""
        return replace(self, values=self.values[:1])

    def at(self, t1: Array, t2: Array) -> Array:
        """Return values ``(samples, grids, i, j)`` at points ``(grids, i)`` by ``(grids, j)``."""
        left, rows = self._interpolation(t1)
        right, columns = self._interpolation(t2)
        values = self.values[:, rows, columns]
        # Real weights times a real view take a quarter of the work of a complex product.
        flat = left.reshape(-1, left.shape[-1]) @ np.ascontiguousarray(values).view(float)
        half = flat.view(values.dtype).reshape(len(values), *t1.shape, -1)
        return half @ right.swapaxes(1, 2).astype(values.dtype)

    def _interpolation(self, t: Array) -> tuple[Array, slice]:
        """Return Lagrange weights over the part of the grid that they touch, and that part."""
        position = t / self.step + HALF_SIZE
        first = np.clip(np.floor(position) - _ORDER // 2 + 1, 0, 2 * HALF_SIZE + 1 - _ORDER)
        gaps = (position - first)[..., None] - np.arange(_ORDER)
        local = np.where(np.eye(_ORDER, dtype=bool), 1, gaps[..., None, :]).prod(axis=-1)
        used = slice(int(first.min()), int(first.max()) + _ORDER)
        weights = np.zeros((*t.shape, used.stop - used.start))
        nodes = first.astype(int)[..., None] - used.start + np.arange(_ORDER)
        np.put_along_axis(weights, nodes, local / _DENOMINATORS, axis=-1)
        return weights, used


def shuffled_groups(block: Block) -> list[Array]:
    """Deal a block's rows into groups, in a way that is repeatable and blind to their order."""
    order = np.random.default_rng([block.start, len(block.X)]).permutation(len(block.X))
    return np.array_split(order, N_GROUPS)


def leave_group_out(total: Array, by_group: Array) -> Array:
    """Return sums without each group, from the whole sum and the groups' sums with weights sqrt(w).

    A row of weight w stands for w copies, which should fall into groups independently. Giving it
    ``w / G`` in every group, plus ``sqrt(w)`` times its own group's indicator less ``1 / G``, has
    the same mean and covariance.
    """
    return total * (1 - 1 / N_GROUPS) - (by_group - by_group.mean(axis=0))


def tabulate(rows: Rows, sample: Sample, step: float, unit: complex, jackknife: bool) -> Table:
    """Tabulate all rows and then, for the jackknife, all rows but each group."""
    total, by_group = rows.sum(partial(_sums, sample, step, unit, jackknife))
    sums = total[None]
    if by_group is not None:
        sums = np.concatenate([sums, leave_group_out(total, by_group)])
    size = HALF_SIZE + 1
    sums = sums.reshape(-1, size, 2, size, 2)
    # Each block of sums holds t >= 0 in two parts: cosine and sine, or growth and decay.
    index = np.abs(np.arange(-HALF_SIZE, size))
    sign = np.sign(np.arange(-HALF_SIZE, size))
    if unit == REAL:
        parts = np.column_stack([sign >= 0, sign < 0])
    else:
        parts = np.column_stack([np.ones_like(sign), unit * sign])
    terms = (
        sums[:, index[:, None], a, index, b] * np.outer(parts[:, a], parts[:, b])
        for a in range(2)
        for b in range(2)
    )
    values = reduce(np.add, terms)
    # The sum at t = 0 is the sample's total weight.
    weight = float(total[0, 0])
    return Table(values / (sums[:, 0, 0, 0, 0, None, None] if weight else 1.0), step, unit, weight)


def _exponentials(v: Array, step: float, unit: complex) -> Array:
    """Return both parts at each multiple of the step, ``(2 (HALF_SIZE + 1), rows)``."""
    parts = np.empty((HALF_SIZE + 1, 2, len(v)))
    if unit == REAL:
        parts[0] = 1
        parts[1] = np.exp([step * v, -step * v])
        for k in range(2, HALF_SIZE + 1):
            np.multiply(parts[k - 1], parts[1], out=parts[k])
    else:
        parts[0] = [[1], [0]]
        parts[1, 0] = np.cos(step * v)
        parts[1, 1] = np.sin(step * v)
        # Chebyshev's recurrence is far quicker than a sine and a cosine at each multiple.
        twice = 2 * parts[1, 0]
        for k in range(2, HALF_SIZE + 1):
            np.multiply(parts[k - 1], twice, out=parts[k])
            parts[k] -= parts[k - 2]
    return parts.reshape(-1, len(v))


def _sums(
    sample: Sample, step: float, unit: complex, jackknife: bool, block: Block
) -> tuple[Array, Array | None]:
    """Return a block's sums of the parts' products, and each group's for the jackknife."""
    x, y, weight = sample(block)
    groups = shuffled_groups(block) if jackknife else [np.arange(len(x))]
    order = np.concatenate(groups)
    left = _exponentials(x[order], step, unit)
    right = _exponentials(y[order], step, unit)
    total = None
    if weight is not None:
        root = np.sqrt(weight[order])
        left *= root
        total = (left * root) @ right.T
    edges = np.cumsum([0, *map(len, groups)])
    by_group = np.array([left[:, a:b] @ right[:, a:b].T for a, b in pairwise(edges)])
    if total is None:
        total = by_group.sum(axis=0)
    return total, by_group if jackknife else None
