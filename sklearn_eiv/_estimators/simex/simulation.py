"""The simulation step of SIMEX, and Stefanski and Cook's standard errors.

One draw of noise serves every level, scaled, and is used with both signs. The first makes the path
over the levels smooth, and the second cancels the part of the Monte Carlo error that is linear in
the noise.
"""

from dataclasses import dataclass

import numpy as np

from ..._blocks.rows import block_slices
from ..._utils.linalg import Array, positive_part, unit_diagonal
from .extrapolation import extrapolate
from .glm import Glm


@dataclass(frozen=True)
class Noise:
    """The laws of the noise to add. Noise and noisy columns are held as ``(noisy, rows)``."""

    root: Array  # (noisy, any) of the covariance: of the error, or of the log of the factor
    row_std: Array | None  # (n, noisy) per-row errors
    multiplied: Array  # (noisy,) bool

    def normal(self, rng: np.random.Generator, n_rows: int) -> Array:
        """The standard normal draws for some rows. Drawing in parts gives the same numbers."""
        per_row = 0 if self.row_std is None else len(self.root)
        return rng.standard_normal((n_rows, self.root.shape[1] + per_row))

    def scaled(self, normal: Array, rows: Array | slice) -> Array:
        """The noise at level 1 that these draws give to those rows."""
        count = self.root.shape[1]
        noise = self.root @ normal.T[:count]
        if self.row_std is not None:
            noise += (self.row_std[rows] * normal[:, count:]).T
        return noise

    def draw(self, rng: np.random.Generator, rank: Array) -> Array:
        """Noise at level 1 for all rows, where ``rank`` says which draw each gets."""
        normal, noise = self.normal(rng, len(rank)), np.empty((len(self.root), len(rank)))
        for rows in block_slices(len(rank), len(noise)):
            noise[:, rows] = self.scaled(normal.take(rank[rows], axis=0), rows)
        return noise

    def applied(self, values: Array, noise: Array, level: float, sign: int, out: Array) -> Array:
        """The columns with that noise at a level, in ``out``.

        A log-normal factor of mean 1 takes the second moment M of the whole factor to
        ``M^(1 + level)``, which is 1 at level -1.
        """
        which = np.flatnonzero(self.multiplied)
        variance = (self.root[which] ** 2).sum(axis=1, keepdims=True)
        for rows in block_slices(values.shape[1], len(values)):
            result = np.multiply(noise[:, rows], sign * np.sqrt(level), out=out[:, rows])
            factor = np.exp(result[which] - level * variance / 2)
            result += values[:, rows]
            result[which] = values[which, rows] * factor
        return out


def row_order(columns: list[Array]) -> Array:
    """The rows in the order of their noisy values, which is how draws are dealt to them.

    That makes the result the same in whatever order the rows are given.
    """
    last = np.ascontiguousarray(columns[-1])
    near = _rough_order(last)
    values = last.take(near)
    # The stable sort takes linear time on values that are nearly in order.
    finish = np.argsort(values, kind="stable")
    return near.take(finish) if np.diff(values.take(finish)).all() else np.lexsort(columns)


def _rough_order(values: Array) -> Array:
    """The order of the values' leading bits.

    argsort reads values at random, which is slow beyond the cache. Here each value's position
    replaces its last bits, and so travels with it through a plain sort.
    """
    mask = (1 << len(values).bit_length()) - 1
    keys = values - values.min()  # not negative, so the bits sort as the numbers do
    packed = keys.view(np.int64)
    packed &= ~mask
    packed |= np.arange(len(values))
    packed.sort()
    packed &= mask
    return packed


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
