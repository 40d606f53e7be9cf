"""Any estimator or Pipeline, corrected for errors that are stated on its raw columns."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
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
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if

from ..._base.docstrings import with_sections
from ..._base.estimator import Estimator
from ..._base.relation import Scored
from ..._base.score import score
from ..._blocks.rows import Partition
from ..._diagnostics.preprocessing import check_raw_preprocessing, explained_by
from ..._families.affine_scores import Wrapped, affine_scores
from ..._families.step_probes.probe import check_corrected_once, check_steps, probe_steps
from ..._families.true_values.checked_rows import TableWithErrors, read_checked_rows
from ..._families.wrapped_estimator import (
    base_has,
    check_base,
    decision_function,
    inherit_tags,
    predict_log_proba,
)
from ..._input.cells import read_cells
from ..._input.containers import units_of
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import given
from ..._input.errors.raw_table import read_cell_errors, read_own_errors
from ..._input.errors.spec import stated_parameters
from ..._input.gold_rows import GoldColumn
from ..._input.raw_tables import read_target
from ..._utils.linalg import Array
from ..._utils.params import check_choice, check_integer, read_predict_from
from ..._utils.random import Seed, make_generator
from ...results import Summary
from .average import average_of
from .fitting import correct
from .gold.fitting import correct_with_gold
from .gold.steps import check_unprocessed, takes_as_labels, with_true_types
from .kinds import (
    check_takes_weights,
    routing_is_on,
    takes_parameter,
    weight_parameter,
    with_weight_requests,
)
from .problem import Options, Problem
from .record import WrapperRecord, make_record
from .targets import target_rows

MAX_DRAWS = 1000

_SECTIONS = """
    Parameters
    ----------
    estimator : estimator
        Any estimator or Pipeline. It is cloned, and the clones get tables of the kind given to
        ``fit``.
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors in the squared units of the raw columns: a number for every column, shape
        (n_features,), a covariance, or a dict or Series by name or position. Columns left out, and
        zeros, are exact.
    <reliability>
    <noise_variance>
    method : {"auto", "moments", "impute"}, default="auto"
        "moments" fits one table that has the corrected means and cross-products. "impute" fits
        draws of the true values, given the readings and y. "auto" takes the first where it is
        exact: for least squares, with or without a penalty, after affine steps.
    n_draws : int, default=8
        The number of tables that "impute" draws, at most 1,000.
    predict_from : {"true", "observed"}, default="true"
        Whether new rows hold true values, or readings like those of the training rows. Changing it
        needs no new fit.
    n_jobs : int or None, default=None
        The number of joblib workers that fit the clones. It does not change the result.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the draws, and any ``random_state`` of the estimator that is None.
    verbose : bool, default=False
        Show a progress bar. This needs tqdm.

    Attributes
    ----------
    method_ : str
        The method used.
    estimators_ : list of estimator
        The fitted clones: one, or one for each draw.
    estimator_ : estimator
        Predicts from true raw values: the one clone, or the average of them all.
    coef_, intercept_ : ndarray, float or ndarray
        Those of the last step, if it has any, in its shapes and for its inputs.
    naive_coef_, naive_intercept_ : ndarray, float or ndarray
        The same with no correction, after steps that are fitted to the rows as given.
    term_names_ : ndarray of shape (n_terms,)
        A name for each coefficient.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>
