"""Regression on predictors that were multiplied by noise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.blocks import Block, Partition, Rows
from .._core.design import Design
from .._core.linalg import Array
from .._core.monomials import monomial_names, monomial_powers, monomials
from .._core.row_errors import joint_covariance
from .._input.constant_errors import describe_covariance, read_covariance
from .._input.data import Data
from .._input.noise_laws import check_one_kind, read_laws, read_noise_share
from .._input.parameters import (
    MAX_DEGREE,
    MAX_TERMS,
    check_flag,
    check_integer,
    check_one_description,
)
from .._solvers.multiplicative import (
    Factors,
    model_covariance,
    noise_pull,
    robust_covariance,
    solve_multiplicative,
    term_moments,
)
from .._solvers.residuals import Residuals
from .linear import LinearFit
from .moment import SECOND_PASS, ErrorModel, MomentRegressor, corrected_state
from .state import State


@dataclass(frozen=True)
class _NoiseModel(ErrorModel):
    share: Array  # 1 - 1/M over the terms
    term_mean: Array | None  # of the terms' factors, unless all are 1
    factors: Factors | None
    words: str


class MultiplicativeEIVRegressor(MomentRegressor):
    r"""Regression on predictors that were multiplied by noise of known law or variance.

    The model is :math:`y = a + X b + \varepsilon` with :math:`Z = X \circ U` observed. With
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
        needs `noise` and the sandwich.
    small_sample_correction : bool, default=False
        Shrink the correction slightly (Fuller's modification), and as far as is needed to keep
        the corrected moments positive definite.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"robust", "model"} or None, default="robust"
        The sandwich (3.13), or (3.12), which assumes a constant residual variance and needs
        `noise` for its fourth moments. None skips inference.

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

    def __init__(
        self,
        *,
        noise_variance: Any = None,
        noise: Any = None,
        x_error_variance: Any = None,
        degree: int = 1,
        small_sample_correction: bool = False,
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "robust",
    ) -> None:
        self.noise_variance = noise_variance
        self.noise = noise
        self.x_error_variance = x_error_variance
        self.degree = degree
        self.small_sample_correction = small_sample_correction
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors, not centred. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or survey weights, as `weight_type` says.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, {})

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
        return self._partial_fit(X, y, sample_weight, {})

    def _read_model(self, data: Data, errors: Mapping[str, Any]) -> _NoiseModel:
        columns, labels = data.columns, data.columns.labels
        check_flag(self.small_sample_correction, "small_sample_correction")
        check_one_description(noise_variance=self.noise_variance, noise=self.noise)
        degree = check_integer(self.degree, "degree", 1, MAX_DEGREE)
        n_terms = comb(columns.count + degree, degree) - 1
        if degree > 1 and n_terms > MAX_TERMS:
            raise ValueError(
                f"degree={degree} makes {n_terms} terms of {columns.count} columns, and the limit "
                f"is {MAX_TERMS}. Lower the degree, or drop columns."
            )
        additive = read_covariance(self.x_error_variance, "x_error_variance", columns)
        by_model = self.cov_type == "model" and not self._uses_sandwich()
        factors = term_mean = None
        if self.noise is None:
            share = read_noise_share(self.noise_variance, columns)
        else:
            factors = Factors(*read_laws(self.noise, columns, max(2 * degree, 4 * by_model)))
            term_mean, share = term_moments(factors, monomial_powers(columns.count, degree))
            term_mean = None if (term_mean == 1).all() else term_mean
        own = share[: columns.count, : columns.count]
        self._check_combination(own, additive, labels, by_model)
        kinds = [
            describe_covariance("Multiplicative noise variance", own / (1 - own), labels),
            describe_covariance("Additive error variance", additive, labels),
        ]
        if degree > 1:
            additive = np.zeros((n_terms, n_terms))
            share = additive if factors is None else share
        plain = degree == 1 and term_mean is None
        return _NoiseModel(
            names=monomial_names(labels, degree),
            noisy=(share.diagonal() > 0) | (additive.diagonal() > 0),
            constant=joint_covariance(additive),
            expand=None if plain else partial(monomials, degree=degree, divisor=term_mean),
            share=share,
            term_mean=term_mean,
            factors=factors if share.any() else None,
            words="; ".join(filter(None, kinds)) or "No error stated: least squares",
        )

    def _check_combination(
        self, share: Array, additive: Array, labels: list[str], by_model: bool
    ) -> None:
        source = "noise_variance" if self.noise is None else "noise"
        check_one_kind(share, additive, labels, source, "x_error_variance")
        if self.degree > 1 and (additive.any() or (self.noise is None and share.any())):
            raise ValueError(
                "degree above 1 needs higher moments of the errors, so it takes a noise law, and "
                "neither noise_variance nor x_error_variance. Give noise=, such as "
                "scipy.stats.norm(1, std)."
            )
        if by_model and share.any():
            if self.degree > 1:
                raise ValueError("degree above 1 has only the sandwich: set cov_type='robust'.")
            if self.noise is None:
                raise ValueError(
                    "cov_type='model' needs the fourth moments of the noise, which noise_variance "
                    "does not give. Give the law as noise=, or set cov_type='robust'."
                )

    def _solve(
        self,
        model: _NoiseModel,
        design: Design,
        error_mean: Array,
        rows: Rows | None,
        notes: list[Warning],
    ) -> tuple[LinearFit, State]:
        additive, share = model.constant[:-1, :-1], model.share
        fit, error = solve_multiplicative(
            design, share, additive, modified=self.small_sample_correction
        )
        notes += fit.notes
        covariance: Any = SECOND_PASS
        if not fit.identified:
            covariance = None
        elif self._uses_sandwich():
            if rows is not None:
                covariance = partial(robust_covariance, rows, design, fit, share, additive)
        elif rows is not None or model.factors is None:
            covariance = partial(
                model_covariance, rows, design, fit, model.factors, error, additive
            )
        state = {
            **corrected_state(design, fit),
            "_error_model": model.words,
            "_degree": int(self.degree),
            "_term_mean": model.term_mean,
            "_noise_share": fit.shrink * share,
            "_error_constant": fit.shrink * model.constant,
        }
        error_mean = joint_covariance(fit.shrink * error)
        return LinearFit(fit.slopes[:, None], error_mean, fit.residual_variance, covariance), state

    def _amend(self, state: State) -> None:
        if state["_term_mean"] is not None:
            state["naive_coef_"] = state["naive_coef_"] / state["_term_mean"]

    def _terms(self, X: Array, observed: bool = False) -> Array:
        return monomials(X, self._degree, self._term_mean if observed else None)

    def _map_rows(self, function: Any, tail: tuple, X: Any, **stds: Any) -> Any:
        if self._degree > 1 and stds["x_error_std"] is not None:
            raise ValueError(
                "x_error_std is an additive error, which a polynomial in multiplicative noise "
                "cannot allow for. Use predict_from='true' or 'observed'."
            )
        return super()._map_rows(function, tail, X, **stds)

    def _constant_beside(self, errors: Mapping[str, Any], strict: bool) -> Array:
        if errors:
            raise ValueError(f"{type(self).__name__} takes no per-row errors; got {list(errors)}.")
        return self._error_constant

    def _residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        terms = replace(rows, expand=partial(self._terms, observed=True))
        for part in super()._residuals(terms, target, strict):
            pull = noise_pull(part.block.X, self.coef_, self._noise_share)
            added = pull @ self.coef_
            yield replace(
                part,
                pull=part.pull + pull,
                excess=part.excess + added,
                variance=part.variance + added,
                error_total=partial(_error_total, part, self._noise_share),
            )

    def _point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = super()._point_errors(block, feature, target)
        errors[:, 0, 0] += self._noise_share[feature, feature] * block.X[:, feature] ** 2
        return errors


def _error_total(additive: Residuals, share: Array, weight: Array) -> Array:
    terms = additive.block.X
    assert additive.error_total is not None
    return additive.error_total(weight) + (terms.T * weight) @ terms * share
