"""Linnet's (1990) weighted Deming line, and its jackknife in time linear in the rows.

A row's weight is one over the square of its *level*: the size of its nearest point on the line. So
the line is refitted until it agrees with the weights that it gives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._covariance.jackknife import jackknife_covariance, jackknife_sums
from ..._solvers.lines import deming_line, products
from ..._utils.fixed_point import FixedPoint, Update, find_fixed_point
from ..._utils.linalg import Array

_EXACT_CELLS = 1_000_000  # the most refits that pass over all rows, times those rows
_MIN_EXACT_REFITS = 20  # the rows that matter most get an exact refit, however many rows there are


@dataclass(frozen=True)
class Problem:
    """Rows about a centre. A line is its height there and its slope; a last axis holds several."""

    x: Array
    y: Array
    counts: Array
    centre: tuple[float, float]
    ratio: float  # the variance of x's error over that of y's
    fit_intercept: bool

    @cached_property
    def terms(self) -> Array:
        """Each row's terms of the sums from which a line is found."""
        return products(self.x, self.y)

    @property
    def blend(self) -> Array:
        """Takes a true (x, y) to its level: their mean, each weighted by its precision."""
        return np.array([1, self.ratio]) / (1 + self.ratio)

    def levels(self, line: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the levels of the rows' nearest points on a line."""
        height, slope = line
        x = self.x[rows]
        y = self.y[rows]
        move = (y - height - slope * x) / (1 + self.ratio * slope**2)
        true_x = self.centre[0] + x + self.ratio * slope * move
        true_y = self.centre[1] + y - move
        return self.blend[0] * true_x + self.blend[1] * true_y

    def sums(self, lines: Array) -> Array:
        """Return the sums of the terms, with the weights that each line gives the rows."""
        return (self.terms * self.counts) @ self.levels(lines[:, :, None]).T ** -2

    def solve(self, sums: Array) -> Array:
        """Return Deming's line for each set of weighted sums."""
        return deming_line(sums, self.ratio, self.fit_intercept)

    def moved(self, old: Array, new: Array) -> float:
        """Return the largest change of a fitted value, as a share of the spread of y."""
        change = np.abs(new - old)
        reach = change[0] + change[1] * np.abs(self.x).max()
        return float(reach.max() / (np.abs(self.y).max() or 1))


@dataclass(frozen=True)
class DemingFit:
    """The line, and the errors that its residuals imply."""

    line: Array  # the height at the centre, and the slope
    n_iter: int
    converged: bool
    levels: Array  # of the rows
    relative_residuals: Array
    shares_of_level: Array  # the errors of x and y, as shares of the level
    relative_errors: Array  # and as shares of x and of y


def _reweight(
    problem: Problem, refit: Callable[[Array], Array], lines: Array, max_iter: int, tol: float
) -> FixedPoint[Update]:
    """Apply ``refit`` to the lines until none moves by more than ``tol``."""

    def update(current: Array) -> Update:
        new = refit(current)
        change = problem.moved(current, new)
        return Update(new, change, is_final=not change > tol)

    return find_fixed_point(update, lines, max_iter=max_iter, stall_ratio=0.9)


def solve_deming(problem: Problem, dof: float, max_iter: int, tol: float) -> DemingFit:
    """Return the line, starting from the weights that the readings themselves give."""
    readings = np.column_stack([problem.x, problem.y]) + problem.centre
    counts = problem.counts
    # A vertical line, or a level of zero, gives values that are not finite. The caller checks.
    with np.errstate(all="ignore"):
        start = problem.solve(problem.terms @ (counts / (readings @ problem.blend) ** 2))
        result = _reweight(
            problem, lambda lines: problem.solve(problem.sums(lines)), start[:, None], max_iter, tol
        )
        line = result.point[:, 0]
        height, slope = line
        levels = problem.levels(line)
        residuals = problem.y - height - slope * problem.x
        relative = residuals / levels / np.sqrt(1 + problem.ratio * slope**2)
        shares = np.sqrt(counts @ relative**2 / dof * np.array([problem.ratio, 1]))
        relative_errors = shares * (counts @ levels) / (counts @ readings)
    return DemingFit(
        line, result.n_iter, result.converged, levels, relative, shares, relative_errors
    )


def _left_out(problem: Problem, line: Array, rows: Array, exact: bool) -> Array:
    """Return the line without each of these rows.

    Unless ``exact``, the sums over all rows are taken as quadratic in the line's small change.
    """
    whole = line[:, None]
    row_terms = np.minimum(problem.counts[rows], 1) * problem.terms[:, rows]
    sums = problem.sums if exact else _quadratic_sums(problem, line)

    def refit(lines: Array) -> Array:
        return problem.solve(sums(lines) - row_terms / problem.levels(lines, rows) ** 2)

    first = refit(np.repeat(whole, len(rows), axis=1))
    # The changes are tiny, so the tolerance is a share of them.
    tol = 1e-8 * problem.moved(whole, first) + 1e-15
    return _reweight(problem, refit, first, 100, tol).point


def _quadratic_sums(problem: Problem, line: Array) -> Callable[[Array], Array]:
    """Return `Problem.sums` for lines near this one, from its first two derivatives there."""
    # A shift, and a turn about the origin: each changes every level by a small share.
    sizes = np.array([np.abs(problem.levels(line)).min(), abs(line[1]) or 1])
    steps = 1e-3 * np.array([[1, problem.centre[0]], [0, 1]]) * sizes
    grid = np.mgrid[-1:2, -1:2].reshape(2, -1).astype(float)
    at_line = problem.sums(line[:, None])
    on_grid = problem.sums(line[:, None] + steps @ grid)
    coefficients = (on_grid - at_line) @ np.linalg.pinv(products(*grid)[1:])

    def sums(lines: Array) -> Array:
        in_steps = np.linalg.solve(steps, lines - line[:, None])
        return at_line + coefficients @ products(*in_steps)[1:]

    return sums


def jackknife(problem: Problem, line: Array) -> Array:
    """Return the line's covariance. Beyond 1,000 rows, only the largest changes are exact."""
    n = len(problem.x)
    rows = np.arange(n)
    with np.errstate(all="ignore"):
        changes = np.zeros((2, n))
        if n * n > _EXACT_CELLS:
            changes = _left_out(problem, line, rows, exact=False) - line[:, None]
            sizes = (changes**2).T @ (1 / (np.nansum(changes**2, axis=1) + 1e-300))
            rows = np.argsort(sizes)[-max(_EXACT_CELLS // 5 // n, _MIN_EXACT_REFITS) :]
        for part in np.array_split(rows, min(len(rows) * n // 100_000 + 1, len(rows))):
            changes[:, part] = _left_out(problem, line, part, exact=True) - line[:, None]
    return jackknife_covariance(*jackknife_sums(changes, problem.counts), problem.counts.sum())
