"""Covariances of Hwang's (1986) estimator. The notation is that of `solver`."""

from functools import partial, reduce

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance.fast_path import PlainScores
from ..._covariance.sandwich import from_meat, row_products, sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import CorrectedFit
from ..._utils.linalg import Array, is_diagonal, positive_part
from .solver import noise_correction
from .term_errors import Factors, TermErrors


def robust_covariance(
    rows: Rows, design: Design, fit: CorrectedFit, errors: TermErrors
) -> CovarianceEstimate:
    """Return the sandwich (3.13), whose score is ``z * (y - (z * b) @ (1/M))``."""
    share = fit.shrink * errors.share
    additive_correction = fit.shrink * errors.additive @ fit.coef
    plain = None
    if is_diagonal(share):
        plain = PlainScores(fit.coef, additive_correction, fit.coef * share.diagonal())
    scores = partial(_scores, design, fit.coef, share, additive_correction)
    return sandwich(rows, design, fit.bread, scores, plain)


def _scores(
    design: Design, coef: Array, share: Array, additive_correction: Array, block: Block
) -> tuple[Array, Array]:
    """Return each row's score for the level, which is its residual, and for the slopes."""
    # The centred X and y are new arrays, and become the results in place.
    score, residual = design.centred(block)
    residual -= (score @ coef)[:, None]
    score *= residual
    score += noise_correction(block.X, coef, share)
    if additive_correction.any():
        score += additive_correction
    return residual, score


def model_covariance(
    rows: Rows | None, design: Design, fit: CorrectedFit, errors: TermErrors, error_moment: Array
) -> Array:
    """Return the model-based covariance (3.12), with the positive part of Sigma_2.

    Additive errors are taken as normal. They enlarge the residual variance in Sigma_1 and add the
    products of ``S b`` that involve them. The positive part is taken in inner coordinates, so
    that it does not depend on units.
    """
    additive_correction = fit.shrink * errors.additive @ fit.coef
    # The two parts of S b, in inner coordinates.
    additive = additive_correction @ design.whiten
    noise = fit.shrink * error_moment @ fit.coef @ design.whiten - additive
    meat = design.padded(np.outer(additive, additive + noise) + np.outer(noise, additive))
    meat += (fit.residual_variance + fit.coef @ additive_correction) * np.eye(design.n_params)
    if errors.factors is not None:
        assert rows is not None
        sigma_2 = _sigma_2(rows, design, fit.coef, errors.factors, errors.degree)
        meat += fit.shrink * positive_part(sigma_2)
    return from_meat(design, fit.bread, meat)


def _sigma_2(rows: Rows, design: Design, coef: Array, factors: Factors, degree: int) -> Array:
    """Return the estimate (3.11) of Sigma_2, in inner coordinates."""
    # Sigma_2 is tied to the origin of the noisy columns only, so the others are centred.
    if degree == 1:
        shift = np.where(factors.group < 0, design.centre, 0.0)
        total = rows.sum(partial(_linear_sigma_2, factors, coef, shift), width=2 * len(shift))
    else:
        shift = np.where(design.noisy, 0.0, design.centre)
        products = rows.sum(partial(_fourth_products, shift), width=len(shift) ** 2)
        constants = _product_constants(factors, degree)
        noisy_coef = np.append(0, coef * design.noisy)
        total = products.reshape(constants.shape) * constants @ noisy_coef @ noisy_coef
    to_inner = np.vstack([(shift - design.centre) @ design.whiten, design.whiten])
    to_inner = design.with_level(np.eye(len(to_inner))[0], to_inner)
    return to_inner.T @ total @ to_inner / design.moments.weight


def _fourth_products(shift: Array, block: Block) -> Array:
    """Return a block's sums of ``z_j z_l z_a z_c`` over ``[1 Z]``, by pairs (j, l) and (a, c)."""
    z = np.column_stack([np.ones(len(block.X)), block.X - shift])
    pairs = row_products(z, z)
    return (pairs.T * block.counts) @ pairs


def _product_constants(factors: Factors, degree: int) -> Array:
    """Return the constants K of (3.11), indexed by four terms, the constant among them.

    Entry (j, l) of (3.11) sums ``z_j z_l z_a z_c b_a b_c K[j, l, a, c]`` over a and c.
    """
    orders = np.pad(factors.orders(degree), ((0, 0), (1, 0)))

    def mean_product(n_terms: int) -> Array:
        """Return the mean product of so many terms' factors, each of mean one."""
        result = np.ones((orders.shape[1],) * n_terms)
        for moments, order in zip(factors.moments, orders, strict=True):
            result *= moments[reduce(np.add.outer, [order] * n_terms)]
            result /= reduce(np.multiply.outer, [moments[order]] * n_terms)
        return result

    second = mean_product(2)
    third = mean_product(3)
    m_jl = second[:, :, None, None]
    m_ja = second[:, None, :, None]
    m_lc = second[None, :, None, :]
    m_jla = third[:, :, :, None]
    m_jlc = third[:, :, None, :]
    return (m_jl - m_jla / m_ja - m_jlc / m_lc) / mean_product(4) + 1 / (m_ja * m_lc)


def _linear_sigma_2(factors: Factors, coef: Array, shift: Array, block: Block) -> Array:
    """Return a block's sum for (3.11) at degree 1, over the columns ``[1 Z]``, in O(rows p^2).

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
    same_group = group[:, None] == group
    return common + np.where(same_group, within, between + between.T + paired.T @ paired)
