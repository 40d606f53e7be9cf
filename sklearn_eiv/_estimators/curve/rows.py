"""Rows and their stated errors, as a `Problem`."""

from collections.abc import Callable

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block
from ..._utils.linalg import Array, is_diagonal
from .function import UserFunction
from .problem import Problem


def make_problem(
    function: Callable, jacobian: Callable | None, block: Block, constant: Array
) -> Problem:
    """``constant`` is the error covariance of ``(x..., y)`` that goes with the block's own."""
    errors = row_errors(block, constant)
    if errors.dense is None and is_diagonal(constant):
        diagonal = constant.diagonal()[:, None] if errors.variance is None else errors.diagonal()
        root, whole = np.sqrt(diagonal[:-1]), diagonal[-1]
        link = None if errors.xy is None else errors.xy / np.where(root > 0, root, np.inf)
    else:
        matrices = errors.matrices() if block.errors else constant[None]
        factor, whole = _lower_factors(matrices), matrices[:, -1, -1]
        root, link = factor[:-1, :-1], factor[-1, :-1]
        root = root[0] if len(root) == 1 else root
    variance = whole if link is None else whole - (link**2).sum(axis=0)
    variance = np.where(variance > 1e-12 * whole, variance, 0)
    noisy = root.any(axis=tuple(range(root.ndim - 1)))
    if not (noisy | (whole > 0)).all():
        raise ValueError(
            f"Row {int((noisy | (whole > 0)).argmin())} has no error in x or y, so the curve "
            "would have to pass through it exactly. Give it a small one."
        )
    return Problem(
        UserFunction(function),
        np.ascontiguousarray(block.X.T),
        np.ascontiguousarray(block.y.T),
        root if root.any() else None,
        variance,
        block.weight,
        link if link is not None and link.any() else None,
        jacobian=None if jacobian is None else UserFunction(jacobian, is_jacobian=True),
    )


def _lower_factors(matrices: Array) -> Array:
    """Cholesky's, with the rows last. They may be singular, which NumPy's does not allow."""
    rest = np.moveaxis(matrices, 0, -1).copy()
    factor, whole = np.zeros_like(rest), np.einsum("ijj->ji", matrices)
    for j in range(len(rest)):
        pivot = np.where(rest[j, j] > 1e-12 * whole[j], rest[j, j], np.inf)
        factor[j:, j] = rest[j:, j] / np.sqrt(pivot)
        rest -= factor[:, None, j] * factor[:, j]
    return factor
