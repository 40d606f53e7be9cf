"""Regression calibration as scores: the ordinary ones, at the best linear estimate of true X.

With P the inverse of the rows' covariance and S the mean error covariance, that estimate is
``z - S P (z - mean)``, and the true row scatters round it with covariance ``V = S - S P S``. For
parameters b, that scatter makes a Poisson mean larger by ``exp(b'V b / 2)``.
"""

import numpy as np

from ..._blocks.design import Design
from ..._solvers.glm import log_exposure, weighted_products
from ..._solvers.glm_families import Poisson
from ..._utils.linalg import Array
from .errors import BlockErrors
from .scores import Scores

_ZERO_VARIANCE = 1e-9  # a variance of the inner design below this is taken for rounding


def mean_and_precision(design: Design) -> tuple[Array, Array]:
    """Return the mean of the inner design, and P."""
    mean = design.inner_columns(design.moments.mean[None, :-1])[:, 0]
    # The second moment is the identity, so the covariance is I - mean mean'. Its inverse is
    # Sherman and Morrison's. If the columns span a constant, it is its own pseudo-inverse.
    variance_along_mean = 1 - mean @ mean
    factor = 1 / variance_along_mean if variance_along_mean > _ZERO_VARIANCE else -1
    return mean, np.eye(len(mean)) + np.outer(mean, mean) * factor


class CalibrationScores(Scores):
    """The scores of maximum likelihood, with the calibrated rows in place of the observed ones."""

    def evaluate(self) -> None:
        mean, self.precision = mean_and_precision(self.errors.design)
        error = self.errors.inner_covariance
        self.centred = self.z - mean[:, None]
        self.shrinkage = error @ self.precision  # S P
        self.calibrated = self.z - self.shrinkage @ self.centred
        self.is_count = isinstance(self.family, Poisson)
        # The gradient of b'V b / 2, a term that only counts have.
        self.scatter_gradient = np.zeros(len(error))
        if self.is_count:
            self.scatter_gradient = (error - self.shrinkage @ error) @ self.params[0]
        scatter_term = self.scatter_gradient @ self.params[0] / 2
        eta = self.params @ self.calibrated + scatter_term + log_exposure(self.block)
        _, fitted, self.variance = self.family.evaluate(eta)
        self.residual = self.response - fitted

    def rows(self) -> Array:
        return (self.residual[:, None] * self.calibrated).reshape(self.params.size, -1)

    def derivative(self) -> Array:
        variance = self.variance * self.weight
        total = weighted_products(self.calibrated, variance)
        if self.is_count:
            total += np.outer(self.calibrated @ variance[0, 0], self.scatter_gradient)
        return total

    def sensitivity(self) -> Array:
        """Return the sums that `first_stage_effect` needs, ``(size, 1 + size * k, 1 + k)``.

        For each linear predictor, they are the sums of its residual, and of its variances times the
        calibrated row, each multiplied by ``(1, z - mean)``.
        """
        multiplier = (np.vstack([np.ones(len(self.weight)), self.centred]) * self.weight).T
        sums = []
        for residual, variances in zip(self.residual, self.variance, strict=True):
            information = [(self.calibrated * variance) @ multiplier for variance in variances]
            sums.append(np.vstack([residual @ multiplier, *information]))
        return np.array(sums)

    def first_stage_effect(self, sensitivity: Array) -> Array:
        """Return what each row adds to the mean score by moving the mean, the covariance and S.

        A row with ``c = z - mean`` and error covariance S_i moves the calibrated value of any
        other centred row x by ``S P c (1 + c'P x) - S_i P x``. That changes the other row's score
        directly, and through its linear predictors.
        """
        k = len(self.z)
        precision = self.precision
        row_errors = self.errors.contributions(self.block)  # S_i
        scaled = precision @ self.centred  # P c
        correction = self.shrinkage @ self.centred  # S P c
        # The change of each linear predictor, as coefficients of (1, x).
        eta_changes = [
            np.vstack([b @ correction, b @ correction * scaled - precision @ row_errors.times(b)])
            for b in self.params
        ]
        effects = []
        for sums in sensitivity:
            mean_residual = sums[0, 0]
            residual_moment = sums[0, 1:]
            effect = correction * (mean_residual + residual_moment @ scaled)
            effect -= row_errors.times(precision @ residual_moment)
            informations = sums[1:].reshape(-1, k, k + 1)
            for information, eta_change in zip(informations, eta_changes, strict=True):
                effect -= information @ eta_change
            effects.append(effect)
        if self.is_count:
            scatter_change = self._scatter_change(row_errors, correction)
            effects[0] -= np.outer(sensitivity[0, 1:, 0], scatter_change / 2)
        return np.vstack(effects)

    def _scatter_change(self, row_errors: BlockErrors, correction: Array) -> Array:
        """Return each row's first-order effect on ``b'V b``, through S and through P."""
        b = self.params[0]
        error = self.errors.inner_covariance
        error_change = row_errors.times(b) - (error @ b)[:, None]  # (S_i - S) b
        shrunk = b @ self.shrinkage  # b'S P
        return (b - 2 * shrunk) @ error_change + (b @ correction) ** 2 - shrunk @ error @ b
