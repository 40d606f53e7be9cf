"""What York's fit keeps: the relation, its covariance, and the test of lack of fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._base.coefficients_from_design import CovarianceSource
from ..._families.linear.fit import LinearFit, Settings, linear_record
from ..._families.relative_errors import ProportionalRecord
from ..._input.errors.constant import describe, describe_covariance
from ..._input.fit_data import Data
from ..._solvers.corrected_moments import is_positive_definite
from ..._solvers.error_bars import ErrorBarSummary, Frame, typical_moments
from ..._utils.linalg import Array
from ...results import p_clause
from .diagnostics import check_error_size
from .errors import YorkErrors
from .solver import YorkFit

_LACK_OF_FIT_LEVEL = 0.05  # the usual level of a test; it adds advice, and does not warn
# Errors are large if this multiple of them would use up the variance of X in some direction.
_LARGE_ERROR_MULTIPLE = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class YorkRecord(ProportionalRecord):
    chi2_: float
    reduced_chi2_: float
    pvalue_: float


def york_record(
    data: Data,
    frame: Frame,
    settings: Settings,
    errors: YorkErrors,
    bars: ErrorBarSummary,
    fit: YorkFit,
    notes: list[Warning],
) -> YorkRecord:
    """Return the record of a solution, with all the warnings so far in ``notes``."""
    design = frame.design
    dof = design.dof - fit.n_void if design.dof > fit.n_void else np.nan
    reduced_chi2 = fit.chi2 / dof
    pvalue = float(special.chdtrc(dof, fit.chi2)) if errors.is_stated else np.nan

    # The stated variances are multiplied by this scale.
    scale = 1.0
    if not errors.is_absolute:
        scale = reduced_chi2 if reduced_chi2 > 0 else 0.0
    error_factor = scale if errors.is_stated and scale else 1.0
    inflation = design.n / dof if settings.sandwich else scale
    covariance: CovarianceSource = fit.sandwich or partial(np.multiply, fit.covariance, inflation)
    student_dof = dof if fit.n_void else None
    if errors.is_absolute and not settings.sandwich:
        student_dof = np.inf  # no variance is estimated, so the intervals are normal

    # Large mean errors may come from a few useless rows, which must not set the moments.
    typical = None
    if not is_positive_definite(design, _LARGE_ERROR_MULTIPLE * scale * bars.mean[:-1, :-1]):
        typical = typical_moments(data.rows, frame)
        if errors.is_absolute and fit.identified:
            notes = notes + check_error_size(design, typical.error)

    linear_fit = LinearFit(
        slopes=fit.slopes[:, None],
        covariance=covariance if fit.identified else None,
        notes=notes,
        advice=_lack_of_fit_advice(pvalue, design.fit_intercept),
        error_model=bars.description,
        error_mean=scale * bars.mean,
        error_constant=error_factor * bars.constant if data.per_row_names else None,
        error_factor=error_factor,
        level=fit.level,
        dof=student_dof,
        statistics={"Chi-square": fit.chi2, "Reduced chi-square": reduced_chi2},
    )
    if errors.is_stated:
        linear_fit.statistics["p for lack of fit"] = pvalue
    linear = linear_record(data, design, settings, linear_fit, data.rows)
    if typical is not None:
        linear = replace(
            linear,
            latent_mean_=typical.mean,
            latent_covariance_=typical.covariance - scale * typical.error[:-1, :-1],
            observed_covariance=typical.covariance,
        )
    if errors.has_relative:
        # New rows need only the per-row errors that the user gave, and not the fitted bars.
        description = _describe_relative(errors.shares, bars.mean, data.columns.labels)
        linear = replace(linear, row_error_names=errors.per_row, error_model=description)
    return YorkRecord(
        **vars(linear),
        shares=np.diag(errors.shares) if errors.has_relative else None,
        chi2_=fit.chi2,
        reduced_chi2_=reduced_chi2,
        pvalue_=pvalue,
        n_iter_=fit.n_iter,
    )


def _describe_relative(shares: Array, mean_error: Array, x_labels: list[str]) -> str:
    """Return the summary's words for the relative errors, and for those of the other columns."""
    labels = [*x_labels, "y"]
    other_errors = mean_error * np.outer(shares == 0, shares == 0)
    parts = (
        describe("Relative error", shares, labels),
        describe_covariance("mean error variance", other_errors, labels),
    )
    return "; ".join(filter(None, parts))


def _lack_of_fit_advice(pvalue: float, fit_intercept: bool) -> list[str]:
    """Return advice for the summary if the chi-square is too large for the stated errors."""
    if not pvalue < _LACK_OF_FIT_LEVEL:
        return []
    alternative = (
        "IntrinsicScatterRegressor"
        if fit_intercept
        else "AdditiveEIVRegressor(fit_intercept=False)"
    )
    return [
        f"The points scatter more than their error bars allow ({p_clause(pvalue)}). If the "
        f"scatter is real this fit is biased: use {alternative}. If the bars are all too small by "
        "one factor, absolute_errors=False allows for it."
    ]
