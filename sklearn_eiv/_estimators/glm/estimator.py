"""Logistic and Poisson regression with additive errors of known size."""

from functools import partial
from typing import ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..._base.docstrings import with_sections
from ..._base.inference import CoefficientEstimator
from ..._base.new_rows import map_new_rows
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families.glm.classifier import FormulaClassifier, summary
from ..._families.linear.fit import read_settings
from ..._input.class_labels import read_labelled
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ALL_ZERO, given
from ..._input.errors.spec import stated_parameters
from ..._input.fit_data import read_data, scan
from ..._utils.linalg import Array
from ..._utils.params import (
    check_between,
    check_choice,
    check_integer,
    check_level,
    read_predict_from,
)
from ..._utils.warnings import cite, warn, warn_if_undefined
from ...exceptions import InputWarning
from .checks import check_counts
from .problem import Options, read_problem
from .record import ScoreRecord, make_record
from .solver import solve

_SECTIONS = """
    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        The error variance in X's squared units: a number for every column, shape (n_features,),
        a covariance of shape (n_features, n_features), or a dict or Series by name or position.
        Columns left out, and zeros, are exact.
    <reliability>
    method : {{"{0}", "calibration"}}, default="{0}"
        The {0} score removes the bias whatever the law of true X, if the errors are normal.
        Calibration is steadier on few rows, and leaves some bias. It is used, with a warning,
        when the score has no sound root.
    <fit_intercept>
    max_iter : int, default=100
        The most Newton steps from the uncorrected fit.
    tol : float, default=1e-8
        The length of step, in standardised coefficients, at which they stop.
    weight_type : {{"frequency", "sampling"}}, default="frequency"
        Whether ``sample_weight`` holds counts or survey weights.
    predict_from : {{"true", "observed"}}, default="true"
        Whether predictions take X as true values, or as noisy like the training rows.
    cov_type : {{"robust", "hc3", "auto"}} or None, default="{2}"
        The plain sandwich, which is HC0 with no error, or the one that allows for leverage. "auto"
        is the latter if any error is stated. None skips inference.

    Attributes
    ----------
    coef_, intercept_ : {1}
        The coefficients of the true predictors.
    naive_coef_, naive_intercept_ : the same shapes
        The uncorrected fit, which has no penalty.
    <term_names_>
    coef_stderr_, intercept_stderr_ : the same shapes
        Standard errors.
    covariance_ : ndarray
        The covariance of the parameters, the intercept first.
    method_ : str
        The method that was used; "plain" if the data allow no correction.
    x_error_variance_ : ndarray of shape (n_features,)
        The error variances, or their means over the rows.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance of the true predictors.
    n_iter_ : int
        The Newton steps taken.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>
"""


def _read_options(self: CoefficientEstimator, score_name: str, clustered: bool) -> Options:
    """Return the checked parameters. This is a method of both estimators below."""
    check_choice(self.method, "method", (score_name, "calibration"))
    settings = read_settings(
        self.cov_type,
        self.predict_from,
        self.fit_intercept,
        self.weight_type,
        ("robust", "hc3", "auto"),
        clustered,
    )
    return Options(
        method=self.method,
        max_iter=check_integer(self.max_iter, "max_iter", 1),
        tol=check_between(self.tol, "tol", 0),
        fit_intercept=settings.fit_intercept,
        sampling=settings.sampling,
        predicts_from_observed=settings.observed,
        cov_type=settings.cov_type,
        cov_type_without_error="robust" if self.cov_type == "auto" else settings.cov_type,
    )


