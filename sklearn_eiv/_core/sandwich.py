"""Covariances of inner parameters that solve estimating equations."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .blocks import Block, Rows
from .design import Design
from .linalg import Array

# Gives, for a block, the residuals (rows, targets) and the slopes' scores in the centred
# columns' own units (rows, targets * terms), target by target. Both are new arrays.
Scores = Callable[[Block], tuple[Array, Array]]


def sandwich(design: Design, bread: Array, meat: Array) -> Array:
    """Return ``bread meat bread' / (n - k)``, for means over rows of the derivative and meat."""
    covariance = bread @ meat @ bread.T / design.dof
    return (covariance + covariance.T) / 2


def score_meat(rows: Rows, design: Design, scores: Scores) -> Array:
    """The mean outer product of the rows' scores, in inner coordinates."""
    # Whitening the sum is faster than whitening each row, but squares the condition number.
    early = not design.well_conditioned
    whiten = np.kron(np.eye(r), design.whiten) if (r := len(design.y_centre)) > 1 else design.whiten
    levels, mixed, slopes = rows.sum(
        partial(_products, scores, design.sampling, whiten if early else None), width=len(whiten)
    )
    if not early:
        mixed, slopes = mixed @ whiten, whiten.T @ slopes @ whiten
    meat = slopes
    if design.fit_intercept:
        meat = np.empty((r + len(slopes),) * 2)
        meat[:r, :r], meat[:r, r:], meat[r:, :r], meat[r:, r:] = levels, mixed, mixed.T, slopes
        if r > 1:
            order = np.column_stack([np.arange(r), np.arange(r, len(meat)).reshape(r, -1)]).ravel()
            meat = meat[np.ix_(order, order)]
    return meat * (design.n / design.moments.weight / design.moments.weight)


def _products(
    scores: Scores, sampling: bool, whiten: Array | None, block: Block
) -> tuple[Array, Array, Array]:
    levels, slopes = scores(block)
    if whiten is not None:
        slopes = slopes @ whiten
    if block.weight is not None:
        root = (block.weight if sampling else np.sqrt(block.weight))[:, None]
        levels *= root
        slopes *= root
    return levels.T @ levels, levels.T @ slopes, slopes.T @ slopes


def score_products(
    rows: Rows, design: Design, scores: Callable[[Block], Array], width: int
) -> Array:
    """`score_meat`, for ``(rows, k)`` scores that are already in inner coordinates."""
    total = rows.sum(partial(_outer_products, scores, design.sampling), width=width)
    return total * (design.n / design.moments.weight / design.moments.weight)


def _outer_products(scores: Callable[[Block], Array], sampling: bool, block: Block) -> Array:
    own = scores(block)
    return (own.T * block.counts ** (1 + sampling)) @ own


def least_squares_covariance(design: Design, rows: Rows | None = None) -> Array:
    """The covariance of least squares: the classical one, or HC1 when the rows are given."""
    if rows is None:
        moment, identity = design.residual_moment / design.dof, np.eye(design.n_params)
        return moment * identity if len(moment) == 1 else np.kron(moment, identity)
    return score_meat(rows, design, partial(_least_squares_scores, design)) / design.dof


def _least_squares_scores(design: Design, block: Block) -> tuple[Array, Array]:
    X, y = design.centred(block)
    residual = y - X @ (design.whiten @ design.least_squares)
    return residual, row_products(residual, X)


def row_products(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
