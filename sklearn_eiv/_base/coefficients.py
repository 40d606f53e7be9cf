"""Coefficients and their covariance, as every method records them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator

from .._covariance.satterthwaite import CovarianceEstimate, SatterthwaiteDof
from .._utils.linalg import RANK_TOLERANCE, TINY, Array, quadratic_forms, unit_diagonal
from .._utils.params import check_level
from ..results import TestResult, wald_result

# A restriction is estimable if its terms along each null direction cancel to this share of their
# sizes.
_ESTIMABLE_TOLERANCE = 1e-7


def critical_value(dof: Array | float, confidence_level: float) -> Array:
    """Return the two-sided quantile of Student's t, which is normal where ``dof`` is infinite."""
    tail = (1 + check_level(confidence_level)) / 2
    return np.where(np.isinf(dof), special.ndtri(tail), special.stdtrit(dof, tail))


@dataclass(frozen=True, eq=False)
class Covariance:
    """The parameters' covariance, ordered target by target. What does not exist is NaN."""

    matrix: Array  # of the user's parameters
    inner: Array  # of the solver's own, which stay well conditioned far from the origin
    jacobian: Array  # takes one target's inner parameters to the user's
    dof: Array  # of Student's t, for each of the user's parameters; infinite for the normal law
    tails: SatterthwaiteDof | None = None  # if each contrast has degrees of freedom of its own
    clusters: int = 0  # how many there are; 0 if the rows are independent

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def half_widths(self, confidence_level: float) -> Array:
        """Return half the width of each parameter's confidence interval."""
        return critical_value(self.dof, confidence_level) * self.stderr

    def joint_dof(self, which: Array | list[int] | slice = slice(None)) -> float:
        """Return the degrees of freedom of a combination of parameters: the fewest of theirs."""
        return float(self.dof[which].min())


def make_covariance(
    inner: Array | CovarianceEstimate | str,
    jacobian: Array,
    null: Array,
    dof: Array | float,
    targets: int = 1,
) -> Covariance | str:
    """Map an inner covariance to the user's parameters. A reason for having none is passed on.

    ``dof`` applies unless the estimate has clusters, or degrees of freedom of its own.
    """
    if isinstance(inner, str):
        return inner
    estimate = inner if isinstance(inner, CovarianceEstimate) else CovarianceEstimate(inner)
    n_targets = len(estimate.matrix) // jacobian.shape[1] if jacobian.size else targets
    full_jacobian = jacobian if n_targets == 1 else np.kron(np.eye(n_targets), jacobian)
    matrix = full_jacobian @ estimate.matrix @ full_jacobian.T
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    if null.size:
        unidentified = np.tile(null.any(axis=1), n_targets)
        matrix[unidentified] = matrix[:, unidentified] = np.nan

    satterthwaite = estimate.tails
    if satterthwaite is not None:
        k = len(satterthwaite.bread)
        if jacobian.shape[1] == k:
            dof = np.tile(satterthwaite.known_dof, n_targets)
        else:
            dof = np.tile(satterthwaite.dof(jacobian[:, :k]), n_targets)
    elif estimate.clusters:
        dof = estimate.clusters - 1
    dof = np.zeros(len(matrix)) + dof
    dof[dof <= 0] = np.nan
    return Covariance(matrix, estimate.matrix, jacobian, dof, satterthwaite, estimate.clusters)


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
        """The names of one target's parameters."""
        if not self.has_intercept:
            return list(self.terms)
        intercept = "(intercept)" if "intercept" in self.terms else "intercept"
        return [intercept, *self.terms]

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
        """Return the estimator's fitted attributes that come from the coefficients."""
        attributes = {**self.shaped(self.params), **self.shaped(self.naive, "naive_{}_")}
        if not isinstance(self.covariance, str):
            stderr = self.covariance.stderr.reshape(self.params.shape)
            attributes.update(self.shaped(stderr, "{}_stderr_"), covariance_=self.covariance.matrix)
        return {**attributes, "term_names_": np.array(self.terms, dtype=object)}

    def evaluate(self, terms: Array, params: Array) -> Array:
        """Return the linear predictor, ``(rows, targets)``."""
        if not self.has_intercept:
            return terms @ params.T
        return terms @ params[:, 1:].T + params[:, 0]

    def inner_rows(self, centred: Array, jacobian: Array) -> Array:
        """Return the linear predictor's gradient in a target's inner parameters.

        ``centred`` holds the rows' terms, less the design's centre.
        """
        first = int(self.has_intercept)
        rows = np.ones((len(centred), jacobian.shape[1]))
        rows[:, first:] = centred @ jacobian[first:, first:]
        return rows

    def fitted_variance(self, centred: Array, jacobian: Array, inner: Array) -> Array:
        """Return the linear predictor's variance at centred rows, for an inner covariance."""
        rows = self.inner_rows(centred, jacobian)
        r = len(self.params)
        k = jacobian.shape[1]
        blocks = inner.reshape(r, k, r, k)
        return np.column_stack([quadratic_forms(rows, blocks[t, :, t]) for t in range(r)])

    def row_dof(self, covariance: Covariance, centred: Array) -> Array:
        """Return the linear predictor's degrees of freedom at centred rows.

        They are the harmonic mean of the coefficients', weighted by their shares of the variance.
        The level at the centre takes those of the coefficient that has the most.
        """
        first = int(self.has_intercept)
        r = len(self.params)
        k = covariance.jacobian.shape[1]
        inner = np.einsum("tjtl->jl", covariance.inner.reshape(r, k, r, k))
        slopes = covariance.jacobian[first:, first:]
        shares = np.abs(centred * (centred @ slopes @ inner[first:, first:] @ slopes.T))
        inverse_dof = 1 / covariance.dof.reshape(r, -1).min(axis=0)[first:]
        level_inverse_dof = inverse_dof[slopes.any(axis=1)].min(initial=1)
        level_share = inner[:first, :first].sum()
        total = shares.sum(axis=1) + level_share + TINY
        with np.errstate(divide="ignore"):
            return total / (shares @ inverse_dof + level_inverse_dof * (level_share + TINY))

    def wald_test(self, covariance: Covariance, rows: Array, target: Array) -> TestResult:
        """Test ``rows @ parameters = target``."""
        by_target = rows.reshape(len(rows), *self.params.shape)
        rounding = _ESTIMABLE_TOLERANCE * (np.abs(by_target) @ np.abs(self.null))
        if (np.abs(by_target @ self.null) > rounding).any():
            raise ValueError("R involves coefficients that collinear columns leave unidentified.")
        sizes = np.abs(rows).max(axis=0)
        if np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1)) < len(rows):
            raise ValueError("The rows of R are not linearly independent.")

        inner_rows = by_target @ covariance.jacobian
        satterthwaite = covariance.tails
        if satterthwaite is None:
            dof = covariance.joint_dof(sizes > 0)
        else:
            contrasts = inner_rows[by_target.any(axis=2)]
            dof = float(satterthwaite.dof(contrasts[:, : len(satterthwaite.bread)]).min())
        if np.isnan(covariance.inner).any():
            return TestResult(np.nan, len(rows), np.nan, dof)
        gap = rows @ self.params.ravel() - target
        statistic = _wald_statistic(covariance, inner_rows.reshape(len(rows), -1), gap)
        return wald_result(statistic, len(rows), dof)


