"""The additive model above degree 1: the corrected solver, applied to the terms of `hermite`.

The work is done in the inner coordinates of a design that has an intercept, whose terms are closed
under differentiation. Their second moment is the identity, so with constant errors a few made-up
rows that have that moment stand for all the real ones.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import comb

import numpy as np

from ..._blocks.design import Design, make_design, unidentified
from ..._blocks.moments import Moments
from ..._blocks.rows import Block, Rows, factor_of_rows
from ..._covariance.sandwich import inner_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._input.errors.additive import AdditiveErrors
from ..._solvers.corrected_moments import CorrectedFit, Shrinkage, solve_corrected
from ..._utils.linalg import Array, linked_groups, psd_root, triangular_factor
from ..._utils.monomials import monomial_powers
from ..._utils.warnings import cite
from ...exceptions import ErrorModelError, IdentificationWarning
from .hermite import Hermite, derivative_matrices

_UNIDENTIFIED = (
    "Noisy columns are constant, collinear with others or take too few values for this degree, so "
    "their effects cannot be told apart. The coefficients are the uncorrected minimum-norm ones, "
    "with no standard errors."
)


def error_directions(error: Array) -> Array:
    """A root of the covariance, none of whose columns joins errors that are unrelated."""
    groups = linked_groups(error)
    return np.hstack(
        [psd_root(error * (groups == g) * (groups == g)[:, None]) for g in set(groups)]
    )


def row_variances(block: Block, directions: Array) -> Array:
    """Along the directions, each of which is one column if the errors differ between rows."""
    if "x_error_std" not in block.errors:
        return np.ones((1, directions.shape[1]))
    return block.errors["x_error_std"][:, directions.argmax(axis=0)] ** 2 / (directions**2).sum(
        axis=0
    )


@dataclass(frozen=True)
class Polynomial:
    """The model's terms in the coordinates z of ``whole``, where they are ``z @ embedding``."""

    design: Design
    whole: Design
    embedding: Array
    to_terms: Array  # z @ to_terms is the monomials, with the constant first
    directions: Array
    hermite: Hermite
    identified: bool
    degree: int

    def unbiased(self, block: Block) -> tuple[Array, Array, Array]:
        """A block's t, its y about the design's centre, and its variances."""
        v = row_variances(block, self.directions)
        t = self.hermite.unbiased(self.whole.inner_columns(block.X).T, v)
        return t, block.y[:, 0] - self.design.y_centre[0], v


def make_polynomial(design: Design, degree: int, error: Array) -> Polynomial:
    """``design`` has the monomials in order, and ``error`` is the columns' mean covariance."""
    whole = (
        design if design.fit_intercept else make_design(design.moments, design.names, design.noisy)
    )
    to_terms = np.block([[1.0, whole.centre], [np.zeros((whole.rank, 1)), whole.loadings()]])
    from_terms = whole.padded(whole.whiten, 1.0)
    from_terms[0, 1:] = -whole.centre @ whole.whiten
    p, directions = len(error), error_directions(error)
    sizes = [1 + int((whole.kept < comb(p + d, d) - 1).sum()) for d in range(degree + 1)]
    raw = derivative_matrices(p, degree, directions)
    lower = to_terms[: sizes[-2], : raw.shape[1]]
    first = lower @ raw @ from_terms
    for low, high, reached in zip([0, *sizes], sizes, [0, *sizes], strict=False):
        first[:, reached:, low:high] = 0  # exactly, so that the series end
    # A redundancy is harmless if its derivatives are redundant too, as with one-hot codes.
    change, size = (f(lower) @ f(raw[:, :, 1:]) @ f(whole.null) for f in (np.asarray, np.abs))
    identified = bool((np.abs(change) <= 1e-6 * size.max(axis=1, keepdims=True)).all())
    embedding = np.eye(whole.n_params) if design.fit_intercept else to_terms[:, 1:] @ design.whiten
    hermite = Hermite.of(first, sizes)
    return Polynomial(design, whole, embedding, to_terms, directions, hermite, identified, degree)


@dataclass(frozen=True)
class PolynomialFit:
    """``fit`` holds the design's inner parameters, the level first, as its coefficients."""

    fit: CorrectedFit
    bread: Array  # the inverse of the corrected moments, in those parameters
    latent: Array  # the second moments of the true z
    gap: Array  # the corrected mean of z times the true residual


