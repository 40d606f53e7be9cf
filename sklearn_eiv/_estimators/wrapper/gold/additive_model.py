"""The part of an additive model of y that no straight line gives."""

from dataclasses import dataclass

import numpy as np

from ...._solvers.ridge import cross_validated_ridge
from ...._utils.linalg import Array

_KNOT_LEVELS = 0.2, 0.4, 0.6, 0.8
_MAX_ROWS = 4000


@dataclass(frozen=True)
class Curvature:
    """A sum of terms ``|column - knot|``, less their linear parts, for each target."""

    columns: Array  # that each term is of
    knots: Array
    coef: Array  # (targets, terms)
    linear: Array  # (targets, 1 + columns)

    def at(self, columns: Array) -> Array:
        """Return its ``(targets, n)`` values at ``(columns, n)``."""
        total = self.linear[:, :1] + self.linear[:, 1:] @ columns
        for j, knot, coef in zip(self.columns, self.knots, self.coef.T, strict=True):
            total += coef[:, None] * np.abs(columns[j] - knot)
        return total


def fit_curvature(columns: Array, controls: Array, y: Array, weight: Array) -> Curvature:
    """Fit rows of y to rows of columns and ``controls``, with a ridge on the bends."""
    rows = np.flatnonzero(weight)
    rows = rows[:: len(rows) // _MAX_ROWS + 1]
    columns = columns[:, rows]
    weight = weight[rows] / weight[rows].mean()
    knots = np.quantile(columns, _KNOT_LEVELS, axis=1, method="lower").T
    # A knot at an end of its column, as any of an indicator's is, gives a straight line.
    is_inside = (columns.min(axis=1)[:, None] < knots) & (knots < columns.max(axis=1)[:, None])
    owners = np.nonzero(is_inside)[0]
    knots = knots[is_inside]
    if not len(knots):
        return Curvature(owners, knots, np.zeros((len(y), 0)), np.zeros((len(y), 1 + len(columns))))

    centre = columns.mean(axis=1, keepdims=True)
    scale = columns.std(axis=1, keepdims=True) + 1e-300
    linear = np.vstack([np.ones(len(rows)), (columns - centre) / scale, controls[:, rows]])
    curved = np.vstack([np.abs(columns[owners] - knots[:, None]) / scale[owners], y[:, rows]])
    gram = (linear * weight) @ linear.T + 1e-3 * np.eye(len(linear))
    slopes = np.linalg.solve(gram, (linear * weight) @ curved.T).T
    terms, residual = np.split(curved - slopes @ linear, [len(knots)])
    size = np.sqrt(residual**2 @ weight / len(rows))[:, None] + 1e-300
    coef = cross_validated_ridge(terms, residual / size, weight)[0] * size

    removed = -coef @ slopes[: len(knots), : 1 + len(columns)]
    removed[:, 1:] /= scale.T
    removed[:, :1] -= removed[:, 1:] @ centre
    return Curvature(owners, knots, coef / scale[owners].T, removed)
