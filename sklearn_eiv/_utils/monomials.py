"""Products of powers of the columns, in the order of scikit-learn's ``PolynomialFeatures``."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from .linalg import Array


@lru_cache(maxsize=8)
def _factors(n_columns: int, degree: int) -> tuple[Array, ...]:
    """Return, for each total degree, the columns that each term multiplies."""
    return tuple(
        np.array(list(combinations_with_replacement(range(n_columns), order)))
        for order in range(1, degree + 1)
    )


def monomial_powers(n_columns: int, degree: int) -> Array:
    """Return the power of each column in each term, ``(terms, columns)``."""
    return np.vstack(
        [
            (terms[:, :, None] == np.arange(n_columns)).sum(axis=1)
            for terms in _factors(n_columns, degree)
        ]
    )


def monomial_names(labels: Sequence[str], degree: int) -> list[str]:
    """Return the terms' names, such as ``x0^2 x1``."""
    if degree == 1:
        return list(labels)
    return [
        " ".join(labels[j] + (f"^{row[j]}" if row[j] > 1 else "") for j in row.nonzero()[0])
        for row in monomial_powers(len(labels), degree)
    ]


def monomials(X: Array, degree: int, divisor: Array | None = None) -> Array:
    """Evaluate the terms, each divided by its ``divisor``."""
    if degree > 1:
        X = np.hstack([X[:, terms].prod(axis=2) for terms in _factors(X.shape[1], degree)])
    return X if divisor is None else X / divisor


def monomial_derivatives(n_columns: int, degree: int) -> tuple[Array, Array]:
    """Return the arrays ``powers`` and ``lower``, for terms that begin with the constant.

    The derivative of term i in column j is ``powers[i, j]`` times the term ``lower[i, j]``.
    """
    powers = np.vstack([np.zeros(n_columns, int), monomial_powers(n_columns, degree)])
    term_of_powers = {row.tobytes(): i for i, row in enumerate(powers)}
    lower = np.zeros_like(powers)
    for i, j in np.argwhere(powers).tolist():
        lower[i, j] = term_of_powers[(powers[i] - (np.arange(n_columns) == j)).tobytes()]
    return powers, lower
