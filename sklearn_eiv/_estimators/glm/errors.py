"""The rows' error covariances, in inner coordinates.

X has p columns, and the inner design has k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block
from ..._utils.linalg import Array


@dataclass(frozen=True)
class BlockErrors:
    """Each row's covariance is ``constant``, or else ``loadings diag(variance) loadings'``."""

    constant: Array  # (k, k)
    loadings: Array  # (k, p)
    variance: Array | None = None  # (p, rows)

    def times(self, vector: Array) -> Array:
        """Return each row's covariance times a vector: ``(k, rows)``, or ``(k, 1)`` if constant."""
        if self.variance is None:
            return (self.constant @ vector)[:, None]
        return (self.loadings * (vector @ self.loadings)) @ self.variance

    def total(self, weight: Array) -> Array:
        """Return the weighted sum of the rows' covariances."""
        if self.variance is None:
            return self.constant * weight.sum()
        return (self.loadings * (self.variance @ weight)) @ self.loadings.T


@dataclass(frozen=True)
class InnerErrors:
    """The stated errors of all rows, as errors of the inner design."""

    design: Design
    mean_covariance: Array  # (p, p) over the rows, in the user's units
    unreliability: Array | None  # 1 - reliability, if the variances were estimated from that

    @cached_property
    def loadings(self) -> Array:
        """The ``(k, p)`` matrix that takes an error of the columns to one of the inner design."""
        return np.pad(self.design.whiten.T, ((int(self.design.fit_intercept), 0), (0, 0)))

    @cached_property
    def inner_covariance(self) -> Array:
        """The mean error covariance of the inner design, ``(k, k)``."""
        return self.loadings @ self.mean_covariance @ self.loadings.T

    def of(self, block: Block) -> BlockErrors:
        """Return the error covariances of a block's rows."""
        std = block.errors.get("x_error_std")
        variance = None if std is None else std.T**2
        return BlockErrors(self.inner_covariance, self.loadings, variance)

    def contributions(self, block: Block) -> BlockErrors:
        """Return the rows' terms in ``mean_covariance``, whose scatter gives its sampling error."""
        if self.unreliability is None:
            return self.of(block)
        squares = (block.X - self.design.moments.mean[:-1]) ** 2
        return BlockErrors(self.inner_covariance, self.loadings, (squares * self.unreliability).T)
