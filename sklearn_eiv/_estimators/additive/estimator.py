"""Regression with additive errors of known size."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import streaming
from ..._base.from_design import Compute
from ..._base.linear_fit import LinearFit, linear_record, read_settings
from ..._base.regressor import FormulaRegressor
from ..._base.streaming import SECOND_PASS, ErrorModel, FirstPass, MomentRecord
from ..._core.corrected import negative_variance, solve_corrected
from ..._core.linalg import Array
from ..._input.constant_errors import ErrorSize, read_cross_covariance, read_reliability
from ..._input.data import Data, read_data
from ..._input.parameters import check_between, check_flag, check_one_description
from ..._input.per_row import ROW_ERRORS, read_constant_part, row_error_arguments
from .covariance import model_covariance, robust_covariance
from .errors import AdditiveErrors


@dataclass(frozen=True)
class AdditiveModel(ErrorModel):
    unreliability: Array | None


@dataclass(frozen=True, kw_only=True, eq=False)
class AdditiveRecord(MomentRecord):
    residual_variance_: float
    corrected_r2_: float
    x_error_variance_: Array


class AdditiveEIVRegressor(FormulaRegressor[AdditiveRecord]):
    r"""Regression on predictors with additive errors of known variance or reliability.

    The model is :math:`y = a + X b + \varepsilon` with :math:`Z = X + U` observed. With S the
    covariance of U and s its covariance with the error of y, the estimator is
    :math:`\hat b = (Z'Z - nS)^{-1} (Z'y - ns)`. Errors that differ between rows enter through
    their mean, which gives the BCES line of y on x.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        The error variance in X's squared units: a number for every column, shape (n_features,),
        a covariance of shape (n_features, n_features), or a dict or Series by name or position.
        Columns left out, and zeros, are exact.
    reliability : float, array-like, dict or None, default=None
        In place of `x_error_variance`, var(true) / var(observed) in (0, 1]. It stays right when
        X is rescaled.
    xy_error_covariance : float, array-like or dict, default=0.0
        The covariance of each column's error with that of y. One number applies to every noisy
        column.
    error_dof : float or None, default=None
        The degrees of freedom with which the errors of X were estimated, as
        `~sklearn_eiv.noise.from_replicates` reports. None means that they are known. One number for
        every column counts as one estimate.
    small_sample_correction : bool, default=False
        Use Fuller's modified estimator, which has less bias in small samples and stays finite
        when the corrected moments are nearly singular.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"robust", "model"} or None, default="robust"
        The sandwich, or the formula for normal errors and a constant residual variance. None
        skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the true predictors.
    intercept_ : float
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares.
    term_names_ : ndarray of shape (n_features,)
        A name for each coefficient.
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors.
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    residual_variance_ : float
        The variance of y about the true relation, with divisor n, less any stated y error.
    corrected_r2_ : float
        The R^2 that least squares would reach on true X.
    x_error_variance_ : ndarray of shape (n_features,)
        The error variances that were subtracted.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance of true X.
    warnings_ : list of str
        What the fit warned of.
    n_samples_seen_, n_features_in_ : int
        The numbers of rows and columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

    References
    ----------
    Gallo, P. P. (1981). Consistency of regression estimates when some variables are subject to
    error. University of North Carolina Mimeo Series 1328, section 2, which gives Fuller's
    estimator.

    Examples
    --------
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2.0], x_error_variance=0.5, random_state=0)
    >>> model = AdditiveEIVRegressor(x_error_variance=0.5).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([1.3]), array([2.]))
    """

    _record_type = AdditiveRecord
    __metadata_request__fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        xy_error_covariance: ErrorSize = 0.0,
        error_dof: float | None = None,
        small_sample_correction: bool = False,
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "robust",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.xy_error_covariance = xy_error_covariance
        self.error_dof = error_dof
        self.small_sample_correction = small_sample_correction
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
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
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or survey weights, as `weight_type` says. Never precisions.
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact.
        y_error_std : array-like of shape (n_samples,), default=None
            The same for y. Rows are not weighted by it.
        xy_error_corr : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The correlation of each row's x and y errors.
        error_cov : array-like of shape (n_samples, n_features + 1, n_features + 1), default=None
            Each row's error covariance of (x..., y), in place of the three above.

        Returns
        -------
        self
            The fitted estimator.
        """
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, errors, allow_lazy=True)
        model = self._read_model(data)
        return self._store(self._solve(model, streaming.first_pass(data, model)))

    def partial_fit(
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
        """Add rows to those seen so far. The sandwich then needs `compute_covariance`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            More rows of the noisy predictors.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.
        x_error_std, y_error_std, xy_error_corr, error_cov : array-like, default=None
            Their errors, as in `fit`. Give the same ones with every chunk.

        Returns
        -------
        self
            The estimator.
        """
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        return streaming.add_chunk(self, X, y, sample_weight, **errors)

    compute_covariance = streaming.compute_covariance

    def _read_model(self, data: Data) -> AdditiveModel:
        columns, errors = data.columns, dict.fromkeys(data.errors, True)
        settings = read_settings(
            self.cov_type, self.predict_from, self.fit_intercept, self.weight_type
        )
        check_flag(self.small_sample_correction, "small_sample_correction")
        if self.error_dof is not None:
            check_between(self.error_dof, "error_dof", 0)
        check_one_description(
            x_error_variance=self.x_error_variance,
            reliability=self.reliability,
            x_error_std=errors.get("x_error_std"),
            error_cov=errors.get("error_cov"),
        )
        constant = read_constant_part(columns, data.errors, self.x_error_variance)
        noisy, unreliability = constant.diagonal()[:-1] > 0, None
        if self.reliability is not None:
            unreliability = 1 - read_reliability(self.reliability, columns)
            noisy = unreliability > 0
        cross = read_cross_covariance(self.xy_error_covariance, columns, noisy)[:, 0]
        if cross.any():
            for name in ("xy_error_corr", "error_cov"):
                check_one_description(xy_error_covariance=cross, **{name: errors.get(name)})
            constant[-1, :-1] = constant[:-1, -1] = cross
        return AdditiveModel(settings, columns.labels, noisy, constant, None, unreliability)

    def _solve(self, model: AdditiveModel, seen: FirstPass) -> AdditiveRecord:
        design, rows, mean, per_row = seen.design, seen.rows, seen.error_mean, seen.data.errors
        if model.unreliability is not None:
            claimed = model.unreliability * design.moments.covariance.diagonal()[:-1]
            mean = mean + np.diag(np.append(claimed, 0))
        pooled = np.isscalar(self.x_error_variance) or np.isscalar(self.reliability)
        dof, modified = self.error_dof, self.small_sample_correction
        errors = AdditiveErrors(model.constant, mean, model.unreliability, per_row, dof, pooled)
        errors.check_cross_covariance(model.names)
        restate, words = errors.describe(model.names, stated=self.x_error_variance is not None)
        fit = solve_corrected(design, mean[:-1, :-1], mean[:-1, -1], restate, modified=modified)
        y_error = float(mean[-1, -1])
        least = max(y_error, errors.least_y_error(design) * fit.shrink)
        if fit.identified and 0 < fit.residual_variance < least:
            fit.notes.append(negative_variance(fit.residual_variance - least))
        covariance: Compute = SECOND_PASS
        if rows is not None and model.settings.sandwich:
            covariance = partial(robust_covariance, rows, design, fit, errors)
        elif rows is not None or not (model.settings.sandwich or per_row):
            covariance = partial(model_covariance, rows, design, fit, errors)
        applied, scatter = fit.shrink * mean, max(fit.residual_variance - y_error, 0.0)
        applied[-1, -1] = y_error
        answer = LinearFit(
            slopes=fit.slopes[:, None],
            covariance=covariance if fit.identified else None,
            notes=fit.notes,
            error_model=words,
            error_mean=applied,
            error_constant=model.constant if per_row else None,
            scatter_variance=scatter,
            statistics={"Residual variance": scatter, "Corrected R^2": fit.r2},
        )
        line = replace(
            linear_record(seen.data, design, model.settings, answer, rows), error_dof=dof
        )
        if dof is not None and dof < 50:
            line.advice.append(
                f"With error_dof={dof:g} the estimates are skewed, and these symmetric "
                "intervals can cover too little. Look at a sensitivity curve too."
            )
        return AdditiveRecord(
            **vars(line),
            running=seen.running,
            residual_variance_=scatter,
            corrected_r2_=fit.r2,
            x_error_variance_=applied.diagonal()[:-1].copy(),
        )
