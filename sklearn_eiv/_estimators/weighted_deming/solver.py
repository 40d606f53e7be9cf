"""Linnet's (1990) weighted Deming line, and its jackknife in time linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._covariance.jackknife import jackknife_covariance, jackknife_sums
from ..._solvers.lines import deming_line, products
from ..._utils.fixed_point import Update, find_fixed_point
from ..._utils.linalg import Array

_EXACT_CELLS = 1_000_000  # the refits that pass over all rows, times those rows
_LEAST_EXACT = 20


@dataclass(frozen=True)
class Problem:
    """Rows about a centre. Lines are as in `lines`, with a last axis for several."""

    x: Array
    y: Array
    counts: Array
    centre: tuple[float, float]
    ratio: float  # the variance of x's error over that of y's
    fit_intercept: bool

    @cached_property
    def terms(self) -> Array:
        return products(self.x, self.y)

    @property
    def blend(self) -> Array:
        """Takes a true (x, y) to its level: their mean, each weighted by its precision."""
        return np.array([1, self.ratio]) / (1 + self.ratio)

    def levels(self, line: Array, rows: Array | slice = slice(None)) -> Array:
        """Those of the rows' nearest points on a line."""
        (level, slope), x, y = line, self.x[rows], self.y[rows]
        move = (y - level - slope * x) / (1 + self.ratio * slope**2)
        x, y = self.centre[0] + x + self.ratio * slope * move, self.centre[1] + y - move
        return self.blend[0] * x + self.blend[1] * y

    def sums(self, lines: Array) -> Array:
        """With the weights that each line gives the rows."""
        return (self.terms * self.counts) @ self.levels(lines[:, :, None]).T ** -2

    def solve(self, sums: Array) -> Array:
        return deming_line(sums, self.ratio, self.fit_intercept)

    def moved(self, old: Array, new: Array) -> float:
        """The largest change of a fitted value, as a share of the spread of y."""
        change = np.abs(new - old)
        reach = change[0] + change[1] * np.abs(self.x).max()
        return float(reach.max() / (np.abs(self.y).max() or 1))


def _settle(
    problem: Problem, refit: Callable[[Array], Array], lines: Array, max_iter: int, tol: float
) -> tuple[Array, int, bool]:
    def update(current: Array) -> Update:
        new = refit(current)
        change = problem.moved(current, new)
        return Update(new, change, is_final=not change > tol)

    result = find_fixed_point(update, lines, max_iter=max_iter, stall_ratio=0.9)
    return result.point, result.n_iter, result.converged


def fit_line(problem: Problem, max_iter: int, tol: float) -> tuple[Array, int, bool]:
    """Reweight until the line settles. Also return the steps taken, and whether it did."""
    readings = (np.column_stack([problem.x, problem.y]) + problem.centre) @ problem.blend
    with np.errstate(all="ignore"):
        start = problem.solve(problem.terms @ (problem.counts / readings**2))[:, None]
        lines, n_iter, settled = _settle(
            problem, lambda lines: problem.solve(problem.sums(lines)), start, max_iter, tol
        )
    return lines[:, 0], n_iter, settled


def _left_out(problem: Problem, line: Array, rows: Array, exact: bool) -> Array:
    """The line without each of these rows.

    Unless ``exact``, the sums over all rows are taken as quadratic in the line's small change.
    """
    centre, own = line[:, None], np.minimum(problem.counts[rows], 1) * problem.terms[:, rows]
    sums = problem.sums if exact else _quadratic_sums(problem, line)

    def refit(lines: Array) -> Array:
        return problem.solve(sums(lines) - own / problem.levels(lines, rows) ** 2)

    first = refit(np.repeat(centre, len(rows), axis=1))
    return _settle(problem, refit, first, 100, 1e-8 * problem.moved(centre, first) + 1e-15)[0]


def _quadratic_sums(problem: Problem, line: Array) -> Callable[[Array], Array]:
    """`Problem.sums` near a line, from its first two derivatives there."""
    # A shift, and a turn about the origin: each changes every level by a small share.
    sizes = np.abs(problem.levels(line)).min(), abs(line[1]) or 1
    steps = 1e-3 * np.array([[1, problem.centre[0]], [0, 1]]) * sizes

    grid = np.mgrid[-1:2, -1:2].reshape(2, -1).astype(float)
    sums, middle = problem.sums(line[:, None] + steps @ grid), problem.sums(line[:, None])
    terms = (sums - middle) @ np.linalg.pinv(products(*grid)[1:])
    return lambda lines: (
        middle + terms @ products(*np.linalg.solve(steps, lines - line[:, None]))[1:]
    )


def jackknife(problem: Problem, line: Array) -> Array:
    """The line's covariance. Up to 1,000 rows every refit is exact, and beyond that the largest."""
    n = len(problem.x)
    rows = np.arange(n)
    with np.errstate(all="ignore"):
        changes = np.zeros((2, n))
        if n * n > _EXACT_CELLS:
            changes = _left_out(problem, line, rows, exact=False) - line[:, None]
            sizes = (changes**2).T @ (1 / (np.nansum(changes**2, axis=1) + 1e-300))
            rows = np.argsort(sizes)[-max(_EXACT_CELLS // 5 // n, _LEAST_EXACT) :]
        for part in np.array_split(rows, min(len(rows) * n // 100_000 + 1, len(rows))):
            changes[:, part] = _left_out(problem, line, part, exact=True) - line[:, None]
    return jackknife_covariance(*jackknife_sums(changes, problem.counts), problem.counts.sum())
