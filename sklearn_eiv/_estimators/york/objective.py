"""York's chi-square, ``sum e^2 / v``, as a function of the whole relation.

A relation c acts on a row's ``z = (1, inner columns, scaled y)``: ``e = c'z``, and ``v = c' S c``
for the row's error covariance S. The ratio does not depend on the length of c, so a search over
directions passes through the vertical, where slopes would be infinite. With ``u = e / v``, the
gradient is ``2 sum u (z - u S c)``, in which ``z - u S c`` is the row's estimated true value. The
Hessian is ``2 sum (t t' / v - u^2 S)``, where ``t = z - 2 u S c`` is the row reflected in that
value.
"""

from functools import partial

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows
from ..._solvers.error_bars import Frame
from ..._utils.linalg import Array

# The sums for a line divide by y's coefficient, so they serve only while it is at least this share
# of x's.
_MIN_Y_COEF_RATIO = 0.01


def chi_square_sums(rows: Rows, frame: Frame, relation: Array, n_extra: int = 0) -> tuple:
    """Return the chi-square, and half its gradient and Hessian.

    Up to two extra matrices follow: York's information, and the meat of the sandwich.
    """
    design = frame.design
    is_line = design.fit_intercept and design.whiten.shape == (1, 1) and design.n_exact == 0
    if is_line and frame.independent and abs(relation[2]) > _MIN_Y_COEF_RATIO * abs(relation[1]):
        x_coef, y_coef = (frame.to_user @ relation).tolist()
        level = design.y_centre[0] - relation[0] / y_coef
        slope = -x_coef / y_coef
        floor = frame.variance_floor / y_coef**2
        sums = rows.sum(partial(_line_sums, frame, level, slope, floor, n_extra))
        return _line_sums_to_relation(frame, relation, sums)
    return rows.sum(partial(_general_sums, frame, relation, n_extra))


def _general_sums(frame: Frame, relation: Array, n_extra: int, block: Block) -> tuple:
    """Return one block's part of `chi_square_sums`."""
    user_relation = frame.to_user @ relation
    errors = row_errors(block, frame.constant)
    points = frame.centred(block)
    shift = errors.times(user_relation)
    precision = 1 / (np.abs(user_relation @ shift) + frame.variance_floor)
    residual = user_relation @ points + (relation[0] if frame.design.fit_intercept else 0.0)
    u = residual * precision
    weighted_u = u
    if block.weight is not None:
        weighted_u = u * block.weight
        precision = precision * block.weight

    shift *= u
    points -= shift  # now the estimated true values
    gradient = frame.to_user.T @ (points @ weighted_u)
    if frame.design.fit_intercept:
        gradient[0] = weighted_u.sum()
    extras = []
    if n_extra:
        latent = frame.inner(points)[:-1]
        weights = _extra_weights(n_extra, precision, weighted_u, u)
        extras = [(latent * weight) @ latent.T for weight in weights]

    points -= shift  # now the reflected rows
    reflected = frame.inner(points)
    hessian = (reflected * precision) @ reflected.T
    hessian -= frame.to_user.T @ errors.total(weighted_u * u) @ frame.to_user
    return weighted_u @ residual, gradient, hessian, *extras


def _line_sums(
    frame: Frame, level: float, slope: float, floor: float, n_extra: int, block: Block
) -> Array:
    """Return `_general_sums` for one column with independent errors, in the user's units.

    The result is flat: the chi-square, two sums for the gradient, and three for each matrix. This
    commonest case takes a third of the time in plain vectors, with no work for y's own coefficient.
    """
    x = block.X[:, 0] - frame.design.centre[0]
    residual = block.y[:, 0] - level
    residual -= slope * x
    x_variance, y_variance = (
        np.square(block.errors[name][:, 0])
        if name in block.errors
        else np.full(len(x), frame.constant[j, j])
        for j, name in enumerate(("x_error_std", "y_error_std"))
    )
    precision = x_variance * slope**2
    precision += y_variance
    precision += floor
    np.reciprocal(precision, out=precision)
    u = residual * precision
    weighted_u = u
    if block.weight is not None:
        weighted_u = u * block.weight
        precision = precision * block.weight

    # The shift to the true x is slope * u * x_variance. It is built in the variances' memory.
    shift = x_variance
    shift *= u
    error_term = shift @ weighted_u
    shift *= slope
    x += shift  # now the estimated true values
    value_and_gradient = [weighted_u @ residual, weighted_u.sum(), weighted_u @ x]
    weights = _extra_weights(n_extra, precision, weighted_u, u)
    extras = [entry for weight in weights for entry in _line_products(x, weight)]

    x += shift  # now the reflected rows
    total, x_sum, square_sum = _line_products(x, precision)
    return np.array([*value_and_gradient, total, x_sum, square_sum - error_term, *extras])


def _extra_weights(n_extra: int, precision: Array, weighted_u: Array, u: Array) -> list[Array]:
    """Return the rows' weights in York's information and in the meat, as far as they are wanted."""
    if n_extra == 2:
        return [precision, weighted_u * u]
    return [precision] if n_extra else []


def _line_products(x: Array, weight: Array) -> tuple:
    """Return the weighted sums of 1, x and x squared."""
    return weight.sum(), weight @ x, (weight * x) @ x


def _line_sums_to_relation(frame: Frame, relation: Array, sums: Array) -> tuple:
    """Return `chi_square_sums`, from the flat result of `_line_sums`.

    The chi-square does not depend on the length of c, so its derivatives in y's coefficient follow
    from Euler's identities ``c'g = 0`` and ``H c = -g``.
    """
    unit = np.array([1, frame.design.whiten[0, 0]]) * frame.y_scale / relation[2]
    hessian, *extras = (
        entries[[[0, 1], [1, 2]]] * unit * unit[:, None] for entries in sums[3:].reshape(-1, 3)
    )
    extend = np.column_stack([np.eye(2), -relation[:2] / relation[2]])
    gradient = sums[1:3] * unit @ extend
    cross_term = np.outer([0, 0, 1 / relation[2]], gradient)
    return sums[0], gradient, extend.T @ hessian @ extend - cross_term - cross_term.T, *extras


def normalise(frame: Frame, relation: Array) -> Array:
    """Return the relation, scaled so that the part of it that carries errors has length 1."""
    return relation / np.linalg.norm(relation[frame.n_exact :])


def tangent_derivatives(
    frame: Frame, relation: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """Return the gradient and Hessian, restricted to the changes that keep that length."""
    normal = normalise(frame, relation)
    normal[: frame.n_exact] = 0
    tangent = np.eye(len(normal)) - np.outer(normal, normal)
    # The restricted Hessian is singular along the normal, so that direction is given a curvature.
    normal_curvature = np.abs(hessian).max() * np.outer(normal, normal)
    return tangent @ gradient, tangent @ hessian @ tangent + normal_curvature


def chi_square(rows: Rows, frame: Frame, relation: Array) -> tuple[float, Array, Array]:
    """Return the value, gradient and Hessian that Newton's method takes."""
    value, gradient, hessian = chi_square_sums(rows, frame, relation)
    return value, *tangent_derivatives(frame, relation, 2 * gradient, 2 * hessian)
