"""Covariances of standardised columns, and the best linear estimates of rows under them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._blocks.rows import block_slices
from ..._utils.linalg import Array


@dataclass(frozen=True, eq=False)
class ColumnCovariance:
    """A positive definite ``matrix``; or, for a wide table, ``diag(own) + matrix' matrix``."""

    matrix: Array
    own: Array | None = None

    def less(self, error: Array) -> "ColumnCovariance":
        """Take off variances, or a covariance."""
        if self.own is not None:
            return ColumnCovariance(self.matrix, self.own - error)
        return ColumnCovariance(self.matrix - (np.diag(error) if error.ndim == 1 else error))

    @cached_property
    def _inverse(self) -> Array:
        """Of the matrix, or of the small one in Woodbury's identity."""
        inner = self.matrix
        if self.own is not None:
            inner = (inner / self.own) @ inner.T + np.eye(len(inner))
        return linalg.cho_solve(linalg.cho_factor(inner), np.eye(len(inner)))

    def divide(self, rows: Array) -> Array:
        """``rows @ inv(covariance)``."""
        if self.own is None:
            return rows @ self._inverse
        return (rows - (rows / self.own) @ self.matrix.T @ self._inverse @ self.matrix) / self.own

    def estimate(self, rows: Array, variance: Array) -> Array:
        """The values behind cells that have errors of these variances. An empty cell's is inf."""
        chosen, result = np.flatnonzero(variance.any(axis=1)), rows.copy()
        if not len(chosen):
            return result
        solve = self._by_precision if self.own is None else self._by_factors
        if (variance[chosen] == variance[chosen[0]]).all():
            result[chosen] = solve(rows[None, chosen], variance[chosen[:1]])[0]
            return result
        # Rows that have equally many cells to estimate are solved together.
        sizes = np.count_nonzero(variance[chosen], axis=1)
        for size in np.unique(sizes).tolist():
            alike = chosen[sizes == size]
            for part in block_slices(len(alike), size**2 if self.own is None else self.matrix.size):
                result[alike[part]] = solve(rows[alike[part], None], variance[alike[part]])[:, 0]
        return result

    def _by_precision(self, rows: Array, variance: Array) -> Array:
        """``rows`` is (patterns, rows of each, columns), and ``variance`` (patterns, columns)."""
        cells = np.nonzero(variance)[1].reshape(len(variance), -1)
        system, at = self._inverse[cells[:, :, None], cells[:, None]], np.arange(cells.shape[1])
        system[:, at, at] += 1 / np.maximum(np.take_along_axis(variance, cells, axis=1), 1e-100)
        pull = self.divide(rows.reshape(-1, rows.shape[2])).reshape(rows.shape)
        change = np.linalg.solve(system, np.take_along_axis(pull, cells[:, None], 2).swapaxes(1, 2))
        moved = np.take_along_axis(rows, cells[:, None], 2) - change.swapaxes(1, 2)
        np.put_along_axis(rows, cells[:, None], moved, 2)
        return rows

    def _by_factors(self, rows: Array, variance: Array) -> Array:
        assert self.own is not None
        weight, factors = 1 / (self.own + variance)[:, None], self.matrix
        scaled = factors * np.sqrt(weight)
        system = scaled @ scaled.swapaxes(1, 2) + np.eye(len(factors))
        common = (
            np.linalg.solve(system, factors @ (rows * weight).swapaxes(1, 2)).swapaxes(1, 2)
            @ factors
        )
        return common + self.own * weight * (rows - common)
