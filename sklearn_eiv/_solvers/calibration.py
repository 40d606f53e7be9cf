"""Prediction from new rows that have additive errors of their own.

With true values of mean ``mu`` and covariance ``D``, and a row's error covariance ``S``, the best
linear estimate of its true value is ``x - S (D + S)^-1 (x - mu)``. Only the columns that have an
error enter a solve: the others are conditioned on once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._blocks.rows import block_slices
from .._utils.linalg import Array, positive_part, psd_inverse, quadratic_forms, unit_diagonal

_RIDGE = 1e-13  # serves the exact cells of columns that have no variance left


@dataclass(frozen=True)
class Calibration:
    """Estimated true values, and the variances that they add to a prediction."""

    latent: Array  # (rows, columns)
    spread: Array  # (rows, targets) from the scatter of the true value round its estimate
    sampling: Array  # (rows, targets) from estimating mu and D, under normal theory, times n


def calibrate(
    X: Array, std: Array, mean: Array, latent: Array, observed: Array, coef: Array
) -> Calibration:
    """Return the calibration of rows whose cells have errors of these standard deviations.

    ``latent`` and ``observed`` are the covariances of the true and the observed training columns.
    ``coef`` is (targets, columns).
    """
    correlation, latent_std = unit_diagonal(latent)
    latent = positive_part(correlation) * latent_std * latent_std[:, None]
    noisy = std.any(axis=0) & (observed.diagonal() > 0)
    exact = np.ix_(~noisy, ~noisy)
    exact_precision = np.zeros_like(latent)
    exact_precision[exact] = psd_inverse(latent[exact])
    # This takes a row to what the exact columns leave of the noisy ones, in standard units.
    scale = np.sqrt(observed.diagonal()[noisy])
    to_residual = (np.eye(len(mean)) - exact_precision @ latent)[:, noisy] / scale
    residual_covariance = to_residual.T @ latent @ to_residual

    centred = X - mean
    estimate = X.copy()
    spread, sampling = np.empty((2, len(X), len(coef)))
    # Rows with equal errors share one inverse.
    equal_errors = bool((std == std[:1]).all())
    blocks = [slice(None)] if equal_errors else block_slices(len(X), residual_covariance.size)
    for rows in blocks:
        error_variance = (std[rows][: 1 if equal_errors else None, noisy] / scale) ** 2
        error_covariance = np.eye(len(scale)) * (error_variance[:, None] + _RIDGE)
        inverse = np.linalg.inv(residual_covariance + error_covariance)
        solved = (inverse @ (centred[rows] @ to_residual)[:, :, None])[:, :, 0]
        estimate[rows, noisy] -= error_variance * solved * scale
        leverage = solved @ to_residual.T + centred[rows] @ exact_precision
        for target, slopes in enumerate(coef[:, noisy] * scale):
            pull = error_variance * slopes
            attenuation = (inverse @ pull[:, :, None])[:, :, 0]
            spread[rows, target] = np.maximum(((slopes - attenuation) * pull).sum(axis=1), 0)
            attenuation = attenuation @ to_residual.T
            # This is the variance of a bilinear form in the sample mean and covariance.
            sampling[rows, target] = (
                quadratic_forms(attenuation, observed) * (1 + quadratic_forms(leverage, observed))
                + (attenuation @ observed * leverage).sum(axis=1) ** 2
            )
    return Calibration(estimate, spread, sampling)


def reading_variance(scatter: float, stderr: float, y_error: Array) -> Array:
    """Return the variance to allow for a new reading of y, when the scatter's own is uncertain.

    A scatter found by subtraction can be near zero by chance. It is replaced by its mean under a
    normal law cut off at zero, and the total is widened as Student's t widens a 95% interval.
    """
    if stderr == 0:
        return scatter + y_error
    z = scatter / stderr
    hazard = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / special.ndtr(z)
    total = scatter + stderr * hazard + y_error
    variance_of_scatter = stderr**2 * (1 - hazard * (z + hazard))
    return total + (1 + 1.96**2) / 4 * variance_of_scatter / total
