"""Regression with additive errors of known size.

``fit`` reads the rows and the options, and calls `_solve`, whose steps follow it in this file.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.coefficients_from_design import CovarianceSource
from ..._base.regressor import FormulaRegressor
from ..._blocks.design import Design
from ..._blocks.rows import Rows
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families.linear import streaming
from ..._families.linear.chunks import Chunks
from ..._families.linear.first_pass import FirstPass, Terms, take_moments
from ..._families.linear.fit import LinearFit, Settings, linear_record, read_settings
from ..._input.errors.additive import AdditiveErrors, additive_errors, noisy_columns, with_xy_errors
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import ROW_ERRORS, row_error_arguments
from ..._input.errors.spec import ErrorSpec, read_error_spec, stated_parameters
from ..._input.fit_data import Data, read_data
from ..._solvers.corrected_moments import (
    CorrectedFit,
    Restate,
    Shrinkage,
    negative_variance,
    read_shrinkage,
    solve_corrected,
)
from ..._utils.monomials import monomial_names, monomials
from ..._utils.params import check_between, check_degree
from .covariance import model_covariance, robust_covariance
from .polynomial import check_polynomial_options, solve_polynomial
from .polynomial_covariance import polynomial_covariance
from .record import AdditiveRecord

# The slopes divide by a variance less the estimated error, so a rough estimate skews them.
_FEW_ERROR_DOF = 50


@dataclass(frozen=True)
class AdditiveOptions:
    """The estimator's parameters, checked against the columns of X."""

    settings: Settings
    spec: ErrorSpec
    terms: Terms
    degree: int
    shrinkage: Shrinkage
    error_dof: float | None  # as given, or as measured with the errors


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
    <fit_intercept>
    <weight_type>
    <predict_from>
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
    <covariance_>
    residual_variance_ : float
        The variance of y about the true relation, with divisor n, less any stated y error.
    corrected_r2_ : float
        The R^2 that least squares would reach on true X.
    x_error_variance_ : ndarray of shape (n_features,)
        The error variances that were subtracted.
    latent_mean_, latent_covariance_ : ndarray of shape (n_terms,), (n_terms, n_terms)
        The estimated mean and covariance of the true terms.
    <warnings_>
    n_samples_seen_, n_features_in_ : int
        The numbers of rows and columns seen.
    <feature_names_in_>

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
        <x_error_std>
        y_error_std : array-like of shape (n_samples,), default=None
            The same for y. Rows are not weighted by it.
        <xy_error_corr>
        <error_cov>
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        row_errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        data = read_data(X, y, sample_weight, row_errors, clusters=clusters, allow_lazy=True)
        options = self._read_options(data)
        first_pass = take_moments(data, options.terms)

        noisy = noisy_columns(options.spec, first_pass.scan.error_total)
        doubts = check_preprocessing(self, first_pass.scan, data.columns, noisy, data.per_row_names)
        with explained_by(doubts):
            record = _solve(options, first_pass)

        record.notes.extend(doubts)
        return self._store(record)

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
        row_errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        if x_error_std is not None and self.degree != 1:
            raise ValueError(
                "With x_error_std, degree above 1 needs several passes over the rows, so it has no "
                "partial_fit. Fit on all rows: a Dask array, if they do not fit in memory."
            )
        chunk = streaming.read_chunk(self, X, y, sample_weight, **row_errors)
        options = self._read_options(chunk)
        first_pass = streaming.add_chunk(self, chunk, options.terms)
        noisy = noisy_columns(options.spec, first_pass.scan.error_total)
        return streaming.store_or_hold(self, first_pass, noisy, partial(_solve, options))

    def compute_covariance(self, chunks: Chunks) -> Self:
        """Pass over the rows given to ``partial_fit`` again, for the standard errors.

        Parameters
        ----------
        <chunks>

        Returns
        -------
        self
            The estimator, now as if ``fit`` had seen all the rows.
        """
        running = self._fitted().running
        data = streaming.read_chunks_again(self, chunks, running)
        options = self._read_options(data)
        first_pass = streaming.reuse_moments(data, options.terms, running)
        return self._store(_solve(options, first_pass))

    def _read_options(self, data: Data) -> AdditiveOptions:
        """Return the checked parameters."""
        settings = read_settings(
            self.cov_type,
            self.predict_from,
            self.fit_intercept,
            self.weight_type,
            clustered=data.clustered,
        )
        shrinkage = read_shrinkage(self.small_sample_correction, self.dof_correction)
        if self.error_dof is not None:
            check_between(self.error_dof, "error_dof", 0)
        spec = read_error_spec(stated_parameters(self), data.columns, data.per_row_names)
        constant_error = with_xy_errors(spec, self.xy_error_covariance, data.targets)
        error_dof = spec.measured_dof if self.error_dof is None else self.error_dof

        degree, _ = check_degree(self.degree, data.columns.count)
        expand = None
        if degree > 1:
            check_polynomial_options(constant_error, data.per_row_names, settings.cov_type)
            expand = partial(monomials, degree=degree)
        terms = Terms(monomial_names(data.columns.labels, degree), expand, constant_error)
        return AdditiveOptions(settings, spec, terms, degree, shrinkage, error_dof)


