"""Errors that are a percentage: their bars, and the bias of bars taken from the readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._blocks.rows import Rows
from ..._solvers.error_bars import Frame
from ..._solvers.relative_errors import RelativeBars, fixed_shares, with_bars
from ..._utils.fixed_point import Update, find_fixed_point
from ..._utils.linalg import Array, psd_inverse
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .solver import YorkFit, solve_york

# Steps are damped once a squared change is more than this share of the one before.
_STALL_RATIO = 0.8
# In standard errors. A bias of this size brings a 95% interval's coverage down to 92%.
_MAX_HARMLESS_BIAS = 0.5
# The refits that measure that bias need few digits.
_CHECK_MAX_ITER = 50
_CHECK_TOL = 1e-6


def _inner_parameters(frame: Frame, fit: YorkFit) -> Array:
    """Return the level, if there is an intercept, and then the inner slopes."""
    return np.append(fit.level, fit.slopes) if frame.design.fit_intercept else fit.slopes


def _bars_at(bars: RelativeBars, frame: Frame, params: Array) -> RelativeBars:
    """Return the bars that take their true values from the relation with these inner parameters."""
    design = frame.design
    coef = design.to_coefficients() @ params[int(design.fit_intercept) :]
    level = design.y_centre[0] + params[0] * design.fit_intercept
    return replace(bars, coef=coef, intercept=level - design.centre @ coef)


def _refit(rows: Rows, frame: Frame, bars: RelativeBars, max_iter: int, tol: float) -> YorkFit:
    return solve_york(with_bars(rows, bars), frame, max_iter, tol, is_absolute=True, cov_type=None)


def fit_relative_bars(
    rows: Rows, frame: Frame, bars: RelativeBars, max_iter: int, tol: float
) -> tuple[RelativeBars, list[Warning]]:
    """Return the bars that agree with their own fit, and a warning if they did not converge.

    The first fit takes its bars from the readings, and each later one from the fit before.
    """

    def update(params: Array) -> Update:
        fit = _refit(rows, frame, _bars_at(bars, frame, params), max_iter, tol)
        refitted = _inner_parameters(frame, fit)
        step = refitted - params
        # The squared step in standard errors is about what the step gains in chi-square.
        gain = step @ psd_inverse(fit.covariance) @ step
        is_moving = fit.identified and fit.chi2 and gain > tol * fit.chi2
        return Update(refitted, gain, is_final=not is_moving)

    start = _inner_parameters(frame, _refit(rows, frame, bars, max_iter, tol))
    result = find_fixed_point(update, start, max_iter=max_iter, stall_ratio=_STALL_RATIO)
    notes: list[Warning] = [] if result.converged else [not_converged(max_iter, max_iter)]
    return _bars_at(bars, frame, result.point), notes


def check_percentage_bars(frame: Frame, fit: YorkFit, is_absolute: bool) -> list[Warning]:
    """Return a warning if the bars are a fixed share of the readings, and that moves the fit."""
    design = frame.design
    sample = fit.sample
    has_bars = sample.errors.keys() & {"x_error_std", "y_error_std"}
    if not (fit.chi2 and design.dof > 0 and has_bars):
        return []
    block = sample.take(slice(0, len(sample)))
    shares = fixed_shares(block)
    if not shares.any():
        return []
    change = _change_with_fitted_bars(frame, fit, block.errors, shares)
    to_user = design.to_parameters()
    error_scale = 1 if is_absolute else fit.chi2 / design.dof
    variance = np.diag(to_user @ fit.covariance @ to_user.T) * error_scale
    stderr = np.sqrt(np.where(variance > 0, variance, np.inf))
    bias = (np.abs(to_user @ change) / stderr).max()
    if not bias > _MAX_HARMLESS_BIAS:
        return []
    message = (
        "The error bars are a fixed share of the readings, so low readings get too much weight. "
        f"That moves the fit by {bias:.1f} standard errors. In place of those bars, set "
        f"{_as_arguments(shares, design.names)}."
    )
    return [ErrorModelWarning(cite("percentage-errors", message))]


def _change_with_fitted_bars(
    frame: Frame, fit: YorkFit, row_errors: dict[str, Array], shares: Array
) -> Array:
    """Return how the inner parameters move when bars come from the fit, and not from the readings.

    The move is measured on the sample that the search used, whose errors are ``row_errors``.
    """
    other_errors = dict(row_errors)
    for name, side_shares in ("x_error_std", shares[:-1]), ("y_error_std", shares[-1:]):
        if name in other_errors:
            other_errors[name] = other_errors[name] * (side_shares == 0)
    sample = replace(fit.sample, errors=other_errors)
    # With this count, the solver takes the sample for all the rows.
    moments = replace(frame.design.moments, count=len(sample))
    sample_frame = replace(frame, design=replace(frame.design, moments=moments))

    from_readings = RelativeBars(np.diag(shares), frame.constant)
    from_fit = _bars_at(from_readings, frame, _inner_parameters(frame, fit))
    before = _refit(sample, sample_frame, from_readings, _CHECK_MAX_ITER, _CHECK_TOL)
    after = _refit(sample, sample_frame, from_fit, _CHECK_MAX_ITER, _CHECK_TOL)
    return _inner_parameters(frame, after) - _inner_parameters(frame, before)


def _as_arguments(shares: Array, names: Sequence[str]) -> str:
    """Return the estimator's arguments that would state these relative errors, as text."""
    by_name = {names[j]: float(f"{shares[j]:.3g}") for j in np.flatnonzero(shares[:-1]).tolist()}
    arguments = []
    if by_name:
        value = by_name if len(names) > 1 else f"{shares[0]:.3g}"
        arguments.append(f"x_relative_error={value}")
    if shares[-1]:
        arguments.append(f"y_relative_error={shares[-1]:.3g}")
    return " and ".join(arguments)
