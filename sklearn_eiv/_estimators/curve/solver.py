"""From a start to the best minimum that can be found near it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.linalg import Array
from .descent import Descent, descend
from .feet import Feet, nearer_branches
from .problem import Parameters, Problem, apply

FEW_ROWS = 300  # up to which every way of starting is tried
_SAMPLE = 1500  # rows on which a long table is started


@dataclass(frozen=True)
class Solution:
    fit: Descent
    naive: Descent | None  # least squares, which an implicit curve lacks


def _better(first: Descent, second: Descent) -> Descent:
    """The first, unless the second is clearly nearer, or as near and converged."""
    margin = 1e-6 if first.converged or not second.converged else -1e-6
    return second if not first.exact and not first.chi2 <= second.chi2 * (1 + margin) else first


def _doubtful(problem: Problem, fit: Descent) -> bool:
    """Whether to try another way: a sound fit leaves no pattern in its misfits."""
    if len(problem) <= FEW_ROWS or not fit.converged or not np.abs(fit.factor.diagonal()).all():
        return not fit.exact
    some = slice(None, None, len(problem) // _SAMPLE + 1)
    ordered = np.sign(fit.feet.misfit[0, some][np.argsort(problem.x[0, some])])
    return bool(ordered[1:] @ ordered[:-1] > 0.3 * len(ordered))


def _from_afar(
    problem: Problem, limits: Parameters, u: Array | None, max_iter: int, tol: float
) -> Descent:
    """Bold steps cross long valleys, and cautious ones keep clear of plateaus."""
    fit = descend(problem, limits, limits.start, u, max_iter, tol)
    if not _doubtful(problem, fit):
        return fit
    other = descend(problem, limits, limits.start, u, max_iter, tol, relative=np.inf)
    best = _better(fit, other)
    if np.isclose(fit.chi2, other.chi2, rtol=1e-6, atol=0) or best.exact:
        return best
    # Hard ground. Short steps are also the least apt to swap two terms of the same form.
    return _better(descend(problem, limits, limits.start, u, max_iter, tol, relative=0.5), best)


def default_tolerance(n_rows: int) -> float:
    """All the digits, while they are cheap. The other leaves about 1e-6 sqrt(n) standard errors."""
    return 1e-15 if n_rows <= FEW_ROWS else 1e-10


def solve(
    problem: Problem,
    limits: Parameters,
    max_iter: int,
    tol: float,
    implicit: bool = False,
    u: Array | None = None,
) -> Solution:
    """``u`` is a start for the rows' true x."""
    if len(problem) > 4 * _SAMPLE and problem.by_row and u is None:
        rows = np.random.default_rng(0).choice(len(problem), _SAMPLE, replace=False)
        small, naive = solve(problem.take(rows), limits, max_iter, 1e-5, implicit), None
        if small.naive is not None and problem.root is not None:
            naive = descend(
                problem.without_x_errors(), limits, small.naive.params, None, max_iter, tol
            )
        fit = descend(problem, limits, small.fit.params, None, max_iter, tol)
        if not _doubtful(problem, fit):
            return Solution(
                polish(problem, limits, fit, max_iter, tol), fit if problem.root is None else naive
            )
    if implicit:
        return Solution(_from_afar(problem, limits, u, max_iter, tol), None)
    naive = _from_afar(problem.without_x_errors(), limits, None, max_iter, tol)
    if problem.root is None:
        return Solution(naive, naive)
    fit = descend(problem, limits, naive.params, u, max_iter, tol)
    if _doubtful(problem, fit):
        fit = _better(fit, descend(problem, limits, limits.start, u, max_iter, tol, np.inf))
    return Solution(polish(problem, limits, fit, max_iter, tol), naive)


def polish(
    problem: Problem, limits: Parameters, fit: Descent, max_iter: int, tol: float
) -> Descent:
    """Move rows to nearer branches of the curve, for as long as there are any."""
    for _ in range(5):
        if (
            not fit.converged
            or fit.exact
            or (u := nearer_branches(problem, fit.params, fit.feet)) is None
        ):
            break
        again = descend(problem, limits, fit.params, u, max_iter, tol)
        if not again.chi2 < fit.chi2:
            break
        fit = replace(again, n_iter=fit.n_iter + again.n_iter)
    return fit


def bend_shift(problem: Problem, params: Array, feet: Feet) -> Array:
    """How far the curve's mean, over where each true x may lie, is from its value: ``f'' L / 2``.

    L is the covariance of the true x given the row. Rows lie that much too far towards the outside
    of a bend, which biases the fit. This is for one response.
    """
    assert problem.root is not None
    lengths, count, centre = problem.lengths(feet.X), len(feet.u), problem.function(params, feet.X)

    def curvature(direction: Array) -> Array:
        along = apply(problem.root, direction)  # type: ignore[arg-type]
        step = 2e-4 / np.maximum(np.abs(along / lengths).max(axis=0), 1e-100)
        ends = [problem.function(params, feet.X + sign * step * along) for sign in (1, -1)]
        return np.nan_to_num((ends[0] + ends[1] - 2 * centre) / step**2, posinf=0, neginf=0)

    unit, axes = (
        feet.gradient[:, 0] * feet.scale,
        problem.noisy if problem.root.ndim == 2 else range(count),
    )
    total = sum(curvature(np.eye(count)[:, [j]]) for j in axes)
    return (total * (1 - unit[axes[0]] ** 2) if len(axes) == 1 else total - curvature(unit)) / 2
