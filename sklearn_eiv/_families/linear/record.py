"""The record of a regressor whose mean is ``terms @ coef_ + intercept_``."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.coefficients import critical_value
from ..._base.relation import NewRows, Relation
from ..._blocks.residuals import Residuals
from ..._blocks.row_errors import RowErrors, row_errors
from ..._blocks.rows import Block, Partition
from ..._input.errors.per_row import constant_beside
from ..._solvers.calibration import Calibration, calibrate, reading_variance
from ..._utils.linalg import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearRecord(Relation):
    """Error covariances are of ``(terms..., targets...)``, in absolute units."""

    latent_mean_: Array
    latent_covariance_: Array
    observed_covariance: Array  # of the terms
    centre: Array  # of the design
    sample_size: float
    error_mean: Array  # over the rows
    error_constant: Array  # common to all rows; any per-row errors are added to it
    error_factor: float  # absolute over stated variances
    row_error_names: list[str]  # the per-row errors that fit was given
    scatter_variance: float  # of y about the true relation, its stated error aside
    errors_are_estimated: bool = False
    # Intervals need the rest, which is left out when there is no covariance.
    scatter_stderr: float = 0.0
    naive_covariance: Array | None = None  # inner
    naive_variance: Array | float = np.nan  # of the least-squares residuals
    inflation: float = np.nan  # n / (n - k)

    @property
    def errors_are_additive(self) -> bool:
        return len(self.coefficients.terms) == self.columns.count

    def terms(self, X: Array, observed: bool = False) -> Array:
        """Return the model's terms; those of observed rows have errors of mean zero."""
        return X

    def naive_mean(self, X: Array) -> Array:
        return self.coefficients.evaluate(self.terms(X), self.coefficients.naive)

    def mean(self, rows: NewRows) -> Array:
        if _is_naive(rows):
            return self.naive_mean(rows.X)
        return self.coefficients.evaluate(self.calibrated(rows).latent, self.coefficients.params)

    def calibrated(self, rows: NewRows) -> Calibration:
        """Return the expected true terms of rows that are true, or have errors of their own."""
        if rows.x_error_std is None or not rows.x_error_std.any():
            return Calibration(self.terms(rows.X), np.zeros(1), np.zeros(1))
        moments = self.latent_mean_, self.latent_covariance_, self.observed_covariance
        std = np.sqrt(self.error_factor) * rows.x_error_std
        return calibrate(rows.X, std, *moments, self.coefficients.coef)

    def interval_dof(self, rows: NewRows) -> float:
        return self.coefficients.naive_dof if _is_naive(rows) else super().interval_dof(rows)

    def fitted_dof(self, rows: NewRows) -> tuple[Array, float] | None:
        """Return the degrees of freedom of each fitted value and of the scatter, if they differ."""
        covariance = self.covariance()
        if covariance.tails is None:
            return None
        centred = self.calibrated(rows).latent - self.centre
        contrasts = self.coefficients.inner_rows(centred, covariance.jacobian)
        return covariance.tails.dof(contrasts), covariance.tails.most

    def limits(self, rows: NewRows, confidence_level: float, observation: bool = False) -> Array:
        if _is_naive(rows) or (both_dof := self.fitted_dof(rows)) is None:
            return super().limits(rows, confidence_level, observation)
        # Few rows may carry the fitted value, while all have told of the scatter round it.
        fitted_dof, scatter_dof = both_dof
        fitted = np.maximum(self.variance(rows, False), 0)
        square = critical_value(fitted_dof, confidence_level)[:, None] ** 2 * fitted
        if observation:
            rest = np.maximum(self.variance(rows, True) - fitted, 0)
            square += critical_value(scatter_dof, confidence_level) ** 2 * rest
        return self.mean(rows)[:, :, None] + np.sqrt(square)[:, :, None] * [-1, 1]

    def variance(self, rows: NewRows, observation: bool) -> Array:
        X = rows.X
        y_std = rows.y_error_std
        table = self.coefficients
        covariance = self.covariance()

        def fitted(terms: Array, inner: Array) -> Array:
            return table.fitted_variance(terms - self.centre, covariance.jacobian, inner)

        # Stated errors are known, and estimated ones get the divisor n - k.
        inflation = 1.0 if np.isinf(covariance.joint_dof()) else self.inflation
        stated = self.error_mean.diagonal()[len(table.terms) :]
        reading = stated if y_std is None else self.error_factor * y_std**2
        if _is_naive(rows):
            assert self.naive_covariance is not None
            scatter = self.naive_scatter(X, np.maximum(self.naive_variance - stated, 0)) + reading
            return fitted(self.terms(X, True), self.naive_covariance) + observation * scatter
        if y_std is None and self.errors_are_estimated:
            reading = reading * inflation
        scatter = reading_variance(self.scatter_variance * inflation, self.scatter_stderr, reading)
        true = self.calibrated(rows)
        sampling = fitted(true.latent, covariance.inner) + true.sampling / self.sample_size
        return sampling + observation * (scatter + true.spread)

    def naive_scatter(self, X: Array, mean: Array) -> Array:
        """Return the variance of y about least squares in each row, given its overall mean."""
        return mean

    def span(self) -> tuple[float, float]:
        reach = 1.5 * np.sqrt(self.observed_covariance[0, 0])
        return self.latent_mean_[0] - reach, self.latent_mean_[0] + reach

    def typical_row(self, X: Array) -> Array:
        return self.latent_mean_[: X.shape[1]]

    def constant_beside(self, errors: Collection[str], strict: bool) -> Array:
        """Return the constant error covariance that completes these per-row errors."""
        mean = self.error_mean
        constant = self.error_constant
        return constant_beside(mean, constant, self.row_error_names, errors, strict)

    def _row_errors(self, block: Block, target: int, strict: bool) -> RowErrors:
        """Return the errors of the terms and one target, as they were stated."""
        p = len(self.coefficients.terms)
        chosen = [*range(p), p + target]
        constant = self.constant_beside(block.errors, strict)[np.ix_(chosen, chosen)]
        return row_errors(block, constant / self.error_factor)

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        table = self.coefficients
        factor = self.error_factor
        relation = np.append(-table.coef[target], 1.0)
        for block in rows.blocks():
            errors = self._row_errors(block, target, strict)
            product = factor * errors.times(relation)
            variance = relation @ product
            yield Residuals(
                block,
                block.y[:, target] - table.evaluate(block.X, table.params[[target]])[:, 0],
                -product[:-1].T,
                variance - factor * errors.diagonal()[-1],
                variance + self.scatter_variance,
                partial(_x_error_total, errors, factor),
            )

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = self._row_errors(block, target, strict=False)
        return self.error_factor * errors.transformed(
            np.eye(len(errors.constant))[:, [feature, -1]]
        )


def _is_naive(rows: NewRows) -> bool:
    return rows.observed and rows.x_error_std is None


def _x_error_total(errors: RowErrors, factor: float, weight: Array) -> Array:
    return factor * errors.total(weight)[:-1, :-1]