@with_sections(
    _SECTIONS.format(
        "conditional", "ndarray of shape (1 or n_classes, n_features), (1 or n_classes,)", "robust"
    )
)
class LogisticEIVClassifier(FormulaClassifier[ScoreRecord]):
    """Logistic regression on predictors with additive errors of known size.

    It solves the conditional score of Stefanski and Carroll (1987), and has no penalty. It takes
    any number of classes, whose labels are ``classes_``. With more than two, the coefficients sum
    to zero over them.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import LogisticEIVClassifier
    >>> rng = np.random.default_rng(0)
    >>> true = rng.normal(size=(50_000, 1))
    >>> X, y = rng.normal(true, 0.5), rng.logistic(2 * true[:, 0]) > 0
    >>> model = LogisticEIVClassifier(x_error_variance=0.25).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([[1.4]]), array([[2.]]))
    """

    _record_type = ScoreRecord
    _read_options = _read_options
    __metadata_request__fit: ClassVar = dict.fromkeys(["x_error_std", "clusters"], True)

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        method: str = "conditional",
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-8,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "robust",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.method = method
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The class labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts of rows or survey weights, as `weight_type` says.
        <x_error_std>
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose outcomes or errors are related.

        Returns
        -------
        self
            The fitted estimator.
        """
        errors = given(x_error_std=x_error_std)
        data, classes = read_labelled(
            X, y, sample_weight, errors, clusters=clusters, allow_lazy=True
        )
        options = self._read_options("conditional", data.clustered)
        problem = read_problem(data, classes, stated_parameters(self), options)
        noisy = problem.design.noisy
        notes = check_preprocessing(self, problem.scan, data.columns, noisy, data.per_row_names)

        with explained_by(notes):
            solution = solve(problem)

        return self._store(make_record(problem, solution, notes))


@with_sections(_SECTIONS.format("corrected", "ndarray of shape (n_features,), float", "auto"))
class PoissonEIVRegressor(RegressorMixin, CoefficientEstimator[ScoreRecord]):
    """Poisson regression on predictors with additive errors of known size.

    The mean of y is ``exposure * exp(intercept + X @ coef)``. It solves the corrected score of
    Nakamura (1990), which needs only that mean to be right, so y may be overdispersed. It has no
    penalty.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import PoissonEIVRegressor
    >>> rng = np.random.default_rng(0)
    >>> true, years = rng.normal(size=(50_000, 1)), rng.uniform(1, 5, 50_000)
    >>> X, y = rng.normal(true, 0.5), rng.poisson(years * np.exp(0.5 * true[:, 0]))
    >>> model = PoissonEIVRegressor(x_error_variance=0.25).fit(X, y, exposure=years)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([0.4]), array([0.5]))
    """

    _record_type = ScoreRecord
    _read_options = _read_options
    __metadata_request__fit: ClassVar = dict.fromkeys(["x_error_std", "clusters", "exposure"], True)
    __metadata_request__predict: ClassVar = {"x_error_std": True, "exposure": True}
    __metadata_request__score: ClassVar = {"exposure": True}

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        method: str = "corrected",
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-8,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.method = method
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            Counts or rates, at least 0.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts of rows or survey weights, as `weight_type` says.
        <x_error_std>
        exposure : array-like of shape (n_samples,), default=None
            Each row's time or population at risk, above 0. None is 1.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose outcomes or errors are related.

        Returns
        -------
        self
            The fitted estimator.
        """
        errors = given(x_error_std=x_error_std, exposure=exposure)
        data = read_data(X, y, sample_weight, errors, clusters=clusters, allow_lazy=True)
        options = self._read_options("corrected", data.clustered)
        problem = read_problem(data, None, stated_parameters(self), options)
        noisy = problem.design.noisy
        notes = check_preprocessing(self, problem.scan, data.columns, noisy, data.per_row_names)

        with explained_by(notes):
            solution = solve(problem)

        return self._store(make_record(problem, solution, notes))

    summary = summary

    def predict(
        self,
        X: ArrayLike,
        *,
        exposure: ArrayLike | None = None,
        x_error_std: ArrayLike | None = None,
    ) -> Array:
        """Give the expected counts, taking X as ``predict_from`` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. A Dask collection gives a lazy result.
        exposure : float or array-like of shape (n_samples,), default=None
            Their exposures. None is 1, which gives rates.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, of shape (n_features,) or (n_samples, n_features).
            It overrides ``predict_from``; 0 means that X holds true values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        per_row = given(exposure=exposure, x_error_std=x_error_std)
        return map_new_rows(self, self._fitted().mean, (), X, per_row)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        confidence_level: float = 0.95,
        exposure: ArrayLike | None = None,
        x_error_std: ArrayLike | None = None,
    ) -> Array:
        """Give an interval round each expected count.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        confidence_level : float, default=0.95
            The nominal coverage of each interval.
        exposure, x_error_std : float or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper limits.
        """
        record = self._fitted()
        warn_if_undefined(record.covariance().inner, record.notes)
        limits = partial(record.limits, confidence_level=check_level(confidence_level))
        per_row = given(exposure=exposure, x_error_std=x_error_std)
        return map_new_rows(self, limits, (2,), X, per_row)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Give the share of the Poisson deviance that `predict` explains.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        y : array-like of shape (n_samples,)
            Their counts.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.
        exposure : array-like of shape (n_samples,), default=None
            Their exposures. Searches pass them on only under metadata routing.

        Returns
        -------
        float
            D^2, against one rate for all rows. On noisy rows it favours the uncorrected fit.
        """
        record = self._fitted()
        per_row = given(exposure=exposure)
        data = read_data(X, y, sample_weight, per_row, allow_lazy=True, fitted=record.columns)
        self._check_columns(X)
        if scan(data, min_rows=1).moments.count == 0:
            raise ValueError(ALL_ZERO)
        if record.has_exposure and exposure is None:
            message = (
                "The model was fitted with exposure and is scored without it, so y is compared "
                "with rates. In a search, call sklearn.set_config(enable_metadata_routing=True). "
                "If y does hold rates, give exposure=1."
            )
            warn(InputWarning(cite("missing-exposure", message)))
        total_exposure, total_count = data.rows.sum(check_counts)
        observed = read_predict_from(self.predict_from)
        task = partial(record.half_deviances, observed, total_count / total_exposure)
        deviance, null_deviance = data.rows.sum(task)
        if null_deviance > 0:
            return float(1 - deviance / null_deviance)
        return float(deviance == 0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
