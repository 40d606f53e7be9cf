"""A polynomial response to a true value that scatters round its setting."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.blocks import Block, Partition
from .._core.design import make_design
from .._core.linalg import Array, quadratic_forms
from .._core.polynomials import (
    derivative,
    expected_powers,
    hermite_operators,
    smoothing,
    unstandardising,
)
from .._input.columns import Columns
from .._input.constant_errors import read_covariance
from .._input.data import Data, read_data, scan
from .._input.parameters import MAX_DEGREE, check_between, check_choice, check_integer
from .._solvers.berkson import METHODS, BerksonFit, Options, solve_berkson
from .._solvers.berkson_curve import Curve, berkson_terms
from .._solvers.berkson_quadrature import N_NODES, log_likelihood
from .._solvers.residuals import Residuals
from .coefficients import coefficient_state, covariance_state
from .from_design import (
    checked_covariance,
    common_statistics,
    inner_parameters,
    naive_covariance,
    naive_stderr,
    parameter_maps,
)
from .regressor import PREDICT_FROM, FormulaRegressor
from .state import State, column_state


class BerksonPolynomialRegressor(FormulaRegressor):
    r"""A polynomial in a true value that scatters round the setting the experimenter chose.

    The model is :math:`y = a + b_1 \xi + \dots + b_p \xi^p + \varepsilon`, where
    :math:`\xi = x + \delta` for the setting x, and both errors are normal. The curve and both
    variances follow from (setting, response) alone, because the scatter of y grows with the
    curve's slope.

    Parameters
    ----------
    degree : int, default=2
        The degree of the curve, at most 10.
    feature : int or str, default=0
        The column of settings. The other columns are exact linear covariates.
    x_error_variance : float or None, default=None
        The variance of the true value round its setting. None estimates it.
    method : {"quasi", "ml", "moments", "profile", "irls"}, default="quasi"
        "quasi" regresses the squared residuals on their model variance. "ml" is maximum
        likelihood: much more precise if the errors are normal, and slower. The other three are
        sections 2, 3 and 4 of Huwang and Huang.
    origin : float or None, default=None
        For "moments" only, the setting about which the polynomial of y^2 is expanded. None is the
        mean setting. The paper uses 0, which is erratic unless the settings surround it.
    max_iter : int, default=200
        The most iterations. With "irls" the first is the unweighted fit, and 2 gives the paper's
        runs.
    tol : float, default=1e-8
        The relative change at which iteration stops.
    predict_from : {"observed", "true"}, default="observed"
        Whether `predict` gives the mean at a setting, or the true curve.
    cov_type : {"robust", "model"} or None, default="robust"
        The sandwich, or the covariance under normal errors. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (degree + n_features - 1,)
        The true curve: powers 1 to degree, then the other columns in order.
    intercept_ : float
        Its intercept.
    observed_coef_, observed_intercept_ : ndarray, float
        The same for the mean of y at a setting.
    naive_coef_, naive_intercept_ : ndarray, float
        Least squares.
    term_names_ : ndarray of shape (degree + n_features - 1,)
        A name for each coefficient.
    coef_stderr_, intercept_stderr_ : ndarray, float
        Standard errors. They allow for the estimated variance.
    covariance_ : ndarray of shape (k, k)
        The covariance of the true curve's parameters, the intercept first.
    x_error_variance_, residual_variance_ : float
        The variances of the true value round its setting, and of y about the true curve.
    x_error_variance_stderr_, residual_variance_stderr_ : float
        Their standard errors; 0 for a variance that was stated.
    on_boundary_ : list of str
        The names of the variances that were estimated at 0.
    n_iter_ : int
        The iterations used.
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

    References
    ----------
    Huwang, L. and Huang, Y. H. S. (2000). On errors-in-variables in polynomial regression:
    Berkson case. *Statistica Sinica* 10, 923-936.

    Examples
    --------
    >>> from sklearn_eiv import BerksonPolynomialRegressor
    >>> from sklearn_eiv.datasets import make_berkson
    >>> X, y = make_berkson(100_000, intercept=3, x_error_variance=0.5, random_state=0)
    >>> model = BerksonPolynomialRegressor().fit(X, y)
    >>> print(f"{model.naive_intercept_:.1f} {model.intercept_:.1f} {model.x_error_variance_:.1f}")
    3.5 3.0 0.5
    """

    def __init__(
        self,
        *,
        degree: int = 2,
        feature: int | str = 0,
        x_error_variance: float | None = None,
        method: str = "quasi",
        origin: float | None = None,
        max_iter: int = 200,
        tol: float = 1e-8,
        predict_from: str = "observed",
        cov_type: str | None = "robust",
    ) -> None:
        self.degree = degree
        self.feature = feature
        self.x_error_variance = x_error_variance
        self.method = method
        self.origin = origin
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The settings, and any exact covariates.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts: weight 3 equals three copies of the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        degree = check_integer(self.degree, "degree", 1, MAX_DEGREE)
        check_choice(self.method, "method", METHODS)
        check_choice(self.predict_from, "predict_from", PREDICT_FROM)
        check_choice(self.cov_type, "cov_type", ("robust", "model", None))
        limits = check_integer(self.max_iter, "max_iter", 1), check_between(self.tol, "tol", 0)
        data = read_data(X, y, sample_weight, allow_lazy=True)
        feature = data.columns.position(self.feature, "feature")
        variance = self._stated_variance(data.columns, feature)
        moments = scan(data).moments
        centre = float(moments.mean[feature])
        scale = float(np.sqrt(moments.covariance[feature, feature]))
        scale = scale if scale > 4 * np.spacing(abs(centre)) else max(abs(centre), 1.0)
        origin = centre if self.origin is None else check_between(self.origin, "origin", -np.inf)
        known = None if variance is None else variance / scale**2
        robust = self.cov_type == "robust"
        options = Options(self.method, known, (origin - centre) / scale, *limits, robust)

        setting: dict[str, Any] = {
            "feature": feature,
            "centre": centre,
            "scale": scale,
            "degree": degree,
        }
        data = data.with_terms(partial(berkson_terms, **setting))
        others = data.columns.labels.copy()
        label = others.pop(feature)
        names = [label, *(f"{label}^{j}" for j in range(2, degree + 1)), *others]
        design = make_design(scan(data).moments, names, np.arange(len(names)) < degree)
        curve = Curve(design, degree)
        fit = solve_berkson(data.rows, curve, options)
        notes = list(fit.notes)
        self._store(self._state(data, curve, fit, setting, variance, notes), notes)
        return self

    def _stated_variance(self, columns: Columns, feature: int) -> float | None:
        value: Any = self.x_error_variance
        if value is None:
            return None
        if np.isscalar(value):
            value = {feature: value}
        covariance = read_covariance(value, "x_error_variance", columns)
        if np.count_nonzero(covariance) > (covariance[feature, feature] > 0):
            raise ValueError(
                f"x_error_variance gives an error to a column other than the setting "
                f"{columns.labels[feature]!r}. Covariates must be exact."
            )
        return float(covariance[feature, feature])

    def _state(
        self,
        data: Data,
        curve: Curve,
        fit: BerksonFit,
        setting: dict[str, Any],
        stated: float | None,
        notes: list[Warning],
    ) -> State:
        design, estimate, size = curve.design, fit.estimate, curve.degree + 1
        basis, null = parameter_maps(design)
        observed = basis @ inner_parameters(design, estimate.inner[1:, None], estimate.inner[0])[0]
        naive = basis @ inner_parameters(design, design.least_squares)[0]
        # These act on (intercept, powers, covariates): one leaves t for x, one leaves m for f.
        to_user, to_true = np.eye(len(basis)), np.eye(len(basis))
        to_user[:size, :size] = unstandardising(curve.degree, setting["centre"], setting["scale"])
        to_true[:size, :size] = smoothing(curve.degree, -estimate.x_variance)
        true = to_true @ observed
        jacobian = np.pad(to_true @ basis, ((0, 0), (0, 2)))
        jacobian[:size, -2] = -derivative(curve.degree, 2) @ true[:size] / 2
        inner = checked_covariance(
            design, self.cov_type, fit.covariance, design.n_params + 2, notes
        )
        squared = setting["scale"] ** 2
        x_variance = stated if stated and estimate.x_variance else estimate.x_variance * squared
        source = "estimated" if stated is None else "stated"
        state = {
            **column_state(data.columns),
            **coefficient_state((to_user @ true)[None], True, False),
            **coefficient_state((to_user @ observed)[None], True, False, "observed_"),
            **coefficient_state((to_user @ naive)[None], True, False, "naive_"),
            **covariance_state(inner, to_user @ jacobian, to_user @ null, design.dof, True, False),
            "term_names_": np.array(design.names, dtype=object),
            "x_error_variance_": x_variance,
            "residual_variance_": estimate.y_variance,
            "on_boundary_": fit.on_boundary,
            "n_iter_": fit.n_iter,
            "_target_names": None,
            "_error_model": f"Berkson error in {design.names[0]}, variance {source}; "
            f"method {self.method}",
            "_statistics": common_statistics(design, self.cov_type),
            "_setting": setting,
            "_feature": setting["feature"],
            "_observed": observed,
            "_naive": naive,
            "_basis": basis[1:, 1:],
            "_centre": design.centre,
            "_least_variance": 1e-10 * float(design.residual_moment[0, 0]),
        }
        names = "x_error_variance_stderr_", "residual_variance_stderr_"
        stderrs = np.full(2, np.nan)
        if isinstance(inner, str):
            state["_absent"].update(dict.fromkeys(names, inner))
        else:
            if fit.separable:
                stderrs = np.sqrt(np.abs(inner.diagonal()[-2:])) * [squared, 1]
            state.update(zip(names, map(float, stderrs), strict=True))
            state["_naive_stderr"] = naive_stderr(to_user @ basis, naive_covariance(design, None))
        for label, value, stderr in zip(
            ("Error variance of the setting", "Residual variance"),
            (x_variance, estimate.y_variance),
            stderrs,
            strict=True,
        ):
            error = f" (std err {stderr:.3g})" if stderr > 0 else ""
            state["_statistics"][label] = f"{value:.6g}{error}"
        return state

    def _standardised(self, X: Array, x_error_std: Array | None) -> tuple[Array, Array, Any, Any]:
        """The settings t, the covariates, the rows' variance round t, and the fitted variance."""
        feature, scale = self._setting["feature"], self._setting["scale"]
        fitted = self.x_error_variance_ / scale**2
        own = fitted if self.predict_from == "observed" else 0.0
        own = own if x_error_std is None else (x_error_std[:, feature] / scale) ** 2
        t = (X[:, feature] - self._setting["centre"]) / scale
        return t, np.delete(X, feature, axis=1), own, fitted

    def _mean(self, X: Array, x_error_std: Array | None = None) -> Array:
        t, others, own, fitted = self._standardised(X, x_error_std)
        powers = expected_powers(t, self._setting["degree"], own - fitted)
        return (np.hstack([powers.T, others]) @ self._observed)[:, None]

    def _scatter(self, powers: Array, variance: Array | float) -> Array:
        """W, given the expected powers that go with this variance."""
        degree = len(powers) - 1
        slopes = hermite_operators(degree) @ self._observed[: degree + 1] @ powers
        orders = np.arange(1, degree + 1)[:, None]
        return (variance**orders * slopes**2).sum(axis=0) + self.residual_variance_

    def _variance(
        self, X: Array, observation: bool, x_error_std: Array | None, y_error_std: Array | None
    ) -> Array:
        t, others, own, fitted = self._standardised(X, x_error_std)
        degree = self._setting["degree"]
        powers = expected_powers(t, degree, own - fitted)
        gradient = np.zeros((len(t), len(self._inner_covariance)))
        gradient[:, 0] = 1
        gradient[:, 1:-2] = (np.hstack([powers[1:].T, others]) - self._centre) @ self._basis
        if x_error_std is not None or self.predict_from == "true":
            gradient[:, -2] = -derivative(degree, 2) @ self._observed[: degree + 1] @ powers / 2
        variance = quadratic_forms(gradient, self._inner_covariance)
        if observation:
            variance += self._scatter(powers, own)
            if x_error_std is not None:
                covariates = np.delete(x_error_std, self._setting["feature"], axis=1)
                variance += covariates**2 @ self._observed[degree + 1 :] ** 2
        return variance[:, None] + (observation * y_error_std**2 if y_error_std is not None else 0)

    def log_likelihood(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Score rows by the log density of y at their settings, under normal errors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The settings and covariates, which may be held out from the fit.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts.

        Returns
        -------
        float
            The sum over the rows.
        """
        rows = self._read_rows(X, y, sample_weight, {})
        if self._least_variance == 0:
            raise ValueError("The fit is exact, so y has no density under it.")
        return float(rows.sum(self._block_log_likelihood, width=2 * N_NODES))

    def _block_log_likelihood(self, block: Block) -> float:
        t, others, _, fitted = self._standardised(block.X, None)
        size = self._setting["degree"] + 1
        true = smoothing(size - 1, -fitted) @ self._observed[:size]
        y = block.y[:, 0] - others @ self._observed[size:] - true[0]
        true[0] = 0
        y_variance = max(self.residual_variance_, self._least_variance)
        return float(block.counts @ log_likelihood(t, y, true, fitted, y_variance))

    def _residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Residuals from the mean at each setting."""
        if rows.errors:
            raise ValueError(
                f"{type(self).__name__} takes no per-row errors; got {list(rows.errors)}."
            )
        for block in rows.blocks():
            t, others, _, fitted = self._standardised(block.X, None)
            powers = expected_powers(t, self._setting["degree"])
            residual = block.y[:, 0] - np.hstack([powers.T, others]) @ self._observed
            variance = self._scatter(powers, fitted)
            excess = variance - self.residual_variance_
            yield Residuals(block, residual, 0 * block.X, excess, variance, None)

    def _naive_mean(self, X: Array) -> Array:
        return (self._naive[0] + berkson_terms(X, **self._setting) @ self._naive[1:])[:, None]

    def _point_errors(self, block: Block, feature: int, target: int) -> Array:
        variance = self.x_error_variance_ * (feature == self._setting["feature"])
        return np.tile(np.diag([variance, 0.0]), (len(block.X), 1, 1))
