"""Prediction, written once for every regressor whose record is a `Relation`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning

from .._blocks.moments import Moments
from .._blocks.rows import Block, Partition, Rows
from .._input.errors.per_row import ALL_ZERO, given
from .._input.fit_data import read_data, scan
from .._utils.linalg import Array
from .._utils.params import check_choice, check_level, read_predict_from
from .._utils.warnings import warn, warn_if_undefined
from .inference import CoefficientEstimator
from .new_rows import map_new_rows
from .relation import NewRows, Relation

R = TypeVar("R", bound=Relation)


class FormulaRegressor(RegressorMixin, CoefficientEstimator[R]):
    """Reads new rows, and hands blocks of them to the record."""

    __metadata_request__predict: ClassVar = {"x_error_std": True}

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict y, taking X as ``predict_from`` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. A Dask collection gives a lazy result.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, of shape (n_features,) or (n_samples, n_features).
            It overrides ``predict_from``; 0 means that X holds true values.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        """
        record = self._fitted()
        return self._map_rows(record, record.mean, (), X, given(x_error_std=x_error_std))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the R^2 of `predict`. On noisy rows it favours the uncorrected fit.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
            R^2. To compare error models or features, see ``sklearn_eiv.metrics``.
        """
        record, rows, moments = self._compared(X, y, sample_weight, None, lazy=True)
        task = partial(_squared_errors, record, read_predict_from(self.predict_from))
        loss = rows.sum(task, len(record.coefficients.terms)) / moments.weight
        total = moments.covariance.diagonal()[-len(loss) :]
        if moments.count < 2:
            warn(
                UndefinedMetricWarning("R^2 score is not well-defined with less than two samples.")
            )
            return np.nan
        # As in scikit-learn, a constant target scores 1 if it is predicted exactly, and else 0.
        return float(np.mean(1 - np.divide(loss, total, out=1.0 * (loss > 0), where=total > 0)))

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        confidence_level: float = 0.95,
        kind: str = "mean",
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
    ) -> Array:
        """Give an interval round each prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        confidence_level : float, default=0.95
            The nominal coverage of each interval.
        kind : {"mean", "observation"}, default="mean"
            Whether to cover the mean of y at such a row, or one new reading of y.
        x_error_std : float or array-like, default=None
            As in `predict`.
        y_error_std : float or array-like of shape (n_samples,), default=None
            For ``kind="observation"``, the error bars of the new readings of y. They take the
            place of the y errors stated in ``fit``, whose mean variance is used otherwise.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            Lower and upper limits.
        """
        record = self._fitted()
        warn_if_undefined(record.covariance().inner, record.notes)
        check_choice(kind, "kind", ("mean", "observation"))
        level = check_level(confidence_level)
        stds = given(x_error_std=x_error_std, y_error_std=y_error_std)
        limits = partial(record.limits, confidence_level=level, observation=kind == "observation")
        return self._map_rows(record, limits, (2,), X, stds)

    def _map_rows(
        self,
        record: R,
        function: Callable[[NewRows], Array],
        tail: tuple[int, ...],
        X: ArrayLike,
        stds: dict[str, object],
    ) -> Array:
        """Apply a function to checked blocks of X. It gives shape ``tail`` for each target."""
        if "x_error_std" in stds:
            record.check_own_errors()
        table = record.coefficients
        tail = tail if table.targets is None else (len(table.targets), *tail)
        return map_new_rows(self, function, tail, X, stds, len(table.terms))

    def _scored_rows(
        self, X: object, y: object, weight: object, errors: Mapping[str, object], tool: str
    ) -> tuple[R, Partition]:
        return self._read_rows(X, y, weight, errors)

    def _read_rows(
        self,
        X: object,
        y: object,
        weight: object = None,
        errors: Mapping[str, object] | None = None,
    ) -> tuple[R, Partition]:
        """Return the record, and checked rows in memory that it is to be compared with."""
        record, rows, _ = self._compared(X, y, weight, errors, lazy=False)
        assert isinstance(rows, Partition)
        return record, rows

    def _compared(
        self, X: object, y: object, weight: object, errors: Mapping[str, object] | None, lazy: bool
    ) -> tuple[R, Rows, Moments]:
        """Return the record, checked rows that have its columns and targets, and their moments."""
        record = self._fitted()
        table = record.coefficients
        data = read_data(
            X, y, weight, errors, multi_output=True, allow_lazy=lazy, fitted=record.columns
        )
        self._check_columns(X)
        if data.targets.count != len(table.params):
            raise ValueError(
                f"y has {data.targets.count} target(s), and the model was fitted to "
                f"{len(table.params)}."
            )
        names = data.targets.names
        if names and set(names) == set(table.targets or ()) and names != table.targets:
            raise ValueError(f"y has the columns {table.targets} in another order.")
        moments = scan(data, min_rows=1).moments
        if moments.count == 0:
            raise ValueError(ALL_ZERO)
        return record, data.rows, moments


def _squared_errors(record: Relation, observed: bool, block: Block) -> Array:
    """Return each target's weighted sum of squared prediction errors in a block."""
    return block.counts @ (block.y - record.mean(NewRows(block.X, observed))) ** 2
