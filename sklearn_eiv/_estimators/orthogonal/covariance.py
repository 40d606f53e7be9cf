"""Gleser's covariance of orthogonal regression, and the sandwich. The notation is `solver`'s."""

from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance.fast_path import PlainScores
from ..._covariance.sandwich import row_products, sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array, psd_inverse
from .solver import OrthogonalFit, project


def model_covariance(design: Design, fit: OrthogonalFit) -> Array:
    """Return Gleser's limit, ``sigma^2 Omega (x) Delta^-1 cov(u) Delta^-1 / n``."""
    projection = project(design, fit.shape, fit.slopes)
    root = np.linalg.solve(projection.latent_covariance(fit.error_scale), projection.latent_root.T)
    over_params = design.padded(root @ root.T, 1.0)
    over_targets = fit.error_scale / design.dof * projection.omega
    if len(over_targets) == 1:
        return over_targets * over_params
    return np.kron(over_targets, over_params)


def robust_covariance(rows: Rows, design: Design, fit: OrthogonalFit) -> CovarianceEstimate:
    """Return the sandwich of the estimating equations ``sum u e' = 0``."""
    projection = project(design, fit.shape, fit.slopes)
    n_targets = len(projection.omega)
    # The mean of e e' over Omega, which for one target is sigma^2.
    scale = projection.residual_root.T @ projection.residual_root @ psd_inverse(projection.omega)
    latent_moment = design.padded(projection.latent_root.T @ projection.latent_root, 1.0)
    derivative = np.kron(np.eye(n_targets), latent_moment)
    derivative -= np.kron(scale, design.padded(projection.remaining_error))

    coef = design.whiten @ fit.slopes
    gain = design.loadings().T @ projection.gain
    plain = None
    if n_targets == 1:
        zeros = np.zeros(len(coef))
        plain = PlainScores(coef[:, 0], zeros, zeros, -gain[:, 0])
    scores = partial(_scores, design, coef, gain)
    return sandwich(rows, design, np.linalg.inv(derivative), scores, plain)


def _scores(design: Design, coef: Array, gain: Array, block: Block) -> tuple[Array, Array]:
    """Return each row's scores for the levels, e, and for the slopes, the products of e and u."""
    # The centred X and y are new arrays, and become u and e in place.
    latent, residual = design.centred(block)
    residual -= latent @ coef
    latent -= residual @ gain.T
    return residual, row_products(residual, latent)
