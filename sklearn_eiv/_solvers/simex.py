"""The simulation step of SIMEX, and Stefanski and Cook's standard errors.

One draw of noise serves every level, scaled, and is used with both signs. The first makes the path
over the levels smooth, and the second cancels the part of the Monte Carlo error that is linear in
the noise.
"""

from dataclasses import dataclass

import numpy as np

from .._core.linalg import Array, positive_part, unit_diagonal
from .extrapolation import extrapolate
from .simex_glm import Glm


@dataclass(frozen=True)
class Noise:
    """The noisy columns as rows, and the laws of the noise to add to them."""

    values: Array  # (noisy, n)
    rank: Array  # (n,) which draw each row gets, so that the order of the rows does not matter
    root: Array  # (noisy, any) of the covariance: of the error, or of the log of the factor
    row_std: Array | None  # (noisy, n) per-row errors
    multiplied: Array  # (noisy,) bool

    def _normal(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((len(self.rank), count)).take(self.rank, axis=0).T

    def draw(self, rng: np.random.Generator) -> Array:
        """Noise at level 1."""
        noise = self.root @ self._normal(rng, self.root.shape[1])
        if self.row_std is not None:
            noise += self.row_std * self._normal(rng, len(self.values))
        return noise

    def applied(self, noise: Array, level: float, sign: int, out: Array | None) -> Array:
        """The columns with that noise at a level, in ``out`` if it is given.

        A log-normal factor of mean 1 takes the second moment M of the whole factor to
        ``M^(1 + level)``, which is 1 at level -1.
        """
        result, which = np.multiply(noise, sign * np.sqrt(level), out=out), self.multiplied
        variance = (self.root[which] ** 2).sum(axis=1, keepdims=True)
        factor = np.exp(result[which] - level * variance / 2)
        result += self.values
        result[which] = self.values[which] * factor
        return result


def row_ranks(values: Array) -> Array:
    """Each row's place in the order of its noisy values."""
    order = np.argsort(values[-1])
    if not np.diff(values[-1][order]).all():
        order = np.lexsort(values)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def stefanski_cook(
    glm: Glm, levels: Array, draws: Array, model_based: Array, extrapolant: str
) -> Array:
    """Extrapolate the mean model-based covariance less the covariance between draws.

    ``draws`` is ``(pairs, levels above 0, 2, parameters)``, and ``model_based`` has one matrix for
    each level, 0 first. The result is NaN if a variance extrapolates below zero.
    """
    path = model_based.copy()
    if len(draws):
        gaps = glm.inner_parameters(draws)
        gaps -= gaps.mean(axis=(0, 2), keepdims=True)
        between = np.einsum("plsi,plsj->lij", gaps, gaps) / (2 * len(gaps))
        if len(gaps) > 1:
            # The mean that was subtracted has the variance of the pairs' means, over their number.
            means = gaps.mean(axis=2)
            between += np.einsum("pli,plj->lij", means, means) / (len(gaps) * (len(gaps) - 1))
        if glm.weight is not None:
            # Copies that are still held as a weight share one draw, and should each have one.
            between *= glm.weight.sum() / (glm.weight @ glm.weight)
        path[1:] -= between
    # Entries extrapolated rationally one by one need not form a covariance, so only variances are.
    matrix = extrapolate(levels, path, "linear" if extrapolant == "linear" else "quadratic").at()
    variances = extrapolate(levels, np.einsum("lii->li", path), extrapolant).at()
    if min(variances.min(initial=0), matrix.diagonal().min(initial=0)) < 0:
        return np.full_like(matrix, np.nan)
    return positive_part(unit_diagonal(matrix)[0]) * np.sqrt(np.outer(variances, variances))
