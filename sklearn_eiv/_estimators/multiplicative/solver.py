"""Hwang (1986): the terms are observed as ``Z = X * U``, with ``E[U] = 1`` and ``M = E[UU']``.

The estimator (2.11) is the corrected solver with ``S = (Z'Z / n) * F`` elementwise, where
``F = 1 - 1/M`` is the share of each second moment that is noise. Additive errors in other
columns (section 5) add their covariance to S.
"""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance.fast_path import PlainScores
from ..._covariance.sandwich import from_meat, row_products, sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import CorrectedFit, Restate, Shrinkage, solve_corrected
from ..._solvers.multiplicative_moments import centred_columns, noise_moment, restate_noise
from ..._utils.linalg import Array, is_diagonal, positive_part
from ..._utils.monomials import monomial_powers


@dataclass(frozen=True)
class Factors:
    """Independent mean-one factors, each shared by a group of columns."""

    group: Array  # (columns,) -1 where exact
    moments: Array  # (groups, orders) E[u^k] from k = 0
    mean: Array  # (groups,) of the laws before they were rescaled


def term_moments(factors: Factors, powers: Array) -> tuple[Array, Array]:
    """Return the mean of each monomial's factor, and F for the monomials divided by it.

    ``powers`` is (terms, columns). The factor of a monomial is a product of powers of the groups'
    factors, so its moments are products of theirs (section 5).
    """
    mean, second = np.ones(len(powers)), np.ones((len(powers),) * 2)
    for g, moments in enumerate(factors.moments):
        order = powers[:, factors.group == g].sum(axis=1)
        terms = np.flatnonzero(order)
        order = order[terms]
        own = moments[order]
        if not own.all():
            raise ValueError(
                "A moment of the noise law is zero, so a power of X cannot be recovered."
            )
        mean[terms] *= own * factors.mean[g] ** order
        second[np.ix_(terms, terms)] *= moments[order[:, None] + order] / own / own[:, None]
    return mean, 1 - 1 / second


def solve_multiplicative(
    design: Design, share: Array, additive: Array, options: Shrinkage
) -> tuple[CorrectedFit, Array]:
    """Return the estimate (2.11) and S."""
    error = noise_moment(design, share) + additive
    restate: Restate = partial(restate_noise, share, additive)
    fit = solve_corrected(design, error, np.zeros(len(error)), restate, options)
    fit.notes.extend(centred_columns(design, share))
    return fit, error


def noise_pull(Z: Array, coef: Array, share: Array) -> Array:
    """Each row's own ``S b``, that is ``z * ((z * b) @ F)``."""
    return Z * (Z * (coef * share.diagonal()) if is_diagonal(share) else (Z * coef) @ share)


def robust_covariance(
    rows: Rows, design: Design, fit: CorrectedFit, share: Array, additive: Array
) -> CovarianceEstimate:
    """The sandwich (3.13), whose score is ``z * (y - (z * b) @ (1/M))``."""
    share, pull = fit.shrink * share, fit.shrink * additive @ fit.coef
    plain = PlainScores(fit.coef, pull, fit.coef * share.diagonal()) if is_diagonal(share) else None
    return sandwich(rows, design, fit.bread, partial(_scores, design, fit.coef, share, pull), plain)


def _scores(
    design: Design, coef: Array, share: Array, additive_pull: Array, block: Block
) -> tuple[Array, Array]:
    score, residual = design.centred(block)
    residual -= (score @ coef)[:, None]
    score *= residual
    score += noise_pull(block.X, coef, share)
    if additive_pull.any():
        score += additive_pull
    return residual, score


