"""A linear relation with error bars and real scatter."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.blocks import Partition, Rows
from .._core.design import Design
from .._core.linalg import Array, unit_diagonal
from .._core.row_errors import row_errors
from .._solvers.corrected import restate_variance
from .._solvers.frame import StatedErrors
from .._solvers.scatter import (
    error_variance,
    profile_interval,
    scatter_covariance,
    scatter_likelihood,
    scatter_profile,
    solve_scatter,
)
from .coefficients import critical_value
from .error_bars import ErrorBarRegressor
from .linear import LinearFit
from .state import State


class IntrinsicScatterRegressor(ErrorBarRegressor):
    r"""A linear relation through points that have error bars and real scatter too.

    The model is :math:`y = a + b'x + \varepsilon` for normal true x and scatter, each row observed
    with its own normal errors. The fit is by maximum likelihood, and the slopes stay consistent
    when true x is not normal, as long as the error bars do not depend on it. Give per-row errors
    to `fit`.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        Errors that are the same in every row: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are
        exact.
    y_error_variance : float or None, default=None
        The same for y.
    max_iter : int, default=100
        The most Newton steps.
    tol : float, default=1e-12
        The gain in mean log-likelihood at which they stop.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"model", "robust"} or None, default="model"
        The inverse of the observed information, or the sandwich, each times n / (n - k). None
        skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the true predictors.
    intercept_ : float
        The intercept.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares, with no regard to the errors.
    term_names_ : ndarray of shape (n_features,)
        A name for each coefficient.
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors.
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    scatter_std_ : float
        The standard deviation of the scatter, along y. It may be 0; see `scatter_conf_int`.
    log_likelihood_ : float
        The maximum, of the joint density of X and y. Infinite for an exact fit with no errors.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance of true X.
    n_iter_ : int
        The Newton steps used.
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import IntrinsicScatterRegressor
    >>> rng = np.random.default_rng(0)
    >>> true, bars = rng.normal(size=20_000), rng.uniform(0.2, 1, 20_000)
    >>> x, y = rng.normal(true, bars), rng.normal(2 * true, 0.7)
    >>> model = IntrinsicScatterRegressor().fit(x[:, None], y, x_error_std=bars)
    >>> model.coef_.round(1), round(model.scatter_std_, 1)
    (array([2.]), 0.7)
    """

    def __init__(
        self,
        *,
        x_error_variance: Any = None,
        y_error_variance: float | None = None,
        max_iter: int = 100,
        tol: float = 1e-12,
        predict_from: str = "true",
        cov_type: str | None = "model",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from
        self.cov_type = cov_type

    def _solve(
        self,
        rows: Rows,
        design: Design,
        errors: StatedErrors,
        notes: list[Warning],
    ) -> tuple[LinearFit, State]:
        likelihood = scatter_likelihood(rows, design, errors.constant)
        name = "its mean error variance" if self.x_error_variance is None else "x_error_variance"
        restate = partial(restate_variance, name, errors.mean)
        fit = solve_scatter(likelihood, errors.mean, restate, self.max_iter, self.tol)
        notes += fit.notes
        loadings = design.loadings()
        state = {
            "scatter_std_": float(np.sqrt(fit.scatter_variance)),
            "log_likelihood_": fit.log_likelihood,
            "latent_mean_": design.centre + fit.latent_mean @ loadings,
            "latent_covariance_": loadings.T @ fit.latent_covariance @ loadings,
            "n_iter_": fit.n_iter,
            "_statistics": {"Log-likelihood": fit.log_likelihood},
        }

        def covariance() -> Array:
            if fit.point is None:
                return np.zeros((design.n_params,) * 2)
            matrix, widening = scatter_covariance(likelihood, fit.point, self.cov_type == "robust")
            if np.isfinite(matrix).all():
                state["_profile"] = *scatter_profile(likelihood, fit.point), widening
            return matrix

        added = 0.0 if fit.point is None else error_variance(likelihood, fit.point)
        compute = covariance if fit.identified else None
        linear = LinearFit(
            fit.slopes[:, None], likelihood.typical, fit.scatter_variance, compute, fit.level
        )
        return replace(linear, total_variance=fit.scatter_variance + added), state

    def scatter_conf_int(self, confidence_level: float = 0.95) -> tuple[float, float]:
        """Give a profile-likelihood interval for `scatter_std_`.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        (float, float)
            The limits. The lower is 0 when the error bars alone could explain the points.
        """
        self._warn_if_undefined(self._covariance())
        return self._scatter_limits(confidence_level)

    def _scatter_limits(self, confidence_level: float) -> tuple[float, float]:
        critical = critical_value(self._dof, confidence_level)
        if "_profile" not in vars(self):
            return (np.nan, np.nan) if np.isnan(self._inner_covariance).any() else (0.0, 0.0)
        curve, offset, widening = self._profile
        return profile_interval(curve, offset, critical * widening)

    def _summary_statistics(self, confidence_level: float) -> dict[str, Any]:
        scatter = f"{self.scatter_std_:.6g}"
        if "_profile" in vars(self):
            scatter += " [{:.4g}, {:.4g}]".format(*self._scatter_limits(confidence_level))
        return {**self._statistics, "Intrinsic scatter": scatter}

    def _latent(self, rows: Partition) -> list[Array]:
        linear = np.column_stack([np.eye(len(self.coef_)), self.coef_])
        prior = linear.T @ self.latent_covariance_ @ linear
        prior[-1, -1] += self._scatter_variance
        # The ridge serves collinear exact columns, and exact rows when there is no scatter.
        prior, scale = unit_diagonal(prior)
        prior, to_standard = prior + 1e-12 * np.eye(len(scale)), np.diag(1 / scale)
        mean = self.latent_mean_ @ linear + np.eye(len(scale))[-1] * self.intercept_
        constant, result = self._constant_beside(rows.errors, strict=True), []
        for block in rows.blocks(prior.size):
            errors = row_errors(block, constant).transformed(to_standard)
            centred = (np.hstack([block.X, block.y]) - mean) / scale
            shift = errors @ np.linalg.solve(prior + errors, centred[:, :, None])
            result.append(block.X - shift[:, :-1, 0] * scale[:-1])
        return result
