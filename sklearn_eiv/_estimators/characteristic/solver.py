"""Spiegelman (1979): the slope that minimises a contrast, with the paper's six comments.

Everything is in the standard units of ``units.py``.
"""

from dataclasses import replace

import numpy as np

from ..._blocks.design import not_a_count
from ..._blocks.rows import Rows
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from ...results import p_clause
from . import contrasts
from .scatter import check_uneven_scatter
from .search import Options, SlopeFit, make_tables, minimise_contrast
from .units import Standardised, slope_bounds

# The slope is estimated only if a normal true x, which would leave it unidentified, is rejected at
# this level.
_NORMALITY_LEVEL = 0.01
# The test of fit is approximate, so only a very small p-value warns.
_LACK_OF_FIT_LEVEL = 0.001


def solve_slope(rows: Rows, units: Standardised, options: Options) -> SlopeFit:
    """Return the estimate, or fall back on the slope's bounds and say why."""
    design = units.design
    r = units.correlation
    bounds, is_stated = slope_bounds(units, options.bounds)
    least_squares = SlopeFit(float(np.clip(max(r, 0.0), *bounds)), bounds, is_stated)
    is_exact_line = not design.residual_root.any() and least_squares.slope == r
    if is_exact_line:
        return replace(
            least_squares, refits=np.zeros(0), identification_pvalue=0.0, variance_bound=0.0
        )

    about_weights = not_a_count(
        design, "the zero-slope rule and the diagnostic tests are not applied"
    )
    threshold = design.n**-0.25 if about_weights is None else 1e-6
    if r < -threshold and design.dof > 0:
        raise ValueError(
            f"slope_bounds={options.bounds} allows only slopes of the sign opposite to the "
            "correlation of x and y."
        )
    if r <= threshold and not is_stated[0]:
        note = _not_identified(
            f"The correlation of x and y ({r:.3g}) is within n^(-1/4) = {threshold:.3g} of zero, "
            "so the slope is set to 0. That can erase a weak real slope: conf_int gives its bounds."
        )
        return replace(least_squares, slope=0.0, notes=[note])

    tables = make_tables(rows, units, options)
    fit = minimise_contrast(tables, least_squares, options)
    if about_weights is not None:
        return replace(fit, notes=[about_weights, *fit.notes])

    table = tables.characteristic
    spacing = contrasts.largest_spacing(table, np.array([fit.slope]))
    fit = replace(
        fit,
        identification_pvalue=contrasts.normality_pvalue(table, r),
        lack_of_fit_pvalue=contrasts.lack_of_fit_pvalue(table, fit.slope, spacing),
    )
    if fit.identification_pvalue > _NORMALITY_LEVEL:
        note = _not_identified(
            f"True x cannot be told from normal ({p_clause(fit.identification_pvalue)}), and if it "
            "is normal the slope is not identified. The coefficients are the uncorrected ones, "
            "kept within any stated bounds, and conf_int gives the slope's bounds."
        )
        return replace(fit, slope=least_squares.slope, refits=None, notes=[*fit.notes, note])
    notes = fit.notes + _check_minimum(fit) + _check_fit(fit)
    return replace(fit, notes=notes or check_uneven_scatter(rows, units, fit.slope))


def _not_identified(message: str) -> Warning:
    return IdentificationWarning(cite("unknown-errors", message))


def _check_minimum(fit: SlopeFit) -> list[Warning]:
    """Return a warning unless the contrast has a clear minimum inside the bounds."""
    if fit.slope in fit.bounds:
        end = "lower" if fit.slope == fit.bounds[0] else "upper"
        message = (
            f"The contrast is least at an end of the bounds (the {end}, in size). One error may be "
            "near zero, the bounds wrong, or the data too few."
        )
        return [_not_identified(message)]
    if fit.refits is None:
        message = (
            "The contrast is too flat to hold the jackknife's refits near the bounds, so conf_int "
            "gives the slope's bounds."
        )
        return [_not_identified(message)]
    return []


def _check_fit(fit: SlopeFit) -> list[Warning]:
    """Return a warning if the least contrast is too large for the model to hold."""
    if not fit.lack_of_fit_pvalue < _LACK_OF_FIT_LEVEL:
        return []
    message = (
        f"The contrast stays far from zero ({p_clause(fit.lack_of_fit_pvalue)}), so the estimate "
        "may be biased. The method needs a straight line, and errors that are independent of true "
        "x; if their spread grows with x, try logarithms."
    )
    return [ErrorModelWarning(cite("unknown-errors", message))]
