"""Regression with additive errors of known size."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.coefficients_from_design import Compute
from ..._base.regressor import FormulaRegressor
from ..._blocks.design import make_design, unidentified
from ..._blocks.row_errors import joint_covariance
from ..._families.linear import streaming
from ..._families.linear.fit import LinearFit, linear_record, read_settings
from ..._families.linear.streaming import SECOND_PASS, ErrorModel, FirstPass
from ..._input.errors.additive import AdditiveErrors, additive_errors
from ..._input.errors.constant import ErrorSize, read_cross_covariance
from ..._input.errors.per_row import ROW_ERRORS, row_error_arguments
from ..._input.errors.spec import (
    ErrorSpec,
    read_error_spec,
    stated_parameters,
    with_y_errors,
)
from ..._input.fit_data import Data, read_data
from ..._solvers.corrected_moments import (
    CorrectedFit,
    Restate,
    Shrinkage,
    is_positive_definite,
    negative_variance,
    no_room,
    solve_corrected,
)
from ..._utils.monomials import monomial_names, monomials
from ..._utils.params import check_between, check_degree, check_flag, check_one_description
from .covariance import model_covariance, robust_covariance
from .polynomial import make_polynomial, polynomial_covariance, solve_polynomial
from .record import AdditiveRecord


@dataclass(frozen=True)
class AdditiveModel(ErrorModel):
    spec: ErrorSpec
    degree: int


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
    degree : int, default=1
        Fit all products of powers of the true columns up to this degree, at most 10. Above 1 the
        errors must be normal and unrelated to that of y, and the covariance is the sandwich.
    error_dof : float or None, default=None
        The degrees of freedom with which the errors of X were estimated, as
        `~sklearn_eiv.noise.from_replicates` reports. None means that they are known. One number for
        every column counts as one estimate.
    small_sample_correction : bool, default=False
        Use Fuller's modified estimator, which has less bias in small samples and stays finite
        when the corrected moments are nearly singular.
    dof_correction : bool, default=False
        Subtract only the (n - k) / n of the error that k exact columns, the intercept among them,
        leave. It matters with many dummies. `small_sample_correction` includes it.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"auto", "hc3", "robust", "model"} or None, default="auto"
        "hc3", which "auto" means, is the sandwich that allows for leverage, and "robust" the plain
        one. "model" assumes normal errors and a constant residual variance. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the true terms.
    intercept_ : float
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray of shape (n_terms,), float
        Least squares.
    term_names_ : ndarray of shape (n_terms,)
        The terms, in the order of `~sklearn.preprocessing.PolynomialFeatures`.
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_terms,), float
        Standard errors.
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    residual_variance_ : float
        The variance of y about the true relation, with divisor n, less any stated y error.
    corrected_r2_ : float
        The R^2 that least squares would reach on true X.
    x_error_variance_ : ndarray of shape (n_features,)
        The error variances that were subtracted.
    latent_mean_, latent_covariance_ : ndarray of shape (n_terms,), (n_terms, n_terms)
        The estimated mean and covariance of the true terms.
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
    __metadata_request__fit: ClassVar = dict.fromkeys([*ROW_ERRORS, "clusters"], True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(ROW_ERRORS, True)

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        xy_error_covariance: ErrorSize = 0.0,
        degree: int = 1,
        error_dof: float | None = None,
        small_sample_correction: bool = False,
        dof_correction: bool = False,
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.xy_error_covariance = xy_error_covariance
        self.degree = degree
        self.error_dof = error_dof
        self.small_sample_correction = small_sample_correction
        self.dof_correction = dof_correction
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
        clusters: ArrayLike | None = None,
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
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose residuals or errors are related. The
            covariance is then a sandwich, whatever `cov_type` says.

        Returns
        -------
        self
            The fitted estimator.
        """
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, errors, clusters=clusters, allow_lazy=True)
        model = self._read_model(data)
        return self._store(streaming.solve(self, model, streaming.first_pass(data, model)))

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
        if x_error_std is not None and self.degree != 1:
            raise ValueError(
                "With x_error_std, degree above 1 needs several passes over the rows, so it has no "
                "partial_fit. Fit on all rows: a Dask array, if they do not fit in memory."
            )
        return streaming.add_chunk(self, X, y, sample_weight, **errors)

    compute_covariance = streaming.compute_covariance

    def _read_model(self, data: Data) -> AdditiveModel:
        columns, errors = data.columns, dict.fromkeys(data.errors, True)
        settings = read_settings(
            self.cov_type,
            self.predict_from,
            self.fit_intercept,
            self.weight_type,
            clustered=data.clustered,
        )
        check_flag(self.small_sample_correction, "small_sample_correction")
        check_flag(self.dof_correction, "dof_correction")
        if self.error_dof is not None:
            check_between(self.error_dof, "error_dof", 0)
        spec = read_error_spec(stated_parameters(self), columns, data.errors)
        constant, noisy = with_y_errors(spec), spec.noisy
        cross = read_cross_covariance(self.xy_error_covariance, columns, noisy, data.targets)[:, 0]
        if cross.any():
            for name in ("xy_error_corr", "error_cov"):
                check_one_description(xy_error_covariance=cross, **{name: errors.get(name)})
            constant[-1, :-1] = constant[:-1, -1] = cross
        degree, expand = check_degree(self.degree, columns.count)[0], None
        if degree > 1:
            expand = partial(monomials, degree=degree)
            linked = ["xy_error_covariance"] * bool(cross.any()) + data.errors
            if refused := set(linked) - {"x_error_std", "y_error_std"}:
                raise ValueError(
                    f"degree above 1 takes no {refused.pop()}: the errors of X must be unrelated "
                    "to that of y, and given as x_error_variance, reliability or x_error_std."
                )
            if settings.cov_type == "model":
                raise ValueError("degree above 1 has only the sandwich: set cov_type='auto'.")
        names = monomial_names(columns.labels, degree)
        return AdditiveModel(
            settings, names, noisy, constant, expand, spec, degree, in_order=degree > 1
        )

    def _solve(self, model: AdditiveModel, seen: FirstPass) -> AdditiveRecord:
        design, p = seen.design, len(model.noisy)
        dof = model.spec.measured_dof if self.error_dof is None else self.error_dof
        errors = additive_errors(model.spec, model.constant, seen.error_mean, design.moments, dof)
        mean = errors.mean
        errors.check_cross_covariance(model.names)
        restate, words = errors.describe(model.names)
        solve = _solve_line if model.degree == 1 else _solve_curve
        fit, answer = solve(
            model,
            seen,
            errors,
            restate,
            Shrinkage(self.small_sample_correction, self.dof_correction),
        )
        y_error = float(mean[-1, -1])
        least = max(y_error, errors.least_y_error(design) * fit.shrink)
        if fit.identified and 0 < fit.residual_variance < least:
            fit.notes.append(negative_variance(fit.residual_variance - least))
        answer.error_mean[-1, -1], scatter = y_error, max(fit.residual_variance - y_error, 0.0)
        answer = replace(
            answer,
            covariance=answer.covariance if fit.identified else None,
            error_model=words,
            error_dof=dof,
            scatter_variance=scatter,
            statistics={"Residual variance": scatter, "Corrected R^2": fit.r2},
        )
        line = linear_record(seen.data, design, model.settings, answer, seen.rows)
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
            x_error_variance_=answer.error_mean.diagonal()[:p].copy(),
            degree=model.degree,
        )


