"""Satterthwaite's degrees of freedom for a sandwich, from how unevenly the rows share a contrast.

For a contrast c of the inner parameters, a row's share is ``w = (c' bread z)^2``, summed within
clusters, and Student's t takes ``sum(w)^2 / sum(w^2)`` degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._utils.linalg import Array, quadratic_forms


@lru_cache(maxsize=32)
def _pairs(k: int) -> tuple[Array, ...]:
    return np.triu_indices(k)


def pair_products(left: Array) -> Array:
    """Each column's products ``z_j z_l`` for j <= l: ``(k, rows)`` to ``(k (k + 1) / 2, rows)``."""
    first, second = _pairs(len(left))
    return left[first] * left[second]


def keeps_fourth_moments(k: int, n_rows: int) -> bool:
    """Whether those of z cost little time, and little room in a saved model."""
    return k <= 21 and n_rows < 200_000 and n_rows * (k * (k + 1) / 2) ** 2 <= 3e7


@dataclass(frozen=True, eq=False)
class SatterthwaiteDof:
    """The sums of w and of its square, as forms in ``d = bread' c``."""

    bread: Array  # (k, k)
    second: Array  # (k, k) gives sum(w)
    known: Array  # (any, k) the d of the user's parameters,
    known_dof: Array  # and their degrees of freedom
    fourth: Array | None  # over `pair_products`, gives sum(w^2) for any d
    most: float  # n - k, or one less than the clusters

    def dof(self, contrasts: Array) -> Array:
        """Of each row of ``(any, k)`` contrasts."""
        d = contrasts @ self.bread
        size = np.sqrt(np.abs(quadratic_forms(d, self.second)))
        d = d / np.where(size > 0, size, np.inf)[:, None]
        share = self._interpolated(d) if self.fourth is None else self._exact(d, self.fourth)
        return np.clip(1 / np.maximum(share, 1e-300), min(1, self.most), self.most)

    def _exact(self, d: Array, fourth: Array) -> Array:
        first, second = _pairs(d.shape[1])
        return quadratic_forms(pair_products(d.T).T * (2 - (first == second)), fourth)

    def _interpolated(self, d: Array) -> Array:
        """One over the degrees of freedom, from the parameters that the contrast is like.

        Fourth cumulants add with the fourth powers of the correlations, if those parameters'
        columns are independent. The contrast of one parameter gets that parameter's own.
        """
        size = np.sqrt(np.abs(quadratic_forms(self.known, self.second)))
        likeness = (d @ self.second @ self.known.T / np.where(size > 0, size, np.inf)) ** 4
        shares = 1 / self.known_dof
        normal = min(3 / self.most, shares.max())
        mixed = normal + likeness @ (shares - normal) / np.maximum(likeness.sum(axis=1), 1)
        nearest = likeness.argmax(axis=1)
        return np.where(likeness.max(axis=1) > 1 - 1e-12, shares[nearest], mixed)


@dataclass(frozen=True)
class CovarianceEstimate:
    """A covariance of inner parameters, and what a sandwich knows of its own precision."""

    matrix: Array
    clusters: int = 0
    tails: SatterthwaiteDof | None = None

    def leading(self, stop: int) -> "CovarianceEstimate":
        """Of the first parameters."""
        return CovarianceEstimate(self.matrix[:stop, :stop], self.clusters, self.tails)


def tails_of_rows(z: Array, counts: Array, jacobian: Array) -> SatterthwaiteDof:
    """Those of least squares on rows in memory, shaped ``(k, rows)``."""
    second, products = (z * counts) @ z.T, pair_products(z)
    bread, fourth = np.linalg.pinv(second), (products * counts) @ products.T
    tails = SatterthwaiteDof(
        bread, second, jacobian @ bread, np.zeros(0), fourth, counts.sum() - len(z)
    )
    return replace(tails, known_dof=tails.dof(jacobian))
