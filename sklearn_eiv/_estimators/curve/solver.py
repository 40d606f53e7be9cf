"""From a start to the best minimum that can be found near it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import Array
from .branches import find_nearer_branches
from .descent import Descent, descend
from .problem import ParameterSpace, Problem

FEW_ROWS = 300  # up to which every way of starting is tried
_STEPS_PER_START = 100  # steps that each start of an implicit curve gets, before the best goes on
_SAMPLE_ROWS = 1500  # rows on which a long table is started
_SAME_CHI2 = 1e-6  # two fits whose chi-squares differ by less than this share are as good
_MAX_BRANCH_SEARCHES = 5


@dataclass(frozen=True)
class Solution:
    """The fit, and the one that ignores the errors of x."""

    fit: Descent
    naive: Descent | None  # least squares, which an implicit curve lacks


def _better(space: ParameterSpace, first: Descent, second: Descent) -> Descent:
    """Return the first fit, unless the second is clearly nearer, or as near and converged.

    One curve can have several sets of parameters, as an angle does. The start then decides.
    """
    if first.converged and second.converged and _have_same_chi2(first, second):
        both = np.array([first.params, second.params])
        scale = np.abs(space.start) + np.abs(both).min(axis=0) + 1e-300
        moves = (np.abs(both - space.start) / scale).sum(axis=1)
        return second if moves[1] < moves[0] - 1e-3 else first
    margin = _SAME_CHI2 if first.converged or not second.converged else -_SAME_CHI2
    return first if first.exact or first.chi2 <= second.chi2 * (1 + margin) else second


def _have_same_chi2(first: Descent, second: Descent) -> bool:
    if first.exact and second.exact:
        return True
    return abs(first.chi2 - second.chi2) <= _SAME_CHI2 * second.chi2


def _needs_another_start(problem: Problem, fit: Descent) -> bool:
    """Tell whether to try another start. A small table always does, unless the fit is exact."""
    if len(problem) <= FEW_ROWS or not fit.converged or not np.abs(fit.factor.diagonal()).all():
        return not fit.exact
    # A good fit leaves no pattern in the signs of neighbouring misfits.
    some = slice(None, None, len(problem) // _SAMPLE_ROWS + 1)
    ordered = np.sign(fit.projections.misfit[0, some][np.argsort(problem.x[0, some])])
    return bool(ordered[1:] @ ordered[:-1] > 0.3 * len(ordered))


def _descend_from_start(
    problem: Problem, space: ParameterSpace, u: Array | None, max_iter: int, tol: float
) -> Descent:
    """Return the best of up to three descents from the start, with ever more cautious steps.

    Bold steps cross long valleys, and cautious ones keep clear of plateaus.
    """
    fit = descend(problem, space, space.start, u, max_iter, tol)
    wandered = (np.abs(fit.params) > 1e3 * np.maximum(np.abs(space.start), 1)).any()
    if not (wandered or _needs_another_start(problem, fit)):
        return fit
    other = descend(problem, space, space.start, u, max_iter, tol, relative=np.inf)
    best = _better(space, fit, other)
    if _have_same_chi2(fit, other) or best.exact:
        return best
    # The two disagree. Short steps are the least likely to swap two terms of the same form.
    return _better(space, best, descend(problem, space, space.start, u, max_iter, tol, 0.5))


def _solve_implicit(
    problem: Problem, space: ParameterSpace, u: Array | None, max_iter: int, tol: float
) -> Descent:
    """Return the best fit of an implicit curve from three starts.

    Far from the points, distances can lead off to a huge curve that they all lie beside. So we also
    start from a few steps on the function's own values, and from a fit that lets the points miss
    the curve a little.
    """
    short = min(max_iter, _STEPS_PER_START)
    fit = _descend_from_start(problem, space, u, short, tol)
    if _needs_another_start(problem, fit):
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
    """Return the share of chi-square that may be left to gain.

    Small tables get all the digits. Large ones stop within about 1e-6 sqrt(n) standard errors.
    """
    return 1e-15 if n_rows <= FEW_ROWS else 1e-10


def solve(
    problem: Problem,
    space: ParameterSpace,
    max_iter: int,
    tol: float,
    implicit: bool = False,
    u: Array | None = None,
) -> Solution:
    """Return the best fit that is found. ``u`` is a start for the rows' true x."""
    if len(problem) > 4 * _SAMPLE_ROWS and problem.takes_any_rows and u is None:
        solution = _solve_from_sample(problem, space, max_iter, tol, implicit)
        if solution is not None:
            return solution
    if implicit:
        return Solution(_solve_implicit(problem, space, u, max_iter, tol), None)
    naive = _descend_from_start(problem.without_x_errors(), space, None, max_iter, tol)
    if problem.root is None:
        return Solution(naive, naive)
    fit = descend(problem, space, naive.params, u, max_iter, tol)
    if _needs_another_start(problem, fit):
        fit = _better(space, fit, descend(problem, space, space.start, u, max_iter, tol, np.inf))
    return Solution(move_to_nearer_branches(problem, space, fit, max_iter, tol), naive)


def _solve_from_sample(
    problem: Problem, space: ParameterSpace, max_iter: int, tol: float, implicit: bool
) -> Solution | None:
    """Return the fit that starts from a sample's solution, or None if it looks wrong."""
    rows = np.random.default_rng(0).choice(len(problem), _SAMPLE_ROWS, replace=False)
    sample = solve(problem.take(rows), space, max_iter, 1e-5, implicit)
    fit = descend(problem, space, sample.fit.params, None, max_iter, tol)
    if _needs_another_start(problem, fit):
        return None
    if problem.root is None:
        return Solution(fit, fit)
    naive = None
    if sample.naive is not None:
        naive = descend(problem.without_x_errors(), space, sample.naive.params, None, max_iter, tol)
    return Solution(move_to_nearer_branches(problem, space, fit, max_iter, tol), naive)


def move_to_nearer_branches(
    problem: Problem, space: ParameterSpace, fit: Descent, max_iter: int, tol: float
) -> Descent:
    """Return the fit after rows have moved to any nearer branches of the curve."""
    for _ in range(_MAX_BRANCH_SEARCHES):
        if not fit.converged or fit.exact:
            break
        u = find_nearer_branches(problem, fit.params, fit.projections)
        if u is None:
            break
        again = descend(problem, space, fit.params, u, max_iter, tol)
        if not again.chi2 < fit.chi2:
            break
        fit = replace(again, n_iter=fit.n_iter + again.n_iter)
    return fit
