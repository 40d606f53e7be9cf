"""Choosing the penalty by the error on held-out rows, calibrated as the training rows were."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._utils.linalg import Array
from ..._utils.parallel import run_tasks
from .calibration import Table, learn
from .path import Problem


def held_out_errors(
    table: Table,
    folds: Sequence[tuple[Array, Array]],
    grids: Sequence[tuple[float, Array]],
    fit_intercept: bool,
    options: dict[str, object],
    n_jobs: int | None,
) -> Array:
    """Mean squared errors, ``(l1 ratios, penalties, folds)``."""
    task = partial(_of_fold, table, grids, fit_intercept, options)
    return np.stack(run_tasks(task, folds, n_jobs, threads=True), axis=-1)


def _of_fold(
    table: Table,
    grids: Sequence[tuple[float, Array]],
    fit_intercept: bool,
    options: dict[str, object],
    fold: tuple[Array, Array],
) -> Array:
    train, test = map(table.take, fold)
    X, new = train.X, test.X
    if not table.is_exact:
        calibrator = learn(train)
        X, new = calibrator.of_observed(X), calibrator.of_observed(new)
    problem = Problem.of(X, train.y, train.weight, fit_intercept)
    paths = (problem.path(alphas, ratio, options) for ratio, alphas in grids)
    errors = (test.y[:, None] - new @ path.coef - path.intercept for path in paths)
    return np.array([np.average(own**2, axis=0, weights=test.weight) for own in errors])
