"""The laws of y in generalised linear models, each with its natural link.

Rows lie on the last axis, and ``eta`` holds their linear predictors. A row's loss is
``cumulant(eta) - response . eta``, so its score is ``response - mean``, and its information is
``variance``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.linalg import helmert

from .._utils.linalg import Array

MAX_EXPONENT = 200.0  # a mean of exp(200) can be squared without overflow


@dataclass(frozen=True)
class Family:
    """The normal family, which gives least squares. It is also the base of the others."""

    name: ClassVar[str] = "linear"

    size: int = 1  # the number of linear predictors in a row

    @cached_property
    def contrasts(self) -> Array:
        """The matrix that takes the linear predictors to those that users see."""
        return np.ones((1, 1))

    def response(self, y: Array) -> Array:
        """Return the response, ``(size, rows)``, given numbers or class codes."""
        return y[None]

    def inverse_link(self, eta: Array) -> Array:
        """Return the prediction on the scale that users see: a mean of y, or a probability."""
        return eta

    def variance(self, prediction: Array) -> Array:
        """Return the variance function, given the result of `inverse_link`."""
        return np.ones(prediction.shape)

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the cumulant, and the mean and the variance of the response.

        Their shapes are ``(rows,)``, ``(size, rows)`` and ``(size, size, rows)``.
        """
        return eta[0] ** 2 / 2, eta, self.variance(eta)[None]


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, with the log link."""

    name: ClassVar[str] = "poisson"

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def variance(self, prediction: Array) -> Array:
        return prediction

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        mean = self.inverse_link(np.minimum(eta, MAX_EXPONENT))
        return mean[0], mean, self.variance(mean)[None]


@dataclass(frozen=True)
class Binomial(Family):
    """Two classes, with the logit link. The response is y - 1/2, which treats them alike."""

    name: ClassVar[str] = "logistic"

    def response(self, y: Array) -> Array:
        return y[None] - 0.5

    def inverse_link(self, eta: Array) -> Array:
        return special.expit(eta)

    def variance(self, prediction: Array) -> Array:
        return prediction * (1 - prediction)

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        # All three come from one exponential, the odds of the less likely class. It cannot
        # overflow, and it keeps the digits of the variance where a probability rounds to 1.
        magnitude = np.abs(eta)
        odds = np.exp(-magnitude)
        larger_probability = 1 / (1 + odds)
        cumulant = magnitude / 2 + np.log1p(odds)
        mean = np.copysign(larger_probability - 0.5, eta)
        variance = odds * larger_probability * larger_probability
        return cumulant[0], mean, variance[None]


@dataclass(frozen=True)
class Multinomial(Family):
    """``size + 1`` classes, whose logits sum to zero.

    ``eta`` holds the coordinates of the logits in an orthonormal basis, `contrasts`.
    """

    name: ClassVar[str] = "multinomial"

    @cached_property
    def contrasts(self) -> Array:
        return helmert(self.size + 1).T

    def response(self, y: Array) -> Array:
        return self.contrasts[y.astype(int)].T

    def inverse_link(self, eta: Array) -> Array:
        return special.softmax(self.contrasts @ eta, axis=0)

    def variance(self, prediction: Array) -> Array:
        return prediction * (1 - prediction)  # of each class's indicator

    def evaluate(self, eta: Array) -> tuple[Array, Array, Array]:
        return self.of_logits(self.contrasts @ eta)

    def of_logits(self, logits: Array) -> tuple[Array, Array, Array]:
        """Return what `evaluate` does, given the logits of all classes, ``(size + 1, rows)``."""
        basis = self.contrasts
        largest = logits.max(axis=0)  # subtracted, so that the exponentials cannot overflow
        probabilities = np.exp(logits - largest)
        total = probabilities.sum(axis=0)
        probabilities /= total
        mean = basis.T @ probabilities
        products = basis[:, :, None] * basis[:, None, :]
        second_moment = np.tensordot(products, probabilities, axes=(0, 0))
        return largest + np.log(total), mean, second_moment - mean[:, None] * mean


# The families that have one linear predictor. Saved models hold these names.
FAMILIES = {family.name: family for family in (Family(), Poisson(), Binomial())}


def logistic(n_classes: int) -> Family:
    """Return the family for that number of classes."""
    return Binomial() if n_classes == 2 else Multinomial(n_classes - 1)
