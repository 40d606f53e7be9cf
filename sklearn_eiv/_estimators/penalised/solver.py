"""The elastic net at one penalty, on the calibrated rows and on the rows as they were given."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning
from .calibration import Calibrator, fit_calibrator
from .path import ROWS_PER_RELAXED_COLUMN, Options, Path, Problem
from .rows import NoisyRows


@dataclass(frozen=True)
class PenalisedFit:
    """The corrected and uncorrected solutions. Parameters start with the intercept, if any."""

    alpha: float
    l1_ratio: float
    has_intercept: bool
    params: Array
    naive_params: Array
    n_kept: int  # the columns whose corrected coefficient is not zero
    n_iter: int
    dual_gap: float
    notes: list[Warning]


def calibrate(rows: NoisyRows, options: Options) -> tuple[Calibrator, Problem]:
    """Return the rows' calibrator, and the elastic net's problem on their expected true values."""
    calibrator = fit_calibrator(rows)
    expected = calibrator.from_observed(rows.X)
    return calibrator, Problem.from_rows(expected, rows.y, rows.weight, options)


def solve_penalised(
    rows: NoisyRows, calibrator: Calibrator, problem: Problem, alpha: float, l1_ratio: float
) -> PenalisedFit:
    """Solve the calibrated problem, and the uncorrected one with empty cells at their means."""
    options = problem.options
    alphas = np.array([alpha])
    corrected = naive = problem.solve(alphas, l1_ratio)
    if not rows.is_exact:
        filled = np.where(np.isnan(rows.X), calibrator.mean, rows.X)
        naive = Problem.from_rows(filled, rows.y, rows.weight, options).solve(alphas, l1_ratio)

    n_kept = int(np.count_nonzero(corrected.coef))
    n_iter = int(corrected.n_iter[0])
    notes: list[Warning] = []
    if n_iter == options.max_iter:
        notes.append(not_converged(n_iter, options.max_iter))
    if options.relaxed and ROWS_PER_RELAXED_COLUMN * n_kept > problem.n:
        message = f"relaxed=True is not applied: {n_kept} columns are over a third of the rows."
        notes.append(IdentificationWarning(cite("too-few-rows", message)))
    return PenalisedFit(
        alpha=alpha,
        l1_ratio=l1_ratio,
        has_intercept=options.fit_intercept,
        params=_parameters(corrected, options.fit_intercept),
        naive_params=_parameters(naive, options.fit_intercept),
        n_kept=n_kept,
        n_iter=max(n_iter, 1),
        dual_gap=float(corrected.dual_gap[0]),
        notes=notes,
    )


def _parameters(path: Path, has_intercept: bool) -> Array:
    """Return the only solution of a path as one vector."""
    return np.append(path.intercept, path.coef) if has_intercept else path.coef.ravel()
