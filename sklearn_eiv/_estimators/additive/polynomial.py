"""The additive model above degree 1: the corrected solver, applied to the terms of `hermite`.

The work is done in the coordinates z of `polynomial_basis`. With t the unbiased estimate of a row's
true z, the solver takes the second moments of ``[t y]``, less the part that is due to the errors.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.design import Design, make_design, unidentified
from ..._blocks.moments import Moments
from ..._blocks.row_errors import joint_covariance
from ..._blocks.rows import Block, Rows, factor_of_rows
from ..._input.errors.additive import AdditiveErrors
from ..._solvers.corrected_moments import (
    CorrectedFit,
    Restate,
    Shrinkage,
    error_too_large,
    is_positive_definite,
    solve_corrected,
)
from ..._utils.linalg import Array, triangular_factor
from ..._utils.monomials import monomial_powers
from ..._utils.warnings import cite
from ...exceptions import ErrorModelError, IdentificationWarning
from .polynomial_basis import PolynomialBasis, make_basis

# The per-row errors that leave the errors of X independent of each other and of that of y.
POLYNOMIAL_ROW_ERRORS = frozenset({"x_error_std", "y_error_std"})

_UNIDENTIFIED = (
    "Noisy columns are constant, collinear with others or take too few values for this degree, so "
    "their effects cannot be told apart. The coefficients are the uncorrected minimum-norm ones, "
    "with no standard errors."
)
_ERROR_TOO_LARGE = (
    "The stated error leaves the powers and products of the noisy columns no variance of their "
    "own. Few rows can do that even if the statement is right, the more so the higher the degree. "
    "Lower the degree, or set small_sample_correction=True."
)


def check_polynomial_options(constant: Array, per_row: list[str], cov_type: str | None) -> None:
    """Raise for the errors and the covariance that only degree 1 allows."""
    refused = set(per_row) - POLYNOMIAL_ROW_ERRORS
    if constant[-1, :-1].any():
        refused.add("xy_error_covariance")
    if refused:
        raise ValueError(
            f"degree above 1 takes no {refused.pop()}: the errors of X must be unrelated "
            "to that of y, and given as x_error_variance, reliability or x_error_std."
        )
    if cov_type == "model":
        raise ValueError("degree above 1 has only the sandwich: set cov_type='auto'.")


@dataclass(frozen=True)
class PolynomialFit:
    """A solution. ``fit.coef`` holds the inner parameters of the model, the level first."""

    basis: PolynomialBasis
    fit: CorrectedFit
    bread: Array  # the inverse of the corrected moments, in those parameters
    latent_moments: Array  # the second moments of the true z
    residual_moments: Array  # the corrected mean of z times the true residual

    def latent_mean(self) -> Array:
        """Return the mean of the true monomials."""
        # The first coordinate is the constant, so its products with the others are their means.
        return self.latent_moments[0] @ self.basis.to_terms[:, 1:]

    def term_errors(self, column_error: Array) -> Array:
        """Return what the errors add to the covariance of ``(monomials..., y)``, with y exact."""
        mean = self.latent_moments[0]
        to_terms = self.basis.to_terms[1:, 1:]
        latent = to_terms.T @ (self.latent_moments - np.outer(mean, mean))[1:, 1:] @ to_terms
        error = joint_covariance(self.basis.design.moments.covariance[:-1, :-1] - latent)
        n_columns = len(column_error)
        error[:n_columns, :n_columns] = self.fit.shrink * column_error
        return error


def solve_polynomial(
    rows: Rows | None,
    design: Design,
    degree: int,
    errors: AdditiveErrors,
    restate: Restate,
    shrinkage: Shrinkage,
) -> PolynomialFit:
    """Solve the corrected equations for a design of monomials. Per-row errors need the rows."""
    column_error = errors.mean[:-1, :-1]
    if not (shrinkage.small_sample_correction or shrinkage.dof_correction):
        _check_columns_keep_variance(design, column_error, restate)
    basis = make_basis(design, degree, column_error)
    problem = unidentified(design)
    if problem is None and not basis.identified:
        problem = IdentificationWarning(cite("collinear-columns", _UNIDENTIFIED))

    n_directions = basis.directions.shape[1]
    if problem is not None:
        root, error = _moments_of_constant_errors(basis, np.zeros((1, n_directions)))
    elif "x_error_std" in errors.per_row:
        assert rows is not None
        root, error = _moments_of_row_errors(basis, rows)
    else:
        root, error = _moments_of_constant_errors(basis, np.ones((1, n_directions)))

    is_noisy = problem is None and n_directions > 0
    fit, bread = _solve_moments(basis, root, error, is_noisy, shrinkage)
    if problem is not None:
        fit = replace(fit, identified=False, notes=[problem])
    term_root = root[:, :-1]
    latent = term_root.T @ term_root - fit.shrink * error
    residual_moments = term_root.T @ root[:, -1] - latent @ basis.embedding @ fit.coef
    return PolynomialFit(basis, fit, bread, latent, residual_moments)


def _check_columns_keep_variance(design: Design, error: Array, restate: Restate) -> None:
    """Raise if the error is too large even for a line, whose message can name the column."""
    n_columns = len(error)
    moments = design.moments.of([*range(n_columns), -1])
    line = make_design(moments, design.names[:n_columns], np.ones(n_columns, bool))
    if unidentified(design) is None and not is_positive_definite(line, error):
        raise error_too_large(line, error, restate)


def _moments_of_constant_errors(basis: PolynomialBasis, variances: Array) -> tuple[Array, Array]:
    """Return a root of the mean of ``[t y]'[t y]``, and the errors' part of the mean of ``t t'``.

    With constant errors t is linear in z, whose second moment is the identity. So the rows of an
    identity matrix stand for all the real rows, and no pass is needed.
    """
    full = basis.with_intercept
    size = full.n_params
    terms = basis.hermite.unbiased(np.eye(size), variances)
    y = np.append(full.y_centre - basis.design.y_centre, full.least_squares)
    root = np.block([[terms, y[:, None]], [np.zeros(size), full.residual_root]])
    return root, basis.hermite.error_total(terms, variances, np.ones(size))


def _moments_of_row_errors(basis: PolynomialBasis, rows: Rows) -> tuple[Array, Array]:
    """Return the same two matrices for errors that differ between rows, by two passes."""
    weight = basis.design.moments.weight
    root = factor_of_rows(rows, partial(_weighted_rows, basis))
    error = rows.sum(partial(_error_total, basis), width=4 * basis.with_intercept.n_params)
    return root / np.sqrt(weight), error / weight


def _weighted_rows(basis: PolynomialBasis, block: Block) -> Array:
    """Return a block's ``[t y]``, with each row scaled by the root of its weight."""
    terms, y, _ = basis.unbiased(block)
    return np.column_stack([terms, y]) * np.sqrt(block.counts)[:, None]


