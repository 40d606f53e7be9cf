"""Regression calibration as scores: the ordinary ones, at the best linear estimate of true X.

With P the inverse of the rows' covariance and S the mean error covariance, that estimate is
``z - S P (z - mean)``, and the true row scatters round it with covariance ``V = S - S P S``. A
Poisson mean is larger by ``exp(b'V b / 2)`` for that.
"""

import numpy as np

from ..._blocks.design import Design
from ..._solvers.glm import log_exposure, weighted_products
from ..._solvers.glm_families import Poisson
from ..._utils.linalg import Array
from .scores import Scores


def centring(design: Design) -> tuple[Array, Array]:
    """The mean of the inner design, and P. Its second moment is the identity."""
    mean = design.inner_columns(design.moments.mean[None, :-1])[:, 0]
    rest = 1 - mean @ mean
    return mean, np.eye(len(mean)) + np.outer(mean, mean) * (1 / rest if rest > 1e-9 else -1)


class Calibrated(Scores):
    def evaluate(self) -> None:
        (mean, self.precision), error = centring(self.errors.design), self.errors.inner
        self.centred, self.gain = self.z - mean[:, None], error @ self.precision
        self.estimate = self.z - self.gain @ self.centred
        self.is_count = isinstance(self.family, Poisson)
        self.spread = (error - self.gain @ error) @ self.params[0] * self.is_count
        eta = (
            self.params @ self.estimate
            + self.spread @ self.params[0] / 2
            + log_exposure(self.block)
        )
        _, fitted, self.variance = self.family.evaluate(eta)
        self.residual = self.response - fitted

    def rows(self) -> Array:
        return (self.residual[:, None] * self.estimate).reshape(self.params.size, -1)

    def derivative(self) -> Array:
        variance = self.variance * self.weight
        total = weighted_products(self.estimate, variance)
        return (
            total + np.outer(self.estimate @ variance[0, 0], self.spread)
            if self.is_count
            else total
        )

    def sensitivity(self) -> Array:
        """For each mean, the sums of its residual and its information, times ``(1, z - mean)``."""
        both = (np.vstack([np.ones(len(self.weight)), self.centred]) * self.weight).T
        return np.array(
            [
                np.vstack([residual @ both, *((self.estimate * own) @ both for own in variance)])
                for residual, variance in zip(self.residual, self.variance, strict=True)
            ]
        )

    def through_errors(self, sensitivity: Array) -> Array:
        """A row moves the mean, the covariance and S, and so every row's estimate."""
        shares, precision, k = self.errors.shares(self.block), self.precision, len(self.z)
        lever, pull, parts = precision @ self.centred, self.gain @ self.centred, []
        along = [
            np.vstack([b @ pull, b @ pull * lever - precision @ shares.times(b)])
            for b in self.params
        ]
        for (level, *rest), information in zip(sensitivity[:, 0], sensitivity[:, 1:], strict=True):
            change = pull * (level + rest @ lever) - shares.times(precision @ rest)
            for own, moved in zip(information.reshape(-1, k, k + 1), along, strict=True):
                change -= own @ moved
            parts.append(change)
        if self.is_count:
            b, error = self.params[0], self.errors.inner
            own, back = shares.times(b) - (error @ b)[:, None], b @ self.gain
            spread = (b - 2 * back) @ own + (b @ pull) ** 2 - back @ error @ b
            parts[0] -= np.outer(sensitivity[0, 1:, 0], spread / 2)
        return np.vstack(parts)
