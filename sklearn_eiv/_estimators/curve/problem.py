"""A curve, the rows that it is to pass near, and its derivatives.

Rows lie on the last axis, which has length 1 where all rows are alike. A row's true x is
``x + root u``, where ``root root'`` is its error covariance, so that u is in standard units and an
exact cell never moves. The row's distance is then

    u'u + |whiten (y - f(x + root u)) + link u|^2 / variance

``link`` carries the part of y's error that x's explains, and ``variance`` is what is left. Where
that is zero, as for an implicit curve, the point must lie on the curve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._utils.linalg import Array

# Of the parameters and x, (m, rows). The results end in (q, rows), and may hold NaN.
Function = Callable[[Array, Array], Array]

CENTRAL, FORWARD = 6e-6, 1.5e-8  # the cube and square roots of the rounding error


def select_rows(values: Array, rows: Array | slice) -> Array:
    """Some rows of an array that may be one for all."""
    return values if values.shape[-1] == 1 else values[..., rows]


def multiply_rows(matrix: Array, vectors: Array) -> Array:
    """Each row's matrix, or its diagonal, times vectors that end in ``(size, rows)``."""
    if matrix.ndim == 2:
        return matrix * vectors
    return (matrix * vectors[..., None, :, :]).sum(axis=-2)


@dataclass(frozen=True)
class Problem:
    function: Function
    x: Array  # (m, rows)
    y: Array  # (q, rows)
    root: Array | None  # (m, rows) or (m, m, rows); None if x is exact
    variance: Array  # (rows,)
    weight: Array | None = None  # counts
    link: Array | None = None  # (m, rows), with one response
    whiten: Array | None = None  # (q, rows) or (q, q, rows)
    jacobian: Function | None = None  # (k, q, rows)
    slopes: Function | None = None  # (m, q, rows)
    takes_any_rows: bool = True  # whether the functions take any rows, or only all
    spread: Array | None = None  # (m, 1) of x in all rows; negative if a column has both signs

    def __len__(self) -> int:
        return self.x.shape[1]

    def __post_init__(self) -> None:
        if self.spread is None:
            low, high = self.x.min(axis=1, keepdims=True), self.x.max(axis=1, keepdims=True)
            spread = np.where(
                high > low,
                np.maximum((high - low) / 4, 1e-9 * np.abs(high)),
                np.where(high != 0, np.abs(high), 1),
            )
            object.__setattr__(self, "spread", np.where((low > 0) | (high < 0), spread, -spread))

    def take(self, rows: Array | slice) -> "Problem":
        """Some of the rows."""
        arrays = "x", "y", "root", "variance", "weight", "link", "whiten"
        own = {n: select_rows(v, rows) for n in arrays if (v := getattr(self, n)) is not None}
        for name in () if self.takes_any_rows else ("function", "jacobian", "slopes"):
            if (function := getattr(self, name)) is not None:
                own[name] = partial(_among_all, function, self.x, rows)  # type: ignore[assignment]
        return replace(self, **own)  # type: ignore[arg-type]

    def without_x_errors(self) -> "Problem":
        """Least squares, weighted by the errors of y if every row has one."""
        variance = self.variance + (0 if self.link is None else (self.link**2).sum(axis=0))
        return replace(
            self, root=None, link=None, variance=variance if variance.all() else np.ones(1)
        )

    def total(self, values: Array) -> float:
        """The sum over the rows, by their counts."""
        return float(values.sum() if self.weight is None else values @ self.weight)

    @cached_property
    def any_y_error(self) -> bool:
        """Whether some row's y has an error of its own, so that its point need not meet it."""
        return bool(self.variance.any())

    @cached_property
    def all_y_error(self) -> bool:
        return bool(self.variance.all())

    @cached_property
    def _signs_differ(self) -> bool:
        return self.spread is not None and bool((self.spread < 0).all())

    @cached_property
    def moves(self) -> Array:
        """Which cells have an error."""
        assert self.root is not None
        return (self.root != 0) if self.root.ndim == 2 else np.asarray(self.root.any(axis=1))

    @cached_property
    def noisy(self) -> list[int]:
        return np.flatnonzero(self.moves.any(axis=1)).tolist()

    def latent(self, u: Array) -> Array:
        return self.x if self.root is None else self.x + multiply_rows(self.root, u)

    def whitened(self, values: Array) -> Array:
        return values if self.whiten is None else multiply_rows(self.whiten, values)

    def residual(self, fitted: Array, u: Array) -> Array:
        residual = self.whitened(self.y - fitted)
        return residual if self.link is None else residual + (self.link * u).sum(axis=0)

    def lengths(self, X: Array) -> Array:
        """For each cell, a distance over which the curve may be expected to change."""
        assert self.spread is not None
        if self._signs_differ:
            return -self.spread
        return np.where(self.spread > 0, np.minimum(np.abs(X), self.spread), -self.spread)

    def gradient(self, params: Array, X: Array, fitted: Array) -> tuple[Array, Array | None]:
        """The whitened curve's derivatives in u, ``(m, q, rows)``; with one, its second too."""
        assert self.root is not None
        second = None
        if self.slopes is not None:
            slopes = np.where(self.moves[:, None], self.slopes(params, X), 0)
        else:
            slopes, lengths = np.zeros((len(X), *fitted.shape)), self.lengths(X)
            steps = lengths * (CENTRAL * self.moves)
            for j in self.noisy:
                up, down = X.copy(), X.copy()
                up[j] += steps[j]
                # Taken so, the two steps are equal after rounding.
                step = up[j] - X[j]
                down[j] -= step
                step += ~self.moves[j]
                rise, fall = (
                    self.function(params, up) - fitted,
                    fitted - self.function(params, down),
                )
                if not math.isfinite((both := rise + fall).sum()):
                    rise = np.where(np.isfinite(rise), rise, fall)
                    fall = np.where(np.isfinite(fall), fall, rise)
                    both = rise + fall
                np.divide(both, 2 * step, out=slopes[j])
                if len(self.noisy) == 1 and self.root.ndim == 2:
                    second = self.whitened((rise - fall) * (self.root[j] / step) ** 2)
        if self.root.ndim == 2:
            slopes *= self.root[:, None]
        else:
            slopes = (self.root[:, :, None] * slopes[:, None]).sum(axis=0)
        slopes = self.whitened(slopes)
        return slopes if self.link is None else slopes - self.link[:, None], second


