"""Ridge regressions that choose their own penalties, and a penalised multinomial logit.

They serve small models whose terms may be nearly as many as their rows. Terms are ``(d, n)``, with
rows on the last axis, and the weights have a mean of 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from .._utils.linalg import Array, triangular_factor
from .true_values.mixture import normalised

UNPENALISED = -1  # the group of the terms that get no penalty

# The smallest penalty keeps collinear terms finite. The largest removes a group.
_PENALTY_LIMITS = 1e-6, 1e9
_EVIDENCE_STEPS = 12
# A row that determines a coefficient alone would otherwise have an infinite left-out residual.
_MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class GroupedRidge:
    """A fit of one target."""

    intercept: float
    coef: Array
    residual: Array
    leverage: Array


def grouped_ridge(terms: Array, target: Array, weight: Array, groups: Array) -> GroupedRidge:
    """Fit a ridge regression with one penalty for each group of terms.

    The penalties maximise the marginal likelihood, by the fixed-point updates of MacKay (1992). A
    group that says nothing about the target gets a penalty that removes it. Terms should be on a
    scale of about 1.
    """
    n_rows = len(target)
    centre = terms @ weight / n_rows
    level = float(target @ weight / n_rows)
    centred = terms - centre[:, None]
    gram = (centred * weight) @ centred.T
    cross = centred @ (weight * (target - level))
    total = weight @ (target - level) ** 2

    is_penalised = groups != UNPENALISED
    members = groups[is_penalised]
    # Large groups start with more shrinkage, so that the first fit does not interpolate.
    penalty = np.full(len(terms), _PENALTY_LIMITS[0])
    penalty[is_penalised] = np.bincount(members)[members]
    for _ in range(_EVIDENCE_STEPS):
        inverse = np.linalg.inv(gram + np.diag(penalty))
        coef = inverse @ cross
        effective = np.clip(1 - penalty * inverse.diagonal(), 0, 1)
        squares = max(total - coef @ cross - penalty @ coef**2, 1e-20 * total)
        variance = squares / max(n_rows - 1 - effective.sum(), 1)
        group_dof = np.bincount(members, effective[is_penalised])
        group_size = np.bincount(members, coef[is_penalised] ** 2)
        updated = np.divide(
            variance * group_dof,
            group_size,
            out=np.full(len(group_size), np.inf),
            where=group_size > 1e-20 * total,
        )
        penalty[is_penalised] = np.clip(updated, *_PENALTY_LIMITS)[members]

    leverage = weight * (1 / n_rows + ((inverse @ centred) * centred).sum(axis=0))
    residual = target - level - coef @ centred
    intercept = level - float(coef @ centre)
    return GroupedRidge(intercept, coef, residual, np.minimum(leverage, _MAX_LEVERAGE))


def cross_validated_ridge(terms: Array, targets: Array, weight: Array) -> tuple[Array, Array]:
    """Fit several targets with one penalty, chosen by generalised cross-validation.

    Terms and targets must be centred, and each target must have a variance of 1. Return the
    coefficients ``(targets, d)``, and each row's leverage.
    """
    total = weight.sum()
    cross = (targets * weight) @ terms.T
    factor = (terms * np.sqrt(weight)).T
    if len(terms) < len(weight):
        factor = triangular_factor(factor)
    vectors, roots, _ = np.linalg.svd(factor.T, full_matrices=False)
    values = roots**2
    loadings = cross @ vectors
    penalties = total * np.geomspace(1e-5, 100, 15)[:, None]
    shrink = 1 / (values + penalties)
    squares = total * len(targets) - (shrink * (2 - values * shrink)) @ (loadings**2).sum(axis=0)
    shrink = shrink[np.argmin(squares / np.maximum(total - 1 - shrink @ values, 1e-9) ** 2)]
    leverage = weight * (shrink @ (vectors.T @ terms) ** 2)
    return (loadings * shrink) @ vectors.T, leverage


def penalised_logit(
    terms: Array,
    codes: Array,
    weight: Array,
    penalty: Array,
    start: Array,
    offset: Array | float = 0.0,
    max_iter: int = 100,
) -> Array:
    """Return the ``(classes, d)`` coefficients of a multinomial logit, from those at ``start``.

    The logits are ``offset + coef @ terms``. Each class's coefficients b add ``b' penalty b / 2``
    to the negative log-likelihood.
    """
    n_classes = len(start)
    rows = np.arange(len(codes))
    # In these coordinates the curvature is nearly the identity, so few steps are needed.
    root = np.linalg.cholesky((terms * weight) @ terms.T / n_classes + penalty)
    to_coef = linalg.solve_triangular(root, np.eye(len(root)), lower=True)

    def objective(flat: Array) -> tuple[float, Array]:
        coef = flat.reshape(start.shape) @ to_coef
        logits = offset + coef @ terms
        excess, log_total = normalised(logits)
        excess[codes, rows] -= 1
        pull = coef @ penalty
        loss = weight @ (log_total - logits[codes, rows]) + (pull * coef).sum() / 2
        gradient = (excess * weight) @ terms.T + pull
        return float(loss), (gradient @ to_coef.T).ravel()

    options = {"maxiter": max_iter, "gtol": 1e-3, "ftol": 0}
    result = optimize.minimize(
        objective, (start @ root).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return result.x.reshape(start.shape) @ to_coef
