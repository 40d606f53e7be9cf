"""Prediction from a SIMEX fit."""

import warnings
from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.linalg import Array, quadratic_forms
from .._input.mixed import read_column, with_columns
from .._input.parameters import check_choice
from .._input.per_row import check_values, read_new_error_std
from .._input.tables import Table, check_aligned, row_index
from .._solvers.calibration import calibrate
from .._solvers.extrapolation import extrapolate
from .._solvers.simex_glm import inverse_link
from .coefficients import critical_value
from .refit import final_step, to_final_step
from .simex_base import BaseSimex, pole_warning
from .simex_naive import as_dense, base_input


class SimexPredictor(BaseSimex):
    """Outputs come from the corrected coefficients, or are themselves extrapolated."""

    def _last_step_input(self, X: Any, x_error_std: Any) -> Any:
        """New rows as the base's last step takes them, at their estimated true values."""
        self._check_fitted()
        if hasattr(X, "columns"):
            self._check_columns(X)
        table = base_input(X, self._raw_input)
        if not hasattr(X, "columns"):
            self._check_columns(table)
        if x_error_std is not None:
            table = self._calibrated(Table(table, None, row_index(X)), x_error_std)
        return to_final_step(self.naive_estimator_, table)

    def _calibrated(self, table: Table, x_error_std: Any) -> Any:
        columns, kept = self._fitted_columns(), self._numeric
        given = read_new_error_std(x_error_std, table.shape[0], columns)
        check_aligned({"X": table, "x_error_std": given})
        std = np.asarray(given.values[:], dtype=np.float64)
        check_values(std, "x_error_std", columns.names)
        if np.delete(std, kept, axis=1).any():
            raise ValueError(
                "x_error_std gives an error to a column that held text or missing values in fit."
            )
        if not std.any():
            return table.values
        X = np.column_stack([read_column(table.values, j) for j in kept])
        mean, covariance, observed = self._latent_moments
        latent = calibrate(X, std[:, kept], mean, covariance, observed, X[:0]).latent
        changed = std[:, kept].any(axis=0)
        return with_columns(table.values, np.array(kept)[changed].tolist(), latent.T[changed])

    def _output(self, X: Any, x_error_std: Any, output: str | Callable[[Any, Any], Array]) -> Array:
        """The result of a method of the base, or of a function of a fitted step and its input."""
        X = self._last_step_input(X, x_error_std)

        def evaluate(step: Any) -> Array:
            return methodcaller(output, X)(step) if isinstance(output, str) else output(step, X)

        if "estimator_" in vars(self):
            return evaluate(final_step(self.estimator_))
        path = [evaluate(final_step(self.naive_estimator_))]
        path += [
            sum(map(evaluate, models), 0 * path[0]) / len(models) for models in self.estimators_
        ]
        curve = extrapolate(self.levels_, np.array(path, dtype=np.float64), self._extrapolant)
        if curve.pole.any():
            warnings.warn(pole_warning(f"{curve.pole.sum()} of the outputs"), stacklevel=3)
        return curve.at()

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
        covariance = self._covariance()
        self._warn_if_undefined(covariance)
        check_choice(kind, "kind", ("mean", "observation"))
        if kind == "observation" and (self._family != "linear" or np.any(x_error_std)):
            raise ValueError(
                "kind='observation' needs a linear base and true values of X. For noisy new rows "
                "use AdditiveEIVRegressor."
            )
        terms = as_dense(self._last_step_input(X, x_error_std))
        variance = quadratic_forms(self._inner_rows(terms), covariance)
        if kind == "observation":
            variance += vars(self).get("_scatter_variance", np.nan)
        half = critical_value(self._dof, confidence_level) * np.sqrt(np.maximum(variance, 0))
        eta = terms @ self._path_end[0, 1:] + self._path_end[0, 0]
        return inverse_link(self._family, eta[:, None] + half[:, None] * [-1, 1])
