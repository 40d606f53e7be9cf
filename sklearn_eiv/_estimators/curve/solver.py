"""From a start to the best minimum that can be found near it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import Array
from .descent import Descent, descend
from .problem import ParameterSpace, Problem
from .projections import find_nearer_branches

FEW_ROWS = 300  # up to which every way of starting is tried
_SHORT = 100  # steps that each start of an implicit curve gets, before the best goes on
_SAMPLE = 1500  # rows on which a long table is started


@dataclass(frozen=True)
class Solution:
    fit: Descent
    naive: Descent | None  # least squares, which an implicit curve lacks


def _better(space: ParameterSpace, first: Descent, second: Descent) -> Descent:
    """The first, unless the second is clearly nearer, or as near and converged.

    One curve can have several sets of parameters, as an angle does. The start then decides.
    """
    if first.converged and second.converged and _level(first, second):
        both = np.array([first.params, second.params])
        scale = np.abs(space.start) + np.abs(both).min(axis=0) + 1e-300
        moves = (np.abs(both - space.start) / scale).sum(axis=1)
        return second if moves[1] < moves[0] - 1e-3 else first
    margin = 1e-6 if first.converged or not second.converged else -1e-6
    return second if not first.exact and not first.chi2 <= second.chi2 * (1 + margin) else first


def _level(first: Descent, second: Descent) -> bool:
    return (first.exact and second.exact) or abs(first.chi2 - second.chi2) <= 1e-6 * second.chi2


def _doubtful(problem: Problem, fit: Descent) -> bool:
    """Whether to try another way: a sound fit leaves no pattern in its misfits."""
    if len(problem) <= FEW_ROWS or not fit.converged or not np.abs(fit.factor.diagonal()).all():
        return not fit.exact
    some = slice(None, None, len(problem) // _SAMPLE + 1)
    ordered = np.sign(fit.projections.misfit[0, some][np.argsort(problem.x[0, some])])
    return bool(ordered[1:] @ ordered[:-1] > 0.3 * len(ordered))


def _from_afar(
    problem: Problem, space: ParameterSpace, u: Array | None, max_iter: int, tol: float
) -> Descent:
    """Bold steps cross long valleys, and cautious ones keep clear of plateaus."""
    fit = descend(problem, space, space.start, u, max_iter, tol)
    wandered = (np.abs(fit.params) > 1e3 * np.maximum(np.abs(space.start), 1)).any()
    if not (wandered or _doubtful(problem, fit)):
        return fit
    other = descend(problem, space, space.start, u, max_iter, tol, relative=np.inf)
    best = _better(space, fit, other)
    if _level(fit, other) or best.exact:
        return best
    # Hard ground. Short steps are also the least apt to swap two terms of the same form.
    return _better(space, best, descend(problem, space, space.start, u, max_iter, tol, 0.5))


def _implicit(
    problem: Problem, space: ParameterSpace, u: Array | None, max_iter: int, tol: float
) -> Descent:
    """Far from the points, distances can lead off to a huge curve that they all lie beside.

    So also start from a few steps on the function's own values, and from a fit that lets the points
    miss the curve a little.
    """
    short = min(max_iter, _SHORT)
    fit = _from_afar(problem, space, u, short, tol)
    if _doubtful(problem, fit):
        values = problem.residual(problem.function(space.start, problem.x), 0 * problem.x)
        loose = replace(problem, variance=np.full(1, 0.05 * np.mean(values**2) or 1.0))
        for rough in (
            descend(problem.without_x_errors(), space, space.start, None, 5, 1e-3, np.inf),
            descend(loose, space, space.start, u, 30, 1e-3),
        ):
            fit = _better(space, fit, descend(problem, space, rough.params, u, short, tol))
    if fit.converged or fit.n_iter < short or short == max_iter:
        return fit
    rest = descend(problem, space, fit.params, fit.projections.u, max_iter - short, tol)
    return replace(rest, n_iter=rest.n_iter + short)


def default_tolerance(n_rows: int) -> float:
    """All the digits, while they are cheap. The other leaves about 1e-6 sqrt(n) standard errors."""
    return 1e-15 if n_rows <= FEW_ROWS else 1e-10


def solve(
    problem: Problem,
    space: ParameterSpace,
    max_iter: int,
    tol: float,
    implicit: bool = False,
    u: Array | None = None,
) -> Solution:
    """``u`` is a start for the rows' true x."""
    if len(problem) > 4 * _SAMPLE and problem.takes_any_rows and u is None:
        rows = np.random.default_rng(0).choice(len(problem), _SAMPLE, replace=False)
        small, naive = solve(problem.take(rows), space, max_iter, 1e-5, implicit), None
        if small.naive is not None and problem.root is not None:
            naive = descend(
                problem.without_x_errors(), space, small.naive.params, None, max_iter, tol
            )
        fit = descend(problem, space, small.fit.params, None, max_iter, tol)
        if not _doubtful(problem, fit):
            return Solution(
                move_to_nearer_branches(problem, space, fit, max_iter, tol),
                fit if problem.root is None else naive,
            )
    if implicit:
        return Solution(_implicit(problem, space, u, max_iter, tol), None)
    naive = _from_afar(problem.without_x_errors(), space, None, max_iter, tol)
    if problem.root is None:
        return Solution(naive, naive)
    fit = descend(problem, space, naive.params, u, max_iter, tol)
    if _doubtful(problem, fit):
        fit = _better(space, fit, descend(problem, space, space.start, u, max_iter, tol, np.inf))
    return Solution(move_to_nearer_branches(problem, space, fit, max_iter, tol), naive)


def move_to_nearer_branches(
    problem: Problem, space: ParameterSpace, fit: Descent, max_iter: int, tol: float
) -> Descent:
    """Move rows to nearer branches of the curve, for as long as there are any."""
    for _ in range(5):
        if (
            not fit.converged
            or fit.exact
            or (u := find_nearer_branches(problem, fit.params, fit.projections)) is None
        ):
            break
        again = descend(problem, space, fit.params, u, max_iter, tol)
        if not again.chi2 < fit.chi2:
            break
        fit = replace(again, n_iter=fit.n_iter + again.n_iter)
    return fit
