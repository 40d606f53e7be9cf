"""Prediction, written once for every regressor that has a formula."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .._core.blocks import Partition, block_slices
from .._core.lazy import is_lazy, map_rows
from .._core.linalg import Array
from .._input.data import read_data, read_x, scan
from .._input.parameters import check_choice, check_level
from .._input.per_row import (
    ALL_ZERO,
    check_values,
    given,
    is_per_row,
    read_new_error_std,
    read_per_row,
)
from .._input.tables import check_aligned, check_finite
from .coefficients import CoefficientEstimator, critical_value

PREDICT_FROM = ("true", "observed")


class FormulaRegressor(RegressorMixin, CoefficientEstimator):
    """Reads new rows and hands blocks of them to `_mean` and `_variance`."""

    __metadata_request__predict: ClassVar = {"x_error_std": True}

    def _mean(self, X: Array, x_error_std: Array | None = None) -> Array:
        """The predictions, ``(rows, targets)``."""
        raise NotImplementedError

    def _variance(
        self, X: Array, observation: bool, x_error_std: Array | None, y_error_std: Array | None
    ) -> Array:
        """The variance of their errors, ``(rows, targets)``."""
        raise NotImplementedError

    def _interval_dof(self, x_error_std: Array | None) -> float:
        return self._dof

    def _map_rows(self, function: Callable[..., Array], tail: tuple, X: Any, **stds: Any) -> Any:
        """Apply a function to checked blocks of X. Each row's result has shape ``tail``."""
        check_choice(self.predict_from, "predict_from", PREDICT_FROM)
        stds = given(**stds)
        if not is_lazy(X):
            return self._map_partition(function, tail, X, True, **stds)
        self._check_columns(X)
        columns = self._fitted_columns()
        fixed = {
            name: std
            for name, std in stds.items()
            if name == "x_error_std" and not is_lazy(std) and not is_per_row(std, columns)
        }
        task = partial(self._map_partition, function, tail, whole=False, **fixed)
        return map_rows(task, {"X": X, **{k: v for k, v in stds.items() if k not in fixed}}, tail)

    def _map_partition(
        self, function: Callable[..., Array], tail: tuple, X: Any, whole: bool, **stds: Any
    ) -> Array:
        table, columns = read_x(X), self._fitted_columns()
        n_rows = table.shape[0]
        if whole:
            self._check_columns(X)
            if n_rows == 0:
                raise ValueError("X has 0 sample(s), and at least 1 row is needed.")
        tables = {
            name: read_new_error_std(std, n_rows, columns)
            if name == "x_error_std"
            else read_per_row(std, name, n_rows, columns)
            for name, std in stds.items()
        }
        check_aligned({"X": table, **tables})
        result = np.empty((n_rows, *tail))
        width = len(self.term_names_) * (columns.count if "x_error_std" in stds else 1)
        for rows in block_slices(n_rows, width):
            block = np.asarray(table.values[rows], dtype=np.float64)
            check_finite(block, "X", columns.names)
            errors = {
                name: np.asarray(std.values[rows], np.float64) for name, std in tables.items()
            }
            for name, values in errors.items():
                check_values(values, name, columns.names if name == "x_error_std" else None)
            result[rows] = function(block, **errors).reshape(len(block), *tail)
        return result

    def _read_rows(self, X: Any, y: Any, weight: Any, errors: Mapping[str, Any]) -> Partition:
        """Read and check rows that the fitted model is to be compared with."""
        self._check_fitted()
        data = read_data(X, y, weight, errors, multi_output=True)
        self._check_columns(X)
        if data.targets.count != len(self._params()):
            raise ValueError(
                f"y has {data.targets.count} target(s), and the model was fitted to "
                f"{len(self._params())}."
            )
        if (
            data.targets.names
            and set(data.targets.names) == set(self._target_names or ())
            and data.targets.names != self._target_names
        ):
            raise ValueError(f"y has the columns {self._target_names} in another order.")
        if scan(data, min_rows=1).moments.count == 0:
            raise ValueError(ALL_ZERO)
        assert isinstance(data.rows, Partition)
        return data.rows

    def _target_shape(self) -> tuple[int, ...]:
        return () if self._target_names is None else (len(self._target_names),)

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
        self._check_fitted()
        return self._map_rows(self._mean, self._target_shape(), X, x_error_std=x_error_std)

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
        if not is_lazy(X):
            self._read_rows(X, y, sample_weight, {})
        return super().score(X, y, sample_weight)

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
        self._warn_if_undefined(self._covariance())
        check_choice(kind, "kind", ("mean", "observation"))
        limits = partial(self._limits, check_level(confidence_level), kind == "observation")
        tail = (*self._target_shape(), 2)
        return self._map_rows(limits, tail, X, x_error_std=x_error_std, y_error_std=y_error_std)

    def _limits(
        self,
        confidence_level: float,
        observation: bool,
        X: Array,
        x_error_std: Array | None = None,
        y_error_std: Array | None = None,
    ) -> Array:
        variance = np.maximum(self._variance(X, observation, x_error_std, y_error_std), 0)
        half = critical_value(self._interval_dof(x_error_std), confidence_level) * np.sqrt(variance)
        return self._mean(X, x_error_std)[:, :, None] + half[:, :, None] * [-1, 1]
