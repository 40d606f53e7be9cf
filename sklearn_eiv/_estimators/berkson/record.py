"""What a Berkson fit keeps, and the mean and scatter of y that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._base.coefficients import Coefficients, make_covariance
from ..._base.coefficients_from_design import (
    checked_covariance,
    common_statistics,
    inner_parameters,
    naive_covariance,
    naive_stderr,
    parameter_maps,
)
from ..._base.relation import NewRows, Relation
from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._input.columns import Columns
from ..._utils.linalg import Array, quadratic_forms
from .curve import Curve, SettingColumn
from .polynomials import derivative, expected_powers, hermite_operators, smoothing, unstandardising
from .quadrature import N_NODES, log_likelihood
from .solver import BerksonFit

# In a density, the residual variance is at least this share of the mean squared residual.
_MIN_DENSITY_VARIANCE = 1e-10
_SPAN_STDS = 1.5  # how far `span` reaches from the mean setting, in standard deviations


@dataclass(frozen=True, kw_only=True, eq=False)
class BerksonRecord(Relation):
    """A fitted Berkson polynomial. The symbols t, f, m, s and W are those of ``curve.py``."""

    scores_by_likelihood: ClassVar[bool] = True

    observed_coef_: Array
    observed_intercept_: float
    x_error_variance_: float
    residual_variance_: float
    x_error_variance_stderr_: float | None = None
    residual_variance_stderr_: float | None = None
    on_boundary_: list[str]
    n_iter_: int
    setting: SettingColumn
    observed: Array  # the mean at a setting, over 1 and the setting's terms
    naive: Array  # least squares, likewise
    centre: Array  # of those terms
    basis: Array  # takes them, centred, to inner coordinates
    least_variance: float  # keeps a density finite

    def why_absent(self, name: str) -> str | None:
        """Return why an attribute is missing. The variances' errors go with the covariance."""
        is_stderr = name in ("x_error_variance_stderr_", "residual_variance_stderr_")
        return super().why_absent("covariance_" if is_stderr else name)

    @property
    def _fitted_variance(self) -> float:
        """The variance s of the true value round the standardised setting."""
        return self.x_error_variance_ / self.setting.scale**2

    def _row_variance(self, rows: NewRows) -> Array | float:
        """Return the variance of these rows' true values round t: 0 if they are the true values."""
        if rows.x_error_std is not None:
            return (rows.x_error_std[:, self.feature] / self.setting.scale) ** 2
        return self._fitted_variance if rows.observed else 0.0

    def _powers(self, X: Array, variance: Array | float) -> Array:
        """Return the powers that m's coefficients multiply, at rows with this variance round t.

        The mean m is already smoothed by the fitted variance, so only the difference is applied.
        """
        t = self.setting.standardise(X)
        return expected_powers(t, self.setting.degree, variance - self._fitted_variance)

    def _covariates(self, X: Array) -> Array:
        return np.delete(X, self.feature, axis=1)

    def mean(self, rows: NewRows) -> Array:
        """Return the mean of y, as a column."""
        powers = self._powers(rows.X, self._row_variance(rows))
        return (np.hstack([powers.T, self._covariates(rows.X)]) @ self.observed)[:, None]

    def span(self) -> tuple[float, float]:
        """Return a typical range of the settings."""
        reach = _SPAN_STDS * self.setting.scale
        return self.setting.centre - reach, self.setting.centre + reach

    def _y_variance(self, powers: Array, variance: Array | float) -> Array:
        """Return W, given the `_powers` that go with this variance round t."""
        degree = len(powers) - 1
        slopes = hermite_operators(degree) @ self.observed[: degree + 1] @ powers
        orders = np.arange(1, degree + 1)[:, None]
        return (variance**orders * slopes**2).sum(axis=0) + self.residual_variance_

    def variance(self, rows: NewRows, observation: bool) -> Array:
        """Return the variance of the fitted mean, plus that of a new y if ``observation``."""
        covariance = self.covariance().inner
        degree = self.setting.degree
        row_variance = self._row_variance(rows)
        powers = self._powers(rows.X, row_variance)

        # The delta method, over (inner parameters of m, s, tau).
        gradient = np.zeros((len(rows.X), len(covariance)))
        gradient[:, 0] = 1
        centred = np.hstack([powers[1:].T, self._covariates(rows.X)]) - self.centre
        gradient[:, 1:-2] = centred @ self.basis
        # Only the mean at a setting is free of s. Any other undoes the smoothing by s.
        if rows.x_error_std is not None or not rows.observed:
            gradient[:, -2] = -derivative(degree, 2) @ self.observed[: degree + 1] @ powers / 2
        variance = quadratic_forms(gradient, covariance)
        if not observation:
            return variance[:, None]

        variance += self._y_variance(powers, row_variance)
        if rows.x_error_std is not None:
            variance += self._covariates(rows.x_error_std) ** 2 @ self.observed[degree + 1 :] ** 2
        if rows.y_error_std is None:
            return variance[:, None]
        return variance[:, None] + rows.y_error_std**2

    def error_model_score(self, rows: Partition) -> float:
        """Return the rows' total log-likelihood."""
        if self.least_variance == 0:
            raise ValueError("The fit is exact, so y has no density under it.")
        return float(rows.sum(self._block_log_likelihood, width=2 * N_NODES))

    def _block_log_likelihood(self, block: Block) -> float:
        """Return a block's total log-likelihood."""
        size = self.setting.degree + 1
        x_variance = self._fitted_variance
        y_variance = max(self.residual_variance_, self.least_variance)
        true = smoothing(size - 1, -x_variance) @ self.observed[:size]
        # The intercept moves to y's side, so that a large one costs the quadrature no digits.
        y = block.y[:, 0] - self._covariates(block.X) @ self.observed[size:] - true[0]
        true[0] = 0
        t = self.setting.standardise(block.X)
        return float(block.counts @ log_likelihood(t, y, true, x_variance, y_variance))

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Yield each block's residuals from the mean at each setting."""
        if rows.errors:
            raise ValueError(
                f"BerksonPolynomialRegressor takes no per-row errors; got {list(rows.errors)}."
            )
        for block in rows.blocks():
            powers = self._powers(block.X, self._fitted_variance)
            mean = np.hstack([powers.T, self._covariates(block.X)]) @ self.observed
            residual = block.y[:, 0] - mean
            variance = self._y_variance(powers, self._fitted_variance)
            excess = variance - self.residual_variance_
            yield Residuals(block, residual, 0 * block.X, excess, variance, None)

    def naive_mean(self, X: Array) -> Array:
        """Return the predictions of least squares, as a column."""
        return (self.naive[0] + self.setting.terms(X) @ self.naive[1:])[:, None]

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        """Return each row's error covariance of one column and y. Only the setting has any."""
        variance = self.x_error_variance_ if feature == self.setting.feature else 0.0
        return np.tile(np.diag([variance, 0.0]), (len(block.X), 1, 1))


