"""The terms of a polynomial in orthonormal coordinates, and their derivatives along the errors.

The coordinates z are the inner ones of a design that has an intercept, whether or not the model
has one, because only then is the derivative of a term a combination of the terms.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..._blocks.design import Design, make_design
from ..._blocks.rows import Block
from ..._utils.linalg import Array, linked_groups, psd_root
from .hermite import Hermite, derivative_matrices

# A sum counts as zero if it is this small beside the sizes of what was added up.
_CANCELLATION = 1e-6


def error_directions(error: Array) -> Array:
    """Return a root of the covariance, none of whose columns joins errors that are unrelated."""
    groups = linked_groups(error)
    roots = []
    for group in set(groups):
        in_group = groups == group
        roots.append(psd_root(error * in_group * in_group[:, None]))
    return np.hstack(roots)


def row_variances(block: Block, directions: Array) -> Array:
    """Return the error variances along the directions, ``(rows or 1, directions)``.

    If the errors differ between rows, each direction lies along one column.
    """
    if "x_error_std" not in block.errors:
        return np.ones((1, directions.shape[1]))
    std = block.errors["x_error_std"][:, directions.argmax(axis=0)]
    return std**2 / (directions**2).sum(axis=0)


@dataclass(frozen=True)
class PolynomialBasis:
    """The coordinates z, and the maps from them to the model's terms."""

    design: Design  # of the model
    with_intercept: Design  # of the same terms and a constant; its inner coordinates are z
    embedding: Array  # z @ embedding is the inner design of the model
    to_terms: Array  # z @ to_terms is the monomials, with the constant first
    directions: Array  # (columns, directions) of the independent errors
    hermite: Hermite
    identified: bool  # False if terms are redundant in a way that the errors would undo
    degree: int

    def unbiased(self, block: Block) -> tuple[Array, Array, Array]:
        """Return a block's unbiased estimates of the true z, its centred y, and its variances."""
        variances = row_variances(block, self.directions)
        terms = self.hermite.unbiased(self.with_intercept.inner_columns(block.X).T, variances)
        return terms, block.y[:, 0] - self.design.y_centre[0], variances


def make_basis(design: Design, degree: int, error: Array) -> PolynomialBasis:
    """Return the basis for a design of monomials in order, given the columns' error covariance."""
    full = design
    if not design.fit_intercept:
        full = make_design(design.moments, design.names, design.noisy)
    to_terms = np.block([[1.0, full.centre], [np.zeros((full.rank, 1)), full.loadings()]])
    from_terms = full.padded(full.whiten, 1.0)
    from_terms[0, 1:] = -full.centre @ full.whiten
    embedding = np.eye(full.n_params) if design.fit_intercept else to_terms[:, 1:] @ design.whiten

    n_columns = len(error)
    directions = error_directions(error)
    # sizes[d] coordinates have a degree of at most d: the constant, and the monomials kept.
    sizes = [1 + int((full.kept < comb(n_columns + d, d) - 1).sum()) for d in range(degree + 1)]
    of_monomials = derivative_matrices(n_columns, degree, directions)
    to_lower_terms = to_terms[: sizes[-2], : of_monomials.shape[1]]
    derivatives = to_lower_terms @ of_monomials @ from_terms
    # A derivative lowers the degree. Rounding must not say otherwise, or the series would not end.
    for start, stop in zip([0, *sizes], sizes, strict=False):
        derivatives[:, start:, start:stop] = 0

    # A redundancy is harmless if its derivatives are redundant too, as with one-hot codes.
    of_slopes = of_monomials[:, :, 1:]
    change = to_lower_terms @ of_slopes @ full.null
    size = np.abs(to_lower_terms) @ np.abs(of_slopes) @ np.abs(full.null)
    identified = bool((np.abs(change) <= _CANCELLATION * size.max(axis=1, keepdims=True)).all())

    hermite = Hermite.from_derivatives(derivatives, sizes)
    return PolynomialBasis(
        design, full, embedding, to_terms, directions, hermite, identified, degree
    )
