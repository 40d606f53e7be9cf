"""Covariances of inner parameters that solve estimating equations.

The design says which sandwich is wanted. The plain one is HC1, or Stata's for clusters. With
``leverage`` each score is the one that leaving its row or cluster out would give, as in HC3.

The three entry points differ in what a method has at hand: scores in the columns' own units, scores
in inner coordinates, or influences. All make the pass of ``meat.py``. Below, k is the number of a
target's inner parameters, and r the number of targets.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._blocks.design import Design
from .._blocks.rows import Block, Rows, factor_of_rows
from .._utils.linalg import Array, invert_triangular
from .fast_path import PlainScores
from .meat import SandwichPass
from .satterthwaite import CovarianceEstimate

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
    """Return the inner parameters' covariance. ``bread`` is the inverse of the mean derivative.

    ``plain`` describes the same scores, if they have the form that the fast path needs.
    """
    n_targets = len(design.y_centre)
    to_inner = _scores_to_inner(design)
    terms = partial(_inner_columns, design)
    # Whitening the sum is faster than whitening each row, but squares the condition number.
    if design.well_conditioned and not design.clustered:
        summation = SandwichPass(design, scores, terms, n_targets, plain=plain)
        return summation.covariance(rows, bread, to_inner)
    whitened = partial(_whitened_scores, scores, to_inner)
    return SandwichPass(design, whitened, terms, n_targets).covariance(rows, bread)


def inner_sandwich(
    rows: Rows, design: Design, bread: Array, scores: OfBlock, r: int = 1
) -> CovarianceEstimate:
    """Return `sandwich`, for ``(rows, r * k)`` scores that are already in inner coordinates."""
    terms = partial(_inner_columns, design)
    summation = SandwichPass(design, partial(_as_tuple, scores), terms, r, width=4 * len(bread))
    return summation.covariance(rows, bread)


def influence_sandwich(
    rows: Rows, design: Design, influence: OfBlock, precision: OfBlock, width: int = 0, r: int = 1
) -> CovarianceEstimate:
    """Return `sandwich`, for a fit that weights each row by its ``precision``.

    A row's ``influence`` is its score times the inverse of the summed derivative, for the inner
    parameters of ``r`` targets and then for any others.
    """
    # Leverage is measured in coordinates where the precision-weighted columns are orthonormal.
    # The influences are taken to those coordinates, and the bread takes the result back.
    columns = partial(_weighted_columns, design, precision)
    root = factor_of_rows(rows, partial(_counted_rows, columns), stiff=True)
    root = root / np.sqrt(design.moments.weight)
    inverse = invert_triangular(root)
    scores = partial(_transformed_influence, influence, np.kron(np.eye(r), root))
    terms = partial(_transformed_columns, columns, inverse.T)
    summation = SandwichPass(design, scores, terms, r, width, weighted=True)
    return summation.covariance(rows, np.kron(np.eye(r), inverse))


def _scores_to_inner(design: Design) -> Array:
    """Return the matrix that takes a row of `Scores`, side by side, to its r * k inner scores."""
    n_targets = len(design.y_centre)
    n_terms = len(design.whiten)
    first_slope = int(design.fit_intercept)
    by_target = np.zeros((n_targets * (1 + n_terms), n_targets, design.n_params))
    # The score of a target's level is its residual.
    by_target[:n_targets, :, :first_slope] = np.eye(n_targets)[:, :, None]
    for target in range(n_targets):
        start = n_targets + target * n_terms
        by_target[start : start + n_terms, target, first_slope:] = design.whiten
    return by_target.reshape(len(by_target), n_targets * design.n_params)


def _inner_columns(design: Design, block: Block) -> Array:
    return design.inner_columns(block.X)


def _weighted_columns(design: Design, precision: OfBlock, block: Block) -> Array:
    """Return the inner design, ``(k, rows)``, times the square roots of the precisions."""
    return design.inner_columns(block.X) * np.sqrt(precision(block))


def _counted_rows(columns: OfBlock, block: Block) -> Array:
    """Return rows whose cross-products are those of the columns, weighted by the counts."""
    return (columns(block) * np.sqrt(block.counts)).T


def _transformed_columns(columns: OfBlock, matrix: Array, block: Block) -> Array:
    return matrix @ columns(block)


def _whitened_scores(scores: Scores, to_inner: Array, block: Block) -> tuple[Array]:
    return (np.hstack(scores(block)) @ to_inner,)


def _as_tuple(scores: OfBlock, block: Block) -> tuple[Array]:
    return (scores(block),)


def _transformed_influence(influence: OfBlock, root: Array, block: Block) -> tuple[Array]:
    """Return the influences, with those of the inner parameters multiplied by ``root``."""
    values = influence(block)
    return (np.hstack([values[:, : len(root)] @ root.T, values[:, len(root) :]]),)


def least_squares_sandwich(rows: Rows, design: Design) -> CovarianceEstimate:
    """Return the sandwich of the uncorrected fit."""
    bread = np.eye(len(design.y_centre) * design.n_params)
    return sandwich(rows, design, bread, partial(_least_squares_scores, design))


def least_squares_covariance(design: Design, rows: Rows | None = None) -> Array:
    """Return the covariance of least squares: the classical one, or HC1 if rows are given."""
    if rows is not None:
        return least_squares_sandwich(rows, replace(design, leverage=False)).matrix
    # The inner design is orthonormal, so its inverse second moment is the identity.
    moment = design.residual_moment / design.dof
    identity = np.eye(design.n_params)
    return moment * identity if len(moment) == 1 else np.kron(moment, identity)


def _least_squares_scores(design: Design, block: Block) -> tuple[Array, Array]:
    """Return the `Scores` of the uncorrected fit."""
    X, y = design.centred(block)
    residual = y - X @ (design.whiten @ design.least_squares)
    return residual, row_products(residual, X)


def row_products(left: Array, right: Array) -> Array:
    """Return each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
