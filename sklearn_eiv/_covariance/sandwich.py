"""Covariances of inner parameters that solve estimating equations.

The design says which sandwich is wanted. The plain one is HC1, or Stata's for clusters. With
``leverage`` each score is the one that leaving its row or cluster out would give, as in HC3.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._blocks.design import Design
from .._blocks.rows import Block, Rows, block_slices, factor_of_rows
from .._utils.linalg import Array, invert_triangular, quadratic_forms
from .clusters import FULL_LEVERAGE, ONE_CLUSTER, sum_clusters
from .fast_path import Fused, PlainScores
from .satterthwaite import CovarianceEstimate, SatterthwaiteDof, keeps_fourth_moments, pair_products

# Gives, for a block, the residuals (rows, targets) and the slopes' scores in the centred
# columns' own units (rows, targets * terms), target by target. Both are new arrays.
Scores = Callable[[Block], tuple[Array, Array]]
OfBlock = Callable[[Block], Array]


def from_meat(design: Design, bread: Array, meat: Array) -> Array:
    """Return ``bread meat bread' / (n - k)``, for means over rows of the derivative and meat."""
    covariance = bread @ meat @ bread.T / design.dof
    return (covariance + covariance.T) / 2


def sandwich(
    rows: Rows, design: Design, bread: Array, scores: Scores, plain: PlainScores | None = None
) -> CovarianceEstimate:
    """The covariance of the inner parameters. ``bread`` is the inverse of the mean derivative.

    ``plain`` describes the same scores, if they have that form.
    """
    r, first = len(design.y_centre), int(design.fit_intercept)
    by_target = np.zeros((r + r * len(design.whiten), r, design.n_params))
    by_target[:r, :, :first] = np.eye(r)[:, :, None]
    for t in range(r):
        by_target[r + t * len(design.whiten) :][: len(design.whiten), t, first:] = design.whiten
    to_inner = by_target.reshape(len(by_target), r * design.n_params)
    terms = partial(_inner_columns, design)
    # Whitening the sum is faster than whitening each row, but squares the condition number.
    if design.well_conditioned and not design.clustered:
        return _Pass(design, scores, terms, r, plain=plain).spread(rows, bread, to_inner)
    return _Pass(design, partial(_whitened, scores, to_inner), terms, r).spread(rows, bread)


def inner_sandwich(
    rows: Rows, design: Design, bread: Array, scores: OfBlock, r: int = 1
) -> CovarianceEstimate:
    """`sandwich`, for ``(rows, r * k)`` scores that are already in inner coordinates."""
    terms = partial(_inner_columns, design)
    return _Pass(design, partial(_alone, scores), terms, r, 4 * len(bread)).spread(rows, bread)


def influence_sandwich(
    rows: Rows, design: Design, influence: OfBlock, precision: OfBlock, width: int = 0, r: int = 1
) -> CovarianceEstimate:
    """The same for a fit that weights each row by its ``precision``.

    A row's ``influence`` is its score times the inverse of the summed derivative, for the inner
    parameters of ``r`` targets and then for any others.
    """
    weighted = partial(_weighted_columns, design, precision)
    root = factor_of_rows(rows, partial(_counted, weighted), stiff=True)
    root = root / np.sqrt(design.moments.weight)
    inverse = invert_triangular(root)
    scores, terms = (
        partial(_aligned, influence, np.kron(np.eye(r), root)),
        partial(_mapped, weighted, inverse.T),
    )
    return _Pass(design, scores, terms, r, width, weighted=True).spread(
        rows, np.kron(np.eye(r), inverse)
    )


def _inner_columns(design: Design, block: Block) -> Array:
    return design.inner_columns(block.X)


def _weighted_columns(design: Design, precision: OfBlock, block: Block) -> Array:
    return design.inner_columns(block.X) * np.sqrt(precision(block))


def _counted(columns: OfBlock, block: Block) -> Array:
    return (columns(block) * np.sqrt(block.counts)).T


def _mapped(columns: OfBlock, matrix: Array, block: Block) -> Array:
    return matrix @ columns(block)


def _whitened(scores: Scores, to_inner: Array, block: Block) -> tuple[Array]:
    return (np.hstack(scores(block)) @ to_inner,)


def _alone(scores: OfBlock, block: Block) -> tuple[Array]:
    return (scores(block),)


def _aligned(influence: OfBlock, root: Array, block: Block) -> tuple[Array]:
    own = influence(block)
    return (np.hstack([own[:, : len(root)] @ root.T, own[:, len(root) :]]),)


