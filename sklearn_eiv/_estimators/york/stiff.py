"""York's fit when some rows are far more precise than others.

Sums of products then lose the imprecise rows, though those may be all that tells the slope. So the
weighted rows are factored by QR, heaviest first, and Newton's steps are taken in the coordinates
that the factor makes orthonormal. The symbols are those of `objective`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows, factor_of_rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.error_bars import Frame, precisions
from ..._utils.linalg import Array, invert_triangular
from ..._utils.optimize import Minimum, inverse_information, minimise

# The basis goes stale as the slope moves, so it is made anew after this many steps.
_STEPS_PER_BASIS = 8
# In standard errors. The residuals of the most precise rows are rounded, which hides smaller moves.
_NEGLIGIBLE_MOVE = 0.02


class _StandardisedRows(NamedTuple):
    """Each row's terms, divided by the standard deviation of its residual."""

    residual: Array
    latent: Array  # the estimated true z, without y
    shift: Array  # the observed z less the estimated true one, without y
    u: Array  # the residual over its variance


def _standardise(frame: Frame, relation: Array, block: Block) -> _StandardisedRows:
    user_relation = frame.to_user @ relation
    direction = row_errors(block, frame.constant).times(user_relation)
    z = frame.inner(frame.centred(block))
    std = np.sqrt(np.abs(user_relation @ direction) + frame.variance_floor)
    residual = relation @ z / std
    shift = (frame.to_user.T @ direction)[:-1] * (residual / std**2)
    return _StandardisedRows(residual, z[:-1] / std - shift, shift, residual / std)


def _information_rows(frame: Frame, relation: Array, block: Block) -> Array:
    """Return the rows whose sums of products are York's information."""
    return (_standardise(frame, relation, block).latent * np.sqrt(block.counts)).T


def _sums_in_basis(
    frame: Frame, relation: Array, basis: Array, block: Block
) -> tuple[float, Array, Array, Array]:
    """Return the chi-square, half its gradient and Hessian, and the meat, in this basis."""
    residual, latent, shift, u = _standardise(frame, relation, block)
    counts = block.counts
    latent = basis.T @ latent
    reflected = latent - basis.T @ shift
    score = latent * residual
    to_user = frame.to_user[:, :-1] @ basis
    error_term = to_user.T @ row_errors(block, frame.constant).total(counts * u * u) @ to_user
    hessian = (reflected * counts) @ reflected.T - error_term
    return float(counts @ residual**2), score @ counts, hessian, (score * counts) @ score.T


def stiff_sums(rows: Rows, frame: Frame, relation: Array) -> tuple[Array, float, Array, Array]:
    """Return a basis, the chi-square, and half its Hessian and the meat in that basis.

    The basis is the one in which York's information is the identity.
    """
    factor = factor_of_rows(rows, partial(_information_rows, frame, relation), stiff=True)
    basis = invert_triangular(factor)
    chi2, _, hessian, meat = rows.sum(partial(_sums_in_basis, frame, relation, basis))
    return basis, chi2, hessian, meat


def york_sandwich(
    rows: Rows, frame: Frame, relation: Array, basis: Array, hessian: Array
) -> CovarianceEstimate:
    """Return the sandwich that the design asks for, from a basis and the Hessian in it."""
    bread = basis @ inverse_information(hessian)
    influence = partial(_influence, frame, relation, basis, bread)
    precision = partial(precisions, frame, relation, 0.0)
    return influence_sandwich(rows, frame.design, influence, precision)


def _influence(frame: Frame, relation: Array, basis: Array, bread: Array, block: Block) -> Array:
    """Return each row's influence on the inner parameters."""
    residual, latent, _, _ = _standardise(frame, relation, block)
    return (bread @ (basis.T @ latent * residual)).T


def _objective(
    rows: Rows, frame: Frame, start: Array, basis: Array, move: Array
) -> tuple[float, Array, Array]:
    """Return the chi-square and its derivatives, after a move from ``start`` in this basis."""
    relation = start + np.append(basis @ move, 0)
    value, gradient, hessian, _ = rows.sum(partial(_sums_in_basis, frame, relation, basis))
    return value, 2 * gradient, 2 * hessian


def polish(rows: Rows, frame: Frame, relation: Array, max_iter: int, tol: float) -> Minimum:
    """Return the minimum that is reached from a relation, with y's own coefficient held fixed."""
    n_iter = 0
    while True:
        basis = stiff_sums(rows, frame, relation)[0]
        minimum = minimise(
            partial(_objective, rows, frame, relation, basis),
            np.zeros(len(basis)),
            max_iter=min(_STEPS_PER_BASIS, max_iter - n_iter),
            tol=tol,
            relative=True,
        )
        relation = relation + np.append(basis @ minimum.point, 0)
        n_iter += minimum.n_iter
        # A standard error is 1 in this basis, or more if the rows scatter beyond their bars.
        stderr = np.sqrt(max(minimum.value / frame.design.n, 1))
        converged = bool(np.abs(minimum.point).max(initial=0) < _NEGLIGIBLE_MOVE * stderr)
        if converged or n_iter >= max_iter:
            return Minimum(relation, minimum.value, n_iter, converged)
