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
from itertools import count
from math import comb

import numpy as np

from ..._utils.linalg import Array
from ..._utils.monomials import monomial_derivatives

_MAX_CELLS = 50_000_000  # in all the matrices D^g together, which then take 400 MB


def derivative_matrices(n_columns: int, degree: int, directions: Array) -> Array:
    """Return D for the monomials along each of the ``(columns, any)`` directions.

    A derivative has no term of the highest degree, so those rows of D are left out.
    """
    n_directions = directions.shape[1]
    # sizes[g] monomials remain after g derivatives.
    sizes = [comb(n_columns + degree - g, n_columns) for g in range(degree + 1)]
    n_rows = sum(comb(n_directions + g - 1, g) * sizes[g] for g in range(1, degree + 1))
    n_cells = n_rows * sizes[0]
    if n_cells > _MAX_CELLS:
        raise ValueError(
            f"degree={degree} with {n_directions} noisy columns among {n_columns} needs a table of "
            f"{n_cells:,} derivatives, and the limit is {_MAX_CELLS:,}. Lower the degree, or drop "
            "columns."
        )
    powers, lower = monomial_derivatives(n_columns, degree)
    term, column = powers.nonzero()
    matrices = np.zeros((n_directions, sizes[1], sizes[0]))
    matrices[:, lower[term, column], term] = powers[term, column] * directions[column].T
    return matrices


@dataclass(frozen=True)
class Derivative:
    """One ``D^g``. It reaches only the terms of low degree, so its other rows are left out."""

    directions: list[int]  # g, as the directions that it repeats, in rising order
    matrix: Array
    factorial: float  # g!


@dataclass(frozen=True)
class Hermite:
    """The two series above. Variances v have the shape ``(rows or 1, directions)``."""

    first_derivatives: Array  # (directions, terms reached, terms)
    derivatives: list[Derivative]  # for every g but zero

    @classmethod
    def from_derivatives(cls, first: Array, sizes: list[int]) -> "Hermite":
        """Build every ``D^g`` from the first. ``sizes[d]`` terms have a degree of at most d."""
        of_order = [Derivative([j], matrix, 1.0) for j, matrix in enumerate(first)]
        derivatives = list(of_order)
        for n_reached in reversed(sizes[:-2]):
            # Derivatives commute, so taking the directions in rising order gives each g once.
            of_order = [
                Derivative(
                    [*previous.directions, j],
                    first[j, :n_reached, : len(previous.matrix)] @ previous.matrix,
                    previous.factorial * (previous.directions.count(j) + 1),
                )
                for previous in of_order
                for j in range(previous.directions[-1], len(first))
            ]
            derivatives += of_order
        return cls(first, derivatives)

    def unbiased(self, z: Array, v: Array) -> Array:
        """Return t, by summing the series of ``exp(-v D^2 / 2)`` for one direction at a time."""
        n_reached = self.first_derivatives.shape[1]
        t = z.copy()
        for j, matrix in enumerate(self.first_derivatives):
            summand = t
            for order in count(1):
                summand = (summand[:, :n_reached] @ matrix)[:, :n_reached] @ matrix
                if not summand.any():
                    break
                summand *= -v[:, j, None] / (2 * order)
                t = t + summand
        return t

    def _series(self, v: Array) -> list[tuple[Array, Array]]:
        """Return ``-(-v)^g / g!`` and ``D^g`` for every g but zero."""
        return [
            (-(-v[:, g.directions]).prod(axis=1) / g.factorial, g.matrix) for g in self.derivatives
        ]

    def error_total(self, t: Array, v: Array, weight: Array) -> Array:
        """Return the errors' part of the weighted sum of ``t t'``: it less its corrected form."""
        total = np.zeros((t.shape[1],) * 2)
        for coefficient, matrix in self._series(v):
            reached = t[:, : len(matrix)]
            total += matrix.T @ ((reached.T * (coefficient * weight)) @ reached) @ matrix
        return total

    def error_times(self, t: Array, v: Array, coef: Array) -> Array:
        """Return the errors' part of each row's ``t t'``, times the coefficients."""
        # The empty first entries serve a model that has no noisy column.
        parts = [np.empty((len(t), 0))]
        matrices = [np.empty((0, len(coef)))]
        for coefficient, matrix in self._series(v):
            reached = t[:, : len(matrix)]
            parts.append(reached * (coefficient * (reached @ (matrix @ coef)))[:, None])
            matrices.append(matrix)
        return np.hstack(parts) @ np.vstack(matrices)
