"""Inference on coefficients, written once for every estimator."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.linalg import Array, unit_diagonal
from .._input.constant_errors import read_numbers
from .._input.parameters import check_level
from .._input.tables import check_finite, column_names
from ..exceptions import IdentificationWarning, UnavailableError
from ..results import Summary, TestResult, wald_result
from .state import State, StatefulEstimator

COVARIANCE_NAMES = ("covariance_", "coef_stderr_", "intercept_stderr_")


def critical_value(dof: float, confidence_level: float) -> float:
    """The two-sided quantile of Student's t, which is normal when ``dof`` is infinite."""
    tail = (1 + check_level(confidence_level)) / 2
    return float(special.ndtri(tail) if np.isinf(dof) else special.stdtrit(dof, tail))


def coefficient_state(params: Array, has_intercept: bool, is_2d: bool, prefix: str = "") -> State:
    """Split ``(targets, k)`` parameters into ``coef_`` and ``intercept_``."""
    coef = params[:, int(has_intercept) :]
    intercept = params[:, 0] if has_intercept else np.zeros(len(params))
    return {
        f"{prefix}coef_": coef.copy() if is_2d else coef[0].copy(),
        f"{prefix}intercept_": intercept.copy() if is_2d else float(intercept[0]),
    }


def covariance_state(
    inner: Array | str, jacobian: Array, null: Array, dof: float, has_intercept: bool, is_2d: bool
) -> State:
    """The state that inference needs.

    ``inner`` is the covariance of the solver's own parameters, target by target, or the reason
    there is none. ``jacobian`` takes one target's parameters to the user's, and the columns of
    ``null`` are the changes of the user's parameters that the data cannot see.
    """
    state: State = {
        "_jacobian": jacobian,
        "_null": null,
        "_dof": dof if dof > 0 else np.nan,
        "_has_intercept": has_intercept,
    }
    if isinstance(inner, str):
        return {**state, "_absent": dict.fromkeys(COVARIANCE_NAMES, inner)}
    r = len(inner) // jacobian.shape[1] if jacobian.size else 1
    whole = jacobian if r == 1 else np.kron(np.eye(r), jacobian)
    covariance = whole @ inner @ whole.T
    covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    if null.size:
        unknown = np.tile(null.any(axis=1), r)
        covariance[unknown] = covariance[:, unknown] = np.nan
    stderr = coefficient_state(np.sqrt(covariance.diagonal()).reshape(r, -1), has_intercept, is_2d)
    return {
        **state,
        "_inner_covariance": inner,
        "covariance_": covariance,
        "coef_stderr_": stderr["coef_"],
        "intercept_stderr_": stderr["intercept_"],
    }


