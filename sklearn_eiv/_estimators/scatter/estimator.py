"""A linear relation with error bars and real scatter."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.regressor import FormulaRegressor
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families import error_bars
from ..._families.linear.fit import LinearFit, Settings, linear_record, read_settings
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ROW_ERRORS, row_error_arguments
from ..._input.errors.spec import read_constant_part
from ..._input.fit_data import Data, read_data
from ..._solvers.corrected_moments import restate_variance
from ..._solvers.error_bars import ErrorBarSummary
from ..._utils.linalg import Array
from ..._utils.params import check_between, check_integer
from ..._utils.warnings import warn_if_undefined
from .covariance import scatter_covariance
from .likelihood import Likelihood
from .profile import Profile, normal_profile, scatter_profile
from .record import ScatterRecord
from .solver import (
    ScatterFit,
    error_variance,
    scatter_likelihood,
    solve_scatter,
)
from .wide import wide_covariance


class IntrinsicScatterRegressor(FormulaRegressor[ScatterRecord]):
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
    <predict_from>
    cov_type : {"model", "hc3", "robust", "auto"} or None, default="model"
        The inverse of the observed information times n / (n - k), or the sandwich with or without
        an allowance for leverage. "auto" is "hc3". None
        skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the true predictors.
    intercept_ : float
        The intercept.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares, with no regard to the errors.
    <term_names_>
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors.
    <covariance_>
    scatter_std_ : float
        The standard deviation of the scatter, along y. It may be 0; see `scatter_conf_int`.
    log_likelihood_ : float
        The maximum, of the joint density of X and y. Infinite for an exact fit with no errors.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance of true X.
    n_iter_ : int
        The Newton steps used.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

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

    _record_type = ScatterRecord
    __metadata_request__fit: ClassVar = dict.fromkeys([*ROW_ERRORS, "clusters"], True)

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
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
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Errors that are left out are zero.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        <sample_weight>
        <x_error_std>
        y_error_std : array-like of shape (n_samples,), default=None
            The same for y.
        <xy_error_corr>
        <error_cov>
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        # Read.
        settings = read_settings(self.cov_type, self.predict_from, clustered=clusters is not None)
        max_iter = check_integer(self.max_iter, "max_iter", 1)
        tol = check_between(self.tol, "tol", 0)
        per_row = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, per_row, clusters=clusters, allow_lazy=True)
        constant = read_constant_part(
            data.columns, data.per_row_names, self.x_error_variance, self.y_error_variance
        )
        scanned, design, bars = error_bars.scan_error_bars(data, settings, constant)
        preprocessing_notes = check_preprocessing(
            self, scanned, data.columns, bars.is_noisy, data.per_row_names
        )

        # Solve. If the errors are too large for the data, the exception restates them.
        likelihood = scatter_likelihood(data.rows, design, constant)
        name = "its mean error variance" if self.x_error_variance is None else "x_error_variance"
        restate = partial(restate_variance, name, bars.mean)
        with explained_by(preprocessing_notes):
            fit = solve_scatter(likelihood, bars.mean, restate, max_iter, tol)

        # Store.
        fit.notes.extend(preprocessing_notes)
        return self._store(_record(data, fit.likelihood or likelihood, settings, bars, fit))

    estimate_latent = error_bars.estimate_latent
    standardized_residuals = error_bars.standardized_residuals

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
        record = self._fitted()
        warn_if_undefined(record.covariance().inner, record.notes)
        return record.scatter_limits(confidence_level)


def _record(
    data: Data, likelihood: Likelihood, settings: Settings, bars: ErrorBarSummary, fit: ScatterFit
) -> ScatterRecord:
    """Return the record of a fit, with the covariance that was asked for."""
    design = likelihood.frame.design
    point = fit.point
    profile: Profile | None = None

    def covariance() -> Array | CovarianceEstimate:
        """Return the covariance, and trace the profile, which only intervals need."""
        nonlocal profile
        if fit.wide is not None:
            matrix, stderr = wide_covariance(likelihood.rows, likelihood.frame, fit.wide)
            profile = normal_profile(fit.scatter_variance, stderr)
            return matrix
        if point is None:
            return np.zeros((design.n_params,) * 2)
        matrix, widening = scatter_covariance(likelihood, point, settings.sandwich)
        if np.isfinite(matrix.matrix).all():
            profile = scatter_profile(likelihood, point, widening)
        return matrix

    from_errors = 0.0 if point is None else error_variance(likelihood, point)
    dof_change = None
    if design.dof > 0 and design.n_exact:
        # To first order, the exact columns' share of the rows is the share of excess correction.
        excess = (design.least_squares[:, 0] - fit.slopes) * likelihood.frame.n_exact / design.n
        dof_change = design.with_zero_level(excess)
    answer = LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance if fit.identified else None,
        notes=fit.notes,
        error_model=bars.description,
        error_mean=likelihood.typical,
        error_constant=bars.constant if data.per_row_names else None,
        scatter_variance=fit.scatter_variance,
        level=fit.level,
        dof_change=dof_change,
        dof_advice="Use AdditiveEIVRegressor(dof_correction=True)",
        total_variance=None if fit.wide else fit.scatter_variance + from_errors,
        statistics={"Log-likelihood": fit.log_likelihood},
    )
    loadings = design.loadings()
    line = replace(
        linear_record(data, design, settings, answer, data.rows),
        latent_mean_=design.centre + fit.latent_mean @ loadings,
        latent_covariance_=loadings.T @ fit.latent_covariance @ loadings,
    )
    return ScatterRecord(
        **vars(line),
        scatter_std_=float(np.sqrt(fit.scatter_variance)),
        log_likelihood_=fit.log_likelihood,
        n_iter_=fit.n_iter,
        profile=profile,
    )
