"""Regression on predictors that were multiplied by noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.coefficients_from_design import Compute
from ..._base.regressor import FormulaRegressor
from ..._blocks.row_errors import joint_covariance
from ..._families.linear import streaming
from ..._families.linear.fit import LinearFit, linear_record, read_settings
from ..._families.linear.streaming import SECOND_PASS, ErrorModel, FirstPass
from ..._input.errors.constant import ErrorSize, describe_covariance
from ..._input.errors.noise_laws import read_laws
from ..._input.errors.spec import (
    check_one_kind,
    read_error_spec,
    stated_parameters,
)
from ..._input.fit_data import Data, read_data
from ..._solvers.corrected_moments import Shrinkage
from ..._utils.linalg import Array
from ..._utils.monomials import monomial_names, monomial_powers, monomials
from ..._utils.params import check_degree, check_flag, check_width
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .record import MultiplicativeRecord
from .solver import (
    Factors,
    model_covariance,
    robust_covariance,
    solve_multiplicative,
    term_moments,
)
from .weighted import bends
from .weighting import BENDS, check_weighting, choose_exponents, make_family

MAX_MODEL_TERMS = 40  # (3.12) above degree 1 holds a number for every four terms


@dataclass(frozen=True)
class NoiseModel(ErrorModel):
    share: Array  # 1 - 1/M over the terms
    term_mean: Array | None  # of the terms' factors, unless all are 1
    factors: Factors | None
    words: str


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
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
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
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    residual_variance_ : float
        The variance of y about the true relation (3.7), with divisor n.
    corrected_r2_ : float
        The R^2 that least squares would reach on true X.
    weighting_ : ndarray of shape (n_features,)
        Each column's exponent, if `weighting` is set.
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
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose residuals or errors are related. The
            covariance is then a sandwich, whatever `cov_type` says.

        Returns
        -------
        self
            The fitted estimator.
        """
        data = read_data(X, y, sample_weight, clusters=clusters, allow_lazy=True)
        model = self._read_model(data)
        return self._store(streaming.solve(self, model, streaming.first_pass(data, model)))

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
        return streaming.add_chunk(self, X, y, sample_weight)

    compute_covariance = streaming.compute_covariance

    def _read_model(self, data: Data) -> NoiseModel:
        settings = read_settings(
            self.cov_type,
            self.predict_from,
            self.fit_intercept,
            self.weight_type,
            clustered=data.clustered,
        )
        columns, labels = data.columns, data.columns.labels
        check_flag(self.small_sample_correction, "small_sample_correction")
        check_flag(self.dof_correction, "dof_correction")
        degree, n_terms = check_degree(self.degree, columns.count)
        spec = read_error_spec(stated_parameters(self), columns)
        additive = spec.additive
        by_model = settings.cov_type == "model"
        factors = term_mean = None
        if self.noise is None:
            share = spec.share
        else:
            factors = Factors(*read_laws(self.noise, columns, (4 if by_model else 2) * degree))
            term_mean, share = term_moments(factors, monomial_powers(columns.count, degree))
            term_mean = None if (term_mean == 1).all() else term_mean
        own = share[: columns.count, : columns.count]
        self._check_combination(own, additive, labels, by_model)
        if self.weighting is not None:
            check_weighting(self.weighting, self.noise is None and bool(share.any()), by_model)
        kinds = [
            describe_covariance("Multiplicative noise variance", own / (1 - own), labels),
            describe_covariance("Additive error variance", additive, labels),
        ]
        if degree > 1:
            additive = np.zeros((n_terms, n_terms))
            share = additive if factors is None else share
        plain = degree == 1 and term_mean is None
        return NoiseModel(
            settings=settings,
            names=monomial_names(labels, degree),
            noisy=(share.diagonal() > 0) | (additive.diagonal() > 0),
            constant=joint_covariance(additive),
            expand=None if plain else partial(monomials, degree=degree, divisor=term_mean),
            share=share,
            term_mean=term_mean,
            factors=factors if share.any() else None,
            words="; ".join(filter(None, kinds)),
        )

    def _check_combination(
        self, share: Array, additive: Array, labels: list[str], by_model: bool
    ) -> None:
        if self.noise is not None:
            check_one_kind(share, additive, labels, "noise", "x_error_variance")
        if self.degree > 1 and (additive.any() or (self.noise is None and share.any())):
            raise ValueError(
                "degree above 1 needs higher moments of the errors, so it takes a noise law, and "
                "neither noise_variance nor x_error_variance. Give noise=, such as "
                "scipy.stats.norm(1, std)."
            )
        if by_model and share.any():
            if self.degree > 1:
                check_width(
                    len(monomial_names(labels, self.degree)),
                    "terms for cov_type='model'",
                    MAX_MODEL_TERMS,
                )
            if self.noise is None:
                raise ValueError(
                    "cov_type='model' needs the fourth moments of the noise, which noise_variance "
                    "does not give. Give the law as noise=, or set cov_type='auto'."
                )

    def _solve(self, model: NoiseModel, seen: FirstPass) -> MultiplicativeRecord:
        design, rows, additive, share = (
            seen.design,
            seen.rows,
            model.constant[:-1, :-1],
            model.share,
        )
        options = Shrinkage(self.small_sample_correction, self.dof_correction)
        fit, error = solve_multiplicative(design, share, additive, options)
        covariance: Compute = SECOND_PASS
        if rows is not None and model.settings.sandwich:
            covariance = partial(robust_covariance, rows, design, fit, share, additive)
        elif rows is not None or not (model.settings.sandwich or model.factors):
            covariance = partial(
                model_covariance, rows, design, fit, model.factors, error, additive, self.degree
            )
        answer = LinearFit(
            slopes=fit.slopes[:, None],
            covariance=covariance if fit.identified else None,
            notes=fit.notes,
            error_model=model.words,
            error_mean=joint_covariance(fit.shrink * error),
            error_constant=fit.shrink * model.constant,
            scatter_variance=fit.residual_variance,
            dof_change=design.with_zero_level(fit.dof_change),
            statistics={"Residual variance": fit.residual_variance, "Corrected R^2": fit.r2},
        )
        exponents = None if self.weighting is None else np.zeros(seen.data.columns.count)
        if exponents is not None and model.factors and fit.identified:
            assert rows is not None
            family = make_family(
                design, model.factors, self.noise, self.degree, fit.shrink, additive
            )
            exponents = choose_exponents(rows, family, self.weighting, self.degree)
            if exponents.any() and design.dof > 0 and bends(rows, family, exponents):
                if self.weighting == "auto":
                    answer.advice.append(f"{BENDS} So no weights were used.")
                    exponents = 0 * exponents
                else:
                    answer.notes.append(
                        ErrorModelWarning(
                            cite(
                                "unsuited-method", f"{BENDS} Raise degree, or leave weighting out."
                            )
                        )
                    )
            words = ", ".join(f"{model.names[j]}^-{k:g}" for j, k in enumerate(exponents) if k)
            answer.statistics["Rows weighted by"] = words or "nothing"
            if words:
                inner, covariance = family.at(exponents).solve(rows)
                level = inner[0] if design.fit_intercept else 0.0
                slopes = inner[int(design.fit_intercept) :, None]
                answer = replace(answer, slopes=slopes, level=level, covariance=covariance)
        line = linear_record(seen.data, design, model.settings, answer, rows)
        if model.term_mean is not None:
            # Least squares is reported for the columns as given.
            line.coefficients.naive[:, int(design.fit_intercept) :] /= model.term_mean
        return MultiplicativeRecord(
            **vars(line),
            running=seen.running,
            residual_variance_=fit.residual_variance,
            corrected_r2_=fit.r2,
            degree=int(self.degree),
            term_mean=model.term_mean,
            noise_share=fit.shrink * share,
            weighting_=exponents,
            uneven=True,
        )
