"""Scores whose mean is zero at the true coefficients, whatever the law of true X.

All take the errors as normal. With z a row of the inner design, S its error covariance and b the
parameters:

    two classes   (y - expit(b'D)) D,   D = z + (y - 1/2) S b      (Stefanski and Carroll 1987)
    more          D = z + S b_y, and class k has the logit b_k'D - b_k'S b_k / 2
    counts        y z - m (z - S b),    m = exp(b'z - b'S b / 2)   (Nakamura 1990)

D is sufficient for the true row: given D, the class no longer depends on the true row. In the code,
``shift`` is S b and ``sufficient`` is D. There are ``size`` linear predictors, each with k
parameters.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._blocks.rows import Block
from ..._solvers.glm import log_exposure, weighted_products
from ..._solvers.glm_families import Binomial, Family, Multinomial
from ..._utils.linalg import Array
from .errors import InnerErrors


class Scores(ABC):
    """A block's scores at one value of the parameters. Rows lie on the last axis."""

    variance: Array  # (size, size, rows)

    def __init__(self, family: Family, errors: InnerErrors, params: Array, block: Block) -> None:
        self.family = family
        self.errors = errors
        self.params = params
        self.block = block
        self.z = errors.design.inner_columns(block.X)
        self.row_errors = errors.of(block)
        self.response = family.response(block.y[:, 0])
        self.weight = block.counts
        self.evaluate()

    @abstractmethod
    def evaluate(self) -> None:
        """Compute and keep what the other methods share."""

    @abstractmethod
    def rows(self) -> Array:
        """Return each row's score, ``(size * k, rows)``."""

    def total(self) -> Array:
        """Return the weighted sum of the rows' scores."""
        return self.rows() @ self.weight

    @abstractmethod
    def derivative(self) -> Array:
        """Return minus the derivative of `total` in the parameters."""

    @abstractmethod
    def sensitivity(self) -> Array:
        """Return the derivative of `total` in the columns' error variances, ``(size * k, p)``."""

    def first_stage_effect(self, sensitivity: Array) -> Array | float:
        """Return what each row adds to the mean score by moving the estimated error variances.

        They are estimated only if they come from a reliability. ``sensitivity`` is the mean of
        `sensitivity` over all rows.
        """
        if self.errors.unreliability is None:
            return 0.0
        contributions = self.errors.contributions(self.block).variance
        assert contributions is not None
        return sensitivity @ (contributions - self.errors.mean_covariance.diagonal()[:, None])


class BinaryConditionalScores(Scores):
    """The conditional score for two classes. The response is y - 1/2."""

    def evaluate(self) -> None:
        self.shift = self.row_errors.times(self.params[0])
        self.sufficient = self.shift * self.response
        self.sufficient += self.z
        _, mean, self.variance = self.family.evaluate(self.params @ self.sufficient)
        self.residual = (self.response - mean)[0]

    def rows(self) -> Array:
        return self.sufficient * self.residual

    def total(self) -> Array:
        return self.sufficient @ (self.residual * self.weight)

    def derivative(self) -> Array:
        variance = self.variance * self.weight
        response = self.response[0]
        # D depends on b, both inside the logit and as the multiplier of the residual.
        through_logit = _outer_sum(self.sufficient, variance[0, 0] * response, self.shift)
        through_multiplier = self.row_errors.total(self.weight * self.residual * response)
        return weighted_products(self.sufficient, variance) + through_logit - through_multiplier

    def sensitivity(self) -> Array:
        loadings = self.row_errors.loadings
        coef = self.params[0] @ loadings
        signed_weight = self.weight * self.response[0]
        through_logit = np.outer(self.sufficient @ (signed_weight * self.variance[0, 0]), coef**2)
        through_multiplier = signed_weight @ self.residual * loadings * coef
        return through_multiplier - through_logit