def _error_total(basis: PolynomialBasis, block: Block) -> Array:
    """Return the errors' part of a block's sum of ``t t'``."""
    terms, _, variances = basis.unbiased(block)
    return basis.hermite.error_total(terms, variances, block.counts)


def _solve_moments(
    basis: PolynomialBasis, root: Array, error: Array, is_noisy: bool, shrinkage: Shrinkage
) -> tuple[CorrectedFit, Array]:
    """Return the corrected solution and its bread, both in the model's inner parameters."""
    design = basis.design
    embedding = basis.embedding
    weight = design.moments.weight
    n_params = embedding.shape[1]

    # The level is one more column here, so that one design serves with and without an intercept.
    factor = triangular_factor(np.column_stack([root[:, :-1] @ embedding, root[:, -1]]))
    zeros = np.zeros(len(factor))
    unbiased = make_design(
        Moments(weight, design.moments.count, zeros, zeros, factor * np.sqrt(weight)),
        [""] * n_params,
        np.full(n_params, is_noisy),
        fit_intercept=False,
        sampling=design.sampling,
    )
    # A monomial is exact if no noisy column is among its factors.
    powers = monomial_powers(len(basis.directions), basis.degree)[design.kept]
    n_exact = design.fit_intercept + int((powers @ basis.directions.any(axis=1) == 0).sum())
    error = embedding.T @ error @ embedding
    try:
        fit = solve_corrected(unbiased, error, zeros[1:], _restate_nothing, shrinkage, n_exact)
    except ErrorModelError:
        # The solver's message would name a coordinate, which means nothing to the user.
        raise ErrorModelError(cite("error-too-large", _ERROR_TOO_LARGE)) from None

    y_variance = design.moments.covariance[-1, -1]
    fit = replace(fit, r2=1 - fit.residual_variance / y_variance if y_variance else 1.0)
    if fit.dof_change is not None:
        fit = replace(fit, dof_change=unbiased.whiten @ fit.dof_change)
    return fit, unbiased.whiten @ fit.bread @ unbiased.whiten.T


def _restate_nothing(column: int, multiple: float) -> tuple[str, str]:
    return "", ""
