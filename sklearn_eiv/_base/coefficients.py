"""Coefficients and their covariance, as every method records them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator

from .._covariance.satterthwaite import CovarianceEstimate, SatterthwaiteDof
from .._utils.linalg import Array, quadratic_forms, unit_diagonal
from .._utils.params import check_level
from ..results import TestResult, wald_result


def critical_value(dof: Array | float, confidence_level: float) -> Array:
    """The two-sided quantile of Student's t, which is normal where ``dof`` is infinite."""
    tail = (1 + check_level(confidence_level)) / 2
    return np.where(np.isinf(dof), special.ndtri(tail), special.stdtrit(dof, tail))


@dataclass(frozen=True, eq=False)
class Covariance:
    """Parameters are ordered target by target. What does not exist is NaN."""

    matrix: Array  # of the user's parameters
    inner: Array  # of the solver's own, which stay well conditioned far from the origin
    jacobian: Array  # takes one target's inner parameters to the user's
    dof: Array  # of Student's t, for each of the user's parameters; infinite for the normal law
    tails: SatterthwaiteDof | None = None  # if each contrast has degrees of freedom of its own
    clusters: int = 0

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def half_widths(self, confidence_level: float) -> Array:
        return critical_value(self.dof, confidence_level) * self.stderr

    def joint_dof(self, which: Array | list[int] | slice = slice(None)) -> float:
        """The degrees of freedom of what combines these parameters: the fewest of theirs."""
        return float(self.dof[which].min())