@dataclass(frozen=True)
class _Pass:
    design: Design
    scores: Callable[[Block], tuple[Array, ...]]  # one or two new arrays, side by side
    terms: OfBlock  # z, (k, rows), whose weighted mean z z' is I
    n_targets: int
    width: int = 0
    plain: PlainScores | None = None
    weighted: bool = False  # whether z holds the rows' precisions, and scores are influences

    def spread(self, rows: Rows, bread: Array, to_inner: Array | None = None) -> CovarianceEstimate:
        design, k, r = self.design, self.design.n_params, self.n_targets
        own = np.einsum("tjtl->jl", bread.reshape(r, k, r, k)) / r
        known = design.to_parameters() @ own if design.leverage else np.zeros((0, k))
        known /= np.maximum(np.linalg.norm(known, axis=1, keepdims=True), 1e-300)
        whole = design.leverage and keeps_fourth_moments(k, design.moments.count)
        width = max(self.width, r * len(design.whiten), k * k // 2 * whole)
        count, most, factor = 0, design.dof, 1 if design.leverage else design.n / design.dof
        if design.clustered:
            count, sums = self._by_cluster(rows, known, whole, width)
            most = count - 1.0
            factor = 1 if design.leverage else count / most * (design.n - 1) / design.dof
        else:
            fused = None if self.plain is None or whole else Fused(design, self.plain, known)
            fused = fused if fused is not None and fused.applies else None
            sums = rows.sum(partial(self._by_row, known, whole, fused), width, threads=True)
        meat, second, squares, fourth, alone = sums
        meat = meat if to_inner is None else to_inner.T @ meat @ to_inner
        if np.any(alone):
            # A row or cluster that is fitted exactly shows no scatter, so it gets the others'.
            pooled = design.residual_moment * design.n / design.dof
            if self.weighted:
                rest = design.moments.weight * k - np.trace(alone)
                pooled = np.eye(r) * np.trace(meat[:k, :k]) / max(rest, 1)
            meat[: r * k, : r * k] += np.kron(pooled, alone)
        if len(meat) > len(bread):
            bread = block_diag(bread, np.eye(len(meat) - len(bread)))
        matrix = (
            bread @ meat @ bread.T * (factor / (1 if self.weighted else design.moments.weight) ** 2)
        )
        tails = None
        if design.leverage:
            dof = quadratic_forms(known, second) ** 2 / np.where(squares > 0, squares, np.inf)
            dof = np.minimum(np.where(dof > 0, dof, most), most)
            tails = SatterthwaiteDof(own, second, known, dof, fourth if whole else None, most)
        return CovarianceEstimate((matrix + matrix.T) / 2, count, tails)

    def _by_row(self, known: Array, whole: bool, fused: Fused | None, block: Block) -> tuple:
        """The meat, and Satterthwaite's sums. Counts copy a row, and other weights scale it."""
        if fused is not None and (found := fused.sums(block)) is not None:
            second = (
                len(block.X) * np.eye(self.design.n_params) if self.design.leverage else found[1]
            )
            return found[0], second, found[1], np.zeros(0), 0
        design, parts, weight = self.design, self.scores(block), block.weight
        root = weight if weight is None or design.sampling else np.sqrt(weight)
        second, squares, fourth = (np.zeros(0),) * 3
        alone: Array | int = 0
        if design.leverage:
            z = self.terms(block)
            leverage = np.einsum("ij,ij->j", z, z) / design.moments.weight
            if weight is not None:
                leverage *= weight if design.sampling else np.minimum(weight, 1)
            gain = 1 / np.where(leverage < FULL_LEVERAGE, 1 - leverage, 1)
            root, second = (
                gain if root is None else gain * root,
                block.counts.sum() * np.eye(len(z)),
            )
            if (full := leverage >= FULL_LEVERAGE).any():
                own = z[:, full] * root[full]
                alone = own @ own.T
            if weight is not None and design.sampling:
                z *= weight
                second = z @ z.T
            elif weight is not None:
                z *= weight**0.25
            w = known @ z
            w *= w
            squares = np.einsum("ij,ij->i", w, w)
            fourth = (pairs := pair_products(z)) @ pairs.T if whole else fourth
        for part in parts if root is not None else ():
            part *= root[:, None]  # type: ignore[index]
        meat = np.dot(parts[-1].T, parts[-1])
        if len(parts) > 1:
            mixed = np.dot(parts[0].T, parts[1])
            top = np.concatenate([parts[0].T @ parts[0], mixed], axis=1)
            meat = np.concatenate([top, np.concatenate([mixed.T, meat], axis=1)])
        return meat, second, squares, fourth, alone

    def _parts(self, block: Block) -> tuple[Array, Array]:
        (scores,), counts = self.scores(block), block.counts[:, None]
        z = self.terms(block).T if self.design.leverage else scores[:, :0]
        return scores * counts, z * np.sqrt(counts / self.design.moments.weight)

    def _by_cluster(self, rows: Rows, known: Array, whole: bool, width: int) -> tuple[int, tuple]:
        found = sum_clusters(rows, self._parts, width)
        if len(found.labels) < 2:
            raise ValueError(ONE_CLUSTER)
        if not self.design.leverage:
            return len(found.labels), (found.scores.T @ found.scores, 0, 0, 0, 0)
        (scores, alone), k = found.left_out(self.n_targets), self.design.n_params
        alone *= self.design.moments.weight**2 / self.design.n
        squares, fourth, upper = np.zeros(len(known)), 0, np.triu_indices(k)
        for _, z in found.batches():
            squares += (((z @ known.T) ** 2).sum(axis=1) ** 2).sum(axis=0)
            for part in block_slices(len(z), k * k) if whole else ():
                pairs = (z[part].swapaxes(1, 2) @ z[part])[:, upper[0], upper[1]]
                fourth += pairs.T @ pairs
        return len(scores), (scores.T @ scores, np.eye(k), squares, fourth, alone)


def least_squares_sandwich(rows: Rows, design: Design) -> CovarianceEstimate:
    """The sandwich of the uncorrected fit."""
    bread = np.eye(len(design.y_centre) * design.n_params)
    return sandwich(rows, design, bread, partial(_least_squares_scores, design))


def least_squares_covariance(design: Design, rows: Rows | None = None) -> Array:
    """The covariance of least squares: the classical one, or the plain sandwich on these rows."""
    if rows is None:
        moment, identity = design.residual_moment / design.dof, np.eye(design.n_params)
        return moment * identity if len(moment) == 1 else np.kron(moment, identity)
    return least_squares_sandwich(rows, replace(design, leverage=False)).matrix


def _least_squares_scores(design: Design, block: Block) -> tuple[Array, Array]:
    X, y = design.centred(block)
    residual = y - X @ (design.whiten @ design.least_squares)
    return residual, row_products(residual, X)


def row_products(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
