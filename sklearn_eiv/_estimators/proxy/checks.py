"""Whether the references can bear the method: enough of them, at random, and to the point."""

import numpy as np
from scipy import special

from ..._covariance.in_memory import sum_of_squares
from ..._diagnostics import gold_checks, wild_values
from ..._diagnostics.gold_checks import MIN_GOLD_ROWS
from ..._diagnostics.preprocessing import find_sign, follows_other_steps
from ..._diagnostics.preprocessing_signs import Processing, Sign
from ..._diagnostics.second_readings import check_repeated_labels
from ..._input.columns import Columns
from ..._input.fit_data import Scan
from ..._utils.linalg import Array, psd_inverse
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning, PreprocessingWarning
from ...results import p_clause
from .calibration import Calibrated
from .fits import Fit, Sample, fit_rows

_WEAK_F = 10.0  # a first stage's F statistic, below which it is weak (Staiger and Stock 1997)
_DIFFERENTIAL_LEVEL = 0.01  # of the test that mistakes are related to y
_SPARE_ROWS = 3  # beyond the parameters, without which a sandwich has nothing to rest on


def require_enough(sample: Sample, rows: Array, n_params: int, name: str, what: str) -> None:
    """Raise if too few rows have references. If all have, the fit is an ordinary one."""
    least = max(n_params + _SPARE_ROWS, MIN_GOLD_ROWS)
    if len(rows) < len(sample.y) and sample.size(rows) < least:
        advice = ""
        if np.count_nonzero(sample.proxies) > 1 and sample.y_true is None:
            advice = " method='calibration' takes columns that were checked in different rows."
        needed = f"{least} are needed for {n_params} parameters"
        raise gold_checks.too_few_rows(name, what, sample.size(rows), needed, advice)


def check_random_sample(sample: Sample, naive: Fit, known: Array, name: str) -> list[Warning]:
    """Return a warning if the rows that are ``known`` differ from the rest."""
    variables = [(f"column {label!r}", sample.X[:, j]) for j, label in enumerate(sample.names)]
    if len(naive.residual) > 1:
        variables += [("y", sample.y == code) for code in np.unique(sample.y)]
    else:
        variables.append(("y", sample.y))
    variables += [("the uncorrected fit's residual", residual) for residual in naive.residual]
    return gold_checks.check_random_sample(sample, known, variables, name, sample.probability)


def check_references(sample: Sample, method: str) -> list[Warning]:
    """Return a warning if some column's references look filled in, misplaced or unsuitable."""
    name = sample.reference_name
    for j in np.flatnonzero(sample.proxies).tolist():
        label = sample.names[j]
        reading = sample.X[:, j]
        reference = sample.reference[:, j]
        known = np.flatnonzero(~np.isnan(reference))
        notes = gold_checks.check_filled(reading, reference, name, label)
        if name == "x_repeat":
            notes = notes or check_repeated_labels(reading[known], reference[known], label)
        if method == "calibration" and len(known) < len(reading):
            notes = notes or _rare_value(sample, known, reference[known], name, label)
        if name == "x_true" and len(known) >= MIN_GOLD_ROWS and not notes:
            notes = _wild_values(reading, reference, known, name, label)
        notes = notes or gold_checks.check_placement(
            reading, reference, sample.y, sample.weight, name, label
        )
        if notes:
            return notes
    return []


def check_true_outcomes(sample: Sample, naive: Fit) -> list[Warning]:
    """Return a warning if the gold values of y look filled in, wild or misplaced."""
    if sample.y_true is None:
        return []
    known = np.flatnonzero(~np.isnan(sample.y_true))
    notes = gold_checks.check_filled(sample.y, sample.y_true, "y_true", "y")
    if sample.is_least_squares and len(known) >= MIN_GOLD_ROWS:
        notes = notes or _wild_values(sample.y, sample.y_true, known, "y_true", "y")
    if notes or sample.family.size > 1:
        return notes
    fitted = (naive.solution.params @ naive.z)[0]
    return gold_checks.check_placement(
        sample.y, sample.y_true, fitted, sample.weight, "y_true", "y"
    )


def _wild_values(reading: Array, true: Array, known: Array, name: str, label: str) -> list[Warning]:
    wild = known[wild_values.find_wild_values(reading[known], true[known])]
    if not wild.size:
        return wild_values.check_in_step(reading, true, known, name, label)
    return [wild_values.wild_warning(wild, reading, true, name, label, "The fit uses it as it is")]


def _rare_value(
    sample: Sample, rows: Array, references: Array, name: str, label: str
) -> list[Warning]:
    """Return a warning if few gold rows have one of a label's values."""
    values = np.unique(references)
    if len(values) != 2:
        return []
    rarest = min(sample.size(rows[references == value]) for value in values)
    if rarest >= MIN_GOLD_ROWS:
        return []
    message = (
        f"Only {rarest:g} row(s) of {name} have the rarer value of column {label!r}, so "
        "calibration's interval may be far too narrow. Check more rows."
    )
    return [IdentificationWarning(cite("too-few-rows", message))]


