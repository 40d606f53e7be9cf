"""Maximum likelihood for a generalised linear model, in inner coordinates.

Parameters are ``(family.size, k)``, and are flattened row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks.design import Design
from .._blocks.rows import Block, Rows
from .._utils.linalg import Array
from .._utils.optimize import minimise, not_converged
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning
from .glm_families import Family, Poisson

MAX_ITER = 100


@dataclass(frozen=True)
class GlmFit:
    """``information`` is the mean over the rows."""

    params: Array
    information: Array
    n_iter: int
    unbounded: Array  # (size * k, any) the directions in which the likelihood rises for ever
    notes: list[Warning]


def weighted_products(left: Array, weight: Array, right: Array | None = None) -> Array:
    """The sum over rows of ``kron(weight, left right')``, for ``(size, size, rows)`` weights."""
    size, k = len(weight), len(left)
    total = np.empty((size, k, size, k))
    for a in range(size):
        for b in range(a, size):
            if right is None and a == b:
                scaled = left * np.sqrt(np.maximum(weight[a, a], 0))
                total[a, :, a] = scaled @ scaled.T
            else:
                total[a, :, b] = total[b, :, a] = (left * weight[a, b]) @ (
                    left if right is None else right
                ).T
    return total.reshape(size * k, size * k)


def glm_sums(
    family: Family,
    params: Array,
    z: Array,
    response: Array,
    weight: Array | None,
    offset: Array | float = 0.0,
) -> tuple[float, Array, Array]:
    """The loss of rows ``z``, shaped ``(k, rows)``, with its gradient and Hessian."""
    eta = params.reshape(family.size, len(z)) @ z + offset
    cumulant, mean, variance = family.evaluate(eta)
    loss, excess = cumulant - (response * eta).sum(axis=0), mean - response
    if weight is not None:
        loss, excess, variance = loss * weight, excess * weight, variance * weight
    return float(loss.sum()), (excess @ z.T).ravel(), weighted_products(z, variance)


def log_exposure(block: Block) -> Array | float:
    """A block's offset."""
    return np.log(block.errors["exposure"][:, 0]) if "exposure" in block.errors else 0.0


def _block_sums(family: Family, design: Design, params: Array, block: Block) -> tuple:
    z, response = design.inner_columns(block.X), family.response(block.y[:, 0])
    return glm_sums(family, params, z, response, block.weight, log_exposure(block))


def fit_glm(rows: Rows, design: Design, family: Family, start: Array | None = None) -> GlmFit:
    """Fit to rows of any size."""

    def sums(params: Array) -> tuple[float, Array, Array]:
        return rows.sum(partial(_block_sums, family, design, params), threads=True)

    start = np.zeros((family.size, design.n_params)) if start is None else start
    counts = float(design.moments.mean[-1]) if isinstance(family, Poisson) else 1.0
    return maximise(sums, start, design.moments.weight, counts)


def maximise(
    sums: Callable[[Array], tuple[float, Array, Array]],
    start: Array,
    weight: float,
    scale: float = 1.0,
) -> GlmFit:
    """Minimise a summed loss, whose mean is of the size of ``scale``."""
    if not start.size:
        return GlmFit(start, np.zeros((0, 0)), 1, np.zeros((0, 0)), [])
    last: list[Array] = []

    def objective(params: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = sums(params)
        last[:] = params, gradient / weight, hessian / weight
        return loss / weight / scale, last[1] / scale, last[2] / scale

    found = minimise(objective, start.ravel(), max_iter=MAX_ITER, tol=1e-12)
    if np.abs(found.point - last[0]).max() > 1e-9:
        objective(found.point)
    # At a maximum the steps have vanished. Where the classes are separated they never shrink.
    values, vectors = np.linalg.eigh(last[2])
    steps = last[1] @ vectors / np.maximum(values, 1e-17 * scale)
    flat = values < 1e-6 * scale
    flat &= (np.abs(steps[flat]) > 1e-4).any() or values[0] < 1e-14 * scale
    notes: list[Warning] = [not_converged(found.n_iter, MAX_ITER + 1)] * (
        not (found.converged or flat.any())
    )
    return GlmFit(found.point.reshape(start.shape), last[2], found.n_iter, vectors[:, flat], notes)


def unbounded_parameters(design: Design, fit: GlmFit) -> Array:
    """Which of one target's parameters, in the user's order, run off to infinity."""
    jacobian = design.to_parameters()
    directions = (
        fit.unbounded.T.reshape(-1, jacobian.shape[1]) if fit.unbounded.size else jacobian[:0]
    )
    change = np.abs(jacobian @ directions.T).max(axis=1, initial=0)
    return change > 1e-3 * np.linalg.norm(jacobian, axis=1)


def separation(design: Design, fit: GlmFit, family: Family) -> list[Warning]:
    """A warning, if there is no maximum."""
    if not fit.unbounded.size:
        return []
    moved = unbounded_parameters(design, fit)[int(design.fit_intercept) :]
    names = [repr(name) for name, own in zip(design.names, moved, strict=True) if own]
    listed = ", ".join(names[:8] or ["the intercept"]) + " and others" * (len(names) > 8)
    cause = "The rows whose count is zero" if isinstance(family, Poisson) else "The classes"
    message = (
        f"{cause} are perfectly separated by {listed}, in all rows or in a rare category, so the "
        "best coefficients of those are infinite. The ones given are merely large, and have no "
        "standard errors. Drop or merge such columns, or wrap a penalised model in EIVClassifier "
        "or EIVRegressor."
    )
    return [IdentificationWarning(cite("separation", message))]