def _solve(options: AdditiveOptions, first_pass: FirstPass) -> AdditiveRecord:
    """Subtract the errors from the moments, solve, and return the record of the fit."""
    sums = first_pass.scan
    names = options.terms.names
    constant_error = options.terms.constant_error
    assert constant_error is not None
    stated = constant_error if sums.error_total is None else sums.error_total / sums.moments.weight
    errors = additive_errors(options.spec, constant_error, stated, sums.moments, options.error_dof)
    errors.check_cross_covariance(names)
    # If the errors prove too large, restate words the largest that would fit in the user's terms.
    restate, description = errors.describe(names)

    if options.degree == 1:
        design = first_pass.design(options.settings, noisy_columns(options.spec, sums.error_total))
        fit, for_record = _solve_line(options, design, first_pass.rows, errors, restate)
    else:
        # With no term marked as noisy, the design keeps the terms in order of degree.
        design = first_pass.design(options.settings, np.zeros(len(names), bool))
        fit, for_record = _solve_curve(options, design, first_pass.rows, errors, restate)

    # The residual variance holds the error of y, and the scatter about the true relation.
    y_error = float(errors.mean[-1, -1])
    least_variance = max(y_error, errors.least_y_error(design) * fit.shrink)
    if fit.identified and 0 < fit.residual_variance < least_variance:
        for_record.notes.append(negative_variance(fit.residual_variance - least_variance))
    scatter_variance = max(fit.residual_variance - y_error, 0.0)
    for_record.error_mean[-1, -1] = y_error  # which, unlike the errors of X, is never shrunk

    if errors.dof is not None and errors.dof < _FEW_ERROR_DOF:
        for_record.advice.append(
            f"With error_dof={errors.dof:g} the estimates are skewed, and these symmetric "
            "intervals can cover too little. Look at a sensitivity curve too."
        )
    for_record = replace(
        for_record,
        # None marks the fit as not identified.
        covariance=for_record.covariance if fit.identified else None,
        error_model=description,
        error_dof=errors.dof,
        scatter_variance=scatter_variance,
        statistics={"Residual variance": scatter_variance, "Corrected R^2": fit.r2},
    )
    data = first_pass.data
    return AdditiveRecord(
        **vars(linear_record(data, design, options.settings, for_record, first_pass.rows)),
        running=first_pass.running(),
        residual_variance_=scatter_variance,
        corrected_r2_=fit.r2,
        x_error_variance_=for_record.error_mean.diagonal()[: data.columns.count].copy(),
        degree=options.degree,
    )


def _solve_line(
    options: AdditiveOptions,
    design: Design,
    rows: Rows | None,
    errors: AdditiveErrors,
    restate: Restate,
) -> tuple[CorrectedFit, LinearFit]:
    """Return the solution at degree 1, and the same in the form that `linear_record` takes."""
    x_error = errors.mean[:-1, :-1]
    xy_error = errors.mean[:-1, -1]
    fit = solve_corrected(design, x_error, xy_error, restate, options.shrinkage)

    covariance: CovarianceSource
    if rows is None and (options.settings.sandwich or errors.per_row):
        covariance = streaming.NEEDS_SECOND_PASS
    elif rows is not None and options.settings.sandwich:
        covariance = partial(robust_covariance, rows, design, fit, errors)
    else:
        covariance = partial(model_covariance, rows, design, fit, errors)
    return fit, LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance,
        notes=fit.notes,
        error_mean=fit.shrink * errors.mean,
        error_constant=errors.constant if errors.per_row else None,
        dof_change=design.with_zero_level(fit.dof_change),
    )


def _solve_curve(
    options: AdditiveOptions,
    design: Design,
    rows: Rows | None,
    errors: AdditiveErrors,
    restate: Restate,
) -> tuple[CorrectedFit, LinearFit]:
    """Return the solution above degree 1, and the same in the form that `linear_record` takes."""
    solution = solve_polynomial(rows, design, options.degree, errors, restate, options.shrinkage)
    fit = solution.fit

    covariance: CovarianceSource = streaming.NEEDS_SECOND_PASS
    if rows is not None:
        covariance = partial(polynomial_covariance, rows, solution, errors)
    n_higher_terms = len(design.names) - options.spec.columns.count
    return fit, LinearFit(
        slopes=fit.coef[int(design.fit_intercept) :, None],
        level=fit.coef[0] if design.fit_intercept else 0.0,
        covariance=covariance,
        notes=fit.notes,
        error_mean=solution.term_errors(errors.mean[:-1, :-1]),
        error_constant=np.pad(errors.constant, (0, n_higher_terms)) if errors.per_row else None,
        total_variance=fit.observed_variance,
        latent_mean=solution.latent_mean(),
        dof_change=fit.dof_change,
    )
