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
        """Return standard normal draws for some rows. Drawing in parts gives the same numbers."""
        per_row = 0 if self.row_std is None else len(self.root)
        return rng.standard_normal((n_rows, self.root.shape[1] + per_row))

    def scaled(self, normal: Array, rows: Array | slice) -> Array:
        """Return the noise at level 1 that these draws give to those rows."""
        n_constant = self.root.shape[1]  # the later draws are for the per-row errors
        noise = self.root @ normal.T[:n_constant]
        if self.row_std is not None:
            noise += (self.row_std[rows] * normal[:, n_constant:]).T
        return noise

    def draw(self, rng: np.random.Generator, rank: Array) -> Array:
        """Return noise at level 1 for all rows, where ``rank`` says which draw each gets."""
        normal = self.normal(rng, len(rank))
        noise = np.empty((len(self.root), len(rank)))
        for rows in block_slices(len(rank), len(noise)):
            noise[:, rows] = self.scaled(normal.take(rank[rows], axis=0), rows)
        return noise

    def applied(self, values: Array, noise: Array, level: float, sign: int, out: Array) -> Array:
        """Return the columns with that noise at a level, in ``out``.

        A log-normal factor of mean 1 takes the second moment M of the whole factor to
        ``M^(1 + level)``, which is 1 at level -1.
        """
        multiplied = np.flatnonzero(self.multiplied)
        variance = (self.root[multiplied] ** 2).sum(axis=1, keepdims=True)
        for rows in block_slices(values.shape[1], len(values)):
            result = np.multiply(noise[:, rows], sign * np.sqrt(level), out=out[:, rows])
            factor = np.exp(result[multiplied] - level * variance / 2)
            result += values[:, rows]
            result[multiplied] = values[multiplied, rows] * factor
        return out


def row_order(columns: list[Array]) -> Array:
    """Return the rows in the order of their noisy values, in which they are given their draws.

    That makes the result the same in whatever order the rows are given.
    """
    last = np.ascontiguousarray(columns[-1])
    rough = _rough_order(last)
    values = last.take(rough)
    # The stable sort takes linear time on values that are nearly in order.
    refinement = np.argsort(values, kind="stable")
    if np.diff(values.take(refinement)).all():
        return rough.take(refinement)
    return np.lexsort(columns)  # the other columns must break the ties


def _rough_order(values: Array) -> Array:
    """Return the order of the values, judged by their leading bits only.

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
    """Return the extrapolation of the mean model-based covariance less that between draws.

    ``draws`` is ``(pairs, levels above 0, 2, parameters)``, and ``model_based`` has one matrix for
    each level, 0 first. The result is NaN if a variance extrapolates below zero.
    """
    path = model_based.copy()
    if len(draws):
        path[1:] -= _covariance_between_draws(glm, draws)
    # Entries extrapolated rationally one by one need not form a covariance, so only variances are.
    polynomial = "linear" if extrapolant == "linear" else "quadratic"
    matrix = extrapolate(levels, path, polynomial).at()
    variances = extrapolate(levels, np.einsum("lii->li", path), extrapolant).at()
    if min(variances.min(initial=0), matrix.diagonal().min(initial=0)) < 0:
        return np.full_like(matrix, np.nan)
    correlation = positive_part(unit_diagonal(matrix)[0])
    return correlation * np.sqrt(np.outer(variances, variances))


def _covariance_between_draws(glm: Glm, draws: Array) -> Array:
    """Return the covariance of the inner parameters over the draws, at each level above 0."""
    n_pairs = len(draws)
    deviations = glm.inner_parameters(draws)
    deviations -= deviations.mean(axis=(0, 2), keepdims=True)
    covariance = np.einsum("plsi,plsj->lij", deviations, deviations) / (2 * n_pairs)
    if n_pairs > 1:
        # The mean that was subtracted has the variance of the pairs' means, over their number.
        means = deviations.mean(axis=2)
        covariance += np.einsum("pli,plj->lij", means, means) / (n_pairs * (n_pairs - 1))
    if glm.weight is not None:
        # Copies that are still held as a weight share one draw, and should each have one.
        covariance *= glm.weight.sum() / (glm.weight @ glm.weight)
    return covariance