def solve_polynomial(
    rows: Rows | None, model: Polynomial, per_row: bool, options: Shrinkage
) -> PolynomialFit:
    """Solve the corrected equations. Per-row errors need the rows."""
    design, whole, embed, k = model.design, model.whole, model.embedding, model.whole.n_params
    problem = unidentified(design) or (
        None
        if model.identified
        else IdentificationWarning(cite("collinear-columns", _UNIDENTIFIED))
    )
    total, v = design.moments.weight, np.ones((1, model.directions.shape[1])) * (problem is None)
    if per_row and problem is None:
        assert rows is not None
        root = factor_of_rows(rows, partial(_unbiased_rows, model)) / np.sqrt(total)
        error = rows.sum(partial(_error_total, model), width=4 * k) / total
    else:
        t = model.hermite.unbiased(np.eye(k), v)
        y = np.append(whole.y_centre - design.y_centre, whole.least_squares)
        root = np.block([[t, y[:, None]], [np.zeros(k), whole.residual_root]])
        error = model.hermite.total(t, v, np.ones(k))
    # The level is one more column here, so that one design serves with and without an intercept.
    factor = triangular_factor(np.column_stack([root[:, :-1] @ embed, root[:, -1]]))
    zeros, names = np.zeros(len(factor)), [""] * embed.shape[1]
    moments = Moments(total, design.moments.count, zeros, zeros, factor * np.sqrt(total))
    noisy = np.full(len(names), problem is None and bool(v.size))
    own = make_design(moments, names, noisy, fit_intercept=False, sampling=design.sampling)
    powers = monomial_powers(len(model.directions), model.degree)[design.kept]
    n_exact = design.fit_intercept + int((powers @ model.directions.any(axis=1) == 0).sum())
    try:
        fit = solve_corrected(
            own, embed.T @ error @ embed, zeros[1:], lambda *_: ("", ""), options, n_exact
        )
    except ErrorModelError:
        raise ErrorModelError(
            cite(
                "error-too-large",
                "The stated error leaves the powers and products of the noisy columns no variance "
                "of "
                "their own. Few rows can do that even if the statement is right, the more so the "
                "higher the degree. Lower the degree, or set small_sample_correction=True.",
            )
        ) from None
    variance = design.moments.covariance[-1, -1]
    fit = replace(fit, r2=1 - fit.residual_variance / variance if variance else 1.0)
    if fit.dof_change is not None:
        fit = replace(fit, dof_change=own.whiten @ fit.dof_change)
    if problem is not None:
        fit = replace(fit, identified=False, notes=[problem])
    latent = root[:, :-1].T @ root[:, :-1] - fit.shrink * error
    gap = root[:, :-1].T @ root[:, -1] - latent @ embed @ fit.coef
    return PolynomialFit(fit, own.whiten @ fit.bread @ own.whiten.T, latent, gap)


def _unbiased_rows(model: Polynomial, block: Block) -> Array:
    t, y, _ = model.unbiased(block)
    return np.column_stack([t, y]) * np.sqrt(block.counts)[:, None]


def _error_total(model: Polynomial, block: Block) -> Array:
    t, _, v = model.unbiased(block)
    return model.hermite.total(t, v, block.counts)


def _effect(model: Polynomial, found: PolynomialFit, i: int, j: int) -> Array:
    """The derivative of the mean score in the errors' covariance between two directions."""
    first, second = np.zeros((2, *found.latent.shape))
    reached, coef = model.hermite.first.shape[1], model.embedding @ found.fit.coef
    first[:reached], second[:reached] = model.hermite.first[i], model.hermite.first[j]
    mixed = first.T @ found.latent @ second + second.T @ found.latent @ first
    both = first @ second
    return model.embedding.T @ ((mixed + found.latent @ both) @ coef - both.T @ found.gap) / 2


def polynomial_covariance(
    rows: Rows, model: Polynomial, found: PolynomialFit, errors: AdditiveErrors
) -> CovarianceEstimate:
    """The sandwich, with the uncertainty of variances that reliabilities or few readings gave."""
    design, count = model.design, model.directions.shape[1]
    effects = np.reshape(
        [_effect(model, found, j, j) for j in range(count)], (count, len(found.bread))
    )
    scores = partial(_scores, model, found, None if errors.unreliability is None else effects)
    spread = inner_sandwich(rows, design, found.bread, scores)
    if errors.dof is not None and count:
        group = linked_groups(errors.mean[:-1, :-1])[np.abs(model.directions).argmax(axis=0)]
        pairs = np.argwhere(group[:, None] == group).tolist()
        each = (
            effects.sum(axis=0)[None]
            if errors.spec.is_pooled
            else np.array([_effect(model, found, *pair) for pair in pairs])
        )
        each = each @ found.bread
        spread = replace(spread, matrix=spread.matrix + 2 * each.T @ each / errors.dof)
    return spread


def _scores(model: Polynomial, found: PolynomialFit, effects: Array | None, block: Block) -> Array:
    (t, y, v), coef = model.unbiased(block), model.embedding @ found.fit.coef
    score = t * (y - t @ coef)[:, None] + found.fit.shrink * model.hermite.pull(t, v, coef)
    score = score @ model.embedding
    if effects is not None:
        columns, moments = model.directions.argmax(axis=0), model.design.moments
        squares = (block.X[:, columns] - moments.mean[columns]) ** 2
        score += (squares / moments.covariance.diagonal()[columns] - 1) @ effects
    return score
