"""What the regressors for rows with error bars share.

The last two functions take ``self``, because those estimators adopt them as methods.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base.regressor import FormulaRegressor
from .._blocks.design import Design, make_design
from .._blocks.residuals import latent_values, standardized
from .._blocks.rows import Partition
from .._input.errors.constant import describe_covariance
from .._input.errors.per_row import row_error_arguments
from .._input.fit_data import Data, Scan, scan
from .._solvers.error_bars import ErrorBarSummary
from .._utils.linalg import Array
from .linear.fit import Settings
from .linear.record import LinearRecord


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorBarRecord(LinearRecord):
    """A fit that can say where each row's true X lies."""

    n_iter_: int

    def latent(self, rows: Partition) -> list[Array]:
        """Return the estimated true X of each block."""
        return [latent_values(part) for part in self.residuals(rows, strict=True)]


def scan_error_bars(
    data: Data, settings: Settings, constant: Array
) -> tuple[Scan, Design, ErrorBarSummary]:
    """Check all rows in one pass, and return the scan, the design and a summary of the errors.

    ``constant`` is the error covariance of ``(x..., y)`` that is added to every row's own errors.
    """
    scanned = scan(data, constant)
    labels = data.columns.labels
    mean = constant
    if scanned.error_total is not None:
        mean = scanned.error_total / scanned.moments.weight
    heading = "Per-row errors, mean variance" if data.per_row_names else "Error variance"
    description = describe_covariance(heading, mean, [*labels, "y"])
    bars = ErrorBarSummary(constant, mean, data.per_row_names, scanned.ranges, description)
    design = make_design(
        scanned.moments, labels, bars.is_noisy, fit_intercept=settings.fit_intercept
    )
    return scanned, settings.with_sandwich_options(design), bars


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