def _among_all(function: Function, x: Array, rows: Array | slice, params: Array, X: Array) -> Array:
    whole = x.copy()
    whole[:, rows] = X
    return function(params, whole)[..., rows]


@dataclass(frozen=True)
class ParameterSpace:
    """Where they start, and where they may go."""

    start: Array
    free: Array  # positions
    low: Array
    high: Array


def parameter_derivatives(
    problem: Problem,
    space: ParameterSpace,
    params: Array,
    X: Array,
    fitted: Array,
    sizes: Array,
    central: bool,
) -> Array:
    """The curve's derivatives in the free parameters, ``(free, q, rows)``, within the bounds."""
    if problem.jacobian is not None:
        return problem.jacobian(params, X)[space.free]
    result = np.empty((len(space.free), *fitted.shape))
    for out, j, size in zip(result, space.free.tolist(), sizes.tolist(), strict=True):
        value, room = params[j], (space.high[j] - space.low[j]) / 2
        step = min(max((CENTRAL if central else FORWARD) * size, 4e-15 * abs(value)), room)
        ends: list[tuple[float, Array]] = []
        for end in value + step, value - step:
            if space.low[j] <= end <= space.high[j] and (central or not ends):
                moved = params.copy()
                moved[j] = end
                found = problem.function(moved, X)
                ends += [(end, found)] * math.isfinite(found.sum())
        (first, above), (second, below) = [*ends, (value, fitted), (value + 1, fitted)][:2]
        np.subtract(above, below, out=out)
        out /= first - second
    return result
