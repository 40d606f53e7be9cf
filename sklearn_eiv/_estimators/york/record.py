"""From checked rows to York's record. Relative errors refit until their bars settle."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from ..._base.coefficients_from_design import Compute
from ..._families import error_bars
from ..._families.linear.fit import LinearFit, Settings, linear_record
from ..._families.relative_errors import ProportionalRecord
from ..._input.errors.constant import describe, describe_covariance
from ..._input.errors.relative import check_positive, read_shares
from ..._input.errors.spec import read_constant_part
from ..._input.fit_data import Data, scan
from ..._solvers.corrected_moments import is_positive_definite
from ..._solvers.error_bars import Frame, StatedErrors, typical_moments
from ..._solvers.relative_errors import Bars, with_bars
from ..._utils.linalg import Array
from ..._utils.params import check_between, check_flag, check_integer
from ...results import p_clause
from .relative import percentage_doubts, settle_bars
from .solver import YorkFit, solve_york, too_large, york_frame

_BARS = "x_error_std", "y_error_std"


@dataclass(frozen=True, kw_only=True, eq=False)
class YorkRecord(ProportionalRecord):
    chi2_: float
    reduced_chi2_: float
    pvalue_: float


def fit_record(estimator: BaseEstimator, data: Data, settings: Settings) -> YorkRecord:
    """Check the rest of a call of ``fit``, and solve."""
    max_iter = check_integer(estimator.max_iter, "max_iter", 1)
    tol, own = check_between(estimator.tol, "tol", 0), data.errors
    constants = estimator.x_error_variance, estimator.y_error_variance
    relative = estimator.x_relative_error, estimator.y_relative_error
    stated = bool(own) or any(value is not None for value in (*constants, *relative))
    absolute = check_flag(estimator.absolute_errors, "absolute_errors") and stated
    shares, constant = read_shares(data, *relative), None
    notes: list[Warning] = []
    if shares.any():
        constant = _constant_beside(data, shares, constants)
        scan(data)
        check_positive(data, shares > 0, "give each row a bar that has a floor")
        bars, rows = Bars(np.diag(shares), constant), data.rows
        data = replace(data, rows=with_bars(rows, bars), errors=sorted({*own, *_barred(shares)}))
        start = york_frame(*error_bars.first_pass(estimator, data, settings, constant)[:2])
        bars, notes = settle_bars(rows, start, bars, max_iter, tol)
        data = replace(data, rows=with_bars(rows, bars))
    design, errors, doubts = error_bars.first_pass(estimator, data, settings, constant)
    if not stated:
        unit = np.diag(np.append(np.zeros(data.columns.count), 1.0))
        errors = replace(errors, constant=unit, mean=unit)
    known = absolute and not settings.sandwich
    frame = york_frame(replace(design, known_scatter=known), errors)
    fit = solve_york(data.rows, frame, max_iter, tol, absolute, settings.cov_type)
    if not shares.any() and fit.identified:
        notes = percentage_doubts(frame, fit, absolute)
    fit.notes.extend(notes + doubts)
    record = _record(data, frame, settings, errors, fit, stated, absolute)
    if not shares.any():
        return record
    labels, rest = [*data.columns.labels, "y"], errors.mean * np.outer(shares == 0, shares == 0)
    words = (
        describe("Relative error", shares, labels),
        describe_covariance("mean error variance", rest, labels),
    )
    return replace(
        record,
        shares=np.diag(shares),
        row_error_names=own,
        error_model="; ".join(filter(None, words)),
    )


def _barred(shares: Array) -> list[str]:
    """The per-row errors that relative ones stand for."""
    return [name for name, own in zip(_BARS, np.split(shares, [-1]), strict=True) if own.any()]


def _constant_beside(data: Data, shares: Array, constants: tuple[object, object]) -> Array:
    """The constant errors of the columns that have no relative one."""
    names = [name for name in data.errors if name != "xy_error_corr"]
    constant = read_constant_part(data.columns, names, *constants)
    if (both := (shares > 0) & (constant.diagonal() > 0)).any():
        side = "y" if both[-1] else "x"
        raise ValueError(
            f"{side}_error_variance and {side}_relative_error describe the same error: give only "
            "one for each column."
        )
    if "xy_error_corr" in data.errors:
        barred = _barred(shares)
        rest = (None if name in barred else v for name, v in zip(_BARS, constants, strict=True))
        read_constant_part(data.columns, [*data.errors, *barred], *rest)
    return constant


def _record(
    data: Data,
    frame: Frame,
    settings: Settings,
    bars: StatedErrors,
    fit: YorkFit,
    stated: bool,
    absolute: bool,
) -> YorkRecord:
    design, robust = frame.design, settings.sandwich
    dof = design.dof - fit.void if design.dof > fit.void else np.nan
    reduced = fit.chi2 / dof
    factor = 1.0 if absolute else reduced if reduced > 0 else 0.0
    error_factor = factor if stated and factor else 1.0
    pvalue = float(special.chdtrc(dof, fit.chi2)) if stated else np.nan
    plain = partial(np.multiply, fit.covariance, design.n / dof if robust else factor)
    covariance: Compute = fit.sandwich or plain
    # Errors this large may come from a few useless rows, which must not set the moments.
    large = not is_positive_definite(design, 5 * factor * bars.mean[:-1, :-1])
    typical = typical_moments(data.rows, frame) if large else None
    doubts = too_large(design, typical.error) if typical and absolute and fit.identified else []
    answer = LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance if fit.identified else None,
        notes=fit.notes + doubts,
        error_model=bars.words,
        error_mean=factor * bars.mean,
        error_constant=error_factor * bars.constant if data.errors else None,
        error_factor=error_factor,
        level=fit.level,
        dof=np.inf if absolute and not robust else dof if fit.void else None,
        statistics={"Chi-square": fit.chi2, "Reduced chi-square": reduced},
    )
    line = linear_record(data, design, settings, answer, data.rows)
    if typical is not None:
        line = replace(
            line,
            latent_mean_=typical.mean,
            latent_covariance_=typical.covariance - factor * typical.error[:-1, :-1],
            observed_covariance=typical.covariance,
        )
    if stated:
        line.statistics["p for lack of fit"] = pvalue
    if pvalue < 0.05:
        through_origin = "AdditiveEIVRegressor(fit_intercept=False)"
        other = "IntrinsicScatterRegressor" if design.fit_intercept else through_origin
        line.advice.append(
            f"The points scatter more than their error bars allow ({p_clause(pvalue)}). If the "
            f"scatter is real this fit is biased: use {other}. If the bars are all too small by "
            "one factor, absolute_errors=False allows for it."
        )
    return YorkRecord(
        **vars(line), chi2_=fit.chi2, reduced_chi2_=reduced, pvalue_=pvalue, n_iter_=fit.n_iter
    )
