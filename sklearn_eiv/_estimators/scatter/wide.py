"""The scatter model with so many noisy columns that Newton's matrix would not fit in memory.

The likelihood has a parameter for every pair of noisy columns. In its place each row's corrected
score ``z e + S b - s`` is weighted by one over its residual's variance, ``scatter + b'S b``. The
weights depend on the row only through its error bars, so the equations stay unbiased, and with
constant errors they give the maximum of the likelihood.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.error_bars import Frame, precisions
from ..._utils.fixed_point import Update, find_fixed_point
from ..._utils.linalg import Array

MAX_NEWTON_COLUMNS = 40


def _parts(frame: Frame, relation: Array, block: Block) -> tuple[Array, Array, Array]:
    """Return z, the residuals, and their covariance with z's errors."""
    z = frame.inner(frame.centred(block))
    cross = frame.to_user.T @ row_errors(block, frame.constant).times(frame.to_user @ relation)
    return z, relation @ z, cross


def _weights(relation: Array, cross: Array, scatter: float) -> Array:
    """Return one over the variance of each row's residual."""
    return 1 / (np.abs(relation @ cross) + scatter + 1e-12)


def _moment_sums(
    frame: Frame, relation: Array, scatter: float, block: Block
) -> tuple[Array, float]:
    """Return a block's corrected, weighted sums of ``z z'``, and its total weight."""
    z, _, cross = _parts(frame, relation, block)
    weight = block.counts * _weights(relation, cross, scatter)
    error = frame.to_user.T @ row_errors(block, frame.constant).total(weight) @ frame.to_user
    return (z * weight) @ z.T - error, float(weight.sum())


def _influence(frame: Frame, relation: Array, scatter: float, bread: Array, block: Block) -> Array:
    """Return each row's influence on the slopes, and on the scatter's variance."""
    z, residual, cross = _parts(frame, relation, block)
    score = np.vstack([(z * residual - cross)[:-1], residual**2 - relation @ cross - scatter])
    return (bread @ score * _weights(relation, cross, scatter)).T


@dataclass(frozen=True)
class WideFit:
    """In the frame's units."""

    ratio: Array  # the coefficients of scaled y on the rest of z
    scatter: float  # a variance
    moments: Array  # the weighted means of z z', corrected
    total: float  # of the weights
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class _Reweighting(Update):
    """An update of the point ``(relation..., scatter)``, and the sums that it came from."""

    moments: Array
    total_weight: float


class _IndefiniteMomentsError(Exception):
    """The corrected moments of the predictors are not positive definite."""


def _reweight(rows: Rows, frame: Frame, tol: float, point: Array) -> _Reweighting:
    """Return the relation and scatter that solve the equations, with the weights of ``point``."""
    previous = point[:-1]
    moments, total_weight = rows.sum(partial(_moment_sums, frame, previous, point[-1]))
    moments /= total_weight
    if np.linalg.eigvalsh(moments[:-1, :-1])[0] <= 0:
        raise _IndefiniteMomentsError
    relation = np.append(-np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]), 1)
    scatter = max(float(relation @ moments @ relation), 0.0)
    change = float(np.sum((relation - previous) ** 2))
    return _Reweighting(np.append(relation, scatter), change, change <= tol, moments, total_weight)


def solve_wide(rows: Rows, frame: Frame, max_iter: int, tol: float) -> WideFit | None:
    """Reweight until the relation converges.

    Return None if the corrected moments are not positive definite.
    """
    update = partial(_reweight, rows, frame, tol)
    start = np.append(frame.least_squares(), 1.0)
    try:
        # The first weights rest on a guess of the scatter, so the first update is never the last.
        result = find_fixed_point(update, start, max_iter=max_iter, stall_ratio=None, min_iter=2)
    except _IndefiniteMomentsError:
        return None
    relation = result.point[:-1]
    return WideFit(
        ratio=-relation[:-1],
        scatter=float(result.point[-1]),
        moments=result.last_update.moments,
        total=result.last_update.total_weight,
        n_iter=result.n_iter,
        converged=result.converged,
    )


def wide_covariance(rows: Rows, frame: Frame, fit: WideFit) -> tuple[CovarianceEstimate, float]:
    """Return the inner parameters' sandwich, and the standard error of the scatter's variance."""
    bread = block_diag(np.linalg.inv(fit.moments[:-1, :-1]), frame.y_scale)
    known = frame, np.append(-fit.ratio, 1), fit.scatter
    influence = partial(_influence, *known, bread * frame.y_scale / fit.total)
    sandwich = influence_sandwich(rows, frame.design, influence, partial(precisions, *known))
    return sandwich.leading(-1), float(np.sqrt(sandwich.matrix[-1, -1]))
