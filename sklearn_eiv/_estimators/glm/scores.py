"""Scores whose mean is zero at the true coefficients, whatever the law of true X.

All take the errors as normal. With z a row of the inner design, S its error covariance and b the
parameters:

    two classes   (y - expit(b'D)) D,   D = z + (y - 1/2) S b      (Stefanski and Carroll 1987)
    more          D = z + S b_y, and class k has the logit b_k'D - b_k'S b_k / 2
    counts        y z - m (z - S b),    m = exp(b'z - b'S b / 2)   (Nakamura 1990)

D is sufficient for the true row, so given D the class no longer depends on that.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._blocks.rows import Block
from ..._solvers.glm import log_exposure, weighted_products
from ..._solvers.glm_families import Binomial, Family, Multinomial
from ..._utils.linalg import Array
from .errors import Errors


class Scores(ABC):
    """A block's scores at some parameters. Rows lie on the last axis."""

    variance: Array  # (size, size, rows)

    def __init__(self, family: Family, errors: Errors, params: Array, block: Block) -> None:
        self.family, self.errors, self.params, self.block = family, errors, params, block
        self.z, self.own = errors.design.inner_columns(block.X), errors.of(block)
        self.response, self.weight = family.response(block.y[:, 0]), block.counts
        self.evaluate()

    @abstractmethod
    def evaluate(self) -> None: ...

    @abstractmethod
    def rows(self) -> Array:
        """Each row's score, ``(size * k, rows)``."""

    def total(self) -> Array:
        return self.rows() @ self.weight

    @abstractmethod
    def derivative(self) -> Array:
        """Minus that of the total, in the parameters."""

    @abstractmethod
    def sensitivity(self) -> Array:
        """Sums from which `through_errors` finds the effect of estimating the errors."""

    def through_errors(self, sensitivity: Array) -> Array | float:
        """What each row adds to the mean score, through its share of the estimated variances."""
        if self.errors.unreliability is None:
            return 0.0
        shares = self.errors.shares(self.block).variance
        assert shares is not None
        return sensitivity @ (shares - self.errors.mean.diagonal()[:, None])


class TwoClasses(Scores):
    def evaluate(self) -> None:
        self.pull = self.own.times(self.params[0])
        self.sufficient = self.pull * self.response
        self.sufficient += self.z
        _, mean, self.variance = self.family.evaluate(self.params @ self.sufficient)
        self.residual = (self.response - mean)[0]

    def rows(self) -> Array:
        return self.sufficient * self.residual

    def total(self) -> Array:
        return self.sufficient @ (self.residual * self.weight)

    def derivative(self) -> Array:
        variance, sign = self.variance * self.weight, self.response[0]
        moved = _products(self.sufficient, variance[0, 0] * sign, self.pull)
        own = self.own.total(self.weight * self.residual * sign)
        return weighted_products(self.sufficient, variance) + moved - own

    def sensitivity(self) -> Array:
        signed, coef = self.weight * self.response[0], self.params[0] @ self.own.loadings
        through_logit = np.outer(self.sufficient @ (signed * self.variance[0, 0]), coef**2)
        return signed @ self.residual * self.own.loadings * coef - through_logit


class ManyClasses(Scores):
    family: Multinomial

    def evaluate(self) -> None:
        self.of_classes, codes = self.family.contrasts @ self.params, self.block.y[:, 0].astype(int)
        self.pulls = np.array([self.own.times(row) for row in self.of_classes])
        self.sufficient = (
            self.z + self.pulls[codes, :, np.arange(len(codes)) % self.pulls.shape[2]].T
        )
        logits = (
            self.of_classes @ self.sufficient
            - np.einsum("ck,cki->ci", self.of_classes, self.pulls) / 2
        )
        total, self.mean, self.variance = self.family.of_logits(logits)
        self.residual, self.chance, self.codes = (
            self.response - self.mean,
            np.exp(logits - total),
            codes,
        )

    def rows(self) -> Array:
        return (self.residual[:, None] * self.sufficient).reshape(self.params.size, -1)

    def _effects(self, a: int) -> Array:
        """Of each class's logit on one mean, by the weights."""
        return self.weight * self.chance * (self.family.contrasts[:, [a]] - self.mean[a])

    def derivative(self) -> Array:
        (size, k), pulls = self.params.shape, self.pulls
        total = weighted_products(self.sufficient, self.variance * self.weight).reshape(
            size, k, size, k
        )
        for a, c in np.ndindex(size, size):
            weights = self._effects(a) * (self.response[c] - self.family.contrasts[:, [c]])
            if pulls.shape[2] == 1:
                total[a, :, c] += self.sufficient @ weights.T @ pulls[:, :, 0]
            else:
                total[a, :, c] += self.sufficient @ np.einsum("ci,cki->ik", weights, pulls)
            total[a, :, c] -= self.own.total(self.weight * self.residual[a] * self.response[c])
        return total.reshape(size * k, size * k)

    def sensitivity(self) -> Array:
        coef, parts = self.of_classes @ self.own.loadings, []
        for a, residual in enumerate(self.residual):
            effects, own = self._effects(a).T, coef[self.codes]
            through_logits = self.sufficient @ (effects @ coef * own - effects @ coef**2 / 2)
            parts.append(self.own.loadings * (self.weight * residual @ own) - through_logits)
        return np.vstack(parts)


class Counts(Scores):
    def evaluate(self) -> None:
        pull = self.own.times(self.params[0])
        eta = self.params @ self.z - self.params @ pull / 2 + log_exposure(self.block)
        self.mean, _, self.variance = self.family.evaluate(eta)
        self.tilted = self.z - pull

    def rows(self) -> Array:
        return self.response * self.z - self.mean * self.tilted

    def total(self) -> Array:
        return self.z @ (self.weight * self.response[0]) - self.tilted @ (self.weight * self.mean)

    def derivative(self) -> Array:
        own = self.own.total(self.weight * self.mean)
        return weighted_products(self.tilted, self.variance * self.weight) - own

    def sensitivity(self) -> Array:
        weight, coef = self.weight * self.mean, self.params[0] @ self.own.loadings
        return np.outer(self.tilted @ weight, coef**2 / 2) + weight.sum() * self.own.loadings * coef


def _products(left: Array, weight: Array, right: Array) -> Array:
    """The weighted sum of the rows' outer products, where ``right`` may be one for all."""
    if right.shape[1] == 1:
        return np.outer(left @ weight, right)
    return (left * weight) @ right.T


def unbiased_scores(family: Family) -> type[Scores]:
    """The kind that suits a family."""
    if isinstance(family, Multinomial):
        return ManyClasses
    return TwoClasses if isinstance(family, Binomial) else Counts