class MultinomialConditionalScores(Scores):
    """The conditional score for more than two classes."""

    family: Multinomial

    def evaluate(self) -> None:
        self.codes = self.block.y[:, 0].astype(int)
        self.class_params = self.family.contrasts @ self.params
        # The shape is (classes, k, rows), or (classes, k, 1) if all rows have the same errors.
        self.shifts = np.array([self.row_errors.times(b) for b in self.class_params])
        row_or_zero = np.arange(len(self.codes)) % self.shifts.shape[2]
        self.sufficient = self.z + self.shifts[self.codes, :, row_or_zero].T
        offsets = np.einsum("ck,cki->ci", self.class_params, self.shifts) / 2
        logits = self.class_params @ self.sufficient - offsets
        cumulant, self.mean, self.variance = self.family.of_logits(logits)
        self.residual = self.response - self.mean
        self.probabilities = np.exp(logits - cumulant)

    def rows(self) -> Array:
        return (self.residual[:, None] * self.sufficient).reshape(self.params.size, -1)

    def _mean_gradient(self, a: int) -> Array:
        """Return the weighted derivative of mean ``a`` in each logit, ``(classes, rows)``."""
        return self.weight * self.probabilities * (self.family.contrasts[:, [a]] - self.mean[a])

    def derivative(self) -> Array:
        size, k = self.params.shape
        total = weighted_products(self.sufficient, self.variance * self.weight)
        total = total.reshape(size, k, size, k)
        # As with two classes, b also acts through the shifts in the logits and in the multiplier.
        if self.shifts.shape[2] == 1:
            return (total + self._through_constant_shifts()).reshape(size * k, size * k)
        for a in range(size):
            gradient = self._mean_gradient(a)
            for c in range(size):
                weights = gradient * (self.response[c] - self.family.contrasts[:, [c]])
                total[a, :, c] += self.sufficient @ np.einsum("ci,cki->ik", weights, self.shifts)
                multiplier_weights = self.weight * self.residual[a] * self.response[c]
                total[a, :, c] -= self.row_errors.total(multiplier_weights)
        return total.reshape(size * k, size * k)

    def _through_constant_shifts(self) -> Array:
        """Return those terms of `derivative` when all rows have the same errors."""
        size, k = self.params.shape
        shifts = self.shifts[:, :, 0]
        by_class = (self.family.contrasts[:, :, None] * shifts[:, None]).reshape(len(shifts), -1)
        multipliers = (self.residual * self.weight) @ self.response.T
        total = -np.einsum("ac,kl->akcl", multipliers, self.row_errors.constant)
        for a in range(size):
            gradient = self._mean_gradient(a)
            by_row = (self.sufficient[:, None] * (shifts.T @ gradient)).reshape(k * k, -1)
            total[a] += (by_row @ self.response.T).reshape(k, k, size).swapaxes(1, 2)
            total[a] -= (self.sufficient @ gradient.T @ by_class).reshape(k, size, k)
        return total

    def sensitivity(self) -> Array:
        loadings = self.row_errors.loadings
        coef = self.class_params @ loadings
        row_coef = coef[self.codes]  # those of the class that each row has
        parts = []
        for a, residual in enumerate(self.residual):
            gradient = self._mean_gradient(a).T
            through_logits = self.sufficient @ (gradient @ coef * row_coef - gradient @ coef**2 / 2)
            through_multiplier = loadings * (self.weight * residual @ row_coef)
            parts.append(through_multiplier - through_logits)
        return np.vstack(parts)


class PoissonCorrectedScores(Scores):
    """The corrected score for counts."""

    def evaluate(self) -> None:
        shift = self.row_errors.times(self.params[0])
        eta = self.params @ self.z - self.params @ shift / 2 + log_exposure(self.block)
        # The Poisson cumulant equals the mean, and has the shape that is wanted here.
        self.mean, _, self.variance = self.family.evaluate(eta)
        self.shifted = self.z - shift

    def rows(self) -> Array:
        return self.response * self.z - self.mean * self.shifted

    def total(self) -> Array:
        return self.z @ (self.weight * self.response[0]) - self.shifted @ (self.weight * self.mean)

    def derivative(self) -> Array:
        through_multiplier = self.row_errors.total(self.weight * self.mean)
        return weighted_products(self.shifted, self.variance * self.weight) - through_multiplier

    def sensitivity(self) -> Array:
        loadings = self.row_errors.loadings
        coef = self.params[0] @ loadings
        weight = self.weight * self.mean
        through_mean = np.outer(self.shifted @ weight, coef**2 / 2)
        through_multiplier = weight.sum() * loadings * coef
        return through_mean + through_multiplier


def _outer_sum(left: Array, weight: Array, right: Array) -> Array:
    """Return the weighted sum of the rows' outer products. One ``right`` may serve all rows."""
    if right.shape[1] == 1:
        return np.outer(left @ weight, right)
    return (left * weight) @ right.T


def unbiased_scores(family: Family) -> type[Scores]:
    """Return the class of scores that suits a family."""
    if isinstance(family, Multinomial):
        return MultinomialConditionalScores
    if isinstance(family, Binomial):
        return BinaryConditionalScores
    return PoissonCorrectedScores
