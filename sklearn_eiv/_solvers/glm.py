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
# These are relative to the size of the mean loss.
_FLAT_CURVATURE = 1e-6  # a direction with less may be one in which the classes are separated
_NO_CURVATURE = 1e-14  # one with less is flat to within rounding
_VANISHED_STEP = 1e-4  # in inner coordinates; at a maximum, Newton's steps are far smaller
_FEW_PREDICTORS = 8
_MAX_LISTED = 8  # columns that a warning names


@dataclass(frozen=True)
class GlmFit:
    """A maximum-likelihood fit. ``information`` is the mean over the rows."""

    params: Array
    information: Array
    n_iter: int
    unbounded: Array  # (size * k, any) the directions in which the likelihood rises for ever
    notes: list[Warning]


def weighted_products(left: Array, weight: Array, right: Array | None = None) -> Array:
    """Return the rows' sum of ``kron(weight, left right')``, for (size, size, rows) weights."""
    size = len(weight)
    k = len(left)
    if size > max(k, _FEW_PREDICTORS):
        # With many classes the loop below would be long, and the rows' own products are small.
        pairs = (left[:, None] * (left if right is None else right)).reshape(k * k, -1)
        products = (weight.reshape(size * size, -1) @ pairs.T).reshape(size, size, k, k)
        return products.swapaxes(1, 2).reshape(size * k, size * k)
    total = np.empty((size, k, size, k))
    for a in range(size):
        for b in range(a, size):
            if right is None and a == b:
                scaled = left * np.sqrt(np.maximum(weight[a, a], 0))
                total[a, :, a] = scaled @ scaled.T
            else:
                other = left if right is None else right
                total[a, :, b] = total[b, :, a] = (left * weight[a, b]) @ other.T
    return total.reshape(size * k, size * k)


def glm_sums(
    family: Family,
    params: Array,
    z: Array,
    response: Array,
    weight: Array | None,
    offset: Array | float = 0.0,
) -> tuple[float, Array, Array]:
    """Return the loss of rows ``z``, shaped ``(k, rows)``, with its gradient and Hessian."""
    eta = params.reshape(family.size, len(z)) @ z + offset
    cumulant, mean, variance = family.evaluate(eta)
    loss = cumulant - (response * eta).sum(axis=0)
    excess = mean - response
    if weight is not None:
        loss = loss * weight
        excess = excess * weight
        variance = variance * weight
    return float(loss.sum()), (excess @ z.T).ravel(), weighted_products(z, variance)


def log_exposure(block: Block) -> Array | float:
    """Return a block's offset."""
    return np.log(block.errors["exposure"][:, 0]) if "exposure" in block.errors else 0.0


def _block_sums(family: Family, design: Design, params: Array, block: Block) -> tuple:
    z = design.inner_columns(block.X)
    response = family.response(block.y[:, 0])
    return glm_sums(family, params, z, response, block.weight, log_exposure(block))


def fit_glm(rows: Rows, design: Design, family: Family, start: Array | None = None) -> GlmFit:
    """Return the fit to rows of any size, with one pass over them for each step."""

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
    """Return the fit that minimises a summed loss, whose mean is of the size of ``scale``."""
    if not start.size:
        return GlmFit(start, np.zeros((0, 0)), 1, np.zeros((0, 0)), [])
    # The last evaluation is kept, as it usually saves one more pass over the rows.
    last: dict[str, Array] = {}

    def objective(params: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = sums(params)
        last.update(params=params, gradient=gradient / weight, hessian=hessian / weight)
        return loss / weight / scale, last["gradient"] / scale, last["hessian"] / scale

    minimum = minimise(objective, start.ravel(), max_iter=MAX_ITER, tol=1e-12)
    if np.abs(minimum.point - last["params"]).max() > 1e-9:
        objective(minimum.point)
    unbounded = _unbounded_directions(last["gradient"], last["hessian"], scale)
    notes: list[Warning] = []
    if not minimum.converged and not unbounded.size:
        notes.append(not_converged(minimum.n_iter, MAX_ITER + 1))
    params = minimum.point.reshape(start.shape)
    return GlmFit(params, last["hessian"], minimum.n_iter, unbounded, notes)


def _unbounded_directions(gradient: Array, hessian: Array, scale: float) -> Array:
    """Return the directions in which the likelihood rises for ever, as columns.

    At a maximum Newton's steps have vanished. Where the classes are separated they never shrink.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    steps = gradient @ directions / np.maximum(curvatures, 1e-17 * scale)
    is_flat = curvatures < _FLAT_CURVATURE * scale
    still_moving = (np.abs(steps[is_flat]) > _VANISHED_STEP).any()
    if still_moving or curvatures[0] < _NO_CURVATURE * scale:
        return directions[:, is_flat]
    return directions[:, :0]


def unbounded_parameters(design: Design, fit: GlmFit) -> Array:
    """Return which of one target's parameters, in the user's order, run off to infinity."""
    jacobian = design.to_parameters()
    directions = (
        fit.unbounded.T.reshape(-1, jacobian.shape[1]) if fit.unbounded.size else jacobian[:0]
    )
    change = np.abs(jacobian @ directions.T).max(axis=1, initial=0)
    return change > 1e-3 * np.linalg.norm(jacobian, axis=1)


def separation(design: Design, fit: GlmFit, family: Family) -> list[Warning]:
    """Return a warning if the likelihood has no maximum."""
    if not fit.unbounded.size:
        return []
    is_unbounded = unbounded_parameters(design, fit)[int(design.fit_intercept) :]
    names = [repr(design.names[j]) for j in np.flatnonzero(is_unbounded).tolist()]
    listed = ", ".join(names[:_MAX_LISTED] or ["the intercept"])
    if len(names) > _MAX_LISTED:
        listed += " and others"
    cause = "The rows whose count is zero" if isinstance(family, Poisson) else "The classes"
    message = (
        f"{cause} are perfectly separated by {listed}, in all rows or in a rare category, so the "
        "best coefficients of those are infinite. The ones given are merely large, and have no "
        "standard errors. Drop or merge such columns, or wrap a penalised model in EIVClassifier "
        "or EIVRegressor."
    )
    return [IdentificationWarning(cite("separation", message))]
