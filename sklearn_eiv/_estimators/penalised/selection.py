"""Choosing the penalty by the error on held-out rows, calibrated as the training rows were."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np
from sklearn.model_selection import check_cv

from ..._utils.linalg import Array
from ..._utils.parallel import run_tasks
from ..._utils.params import check_integer
from .calibration import fit_calibrator
from .path import Options, Problem
from .reading import read_nonnegative
from .rows import NoisyRows

MAX_ALPHAS = 10_000

Fold = tuple[Array, Array]  # the positions of the training rows, and of the held-out rows


@dataclass(frozen=True)
class Selection:
    """The best penalty, and the errors of all that were tried."""

    alpha: float
    l1_ratio: float
    alphas: Array  # a row for each l1 ratio, or one row for all
    errors: Array  # (l1 ratios, penalties, folds)


def make_alphas(alphas: object, problem: Problem, l1_ratios: list[float], eps: float) -> Array:
    """Return falling penalties: a row for each l1 ratio if ``alphas`` is a count, and else one."""
    if isinstance(alphas, Integral):
        count = check_integer(alphas, "alphas", 1, MAX_ALPHAS)
        return np.array([problem.alpha_grid(ratio, count, eps) for ratio in l1_ratios])
    return np.sort(read_nonnegative(alphas, "alphas", several=True))[None, ::-1].copy()


def make_folds(cv: object, rows: NoisyRows, has_weight: Array, groups: object) -> list[Fold]:
    """Return the folds, as positions in ``rows``.

    ``cv`` and ``groups`` refer to all the rows given, so those of weight zero are split too, and
    are then dropped.
    """
    position = np.cumsum(has_weight) - 1
    y = np.zeros(len(has_weight))
    y[has_weight] = rows.y
    folds = []
    for all_train, all_test in check_cv(cv).split(y[:, None], y, groups):
        train = position[all_train][has_weight[all_train]]
        test = position[all_test][has_weight[all_test]]
        if len(train) and len(test):
            folds.append((train, test))
    if not folds:
        raise ValueError("cv gives no fold that has rows both to fit and to score.")
    return folds


def select_penalty(
    rows: NoisyRows,
    folds: Sequence[Fold],
    l1_ratios: list[float],
    alphas: Array,
    options: Options,
    n_jobs: int | None,
) -> Selection:
    """Return the penalty whose held-out error, averaged over the folds, is least."""
    grids = [(ratio, alphas[i % len(alphas)]) for i, ratio in enumerate(l1_ratios)]
    task = partial(_held_out_errors, rows, grids, options)
    errors = np.stack(run_tasks(task, folds, n_jobs, threads=True), axis=-1)
    best_ratio, best_alpha = np.unravel_index(errors.mean(axis=2).argmin(), errors.shape[:2])
    l1_ratio, grid = grids[best_ratio]
    return Selection(float(grid[best_alpha]), l1_ratio, alphas, errors)


def _held_out_errors(
    rows: NoisyRows, grids: Sequence[tuple[float, Array]], options: Options, fold: Fold
) -> Array:
    """Return one fold's mean squared errors, ``(l1 ratios, penalties)``."""
    train, test = map(rows.take, fold)
    X_train = train.X
    X_test = test.X
    if not rows.is_exact:
        calibrator = fit_calibrator(train)
        X_train = calibrator.from_observed(X_train)
        X_test = calibrator.from_observed(X_test)
    problem = Problem.from_rows(X_train, train.y, train.weight, options)
    errors = []
    for l1_ratio, alphas in grids:
        path = problem.solve(alphas, l1_ratio)
        residual = test.y[:, None] - X_test @ path.coef - path.intercept
        errors.append(np.average(residual**2, axis=0, weights=test.weight))
    return np.array(errors)
