"""What the regressors that are linear in their terms share: state, prediction and residuals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.blocks import Block, Partition, Rows
from .._core.design import Design
from .._core.linalg import Array, quadratic_forms
from .._core.row_errors import RowErrors, row_errors
from .._input.data import Data
from .._input.parameters import check_one_description
from .._solvers.calibration import Calibration, calibrate, reading_variance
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
from .regressor import FormulaRegressor
from .state import State, column_state


@dataclass(frozen=True)
class LinearFit:
    """A solver's answer, in the terms that `LinearRegressor` stores."""

    slopes: Array  # (rank, targets) inner
    error_mean: Array  # the mean error covariance of (terms..., targets...), in absolute units
    scatter_variance: float  # of y about the true relation, its stated error aside
    covariance: Callable[[], Array] | str | None  # or why there is none; None if not identified
    level: Array | float = 0.0  # at the centre, less the mean of y
    dof: float | None = None  # of Student's t, if not n - k
    total_variance: float | None = None  # of a residual, if not its plain mean square


class LinearRegressor(FormulaRegressor):
    """A regressor whose mean is ``terms @ coef_ + intercept_``."""

    _errors_are_estimated = False
    _has_scatter = True

    def _linear_state(
        self,
        data: Data,
        design: Design,
        fit: LinearFit,
        notes: list[Warning],
        rows: Rows | None,
    ) -> State:
        """The attributes that every linear regressor has."""
        p, r = len(design.noisy), len(design.y_centre)
        jacobian, null = parameter_maps(design)
        shape = design.fit_intercept, data.y_is_2d
        params = inner_parameters(design, fit.slopes, fit.level) @ jacobian.T
        naive = inner_parameters(design, design.least_squares) @ jacobian.T
        if not (design.residual_root.any() or fit.error_mean.any()) and callable(fit.covariance):
            # A sandwich would be made of rounding errors.
            fit = replace(fit, covariance=partial(np.zeros, (r * design.n_params,) * 2))
        inner = checked_covariance(
            design, self.cov_type, fit.covariance, r * design.n_params, notes
        )
        observed = design.moments.covariance[:p, :p]
        state = {
            **column_state(data.columns),
            **coefficient_state(params, *shape),
            **coefficient_state(naive, *shape, prefix="naive_"),
            **covariance_state(inner, jacobian, null, fit.dof or design.dof, *shape),
            "term_names_": np.array(design.names, dtype=object),
            "latent_mean_": design.moments.mean[:p],
            "latent_covariance_": observed - fit.error_mean[:p, :p],
            "_target_names": data.targets.labels if data.y_is_2d else None,
            "_statistics": common_statistics(design, self.cov_type),
            "_centre": design.centre,
            "_observed_covariance": observed,
            "_sample_size": design.n,
            "_error_mean": fit.error_mean,
            "_error_constant": fit.error_mean,
            "_error_factor": 1.0,
            "_row_error_names": [],
            "_scatter_variance": fit.scatter_variance,
        }
        if not isinstance(inner, str):
            state["_scatter_stderr"] = self._scatter_stderr_of(design, fit)
            state.update(self._naive_state(design, jacobian, rows))
        return state

    def _scatter_stderr_of(self, design: Design, fit: LinearFit) -> float:
        """The uncertainty that subtracting the x errors adds to the scatter's variance."""
        if not self._has_scatter or not fit.error_mean[:-1, :-1].any() or design.dof <= 0:
            return 0.0
        change = fit.slopes - design.least_squares
        total = fit.total_variance or design.residual_moment[0, 0] + (change**2).sum()
        own = fit.scatter_variance + fit.error_mean[-1, -1]
        return float(np.sqrt(2 * max(total**2 - own**2, 0) / design.dof))

    def _naive_state(self, design: Design, jacobian: Array, rows: Rows | None) -> State:
        """What intervals round least squares need. Its sandwich costs a pass, so it is rare."""
        robust = design.sampling or (self.predict_from, self.cov_type) == ("observed", "robust")
        covariance = naive_covariance(design, rows if robust else None)
        dof = design.dof if design.dof > 0 else np.nan
        return {
            "_naive_covariance": covariance,
            "_naive_stderr": naive_stderr(jacobian, covariance),
            "_naive_variance": design.residual_moment.diagonal() * design.n / dof,
            "_naive_dof": dof,
            "_inflation": design.n / dof,
        }

    def _terms(self, X: Array, observed: bool = False) -> Array:
        """The model's terms; for observed rows, rescaled so that their errors have mean zero."""
        return X

    def _is_naive(self, x_error_std: Array | None) -> bool:
        return x_error_std is None and self.predict_from == "observed"

    def _calibrate(self, X: Array, x_error_std: Array) -> Calibration:
        moments = self.latent_mean_, self.latent_covariance_, self._observed_covariance
        std = np.sqrt(self._error_factor) * x_error_std
        return calibrate(X, std, *moments, np.atleast_2d(self.coef_))

    def _naive_mean(self, X: Array) -> Array:
        return self._terms(X) @ np.atleast_2d(self.naive_coef_).T + self.naive_intercept_

    def _mean(self, X: Array, x_error_std: Array | None = None) -> Array:
        if self._is_naive(x_error_std):
            return self._naive_mean(X)
        if x_error_std is not None and x_error_std.any():
            X = self._calibrate(X, x_error_std).latent
        return self._terms(X) @ np.atleast_2d(self.coef_).T + self.intercept_

    def _interval_dof(self, x_error_std: Array | None) -> float:
        return self._naive_dof if self._is_naive(x_error_std) else self._dof

    def _fitted_variance(self, terms: Array, covariance: Array) -> Array:
        """The variance of the fitted value at these terms, ``(rows, targets)``."""
        inner = self._inner_rows(terms)
        r, k = len(self._params()), inner.shape[1]
        blocks = covariance.reshape(r, k, r, k)
        return np.column_stack([quadratic_forms(inner, blocks[t, :, t]) for t in range(r)])

    def _variance(
        self, X: Array, observation: bool, x_error_std: Array | None, y_error_std: Array | None
    ) -> Array:
        # Stated errors are known, and estimated ones get the divisor n - k.
        inflation = 1.0 if np.isinf(self._dof) else self._inflation
        stated = self._error_mean.diagonal()[len(self.term_names_) :]
        reading = stated if y_error_std is None else self._error_factor * y_error_std**2
        if self._is_naive(x_error_std):
            variance = self._fitted_variance(self._terms(X, True), self._naive_covariance)
            return variance + observation * (np.maximum(self._naive_variance - stated, 0) + reading)
        if y_error_std is None and self._errors_are_estimated:
            reading = reading * inflation
        scatter = self._scatter_variance * inflation
        own, sampling = reading_variance(scatter, self._scatter_stderr, reading), 0.0
        if x_error_std is not None and x_error_std.any():
            calibration = self._calibrate(X, x_error_std)
            X, own = calibration.latent, own + calibration.spread
            sampling = calibration.sampling / self._sample_size
        fitted = self._fitted_variance(self._terms(X), self._inner_covariance)
        return fitted + sampling + observation * own

    def _constant_beside(self, errors: Mapping[str, Any], strict: bool) -> Array:
        """The constant error covariance that completes these per-row errors."""
        if not errors and not strict:
            return self._error_mean
        for name in ("x_error_std", "y_error_std", "xy_error_corr"):
            check_one_description(**{name: errors.get(name)}, error_cov=errors.get("error_cov"))
        lacking = set(self._row_error_names) - set(errors)
        whole = "error_cov" in errors or (lacking == {"error_cov"} and errors)
        if strict and lacking and not whole:
            raise ValueError(
                f"The model was fitted with per-row errors: give {' and '.join(sorted(lacking))} "
                "for these rows too."
            )
        constant = (self._error_constant if strict else self._error_mean) / self._error_factor
        if "x_error_std" in errors:
            constant[:-1, :-1] = 0
        if "y_error_std" in errors:
            constant[-1, -1] = 0
        if "xy_error_corr" in errors:
            constant[-1, :-1] = constant[:-1, -1] = 0
        return constant * self._error_factor

    def _residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Pass over checked rows. Errors left out are the training rows' mean, unless strict."""
        coef = np.atleast_2d(self.coef_)[target]
        p, intercept = len(coef), np.atleast_1d(self.intercept_)[target]
        chosen = [*range(p), p + target]
        constant = self._constant_beside(rows.errors, strict)[np.ix_(chosen, chosen)]
        relation = np.append(-coef, 1.0)
        for block in rows.blocks():
            errors = row_errors(block, constant / self._error_factor)
            product = self._error_factor * errors.times(relation)
            variance = relation @ product
            yield Residuals(
                block,
                block.y[:, target] - block.X @ coef - intercept,
                -product[:-1].T,
                variance - self._error_factor * errors.diagonal()[-1],
                variance + self._scatter_variance,
                partial(_x_error_total, errors, self._error_factor),
            )

    def _point_errors(self, block: Block, feature: int, target: int) -> Array:
        """The error covariance of one column and one target in each row, ``(rows, 2, 2)``."""
        p = len(self.term_names_)
        chosen = [*range(p), p + target]
        constant = self._constant_beside(block.errors, strict=False)[np.ix_(chosen, chosen)]
        errors = row_errors(block, constant / self._error_factor)
        return self._error_factor * errors.transformed(np.eye(p + 1)[:, [feature, p]])


def _x_error_total(errors: RowErrors, factor: float, weight: Array) -> Array:
    return factor * errors.total(weight)[:-1, :-1]
