"""York's chi-square, ``sum e^2 / v``, as a function of the whole relation.

A relation c acts on a row's ``z = (1, inner columns, scaled y)``: ``e = c'z``, and ``v = c' S c``
for the row's error covariance S. The ratio does not depend on the length of c, so a search over
directions passes through the vertical, where slopes would be infinite. With ``u = e / v``, the
gradient is ``2 sum u (z - u S c)``, in which ``z - u S c`` is the row's estimated true value.
"""

from functools import partial

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows
from ..._solvers.error_bars import Frame
from ..._utils.linalg import Array


def chi_square_sums(rows: Rows, frame: Frame, relation: Array, extra: int = 0) -> tuple:
    """The chi-square, and half its gradient and Hessian.

    Up to two ``extra`` matrices follow: York's information, and the meat of the sandwich.
    """
    design = frame.design
    is_line = design.fit_intercept and design.whiten.shape == (1, 1) and design.n_exact == 0
    if is_line and frame.independent and abs(relation[2]) > 0.01 * abs(relation[1]):
        minus_slope, scale = (frame.to_user @ relation).tolist()
        line = design.y_centre[0] - relation[0] / scale, -minus_slope / scale
        task = partial(_line_sums, frame, *line, frame.least_variance / scale**2, extra)
        return _complete_line(frame, relation, rows.sum(task))
    return rows.sum(partial(_general_sums, frame, relation, extra))


def _line_sums(
    frame: Frame, level: float, slope: float, floor: float, extra: int, block: Block
) -> Array:
    """`_general_sums` for one column with independent errors, by slope and in the user's units.

    This commonest case takes a third of the time in plain vectors, with no work for y's own
    coefficient.
    """
    x, errors = block.X[:, 0] - frame.design.centre[0], block.errors
    residual = block.y[:, 0] - level
    residual -= slope * x
    x_variance, y_variance = (
        np.square(errors[name][:, 0]) if name in errors else np.full(len(x), frame.constant[j, j])
        for j, name in enumerate(("x_error_std", "y_error_std"))
    )
    precision = x_variance * slope**2
    precision += y_variance
    precision += floor
    np.reciprocal(precision, out=precision)
    u = weighted_u = residual * precision
    if block.weight is not None:
        weighted_u, precision = u * block.weight, precision * block.weight
    x_variance *= u
    curvature = x_variance @ weighted_u
    x_variance *= slope
    x += x_variance
    sums = [weighted_u @ residual, weighted_u.sum(), weighted_u @ x]
    products = [
        v for weight in _extra(extra, precision, weighted_u, u) for v in _line_products(x, weight)
    ]
    x += x_variance
    level, mixed, square = _line_products(x, precision)
    return np.array([*sums, level, mixed, square - curvature, *products])


def _extra(count: int, precision: Array, weighted_u: Array, u: Array) -> list[Array]:
    """The rows' weights in the extra matrices."""
    return [precision, weighted_u * u] if count == 2 else [precision][:count]


def _line_products(x: Array, weight: Array) -> tuple:
    return weight.sum(), weight @ x, (weight * x) @ x


def _complete_line(frame: Frame, relation: Array, sums: Array) -> tuple:
    """Derivatives in y's coefficient follow from Euler's ``c'g = 0`` and ``H c = -g``."""
    unit = np.array([1, frame.design.whiten[0, 0]]) * frame.y_scale / relation[2]
    hessian, *products = (
        part[[[0, 1], [1, 2]]] * unit * unit[:, None] for part in sums[3:].reshape(-1, 3)
    )
    extend = np.column_stack([np.eye(2), -relation[:2] / relation[2]])
    gradient = sums[1:3] * unit @ extend
    twist = np.outer([0, 0, 1 / relation[2]], gradient)
    return sums[0], gradient, extend.T @ hessian @ extend - twist - twist.T, *products


def _general_sums(frame: Frame, relation: Array, extra: int, block: Block) -> tuple:
    user, errors = frame.to_user @ relation, row_errors(block, frame.constant)
    centred, shift = frame.centred(block), errors.times(user)
    precision = 1 / (np.abs(user @ shift) + frame.least_variance)
    residual = user @ centred + (relation[0] if frame.design.fit_intercept else 0.0)
    u = residual * precision
    weighted_u = u if block.weight is None else u * block.weight
    precision = precision if block.weight is None else precision * block.weight
    shift *= u
    centred -= shift
    gradient = frame.to_user.T @ (centred @ weighted_u)
    if frame.design.fit_intercept:
        gradient[0] = weighted_u.sum()
    latent = frame.inner(centred)[:-1] if extra else centred
    products = [(latent * weight) @ latent.T for weight in _extra(extra, precision, weighted_u, u)]
    centred -= shift
    twice = frame.inner(centred)
    hessian = (twice * precision) @ twice.T
    hessian -= frame.to_user.T @ errors.total(weighted_u * u) @ frame.to_user
    return weighted_u @ residual, gradient, hessian, *products


def normalise(frame: Frame, relation: Array) -> Array:
    """Give the part of a relation that carries errors the length 1."""
    return relation / np.linalg.norm(relation[frame.n_exact :])


def across(frame: Frame, relation: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Restrict derivatives to the changes that keep that length."""
    normal = normalise(frame, relation)
    normal[: frame.n_exact] = 0
    tangent = np.eye(len(normal)) - np.outer(normal, normal)
    stiffness = np.abs(hessian).max() * np.outer(normal, normal)
    return tangent @ gradient, tangent @ hessian @ tangent + stiffness


def chi_square(rows: Rows, frame: Frame, relation: Array) -> tuple[float, Array, Array]:
    """The objective for Newton's method."""
    value, gradient, hessian = chi_square_sums(rows, frame, relation)
    return value, *across(frame, relation, 2 * gradient, 2 * hessian)
