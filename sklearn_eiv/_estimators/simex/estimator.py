"""Simulation-extrapolation round any regressor or classifier."""

from collections.abc import Mapping
from dataclasses import replace
from operator import methodcaller
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MetaEstimatorMixin,
    RegressorMixin,
    is_classifier,
)
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from ..._base.docstrings import with_sections
from ..._base.inference import CoefficientEstimator
from ..._base.pipelines import to_final_step
from ..._base.relation import Scored
from ..._base.score import score
from ..._blocks.rows import Partition
from ..._diagnostics.preprocessing import check_raw_preprocessing, explained_by
from ..._families.affine_scores import affine_scores
from ..._families.wrapped_estimator import (
    base_has,
    check_base,
    decision_function,
    inherit_tags,
    predict_log_proba,
)
from ..._input.cells import read_cells
from ..._input.errors.constant import ErrorSize
from ..._input.errors.spec import read_error_spec, stated_parameters
from ..._input.tables import Table, row_index
from ..._utils.linalg import Array
from ..._utils.params import check_choice
from ..._utils.random import Seed
from ..._utils.warnings import warn_if_undefined
from .checks import check_base_is_smooth
from .errors import latent_moments
from .naive import as_dense, base_input
from .problem import read_options, read_problem
from .record import SimexRecord
from .solver import extrapolate_refits, simulate

_SECTIONS = """

    Parameters
    ----------
    estimator : estimator
        The base, which may be a Pipeline. Noise is added to the raw columns. A Pipeline's earlier
        steps are fitted once, to the data as given, and then held fixed.
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors: a number for every column, shape (n_features,), a covariance, or a dict
        or Series by name or position. Columns left out, and zeros, are exact.
    <noise_variance>
    levels : array-like, default=(0.5, 1.0, 1.5, 2.0)
        The multiples of the error variance to add.
    n_repeats : int, default=100
        The refits at each level, rounded up to an even number: draws come in antithetic pairs.
    extrapolant : {"quadratic", "linear", "rational"}, default="quadratic"
        The curve through the levels. A quadratic removes most of the bias, not all. The rational
        one is exact for a linear model with one additive error, and less stable.
    n_jobs : int or None, default=None
        The number of joblib workers. It does not change the result.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the noise, and any ``random_state`` of the base that is None.
    verbose : bool, default=False
        Show a progress bar. This needs tqdm.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float or ndarray
        The corrected coefficients, if the base or its last step has any, in its shapes and for
        its inputs.
    naive_coef_, naive_intercept_ : ndarray, float or ndarray
        Those of the base on the data as given.
    coef_mc_stderr_, intercept_mc_stderr_ : ndarray, float or ndarray
        The Monte Carlo error of the corrected ones, which more repeats reduce. NaN with one pair.
    coef_stderr_, intercept_stderr_, covariance_ : ndarray
        Stefanski and Cook's standard errors, for unpenalised linear, Poisson and binary logistic
        bases. For others use `~sklearn_eiv.inference.bootstrap`.
    term_names_ : ndarray of shape (n_terms,)
        A name for each coefficient.
    levels_ : ndarray of shape (n_levels + 1,)
        The levels, after 0.
    coef_path_, intercept_path_ : ndarray
        The mean coefficients at each of them.
    naive_estimator_ : estimator
        The base, fitted to the data as given.
    estimator_ : estimator
        A copy of it that holds the corrected coefficients, if they can be set.
    estimators_ : list of list of estimator
        Otherwise every refitted last step, by level: with the defaults, 400 fitted models in
        memory, and 400 predictions for each one asked for.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>
"""


