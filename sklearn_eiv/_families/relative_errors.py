"""The record of a line whose errors may be shares of the true values."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.relation import NewRows
from .._blocks.row_errors import RowErrors, row_errors
from .._blocks.rows import Block
from .._solvers.relative_errors import RelativeBars
from .._utils.linalg import Array
from .error_bars import ErrorBarRecord


@dataclass(frozen=True, kw_only=True, eq=False)
class ProportionalRecord(ErrorBarRecord):
    """New rows get bars in proportion to their own values, unless they come with others."""

    shares: Array | None = None  # as in `RelativeBars`, and not multiplied by error_factor

    def _row_errors(self, block: Block, target: int, strict: bool) -> RowErrors:
        """Return the block's errors, with relative ones for each side that has no bars."""
        if self.shares is None or "error_cov" in block.errors:
            return super()._row_errors(block, target, strict)
        constant = self.constant_beside(block.errors, strict) / self.error_factor
        is_relative = self.shares.any(axis=1)
        constant[is_relative] = 0
        constant[:, is_relative] = 0
        shares = self.shares.copy()
        if "x_error_std" in block.errors:
            shares[:-1] = 0
        if "y_error_std" in block.errors:
            shares[-1] = 0
        coefficients = self.coefficients
        intercept = coefficients.params[0, 0] if coefficients.has_intercept else 0.0
        bars = RelativeBars(shares, constant, coefficients.coef[0], intercept)
        return row_errors(bars(block), constant)

    def variance(self, rows: NewRows, observation: bool) -> Array:
        """Return the predictions' variance, with y's error taken at the predicted values."""
        if self.shares is not None and rows.y_error_std is None and self.shares[-1].any():
            std = np.hstack([rows.X, self.mean(rows)]) @ self.shares[-1]
            rows = replace(rows, y_error_std=np.abs(std)[:, None])
        return super().variance(rows, observation)

    def naive_scatter(self, X: Array, mean: Array) -> Array:
        """Return the ``mean`` scatter, scaled for each row by the size of its errors in x.

        That scatter comes from the errors in x, so it grows with them.
        """
        squared_coef = self.coefficients.coef[0] ** 2
        mean_variances = self.error_mean.diagonal()[:-1]
        mean_effect = squared_coef @ mean_variances
        if self.shares is None or not mean_effect:
            return mean
        x_shares = self.shares[:-1]
        std = np.hstack([X, self.naive_mean(X)]) @ x_shares.T
        variances = np.where(x_shares.any(axis=1), self.error_factor * std**2, mean_variances)
        return mean * (variances @ squared_coef / mean_effect)[:, None]
