"""The sandwich covariance of the additive model above degree 1."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import inner_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._input.errors.additive import AdditiveErrors
from ..._utils.linalg import Array, linked_groups
from .polynomial import PolynomialFit


def polynomial_covariance(
    rows: Rows, solution: PolynomialFit, errors: AdditiveErrors
) -> CovarianceEstimate:
    """Return the sandwich, allowing for variances that come from reliabilities or few readings."""
    basis = solution.basis
    n_directions = basis.directions.shape[1]
    sensitivities = np.reshape(
        [_sensitivity(solution, j, j) for j in range(n_directions)],
        (n_directions, len(solution.bread)),
    )
    scores = partial(_scores, solution, None if errors.unreliability is None else sensitivities)
    covariance = inner_sandwich(rows, basis.design, solution.bread, scores)
    if errors.dof is None or n_directions == 0:
        return covariance

    # The directions are scaled so that the errors' covariance is the identity. Its estimate is
    # Wishart within each group of related errors, so a variance has the variance 2 / dof.
    if errors.spec.is_pooled:
        per_estimate = sensitivities.sum(axis=0)[None]
    else:
        groups = linked_groups(errors.mean[:-1, :-1])[np.abs(basis.directions).argmax(axis=0)]
        pairs = np.argwhere(groups[:, None] == groups).tolist()
        per_estimate = np.array([_sensitivity(solution, i, j) for i, j in pairs])
    influence = per_estimate @ solution.bread
    return replace(covariance, matrix=covariance.matrix + 2 * influence.T @ influence / errors.dof)


def _sensitivity(solution: PolynomialFit, i: int, j: int) -> Array:
    """Return the derivative of the mean score in the errors' covariance between two directions."""
    basis = solution.basis
    latent = solution.latent_moments
    coef = basis.embedding @ solution.fit.coef
    # The two derivative matrices, made square by restoring their rows of zeros.
    derivatives = basis.hermite.first_derivatives
    along_i, along_j = np.zeros((2, *latent.shape))
    along_i[: derivatives.shape[1]] = derivatives[i]
    along_j[: derivatives.shape[1]] = derivatives[j]

    along_both = along_i @ along_j
    mixed = along_i.T @ latent @ along_j + along_j.T @ latent @ along_i
    change = (mixed + latent @ along_both) @ coef - along_both.T @ solution.residual_moments
    return basis.embedding.T @ change / 2


def _scores(solution: PolynomialFit, sensitivities: Array | None, block: Block) -> Array:
    """Return each row's corrected score. ``sensitivities`` are given if reliabilities were."""
    basis = solution.basis
    terms, y, variances = basis.unbiased(block)
    coef = basis.embedding @ solution.fit.coef
    correction = solution.fit.shrink * basis.hermite.error_times(terms, variances, coef)
    scores = (terms * (y - terms @ coef)[:, None] + correction) @ basis.embedding
    if sensitivities is not None:
        # A reliability makes the error a share of the column's variance, which each row moves.
        columns = basis.directions.argmax(axis=0)
        moments = basis.design.moments
        squares = (block.X[:, columns] - moments.mean[columns]) ** 2
        scores += (squares / moments.covariance.diagonal()[columns] - 1) @ sensitivities
    return scores
