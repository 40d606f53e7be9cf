"""The error covariance of ``(x..., y)`` in each row of a block, without forming it."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import Array
from .rows import Block


@dataclass(frozen=True)
class RowErrors:
    """A sum of a constant matrix and per-row parts. Rows lie on the last axis, for speed."""

    constant: Array  # (d, d)
    n_rows: int
    variance: Array | None = None  # (d, rows)
    xy: Array | None = None  # (d - 1, rows) the covariances of the x errors with the y error
    dense: Array | None = None  # (rows, d, d) whole matrices, which replace all the other parts

    def times(self, vector: Array) -> Array:
        """Return each row's covariance times a vector, ``(d, rows)``."""
        if self.dense is not None:
            return (self.dense @ vector).T
        constant = (self.constant @ vector)[:, None]
        if self.variance is None:
            result = np.repeat(constant, self.n_rows, axis=1)
        else:
            result = self.variance * vector[:, None]
            result += constant
        if self.xy is not None:
            result[:-1] += self.xy * vector[-1]
            result[-1] += vector[:-1] @ self.xy
        return result

    def total(self, weight: Array) -> Array:
        """Return the weighted sum of the rows' covariances."""
        if self.dense is not None:
            return np.tensordot(weight, self.dense, axes=1)
        result = self.constant * weight.sum()
        if self.variance is not None:
            result += np.diag(self.variance @ weight)
        if self.xy is not None:
            xy = self.xy @ weight
            result[:-1, -1] += xy
            result[-1, :-1] += xy
        return result

    def diagonal(self) -> Array:
        """Return the variances, ``(d, rows)``."""
        if self.dense is not None:
            return np.einsum("ijj->ji", self.dense)
        per_row = np.zeros((1, self.n_rows)) if self.variance is None else self.variance
        return self.constant.diagonal()[:, None] + per_row

    def matrices(self) -> Array:
        """Return the covariances, ``(rows, d, d)``."""
        if self.dense is not None:
            return self.dense
        d = len(self.constant)
        result = np.tile(self.constant, (self.n_rows, 1, 1))
        result[:, range(d), range(d)] = self.diagonal().T
        if self.xy is not None:
            result[:, :-1, -1] = result[:, -1, :-1] = self.xy.T
        return result

    def variances(self, matrix: Array) -> Array:
        """Return the diagonal of `transformed`, as ``(e, rows)``."""
        if self.dense is not None:
            return np.array([column @ self.times(column) for column in matrix.T])
        constant = np.einsum("je,je->e", matrix, self.constant @ matrix)
        result = constant[:, None] + np.zeros(self.n_rows)
        if self.variance is not None:
            result += (matrix**2).T @ self.variance
        if self.xy is not None:
            result += 2 * (matrix[:-1] * matrix[-1]).T @ self.xy
        return result

    def transformed(self, matrix: Array) -> Array:
        """Return the covariances of ``(x..., y) @ matrix``, ``(rows, e, e)``."""
        return np.stack([self.times(column).T @ matrix for column in matrix.T], axis=1)


def row_errors(block: Block, constant: Array) -> RowErrors:
    """Combine a block's per-row errors with the constant error covariance."""
    n_rows = len(block.X)
    errors = block.errors
    if "error_cov" in errors:
        return RowErrors(constant, n_rows, dense=errors["error_cov"])
    variance = xy = None
    if "x_error_std" in errors or "y_error_std" in errors:
        variance = np.zeros((len(constant), n_rows))
        if "x_error_std" in errors:
            np.square(errors["x_error_std"].T, out=variance[:-1])
        if "y_error_std" in errors:
            np.square(errors["y_error_std"].T, out=variance[-1:])
    if "xy_error_corr" in errors:
        std = np.sqrt(RowErrors(constant, n_rows, variance).diagonal())
        xy = errors["xy_error_corr"].T * std[:-1] * std[-1]
    return RowErrors(constant, n_rows, variance, xy)


def error_total(block: Block, constant: Array) -> Array:
    """Return the weighted sum of a block's error covariances."""
    if block.weight is not None or not set(block.errors) <= {"x_error_std", "y_error_std"}:
        return row_errors(block, constant).total(block.counts)
    # Unweighted error bars need only their sums of squares, and no array of variances.
    squares = np.zeros(len(constant))
    for name, place in ("x_error_std", slice(-1)), ("y_error_std", slice(-1, None)):
        if name in block.errors:
            squares[place] = [column @ column for column in block.errors[name].T]
    return len(block.X) * constant + np.diag(squares)


def joint_covariance(
    x: Array, xy: Array | float = 0.0, y: Array | float = 0.0, r: int = 1
) -> Array:
    """Assemble the covariance of ``(x..., y...)`` from its blocks."""
    p = len(x)
    joint = np.empty((p + r, p + r))
    joint[:p, :p] = x
    joint[:p, p:] = xy
    joint[p:, p:] = y
    joint[p:, :p] = joint[:p, p:].T
    return joint
