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
from typing import Any

import numpy as np

from ..._utils.linalg import Array

# Of the parameters and x, (m, rows). The results end in (q, rows), and may hold NaN.
Function = Callable[[Array, Array], Array]

# The relative steps of finite differences: the cube and square roots of the rounding error.
CENTRAL = 6e-6
FORWARD = 1.5e-8

_ROW_ARRAYS = "x", "y", "root", "variance", "weight", "link", "whiten"
_FUNCTIONS = "function", "jacobian", "slopes"


def select_rows(values: Array, rows: Array | slice) -> Array:
    """Return some rows of an array, unless it has one row that stands for all."""
    return values if values.shape[-1] == 1 else values[..., rows]


def multiply_rows(matrix: Array, vectors: Array) -> Array:
    """Return each row's matrix, or diagonal, times vectors that end in ``(size, rows)``."""
    if matrix.ndim == 2:
        return matrix * vectors
    return (matrix * vectors[..., None, :, :]).sum(axis=-2)


def sum_of_squares(values: Array) -> Array:
    """Return the sum of squares over the first axis."""
    return values[0] * values[0] if len(values) == 1 else np.einsum("ji,ji->i", values, values)


@dataclass(frozen=True)
class Problem:
    """The curve and its rows, in the terms of the formula above."""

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
            object.__setattr__(self, "spread", _signed_spread(self.x))

    def take(self, rows: Array | slice) -> "Problem":
        """Return the problem for some of the rows."""
        changes: dict[str, Any] = {}
        for name in _ROW_ARRAYS:
            if (array := getattr(self, name)) is not None:
                changes[name] = select_rows(array, rows)
        if not self.takes_any_rows:
            for name in _FUNCTIONS:
                if (function := getattr(self, name)) is not None:
                    changes[name] = partial(_call_with_all_rows, function, self.x, rows)
        return replace(self, **changes)

    def without_x_errors(self) -> "Problem":
        """Return the problem of least squares, weighted by the errors of y if every row has one."""
        variance = self.variance + (0 if self.link is None else (self.link**2).sum(axis=0))
        return replace(
            self, root=None, link=None, variance=variance if variance.all() else np.ones(1)
        )

    def total(self, values: Array) -> float:
        """Return the sum over the rows, weighted by their counts."""
        return float(values.sum() if self.weight is None else values @ self.weight)

    @cached_property
    def any_y_error(self) -> bool:
        """Whether some row's y has an error of its own, so that its point need not meet it."""
        return bool(self.variance.any())

    @cached_property
    def all_y_error(self) -> bool:
        """Whether every row's y has an error of its own."""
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
        """The columns in which some cell has an error."""
        return np.flatnonzero(self.moves.any(axis=1)).tolist()

    def latent(self, u: Array) -> Array:
        """Return the true x that u stands for."""
        return self.x if self.root is None else self.x + multiply_rows(self.root, u)

    def whitened(self, values: Array) -> Array:
        """Return values of y in the units where the responses' errors are independent."""
        return values if self.whiten is None else multiply_rows(self.whiten, values)

    def residual(self, fitted: Array, u: Array) -> Array:
        """Return the whitened residual of y, less the part that the error of x explains."""
        residual = self.whitened(self.y - fitted)
        return residual if self.link is None else residual + (self.link * u).sum(axis=0)

    def lengths(self, X: Array) -> Array:
        """Return for each cell a distance over which the curve may be expected to change."""
        assert self.spread is not None
        if self._signs_differ:
            return -self.spread
        return np.where(self.spread > 0, np.minimum(np.abs(X), self.spread), -self.spread)

    def gradient(self, params: Array, X: Array, fitted: Array) -> tuple[Array, Array | None]:
        """Return the whitened curve's derivatives in u, ``(m, q, rows)``, and its curvature.

        The curvature is None unless the differences in a single noisy column give it for free.
        """
        assert self.root is not None
        curvature = None
        if self.slopes is not None:
            slopes = np.where(self.moves[:, None], self.slopes(params, X), 0)
        else:
            slopes, curvature = self._differences(params, X, fitted)
        if self.root.ndim == 2:
            slopes *= self.root[:, None]
        else:
            slopes = (self.root[:, :, None] * slopes[:, None]).sum(axis=0)
        slopes = self.whitened(slopes)
        if self.link is not None:
            slopes = slopes - self.link[:, None]
        return slopes, curvature

    def _differences(self, params: Array, X: Array, fitted: Array) -> tuple[Array, Array | None]:
        """Return the curve's central differences in x, and the curvature that `gradient` gives."""
        assert self.root is not None
        slopes = np.zeros((len(X), *fitted.shape))
        curvature = None
        steps = self.lengths(X) * (CENTRAL * self.moves)
        for j in self.noisy:
            up = X.copy()
            up[j] += steps[j]
            # Taken so, the steps up and down are equal after rounding.
            step = up[j] - X[j]
            down = X.copy()
            down[j] -= step
            step += ~self.moves[j]  # an exact cell has no step to divide by
            rise = self.function(params, up) - fitted
            fall = fitted - self.function(params, down)
            change = rise + fall
            if not math.isfinite(change.sum()):
                # At the edge of the curve's domain, the difference is one-sided.
                rise = np.where(np.isfinite(rise), rise, fall)
                fall = np.where(np.isfinite(fall), fall, rise)
                change = rise + fall
            np.divide(change, 2 * step, out=slopes[j])
            if len(self.noisy) == 1 and self.root.ndim == 2:
                curvature = self.whitened((rise - fall) * (self.root[j] / step) ** 2)
        return slopes, curvature


def _signed_spread(x: Array) -> Array:
    """Return a quarter of each column's range, negated if the column has both signs or a zero."""
    low = x.min(axis=1, keepdims=True)
    high = x.max(axis=1, keepdims=True)
    if_varying = np.maximum((high - low) / 4, 1e-9 * np.abs(high))
    if_constant = np.where(high != 0, np.abs(high), 1)
    spread = np.where(high > low, if_varying, if_constant)
    return np.where((low > 0) | (high < 0), spread, -spread)


def _call_with_all_rows(
    function: Function, x: Array, rows: Array | slice, params: Array, X: Array
) -> Array:
    """Return a function's values at some rows, from a call in which the others are as read."""
    whole = x.copy()
    whole[:, rows] = X
    return function(params, whole)[..., rows]


@dataclass(frozen=True)
class ParameterSpace:
    """Where the parameters start, and where they may go."""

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
    """Return the curve's derivatives in the free parameters, ``(free, q, rows)``.

    A difference is one-sided where the other side is out of bounds or gives no finite values. If
    neither side can be used, it is zero.
    """
    if problem.jacobian is not None:
        return problem.jacobian(params, X)[space.free]
    result = np.empty((len(space.free), *fitted.shape))
    for out, j, size in zip(result, space.free.tolist(), sizes.tolist(), strict=True):
        value = params[j]
        step = max((CENTRAL if central else FORWARD) * size, 4e-15 * abs(value))
        step = min(step, (space.high[j] - space.low[j]) / 2)
        ends: list[tuple[float, Array]] = []
        for end in value + step, value - step:
            if space.low[j] <= end <= space.high[j] and (central or not ends):
                moved = params.copy()
                moved[j] = end
                values = problem.function(moved, X)
                if math.isfinite(values.sum()):
                    ends.append((end, values))
        if not ends:
            out[...] = 0 * fitted
            continue
        first, first_values = ends[0]
        second, second_values = ends[1] if len(ends) == 2 else (value, fitted)
        np.subtract(first_values, second_values, out=out)
        out /= first - second
    return result
