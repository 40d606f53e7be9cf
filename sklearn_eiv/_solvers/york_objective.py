"""York's chi-square, ``sum e^2 / v``, as a function of the whole relation.

A relation c acts on a row's ``z = (1, inner columns, scaled y)``: ``e = c'z``, and ``v = c' S c``
for the row's error covariance S. The ratio does not depend on the length of c, so a search over
directions passes through the vertical, where slopes would be infinite. With ``u = e / v``, the
gradient is ``2 sum u (z - u S c)``, in which ``z - u S c`` is the row's estimated true value.
"""

from functools import partial

import numpy as np

from .._core.blocks import Block, Rows
from .._core.linalg import Array
from .._core.row_errors import row_errors
from .frame import Frame


def chi_square_sums(frame: Frame, relation: Array, final: bool, block: Block) -> tuple:
    """The chi-square, and half its gradient and Hessian. The final pass adds two outer products."""
    user, errors = frame.to_user @ relation, row_errors(block, frame.constant)
    centred, shift = frame.centred(block), errors.times(user)
    precision = 1 / np.maximum(user @ shift, frame.least_variance)
    residual = user @ centred + (relation[0] if frame.design.fit_intercept else 0.0)
    u = residual * precision
    weighted_u = u if block.weight is None else u * block.weight
    precision = precision if block.weight is None else precision * block.weight
    shift *= u
    centred -= shift
    gradient = frame.to_user.T @ (centred @ weighted_u)
    if frame.design.fit_intercept:
        gradient[0] = weighted_u.sum()
    products: tuple[Array, ...] = ()
    if final:
        latent = frame.inner(centred)[:-1]
        products = (latent * precision) @ latent.T, (latent * (weighted_u * u)) @ latent.T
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
    value, gradient, hessian = rows.sum(partial(chi_square_sums, frame, relation, False))
    return value, *across(frame, relation, 2 * gradient, 2 * hessian)
