"""Regression on proxies, some of whose true values or second readings are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NoReturn, Self

from numpy.typing import ArrayLike

from ..._base.docstrings import with_sections
from ..._base.regressor import FormulaRegressor
from ..._blocks.rows import Partition
from ..._families.glm.classifier import FormulaClassifier
from ..._families.linear.fit import Settings, read_settings
from ..._input.class_labels import check_classes, read_labelled
from ..._input.errors.per_row import given
from ..._input.fit_data import Data, read_data, scan
from ..._solvers.glm_families import Family, logistic
from ..._utils.linalg import Array
from .arguments import read_checked, read_method
from .checks import check_units
from .fits import Sample
from .record import ProxyLineRecord, ProxyLogitRecord, line_record, logit_record
from .solver import solve_proxy

_SECTIONS = """
    Parameters
    ----------
    method : {"auto", "debiased", "calibration"}, default="auto"
        "debiased" assumes nothing about the proxies' mistakes, and needs ``x_true`` or
        ``y_true``. "calibration" assumes that they say nothing about y, and takes ``x_true`` or
        ``x_repeat``. "auto" is the first that can be used.
    <fit_intercept>
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts or survey weights.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as proxies like the training rows'. Set
        "observed" to predict from proxies, as cross-validation does.
    cov_type : {"auto", "hc3", "robust"} or None, default="auto"
        "hc3", which "auto" means, is the sandwich that allows for leverage, and "robust" the plain
        one. The regressor's calibration also takes "delta", the classical formula of R's mecor.
        None skips inference.

    Attributes
    ----------
    coef_, intercept_ : ndarray or float
        The coefficients of the true values, in the units of ``x_true`` or ``x_repeat``.
    naive_coef_, naive_intercept_ : ndarray or float
        The uncorrected fit to the proxies.
    <term_names_>
    coef_stderr_, intercept_stderr_ : ndarray or float
        Standard errors.
    covariance_ : ndarray
        The covariance of the parameters, the intercept first.
    method_ : str
        "debiased", "calibration", or "plain" if there was nothing to correct with.
    is_proxy_ : ndarray of bool of shape (n_features,)
        The columns that were corrected.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance of the true values.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    References
    ----------
    Chen, Y.-H. and Chen, H. (2000). A unified approach to regression analysis under
    double-sampling designs. Journal of the Royal Statistical Society B 62, 449-460.
