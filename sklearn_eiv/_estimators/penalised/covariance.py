"""Covariances of standardised columns, and the best linear estimates of rows under them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._blocks.rows import block_slices
from ..._utils.linalg import Array


@dataclass(frozen=True, eq=False)
class ColumnCovariance:
    """A positive definite ``matrix``; or, for a wide table, ``diag(own) + matrix' matrix``.

    The second form is a factor model: ``matrix`` holds the loadings, a row for each factor, and
    ``own`` holds the columns' specific variances.
    """

    matrix: Array
    own: Array | None = None

    def minus(self, error: Array) -> "ColumnCovariance":
        """Return this covariance less an error's, which may be given by its diagonal."""
        if self.own is not None:
            return ColumnCovariance(self.matrix, self.own - error)
        return ColumnCovariance(self.matrix - (np.diag(error) if error.ndim == 1 else error))

    def rotated(self) -> "ColumnCovariance":
        """Return the same covariance, with loadings that depend on nothing else.

        A wide table's loadings start as its standardised rows. Their principal axes, with the
        signs fixed, are a function of the columns' cross-products alone.
        """
        if self.own is None:
            return self
        axes = np.linalg.eigh(self.matrix @ self.matrix.T)[1]
        loadings = axes.T @ self.matrix
        largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1)
        return ColumnCovariance(loadings * np.sign(largest), self.own)

    @cached_property
    def _inverse(self) -> Array:
        """The inverse of the matrix, or of the small one in Woodbury's identity."""
        inner = self.matrix
        if self.own is not None:
            inner = (inner / self.own) @ inner.T + np.eye(len(inner))
        return linalg.cho_solve(linalg.cho_factor(inner), np.eye(len(inner)))

    def solve(self, rows: Array) -> Array:
        """Return ``rows @ inv(covariance)``."""
        if self.own is None:
            return rows @ self._inverse
        return (rows - (rows / self.own) @ self.matrix.T @ self._inverse @ self.matrix) / self.own

    def conditional_mean(self, rows: Array, variance: Array) -> Array:
        """Return the expected values behind cells whose errors have these variances.

        An exact cell has a variance of 0, and an empty cell has an infinite one.
        """
        inexact = np.flatnonzero(variance.any(axis=1))
        means = rows.copy()
        if not len(inexact):
            return means
        estimate = self._mean_by_precision if self.own is None else self._mean_by_factors
        # Rows that have one pattern of variances share one linear system.
        if (variance[inexact] == variance[inexact[0]]).all():
            means[inexact] = estimate(rows[None, inexact], variance[inexact[:1]])[0]
            return means
        # Rows that have equally many cells to estimate are solved together.
        sizes = np.count_nonzero(variance[inexact], axis=1)
        for size in np.unique(sizes).tolist():
            alike = inexact[sizes == size]
            width = size**2 if self.own is None else self.matrix.size
            for part in block_slices(len(alike), width):
                batch = alike[part]
                means[batch] = estimate(rows[batch, None], variance[batch])[:, 0]
        return means

    def _mean_by_precision(self, rows: Array, variance: Array) -> Array:
        """Overwrite the rows with their conditional means, and return them.

        ``rows`` is (patterns, rows of each, columns), and ``variance`` is (patterns, columns). With
        P the inverse covariance, the inexact cells J of a row z fall by the solution d of
        ``(P[J, J] + diag(1 / variance[J])) d = (P z)[J]``.
        """
        cells = np.nonzero(variance)[1].reshape(len(variance), -1)
        system = self._inverse[cells[:, :, None], cells[:, None]]
        diagonal = np.arange(cells.shape[1])
        cell_variance = np.take_along_axis(variance, cells, axis=1)
        system[:, diagonal, diagonal] += 1 / np.maximum(cell_variance, 1e-100)
        solved = self.solve(rows.reshape(-1, rows.shape[2])).reshape(rows.shape)
        right_side = np.take_along_axis(solved, cells[:, None], 2).swapaxes(1, 2)
        change = np.linalg.solve(system, right_side).swapaxes(1, 2)
        means = np.take_along_axis(rows, cells[:, None], 2) - change
        np.put_along_axis(rows, cells[:, None], means, 2)
        return rows

    def _mean_by_factors(self, rows: Array, variance: Array) -> Array:
        """Return the conditional means under the factor model, for arrays of the same shapes.

        Each is the cell's expected common part, plus the specific variance's share of the rest.
        """
        assert self.own is not None
        loadings = self.matrix
        precision = 1 / (self.own + variance)[:, None]
        scaled = loadings * np.sqrt(precision)
        system = scaled @ scaled.swapaxes(1, 2) + np.eye(len(loadings))
        factor_scores = np.linalg.solve(system, loadings @ (rows * precision).swapaxes(1, 2))
        common = factor_scores.swapaxes(1, 2) @ loadings
        return common + self.own * precision * (rows - common)
