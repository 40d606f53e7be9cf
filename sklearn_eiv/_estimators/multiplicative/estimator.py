"""Regression on predictors that were multiplied by noise.

``fit`` reads the rows and the options, and calls `_solve`, whose steps follow it in this file.
Equation numbers are those of Hwang (1986).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.coefficients_from_design import CovarianceSource
from ..._base.regressor import FormulaRegressor
from ..._blocks.design import Design
from ..._blocks.row_errors import joint_covariance
from ..._blocks.rows import Rows
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families.linear import streaming
from ..._families.linear.chunks import Chunks
from ..._families.linear.first_pass import FirstPass, Terms, take_moments
from ..._families.linear.fit import LinearFit, Settings, linear_record, read_settings
from ..._input.errors.constant import ErrorSize
from ..._input.errors.spec import read_error_spec, stated_parameters
from ..._input.fit_data import Data, read_data
from ..._solvers.corrected_moments import Shrinkage, read_shrinkage
from ..._utils.monomials import monomial_names, monomials
from ..._utils.params import check_degree
from .covariance import model_covariance, robust_covariance
from .record import MultiplicativeRecord
from .solver import solve_multiplicative
from .term_errors import TermErrors, read_term_errors
from .weighting import Weighting, check_weighting, choose_weighting


@dataclass(frozen=True)
class MultiplicativeOptions:
    """The estimator's parameters, checked against the columns of X."""

    settings: Settings
    errors: TermErrors
    terms: Terms
    shrinkage: Shrinkage
    weighting: str | float | None


