"""Rows and their stated errors, as a `Problem`."""

from collections.abc import Callable

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block
from ..._utils.linalg import Array, is_diagonal
from .function import UserFunction
from .problem import Problem

_ROUNDING = 1e-12  # a variance that is left below this share of the whole is zero


def make_problem(
    function: Callable, jacobian: Callable | None, block: Block, constant: Array
) -> Problem:
    """Return the problem of a block of rows.

    ``constant`` is the error covariance of ``(x..., y)`` that goes with the block's own errors.
    """
    errors = row_errors(block, constant)
    if errors.dense is None and is_diagonal(constant):
        diagonal = constant.diagonal()[:, None] if errors.variance is None else errors.diagonal()
        root = np.sqrt(diagonal[:-1])
        y_variance = diagonal[-1]
        link = None if errors.xy is None else errors.xy / np.where(root > 0, root, np.inf)
    else:
        matrices = errors.matrices() if block.errors else constant[None]
        factor = _lower_factors(matrices)
        root = factor[0, :1] if len(factor) == 2 else factor[:-1, :-1]
        y_variance = matrices[:, -1, -1]
        link = factor[-1, :-1]
    unexplained = y_variance if link is None else y_variance - (link**2).sum(axis=0)
    has_error = root.any(axis=tuple(range(root.ndim - 1))) | (y_variance > 0)
    if not has_error.all():
        raise ValueError(
            f"Row {int(has_error.argmin())} has no error in x or y, so the curve "
            "would have to pass through it exactly. Give it a small one."
        )
    return Problem(
        UserFunction(function),
        np.ascontiguousarray(block.X.T),
        np.ascontiguousarray(block.y.T),
        root if root.any() else None,
        np.where(unexplained > _ROUNDING * y_variance, unexplained, 0),
        block.weight,
        link if link is not None and link.any() else None,
        jacobian=None if jacobian is None else UserFunction(jacobian, is_jacobian=True),
    )


def _lower_factors(matrices: Array) -> Array:
    """Return Cholesky factors, with the rows last. NumPy's would refuse a singular matrix."""
    remainder = np.moveaxis(matrices, 0, -1).copy()
    factor = np.zeros_like(remainder)
    variances = np.einsum("ijj->ji", matrices)
    for j in range(len(remainder)):
        pivot = np.where(remainder[j, j] > _ROUNDING * variances[j], remainder[j, j], np.inf)
        factor[j:, j] = remainder[j:, j] / np.sqrt(pivot)
        remainder -= factor[:, None, j] * factor[:, j]
    return factor
