"""The rows' error covariances, in inner coordinates."""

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
        """``(k, rows)``, or ``(k, 1)`` if all rows are alike."""
        if self.variance is None:
            return (self.constant @ vector)[:, None]
        return (self.loadings * (vector @ self.loadings)) @ self.variance

    def total(self, weight: Array) -> Array:
        """Their weighted sum."""
        if self.variance is None:
            return self.constant * weight.sum()
        return (self.loadings * (self.variance @ weight)) @ self.loadings.T


@dataclass(frozen=True)
class Errors:
    """What is stated, for all rows."""

    design: Design
    mean: Array  # (p, p) over the rows, in the user's units
    unreliability: Array | None  # if that was estimated from the columns' variances

    @cached_property
    def loadings(self) -> Array:
        """Takes an error of the columns to one of the inner design."""
        return np.pad(self.design.whiten.T, ((int(self.design.fit_intercept), 0), (0, 0)))

    @cached_property
    def inner(self) -> Array:
        return self.loadings @ self.mean @ self.loadings.T

    def of(self, block: Block) -> BlockErrors:
        std = block.errors.get("x_error_std")
        return BlockErrors(self.inner, self.loadings, None if std is None else std.T**2)

    def shares(self, block: Block) -> BlockErrors:
        """The rows' shares of ``mean``, whose scatter is its sampling error."""
        if self.unreliability is None:
            return self.of(block)
        squares = (block.X - self.design.moments.mean[:-1]) ** 2
        return BlockErrors(self.inner, self.loadings, (squares * self.unreliability).T)