class CoefficientEstimator(StatefulEstimator):
    """Intervals, tests and a summary, from `coefficient_state` and `covariance_state`.

    Subclasses also store ``term_names_``, ``_target_names``, ``_error_model`` (words) and
    ``_statistics`` (the figures under the summary's table).
    """

    def _params(self, prefix: str = "") -> Array:
        """The estimates as ``(targets, k)``."""
        coef = np.atleast_2d(getattr(self, f"{prefix}coef_"))
        if not self._has_intercept:
            return coef
        return np.column_stack([np.atleast_1d(getattr(self, f"{prefix}intercept_")), coef])

    def _param_names(self) -> list[str]:
        return ["intercept"] * self._has_intercept + list(self.term_names_)

    def _covariance(self) -> Array:
        """The covariance of the solver's parameters, or an error that says why there is none."""
        self._check_fitted()
        if "covariance_" not in vars(self):
            raise UnavailableError(f"There are no standard errors: {self._absent['covariance_']}")
        return self._inner_covariance

    def _inner_rows(self, terms: Array) -> Array:
        """The gradient of a linear predictor in one target's inner parameters."""
        first = int(self._has_intercept)
        inner = np.ones((len(terms), self._jacobian.shape[1]))
        inner[:, first:] = (terms - self._centre) @ self._jacobian[first:, first:]
        return inner

    def _warn_if_undefined(self, values: Any) -> None:
        if np.isnan(values).any():
            warnings.warn(
                " ".join(
                    ["This fit has no standard errors, so the result is NaN.", *self.warnings_]
                ),
                IdentificationWarning,
                stacklevel=3,
            )

    def _intervals(self, confidence_level: float) -> Array:
        """The limits as ``(targets, k, 2)``."""
        params = self._params()
        half = critical_value(self._dof, confidence_level) * np.sqrt(self.covariance_.diagonal())
        return params[:, :, None] + half.reshape(*params.shape, 1) * [-1, 1]

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Give a confidence interval for each parameter.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage of each interval.

        Returns
        -------
        ndarray of shape (k, 2) or (n_targets, k, 2)
            Lower and upper limits, the intercept first if one is fitted. They are NaN where
            the standard error is.
        """
        self._covariance()
        limits = self._intervals(confidence_level)
        return limits if self._target_names is not None else limits[0]

    def wald_test(self, R: ArrayLike, value: ArrayLike = 0) -> TestResult:
        """Test the linear hypothesis ``R @ parameters = value``.

        Parameters
        ----------
        R : array-like of shape (n_restrictions, n_parameters) or (n_parameters,)
            One row for each restriction, with columns ordered as ``covariance_``, or labelled with
            the names in ``summary``.
        value : float or array-like of shape (n_restrictions,), default=0
            The hypothesised values.

        Returns
        -------
        TestResult
            An F test where intervals use Student's t, and a chi-square test otherwise.
        """
        inner, params = self._covariance(), self._params()
        rows, target = np.atleast_2d(read_numbers(R, "R")), read_numbers(value, "value")
        labels = column_names(R) or list(getattr(R, "keys", list)())
        if len(labels) == params.size and set(labels) == set(self._param_names()):
            rows = rows[:, [labels.index(name) for name in self._param_names()]]
        if rows.shape[1:] != (params.size,) or not len(rows):
            raise ValueError(
                f"R has shape {rows.shape}. It needs {params.size} columns, ordered as "
                f"covariance_: {self._param_names()} for each target."
            )
        if target.shape not in ((), (len(rows),)):
            raise ValueError(f"value has shape {target.shape}; R has {len(rows)} row(s).")
        check_finite(rows, "R")
        check_finite(np.atleast_1d(target), "value")
        by_target = rows.reshape(len(rows), *params.shape)
        if (np.abs(by_target @ self._null) > 1e-7 * (np.abs(by_target) @ np.abs(self._null))).any():
            raise ValueError("R involves coefficients that collinear columns leave unidentified.")
        sizes = np.abs(rows).max(axis=0)
        if np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1)) < len(rows):
            raise ValueError("The rows of R are not linearly independent.")
        mapped = (by_target @ self._jacobian).reshape(len(rows), -1)
        if np.isnan(inner).any():
            self._warn_if_undefined(inner)
            return TestResult(np.nan, len(rows), np.nan, self._dof)
        # Orthonormal restrictions keep a distant origin from making the test look singular.
        _, scale = unit_diagonal(inner)
        basis, factor = np.linalg.qr((mapped * scale).T)
        gap = np.linalg.solve(factor.T, rows @ params.ravel() - target)
        values, vectors = np.linalg.eigh(basis.T @ (inner / scale / scale[:, None]) @ basis)
        if values[0] <= 1e-13 * values[-1]:
            raise ValueError(
                "The covariance of these restrictions is singular (the fit is exact, or there are "
                "too few rows or jackknife groups), so they cannot be tested together."
            )
        return wald_result(float(((gap @ vectors) ** 2 / values).sum()), len(rows), self._dof)

    def _summary_statistics(self, confidence_level: float) -> dict[str, Any]:
        return dict(self._statistics)

    def summary(self, confidence_level: float = 0.95) -> Summary:
        """Set the uncorrected and corrected coefficients side by side.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage of the intervals.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call its ``to_frame``.
        """
        self._check_fitted()
        check_level(confidence_level)
        params, names = self._params(), self._param_names()
        stderr, limits = np.full(params.size, np.nan), np.full((params.size, 2), np.nan)
        statistics = self._summary_statistics(confidence_level)
        if "covariance_" in vars(self):
            stderr = np.sqrt(self.covariance_.diagonal())
            limits = self._intervals(confidence_level).reshape(-1, 2)
        else:
            statistics["Covariance"] = f"none, as {self._absent['covariance_']}"
        with np.errstate(divide="ignore", invalid="ignore"):
            z = -np.abs(params.ravel() / stderr)
        several = self._target_names is not None and len(params) > 1
        return Summary(
            type(self).__name__,
            self._error_model,
            names * len(params),
            [target for target in self._target_names for _ in names] if several else None,
            self._params("naive_").ravel(),
            params.ravel().copy(),
            stderr,
            limits[:, 0],
            limits[:, 1],
            2 * (special.ndtr(z) if np.isinf(self._dof) else special.stdtr(self._dof, z)),
            np.tile(~self._null.any(axis=1), len(params)),
            confidence_level,
            statistics,
            [*self.warnings_, *vars(self).get("_advice", [])],
        )
