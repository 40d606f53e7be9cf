"""A polynomial response to a true value that scatters round its setting."""

from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.regressor import FormulaRegressor
from ..._blocks.design import make_design
from ..._diagnostics.preprocessing import check_preprocessing
from ..._families.linear.fit import read_settings
from ..._input.columns import Columns
from ..._input.errors.constant import read_covariance
from ..._input.fit_data import read_data, scan
from ..._utils.params import MAX_DEGREE, check_between, check_choice, check_integer
from .curve import Curve, SettingColumn
from .record import BerksonRecord, berkson_record
from .solver import METHODS, Options, solve_berkson


class BerksonPolynomialRegressor(FormulaRegressor[BerksonRecord]):
    r"""A polynomial in a true value that scatters round the setting the experimenter chose.

    The model is :math:`y = a + b_1 \xi + \cdots + b_p \xi^p + \varepsilon`, where
    :math:`\xi = x + \delta` for the setting x, and both errors are normal. The curve and both
    variances follow from (setting, response) alone, because the scatter of y grows with the
    curve's slope.

    Parameters
    ----------
    degree : int, default=2
        The degree of the curve, at most 10.
    feature : int or str, default=0
        The column of settings. The other columns are exact linear covariates.
    x_error_variance : float or None, default=None
        The variance of the true value round its setting. None estimates it.
    method : {"quasi", "ml", "moments", "profile", "irls"}, default="quasi"
        "quasi" regresses the squared residuals on their model variance. "ml" is maximum
        likelihood: much more precise if the errors are normal, and slower. The other three are
        sections 2, 3 and 4 of Huwang and Huang.
    origin : float or None, default=None
        For "moments" only, the setting about which the polynomial of y^2 is expanded. None is the
        mean setting. The paper uses 0, which is erratic unless the settings surround it.
    max_iter : int, default=200
        The most iterations. With "irls" the first is the unweighted fit, and 2 gives the paper's
        runs.
    tol : float, default=1e-8
        The relative change at which iteration stops.
    predict_from : {"observed", "true"}, default="observed"
        Whether `predict` gives the mean at a setting, or the true curve.
    cov_type : {"robust", "hc3", "model", "auto"} or None, default="robust"
        The sandwich; the same with degrees of freedom for each coefficient, which "auto" also
        means; or the covariance under normal errors. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (degree + n_features - 1,)
        The true curve: powers 1 to degree, then the other columns in order.
    intercept_ : float
        Its intercept.
    observed_coef_, observed_intercept_ : ndarray, float
        The same for the mean of y at a setting.
    naive_coef_, naive_intercept_ : ndarray, float
        Least squares.
    term_names_ : ndarray of shape (degree + n_features - 1,)
        A name for each coefficient.
    coef_stderr_, intercept_stderr_ : ndarray, float
        Standard errors. They allow for the estimated variance.
    covariance_ : ndarray of shape (k, k)
        The covariance of the true curve's parameters, the intercept first.
    x_error_variance_, residual_variance_ : float
        The variances of the true value round its setting, and of y about the true curve.
    x_error_variance_stderr_, residual_variance_stderr_ : float
        Their standard errors; 0 for a variance that was stated.
    on_boundary_ : list of str
        The names of the variances that were estimated at 0.
    n_iter_ : int
        The iterations used.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    References
    ----------
    Huwang, L. and Huang, Y. H. S. (2000). On errors-in-variables in polynomial regression:
    Berkson case. *Statistica Sinica* 10, 923-936.

    Examples
    --------
    >>> from sklearn_eiv import BerksonPolynomialRegressor
    >>> from sklearn_eiv.datasets import make_berkson
    >>> X, y = make_berkson(100_000, intercept=3, x_error_variance=0.5, random_state=0)
    >>> model = BerksonPolynomialRegressor().fit(X, y)
    >>> print(f"{model.naive_intercept_:.1f} {model.intercept_:.1f} {model.x_error_variance_:.1f}")
    3.5 3.0 0.5
    """

    _error_kinds = ("berkson",)
    _record_type = BerksonRecord
    __metadata_request__fit: ClassVar = {"clusters": True}

    def __init__(
        self,
        *,
        degree: int = 2,
        feature: int | str = 0,
        x_error_variance: float | None = None,
        method: str = "quasi",
        origin: float | None = None,
        max_iter: int = 200,
        tol: float = 1e-8,
        predict_from: str = "observed",
        cov_type: str | None = "robust",
    ) -> None:
        self.degree = degree
        self.feature = feature
        self.x_error_variance = x_error_variance
        self.method = method
        self.origin = origin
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
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The settings, and any exact covariates.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts: weight 3 equals three copies of the row.
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        degree = check_integer(self.degree, "degree", 1, MAX_DEGREE)
        check_choice(self.method, "method", METHODS)
        settings = read_settings(self.cov_type, self.predict_from, clustered=clusters is not None)
        max_iter = check_integer(self.max_iter, "max_iter", 1)
        tol = check_between(self.tol, "tol", 0)
        data = read_data(X, y, sample_weight, clusters=clusters, allow_lazy=True)
        columns = data.columns
        feature = columns.position(self.feature, "feature")
        stated = self._stated_variance(columns, feature)

        # The first pass finds the setting's mean and scale, and the second takes the moments of its
        # standardised powers.
        first_pass = scan(data)
        has_stated_error = (np.arange(columns.count) == feature) & bool(stated)
        preprocessing_notes = check_preprocessing(self, first_pass, columns, has_stated_error)
        setting = SettingColumn.from_moments(first_pass.moments, feature, degree)
        options = Options(
            method=self.method,
            stated=None if stated is None else stated / setting.scale**2,
            origin=self._standardised_origin(setting),
            max_iter=max_iter,
            tol=tol,
            robust=settings.sandwich,
        )
        data = data.with_terms(setting.terms)
        names = setting.term_names(columns.labels)
        design = make_design(scan(data).moments, names, np.arange(len(names)) < degree)
        curve = Curve(settings.with_sandwich_options(design), degree)

        fit = solve_berkson(data.rows, curve, options)
        fit.notes.extend(preprocessing_notes)

        record = berkson_record(
            columns, setting, curve, fit, stated, self.method, settings.cov_type
        )
        return self._store(record)

    def _standardised_origin(self, setting: SettingColumn) -> float:
        """Return ``origin`` in the units of the standardised setting."""
        if self.origin is None:
            return 0.0
        return (check_between(self.origin, "origin", -np.inf) - setting.centre) / setting.scale

    def _stated_variance(self, columns: Columns, feature: int) -> float | None:
        """Return the setting's stated error variance, or None if it is to be estimated."""
        value: object = self.x_error_variance
        if value is None:
            return None
        if np.isscalar(value) or getattr(value, "ndim", 1) == 0:
            value = {feature: value}
        covariance = read_covariance(value, "x_error_variance", columns)
        variance = float(covariance[feature, feature])
        if np.count_nonzero(covariance) > np.count_nonzero(variance):
            raise ValueError(
                f"x_error_variance gives an error to a column other than the setting "
                f"{columns.labels[feature]!r}. Covariates must be exact."
            )
        return variance

    def log_likelihood(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Score rows by the log density of y at their settings, under normal errors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The settings and covariates, which may be held out from the fit.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts.

        Returns
        -------
        float
            The sum over the rows.
        """
        record, rows = self._read_rows(X, y, sample_weight)
        return record.error_model_score(rows)
