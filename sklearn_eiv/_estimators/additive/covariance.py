"""Covariances of the corrected estimator under additive errors.

A row's score is ``z e + c``, where ``e = y - z'b`` and ``c = S b - s`` uses the row's own errors.
When a reliability ``rho_j`` is given, S is estimated from the column itself, and
``c_j = (1 - rho_j) (z_j - mean)^2 b_j`` carries the uncertainty of that.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows, subtract_row
from ..._covariance.fast_path import PlainScores
from ..._covariance.sandwich import from_meat, sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._input.errors.additive import AdditiveErrors
from ..._solvers.corrected_moments import CorrectedFit
from ..._utils.linalg import Array, linked_groups


def robust_covariance(
    rows: Rows, design: Design, fit: CorrectedFit, errors: AdditiveErrors
) -> CovarianceEstimate:
    """Return the sandwich, which needs neither normal errors nor a constant residual variance."""
    plain = None
    if not errors.per_row and errors.unreliability is None:
        # c is then the same in every row, which the sandwich can sum faster.
        correction = _correction(fit, errors.constant)
        plain = PlainScores(fit.coef, correction, np.zeros_like(correction))
    estimate = sandwich(rows, design, fit.bread, partial(_scores, design, fit, errors), plain)
    return replace(estimate, matrix=_with_estimated_errors(design, fit, errors, estimate.matrix))


def _correction(fit: CorrectedFit, error: Array) -> Array:
    """Return c, as much of it as the fit applied, for an error covariance of ``(x..., y)``."""
    return fit.shrink * (error @ np.append(fit.coef, -1.0))[:-1]


def _scores(
    design: Design, fit: CorrectedFit, errors: AdditiveErrors, block: Block
) -> tuple[Array, Array]:
    """Return each row's score for the level, which is its residual, and for the slopes."""
    # The centred X and y are new arrays, and become the results in place.
    score, residual = design.centred(block)
    residual -= (score @ fit.coef)[:, None]
    score *= residual
    relation = fit.shrink * np.append(fit.coef, -1.0)
    if errors.per_row:
        score += row_errors(block, errors.constant).times(relation)[:-1].T
    else:
        score = subtract_row(score, -(errors.constant @ relation)[:-1])
    if errors.unreliability is not None:
        deviation = subtract_row(block.X, design.moments.mean[:-1])
        score += deviation**2 * (errors.unreliability * relation[:-1])
    return residual, score


def model_covariance(
    rows: Rows | None, design: Design, fit: CorrectedFit, errors: AdditiveErrors
) -> Array:
    """Return the normal-theory covariance, in which a row's score has ``E[zz'] var(e) + cc'``.

    With reliabilities true X is taken as normal too. Writing ``d = (1 - rho) b`` and C for the
    covariance of X, their terms add ``2 C * (dd' * C - 1 (dc)' - (dc) 1')`` elementwise.
    """
    whiten = design.whiten
    correction = _correction(fit, errors.mean)
    if errors.per_row:
        assert rows is not None
        meat = rows.sum(partial(_model_meat, design, fit, errors)) / design.moments.weight
    else:
        inner_correction = correction @ whiten
        meat = design.padded(np.outer(inner_correction, inner_correction))
        meat += fit.observed_variance * np.eye(design.n_params)
    if errors.unreliability is not None:
        observed = design.moments.covariance[:-1, :-1]
        d = fit.shrink * errors.unreliability * fit.coef
        dc = d * correction
        added = 2 * observed * (np.outer(d, d) * observed - dc - dc[:, None])
        meat += design.padded(whiten.T @ added @ whiten)
    return _with_estimated_errors(design, fit, errors, from_meat(design, fit.bread, meat))


def _model_meat(design: Design, fit: CorrectedFit, errors: AdditiveErrors, block: Block) -> Array:
    """Return a block's sum of ``zz' var(e) + cc'``, where each row's errors give var(e) and c."""
    relation = np.append(fit.coef, -1.0)
    # What reliabilities contribute is the same in every row.
    constant = errors.constant.copy()
    if errors.unreliability is not None:
        constant[:-1, :-1] = errors.mean[:-1, :-1]
    error_times_relation = fit.shrink * row_errors(block, constant).times(relation)
    scatter = fit.observed_variance - fit.shrink * relation @ errors.mean @ relation
    residual_variance = np.maximum(max(scatter, 0.0) + relation @ error_times_relation, 0)

    z = design.inner(design.centred(block)[0])
    c = error_times_relation[:-1].T @ design.whiten
    weight = block.counts[:, None]
    return (z * weight * residual_variance[:, None]).T @ z + design.padded((c * weight).T @ c)


def _with_estimated_errors(
    design: Design, fit: CorrectedFit, errors: AdditiveErrors, covariance: Array
) -> Array:
    """Return the covariance with the uncertainty of S added, if S was estimated.

    For a Wishart S, ``S b`` has the covariance ``(S b'Sb + Sb b'S) / dof``. Stated zeros are known,
    not estimated, so this holds within each group of related errors.
    """
    if errors.dof is None:
        return covariance
    error = fit.shrink * errors.mean[:-1, :-1]
    correction = error @ fit.coef
    outer = np.outer(correction, correction)
    if errors.spec.is_pooled:
        # One chi-square estimate scales the whole of S.
        variance = 2 * outer
    else:
        groups = linked_groups(error)
        same_group = groups[:, None] == groups
        variance = error * (same_group @ (fit.coef * correction)) + same_group * outer
    added = design.padded(design.whiten.T @ (variance / errors.dof) @ design.whiten)
    return covariance + fit.bread @ added @ fit.bread
