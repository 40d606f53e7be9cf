"""The record of a line whose errors may be shares of the true values."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.relation import NewRows
from .._blocks.row_errors import RowErrors, row_errors
from .._blocks.rows import Block
from .._solvers.relative_errors import Bars
from .._utils.linalg import Array
from .error_bars import ErrorBarRecord


@dataclass(frozen=True, kw_only=True, eq=False)
class ProportionalRecord(ErrorBarRecord):
    """New rows get bars of their own size, unless they come with others."""

    shares: Array | None = None  # as in `Bars`, and as stated

    def _row_errors(self, block: Block, target: int, strict: bool) -> RowErrors:
        if self.shares is None or "error_cov" in block.errors:
            return super()._row_errors(block, target, strict)
        constant = self.constant_beside(block.errors, strict) / self.error_factor
        shares, relative = self.shares.copy(), self.shares.any(axis=1)
        constant[relative] = constant[:, relative] = 0
        shares[:-1] *= "x_error_std" not in block.errors
        shares[-1] *= "y_error_std" not in block.errors
        table = self.coefficients
        intercept = table.params[0, 0] * table.has_intercept
        return row_errors(Bars(shares, constant, table.coef[0], intercept)(block), constant)

    def variance(self, rows: NewRows, observation: bool) -> Array:
        if self.shares is not None and rows.y_error_std is None and self.shares[-1].any():
            std = np.hstack([rows.X, self.mean(rows)]) @ self.shares[-1]
            rows = replace(rows, y_error_std=np.abs(std)[:, None])
        return super().variance(rows, observation)

    def naive_scatter(self, X: Array, mean: Array) -> Array:
        """That scatter comes of the errors in x, so it grows with them."""
        squares, typical = self.coefficients.coef[0] ** 2, self.error_mean.diagonal()[:-1]
        if self.shares is None or not squares @ typical:
            return mean
        own = self.error_factor * (np.hstack([X, self.naive_mean(X)]) @ self.shares[:-1].T) ** 2
        own = np.where(self.shares[:-1].any(axis=1), own, typical)
        return mean * (own @ squares / (squares @ typical))[:, None]