def _solve_line(
    model: AdditiveModel,
    seen: FirstPass,
    errors: AdditiveErrors,
    restate: Restate,
    options: Shrinkage,
) -> tuple[CorrectedFit, LinearFit]:
    design, rows, mean = seen.design, seen.rows, errors.mean
    fit = solve_corrected(design, mean[:-1, :-1], mean[:-1, -1], restate, options)
    covariance: Compute = SECOND_PASS
    if rows is not None and model.settings.sandwich:
        covariance = partial(robust_covariance, rows, design, fit, errors)
    elif rows is not None or not (model.settings.sandwich or errors.per_row):
        covariance = partial(model_covariance, rows, design, fit, errors)
    return fit, LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance,
        notes=fit.notes,
        error_mean=fit.shrink * mean,
        error_constant=model.constant if errors.per_row else None,
        dof_change=design.with_zero_level(fit.dof_change),
    )


def _solve_curve(
    model: AdditiveModel,
    seen: FirstPass,
    errors: AdditiveErrors,
    restate: Restate,
    options: Shrinkage,
) -> tuple[CorrectedFit, LinearFit]:
    design, rows, error, p = seen.design, seen.rows, errors.mean[:-1, :-1], len(model.noisy)
    extra = len(model.names) - p
    columns = make_design(design.moments.of([*range(p), -1]), model.names[:p], np.ones(p, bool))
    if (
        not (options.modified or options.dof_correction)
        and unidentified(design) is None
        and not is_positive_definite(columns, error)
    ):
        raise no_room(columns, error, restate)
    terms = make_polynomial(design, model.degree, error)
    found = solve_polynomial(rows, terms, "x_error_std" in errors.per_row, options)
    fit, first = found.fit, int(design.fit_intercept)
    mean, rest = found.latent[0] @ terms.to_terms[:, 1:], terms.to_terms[1:, 1:]
    latent = rest.T @ (found.latent - np.outer(found.latent[0], found.latent[0]))[1:, 1:] @ rest
    applied = joint_covariance(design.moments.covariance[:-1, :-1] - latent)
    applied[:p, :p] = fit.shrink * error
    return fit, LinearFit(
        slopes=fit.coef[first:, None],
        level=fit.coef[0] if first else 0.0,
        covariance=SECOND_PASS
        if rows is None
        else partial(polynomial_covariance, rows, terms, found, errors),
        notes=fit.notes,
        error_mean=applied,
        error_constant=np.pad(model.constant, (0, extra)) if errors.per_row else None,
        total_variance=fit.observed_variance,
        latent_mean=mean,
        dof_change=fit.dof_change,
    )
