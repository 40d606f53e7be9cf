"""Confidence sets for orthogonal regression: Gleser's ellipsoid, and the exact test inverted."""

import numpy as np
from scipy import special

from ..._blocks.design import Design
from ..._utils.linalg import Array, positive_part, psd_inverse
from ..._utils.random import Seed, make_generator
from .solver import OrthogonalFit, project
from .wishart import draw_fits

CALIBRATION_DRAWS = 20_000
_BATCH = 2000  # draws that are held at once


def region_precision(design: Design, fit: OrthogonalFit) -> Array:
    """Return the matrix of (2.14) over the user's coefficients, with ``D_max - n sigma^2 I``."""
    at = project(design, fit.shape, fit.slopes)
    latent = at.latent_covariance(fit.error_scale) @ design.loadings()
    slopes = latent.T @ np.linalg.solve(at.latent_root.T @ at.latent_root, latent)
    return np.kron(psd_inverse(at.omega) * (design.n / fit.error_scale), slopes)


def simulated_cutoff(design: Design, fit: OrthogonalFit, level: float, random_state: Seed) -> float:
    """Return the quantile of the statistic (2.14) when the fitted model is the truth."""
    first = design.n_exact  # the noisy columns follow the exact ones
    r = len(design.y_centre)
    projection = project(design, fit.shape, fit.slopes)
    latent = projection.latent_covariance(fit.error_scale)[first:, first:]
    error = fit.error_scale * fit.shape[first:, first:]
    # A Cholesky factor makes the errors spherical (the appendix, with A.5 corrected). The ridge
    # admits singular shapes, and changes the law of the statistic by about as much.
    sizes = np.where(error.diagonal() > 0, error.diagonal(), fit.pencil.scale**2)
    root = np.linalg.cholesky(error + 1e-8 * np.diag(sizes))
    coef = np.linalg.solve(root[-r:, -r:], fit.slopes[first:].T @ root[:-r, :-r] - root[-r:, :-r])
    whiten = np.linalg.inv(root[:-r, :-r])
    values, vectors = np.linalg.eigh(positive_part(whiten @ latent @ whiten.T))
    # Beyond this signal the law no longer changes, and rounding would.
    latent_root = (vectors * np.sqrt(np.clip(values, 0, 1e8))).T
    rng = make_generator(random_state)
    n_free = design.n - design.fit_intercept - first
    statistic = [
        draw_fits(coef, latent_root, design.n, n_free, _BATCH, rng, n_exact=first).statistic
        for _ in range(CALIBRATION_DRAWS // _BATCH)
    ]
    return float(np.quantile(statistic, level))


def exact_statistic(design: Design, fit: OrthogonalFit, coef: Array) -> float:
    """Return the number of slopes times the F statistic of e on u, both taken at ``coef``.

    Under normal errors u is independent of e at the true coefficients, so this is an ordinary
    regression test.
    """
    at = project(design, fit.shape, (design.loadings() @ coef)[:, None])
    residual = at.residual_root[:, 0]
    fitted = at.latent_root @ np.linalg.lstsq(at.latent_root, residual, rcond=None)[0]
    explained = fitted @ fitted
    unexplained = (residual - fitted) @ (residual - fitted)
    if not design.residual_root.any():
        return 0.0 if explained <= 1e-24 * (design.least_squares**2).sum() else np.inf
    return float(design.dof * explained / unexplained)


def slope_set(design: Design, fit: OrthogonalFit, level: float) -> list[tuple[float, float]]:
    """Return the arc round the estimate on which the exact test accepts the one noisy slope.

    Write a relation as ``w1 + t w2``, in eigenvectors of unit moment, and g for the ratio of the
    eigenvalues. Then ``F = dof * (t (1 - g) / (1 + g t^2))^2``, which is a quadratic in t.
    """
    pencil = fit.pencil
    unit = design.whiten[design.kept[-1], -1]
    ratio = pencil.data[0] * pencil.error[1] / (pencil.error[0] * pencil.data[1])
    bound = special.stdtrit(design.dof, (1 + level) / 2) / np.sqrt(design.dof)
    discriminant = (1 - ratio) ** 2 - 4 * bound**2 * ratio
    if discriminant <= 0:
        return [(-np.inf, np.inf)]
    t = 2 * bound / (1 - ratio + np.sqrt(discriminant)) * np.sqrt(pencil.data[0] / pencil.data[1])
    ends = pencil.vectors[:, :1] + pencil.vectors[:, 1:] * [-t, t]
    with np.errstate(divide="ignore"):
        low, high = sorted(map(float, -ends[0] / ends[1] * unit))
    if ends[1, 0] * ends[1, 1] > 0:
        return [(low, high)]
    return [(-np.inf, low), (high, np.inf)]