class MultiplicativeEIVRegressor(FormulaRegressor[MultiplicativeRecord]):
    r"""Regression on predictors that were multiplied by noise of known law or variance.

    The model is :math:`y = a + X b + \varepsilon` with :math:`Z = X \odot U` observed. With
    :math:`M = E[UU']`, Hwang's estimator is :math:`\hat b = (Z'Z \oslash M)^{-1} Z'y`.

    Parameters
    ----------
    noise_variance : float, array-like, dict or None, default=None
        The variance of a mean-one factor: a number for every column, shape (n_features,), a
        covariance of shape (n_features, n_features), or a dict or Series by name or position.
        Columns left out, and zeros, are exact.
    noise : law, list of (columns, law) or None, default=None
        In place of `noise_variance`, the law of the factors: `~sklearn_eiv.noise.ClippedNormal`,
        a frozen SciPy distribution, or anything with ``moment(k)``. With one law, each column
        draws its own factor. In a list, the columns of a pair share one draw. The mean need not
        be 1.
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors in other columns, in the forms of `noise_variance`.
    degree : int, default=1
        Fit all products of powers of the true columns up to this degree, at most 10. Above 1 it
        needs `noise`.
    weighting : "auto", float or None, default=None
        Weight each row by its positive noisy columns to the power ``-weighting``, which is more
        precise where they are skewed. "auto" chooses each column's exponent, 0 among them, by the
        estimated variance. It needs `noise`, with factors that stay above 0. None is Hwang's fit.
    small_sample_correction : bool, default=False
        Shrink the correction slightly (Fuller's modification), and as far as is needed to keep
        the corrected moments positive definite.
    dof_correction : bool, default=False
        Subtract only the (n - k) / n of the error that k exact columns, the intercept among them,
        leave. It matters with many dummies. `small_sample_correction` includes it.
    <fit_intercept>
    <weight_type>
    <predict_from>
    cov_type : {"auto", "hc3", "robust", "model"} or None, default="auto"
        "hc3", which "auto" means, is the sandwich that allows for leverage, and "robust" the plain
        one (3.13). "model" is (3.12), which assumes a constant residual variance and needs `noise`
        for its fourth moments. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the true terms.
    intercept_ : float
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray of shape (n_terms,), float
        Least squares on the columns as given.
    term_names_ : ndarray of shape (n_terms,)
        The terms, in the order of `~sklearn.preprocessing.PolynomialFeatures`.
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_terms,), float
        Standard errors.
    <covariance_>
    residual_variance_ : float
        The variance of y about the true relation (3.7), with divisor n.
    corrected_r2_ : float
        The R^2 that least squares would reach on true X.
    weighting_ : ndarray of shape (n_features,)
        Each column's exponent, if `weighting` is set.
    latent_mean_, latent_covariance_ : ndarray of shape (n_terms,), (n_terms, n_terms)
        The estimated mean and covariance of the true terms.
    <warnings_>
    n_samples_seen_, n_features_in_ : int
        The numbers of rows and columns seen.
    <feature_names_in_>

    References
    ----------
    Hwang, J. T. (1986). Multiplicative errors-in-variables models with applications to recent
    data released by the U.S. Department of Energy. *JASA* 81, 680-688.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import MultiplicativeEIVRegressor
    >>> rng = np.random.default_rng(0)
    >>> true = rng.uniform(5, 10, size=(20_000, 1))
    >>> y = 2 * true[:, 0] + rng.normal(size=20_000)
    >>> X = true * rng.normal(1, 0.15, size=true.shape)
    >>> model = MultiplicativeEIVRegressor(noise_variance=0.15**2).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([1.2]), array([2.]))
    """

    _record_type = MultiplicativeRecord
    __metadata_request__fit: ClassVar = {"clusters": True}

    def __init__(
        self,
        *,
        noise_variance: ErrorSize = None,
        noise: Any = None,
        x_error_variance: ErrorSize = None,
        degree: int = 1,
        weighting: str | float | None = None,
        small_sample_correction: bool = False,
        dof_correction: bool = False,
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.noise_variance = noise_variance
        self.noise = noise
        self.x_error_variance = x_error_variance
        self.degree = degree
        self.weighting = weighting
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
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors, not centred. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or survey weights, as `weight_type` says.
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        data = read_data(X, y, sample_weight, clusters=clusters, allow_lazy=True)
        options = self._read_options(data)
        first_pass = take_moments(data, options.terms)

        noisy = options.errors.noisy
        doubts = check_preprocessing(self, first_pass.scan, data.columns, noisy, data.per_row_names)
        with explained_by(doubts):
            record = _solve(options, first_pass)

        record.notes.extend(doubts)
        return self._store(record)

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far. Standard errors then need `compute_covariance`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            More rows of the noisy predictors.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        self
            The estimator.
        """
        if self.weighting is not None:
            raise ValueError(
                "weighting needs several passes over the rows, so it has no partial_fit. Fit on "
                "all rows: a Dask array, if they do not fit in memory."
            )
        chunk = streaming.read_chunk(self, X, y, sample_weight)
        options = self._read_options(chunk)
        first_pass = streaming.add_chunk(self, chunk, options.terms)
        noisy = options.errors.noisy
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

    def _read_options(self, data: Data) -> MultiplicativeOptions:
        """Return the checked parameters."""
        settings = read_settings(
            self.cov_type,
            self.predict_from,
            self.fit_intercept,
            self.weight_type,
            clustered=data.clustered,
        )
        shrinkage = read_shrinkage(self.small_sample_correction, self.dof_correction)
        degree, _ = check_degree(self.degree, data.columns.count)
        spec = read_error_spec(stated_parameters(self), data.columns)
        errors = read_term_errors(spec, degree, settings.cov_type)
        if self.weighting is not None:
            check_weighting(self.weighting, errors, settings.cov_type)

        # Each term is divided by the mean of its factor, since the solver takes that mean to be 1.
        expand = None
        if degree > 1 or errors.factor_mean is not None:
            expand = partial(monomials, degree=degree, divisor=errors.factor_mean)
        terms = Terms(monomial_names(data.columns.labels, degree), expand)
        return MultiplicativeOptions(settings, errors, terms, shrinkage, self.weighting)


def _solve(options: MultiplicativeOptions, first_pass: FirstPass) -> MultiplicativeRecord:
    """Subtract the noise from the moments, solve, and return the record of the fit."""
    errors = options.errors
    rows = first_pass.rows
    design = first_pass.design(options.settings, errors.noisy)
    fit, error_moment = solve_multiplicative(design, errors, options.shrinkage)

    covariance: CovarianceSource
    if not fit.identified:
        covariance = None
    elif rows is None and (options.settings.sandwich or errors.factors is not None):
        covariance = streaming.NEEDS_SECOND_PASS
    elif rows is not None and options.settings.sandwich:
        covariance = partial(robust_covariance, rows, design, fit, errors)
    else:
        covariance = partial(model_covariance, rows, design, fit, errors, error_moment)
    linear_fit = LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance,
        notes=fit.notes,
        error_model=errors.describe(),
        error_mean=joint_covariance(fit.shrink * error_moment),
        error_constant=joint_covariance(fit.shrink * errors.additive),
        scatter_variance=fit.residual_variance,
        dof_change=design.with_zero_level(fit.dof_change),
        statistics={"Residual variance": fit.residual_variance, "Corrected R^2": fit.r2},
    )

    exponents = None
    if options.weighting is not None:
        exponents = np.zeros(first_pass.data.columns.count)
        if errors.factors is not None and fit.identified:
            assert rows is not None
            weighted = choose_weighting(rows, design, errors, fit.shrink, options.weighting)
            exponents = weighted.exponents
            linear_fit = _refit_with_weights(linear_fit, rows, design, weighted)

    record = linear_record(first_pass.data, design, options.settings, linear_fit, rows)
    if errors.factor_mean is not None:
        # Least squares is reported for the columns as given.
        record.coefficients.naive[:, int(design.fit_intercept) :] /= errors.factor_mean
    return MultiplicativeRecord(
        **vars(record),
        running=first_pass.running(),
        residual_variance_=fit.residual_variance,
        corrected_r2_=fit.r2,
        degree=errors.degree,
        term_mean=errors.factor_mean,
        noise_share=fit.shrink * errors.share,
        weighting_=exponents,
        uneven=True,
    )


def _refit_with_weights(
    unweighted: LinearFit, rows: Rows, design: Design, weighted: Weighting
) -> LinearFit:
    """Return the fit with the coefficients and covariance of the weighted equations, if any."""
    fit = replace(
        unweighted,
        notes=unweighted.notes + weighted.notes,
        advice=weighted.advice,
        statistics={**unweighted.statistics, "Rows weighted by": weighted.describe(design.names)},
    )
    if not weighted.exponents.any():
        return fit
    params, covariance = weighted.family.at(weighted.exponents).solve(rows)
    return replace(
        fit,
        slopes=params[int(design.fit_intercept) :, None],
        level=params[0] if design.fit_intercept else 0.0,
        covariance=covariance,
    )
