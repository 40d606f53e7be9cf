"""Satterthwaite's degrees of freedom for a sandwich, from how unevenly the rows share a contrast.

For a contrast c of the inner parameters, a row's share is ``w = (c' bread z)^2``, summed within
clusters, and Student's t takes ``sum(w)^2 / sum(w^2)`` degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._utils.linalg import TINY, Array, quadratic_forms

# The fourth moments of z are a square matrix of side k (k + 1) / 2, which a saved model holds.
# These limits keep it small, and the multiplications that sum it few.
_MAX_PARAMETERS = 21
_MAX_ROWS = 200_000
_MAX_MULTIPLICATIONS = 3e7
_SAME_DIRECTION = 1 - 1e-12  # a correlation's fourth power that is 1, to within rounding


@lru_cache(maxsize=32)
def _upper_triangle(k: int) -> tuple[Array, ...]:
    return np.triu_indices(k)


def pair_products(left: Array) -> Array:
    """Return each column's ``z_j z_l`` for j <= l, as ``(k (k + 1) / 2, rows)``."""
    first, second = _upper_triangle(len(left))
    return left[first] * left[second]


def keeps_fourth_moments(k: int, n_rows: int) -> bool:
    """Tell whether the fourth moments of z cost little time, and little room in a saved model."""
    multiplications = n_rows * (k * (k + 1) / 2) ** 2
    return k <= _MAX_PARAMETERS and n_rows < _MAX_ROWS and multiplications <= _MAX_MULTIPLICATIONS


@dataclass(frozen=True, eq=False)
class SatterthwaiteDof:
    """The sums of w and of its square, as forms in ``d = bread' c``."""

    bread: Array  # (k, k)
    second: Array  # (k, k) gives sum(w)
    known: Array  # (any, k) the d of each of the user's parameters
    known_dof: Array  # the degrees of freedom of those parameters
    fourth: Array | None  # over `pair_products`, gives sum(w^2) for any d
    most: float  # the upper limit: n - k, or one less than the number of clusters

    def dof(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of ``(any, k)`` contrasts."""
        d = contrasts @ self.bread
        size = np.sqrt(np.abs(quadratic_forms(d, self.second)))
        # With sum(w) scaled to 1, the degrees of freedom are one over sum(w^2).
        d = d / np.where(size > 0, size, np.inf)[:, None]
        inverse_dof = self._interpolated(d) if self.fourth is None else self._exact(d, self.fourth)
        return np.clip(1 / np.maximum(inverse_dof, TINY), min(1, self.most), self.most)

    def _exact(self, d: Array, fourth: Array) -> Array:
        """Return ``sum(w^2)`` for each row of d, from the fourth moments."""
        first, second = _upper_triangle(d.shape[1])
        multiplicity = 2 - (first == second)  # a pair j < l occurs twice in (d'z)^2
        return quadratic_forms(pair_products(d.T).T * multiplicity, fourth)

    def _interpolated(self, d: Array) -> Array:
        """Return one over the degrees of freedom, from the parameters that a contrast resembles.

        Fourth cumulants add with the fourth powers of the correlations, if those parameters'
        columns are independent. The contrast of one parameter gets that parameter's value.
        """
        size = np.sqrt(np.abs(quadratic_forms(self.known, self.second)))
        likeness = (d @ self.second @ self.known.T / np.where(size > 0, size, np.inf)) ** 4
        inverse_dof = 1 / self.known_dof
        # A normal column has a kurtosis of 3, so it gets a third of the rows as degrees of freedom.
        normal = min(3 / self.most, inverse_dof.max())
        mixed = normal + likeness @ (inverse_dof - normal) / np.maximum(likeness.sum(axis=1), 1)
        nearest = likeness.argmax(axis=1)
        return np.where(likeness.max(axis=1) > _SAME_DIRECTION, inverse_dof[nearest], mixed)


@dataclass(frozen=True)
class CovarianceEstimate:
    """A covariance of inner parameters, and what a sandwich knows of its own precision."""

    matrix: Array
    clusters: int = 0  # how many there are; 0 if the rows are independent
    tails: SatterthwaiteDof | None = None  # the t degrees of freedom of each contrast

    def leading(self, stop: int) -> "CovarianceEstimate":
        """Return the estimate for the first ``stop`` parameters."""
        return CovarianceEstimate(self.matrix[:stop, :stop], self.clusters, self.tails)


def tails_of_rows(z: Array, counts: Array, jacobian: Array) -> SatterthwaiteDof:
    """Return the degrees of freedom of least squares on a ``(k, rows)`` design in memory."""
    second = (z * counts) @ z.T
    products = pair_products(z)
    fourth = (products * counts) @ products.T
    bread = np.linalg.pinv(second)
    max_dof = counts.sum() - len(z)
    sums = SatterthwaiteDof(bread, second, jacobian @ bread, np.zeros(0), fourth, max_dof)
    return replace(sums, known_dof=sums.dof(jacobian))
