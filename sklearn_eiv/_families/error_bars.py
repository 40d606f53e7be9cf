"""What the regressors for rows with error bars share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base.regressor import FormulaRegressor
from .._blocks.design import Design, make_design
from .._blocks.residuals import latent_values, standardized
from .._blocks.rows import Partition
from .._diagnostics.preprocessing import check_preprocessing
from .._input.errors.constant import describe_covariance
from .._input.errors.per_row import row_error_arguments
from .._input.errors.spec import read_constant_part
from .._input.fit_data import Data, scan
from .._solvers.error_bars import StatedErrors
from .._utils.linalg import Array
from .linear.fit import Settings
from .linear.record import LinearRecord


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorBarRecord(LinearRecord):
    """A fit that can say where each row's true X lies."""

    n_iter_: int

    def latent(self, rows: Partition) -> list[Array]:
        """The estimated true X of each block."""
        return [latent_values(part) for part in self.residuals(rows, strict=True)]


def first_pass(
    estimator: FormulaRegressor, data: Data, settings: Settings, constant: Array | None = None
) -> tuple[Design, StatedErrors, list[Warning]]:
    """Check all rows, take their moments and mean errors, and say if they look preprocessed."""
    if constant is None:
        constants = estimator.x_error_variance, estimator.y_error_variance
        constant = read_constant_part(data.columns, data.errors, *constants)
    seen, labels = scan(data, constant), data.columns.labels
    mean = constant if seen.error_total is None else seen.error_total / seen.moments.weight
    noisy = mean.diagonal()[:-1] > 0
    design = make_design(seen.moments, labels, noisy, fit_intercept=settings.fit_intercept)
    doubts = check_preprocessing(estimator, seen, data.columns, noisy, data.errors)
    kind = "Per-row errors, mean variance" if data.errors else "Error variance"
    words = describe_covariance(kind, mean, [*labels, "y"])
    return (
        settings.applied(design),
        StatedErrors(constant, mean, data.errors, seen.ranges, words),
        doubts,
    )


def estimate_latent(
    self: FormulaRegressor,
    X: ArrayLike,
    y: ArrayLike,
    *,
    x_error_std: ArrayLike | None = None,
    y_error_std: ArrayLike | None = None,
    xy_error_corr: ArrayLike | None = None,
    error_cov: ArrayLike | None = None,
) -> Array:
    """Estimate each row's true X from its observed X and y.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Observed predictors.
    y : array-like of shape (n_samples,)
        Observed targets.
    x_error_std, y_error_std, xy_error_corr, error_cov : array-like, default=None
        These rows' errors. Those that were given to `fit` are required.

    Returns
    -------
    ndarray of shape (n_samples, n_features)
        For York's fit, the nearest point on the relation. With intrinsic scatter, the mean of
        the true value given the row.
    """
    errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
    record, rows = self._read_rows(X, y, None, errors)
    return np.vstack(record.latent(rows))


def standardized_residuals(
    self: FormulaRegressor,
    X: ArrayLike,
    y: ArrayLike,
    *,
    x_error_std: ArrayLike | None = None,
    y_error_std: ArrayLike | None = None,
    xy_error_corr: ArrayLike | None = None,
    error_cov: ArrayLike | None = None,
) -> Array:
    """Divide each residual by the standard deviation that the model gives it.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Observed predictors.
    y : array-like of shape (n_samples,)
        Observed targets.
    x_error_std, y_error_std, xy_error_corr, error_cov : array-like, default=None
        These rows' errors. Those that were given to `fit` are required.

    Returns
    -------
    ndarray of shape (n_samples,)
        Near standard normal if the model holds. Plot them against `estimate_latent`: against
        observed X they show a false trend.
    """
    errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
    record, rows = self._read_rows(X, y, None, errors)
    return np.concatenate([standardized(part) for part in record.residuals(rows, strict=True)])
