"""Unbiased estimates of polynomials of true values, and of their products, under normal errors.

Write the error as a sum of independent directions, with variance v along each, and let D
differentiate along one. If z is a row's terms, then ``t = exp(-v D^2 / 2) z`` has the mean of the
true terms (Hermite's polynomials), and

    sum over g of  (-v)^g / g!  (D^g t) (D^g t)'

has the mean of their products, where g counts the derivatives in every direction. These are the
corrected moments of Cheng and Schneeweiss (1998), for several columns. Both series are finite.

The terms may be any basis that is ordered by degree and begins with the constant. Rows lie on the
first axis, and ``D @`` takes coefficients to those of the derivative.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..._utils.linalg import Array
from ..._utils.monomials import monomial_derivatives

_MAX_CELLS = 50_000_000


def derivative_matrices(n_columns: int, degree: int, directions: Array) -> Array:
    """D for the monomials along each of the ``(columns, any)`` directions, less its zero rows."""
    (powers, lower), count = monomial_derivatives(n_columns, degree), directions.shape[1]
    sizes = [comb(n_columns + degree - order, n_columns) for order in range(degree + 1)]
    cells = sizes[0] * sum(comb(count + g - 1, g) * sizes[g] for g in range(1, degree + 1))
    if cells > _MAX_CELLS:
        raise ValueError(
            f"degree={degree} with {count} noisy columns among {n_columns} needs a table of "
            f"{cells:,} derivatives, and the limit is {_MAX_CELLS:,}. Lower the degree, or drop "
            "columns."
        )
    matrices, (term, column) = np.zeros((count, sizes[1], sizes[0])), powers.nonzero()
    matrices[:, lower[term, column], term] = powers[term, column] * directions[column].T
    return matrices


@dataclass(frozen=True)
class Hermite:
    """``D^g`` for each g but zero. A derivative reaches only the first terms, so rows are cut."""

    first: Array  # (directions, reached, terms)
    orders: list[Array]  # g, as the directions that it repeats
    matrices: list[Array]
    factorials: list[float]

    @classmethod
    def of(cls, first: Array, sizes: list[int]) -> "Hermite":
        """``sizes[d]`` terms have a degree of at most d."""
        level = [([j], matrix, 1.0) for j, matrix in enumerate(first)]
        found = list(level)
        for reached in sizes[-3::-1]:
            level = [
                ([*g, j], first[j, :reached, : len(matrix)] @ matrix, size * (g.count(j) + 1))
                for g, matrix, size in level
                for j in range(g[-1], len(first))
            ]
            found += level
        orders, matrices, factorials = ([own[i] for own in found] for i in range(3))
        return cls(first, [np.array(g) for g in orders], matrices, factorials)  # type: ignore[arg-type]

    def unbiased(self, z: Array, v: Array) -> Array:
        """t, for variances v of shape (rows or 1, directions)."""
        t, reached = z.copy(), self.first.shape[1]
        for j, matrix in enumerate(self.first):
            part, order = t, 1
            while (part := (part[:, :reached] @ matrix)[:, :reached] @ matrix).any():
                part *= -v[:, j, None] / (2 * order)
                t, order = t + part, order + 1
        return t

    def _series(self, v: Array) -> list[tuple[Array, Array]]:
        return [
            (-(-v[:, g]).prod(axis=1) / size, matrix)
            for g, matrix, size in zip(self.orders, self.matrices, self.factorials, strict=True)
        ]

    def total(self, t: Array, v: Array, weight: Array) -> Array:
        """The weighted sum over the rows of ``t t'`` less its corrected form: the error's part."""
        result = np.zeros((t.shape[1],) * 2)
        for share, matrix in self._series(v):
            low = t[:, : len(matrix)]
            result += matrix.T @ ((low.T * (share * weight)) @ low) @ matrix
        return result

    def pull(self, t: Array, v: Array, coef: Array) -> Array:
        """Each row's own part of that, times coefficients."""
        parts = [np.empty((len(t), 0))]
        for share, matrix in self._series(v):
            low = t[:, : len(matrix)]
            parts.append(low * (share * (low @ (matrix @ coef)))[:, None])
        return np.hstack(parts) @ np.vstack([np.empty((0, len(coef))), *self.matrices])
