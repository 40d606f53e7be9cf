"""Errors that are a percentage: their bars, and the bias of bars taken from the readings."""

from dataclasses import replace

import numpy as np

from ..._blocks.rows import Rows
from ..._solvers.error_bars import Frame
from ..._solvers.relative_errors import Bars, fixed_shares, with_bars
from ..._utils.fixed_point import Update, find_fixed_point
from ..._utils.linalg import Array, psd_inverse
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .solver import YorkFit, solve_york


def _inner(frame: Frame, fit: YorkFit) -> Array:
    return np.append([fit.level] * frame.design.fit_intercept, fit.slopes)


def _at(bars: Bars, frame: Frame, inner: Array) -> Bars:
    """The bars that go with these inner parameters."""
    design = frame.design
    coef = design.to_coefficients() @ inner[int(design.fit_intercept) :]
    level = design.y_centre[0] + inner[0] * design.fit_intercept
    return replace(bars, coef=coef, intercept=level - design.centre @ coef)


def _refit(rows: Rows, frame: Frame, bars: Bars, max_iter: int, tol: float) -> YorkFit:
    return solve_york(with_bars(rows, bars), frame, max_iter, tol, True, None)


def settle_bars(
    rows: Rows, frame: Frame, bars: Bars, max_iter: int, tol: float
) -> tuple[Bars, list[Warning]]:
    """Start from the readings, and take the bars from each fit in turn until it stays put."""

    def update(inner: Array) -> Update:
        fit = _refit(rows, frame, _at(bars, frame, inner), max_iter, tol)
        refitted = _inner(frame, fit)
        step = refitted - inner
        gain = step @ psd_inverse(fit.covariance) @ step
        is_moving = fit.identified and fit.chi2 and gain > tol * fit.chi2
        return Update(refitted, gain, is_final=not is_moving)

    start = _inner(frame, _refit(rows, frame, bars, max_iter, tol))
    result = find_fixed_point(update, start, max_iter=max_iter, stall_ratio=0.8)
    notes: list[Warning] = [] if result.converged else [not_converged(max_iter, max_iter)]
    return _at(bars, frame, result.point), notes


def percentage_doubts(frame: Frame, fit: YorkFit, absolute: bool) -> list[Warning]:
    """A warning, if the bars are a fixed share of the readings and that moves the fit.

    The move is measured on the sample that the search used.
    """
    design, sample = frame.design, fit.sample
    if not (fit.chi2 and design.dof > 0 and sample.errors.keys() & {"x_error_std", "y_error_std"}):
        return []
    block = sample.take(slice(0, len(sample)))
    if not (shares := fixed_shares(block)).any():
        return []
    rest = dict(block.errors)
    for name, own in ("x_error_std", shares[:-1]), ("y_error_std", shares[-1:]):
        rest |= {name: rest[name] * (own == 0)} if name in rest else {}
    some = replace(
        frame, design=replace(design, moments=replace(design.moments, count=len(sample)))
    )
    bars = Bars(np.diag(shares), frame.constant)
    before, after = (
        _inner(frame, _refit(replace(sample, errors=rest), some, own, 50, 1e-6))
        for own in (bars, _at(bars, frame, _inner(frame, fit)))
    )
    to_user = design.to_parameters()
    variance = np.diag(to_user @ fit.covariance @ to_user.T) * (
        1 if absolute else fit.chi2 / design.dof
    )
    moved = np.abs(to_user @ (after - before)) / np.sqrt(np.where(variance > 0, variance, np.inf))
    if not moved.max() > 0.5:
        return []
    listed = {
        design.names[j]: float(f"{shares[j]:.3g}") for j in range(len(shares) - 1) if shares[j]
    }
    of_x = f"x_relative_error={listed if len(design.names) > 1 else format(shares[0], '.3g')}"
    instead = [of_x] * bool(listed) + [f"y_relative_error={shares[-1]:.3g}"] * bool(shares[-1])
    message = (
        "The error bars are a fixed share of the readings, so low readings get too much weight. "
        f"That moves the fit by {moved.max():.1f} standard errors. In place of those bars, set "
        f"{' and '.join(instead)}."
    )
    return [ErrorModelWarning(cite("percentage-errors", message))]
