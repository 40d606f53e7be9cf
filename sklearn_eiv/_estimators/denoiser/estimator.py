"""The expected true values of noisy columns, as a transformer."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from ..._base.estimator import Estimator
from ..._base.preprocessing import explained_by, raw_table_doubts
from ..._base.record import Record
from ..._base.true_values import TrueValues, fit_true_values, random_draws
from ..._core.linalg import Array
from ..._core.mixture import Posterior
from ..._core.random import Seed, make_generator
from ..._input.constant_errors import ErrorSize
from ..._input.mixed import as_array, with_changes
from ..._input.parameters import check_integer
from ..._input.raw import Cells, read_cell_errors, read_cells, read_own_errors
from ..._input.tables import column_names

MAX_COMPONENTS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class DenoiserRecord(Record):
    true_values: TrueValues
    n_components_: int
    x_error_variance_: Array


class Denoiser(OneToOneFeatureMixin, TransformerMixin, Estimator[DenoiserRecord]):
    """Replace noisy readings by their expected true values, and fill in empty cells.

    The true values of the noisy columns, given the exact ones, are modelled as a mixture of normal
    regressions, which is fitted through the noise. It does not use y: to correct a model of y,
    wrap that in `EIVRegressor` or `EIVClassifier`.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors in X's squared units: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are exact.
    reliability : float, array-like, dict or None, default=None
        In place of `x_error_variance`, var(true) / var(observed) in (0, 1].
    noise_variance : float, array-like, dict or None, default=None
        Variances of mean-one multiplicative factors in other columns, in the same forms.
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
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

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
    __metadata_request__fit: ClassVar = {"x_error_std": True}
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

        Returns
        -------
        self
            The fitted transformer.
        """
        size, rng = None, make_generator(self.random_state)
        if not (isinstance(self.n_components, str) and self.n_components == "auto"):
            size = check_integer(
                self.n_components, "n_components, if not 'auto',", 1, MAX_COMPONENTS
            )
        cells = _finite(read_cells(X))
        stated = self.x_error_variance, self.reliability, self.noise_variance
        doubts = raw_table_doubts(self, cells, x_error_std)
        with explained_by(doubts):
            errors = read_cell_errors(cells, None, sample_weight, x_error_std, *stated)
        empty = {j: np.isnan(column) for j, column in cells.numbers.items()}
        for j in (j for j in empty if empty[j].all()):
            raise ValueError(f"Column {cells.columns.labels[j]!r} is all NaN. Drop it.")
        positions = [j for j in empty if errors.noisy[j] or empty[j].any()]
        model = fit_true_values(cells, errors, positions, size, rng)
        variance = np.zeros(cells.columns.count)
        variance[model.numeric] = (model.observed - model.latent).diagonal()
        record = DenoiserRecord(
            columns=cells.columns,
            notes=doubts,
            true_values=model,
            n_components_=sum(len(part.gate) for part in model.blend),
            x_error_variance_=variance,
        )
        return self._store(record)

    def _estimate(
        self, X: ArrayLike, x_error_std: ArrayLike | None, draw: Callable[[Posterior], Array] | None
    ) -> tuple[object, dict[int, Array]]:
        model = self._fitted().true_values
        cells = _finite(read_cells(self._checked_raw(X), model.numeric))
        std = (
            None
            if x_error_std is None
            else read_own_errors(x_error_std, cells, self._fitted_columns())
        )
        return cells.table.values, model.estimate(cells, std, draw, fill=True)

    def transform(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the expected true values.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Readings, as noisy as the training rows.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, in place of the training rows'; 0 means exact.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            Exact cells are as they were. If some hold text, its type is object.
        """
        return self._as_output(with_changes(*self._estimate(X, x_error_std, None)))

    def fit_transform(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
    ) -> Array:
        """Fit, and give the expected true values of the same rows, with their own errors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings.
        y : None
            Ignored.
        sample_weight, x_error_std : array-like, default=None
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            As from `transform`.
        """
        self.fit(X, y, sample_weight, x_error_std=x_error_std)
        model = self._fitted().true_values
        cells = read_cells(X, model.numeric)
        std = None if x_error_std is None else read_own_errors(x_error_std, cells, cells.columns)
        changes = model.estimate(cells, std, None, fill=True, keep_factors=True)
        return self._as_output(with_changes(cells.table.values, changes))

    def _as_output(self, table: object) -> Array:
        """An array, unless ``set_output`` asks for a frame, which then keeps its columns' types."""
        config = getattr(self, "_sklearn_output_config", {})
        wanted = config.get("transform", get_config()["transform_output"])
        if wanted == "polars" and hasattr(table, "iloc") and column_names(table):
            return import_module("polars").from_pandas(table)
        if type(table).__module__.partition(".")[0] == wanted and column_names(table):
            return table  # type: ignore[return-value]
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
        table, changes = self._estimate(X, x_error_std, random_draws(count, rng))
        numeric = len(self._record.true_values.numeric) == self.n_features_in_
        result = np.repeat(as_array(table, numeric)[None], count, axis=0)
        for j, values in changes.items():
            result[:, :, j] = values
        return result


def _finite(cells: Cells) -> Cells:
    for j, column in cells.numbers.items():
        if np.isinf(column).any():
            label = cells.columns.labels[j]
            raise ValueError(f"Input X contains infinity in column {label!r}. Drop those rows.")
    return cells
