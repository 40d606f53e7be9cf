"""A fitted polynomial on new noisy rows: its expected terms, and its residuals."""

from collections.abc import Iterator
from functools import partial
from math import comb

import numpy as np

from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._utils.linalg import Array, positive_part, unit_diagonal
from ..._utils.monomials import monomial_derivatives, monomials
from .hermite import Hermite, derivative_matrices
from .polynomial_basis import error_directions, row_variances

# In standard units. It serves exact cells of columns that have no variance left.
_RIDGE = 1e-13


def posterior_covariance(latent_covariance: Array, std: Array) -> Array:
    """Return the covariance of each row's true values given its readings, ``(rows, p, p)``.

    For normal true values of covariance D, and errors of covariance S, it is
    ``S - S (D + S)^-1 S``.
    """
    identity = np.eye(len(latent_covariance))
    latent, scale = unit_diagonal(latent_covariance)
    error = (std / scale)[:, :, None] ** 2 * identity
    total = positive_part(latent) + error + _RIDGE * identity
    return (error - error @ np.linalg.solve(total, error)) * scale * scale[:, None]


def expected_terms(mean: Array, covariance: Array, degree: int) -> Array:
    """Return the means of the monomials, the constant first, for each row's normal law.

    Stein's identity gives each from those of lower degree:
    ``E[x_j f] = mean_j E[f] + sum over k of covariance_jk E[df / dx_k]``.
    """
    powers, lower = monomial_derivatives(mean.shape[1], degree)
    first_factors = (powers > 0).argmax(axis=1).tolist()
    terms = np.ones((len(mean), len(powers)))
    for term in range(1, len(powers)):
        j = first_factors[term]
        f = lower[term, j]  # the term is x_j times this one
        through_derivatives = covariance[:, j] * powers[f] * terms[:, lower[f]]
        terms[:, term] = mean[:, j] * terms[:, f] + through_derivatives.sum(axis=1)
    return terms


def curve_variance(terms: Array, covariance: Array, coef: Array, degree: int) -> Array:
    """Return the variance of the polynomial under each row's law, given its `expected_terms`.

    With g the mean gradient, H the mean Hessian and C the covariance, it is taken as
    ``g'Cg + tr(HCHC) / 2``, which is exact for a quadratic.
    """
    n_columns = covariance.shape[1]
    derivatives = derivative_matrices(n_columns, degree, np.eye(n_columns))
    n_lower = derivatives.shape[1]
    lower_terms = terms[:, :n_lower]
    gradient_coef = derivatives[:, :, 1:] @ coef
    gradient = lower_terms @ gradient_coef.T
    hessian = np.einsum("nl,jlk->njk", lower_terms, derivatives[:, :, :n_lower] @ gradient_coef.T)
    curvature = hessian @ covariance
    variance = np.einsum("nj,njk,nk->n", gradient, covariance, gradient)
    return variance + np.einsum("njk,nkj->n", curvature, curvature) / 2


def polynomial_residuals(
    rows: Partition,
    params: Array,
    degree: int,
    x_error: Array,
    y_error: float,
    scatter_variance: float,
) -> Iterator[Residuals]:
    """Yield each block's residuals about the unbiased terms. ``params`` begins with the intercept.

    ``x_error`` is the columns' error covariance and ``y_error`` the error variance of y. The rows'
    standard deviations, where they have any, take their place.
    """
    n_columns = len(x_error)
    directions = error_directions(x_error)
    sizes = [comb(n_columns + d, d) for d in range(degree + 1)]
    hermite = Hermite.from_derivatives(derivative_matrices(n_columns, degree, directions), sizes)
    for block in rows.blocks(4 * len(params)):
        variances = row_variances(block, directions)
        observed = np.column_stack([np.ones(len(block.X)), monomials(block.X, degree)])
        terms = hermite.unbiased(observed, variances)
        correction = hermite.error_times(terms, variances, params)
        from_x_errors = correction @ params
        y_std = block.errors.get("y_error_std")
        from_y = scatter_variance + (y_error if y_std is None else y_std[:, 0] ** 2)
        yield Residuals(
            Block(terms[:, 1:], block.y, block.weight, block.errors),
            block.y[:, 0] - terms @ params,
            correction[:, 1:],
            from_x_errors,
            from_x_errors + from_y,
            partial(_error_total, hermite, terms, variances),
        )


def _error_total(hermite: Hermite, terms: Array, variances: Array, weight: Array) -> Array:
    """Return the weighted sum of the terms' error covariances, without the constant."""
    return hermite.error_total(terms, variances, weight)[1:, 1:]
