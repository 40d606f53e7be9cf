"""The laws of y in generalised linear models, each with its natural link.

Rows lie on the last axis. A row's loss is ``cumulant(eta) - response . eta``, so its score is
``response - mean``, and its information is ``variance``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from .._utils.linalg import Array

MAX_EXPONENT = 200.0  # leaves room to square a mean


@dataclass(frozen=True)
class Family:
    """Least squares, and the base of the others."""

    size: int = 1  # the linear predictors of a row

    @cached_property
    def contrasts(self) -> Array:
        """Takes the linear predictors to those that users see."""
        return np.ones((1, 1))

    def response(self, y: Array) -> Array:
        """``(size, rows)``, from numbers or class codes."""
        return y[None]

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        """The cumulant ``(rows,)``, mean ``(size, rows)`` and variance ``(size, size, rows)``."""
        return eta[0] ** 2 / 2, eta, np.ones((1, *eta.shape))


@dataclass(frozen=True)
class Poisson(Family):
    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(np.minimum(eta, MAX_EXPONENT))
        return mean[0], mean, mean[None]


@dataclass(frozen=True)
class Binomial(Family):
    """The response is y - 1/2, so that the classes are alike."""

    def response(self, y: Array) -> Array:
        return y[None] - 0.5

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        size = np.abs(eta)
        odds = np.exp(-size)
        likelier = 1 / (1 + odds)
        mean = np.copysign(likelier - 0.5, eta)
        return (size / 2 + np.log1p(odds))[0], mean, (odds * likelier * likelier)[None]


@dataclass(frozen=True)
class Multinomial(Family):
    """The logits of ``size + 1`` classes sum to zero, and eta is an orthonormal basis of those."""

    @cached_property
    def contrasts(self) -> Array:
        return helmert(self.size + 1).T

    def response(self, y: Array) -> Array:
        return self.contrasts[y.astype(int)].T

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        return self.of_logits(self.contrasts @ eta)

    def of_logits(self, logits: Array) -> tuple[Array, Array, Array]:
        top, basis = logits.max(axis=0), self.contrasts
        chance = np.exp(logits - top)
        total = chance.sum(axis=0)
        chance /= total
        mean = basis.T @ chance
        second = np.tensordot(basis[:, :, None] * basis[:, None, :], chance, axes=(0, 0))
        return top + np.log(total), mean, second - mean[:, None] * mean


def logistic(n_classes: int) -> Family:
    """The family for so many classes."""
    return Binomial() if n_classes == 2 else Multinomial(n_classes - 1)
