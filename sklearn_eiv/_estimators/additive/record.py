"""What an additive fit keeps, and what its powers and products add to prediction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.partial_fit_state import Running
from ..._base.relation import NewRows
from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._families.linear.record import LinearRecord
from ..._solvers.calibration import Calibration, calibrate
from ..._utils.linalg import Array
from ..._utils.monomials import monomials
from .polynomial import POLYNOMIAL_ROW_ERRORS
from .polynomial_prediction import (
    curve_variance,
    expected_terms,
    polynomial_residuals,
    posterior_covariance,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class AdditiveRecord(LinearRecord):
    """At degree 1 it predicts as any `LinearRecord` does. The first terms are the columns."""

    running: Running  # the sums that ``partial_fit`` continues
    residual_variance_: float
    corrected_r2_: float
    x_error_variance_: Array
    degree: int = 1

    def attributes(self) -> dict[str, object]:
        return {**super().attributes(), "n_samples_seen_": self.running.scan.n_rows}

    def terms(self, X: Array, observed: bool = False) -> Array:
        return monomials(X, self.degree)

    def calibrated(self, rows: NewRows) -> Calibration:
        """Return the expected true terms. Above degree 1 the true values are taken as normal."""
        std = rows.x_error_std
        if self.degree == 1 or std is None or not std.any():
            return super().calibrated(rows)
        columns = slice(self.columns.count)
        latent = self.latent_covariance_[columns, columns]
        observed = self.observed_covariance[columns, columns]
        no_targets = std[:0]  # only the true values are wanted, and no variance of a line
        line = calibrate(rows.X, std, self.latent_mean_[columns], latent, observed, no_targets)
        covariance = posterior_covariance(latent, std)
        terms = expected_terms(line.latent, covariance, self.degree)
        variance = curve_variance(terms, covariance, self.coefficients.coef[0], self.degree)
        return Calibration(terms[:, 1:], variance[:, None], np.zeros(1))

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        if self.degree == 1:
            yield from super().residuals(rows, target, strict)
            return
        table = self.coefficients
        params = table.params[0] if table.has_intercept else np.append(0, table.params)
        x_error = self._column_errors(rows, strict)
        y_error = self.error_mean[-1, -1]
        yield from polynomial_residuals(
            rows, params, self.degree, x_error, y_error, self.scatter_variance
        )

    def _column_errors(self, rows: Partition, strict: bool) -> Array:
        """Return the columns' error covariance, or the identity if the rows give their errors."""
        refused = set(rows.errors) - POLYNOMIAL_ROW_ERRORS
        if refused:
            raise ValueError(f"degree above 1 takes no {refused.pop()}.")
        n_columns = self.columns.count
        constant = self.constant_beside(rows.errors, strict)
        if "x_error_std" in rows.errors:
            return np.eye(n_columns)
        return constant[:n_columns, :n_columns]

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        if self.degree == 1:
            return super().point_errors(block, feature, target)
        x_std = block.errors.get("x_error_std")
        y_std = block.errors.get("y_error_std")
        mean_variances = self.error_mean.diagonal()
        errors = np.zeros((len(block.X), 2, 2))
        errors[:, 0, 0] = mean_variances[feature] if x_std is None else x_std[:, feature] ** 2
        errors[:, 1, 1] = mean_variances[-1] if y_std is None else y_std[:, 0] ** 2
        return errors