def model_covariance(
    rows: Rows | None,
    design: Design,
    fit: CorrectedFit,
    factors: Factors | None,
    error: Array,
    additive: Array,
    degree: int,
) -> Array:
    """The covariance (3.12), with the positive part of Sigma_2.

    Additive errors are taken as normal. They enlarge the residual variance in Sigma_1 and add the
    products of ``S b`` that involve them. The positive part is taken in inner coordinates, so
    that it does not depend on units.
    """
    additive_pull = fit.shrink * additive @ fit.coef
    own = additive_pull @ design.whiten
    other = fit.shrink * error @ fit.coef @ design.whiten - own
    meat = design.padded(np.outer(own, own + other) + np.outer(other, own))
    meat += (fit.residual_variance + fit.coef @ additive_pull) * np.eye(design.n_params)
    if factors is not None:
        assert rows is not None
        # Sigma_2 is tied to the origin of the noisy columns only, so the others are centred.
        if degree == 1:
            shift = np.where(factors.group < 0, design.centre, 0.0)
            total = rows.sum(partial(_sigma_2, factors, fit.coef, shift), width=2 * len(shift))
        else:
            shift = np.where(design.noisy, 0.0, design.centre)
            products = rows.sum(partial(_fourth_products, shift), width=len(shift) ** 2)
            constants = _constants(factors, monomial_powers(len(factors.group), degree))
            coef = np.append(0, fit.coef * design.noisy)
            total = products.reshape(constants.shape) * constants @ coef @ coef
        to_inner = np.vstack([(shift - design.centre) @ design.whiten, design.whiten])
        to_inner = design.with_level(np.eye(len(to_inner))[0], to_inner)
        sigma_2 = to_inner.T @ total @ to_inner / design.moments.weight
        meat += fit.shrink * positive_part(sigma_2)
    return from_meat(design, fit.bread, meat)


def factor_orders(factors: Factors, powers: Array) -> Array:
    """The power of each group's factor in each monomial, ``(groups, terms)``."""
    return (factors.group == np.arange(len(factors.moments))[:, None]) @ powers.T


def _fourth_products(shift: Array, block: Block) -> Array:
    z = np.column_stack([np.ones(len(block.X)), block.X - shift])
    pairs = row_products(z, z)
    return (pairs.T * block.counts) @ pairs


def _constants(factors: Factors, powers: Array) -> Array:
    """Entry (j, l) of (3.11) sums ``z_j z_l z_a z_c b_a b_c`` times these, over a and c."""
    orders = np.pad(factor_orders(factors, powers), ((0, 0), (1, 0)))

    def moment(count: int) -> Array:
        """The mean product of so many terms' factors, each of mean one."""
        result = np.ones((orders.shape[1],) * count)
        for moments, order in zip(factors.moments, orders, strict=True):
            result *= moments[reduce(np.add.outer, [order] * count)]
            result /= reduce(np.multiply.outer, [moments[order]] * count)
        return result

    two, three, four = moment(2), moment(3), moment(4)
    left, right = two[:, None, :, None], two[None, :, None, :]
    spread = two[:, :, None, None] - three[..., None] / left - three[:, :, None] / right
    return spread / four + 1 / (left * right)


def _sigma_2(factors: Factors, coef: Array, shift: Array, block: Block) -> Array:
    """A block's sum for (3.11) over the columns ``[1 Z]``, in O(rows p^2).

    Let ``t_g`` be the sum of ``b_k z_k`` over group g, ``k1, k2, k3`` that group's constants of
    Theorem 4.1, and ``T = sum_g k1_g t_g^2``. Independence removes most of the tensor, and entry
    (j, l), for columns in groups g and h, is ``z_j z_l`` times

        T + (k3 - k1)_g t_g^2                                           if g = h,
        T + (k2 - k1)_g t_g^2 + (k2 - k1)_h t_h^2 + k1_g t_g k1_h t_h   otherwise.
    """
    m2, m3, m4 = factors.moments[:, 2:5].T
    if not m3.all():
        raise ValueError("cov_type='model' needs a noise law whose third moment is not zero.")
    # Exact columns form a last group, index -1, whose constants are zero.
    k1 = np.append((m2 - 1) / m2, 0)
    k2 = np.append(1 / m2 - m2 / m3, 0)
    k3 = np.append(m2 / m4 - 2 * m3 / (m2 * m4) + 1 / m2**2, 0)
    group = np.append(-1, factors.group)
    t = block.X @ (coef[:, None] * (factors.group[:, None] == np.arange(len(k1))))
    squares = t**2
    z = np.column_stack([np.ones(len(t)), block.X - shift]) * np.sqrt(block.counts)[:, None]
    common = (z * (squares @ k1)[:, None]).T @ z
    within = (z * (squares * (k3 - k1))[:, group]).T @ z
    between = (z * (squares * (k2 - k1))[:, group]).T @ z
    paired = z * (t * k1)[:, group]
    return common + np.where(
        group[:, None] == group, within, between + between.T + paired.T @ paired
    )
