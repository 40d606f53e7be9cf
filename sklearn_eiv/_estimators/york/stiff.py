"""York's fit when some rows are far more precise than others.

Sums of products then lose the imprecise rows, though those may be all that tells the slope. So the
weighted rows are factored by QR, heaviest first, and Newton's steps are taken in the coordinates
that the factor makes orthonormal.
"""

from functools import partial

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows, factor_of_rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.error_bars import Frame, precisions
from ..._utils.linalg import Array, invert_triangular
from ..._utils.optimize import Minimum, inverse_information, minimise


def _weighted(frame: Frame, relation: Array, block: Block) -> tuple[Array, Array, Array, Array]:
    """The residuals and the estimated true z over their sd, the step to the latter, and u."""
    user = frame.to_user @ relation
    shift, z = row_errors(block, frame.constant).times(user), frame.inner(frame.centred(block))
    std = np.sqrt(np.abs(user @ shift) + frame.least_variance)
    residual = relation @ z / std
    step = (frame.to_user.T @ shift)[:-1] * (residual / std**2)
    return residual, z[:-1] / std - step, step, residual / std


def _rows(frame: Frame, relation: Array, block: Block) -> Array:
    return (_weighted(frame, relation, block)[1] * np.sqrt(block.counts)).T


def _sums(
    frame: Frame, relation: Array, basis: Array, block: Block
) -> tuple[float, Array, Array, Array]:
    """The chi-square, half its gradient and Hessian, and the meat, in that basis."""
    (residual, latent, step, u), counts = _weighted(frame, relation, block), block.counts
    latent, to_user = basis.T @ latent, frame.to_user[:, :-1] @ basis
    twice, score = latent - basis.T @ step, latent * residual
    curvature = to_user.T @ row_errors(block, frame.constant).total(counts * u * u) @ to_user
    hessian = (twice * counts) @ twice.T - curvature
    return float(counts @ residual**2), score @ counts, hessian, (score * counts) @ score.T


def stiff_sums(rows: Rows, frame: Frame, relation: Array) -> tuple[Array, float, Array, Array]:
    """The basis in which York's information is I, the chi-square, half its Hessian, the meat."""
    basis = invert_triangular(factor_of_rows(rows, partial(_rows, frame, relation), stiff=True))
    chi2, _, hessian, meat = rows.sum(partial(_sums, frame, relation, basis))
    return basis, chi2, hessian, meat


def york_sandwich(
    rows: Rows, frame: Frame, relation: Array, basis: Array, hessian: Array
) -> CovarianceEstimate:
    """The sandwich that the design asks for, from a basis and the Hessian in it."""
    influence = partial(_influence, frame, relation, basis, basis @ inverse_information(hessian))
    return influence_sandwich(
        rows, frame.design, influence, partial(precisions, frame, relation, 0.0)
    )


def _influence(frame: Frame, relation: Array, basis: Array, bread: Array, block: Block) -> Array:
    residual, latent, _, _ = _weighted(frame, relation, block)
    return (bread @ (basis.T @ latent * residual)).T


def polish(rows: Rows, frame: Frame, relation: Array, max_iter: int, tol: float) -> Minimum:
    """Descend from a relation, holding y's own coefficient."""
    n_iter = 0
    while True:
        basis = stiff_sums(rows, frame, relation)[0]

        def objective(
            point: Array, start: Array = relation, basis: Array = basis
        ) -> tuple[float, Array, Array]:
            moved = start + np.append(basis @ point, 0)
            value, gradient, hessian, _ = rows.sum(partial(_sums, frame, moved, basis))
            return value, 2 * gradient, 2 * hessian

        # The basis goes stale as the slope moves, so it is made anew every few steps.
        found = minimise(
            objective,
            np.zeros(len(basis)),
            max_iter=min(8, max_iter - n_iter),
            tol=tol,
            relative=True,
        )
        relation, n_iter = relation + np.append(basis @ found.point, 0), n_iter + found.n_iter
        # The residuals of the most precise rows are rounded, which hides steps this small.
        settled = bool(
            np.abs(found.point).max(initial=0)
            < 0.02 * np.sqrt(max(found.value / frame.design.n, 1))
        )
        if settled or n_iter >= max_iter:
            return Minimum(relation, found.value, n_iter, settled)
