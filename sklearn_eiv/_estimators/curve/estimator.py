"""Nonlinear curves through points with errors on every axis."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._base.inference import CoefficientEstimator
from ..._base.regressor import FormulaRegressor
from ..._blocks.residuals import standardized
from ..._blocks.rows import Partition
from ..._diagnostics.preprocessing import check_preprocessing
from ..._diagnostics.shared_readings import check_shared_readings
from ..._families import error_bars
from ..._families.linear.fit import read_settings
from ..._input.containers import collected_alone
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ROW_ERRORS, row_error_arguments
from ..._input.fit_data import read_data, scan
from ..._utils.linalg import Array
from .fitting import fit_curve
from .inputs import read_options, read_points, read_training_rows
from .parameters import read_curve
from .record import CurveRecord, make_record

Bounds: TypeAlias = (
    Mapping[str, tuple[float | None, float | None]] | tuple[ArrayLike, ArrayLike] | None
)


class CurveRegressor(FormulaRegressor[CurveRecord]):
    """Any curve through points with errors in x and y, by orthogonal distance regression.

    It minimises the squared distances, in units of each row's errors, over the parameters and the
    rows' true x. With no error in x it is nonlinear least squares. Give per-row errors to `fit`.

    Parameters
    ----------
    function : callable
        ``function(x, a, b, ...)``, as for ``scipy.optimize.curve_fit``. x has shape (n_samples,)
        for one column, and (n_features, n_samples) for several. A lambda cannot be pickled.
    initial : sequence or dict
        Starting values, in the function's order or by name.
    fixed : dict or None, default=None
        Values to hold parameters at, by name.
    bounds : dict or None, default=None
        ``(low, high)`` by name, with None for an open side. ``curve_fit``'s pair works too.
    jacobian : callable or None, default=None
        Takes the same arguments, and gives the derivatives in all parameters, of shape
        (n_samples, n_parameters). None uses finite differences.
    x_error_variance : float, array-like, dict or None, default=None
        Errors that are the same in every row: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are exact.
    y_error_variance : float or None, default=None
        The same for y. Once any error is stated, y is exact unless it has one too.
    absolute_errors : bool, default=True
        Whether the errors are right in size. If False, or if none are stated, only their ratios
        count, and the covariance is scaled by the reduced chi-square, as ODRPACK's is.
    bias_correction : bool, default=False
        Remove the bias that a bend within the errors of x gives, which more rows do not reduce.
        The covariance is then a sandwich.
    max_iter : int, default=1000
        The most steps from each start.
    tol : float or None, default=None
        The relative fall in chi-square at which they stop. None is 1e-15 up to 300 rows, and
        1e-10 above.
    <predict_from>
    cov_type : {"model", "hc3", "robust", "auto"} or None, default="model"
        ODRPACK's covariance, or the sandwich with or without an allowance for leverage. "auto" is
        "hc3". None skips inference.

    Attributes
    ----------
    coef_, coef_stderr_ : ndarray of shape (n_parameters,)
        All parameters in the function's order, and their standard errors; 0 for fixed ones.
    naive_coef_ : ndarray of shape (n_parameters,)
        Least squares, which takes x as exact and weights the rows by their errors in y.
    term_names_ : ndarray of shape (n_parameters,)
        The parameters' names.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their covariance.
    bias_ : ndarray of shape (n_parameters,)
        The estimated bias of the plain distance fit, which `bias_correction` removes.
    chi2_, reduced_chi2_ : float
        The least sum of squared distances, and that over its degrees of freedom.
    pvalue_ : float
        The chance of a larger chi-square if the curve and the errors are right. NaN if none are
        stated.
    n_iter_, converged_ : int, bool
        The steps of the final descent, and whether it reached a minimum.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import CurveRegressor
    >>> def decay(x, height, rate):
    ...     return height * np.exp(-rate * x)
    >>> X, y = [[0.1], [0.9], [2.1], [2.9], [4.1]], [9.8, 6.2, 3.6, 2.3, 1.3]
    >>> model = CurveRegressor(decay, [5, 1], x_error_variance=0.01, y_error_variance=0.04)
    >>> model.fit(X, y).coef_.round(1)
    array([10.1,  0.5])
    """

    _record_type = CurveRecord
    __metadata_request__fit: ClassVar = dict.fromkeys([*ROW_ERRORS, "clusters"], True)

    def __init__(
        self,
        function: Callable,
        initial: ArrayLike | Mapping[str, float],
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds = None,
        jacobian: Callable | None = None,
        x_error_variance: ErrorSize = None,
        y_error_variance: float | None = None,
        absolute_errors: bool = True,
        bias_correction: bool = False,
        max_iter: int = 1000,
        tol: float | None = None,
        predict_from: str = "true",
        cov_type: str | None = "model",
    ) -> None:
        self.function = function
        self.initial = initial
        self.fixed = fixed
        self.bounds = bounds
        self.jacobian = jacobian
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.absolute_errors = absolute_errors
        self.bias_correction = bias_correction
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
            The noisy predictors.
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
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, errors, clusters=clusters)
        cov_type = read_settings(
            self.cov_type, self.predict_from, clustered=data.clustered
        ).cov_type
        curve = read_curve(self.function, self.jacobian, self.initial, self.fixed, self.bounds)
        rows = read_training_rows(
            data, self.x_error_variance, self.y_error_variance, implicit=False
        )
        options = read_options(
            rows, self.absolute_errors, self.bias_correction, self.max_iter, self.tol, cov_type
        )
        notes = check_preprocessing(
            self, rows.first_pass, data.columns, rows.is_noisy, data.per_row_names
        )
        if self.cov_type is not None:
            notes += check_shared_readings(data, rows.is_noisy, sampling=False)

        fit = fit_curve(curve, rows, options)

        return self._store(make_record(data, rows, curve, options, fit, notes))

    estimate_latent = error_bars.estimate_latent
    standardized_residuals = error_bars.standardized_residuals


class ImplicitCurve(CoefficientEstimator[CurveRecord]):
    """A curve or surface ``function(x, ...) = 0``, such as a circle, through points with errors.

    It minimises the squared distances from the points to the curve, in units of their errors. No
    column is the target, so there is no y and no ``predict``.

    Parameters
    ----------
    function : callable
        ``function(x, a, b, ...)``, with x of shape (n_features, n_samples). It is zero on the
        curve. If scaling all the parameters leaves that curve as it is, fix one of them.
    initial : sequence or dict
        Starting values, in the function's order or by name.
    fixed : dict or None, default=None
        Values to hold parameters at, by name.
    bounds : dict or None, default=None
        ``(low, high)`` by name, with None for an open side. ``curve_fit``'s pair works too.
    jacobian : callable or None, default=None
        Takes the same arguments, and gives the derivatives in all parameters, of shape
        (n_samples, n_parameters). None uses finite differences.
    x_error_variance : float, array-like, dict or None, default=None
        Errors that are the same in every row: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. None is equal errors of unknown size.
    absolute_errors : bool, default=True
        Whether the errors are right in size. If False, or if none are stated, only their ratios
        count, and the covariance is scaled by the reduced chi-square, as ODRPACK's is.
    bias_correction : bool, default=False
        Remove the bias that a bend within the errors of x gives, which more rows do not reduce.
        The covariance is then a sandwich.
    max_iter : int, default=1000
        The most steps from each start.
    tol : float or None, default=None
        The relative fall in chi-square at which they stop. None is 1e-15 up to 300 rows, and
        1e-10 above.
    cov_type : {"model", "hc3", "robust", "auto"} or None, default="model"
        ODRPACK's covariance, or the sandwich with or without an allowance for leverage. "auto" is
        "hc3". None skips inference.

    Attributes
    ----------
    coef_, coef_stderr_ : ndarray of shape (n_parameters,)
        All parameters in the function's order, and their standard errors; 0 for fixed ones.
    naive_coef_ : ndarray of shape (n_parameters,)
        The plain distance fit, without `bias_correction`.
    term_names_ : ndarray of shape (n_parameters,)
        The parameters' names.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their covariance.
    bias_ : ndarray of shape (n_parameters,)
        The estimated bias of the plain distance fit, which `bias_correction` removes.
    chi2_, reduced_chi2_ : float
        The least sum of squared distances, and that over its degrees of freedom.
    pvalue_ : float
        The chance of a larger chi-square if the curve and the errors are right. NaN if none are
        stated.
    n_iter_, converged_ : int, bool
        The steps of the final descent, and whether it reached a minimum.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> from sklearn_eiv import ImplicitCurve
    >>> def circle(x, a, b, radius):
    ...     return (x[0] - a) ** 2 + (x[1] - b) ** 2 - radius**2
    >>> X = [[4.0, 2.1], [1.1, 5.0], [-2.0, 1.9], [0.9, -1.0], [3.1, 4.1]]
    >>> ImplicitCurve(circle, [0, 0, 1]).fit(X).coef_.round(1)
    array([1., 2., 3.])
    """

    _record_type = CurveRecord
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["x_error_std", "error_cov", "clusters"], True
    )

    def __init__(
        self,
        function: Callable,
        initial: ArrayLike | Mapping[str, float],
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds = None,
        jacobian: Callable | None = None,
        x_error_variance: ErrorSize = None,
        absolute_errors: bool = True,
        bias_correction: bool = False,
        max_iter: int = 1000,
        tol: float | None = None,
        cov_type: str | None = "model",
    ) -> None:
        self.function = function
        self.initial = initial
        self.fixed = fixed
        self.bounds = bounds
        self.jacobian = jacobian
        self.x_error_variance = x_error_variance
        self.absolute_errors = absolute_errors
        self.bias_correction = bias_correction
        self.max_iter = max_iter
        self.tol = tol
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the curve.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        y : None
            Ignored.
        <sample_weight>
        <x_error_std>
        error_cov : array-like of shape (n_samples, n_features, n_features), default=None
            Each row's error covariance, in its place.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose errors are related.

        Returns
        -------
        self
            The fitted estimator.
        """
        X = collected_alone(X, sample_weight, x_error_std, error_cov, clusters)
        data = read_points(X, sample_weight, x_error_std, error_cov, clusters)
        cov_type = read_settings(self.cov_type, "true", clustered=data.clustered).cov_type
        curve = read_curve(self.function, self.jacobian, self.initial, self.fixed, self.bounds)
        rows = read_training_rows(data, self.x_error_variance, None, implicit=True)
        options = read_options(
            rows, self.absolute_errors, self.bias_correction, self.max_iter, self.tol, cov_type
        )
        notes = check_preprocessing(
            self, rows.first_pass, data.columns, rows.is_noisy, data.per_row_names
        )

        fit = fit_curve(curve, rows, options)

        return self._store(make_record(data, rows, curve, options, fit, notes))

    def _read_new_points(
        self, X: object, std: object, covariance: object
    ) -> tuple[CurveRecord, Partition]:
        """Return the fitted record, and the checked points with their errors."""
        record = self._fitted()
        data = read_points(X, None, std, covariance, fitted=record.columns)
        self._check_columns(X)
        scan(data, min_rows=1)
        assert isinstance(data.rows, Partition)
        return record, data.rows

    def estimate_latent(
        self,
        X: ArrayLike,
        *,
        x_error_std: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> Array:
        """Give the nearest point on the curve to each row, in units of its errors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        x_error_std, error_cov : array-like, default=None
            Their errors. Those that were given to `fit` are required.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            Points on the curve.
        """
        record, rows = self._read_new_points(X, x_error_std, error_cov)
        return np.vstack(record.latent(rows))

    def standardized_residuals(
        self,
        X: ArrayLike,
        *,
        x_error_std: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> Array:
        """Give each row's distance from the curve, in standard deviations.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        x_error_std, error_cov : array-like, default=None
            Their errors. Those that were given to `fit` are required.

        Returns
        -------
        ndarray of shape (n_samples,)
            Near standard normal if the model holds. They have the sign of the function.
        """
        record, rows = self._read_new_points(X, x_error_std, error_cov)
        return -np.concatenate([standardized(part) for part in record.residuals(rows, strict=True)])

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Give minus the mean squared distance from the curve, in units of the stated errors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. They are taken to have the training rows' mean errors.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        record, rows = self._read_new_points(X, None, None)
        distances = np.concatenate([standardized(part) for part in record.residuals(rows)])
        return -record.error_factor * float(np.mean(distances**2))
