"""A fitted model's residuals on given rows, and what the errors do to them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import Array
from .rows import Block


@dataclass(frozen=True)
class Residuals:
    """One target's residuals in a block."""

    block: Block  # its X holds the terms
    residual: Array
    pull: Array  # (rows, terms): minus the covariance of the terms' errors with the residual
    excess: Array  # what the terms' errors add to the residual's variance
    variance: Array  # the residual's variance
    error_total: Callable[[Array], Array] | None  # sums the terms' error covariances, by weights


def latent_values(part: Residuals) -> Array:
    """Return estimates of the true terms: each row less the errors that its residual reveals."""
    ratio = np.divide(part.residual, part.variance, where=part.variance > 0, out=0 * part.residual)
    return part.block.X + part.pull * ratio[:, None]


def standardized(part: Residuals) -> Array:
    """Divide each residual by its standard deviation under the model."""
    std = np.sqrt(np.maximum(part.variance, 0))
    return np.divide(part.residual, std, where=std > 0, out=0 * part.residual)
