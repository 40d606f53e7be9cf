"""The pass over rows that sums a sandwich's meat, with its corrections for small samples.

With s the score of a row or the summed score of a cluster, the meat is ``sum(s s')``, and:

    HC1              multiplies it by n / (n - k)
    HC1, G clusters  multiplies it by G / (G - 1) * (n - 1) / (n - k), as Stata does
    HC3              divides each score by 1 - h, where h is the row's least-squares leverage
    HC3, G clusters  multiplies each score by inv(I - z'z), for the cluster's rows z

HC3 also takes the sums that Satterthwaite's degrees of freedom need.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._blocks.design import Design
from .._blocks.rows import Block, Rows, block_slices
from .._utils.linalg import TINY, Array, quadratic_forms
from .clusters import FULL_LEVERAGE, ONE_CLUSTER, sum_clusters
from .fast_path import FastPath, PlainScores
from .satterthwaite import CovarianceEstimate, SatterthwaiteDof, keeps_fourth_moments, pair_products

_NOT_NEEDED = np.zeros(0)


class _Sums(NamedTuple):
    """What a pass adds up. Only HC3 needs more than the meat; see `SatterthwaiteDof` for w."""

    meat: Array
    second: Array = _NOT_NEEDED  # (k, k) the form that gives sum(w)
    squares: Array = _NOT_NEEDED  # sum(w^2), for each of the user's parameters
    fourth: Array = _NOT_NEEDED  # the form that gives sum(w^2) for any contrast
    exact_fit: Array | float = 0.0  # (k, k) the sum of z z' over what has a leverage of 1


@dataclass(frozen=True)
class SandwichPass:
    """The scores of a fit. Its design says which sandwich to make of them."""

    design: Design
    scores: Callable[[Block], tuple[Array, ...]]  # one or two new arrays, side by side
    terms: Callable[[Block], Array]  # z, (k, rows), whose weighted mean z z' is I
    n_targets: int
    width: int = 0  # how many numbers the scores need for each row, which sizes the blocks
    plain: PlainScores | None = None
    weighted: bool = False  # whether z holds the rows' precisions, and scores are influences

    def covariance(
        self, rows: Rows, bread: Array, to_inner: Array | None = None
    ) -> CovarianceEstimate:
        """Return the sandwich. ``to_inner`` maps scores that are not yet in inner coordinates."""
        design = self.design
        r = self.n_targets
        k = design.n_params
        # The targets share their degrees of freedom, which use the mean of their breads.
        mean_bread = np.einsum("tjtl->jl", bread.reshape(r, k, r, k)) / r
        directions = design.to_parameters() @ mean_bread if design.leverage else np.zeros((0, k))
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
        with_fourth = design.leverage and keeps_fourth_moments(k, design.moments.count)
        width = max(self.width, r * len(design.whiten), k * k // 2 if with_fourth else 0)

        if design.clustered:
            n_clusters, sums = self._sum_by_cluster(rows, directions, with_fourth, width)
        else:
            n_clusters = 0
            sums = self._sum_by_row(rows, directions, with_fourth, width)

        meat = sums.meat if to_inner is None else to_inner.T @ sums.meat @ to_inner
        if np.any(sums.exact_fit):
            # A row or cluster that is fitted exactly shows no scatter, so it gets the others'.
            scatter = self._pooled_scatter(meat, sums.exact_fit)
            meat[: r * k, : r * k] += np.kron(scatter, sums.exact_fit)
        if len(meat) > len(bread):
            # The scores of any further parameters are already their influences.
            bread = block_diag(bread, np.eye(len(meat) - len(bread)))
        matrix = bread @ meat @ bread.T * self._scale(n_clusters)
        matrix = (matrix + matrix.T) / 2
        if not design.leverage:
            return CovarianceEstimate(matrix, n_clusters)

        max_dof = n_clusters - 1.0 if design.clustered else design.dof
        dof = _parameter_dof(sums, directions, max_dof)
        fourth = sums.fourth if with_fourth else None
        satterthwaite = SatterthwaiteDof(mean_bread, sums.second, directions, dof, fourth, max_dof)
        return CovarianceEstimate(matrix, n_clusters, satterthwaite)

    def _scale(self, n_clusters: int) -> float:
        """Return the small-sample factor, over the squared total weight if the bread is a mean."""
        design = self.design
        if design.leverage:
            factor = 1.0
        elif design.clustered:
            factor = n_clusters / (n_clusters - 1.0) * (design.n - 1) / design.dof
        else:
            factor = design.n / design.dof
        return factor if self.weighted else factor / design.moments.weight**2

    def _pooled_scatter(self, meat: Array, exact_fit: Array | float) -> Array:
        """Return the targets' residual covariance, as the rows with some scatter estimate it."""
        design = self.design
        if not self.weighted:
            return design.residual_moment * design.n / design.dof
        k = design.n_params
        remaining = design.moments.weight * k - np.trace(exact_fit)
        return np.eye(self.n_targets) * np.trace(meat[:k, :k]) / max(remaining, 1)

    def _sum_by_row(self, rows: Rows, directions: Array, with_fourth: bool, width: int) -> _Sums:
        """Return the sums over independent rows."""
        fast_path = None
        if self.plain is not None and not with_fourth:
            fast_path = FastPath(self.design, self.plain, directions)
            if not fast_path.applies:
                fast_path = None
        block_sums = partial(self._block_sums, directions, with_fourth, fast_path)
        return _Sums(*rows.sum(block_sums, width, threads=True))

    def _block_sums(
        self, directions: Array, with_fourth: bool, fast_path: FastPath | None, block: Block
    ) -> _Sums:
        """Return the sums over one block of independent rows."""
        design = self.design
        if fast_path is not None and (fast_sums := fast_path.sums(block)) is not None:
            meat, squares = fast_sums
            if not design.leverage:
                return _Sums(meat)
            return _Sums(meat, len(block.X) * np.eye(design.n_params), squares)

        scores = self.scores(block)
        # A survey weight scales its row's score. A count makes copies of the row, each of which
        # adds the same square to the meat, so the score is scaled by its square root.
        multiplier = block.weight
        if multiplier is not None and not design.sampling:
            multiplier = np.sqrt(multiplier)
        if not design.leverage:
            return _Sums(_meat(scores, multiplier))

        z = self.terms(block)
        leverage = np.einsum("ij,ij->j", z, z) / design.moments.weight
        if block.weight is not None:
            # Of a row that has copies, only one is left out.
            leverage *= block.weight if design.sampling else np.minimum(block.weight, 1)
        inflation = 1 / np.where(leverage < FULL_LEVERAGE, 1 - leverage, 1)
        multiplier = inflation if multiplier is None else inflation * multiplier
        exact_fit: Array | float = 0.0
        if (is_exact := leverage >= FULL_LEVERAGE).any():
            exact_rows = z[:, is_exact] * multiplier[is_exact]
            exact_fit = exact_rows @ exact_rows.T
        second, squares, fourth = self._satterthwaite_sums(block, z, directions, with_fourth)
        return _Sums(_meat(scores, multiplier), second, squares, fourth, exact_fit)

    def _satterthwaite_sums(
        self, block: Block, z: Array, directions: Array, with_fourth: bool
    ) -> tuple[Array, Array, Array]:
        """Return a block's ``second``, ``squares`` and ``fourth``. This overwrites z."""
        if block.weight is not None and self.design.sampling:
            z *= block.weight
            second = z @ z.T
        else:
            # The weighted mean of z z' is I, so this is right once all blocks are added.
            second = block.counts.sum() * np.eye(len(z))
            if block.weight is not None:
                z *= block.weight**0.25  # each copy of a row adds its fourth powers once
        w = directions @ z
        w *= w
        squares = np.einsum("ij,ij->i", w, w)
        if not with_fourth:
            return second, squares, _NOT_NEEDED
        pairs = pair_products(z)
        return second, squares, pairs @ pairs.T

    def _scores_and_terms(self, block: Block) -> tuple[Array, Array]:
        """Return a block's weighted scores, and rows z whose z'z add up to I over all blocks."""
        (scores,) = self.scores(block)
        counts = block.counts[:, None]
        z = self.terms(block).T if self.design.leverage else scores[:, :0]
        return scores * counts, z * np.sqrt(counts / self.design.moments.weight)

    def _sum_by_cluster(
        self, rows: Rows, directions: Array, with_fourth: bool, width: int
    ) -> tuple[int, _Sums]:
        """Return the number of clusters, and the sums over them."""
        design = self.design
        clusters = sum_clusters(rows, self._scores_and_terms, width)
        n_clusters = len(clusters.labels)
        if n_clusters < 2:
            raise ValueError(ONE_CLUSTER)
        if not design.leverage:
            return n_clusters, _Sums(clusters.scores.T @ clusters.scores)

        scores, exact_fit = clusters.left_out(self.n_targets)
        exact_fit *= design.moments.weight**2 / design.n
        k = design.n_params
        upper = np.triu_indices(k)
        squares = np.zeros(len(directions))
        fourth = np.zeros((len(upper[0]),) * 2) if with_fourth else _NOT_NEEDED
        for _, z in clusters.batches():
            w = ((z @ directions.T) ** 2).sum(axis=1)
            squares += (w**2).sum(axis=0)
            if with_fourth:
                for part in block_slices(len(z), k * k):
                    pairs = (z[part].swapaxes(1, 2) @ z[part])[:, upper[0], upper[1]]
                    fourth += pairs.T @ pairs
        return n_clusters, _Sums(scores.T @ scores, np.eye(k), squares, fourth, exact_fit)


def _meat(scores: tuple[Array, ...], multiplier: Array | None) -> Array:
    """Return the cross-products of one or two arrays side by side, after scaling them in place."""
    if multiplier is not None:
        for part in scores:
            part *= multiplier[:, None]
    meat = np.dot(scores[-1].T, scores[-1])
    if len(scores) == 1:
        return meat
    # Joining the products spares a copy of the rows.
    mixed = np.dot(scores[0].T, scores[1])
    top = np.concatenate([scores[0].T @ scores[0], mixed], axis=1)
    return np.concatenate([top, np.concatenate([mixed.T, meat], axis=1)])


def _parameter_dof(sums: _Sums, directions: Array, max_dof: float) -> Array:
    """Return ``sum(w)^2 / sum(w^2)`` for each of the user's parameters, or at most ``max_dof``."""
    squares = np.where(sums.squares > 0, sums.squares, np.inf)
    dof = quadratic_forms(directions, sums.second) ** 2 / squares
    return np.minimum(np.where(dof > 0, dof, max_dof), max_dof)
