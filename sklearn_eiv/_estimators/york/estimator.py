"""A linear relation through points with error bars."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.regressor import FormulaRegressor
from ..._diagnostics.preprocessing import check_preprocessing
from ..._families import error_bars
from ..._families.linear.fit import Settings, read_settings
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ROW_ERRORS, row_error_arguments
from ..._input.errors.relative import check_positive
from ..._input.fit_data import Data, read_data, scan
from ..._solvers.relative_errors import RelativeBars, with_bars
from ..._utils.params import check_between, check_integer
from .errors import YorkErrors, bar_names, read_york_errors
from .record import YorkRecord, york_record
from .relative import check_percentage_bars, fit_relative_bars
from .solver import solve_york, york_frame


class YorkRegressor(FormulaRegressor[YorkRecord]):
    r"""A linear relation through points whose error bars explain all of their scatter.

    It minimises :math:`\chi^2 = \sum_i (y_i - a - b'x_i)^2 / v_i`, where :math:`v_i` is the
    variance that row i's errors give its residual. This is York's line, and orthogonal distance
    regression for a linear model. It needs no starting values, and searches for the global
    minimum. Give per-row errors to `fit`.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        Errors that are the same in every row: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are
        exact.
    y_error_variance : float or None, default=None
        The same for y.
    x_relative_error : float, array-like, dict or None, default=None
        Standard deviations as fractions of the true values: 0.05 for 5%. The bars are taken from
        the fitted true values, since bars that are a share of the readings bias the fit. These
        columns must be positive. Others may have an `x_error_variance`.
    y_relative_error : float or None, default=None
        The same for y.
    absolute_errors : bool, default=True
        Whether the errors are right in size. If False only their ratios count, and the covariance
        is scaled by the reduced chi-square, as ``scipy.odr`` scales ``sd_beta``. So are the errors
        of rows given to other methods.
    <fit_intercept>
    max_iter : int, default=100
        The most Newton steps from each start, and the most updates of relative errors' bars.
    tol : float, default=1e-10
        The relative fall in chi-square at which they stop.
    <predict_from>
    cov_type : {"model", "hc3", "robust", "auto"} or None, default="model"
        York's covariance, which is too small when the x errors rival the spread of x, or the
        sandwich with or without an allowance for leverage. "auto" is "hc3". None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the true predictors.
    intercept_ : float
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares, with no regard to the errors.
    <term_names_>
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors.
    <covariance_>
    chi2_, reduced_chi2_ : float
        The minimum, and that over n - k (the MSWD).
    pvalue_ : float
        The chance of a larger chi-square if the stated errors are right. NaN if none are stated.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The mean of X, and its covariance less the errors'. Rows with huge errors are discounted.
    n_iter_ : int
        The Newton steps of the final descent.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> from sklearn_eiv import YorkRegressor
    >>> from sklearn_eiv.datasets import load_pearson_york
    >>> points = load_pearson_york()
    >>> bars = {"x_error_std": points.x_error_std, "y_error_std": points.y_error_std}
    >>> model = YorkRegressor().fit(points.data, points.target, **bars)
    >>> print(f"{model.coef_[0]:.4f} +- {model.coef_stderr_[0]:.4f}, {model.reduced_chi2_:.3f}")
    -0.4805 +- 0.0580, 1.483
    """

    _record_type = YorkRecord
    __metadata_request__fit: ClassVar = dict.fromkeys([*ROW_ERRORS, "clusters"], True)

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        y_error_variance: float | None = None,
        x_relative_error: ErrorSize = None,
        y_relative_error: float | None = None,
        absolute_errors: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        predict_from: str = "true",
        cov_type: str | None = "model",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.x_relative_error = x_relative_error
        self.y_relative_error = y_relative_error
        self.absolute_errors = absolute_errors
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
        xy_error_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Errors that are left out are zero.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        <sample_weight>
        <x_error_std>
        y_error_std : array-like of shape (n_samples,), default=None
            The same for y.
        <xy_error_corr>
        <error_cov>
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        # Read.
        settings = read_settings(
            self.cov_type, self.predict_from, self.fit_intercept, clustered=clusters is not None
        )
        per_row = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, per_row, clusters=clusters, allow_lazy=True)
        max_iter = check_integer(self.max_iter, "max_iter", 1)
        tol = check_between(self.tol, "tol", 0)
        errors = read_york_errors(
            data,
            x_error_variance=self.x_error_variance,
            y_error_variance=self.y_error_variance,
            x_relative_error=self.x_relative_error,
            y_relative_error=self.y_relative_error,
            absolute_errors=self.absolute_errors,
        )
        if errors.has_relative:
            scan(data)  # refuses NaN and the like, before the signs are checked
            check_positive(data, errors.shares > 0, "give each row a bar that has a floor")

        # Solve. Relative errors are first turned into per-row bars.
        bar_notes: list[Warning] = []
        if errors.has_relative:
            data, bar_notes = _with_fitted_bars(data, settings, errors, max_iter, tol)
        scanned, design, bars = error_bars.scan_error_bars(data, settings, errors.constant)
        preprocessing_notes = check_preprocessing(
            self, scanned, data.columns, bars.is_noisy, data.per_row_names
        )
        if not errors.is_stated:
            # Equal errors in y alone give least squares.
            y_only = np.diag(np.append(np.zeros(data.columns.count), 1.0))
            bars = replace(bars, constant=y_only, mean=y_only)
        design = replace(design, known_scatter=errors.is_absolute and not settings.sandwich)
        frame = york_frame(design, bars)
        fit = solve_york(data.rows, frame, max_iter, tol, errors.is_absolute, settings.cov_type)
        if fit.identified and not errors.has_relative:
            bar_notes = check_percentage_bars(frame, fit, errors.is_absolute)

        # Store.
        notes = fit.notes + bar_notes + preprocessing_notes
        return self._store(york_record(data, frame, settings, errors, bars, fit, notes))

    estimate_latent = error_bars.estimate_latent
    standardized_residuals = error_bars.standardized_residuals


def _with_fitted_bars(
    data: Data, settings: Settings, errors: YorkErrors, max_iter: int, tol: float
) -> tuple[Data, list[Warning]]:
    """Return the data with its relative errors as per-row bars, and any warning about those."""
    names = sorted({*data.per_row_names, *bar_names(errors.shares)})
    from_readings = RelativeBars(np.diag(errors.shares), errors.constant)
    start = replace(data, rows=with_bars(data.rows, from_readings), per_row_names=names)
    _, design, bars = error_bars.scan_error_bars(start, settings, errors.constant)
    frame = york_frame(design, bars)
    from_fit, notes = fit_relative_bars(data.rows, frame, from_readings, max_iter, tol)
    return replace(data, rows=with_bars(data.rows, from_fit), per_row_names=names), notes