def _wald_statistic(covariance: Covariance, restrictions: Array, gap: Array) -> float:
    """Return ``gap' inv(R V R') gap``, for restrictions R on the inner parameters."""
    inner = covariance.inner
    # Orthonormal restrictions keep a distant origin from making the test look singular.
    _, scale = unit_diagonal(inner)
    basis, factor = np.linalg.qr((restrictions * scale).T)
    gap = np.linalg.solve(factor.T, gap)
    values, vectors = np.linalg.eigh(basis.T @ (inner / scale / scale[:, None]) @ basis)
    if covariance.clusters and covariance.tails is None:
        # Scaling would pass off the rounding in a singular sum of few scores as variance.
        direct = np.linalg.eigvalsh(unit_diagonal(restrictions @ inner @ restrictions.T)[0])
        values = values * (direct[0] > RANK_TOLERANCE * direct[-1])
    if values[0] <= RANK_TOLERANCE * values[-1]:
        raise ValueError(
            "The covariance of these restrictions is singular (the fit is exact, or there are "
            "too few rows, clusters or jackknife groups), so they cannot be tested together."
        )
    return float(((gap @ vectors) ** 2 / values).sum())


def base_parameters(step: BaseEstimator) -> Array:
    """Return a fitted step's intercepts and coefficients, ``(outputs, 1 + terms)``."""
    coef = np.atleast_2d(step.coef_.toarray() if sparse.issparse(step.coef_) else step.coef_)
    return np.column_stack([np.broadcast_to(getattr(step, "intercept_", 0.0), len(coef)), coef])


def base_coefficients(
    step: BaseEstimator, terms: list[str], params: Array, naive: Array, why: str
) -> Coefficients:
    """Return `Coefficients` in the step's shapes, from values laid out as `base_parameters`.

    ``why`` is the reason that they have no covariance.
    """
    labels = getattr(step, "classes_", ())
    if hasattr(step, "support_") and len(labels) > 2:
        # A support vector classifier has a row of coefficients for each pair of classes.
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
