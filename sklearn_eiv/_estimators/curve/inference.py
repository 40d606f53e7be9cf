"""The covariance of a curve's parameters, and the bias that its bend gives them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.clusters import FULL_LEVERAGE, ONE_CLUSTER, group_rows
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array
from .descent import FLAT, Descent, descend
from .problem import ParameterSpace, Problem, multiply_rows, parameter_derivatives
from .projections import project
from .solver import curvature_shift


@dataclass(frozen=True)
class Directions:
    """Of the free parameters."""

    basis: Array  # (free, rank): times its transpose, the covariance for errors as stated
    null: Array  # (free, any) changes that leave the curve as it is
    on_bound: Array  # (free,) bool; these are held where they are


def split_directions(space: ParameterSpace, fit: Descent) -> Directions:
    """Split the parameters' space into what the rows can and cannot see."""
    own, factor = fit.params[space.free], np.nan_to_num(fit.factor, posinf=0, neginf=0)
    on_bound = (own <= space.low[space.free]) | (own >= space.high[space.free])
    norms = np.linalg.norm(factor, axis=0)[~on_bound]
    norms[norms == 0] = 1
    _, values, right = np.linalg.svd(factor[:, ~on_bound] / norms, full_matrices=False)
    seen, vectors = values > FLAT * values.max(initial=0), np.zeros((len(own), len(values)))
    vectors[~on_bound] = np.where(seen | (np.abs(right.T) > 1e-4), right.T, 0) / norms[:, None]
    return Directions(vectors[:, seen] / values[seen], vectors[:, ~seen], on_bound)


def bias(problem: Problem, fit: Descent, basis: Array) -> Array:
    """That of the free parameters, for errors as stated. It grows with their variance."""
    shift = curvature_shift(problem, fit.params, fit.projections)[0] * fit.projections.scale[0]
    return -basis @ (
        fit.design[:, 0] @ (shift if problem.weight is None else shift * problem.weight) @ basis
    )


def correct_bias(
    problem: Problem, space: ParameterSpace, fit: Descent, factor: float, max_iter: int, tol: float
) -> Descent:
    """Refit twice to y plus the shift of the bend. ``factor`` scales the stated variances."""
    for _ in range(2):
        moved = replace(
            problem, y=problem.y + factor * curvature_shift(problem, fit.params, fit.projections)
        )
        again = descend(moved, space, fit.params, fit.projections.u, max_iter, tol)
        fit = replace(again, n_iter=fit.n_iter + again.n_iter)
    return fit


def sandwich(
    problem: Problem,
    space: ParameterSpace,
    fit: Descent,
    basis: Array,
    factor: float,
    leverage: bool,
    labels: Array | None,
) -> CovarianceEstimate:
    """With the exact derivative of the fit's own equations, which has the shift times ``factor``.

    The result is in the coordinates of ``basis``, and has no factor for degrees of freedom.
    """
    counts = np.ones(len(problem)) if problem.weight is None else problem.weight
    rank, std = basis.shape[1], np.sqrt(fit.chi2 / counts.sum())

    def scores(change: Array) -> Array:
        params, projections, own = fit.params.copy(), fit.projections, problem
        params[space.free] = np.clip(
            params[space.free] + basis @ change, space.low[space.free], space.high[space.free]
        )
        for _ in range(3 if factor else 1):
            if factor:
                own = replace(
                    problem,
                    y=problem.y
                    + factor
                    * curvature_shift(
                        problem,
                        fit.params if projections is fit.projections else params,
                        projections,
                    ),
                )
            projections = project(own, params, projections.u.copy(), 1e-13 * fit.chi2)
        design = parameter_derivatives(
            problem, space, params, projections.X, projections.fitted, fit.sizes, True
        )
        return basis.T @ (multiply_rows(projections.scale, design)[:, 0] * projections.misfit[0])

    step = 0.02 * std
    derivative = np.array(
        [(scores(-step * e) - scores(step * e)) @ counts for e in np.eye(rank)]
    ).T / (2 * step)
    z = fit.design[:, 0].T @ basis
    rows, count, alone = z * fit.projections.misfit[0][:, None], 0, np.zeros((rank, rank))
    if labels is not None:
        clusters = group_rows(labels, rows * counts[:, None], z * np.sqrt(counts)[:, None])
        if (count := len(clusters.labels)) < 2:
            raise ValueError(ONE_CLUSTER)
        rows, alone = clusters.left_out(1) if leverage else (clusters.scores, alone)
    else:
        share = (z * z).sum(axis=1) * np.minimum(counts, 1) * leverage
        full = share >= FULL_LEVERAGE
        rows, alone = (
            rows * (np.sqrt(counts) / np.where(full, 1, 1 - share))[:, None],
            z[full].T @ z[full],
        )
    bread = np.linalg.pinv(np.nan_to_num(derivative).reshape(rank, rank))
    return CovarianceEstimate(bread @ (rows.T @ rows + std**2 * alone) @ bread.T, count)
