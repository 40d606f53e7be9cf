"""Regression with additive errors of known size."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.blocks import Rows
from .._core.design import Design
from .._core.linalg import Array, psd_inverse
from .._input.constant_errors import (
    check_covariances,
    describe,
    describe_covariance,
    read_cross_covariance,
    read_reliability,
)
from .._input.data import Data
from .._input.parameters import check_between, check_flag, check_one_description
from .._input.per_row import ROW_ERRORS, read_constant_part, row_error_arguments
from .._solvers.additive import AdditiveErrors, model_covariance, robust_covariance
from .._solvers.corrected import negative_variance, restate_variance, solve_corrected
from ..exceptions import ErrorModelError
from .linear import LinearFit
from .moment import SECOND_PASS, ErrorModel, MomentRegressor, corrected_state
from .state import State


@dataclass(frozen=True)
class _AdditiveModel(ErrorModel):
    unreliability: Array | None
    per_row: list[str]


def _restate_reliability(unreliability: Array, column: int, multiple: float) -> tuple[str, str]:
    return (
        f"reliability is {1 - unreliability[column]:.6g}",
        f"the largest error that would fit is at a reliability just over "
        f"{1 - unreliability[column] * multiple:.6g}",
    )


class AdditiveEIVRegressor(MomentRegressor):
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

    __metadata_request__fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)

    def __init__(
        self,
        *,
        x_error_variance: Any = None,
        reliability: Any = None,
        xy_error_covariance: Any = 0.0,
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
        return self._fit(X, y, sample_weight, errors)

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
        return self._partial_fit(X, y, sample_weight, errors)

    def _read_model(self, data: Data, errors: Mapping[str, Any]) -> _AdditiveModel:
        columns = data.columns
        check_flag(self.small_sample_correction, "small_sample_correction")
        if self.error_dof is not None:
            check_between(self.error_dof, "error_dof", 0)
        check_one_description(
            x_error_variance=self.x_error_variance,
            reliability=self.reliability,
            x_error_std=errors.get("x_error_std"),
            error_cov=errors.get("error_cov"),
        )
        constant = read_constant_part(columns, errors, self.x_error_variance)
        noisy, unreliability = constant.diagonal()[:-1] > 0, None
        if self.reliability is not None:
            unreliability = 1 - read_reliability(self.reliability, columns)
            noisy = unreliability > 0
        cross = read_cross_covariance(self.xy_error_covariance, columns, noisy)[:, 0]
        if cross.any():
            for name in ("xy_error_corr", "error_cov"):
                check_one_description(xy_error_covariance=cross, **{name: errors.get(name)})
            constant[-1, :-1] = constant[:-1, -1] = cross
        return _AdditiveModel(columns.labels, noisy, constant, None, unreliability, sorted(errors))

    def _solve(
        self,
        model: _AdditiveModel,
        design: Design,
        error_mean: Array,
        rows: Rows | None,
        notes: list[Warning],
    ) -> tuple[LinearFit, State]:
        restate, words = self._describe(model, error_mean)
        if model.unreliability is not None:
            claimed = model.unreliability * design.moments.covariance.diagonal()[:-1]
            error_mean = error_mean + np.diag(np.append(claimed, 0))
        _check_cross_covariance(model, error_mean)
        fit = solve_corrected(
            design,
            error_mean[:-1, :-1],
            error_mean[:-1, -1],
            restate,
            modified=self.small_sample_correction,
        )
        notes += fit.notes
        y_error = float(error_mean[-1, -1])
        least = max(y_error, _least_y_error(model, design, error_mean) * fit.shrink)
        if fit.identified and 0 < fit.residual_variance < least:
            notes.append(negative_variance(fit.residual_variance - least))
        pooled = np.isscalar(self.x_error_variance) or np.isscalar(self.reliability)
        errors = AdditiveErrors(
            model.constant,
            error_mean,
            model.unreliability,
            bool(model.per_row),
            self.error_dof,
            pooled,
        )
        covariance: Any = SECOND_PASS
        if not fit.identified:
            covariance = None
        elif rows is not None and self._uses_sandwich():
            covariance = partial(robust_covariance, rows, design, fit, errors)
        elif rows is not None or not (self._uses_sandwich() or model.per_row):
            covariance = partial(model_covariance, rows, design, fit, errors)
        applied = fit.shrink * error_mean
        applied[-1, -1] = y_error
        state = corrected_state(design, fit, y_error)
        state.update(x_error_variance_=applied.diagonal()[:-1].copy(), _error_model=words)
        if self.error_dof is not None and self.error_dof < 50:
            state["_advice"] = [
                f"With error_dof={self.error_dof:g} the estimates are skewed, and these symmetric "
                "intervals can cover too little. Look at a sensitivity curve too."
            ]
        scatter = state["residual_variance_"]
        return LinearFit(fit.slopes[:, None], applied, scatter, covariance), state

    def _describe(self, model: _AdditiveModel, error_mean: Array) -> tuple[Any, str]:
        """The error in the user's terms: for `ErrorModelError`, and for the summary."""
        if model.unreliability is not None:
            restate = partial(_restate_reliability, model.unreliability)
            words = describe("Reliability", 1 - model.unreliability, model.names, model.noisy)
        else:
            stated = self.x_error_variance is not None
            name = "x_error_variance" if stated else "its mean error variance"
            restate = partial(restate_variance, name, error_mean)
            kind = "Additive error variance" if stated else "Per-row errors, mean variance"
            words = describe_covariance(kind, error_mean[:-1, :-1], model.names)
        if error_mean[-1, :-1].any():
            words += "; correlated with the error of y"
        if words and self.error_dof is not None:
            words += f"; estimated with {self.error_dof:g} degrees of freedom"
        return restate, words or "No error stated: least squares"


def _check_cross_covariance(model: _AdditiveModel, error_mean: Array) -> None:
    """A constant x-y covariance must be possible for some error variance of y, or the stated."""
    cross = model.constant[-1, :-1]
    if not cross.any():
        return
    exact = np.flatnonzero((cross != 0) & (error_mean.diagonal()[:-1] == 0))
    if exact.size:
        raise ValueError(
            f"xy_error_covariance is not 0 for column {model.names[exact[0]]!r}, which has no "
            "error. State its error variance too."
        )
    if "y_error_std" in model.per_row:
        check_covariances(error_mean[None], "The error covariance, with xy_error_covariance,")


def _least_y_error(model: _AdditiveModel, design: Design, error_mean: Array) -> float:
    """The least error variance of y that goes with a constant x-y covariance."""
    cross = model.constant[-1, :-1]
    least = float(cross @ psd_inverse(error_mean[:-1, :-1]) @ cross) if cross.any() else 0.0
    if least > (variance := design.moments.covariance[-1, -1]) > 0:
        raise ErrorModelError(
            f"xy_error_covariance needs an error variance of at least {least:.6g} in y, whose "
            f"whole variance is {variance:.6g}. The largest value that would fit is "
            f"{np.sqrt(variance / least):.3g} times the stated one."
        )
    return least
