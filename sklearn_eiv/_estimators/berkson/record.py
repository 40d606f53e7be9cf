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
from ..._input.columns import Columns
from ..._utils.linalg import Array, quadratic_forms
from .curve import Curve, Setting
from .polynomials import derivative, expected_powers, hermite_operators, smoothing, unstandardising
from .quadrature import N_NODES, log_likelihood
from .solver import BerksonFit


@dataclass(frozen=True, kw_only=True, eq=False)
class BerksonRecord(Relation):
    scores_by_likelihood: ClassVar[bool] = True

    observed_coef_: Array
    observed_intercept_: float
    x_error_variance_: float
    residual_variance_: float
    x_error_variance_stderr_: float | None = None
    residual_variance_stderr_: float | None = None
    on_boundary_: list[str]
    n_iter_: int
    setting: Setting
    observed: Array  # the mean at a setting, over 1 and the setting's terms
    naive: Array  # least squares, likewise
    centre: Array  # of those terms
    basis: Array  # takes them, centred, to inner coordinates
    least_variance: float  # keeps a density finite

    def why_absent(self, name: str) -> str | None:
        own = name in ("x_error_variance_stderr_", "residual_variance_stderr_")
        return super().why_absent("covariance_" if own else name)

    def _standardised(self, rows: NewRows) -> tuple[Array, Array, Array | float, float]:
        """The settings t, the covariates, the rows' variance round t, and the fitted variance."""
        X, std, scale = rows.X, rows.x_error_std, self.setting.scale
        fitted = self.x_error_variance_ / scale**2
        own = fitted * rows.observed if std is None else (std[:, self.feature] / scale) ** 2
        t = (X[:, self.feature] - self.setting.centre) / scale
        return t, np.delete(X, self.feature, axis=1), own, fitted

    def mean(self, rows: NewRows) -> Array:
        t, others, own, fitted = self._standardised(rows)
        powers = expected_powers(t, self.setting.degree, own - fitted)
        return (np.hstack([powers.T, others]) @ self.observed)[:, None]

    def span(self) -> tuple[float, float]:
        centre, reach = self.setting.centre, 1.5 * self.setting.scale
        return centre - reach, centre + reach

    def _scatter(self, powers: Array, variance: Array | float) -> Array:
        """W, given the expected powers that go with this variance."""
        degree = len(powers) - 1
        slopes = hermite_operators(degree) @ self.observed[: degree + 1] @ powers
        orders = np.arange(1, degree + 1)[:, None]
        return (variance**orders * slopes**2).sum(axis=0) + self.residual_variance_

    def variance(self, rows: NewRows, observation: bool) -> Array:
        inner, x_error_std, y_error_std = (
            self.covariance().inner,
            rows.x_error_std,
            rows.y_error_std,
        )
        t, others, own, fitted = self._standardised(rows)
        degree = self.setting.degree
        powers = expected_powers(t, degree, own - fitted)
        gradient = np.zeros((len(t), len(inner)))
        gradient[:, 0] = 1
        gradient[:, 1:-2] = (np.hstack([powers[1:].T, others]) - self.centre) @ self.basis
        if x_error_std is not None or not rows.observed:
            gradient[:, -2] = -derivative(degree, 2) @ self.observed[: degree + 1] @ powers / 2
        variance = quadratic_forms(gradient, inner)
        if observation:
            variance += self._scatter(powers, own)
            if x_error_std is not None:
                covariates = np.delete(x_error_std, self.setting.feature, axis=1)
                variance += covariates**2 @ self.observed[degree + 1 :] ** 2
        return variance[:, None] + (observation * y_error_std**2 if y_error_std is not None else 0)

    def error_model_score(self, rows: Partition) -> float:
        if self.least_variance == 0:
            raise ValueError("The fit is exact, so y has no density under it.")
        return float(rows.sum(self._block_log_likelihood, width=2 * N_NODES))

    def _block_log_likelihood(self, block: Block) -> float:
        t, others, _, fitted = self._standardised(NewRows(block.X))
        size = self.setting.degree + 1
        true = smoothing(size - 1, -fitted) @ self.observed[:size]
        y = block.y[:, 0] - others @ self.observed[size:] - true[0]
        true[0] = 0
        y_variance = max(self.residual_variance_, self.least_variance)
        return float(block.counts @ log_likelihood(t, y, true, fitted, y_variance))

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Residuals from the mean at each setting."""
        if rows.errors:
            raise ValueError(
                f"BerksonPolynomialRegressor takes no per-row errors; got {list(rows.errors)}."
            )
        for block in rows.blocks():
            t, others, _, fitted = self._standardised(NewRows(block.X))
            powers = expected_powers(t, self.setting.degree)
            residual = block.y[:, 0] - np.hstack([powers.T, others]) @ self.observed
            variance = self._scatter(powers, fitted)
            excess = variance - self.residual_variance_
            yield Residuals(block, residual, 0 * block.X, excess, variance, None)

    def naive_mean(self, X: Array) -> Array:
        return (self.naive[0] + self.setting.terms(X) @ self.naive[1:])[:, None]

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        variance = self.x_error_variance_ * (feature == self.setting.feature)
        return np.tile(np.diag([variance, 0.0]), (len(block.X), 1, 1))


def berkson_record(
    columns: Columns,
    setting: Setting,
    curve: Curve,
    fit: BerksonFit,
    stated: float | None,
    method: str,
    cov_type: str | None,
) -> BerksonRecord:
    """Take a fit to the user's units."""
    design, estimate, size = curve.design, fit.estimate, curve.degree + 1
    basis, null = parameter_maps(design)
    observed = basis @ inner_parameters(design, estimate.inner[1:, None], estimate.inner[0])[0]
    naive = basis @ inner_parameters(design, design.least_squares)[0]
    # These act on (intercept, powers, covariates): one leaves t for x, one leaves m for f.
    to_user, to_true = np.eye(len(basis)), np.eye(len(basis))
    to_user[:size, :size] = unstandardising(curve.degree, setting.centre, setting.scale)
    to_true[:size, :size] = smoothing(curve.degree, -estimate.x_variance)
    true = to_true @ observed
    jacobian = np.pad(to_true @ basis, ((0, 0), (0, 2)))
    jacobian[:size, -2] = -derivative(curve.degree, 2) @ true[:size] / 2
    notes, squared = list(fit.notes), setting.scale**2
    inner = checked_covariance(design, cov_type, fit.covariance, design.n_params + 2, notes)
    x_variance = stated if stated and estimate.x_variance else estimate.x_variance * squared
    stderrs: list[float | None] = [None, None]
    naive_errors, statistics = None, common_statistics(design, cov_type, inner)
    if not isinstance(inner, str):
        units = [squared, 1] if fit.separable else np.nan
        stderrs = (np.sqrt(np.abs(inner.matrix.diagonal()[-2:])) * units).tolist()
        naive_errors = naive_stderr(to_user @ basis, naive_covariance(design, None))
    variances = {
        "Error variance of the setting": x_variance,
        "Residual variance": estimate.y_variance,
    }
    for (label, value), stderr in zip(variances.items(), stderrs, strict=True):
        statistics[label] = f"{value:.6g}" + (
            f" (std err {stderr:.3g})" if (stderr or 0) > 0 else ""
        )
    source, mean = "estimated" if stated is None else "stated", to_user @ observed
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
        observed_coef_=mean[1:],
        observed_intercept_=float(mean[0]),
        x_error_variance_=x_variance,
        residual_variance_=estimate.y_variance,
        x_error_variance_stderr_=stderrs[0],
        residual_variance_stderr_=stderrs[1],
        on_boundary_=fit.on_boundary,
        n_iter_=fit.n_iter,
        setting=setting,
        observed=observed,
        naive=naive,
        centre=design.centre,
        basis=basis[1:, 1:],
        least_variance=1e-10 * float(design.residual_moment[0, 0]),
    )