"""


class BaseWrapper(MetaEstimatorMixin, Estimator[WrapperRecord]):
    """The subclasses add only their ways to predict."""

    _record_type = WrapperRecord
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["x_error_std", "x_true", "x_repeat", "sample_weight"], True
    )
    __metadata_request__predict: ClassVar = {"x_error_std": True}

    def __init__(
        self,
        estimator: BaseEstimator,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        noise_variance: ErrorSize = None,
        method: str = "auto",
        n_draws: int = 8,
        predict_from: str = "true",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.noise_variance = noise_variance
        self.method = method
        self.n_draws = n_draws
        self.predict_from = predict_from
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = inherit_tags(super().__sklearn_tags__(), self.estimator)
        base = get_tags(self.estimator)
        tags.input_tags.allow_nan = base.input_tags.allow_nan
        is_regressor = isinstance(self, RegressorMixin)
        tags.target_tags.multi_output = is_regressor and base.target_tags.multi_output
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Say where the parameters of ``fit`` go.

        Returns
        -------
        MetadataRouter
            Errors stay here, weights also go to the estimator, and the rest only to that.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return router.add(estimator=with_weight_requests(self.estimator), method_mapping=mapping)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        x_true: ArrayLike | None = None,
        x_repeat: ArrayLike | None = None,
        **fit_params: object,
    ) -> Self:
        """Correct the rows, and fit clones of the estimator to them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The raw table. It may hold whatever the estimator accepts, such as text or NaN.
        y : array-like of shape (n_samples,)
            The target. A regressor that takes several may be given several.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights, for the correction and for the last step.
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's additive error standard deviation; 0 means exact. A DataFrame may hold
            only the noisy columns, by name.
        x_true : frame or array-like of shape (n_samples, n_features), default=None
            Gold values in a random sample of the rows, and NaN or None in the others. A frame
            holds the checked columns by name. They may be labels, or in other units than the
            readings in X. The error may be of any kind, and none is stated for these columns.
        x_repeat : frame or array-like of shape (n_samples, n_features), default=None
            Second readings of numeric columns, in the same form. Both readings must have
            independent errors of mean zero and of the same size.
        **fit_params : dict
            Passed to the estimator's ``fit``: as they are, or as metadata routing says.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_base(self)
        check_choice(self.method, "method", ("auto", "moments", "impute"))
        read_predict_from(self.predict_from)
        n_draws = check_integer(self.n_draws, "n_draws", 1, MAX_DRAWS)
        progress = type(self).__name__ if self.verbose else None
        options = Options(self.method, n_draws, self.n_jobs, progress)
        rng = make_generator(self.random_state)
        references = given(x_true=x_true, x_repeat=x_repeat)
        problem, rows = self._read(X, y, sample_weight, x_error_std, references, fit_params)

        gold = None
        if rows.gold:
            fit, gold = correct_with_gold(problem, rows.gold, options, rng)
        else:
            fit = correct(problem, options, rng)
        return self._store(make_record(problem, rows, fit, gold, rng))

    def _read(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: object,
        x_error_std: object,
        references: dict[str, object],
        fit_params: dict[str, object],
    ) -> tuple[Problem, TableWithErrors]:
        """Return the validated arguments of ``fit``."""
        base = with_weight_requests(self.estimator)
        classes = is_classifier(self)
        if sample_weight is None:
            sample_weight = fit_params.pop(weight_parameter(base), None)
        # An estimator that takes gold values itself, as a proxy estimator does, is given them.
        for name in [name for name in references if takes_parameter(base, name)]:
            fit_params[name] = references.pop(name)
        for name in fit_params.keys() & {"y_true", "gold_probability"}:
            if not takes_parameter(base, name):
                raise TypeError(
                    f"{type(self).__name__} takes no {name}. ProxyEIVRegressor and "
                    "ProxyEIVClassifier do."
                )
        cells = read_cells(X)
        target = read_target(y, classes, get_tags(self).target_tags.multi_output)
        stated = stated_parameters(self)
        notes = check_raw_preprocessing(self, cells, x_error_std)
        with explained_by(notes):
            errors = read_cell_errors(cells, target, sample_weight, x_error_std, stated)
        params = self._fit_parameters(base, errors.weight, fit_params)
        columns = replace(cells.columns, y_units=units_of(y, np.size(target.values[0])))
        rows = TableWithErrors(replace(cells, columns=columns), errors, notes=notes)
        if references:
            is_coded = partial(takes_as_labels, base, cells, target.values)
            rows_of_y = target_rows(target.values, classes)
            rows = read_checked_rows(X, rows, rows_of_y, references, is_coded)

        problem = Problem(base, rows.cells, target.values, rows.errors, params, classes)
        if not (problem.positions or rows.gold):
            return problem, rows
        problem, notes = _with_steps_checked(problem, rows.gold)
        return problem, replace(rows, notes=rows.notes + notes)

    def _fit_parameters(
        self, base: BaseEstimator, weight: Array | None, params: dict[str, object]
    ) -> dict[str, object]:
        """Return the keyword arguments for the clones' ``fit``, with the weights among them."""
        if weight is not None:
            check_takes_weights(base)
            if weight_parameter(base) in params:
                raise ValueError(f"Give sample_weight or {weight_parameter(base)}, not both.")
            params = {**params, weight_parameter(base): weight}
        if params and routing_is_on():
            return dict(process_routing(self, "fit", **params).estimator.fit)
        return params

    @property
    def estimator_(self) -> BaseEstimator:
        """Predicts from true raw values: the one clone, or the average of them all."""
        record = self._fitted()
        return average_of(record.estimators_, record.rule)

    def _output(self, X: ArrayLike, x_error_std: ArrayLike | None, method: str) -> Array:
        """Return a method of the clones, averaged over them and over the rows' true values."""
        record = self._fitted()
        X = self._checked_raw(X)
        observed = read_predict_from(self.predict_from)
        std = None
        if x_error_std is not None:
            cells = read_cells(X, record.numeric)
            std = read_own_errors(x_error_std, cells, self._fitted_columns())
            observed = observed and bool(std.any())
        return record.output(X, std, observed, method)

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict y, taking X as ``predict_from`` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The raw rows to predict.
        x_error_std : float, dict or array-like, default=None
            These rows' own additive errors, for each column or each cell. It overrides
            ``predict_from``; 0 means that X holds true values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions. For noisy rows, they average over what the true values may be.
        """
        return self._output(X, x_error_std, "predict")

    def summary(self) -> Summary:
        """Set the last step's uncorrected and corrected coefficients side by side.

        After a fit with ``x_true`` or ``x_repeat`` it describes the error that was found, even if
        the last step has no coefficients.

        Returns
        -------
        Summary
            It has no standard errors: those come from `~sklearn_eiv.inference.bootstrap`.
        """
        return self._fitted().summary(type(self).__name__, 0.95)

    def _scored_rows(
        self, X: object, y: object, weight: object, errors: Mapping[str, object], tool: str
    ) -> tuple[Scored, Partition]:
        record = self._fitted()
        if record.gold is not None:
            raise TypeError(
                f"{tool} needs a stated error, and this model was fitted with x_true. Score it "
                "with metrics.make_true_value_scorer."
            )
        cells = read_cells(self._checked_raw(X), record.true_values.numeric)
        fit = Wrapped(record.estimators_, record.noisy, record.additive, record.share)
        return affine_scores(self, fit, cells, y, weight, errors, tool)


def _with_steps_checked(problem: Problem, gold: list[GoldColumn]) -> tuple[Problem, list[Warning]]:
    """Return the problem with its selectors settled and its unused columns known, and warnings."""
    example = with_true_types(problem.cells, gold)
    probe = probe_steps(problem.estimator, example, problem.y)
    corrected = problem.positions + [column.position for column in gold if column.is_numeric]
    notes = check_steps(probe, example, corrected)
    notes += check_corrected_once(probe.estimator)
    notes += check_unprocessed(gold, problem.cells.columns.labels)
    cells = replace(problem.cells, unused=probe.unused_columns(example))
    return replace(problem, estimator=probe.estimator, cells=cells), notes


@with_sections(_SECTIONS)
class EIVRegressor(RegressorMixin, BaseWrapper):
    """Correct any regressor or Pipeline for errors in its raw columns.

    Give `fit` the true values of some rows, or state the errors. The rows are corrected, using y
    as well, and ordinary clones are fitted to them. Scalers, encoders, splines and the like then
    need no correction of their own.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn_eiv import EIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2.0], x_error_variance=0.5, random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), Ridge())
    >>> model = EIVRegressor(pipeline, x_error_variance=0.5).fit(X, y)
    >>> pipeline.fit(X, y).predict([[1.0]]).round(1), model.predict([[1.0]]).round(1)
    (array([1.3]), array([2.]))
    """

    score = score


@with_sections(_SECTIONS)
class EIVClassifier(ClassifierMixin, BaseWrapper):
    """Correct any classifier or Pipeline for errors in its raw columns.

    Give `fit` the true values of some rows, or state the errors. True values are drawn, given the
    readings and the classes, and ordinary clones are fitted to them. There may be any number of
    classes. It also has ``classes_``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_eiv import EIVClassifier
    >>> rng = np.random.default_rng(0)
    >>> true = rng.normal(size=(20_000, 1))
    >>> X, y = rng.normal(true, 0.7), true[:, 0] + rng.logistic(size=20_000) > 0
    >>> model = EIVClassifier(LogisticRegression(), x_error_variance=0.49, random_state=0).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([[0.6]]), array([[1.]]))
    """

    score = score
    predict_log_proba = predict_log_proba
    decision_function = decision_function

    __metadata_request__predict_proba: ClassVar = {"x_error_std": True}
    __metadata_request__predict_log_proba: ClassVar = {"x_error_std": True}
    __metadata_request__decision_function: ClassVar = {"x_error_std": True}

    @available_if(base_has("predict_proba"))
    def predict_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict the classes' probabilities.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The raw rows to predict.
        x_error_std : float, dict or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Rows that add up to 1.
        """
        return self._output(X, x_error_std, "predict_proba")
