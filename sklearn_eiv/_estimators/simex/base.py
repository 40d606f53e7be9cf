"""The course of a SIMEX fit, which the regressor and the classifier share."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from operator import methodcaller
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.linear_model import PoissonRegressor, TweedieRegressor
from sklearn.utils import Tags, get_tags

from ..._base.coefficients import base_parameters
from ..._base.inference import CoefficientEstimator
from ..._base.pipelines import check_base, final_step, inherit_tags, seeded_clone, to_final_step
from ..._base.relation import Scored
from ..._blocks.design import is_count
from ..._blocks.rows import Partition
from ..._diagnostics.preprocessing import check_raw_preprocessing, explained_by
from ..._families.affine_scores import Wrapped, affine_scores
from ..._input.cells import raw_columns, read_cells, read_raw
from ..._input.containers import units_of
from ..._input.errors.constant import ErrorSize, read_numbers
from ..._input.errors.raw_table import RawErrors, read_raw_errors
from ..._input.errors.spec import read_error_spec, stated_parameters
from ..._input.fit_data import check_column_names
from ..._input.raw_tables import numeric_part, read_target, take_rows
from ..._input.tables import Table, row_index
from ..._utils.linalg import Array
from ..._utils.parallel import run_tasks
from ..._utils.params import check_choice, check_integer
from ..._utils.random import Seed, spawn_seeds
from ..._utils.warnings import cite, inside_wrapper, warn_if_undefined
from ...exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from .coefficients import with_coefficients, with_covariance
from .errors import latent_moments, noise_to_add, with_counts_as_rows
from .extrapolation import EXTRAPOLANTS
from .naive import as_dense, base_input, fit_naive, wants_raw_input
from .record import SimexRecord
from .refits import Pair, Refitter

MAX_REPEATS = 100_000
MAX_LEVELS = 100

_JUMPY = (
    "sklearn.tree",
    "sklearn.neighbors._base",
    "sklearn.ensemble._forest",
    "sklearn.ensemble._gb",
    "sklearn.ensemble._hist",
    "sklearn.ensemble._weight_boosting",
    "catboost",
    "lightgbm",
    "xgboost",
)
RANK_CHANGED = (
    "The added noise changes which terms are constant or collinear with others, so the refits are "
    "not of the same model and their extrapolation cannot be trusted. Drop the redundant terms, or "
    "centre a column before taking its powers."
)


class BaseSimex(MetaEstimatorMixin, CoefficientEstimator[SimexRecord]):
    """The subclasses add only their ways to predict."""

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
        tags, base = (
            inherit_tags(super().__sklearn_tags__(), self.estimator),
            get_tags(self.estimator),
        )
        # Missing values are the base's business in exact columns, and an error in noisy ones.
        no_errors = self.x_error_variance is None and self.noise_variance is None
        tags.input_tags.allow_nan = base.input_tags.allow_nan and no_errors
        return tags

    def _levels(self) -> Array:
        """The levels in order, after the 0 that stands for the data as given."""
        check_choice(self.extrapolant, "extrapolant", EXTRAPOLANTS)
        levels = read_numbers(self.levels, "levels")
        if levels.ndim != 1 or not (np.isfinite(levels) & (levels >= 0)).all():
            raise ValueError(f"levels must be a list of numbers above 0; got {self.levels!r}.")
        check_integer(len(levels), "The number of levels", 0, MAX_LEVELS)
        levels, needed = np.union1d(levels, [0.0]), 1 if self.extrapolant == "linear" else 2
        if len(levels) <= needed:
            raise ValueError(f"The {self.extrapolant} extrapolant needs {needed} levels above 0.")
        return levels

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
        levels, n_pairs = (
            self._levels(),
            (check_integer(self.n_repeats, "n_repeats", 1, MAX_REPEATS) + 1) // 2,
        )
        check_base(self)
        raw, given = wants_raw_input(self.estimator), read_raw(X)
        X, y_units = given.values, units_of(y, 1)
        table, target = base_input(X, raw), read_target(y, is_classifier(self))
        check_column_names(X)
        columns = raw_columns(given, y_units)
        tables = {"X": Table(table, None, row_index(X)), "y": target}
        errors = read_raw_errors(
            columns, tables, sample_weight, x_error_std, stated_parameters(self)
        )
        notes = _not_copies(self.estimator, target.values, errors)
        if errors.weight is not None and errors.noisy.any():
            copies, errors = with_counts_as_rows(errors)
            table, target = take_rows(table, copies), Table(target.values[copies])
        numeric, kept = numeric_part(table, errors.noisy)
        doubts = check_raw_preprocessing(self, replace(read_cells(X), columns=columns), x_error_std)
        doubts += _better_wrapped(self.estimator, errors)
        with explained_by(doubts):
            moments = latent_moments(numeric, kept, errors, columns, notes)
        notes += doubts
        *seeds, own = spawn_seeds(self.random_state, n_pairs + 1)
        naive = seeded_clone(self.estimator, int(own.generate_state(1)[0]))
        with inside_wrapper():
            steps, glm = fit_naive(naive, table, target.values, errors.weight)
        step = final_step(naive)
        pairs: list[Pair] = []
        if errors.noisy.any():
            refit = Refitter(
                steps,
                step,
                table,
                target.values,
                errors.weight,
                np.flatnonzero(errors.noisy).tolist(),
                noise_to_add(errors),
                levels[1:],
                glm,
                keep_models="coef_" not in vars(step),
                raw_input=raw,
            )
            task = refit.task(numeric, kept)
            pairs = run_tasks(task, seeds, self.n_jobs, "SIMEX" if self.verbose else None)
        if any(pair.rank_changed for pair in pairs):
            notes.append(IdentificationWarning(cite("collinear-columns", RANK_CHANGED)))
        record = SimexRecord(
            columns=columns,
            notes=notes,
            error_model=errors.words(columns.labels),
            naive_estimator_=naive,
            levels_=levels,
            extrapolant=self.extrapolant,
            raw_input=raw,
            numeric=kept,
            latent_moments=moments,
            classes_=getattr(step, "classes_", None),
        )
        if hasattr(step, "coef_"):
            record = with_coefficients(record, pairs)
        if glm is not None:
            own_covariance = (
                glm.linear_covariance(glm.design)
                if glm.is_linear
                else glm.covariance(as_dense(steps(table)), base_parameters(step)[0])
            )
            record = with_covariance(record, glm, own_covariance, pairs)
        return self._store(_with_models(record, pairs))

    def _last_step_input(self, X: ArrayLike, x_error_std: ArrayLike | None) -> object:
        """New rows as the base's last step takes them, at their estimated true values."""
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
        _, latent, observed = record.latent_moments or (np.zeros((0, 0)),) * 3
        own = np.flatnonzero((observed - latent).diagonal() > 0)
        noisy, error = np.array(record.numeric, int)[own], (observed - latent)[np.ix_(own, own)]
        share = read_error_spec(stated_parameters(self), record.columns).share[np.ix_(noisy, noisy)]
        models = [record.naive_estimator_ if record.estimator_ is None else record.estimator_]
        fit = Wrapped(models, noisy.tolist(), error * (share == 0), share)
        # A base that takes plain arrays was fitted without the columns' names.
        table = replace(cells.table, values=base_input(cells.table.values, record.raw_input))
        return affine_scores(self, fit, replace(cells, table=table), y, weight, errors, tool)

    def _output(self, X: ArrayLike, x_error_std: ArrayLike | None, method: str) -> Array:
        """The corrected result of a method of the base."""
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