"""

_FIT = """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The predictors, with the proxies in every row.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or survey weights, as `weight_type` says.
        x_true : frame or array-like of shape (n_samples, n_features), default=None
            Gold values in a random sample of the rows, and NaN in the others. A frame holds the
            proxy columns by name. A column that has no value is exact.
        x_repeat : frame or array-like of shape (n_samples, n_features), default=None
            In place of `x_true`, second readings whose errors have mean zero and are independent of
            the first's.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose residuals or mistakes are related.
        y_true : array-like of shape (n_samples,), default=None
            Gold values of a noisy or model-made y, and NaN or None in the unchecked rows. With
            `x_true`, a gold row must have both.
        gold_probability : array-like of shape (n_samples,), default=None
            Each row's chance of having been checked, in (0, 1], if the chances were not equal.

        Returns
        -------
        self
            The fitted estimator.
        """
_REQUESTS = dict.fromkeys(["x_true", "x_repeat", "clusters", "y_true", "gold_probability"], True)


@with_sections(_SECTIONS)
class ProxyEIVRegressor(FormulaRegressor[ProxyLineRecord]):
    """Linear regression on proxies that were checked in some rows.

    A proxy is a cheap reading, a label that is sometimes wrong, or another model's output. Give
    `fit` its true values in a random sample of the rows, or second readings.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import ProxyEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y, truth = make_additive(10_000, coef=[2.0], return_truth=True, random_state=0)
    >>> gold = np.where(np.arange(10_000)[:, None] < 1000, truth.X, np.nan)
    >>> model = ProxyEIVRegressor().fit(X, y, x_true=gold)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([1.3]), array([2.]))
    """

    _record_type = ProxyLineRecord
    __metadata_request__fit: ClassVar = _REQUESTS

    def __init__(
        self,
        *,
        method: str = "auto",
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.method = method
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_true: ArrayLike | None = None,
        x_repeat: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        y_true: ArrayLike | None = None,
        gold_probability: ArrayLike | None = None,
    ) -> Self:
        data = read_data(X, y, sample_weight, clusters=clusters)
        checked = given(
            x_true=x_true, x_repeat=x_repeat, y_true=y_true, gold_probability=gold_probability
        )
        problem = _read_problem(self, data, X, checked, classes=None)
        fit = solve_proxy(problem.sample, problem.method, problem.settings.cov_type, problem.notes)
        return self._store(line_record(fit, problem.sample, data.columns, problem.settings))

    fit.__doc__ = _FIT

    def _scored_rows(
        self, X: object, y: object, weight: object, errors: Mapping[str, object], tool: str
    ) -> NoReturn:
        raise TypeError(
            f"{tool} needs a stated error, and ProxyEIVRegressor has none. Score on the gold rows "
            "with make_true_value_scorer, or on proxies with predict_from='observed'."
        )


@with_sections(_SECTIONS)
class ProxyEIVClassifier(FormulaClassifier[ProxyLogitRecord]):
    """Logistic regression on proxies that were checked in some rows.

    It takes any number of classes, and has ``classes_`` and scikit-learn's shapes. With more than
    two, the coefficients sum to zero over the classes. Calibration is approximate here: it leaves
    some bias where the effects are strong.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import ProxyEIVClassifier
    >>> rng = np.random.default_rng(0)
    >>> true = rng.integers(2, size=(20_000, 1))
    >>> label = np.where(rng.random(true.shape) < 0.15, 1 - true, true)
    >>> y = rng.logistic(true[:, 0]) > 0
    >>> gold = np.where(np.arange(20_000)[:, None] < 4000, true, np.nan)
    >>> model = ProxyEIVClassifier().fit(label, y, x_true=gold)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([[0.6]]), array([[1.]]))
    """

    _record_type = ProxyLogitRecord
    __metadata_request__fit: ClassVar = _REQUESTS

    def __init__(
        self,
        *,
        method: str = "auto",
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.method = method
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_true: ArrayLike | None = None,
        x_repeat: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        y_true: ArrayLike | None = None,
        gold_probability: ArrayLike | None = None,
    ) -> Self:
        data, classes = read_labelled(X, y, sample_weight, clusters=clusters)
        checked = given(
            x_true=x_true, x_repeat=x_repeat, y_true=y_true, gold_probability=gold_probability
        )
        problem = _read_problem(self, data, X, checked, classes)
        fit = solve_proxy(problem.sample, problem.method, problem.settings.cov_type, problem.notes)
        record = logit_record(fit, problem.sample, data.columns, problem.settings, classes)
        return self._store(record)

    fit.__doc__ = _FIT


@dataclass(frozen=True)
class _Problem:
    """The checked arguments of ``fit``."""

    sample: Sample
    method: str
    settings: Settings
    notes: list[Warning]  # about the input


def _read_problem(
    estimator: ProxyEIVRegressor | ProxyEIVClassifier,
    data: Data,
    X: object,
    checked: Mapping[str, object],
    classes: Array | None,
) -> _Problem:
    """Read the parameters, and the ``checked`` arguments: x_true and its like."""
    method = read_method(estimator.method, checked)
    cov_types = ("auto", "hc3", "robust", "delta") if classes is None else ("auto", "hc3", "robust")
    settings = read_settings(
        estimator.cov_type,
        estimator.predict_from,
        estimator.fit_intercept,
        estimator.weight_type,
        cov_types,
        data.clustered,
    )
    # Clusters and survey weights have turned "delta" into a sandwich in the settings.
    is_simple_sample = settings.cov_type == "delta" and "gold_probability" not in checked
    if estimator.cov_type == "delta" and not (method == "calibration" and is_simple_sample):
        raise ValueError(
            "cov_type='delta' is for calibration, without clusters, survey weights or "
            "gold_probability."
        )
    first_pass = scan(data)
    if classes is not None:
        check_classes(classes)
    assert isinstance(data.rows, Partition)
    rows = data.rows.take(slice(0, len(data.rows)))
    references = read_checked(checked, X, rows, data.columns, classes)
    rows = rows.select(rows.counts > 0)
    sample = Sample(
        X=rows.X,
        y=rows.y[:, 0],
        weight=rows.counts / (rows.counts.mean() if settings.sampling else 1),
        reference=references.values,
        reference_name=references.name,
        y_true=references.y_true,
        probability=references.probability,
        proxies=references.proxies,
        labels=rows.clusters,
        names=data.columns.labels,
        family=Family() if classes is None else logistic(len(classes)),
        fit_intercept=settings.fit_intercept,
        sampling=settings.sampling,
        leverage=settings.cov_type != "robust",
    )
    return _Problem(sample, method, settings, check_units(sample, first_pass, data.columns))