def make_covariance(
    inner: Array | CovarianceEstimate | str,
    jacobian: Array,
    null: Array,
    dof: Array | float,
    targets: int = 1,
) -> Covariance | str:
    """Take an inner covariance to the user's parameters. A reason for having none passes on."""
    if isinstance(inner, str):
        return inner
    spread = inner if isinstance(inner, CovarianceEstimate) else CovarianceEstimate(inner)
    inner, tails = spread.matrix, spread.tails
    r = len(inner) // jacobian.shape[1] if jacobian.size else targets
    whole = jacobian if r == 1 else np.kron(np.eye(r), jacobian)
    matrix = whole @ inner @ whole.T
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    if null.size:
        unknown = np.tile(null.any(axis=1), r)
        matrix[unknown] = matrix[:, unknown] = np.nan
    if tails is not None:
        own = jacobian.shape[1] == len(tails.bread)
        dof = np.tile(tails.known_dof if own else tails.dof(jacobian[:, : len(tails.bread)]), r)
    elif spread.clusters:
        dof = spread.clusters - 1
    each = np.zeros(len(matrix)) + dof
    each[each <= 0] = np.nan
    return Covariance(matrix, inner, jacobian, each, tails, spread.clusters)


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients:
    """A row of parameters for each target or class, the intercept first if there is one."""

    terms: list[str]
    params: Array  # (targets, k)
    naive: Array  # (targets, k) the uncorrected fit
    null: Array  # (k, any) changes of a target's parameters that the data cannot see
    covariance: Covariance | str  # or why there is none
    has_intercept: bool = True
    targets: list[str] | None = None  # if results have an axis for them
    is_2d: bool = False  # whether coef_ has that axis, as it does for two classes without it
    naive_stderr: Array | None = None  # (targets, k) with X taken as exact
    naive_dof: float = np.nan

    @property
    def names(self) -> list[str]:
        """Of one target's parameters."""
        return [
            "(intercept)" if "intercept" in self.terms else "intercept"
        ] * self.has_intercept + self.terms

    @property
    def coef(self) -> Array:
        return self.params[:, int(self.has_intercept) :]

    @property
    def identified(self) -> Array:
        """For each parameter, whether collinear columns leave it determined."""
        return np.tile(~self.null.any(axis=1), len(self.params))

    def shaped(self, params: Array, pattern: str = "{}_") -> dict[str, object]:
        """Split ``(targets, k)`` values as scikit-learn splits ``coef_`` and ``intercept_``."""
        coef = params[:, int(self.has_intercept) :]
        intercept = params[:, 0] if self.has_intercept else np.zeros(len(params))
        return {
            pattern.format("coef"): coef.copy() if self.is_2d else coef[0].copy(),
            pattern.format("intercept"): intercept.copy() if self.is_2d else float(intercept[0]),
        }

    def attributes(self) -> dict[str, object]:
        """The estimator's fitted attributes that come from here."""
        found = {**self.shaped(self.params), **self.shaped(self.naive, "naive_{}_")}
        if not isinstance(self.covariance, str):
            stderr = self.covariance.stderr.reshape(self.params.shape)
            found.update(self.shaped(stderr, "{}_stderr_"), covariance_=self.covariance.matrix)
        return {**found, "term_names_": np.array(self.terms, dtype=object)}

    def evaluate(self, terms: Array, params: Array) -> Array:
        """The linear predictor, ``(rows, targets)``."""
        if not self.has_intercept:
            return terms @ params.T
        return terms @ params[:, 1:].T + params[:, 0]

    def inner_rows(self, centred: Array, jacobian: Array) -> Array:
        """Its gradient in a target's inner parameters, at terms less the design's centre."""
        first, rows = int(self.has_intercept), np.ones((len(centred), jacobian.shape[1]))
        rows[:, first:] = centred @ jacobian[first:, first:]
        return rows

    def fitted_variance(self, centred: Array, jacobian: Array, inner: Array) -> Array:
        """Its variance there, for an inner covariance."""
        rows, r, k = self.inner_rows(centred, jacobian), len(self.params), jacobian.shape[1]
        blocks = inner.reshape(r, k, r, k)
        return np.column_stack([quadratic_forms(rows, blocks[t, :, t]) for t in range(r)])

    def row_dof(self, covariance: Covariance, centred: Array) -> Array:
        """Its degrees of freedom there: the coefficients' own, averaged by their shares of it."""
        first, r, k = int(self.has_intercept), len(self.params), covariance.jacobian.shape[1]
        inner = np.einsum("tjtl->jl", covariance.inner.reshape(r, k, r, k))
        slopes = covariance.jacobian[first:, first:]
        shares = np.abs(centred * (centred @ slopes @ inner[first:, first:] @ slopes.T))
        inverse = 1 / covariance.dof.reshape(r, -1).min(axis=0)[first:]
        least, level = inverse[slopes.any(axis=1)].min(initial=1), inner[:first, :first].sum()
        total = shares.sum(axis=1) + level + 1e-300
        with np.errstate(divide="ignore"):
            return total / (shares @ inverse + least * (level + 1e-300))

    def wald_test(self, covariance: Covariance, rows: Array, target: Array) -> TestResult:
        """Test ``rows @ parameters = target``."""
        params, inner = self.params, covariance.inner
        by_target = rows.reshape(len(rows), *params.shape)
        if (np.abs(by_target @ self.null) > 1e-7 * (np.abs(by_target) @ np.abs(self.null))).any():
            raise ValueError("R involves coefficients that collinear columns leave unidentified.")
        sizes = np.abs(rows).max(axis=0)
        if np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1)) < len(rows):
            raise ValueError("The rows of R are not linearly independent.")
        mapped = (by_target @ covariance.jacobian).reshape(len(rows), -1)
        dof, tails = covariance.joint_dof(sizes > 0), covariance.tails
        if tails is not None:
            parts = (by_target @ covariance.jacobian)[by_target.any(axis=2)]
            dof = float(tails.dof(parts[:, : len(tails.bread)]).min())
        if np.isnan(inner).any():
            return TestResult(np.nan, len(rows), np.nan, dof)
        # Orthonormal restrictions keep a distant origin from making the test look singular.
        _, scale = unit_diagonal(inner)
        basis, factor = np.linalg.qr((mapped * scale).T)
        gap = np.linalg.solve(factor.T, rows @ params.ravel() - target)
        values, vectors = np.linalg.eigh(basis.T @ (inner / scale / scale[:, None]) @ basis)
        if covariance.clusters and tails is None:
            # Scaling would pass off the rounding in a singular sum of few scores as variance.
            plain = np.linalg.eigvalsh(unit_diagonal(mapped @ inner @ mapped.T)[0])
            values = values * (plain[0] > 1e-13 * plain[-1])
        if values[0] <= 1e-13 * values[-1]:
            raise ValueError(
                "The covariance of these restrictions is singular (the fit is exact, or there are "
                "too few rows, clusters or jackknife groups), so they cannot be tested together."
            )
        return wald_result(float(((gap @ vectors) ** 2 / values).sum()), len(rows), dof)


def base_parameters(step: BaseEstimator) -> Array:
    """A fitted step's ``(outputs, 1 + terms)`` intercepts and coefficients."""
    coef = np.atleast_2d(step.coef_.toarray() if sparse.issparse(step.coef_) else step.coef_)
    return np.column_stack([np.broadcast_to(getattr(step, "intercept_", 0.0), len(coef)), coef])


def base_coefficients(
    step: BaseEstimator, terms: list[str], params: Array, naive: Array, why: str
) -> Coefficients:
    """Such parameters in the step's own shapes. ``why`` says why they have no covariance."""
    labels = getattr(step, "classes_", ())
    if hasattr(step, "support_") and len(labels) > 2:
        labels = [f"{first} against {second}" for first, second in combinations(labels, 2)]
    labels = labels if len(labels) == len(params) else range(len(params))
    has_intercept = bool(getattr(step, "fit_intercept", hasattr(step, "intercept_")))
    return Coefficients(
        terms=terms,
        params=params[:, int(not has_intercept) :],
        naive=naive[:, int(not has_intercept) :],
        null=np.eye(len(terms) + has_intercept, 0),
        covariance=why,
        has_intercept=has_intercept,
        targets=[str(label) for label in labels] if len(params) > 1 else None,
        is_2d=np.ndim(step.coef_) == 2,
    )