def _not_copies(base: BaseEstimator, y: Array, errors: RawErrors) -> list[Warning]:
    """A warning for weights that look like exposures or precisions."""
    weight = errors.weight
    if weight is None or not errors.noisy.any() or (weight[weight > 0] == 1).all():
        return []
    rates = isinstance(final_step(base), PoissonRegressor | TweedieRegressor) and (y % 1).any()
    if not rates and is_count(float(weight.sum()), int(np.count_nonzero(weight))):
        return []
    message = (
        "SIMEX reads sample_weight as counts: each copy of a row is a separate reading, with its "
        "own error. These weights look like exposures or precisions, for which the standard errors "
        "are wrong. EIVRegressor keeps one error for each row: wrap the estimator in that, and "
        "for intervals call bootstrap with clusters=np.arange(len(y)), which resamples whole rows."
    )
    return [InputWarning(cite("weights-are-counts", message))]


def _better_wrapped(base: BaseEstimator, errors: RawErrors) -> list[Warning]:
    """The outputs of trees and neighbours jump with the noise, and extrapolation magnifies that."""
    parts = [type(part) for part in (final_step(base), *final_step(base).get_params().values())]
    modules = [ancestor.__module__ for kind in parts for ancestor in kind.__mro__]
    if not errors.noisy.any() or not any(module.startswith(_JUMPY) for module in modules):
        return []
    wrapper = "EIVClassifier" if is_classifier(base) else "EIVRegressor"
    message = (
        "SIMEX often makes trees and neighbours worse than no correction, and is slow round them. "
        f"Use {wrapper}(estimator, ...) with the same errors."
    )
    return [ErrorModelWarning(cite("unsuited-method", message))]


def _with_models(record: SimexRecord, pairs: list[Pair]) -> SimexRecord:
    """Add a copy of the base with the corrected coefficients, or else all the refits."""
    if pairs and "coef_" not in vars(final_step(record.naive_estimator_)):
        by_level = zip(*(pair.models for pair in pairs), strict=True)
        models = [[model for two in level for model in two] for level in by_level]
        return replace(record, estimators_=models)
    corrected = deepcopy(record.naive_estimator_)
    if pairs:
        table = record.table()
        vars(final_step(corrected)).update(table.shaped(table.params))
    return replace(record, estimator_=corrected)