def check_first_stages(first: Calibrated, second: Fit, name: str) -> list[Warning]:
    """Return a warning if some prediction has little that the other columns lack."""
    design = second.design
    # One over the variance that each column has beside the others.
    precision = (design.whiten**2).sum(axis=1)
    for j, stage in first.stages.items():
        noise = stage.design.residual_moment[0, 0]
        dof = stage.design.dof
        n_instruments = max(stage.design.rank - stage.design.n_exact - len(first.stages) + 1, 1)
        if noise * precision[j] * _WEAK_F * n_instruments > dof > 0:
            statistic = dof / (noise * precision[j] * n_instruments)
            message = (
                f"X hardly predicts {name} in column {design.names[j]!r} (F = {statistic:.2g}, "
                f"where {_WEAK_F:g} is wanted), so its coefficient may be wild and its interval "
                "wrong. More checked rows would help; with x_true, so would method='debiased'."
            )
            return [IdentificationWarning(cite("gold-rows", message))]
    return []


def check_differential_error(sample: Sample, gold: Array, true: Array) -> list[Warning]:
    """Return a warning if, in the gold rows, the proxies say more of y than the true values do.

    It is the score test for adding the proxies to the fit to the true values.
    """
    if sample.size(gold) < 3 * true.shape[1] + MIN_GOLD_ROWS or len(np.unique(sample.y[gold])) < 2:
        return []
    sample = sample.standing_for_all(gold)
    fit = fit_rows(sample, true, gold, firth=True)
    proxies = sample.X[gold][:, sample.proxies]
    loadings = fit.whitened.T * (sample.weight[gold] * np.sqrt(fit.precision)) @ proxies
    mistakes = proxies - (fit.roots[1] @ fit.z).T @ loadings
    # What is left of a perfect proxy is rounding, which must not be tested.
    mistakes *= np.abs(mistakes).max(axis=0) > 1e-9 * np.abs(proxies).max(axis=0)
    by_row = (fit.residual.T[:, :, None] * mistakes[:, None]).reshape(len(gold), -1)
    scores = sample.totals(gold, by_row)
    total = sample.copies @ scores
    pvalue = special.chdtrc(len(total), total @ psd_inverse(sum_of_squares(sample, scores)) @ total)
    if not pvalue < _DIFFERENTIAL_LEVEL:
        return []
    message = (
        f"In the gold rows the proxies' mistakes are related to y ({p_clause(pvalue)}), which "
        "biases calibration. method='debiased' allows for that."
    )
    return [ErrorModelWarning(cite("proxy-mistakes", message))]


def check_columns_vary(whole: Fit, part: Fit, name: str, consequence: str) -> list[Warning]:
    """Return a warning if a column that varies in all rows does not in those with references."""
    if part.design.rank >= whole.design.rank:
        return []
    is_lost = part.design.null.any(axis=1) & ~whole.design.null.any(axis=1)
    if not is_lost.any():
        is_lost = (part.design.spread <= 1e-11 * whole.design.spread) & (whole.design.spread > 0)
    listed = ", ".join(repr(part.design.names[j]) for j in np.flatnonzero(is_lost)[:8])
    message = (
        f"In the rows that have {name}, {listed or 'some columns'} are constant or collinear, as a "
        f"rare category can be. {consequence}"
    )
    return [IdentificationWarning(cite("collinear-columns", message))]


def check_units(sample: Sample, first_pass: Scan, columns: Columns) -> list[Warning]:
    """Return a warning if a step has taken the proxies out of the units of their references."""
    sign = find_sign(first_pass, columns, sample.proxies)
    # A cell that an imputer filled is only one more mistake of the proxy's.
    if sign is None or sign.processing is Processing.IMPUTED:
        sign = _apart_from_references(sample)
    if sign is None:
        return []
    name = sample.reference_name
    message = f"Proxy column {columns.labels[sign.position]!r} looks {sign.processing.value}. "
    if sign.processing is not Processing.EXPANDED:
        message += (
            f"A Pipeline does not transform {name}, so the coefficients are in its units while "
            "predict gets X in others. This estimator needs no scaler: let the proxy columns pass "
            f"through unchanged, or transform X and {name} alike before the fit. If they do agree, "
            "ignore this warning."
        )
    elif sample.proxies.sum() < 2:
        message += (
            f"Those columns are proxies too, and are taken as exact unless {name} has them. If it "
            "has, ignore this."
        )
    else:
        return []
    return [PreprocessingWarning(cite("processed-columns", message))]


def _apart_from_references(sample: Sample) -> Sign | None:
    """Return a proxy in other units than its references, if a step seems to be the cause."""
    for j in np.flatnonzero(sample.proxies)[::-1].tolist():
        proxy = sample.X[:, j]
        is_known = ~np.isnan(sample.reference[:, j])
        if not gold_checks.are_apart(proxy[is_known], sample.reference[is_known, j]):
            continue
        if abs(proxy.var() - 1) < 1e-9 and abs(proxy.mean()) < 1e-9:
            return Sign(j, Processing.STANDARDISED)
        if follows_other_steps():
            return Sign(j, Processing.CHANGED)
    return None
