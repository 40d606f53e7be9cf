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


@dataclass(frozen=True)
class Calibration:
    """Estimated true values, and the variances that they add to a prediction."""

    latent: Array  # (rows, columns)
    spread: Array  # (rows, targets) from the scatter of the true value round its estimate
    sampling: Array  # (rows, targets) from estimating mu and D, under normal theory, times n


def calibrate(
    X: Array, std: Array, mean: Array, latent: Array, observed: Array, coef: Array
) -> Calibration:
    """Calibrate rows. ``observed`` is the training covariance, ``coef`` is (targets, columns)."""
    latent, scale = unit_diagonal(latent)
    latent = positive_part(latent) * scale * scale[:, None]
    noisy = std.any(axis=0) & (observed.diagonal() > 0)
    exact, centred = ~noisy, X - mean
    precision = np.zeros_like(latent)
    precision[np.ix_(exact, exact)] = psd_inverse(latent[np.ix_(exact, exact)])
    # Takes a row to what the exact columns leave of the noisy ones, in standard units.
    scale = np.sqrt(observed.diagonal()[noisy])
    partial = (np.eye(len(mean)) - precision @ latent)[:, noisy] / scale
    inner, same = partial.T @ latent @ partial, bool((std == std[:1]).all())
    estimate, (spread, sampling) = X.copy(), np.empty((2, len(X), len(coef)))
    for rows in [slice(None)] if same else block_slices(len(X), inner.size):
        variance = (std[rows][: 1 if same else None, noisy] / scale) ** 2
        # The small ridge serves exact cells of columns that have no variance left.
        inverse = np.linalg.inv(inner + np.eye(len(scale)) * (variance[:, None] + 1e-13))
        solved = (inverse @ (centred[rows] @ partial)[:, :, None])[:, :, 0]
        estimate[rows, noisy] -= variance * solved * scale
        for target, slopes in enumerate(coef[:, noisy] * scale):
            leverage, pull = solved @ partial.T + centred[rows] @ precision, variance * slopes
            gain = (inverse @ pull[:, :, None])[:, :, 0]
            spread[rows, target] = np.maximum(((slopes - gain) * pull).sum(axis=1), 0)
            gain = gain @ partial.T
            sampling[rows, target] = (
                quadratic_forms(gain, observed) * (1 + quadratic_forms(leverage, observed))
                + (gain @ observed * leverage).sum(axis=1) ** 2
            )
    return Calibration(estimate, spread, sampling)


def reading_variance(scatter: float, stderr: float, y_error: Array) -> Array:
    """The variance to allow for a new reading of y, when the scatter's own is uncertain.

    A scatter found by subtraction can be near zero by chance. It is replaced by its mean under a
    normal law cut off at zero, and the total is widened as Student's t widens a 95% interval.
    """
    if stderr == 0:
        return scatter + y_error
    z = scatter / stderr
    hazard = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / special.ndtr(z)
    total = scatter + stderr * hazard + y_error
    return total + (1 + 1.96**2) / 4 * stderr**2 * (1 - hazard * (z + hazard)) / total
