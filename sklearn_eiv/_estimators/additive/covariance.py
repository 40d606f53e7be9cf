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
    """The sandwich, which needs neither normal errors nor a constant residual variance."""
    plain = None
    if not errors.per_row and errors.unreliability is None:
        pull = fit.shrink * (errors.constant @ np.append(fit.coef, -1.0))[:-1]
        plain = PlainScores(fit.coef, pull, 0 * pull)
    found = sandwich(rows, design, fit.bread, partial(_scores, design, fit, errors), plain)
    return replace(found, matrix=_with_estimated_errors(design, fit, errors, found.matrix))


def _scores(
    design: Design, fit: CorrectedFit, errors: AdditiveErrors, block: Block
) -> tuple[Array, Array]:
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
    """Normal theory: a row's score has covariance ``E[zz'] var(e) + cc'``.

    With reliabilities true X is taken as normal too. Writing ``d = (1 - rho) b`` and C for the
    covariance of X, their terms add ``2 C * (dd' * C - 1 (dc)' - (dc) 1')`` elementwise.
    """
    whiten = design.whiten
    if errors.per_row:
        assert rows is not None
        meat = rows.sum(partial(_model_meat, design, fit, errors)) / design.moments.weight
    else:
        pull = fit.shrink * (errors.mean @ np.append(fit.coef, -1.0))[:-1]
        meat = design.padded(np.outer(pull @ whiten, pull @ whiten))
        meat += fit.observed_variance * np.eye(design.n_params)
    if errors.unreliability is not None:
        observed = design.moments.covariance[:-1, :-1]
        d = fit.shrink * errors.unreliability * fit.coef
        dc = d * fit.shrink * (errors.mean @ np.append(fit.coef, -1.0))[:-1]
        extra = 2 * observed * (np.outer(d, d) * observed - dc - dc[:, None])
        meat += design.padded(whiten.T @ extra @ whiten)
    return _with_estimated_errors(design, fit, errors, from_meat(design, fit.bread, meat))


def _model_meat(design: Design, fit: CorrectedFit, errors: AdditiveErrors, block: Block) -> Array:
    relation = np.append(fit.coef, -1.0)
    # What reliabilities contribute is the same in every row.
    constant = errors.constant.copy()
    if errors.unreliability is not None:
        constant[:-1, :-1] = errors.mean[:-1, :-1]
    product = fit.shrink * row_errors(block, constant).times(relation)
    scatter = fit.observed_variance - fit.shrink * relation @ errors.mean @ relation
    variance = np.maximum(max(scatter, 0.0) + relation @ product, 0)
    z, pull = design.inner(design.centred(block)[0]), product[:-1].T @ design.whiten
    weight = block.counts[:, None]
    return (z * weight * variance[:, None]).T @ z + design.padded((pull * weight).T @ pull)


def _with_estimated_errors(
    design: Design, fit: CorrectedFit, errors: AdditiveErrors, covariance: Array
) -> Array:
    """Add the variance of ``S b`` for a Wishart S, whose stated zeros are known, not estimated."""
    if errors.dof is None:
        return covariance
    error = fit.shrink * errors.mean[:-1, :-1]
    groups = linked_groups(error)
    same = groups[:, None] == groups
    pull = error @ fit.coef
    variance = error * (same @ (fit.coef * pull)) + same * np.outer(pull, pull)
    variance = (2 * np.outer(pull, pull) if errors.spec.is_pooled else variance) / errors.dof
    extra = design.padded(design.whiten.T @ variance @ design.whiten)
    return covariance + fit.bread @ extra @ fit.bread