class BaseSimex(MetaEstimatorMixin, CoefficientEstimator[SimexRecord]):
    """The fit that the regressor and the classifier share. They add their ways to predict."""

    _record_type = SimexRecord
    __metadata_request__fit: ClassVar = {"x_error_std": True}
    __metadata_request__predict: ClassVar = {"x_error_std": True}

    def __init__(
        self,
        estimator: BaseEstimator,
        *,
        x_error_variance: ErrorSize = None,
        noise_variance: ErrorSize = None,
        levels: ArrayLike = (0.5, 1.0, 1.5, 2.0),
        n_repeats: int = 100,
        extrapolant: str = "quadratic",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_error_variance = x_error_variance
        self.noise_variance = noise_variance
        self.levels = levels
        self.n_repeats = n_repeats
        self.extrapolant = extrapolant
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = inherit_tags(super().__sklearn_tags__(), self.estimator)
        # Missing values are the base's business in exact columns, and an error in noisy ones.
        no_errors = self.x_error_variance is None and self.noise_variance is None
        tags.input_tags.allow_nan = get_tags(self.estimator).input_tags.allow_nan and no_errors
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
    ) -> Self:
        """Refit the base with more and more noise, and extrapolate to none.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. Exact columns may hold whatever the base accepts, such as text.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts. Rows are repeated by them, up to 50,000 more rows, so that each copy gets its
            own noise. What is left of the weights goes to the base, or a Pipeline's last step.
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's additive error standard deviation; 0 means exact. A DataFrame may hold
            only the noisy columns, by name.

        Returns
        -------
        self
            The fitted estimator.
        """
        options = read_options(self.levels, self.n_repeats, self.extrapolant)
        check_base(self)
        stated = stated_parameters(self)
        problem = read_problem(
            self.estimator, X, y, sample_weight, x_error_std, stated, is_classifier(self)
        )
        doubts = check_raw_preprocessing(self, problem.given_cells(), x_error_std)
        doubts += check_base_is_smooth(self.estimator, problem.errors)
        with explained_by(doubts):
            moments, moment_notes = latent_moments(
                problem.numeric, problem.numeric_positions, problem.errors, problem.columns
            )
        notes = problem.notes + moment_notes + doubts

        simulation = simulate(problem, options, self.random_state, self.n_jobs, self.verbose)
        record = extrapolate_refits(problem, options, simulation, moments, notes)

        return self._store(record)

    def _last_step_input(self, X: ArrayLike, x_error_std: ArrayLike | None) -> object:
        """Return new rows as the base's last step takes them, at their estimated true values."""
        record = self._fitted()
        X = self._checked_raw(X)
        table = base_input(X, record.raw_input)
        if x_error_std is not None:
            table = record.calibrated(Table(table, None, row_index(X)), x_error_std)
        return to_final_step(record.naive_estimator_, table)

    def _scored_rows(
        self, X: object, y: object, weight: object, errors: Mapping[str, object], tool: str
    ) -> tuple[Scored, Partition]:
        record = self._fitted()
        cells = read_cells(self._checked_raw(X), record.numeric)
        fit = record.wrapped(read_error_spec(stated_parameters(self), record.columns).share)
        # A base that takes plain arrays was fitted without the columns' names.
        table = replace(cells.table, values=base_input(cells.table.values, record.raw_input))
        return affine_scores(self, fit, replace(cells, table=table), y, weight, errors, tool)

    def _output(self, X: ArrayLike, x_error_std: ArrayLike | None, method: str) -> Array:
        """Return the corrected result of a method of the base."""
        return self._fitted().output(methodcaller(method, self._last_step_input(X, x_error_std)))

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        confidence_level: float = 0.95,
        kind: str = "mean",
        x_error_std: ArrayLike | None = None,
    ) -> Array:
        """Give an interval round each predicted mean, or probability of the second class.

        It needs standard errors, and leaves out the bias that the extrapolant has not removed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict, taken as true values.
        confidence_level : float, default=0.95
            The nominal coverage of each interval.
        kind : {"mean", "observation"}, default="mean"
            Whether to cover the mean of y or, for a linear base, one new reading of it.
        x_error_std : float or array-like, default=None
            As in ``predict``, for ``kind="mean"``.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper limits.
        """
        record = self._fitted()
        warn_if_undefined(record.covariance().inner, record.notes)
        check_choice(kind, "kind", ("mean", "observation"))
        if kind == "observation" and (record.family != "linear" or np.any(x_error_std)):
            raise ValueError(
                "kind='observation' needs a linear base and true values of X. For noisy new rows "
                "use AdditiveEIVRegressor."
            )
        terms = as_dense(self._last_step_input(X, x_error_std))
        return record.limits(terms, confidence_level, kind == "observation")


@with_sections(_SECTIONS)
class SimexRegressor(RegressorMixin, BaseSimex):
    """Correct any regressor for errors in X, by simulation-extrapolation.

    The base is refitted with more noise at several levels, and its coefficients, or else its
    predictions, are extrapolated to no noise.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_eiv import SimexRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2.0], x_error_variance=0.2, random_state=0)
    >>> model = SimexRegressor(LinearRegression(), x_error_variance=0.2, random_state=0).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([1.7]), array([2.]))
    """

    score = score

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict y from true values of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. For rows as noisy as the training rows, use ``naive_estimator_``.
        x_error_std : float or array-like, default=None
            These rows' own additive errors. They are first moved to their estimated true values,
            which is exact for a linear base and an approximation otherwise.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._output(X, x_error_std, "predict")


@with_sections(_SECTIONS)
class SimexClassifier(ClassifierMixin, BaseSimex):
    """Correct any classifier for errors in X, by simulation-extrapolation.

    The base is refitted with more noise at several levels, and its coefficients, or else its
    outputs, are extrapolated to no noise. It also has ``classes_``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_eiv import SimexClassifier
    >>> rng = np.random.default_rng(0)
    >>> true = rng.normal(size=(5000, 1))
    >>> y = true[:, 0] + rng.logistic(size=5000) > 0
    >>> base = LogisticRegression(C=np.inf)
    >>> model = SimexClassifier(base, x_error_variance=0.25, n_repeats=20, random_state=0)
    >>> model = model.fit(rng.normal(true, 0.5), y)
    >>> bool(model.naive_coef_[0, 0] < 0.85 < model.coef_[0, 0])
    True
    """

    score = score
    predict_log_proba = predict_log_proba
    decision_function = decision_function

    __metadata_request__predict_proba: ClassVar = {"x_error_std": True}
    __metadata_request__predict_log_proba: ClassVar = {"x_error_std": True}
    __metadata_request__decision_function: ClassVar = {"x_error_std": True}

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict classes from true values of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            These rows' own additive errors. They are first moved to their estimated true values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The most probable classes.
        """
        record = self._fitted()
        if record.estimators_ is None:
            return self._output(X, x_error_std, "predict")
        return self.classes_[record.best_classes(self._last_step_input(X, x_error_std))]

    @available_if(base_has("predict_proba"))
    def predict_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict the classes' probabilities. Extrapolated ones are cut at 0 and rescaled.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Rows that add up to 1.
        """
        values = np.maximum(self._output(X, x_error_std, "predict_proba"), 0)
        return values / values.sum(axis=1, keepdims=True)
