"""Logistic and Poisson regression with additive errors of known size."""

from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..._base.inference import CoefficientEstimator
from ..._base.new_rows import map_new_rows
from ..._base.pipelines import with_sections
from ..._base.relation import NewRows
from ..._blocks.rows import Block
from ..._families.glm.classifier import FormulaClassifier, summary
from ..._input.class_labels import read_labelled
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ALL_ZERO, given
from ..._input.fit_data import read_data, scan
from ..._solvers.glm import log_exposure
from ..._utils.linalg import Array
from ..._utils.params import check_level, read_predict_from
from ..._utils.warnings import cite, warn, warn_if_undefined
from ...exceptions import InputWarning
from .record import ScoreRecord, check_counts, fit_record

_SECTIONS = """
    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        The error variance in X's squared units: a number for every column, shape (n_features,),
        a covariance of shape (n_features, n_features), or a dict or Series by name or position.
        Columns left out, and zeros, are exact.
    reliability : float, array-like, dict or None, default=None
        In place of `x_error_variance`, var(true) / var(observed) in (0, 1].
    method : {{"{0}", "calibration"}}, default="{0}"
        The {0} score removes the bias whatever the law of true X, if the errors are normal.
        Calibration is steadier on few rows, and leaves some bias. It is used, with a warning,
        when the score has no sound root.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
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
    term_names_ : ndarray of shape (n_features,)
        A name for each coefficient.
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
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.
"""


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
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact.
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
        return self._store(fit_record(self, data, classes))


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
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact.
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
        return self._store(fit_record(self, data, None))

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
        own = given(exposure=exposure, x_error_std=x_error_std)
        return map_new_rows(self, self._fitted().mean, (), X, own)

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
        return map_new_rows(
            self, limits, (2,), X, given(exposure=exposure, x_error_std=x_error_std)
        )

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
        record, own = self._fitted(), given(exposure=exposure)
        data = read_data(X, y, sample_weight, own, allow_lazy=True, fitted=record.columns)
        self._check_columns(X)
        if scan(data, min_rows=1).moments.count == 0:
            raise ValueError(ALL_ZERO)
        if record.has_exposure and exposure is None:
            message = (
                "The model was fitted with exposure and is scored without, so y is compared with "
                "rates. In a search, call sklearn.set_config(enable_metadata_routing=True). If y "
                "does hold rates, give exposure=1."
            )
            warn(InputWarning(cite("missing-exposure", message)))
        total, count = data.rows.sum(check_counts)
        task = partial(_deviances, record, read_predict_from(self.predict_from), count / total)
        ours, constant = data.rows.sum(task)
        return float(1 - ours / constant if constant > 0 else ours == 0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _deviances(record: ScoreRecord, observed: bool, rate: float, block: Block) -> Array:
    """Half those of the model, and of one rate."""
    rates = np.broadcast_arrays(record.mean(NewRows(block.X, observed))[:, 0], rate)
    return (
        special.kl_div(block.y[:, 0], np.array(rates) * np.exp(log_exposure(block))) @ block.counts
    )