def berkson_record(
    columns: Columns,
    setting: SettingColumn,
    curve: Curve,
    fit: BerksonFit,
    stated: float | None,
    method: str,
    cov_type: str | None,
) -> BerksonRecord:
    """Return the record of a fit, in the user's units. ``stated`` is in those units too."""
    design = curve.design
    estimate = fit.estimate
    basis, null = parameter_maps(design)
    observed = basis @ inner_parameters(design, estimate.inner[1:, None], estimate.inner[0])[0]
    naive = basis @ inner_parameters(design, design.least_squares)[0]
    true, jacobian = _true_curve(curve.degree, estimate.x_variance, observed, basis)
    # This takes (intercept, powers of t, covariates) to (intercept, powers of x, covariates).
    size = curve.degree + 1
    to_user = np.eye(len(basis))
    to_user[:size, :size] = unstandardising(curve.degree, setting.centre, setting.scale)
    observed_params = to_user @ observed
    # A stated variance that was used is returned as given, without the rounding of standardising.
    x_variance = estimate.x_variance * setting.scale**2
    if stated and estimate.x_variance:
        x_variance = stated

    notes = list(fit.notes)
    inner = checked_covariance(design, cov_type, fit.covariance, design.n_params + 2, notes)
    x_stderr, y_stderr = _variance_stderrs(inner, setting, fit.separable)
    naive_errors = None
    if not isinstance(inner, str):
        naive_errors = naive_stderr(to_user @ basis, naive_covariance(design, None))

    statistics = common_statistics(design, cov_type, inner)
    statistics["Error variance of the setting"] = _with_stderr(x_variance, x_stderr)
    statistics["Residual variance"] = _with_stderr(estimate.y_variance, y_stderr)
    source = "estimated" if stated is None else "stated"
    return BerksonRecord(
        columns=columns,
        notes=notes,
        coefficients=Coefficients(
            terms=list(design.names),
            params=(to_user @ true)[None],
            naive=(to_user @ naive)[None],
            null=to_user @ null,
            covariance=make_covariance(inner, to_user @ jacobian, to_user @ null, design.dof),
            naive_stderr=naive_errors,
            naive_dof=design.dof if design.dof > 0 else np.nan,
        ),
        identified=fit.covariance is not None,
        error_model=f"Berkson error in {design.names[0]}, variance {source}; method {method}",
        statistics=statistics,
        feature=setting.feature,
        observed_coef_=observed_params[1:],
        observed_intercept_=float(observed_params[0]),
        x_error_variance_=x_variance,
        residual_variance_=estimate.y_variance,
        x_error_variance_stderr_=x_stderr,
        residual_variance_stderr_=y_stderr,
        on_boundary_=fit.on_boundary,
        n_iter_=fit.n_iter,
        setting=setting,
        observed=observed,
        naive=naive,
        centre=design.centre,
        basis=basis[1:, 1:],
        least_variance=_MIN_DENSITY_VARIANCE * float(design.residual_moment[0, 0]),
    )


def _true_curve(
    degree: int, x_variance: float, observed: Array, basis: Array
) -> tuple[Array, Array]:
    """Return the coefficients of f, and their derivative in (inner parameters of m, s, tau).

    ``observed`` holds the coefficients of m, and ``basis`` gives them from its inner parameters.
    """
    size = degree + 1
    to_true = np.eye(len(basis))
    to_true[:size, :size] = smoothing(degree, -x_variance)
    true = to_true @ observed
    jacobian = np.pad(to_true @ basis, ((0, 0), (0, 2)))
    # With m fixed, df/ds = -f'' / 2.
    jacobian[:size, -2] = -derivative(degree, 2) @ true[:size] / 2
    return true, jacobian


def _variance_stderrs(
    covariance: CovarianceEstimate | str, setting: SettingColumn, separable: bool
) -> list[float | None]:
    """Return the standard errors of the two variances, or Nones if there is no covariance."""
    if isinstance(covariance, str):
        return [None, None]
    units = [setting.scale**2, 1] if separable else np.nan
    return (np.sqrt(np.abs(covariance.matrix.diagonal()[-2:])) * units).tolist()


def _with_stderr(value: float, stderr: float | None) -> str:
    """Return a figure for the summary, with its standard error if it has one."""
    if stderr is not None and stderr > 0:
        return f"{value:.6g} (std err {stderr:.3g})"
    return f"{value:.6g}"
