"""The expected true values of noisy columns, as a transformer."""

from importlib import import_module
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from ..._base.estimator import Estimator
from ..._base.pipelines import defensive_copy
from ..._diagnostics.preprocessing import check_raw_preprocessing, explained_by
from ..._families.true_values.checked_rows import TableWithErrors, read_checked_rows
from ..._families.true_values.gold_model import Context
from ..._families.true_values.stated_errors import random_draws
from ..._input.cells import Cells, read_cells
from ..._input.containers import collected_alone
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import given
from ..._input.errors.raw_table import RawErrors, read_cell_errors, read_own_errors
from ..._input.errors.spec import stated_parameters
from ..._input.label_columns import cell_values, is_empty
from ..._input.raw_tables import as_array, with_changes
from ..._input.tables import column_names, refuse_infinity
from ..._utils.linalg import Array
from ..._utils.memory import check_memory
from ..._utils.params import check_integer, rows_are_known_true
from ..._utils.random import Seed, make_generator
from ...results import Summary
from .record import DenoiserRecord, make_record
from .solver import solve_denoiser

MAX_COMPONENTS = 100


class Denoiser(OneToOneFeatureMixin, TransformerMixin, Estimator[DenoiserRecord]):
    """Replace noisy readings by their expected true values, and fill in empty cells.

    The true values of the noisy columns, given the exact ones, are modelled as a mixture of normal
    regressions, which is fitted through the noise. A column that has gold values in some rows is
    instead predicted from its reading. It does not use y: to correct a model of y, wrap that in
    `EIVRegressor` or `EIVClassifier`.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors in X's squared units: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are exact.
    <reliability>
    <noise_variance>
    n_components : "auto" or int, default="auto"
        The size of the mixture, at most 100. "auto" blends sizes from 1 to 16 by held-out
        likelihood. With 1 the result is linear in the readings.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the choice of rows that the mixture is fitted to.

    Attributes
    ----------
    n_components_ : int
        The components in all the blended mixtures; 0 if there is nothing to model.
    x_error_variance_ : ndarray of shape (n_features,)
        Each column's mean error variance in X's squared units, however it was stated.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import Denoiser
    >>> rng = np.random.default_rng(0)
    >>> true = rng.choice([-2.0, 2.0], size=(2000, 1))
    >>> X = rng.normal(true, 1.0)
    >>> denoised = Denoiser(x_error_variance=1.0, random_state=0).fit_transform(X)
    >>> bool(np.mean((denoised - true) ** 2) < 0.35 * np.mean((X - true) ** 2))
    True
    """

    _record_type = DenoiserRecord
    __metadata_request__fit: ClassVar = dict.fromkeys(["x_error_std", "x_true", "x_repeat"], True)
    __metadata_request__transform: ClassVar = {"x_error_std": True}

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        noise_variance: ErrorSize = None,
        n_components: int | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.noise_variance = noise_variance
        self.n_components = n_components
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        x_true: ArrayLike | None = None,
        x_repeat: ArrayLike | None = None,
    ) -> Self:
        """Learn the law of the true values.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings. Cells may be NaN, and exact columns may hold text or categories.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights. Only their ratios count.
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

        Returns
        -------
        self
            The fitted transformer.
        """
        X = collected_alone(X, sample_weight, x_error_std, x_true, x_repeat)
        self._fit(X, sample_weight, x_error_std, given(x_true=x_true, x_repeat=x_repeat))
        return self

    def _fit(
        self, X: object, sample_weight: object, x_error_std: object, references: dict[str, object]
    ) -> tuple[Cells, RawErrors]:
        """Fit. Return the training rows, with their checked columns estimated, and their errors."""
        rng = make_generator(self.random_state)
        n_components = None
        if not (isinstance(self.n_components, str) and self.n_components == "auto"):
            name = "n_components, if not 'auto',"
            n_components = check_integer(self.n_components, name, 1, MAX_COMPONENTS)
        cells = _finite(read_cells(X))
        stated = stated_parameters(self)
        notes = check_raw_preprocessing(self, cells, x_error_std)
        with explained_by(notes):
            errors = read_cell_errors(cells, None, sample_weight, x_error_std, stated)
        no_y = np.empty((0, len(cells)))
        rows = read_checked_rows(X, TableWithErrors(cells, errors, notes=notes), no_y, references)

        fit = solve_denoiser(rows, n_components, rng)
        self._store(make_record(rows, fit))
        return fit.cells, rows.errors

    def _read_new(
        self, X: ArrayLike, x_error_std: ArrayLike | None
    ) -> tuple[Cells, Array | None, Context | None]:
        """Return new rows with their checked columns estimated, their errors, and their terms."""
        record = self._fitted()
        X = self._checked_raw(X)
        if rows_are_known_true():
            # A scorer has put gold values in these rows.
            cells = _finite(read_cells(X, record.true_values.numeric))
            return cells, np.zeros(cells.table.shape), None
        cells = _finite(read_cells(X, record.numeric))
        std = None
        if x_error_std is not None:
            std = read_own_errors(x_error_std, cells, self._fitted_columns())
        if record.gold is None:
            return cells, std, None
        for j in record.gold.positions:
            if std is not None and std[:, j].any():
                raise ValueError(
                    f"x_error_std gives an error to column {record.columns.labels[j]!r}, whose "
                    "error was learnt from x_true. Name only the other columns, in a dict or a "
                    "frame."
                )
        context = record.gold.context(cells)
        return cells.with_changes(record.gold.best(context)), std, context

    def transform(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the expected true values.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Readings, as noisy as the training rows.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, in place of the training rows'; 0 means exact. Columns
            that had ``x_true`` are always taken as readings.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            Exact cells are as they were, and a checked label is the likeliest one. If some cells
            hold text, its type is object.
        """
        cells, std, _ = self._read_new(X, x_error_std)
        changes = self._record.true_values.estimate(cells, std, None, fill=True)
        return self._as_output(with_changes(cells.table.values, changes))

    def fit_transform(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        x_true: ArrayLike | None = None,
        x_repeat: ArrayLike | None = None,
    ) -> Array:
        """Fit, and give the expected true values of the same rows, with their own errors.

        Cells that have gold values take them, and cells that have second readings use both.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings.
        y : None
            Ignored.
        sample_weight, x_error_std, x_true, x_repeat : array-like, default=None
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            As from `transform`.
        """
        references = given(x_true=x_true, x_repeat=x_repeat)
        cells, errors = self._fit(X, sample_weight, x_error_std, references)
        changes = self._record.true_values.estimate(
            cells, errors.row_std, None, fill=True, keep_factors=True, repeats=errors.repeats
        )
        return self._as_output(with_changes(cells.table.values, changes))

    def _as_output(self, table: object) -> Array:
        """Return an array, or the frame that ``set_output`` asks for, with its columns' types."""
        config = getattr(self, "_sklearn_output_config", {})
        wanted = config.get("transform", get_config()["transform_output"])
        if wanted == "polars" and hasattr(table, "iloc") and column_names(table):
            return import_module("polars").from_pandas(table)
        if type(table).__module__.partition(".")[0] == wanted and column_names(table):
            # With nothing to change, this is still the caller's own frame.
            return defensive_copy(None, table)
        return as_array(table, numeric=len(self._record.true_values.numeric) == self.n_features_in_)

    def sample(
        self,
        X: ArrayLike,
        n_draws: int = 1,
        *,
        x_error_std: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> Array:
        """Draw true values, given the readings.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Readings, as noisy as the training rows.
        n_draws : int, default=1
            The number of tables. A row's draws are stratified: each has the right law, and
            together they cover it more evenly than independent ones would.
        x_error_std : float or array-like, default=None
            As in `transform`.
        random_state : int, Generator, RandomState or None, default=None
            Seeds the draws. None takes the transformer's own ``random_state``.

        Returns
        -------
        ndarray of shape (n_draws, n_samples, n_features)
            The tables.
        """
        count = check_integer(n_draws, "n_draws", 1)
        rng = make_generator(self.random_state if random_state is None else random_state)
        cells, std, context = self._read_new(X, x_error_std)
        record = self._record
        # The columns that are drawn are copied a few times on their way to the result.
        scale = record.true_values.scale
        n_drawn = 0 if scale is None else len(scale.positions)
        size = count * len(cells) * (cells.columns.count + 3 * n_drawn)
        check_memory(size, f"Drawing {count:,} tables", "Draw fewer, or for fewer rows at a time.")
        changes = record.true_values.estimate(cells, std, random_draws(count, rng), fill=True)
        numeric = len(record.true_values.numeric) == self.n_features_in_
        result = np.repeat(as_array(cells.table.values, numeric)[None], count, axis=0)
        for j, values in changes.items():
            result[:, :, j] = values
        if record.gold is not None and context is not None:
            for table, drawn in zip(result, record.gold.draws(context, count, rng), strict=True):
                for j, column in drawn.items():
                    has_reading = ~is_empty(column)
                    table[has_reading, j] = cell_values(column)[has_reading]
        return result

    def summary(self) -> Summary:
        """Describe the errors: those that were stated, and those that checked rows showed.

        Returns
        -------
        Summary
            It has no coefficients.
        """
        return self._fitted().summary_of_errors(type(self).__name__)


def _finite(cells: Cells) -> Cells:
    """Return the cells, unless one of them is infinite."""
    for j, column in cells.numbers.items():
        refuse_infinity(column, cells.columns.labels[j])
    return cells
