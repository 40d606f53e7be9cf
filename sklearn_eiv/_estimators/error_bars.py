"""What the regressors for rows with error bars share."""

from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.blocks import Partition, Rows
from .._core.design import Design, make_design
from .._core.linalg import Array
from .._input.constant_errors import describe_covariance
from .._input.data import read_data, scan
from .._input.parameters import check_between, check_choice, check_integer
from .._input.per_row import ROW_ERRORS, read_constant_part, row_error_arguments
from .._solvers.frame import StatedErrors
from .._solvers.residuals import standardized
from .linear import LinearFit, LinearRegressor
from .regressor import PREDICT_FROM
from .state import State


class ErrorBarRegressor(LinearRegressor):
    """Subclasses supply `_solve` and `_latent`."""

    __metadata_request__fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)

    def _solve(
        self,
        rows: Rows,
        design: Design,
        errors: StatedErrors,
        notes: list[Warning],
    ) -> tuple[LinearFit, State]:
        """Return the fit, and the state that is the subclass's own."""
        raise NotImplementedError

    def _latent(self, rows: Partition) -> list[Array]:
        """The estimated true X of each block."""
        raise NotImplementedError

    def _has_an_intercept(self) -> bool:
        return True

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
        xy_error_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Errors that are left out are zero.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts: weight 3 equals three copies of the row. Never precisions.
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact.
        y_error_std : array-like of shape (n_samples,), default=None
            The same for y.
        xy_error_corr : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The correlation of each row's x and y errors.
        error_cov : array-like of shape (n_samples, n_features + 1, n_features + 1), default=None
            Each row's error covariance of (x..., y), in place of the three above.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_choice(self.predict_from, "predict_from", PREDICT_FROM)
        check_choice(self.cov_type, "cov_type", ("model", "robust", None))
        check_integer(self.max_iter, "max_iter", 1)
        check_between(self.tol, "tol", 0)
        fit_intercept = self._has_an_intercept()
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, errors, allow_lazy=True)
        constants = self.x_error_variance, self.y_error_variance
        constant = read_constant_part(data.columns, errors, *constants)
        seen, labels = scan(data, constant), data.columns.labels
        mean = constant if seen.error_total is None else seen.error_total / seen.moments.weight
        noisy = mean.diagonal()[:-1] > 0
        design = make_design(seen.moments, labels, noisy, fit_intercept=fit_intercept)
        notes: list[Warning] = []
        stated = StatedErrors(constant, mean, list(errors), seen.ranges)
        fit, own = self._solve(data.rows, design, stated, notes)
        state = self._linear_state(data, design, fit, notes, data.rows)
        state["_statistics"].update(own.pop("_statistics"))
        kind = "Per-row errors, mean variance" if errors else "Error variance"
        words = describe_covariance(kind, mean, [*labels, "y"])
        state.update(own, _error_model=words or "No error stated: least squares")
        if errors:
            state["_error_constant"] = state["_error_factor"] * constant
            state["_row_error_names"] = sorted(errors)
        self._store(state, notes)
        return self

    def estimate_latent(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
        xy_error_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> Array:
        """Estimate each row's true X from its observed X and y.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Observed predictors.
        y : array-like of shape (n_samples,)
            Observed targets.
        x_error_std, y_error_std, xy_error_corr, error_cov : array-like, default=None
            These rows' errors. Those that were given to `fit` are required.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            For York's fit, the nearest point on the relation. With intrinsic scatter, the mean of
            the true value given the row.
        """
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        return np.vstack(self._latent(self._read_rows(X, y, None, errors)))

    def standardized_residuals(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
        xy_error_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> Array:
        """Divide each residual by the standard deviation that the model gives it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Observed predictors.
        y : array-like of shape (n_samples,)
            Observed targets.
        x_error_std, y_error_std, xy_error_corr, error_cov : array-like, default=None
            These rows' errors. Those that were given to `fit` are required.

        Returns
        -------
        ndarray of shape (n_samples,)
            Near standard normal if the model holds. Plot them against `estimate_latent`: against
            observed X they show a false trend.
        """
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        parts = self._residuals(self._read_rows(X, y, None, errors), strict=True)
        return np.concatenate([standardized(part) for part in parts])
