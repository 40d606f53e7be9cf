"""Whether the references can bear the method: enough of them, at random, and to the point."""

import numpy as np
from scipy import special

from ..._diagnostics import gold_checks
from ..._diagnostics.gold_checks import MIN_GOLD_ROWS
from ..._diagnostics.second_readings import check_repeated_labels
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array, psd_inverse
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from ...results import p_clause
from .calibration import Calibrated
from .fits import Fit, Sample, fit_rows, sum_of_squares

WEAK = 10.0  # the first stage's F statistic, below which it is warned of (Staiger and Stock 1997)


def require_enough(sample: Sample, rows: Array, n_params: int, name: str, what: str) -> None:
    """References in every row are always enough, as the fit is then an ordinary one."""
    least = max(n_params + 3, MIN_GOLD_ROWS)
    if len(rows) < len(sample.y) and sample.size(rows) < least:
        advice = ""
        if np.count_nonzero(sample.proxies) > 1 and sample.y_true is None:
            advice = " method='calibration' takes columns that were checked in different rows."
        needed = f"{least} are needed for {n_params} parameters"
        raise gold_checks.too_few_rows(name, what, sample.size(rows), needed, advice)


def not_random(sample: Sample, naive: Fit, known: Array, name: str) -> list[Warning]:
    """A warning, if the rows that are ``known`` differ from the rest."""
    variables = [(f"column {label!r}", sample.X[:, j]) for j, label in enumerate(sample.names)]
    if len(naive.residual) > 1:
        variables += [("y", sample.y == code) for code in np.unique(sample.y)]
    else:
        variables.append(("y", sample.y))
    variables += [("the uncorrected fit's residual", residual) for residual in naive.residual]
    return gold_checks.check_random_sample(sample, known, variables, name, sample.probability)


def doubtful_references(sample: Sample, name: str, method: str) -> list[Warning]:
    """A warning, if some column's references look filled in, misplaced, or unfit for the method."""
    for j in np.flatnonzero(sample.proxies).tolist():
        label, reading, reference = sample.names[j], sample.X[:, j], sample.reference[:, j]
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


def doubtful_outcomes(sample: Sample, naive: Fit) -> list[Warning]:
    """A warning, if the gold values of y look filled in, wild or misplaced."""
    if sample.y_true is None:
        return []
    known = np.flatnonzero(~np.isnan(sample.y_true))
    notes = gold_checks.check_filled(sample.y, sample.y_true, "y_true", "y")
    if type(sample.family) is Family and len(known) >= MIN_GOLD_ROWS:
        notes = notes or _wild_values(sample.y, sample.y_true, known, "y_true", "y")
    if notes or sample.family.size > 1:
        return notes
    fitted = (naive.found.params @ naive.z)[0]
    return gold_checks.check_placement(
        sample.y, sample.y_true, fitted, sample.weight, "y_true", "y"
    )


def _wild_values(reading: Array, true: Array, known: Array, name: str, label: str) -> list[Warning]:
    wild = known[gold_checks.find_wild_values(reading[known], true[known])]
    if not wild.size:
        return []
    return [gold_checks.wild_warning(wild, reading, true, name, label, "The fit uses it as it is")]


def _rare_value(
    sample: Sample, rows: Array, references: Array, name: str, label: str
) -> list[Warning]:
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


def weak_stages(first: Calibrated, second: Fit, name: str) -> list[Warning]:
    """A warning, if some prediction has little that the other columns lack."""
    design = second.design
    precision = (design.whiten**2).sum(axis=1)
    for j, stage in first.stages.items():
        noise, own = stage.design.residual_moment[0, 0], stage.design
        count = max(own.rank - own.n_exact - len(first.stages) + 1, 1)
        if noise * precision[j] * WEAK * count > own.dof > 0:
            statistic = own.dof / (noise * precision[j] * count)
            message = (
                f"X hardly predicts {name} in column {design.names[j]!r} (F = {statistic:.2g}, "
                f"where {WEAK:g} is wanted), so its coefficient may be wild and its interval "
                "wrong. More checked rows would help; with x_true, so would method='debiased'."
            )
            return [IdentificationWarning(cite("gold-rows", message))]
    return []


def check_differential_error(sample: Sample, gold: Array, true: Array) -> list[Warning]:
    """A warning, if in the gold rows the proxies say more about y than the true values do."""
    if sample.size(gold) < 3 * true.shape[1] + MIN_GOLD_ROWS or len(np.unique(sample.y[gold])) < 2:
        return []
    sample = sample.standing_for_all(gold)
    fit = fit_rows(sample, true, gold, firth=True)
    proxies, weight = sample.X[gold][:, sample.proxies], sample.weight[gold]
    rest = proxies - (fit.roots[1] @ fit.z).T @ (
        fit.whitened.T * (weight * np.sqrt(fit.precision)) @ proxies
    )
    rest *= np.abs(rest).max(axis=0) > 1e-9 * np.abs(proxies).max(axis=0)
    scores = sample.totals(
        gold, (fit.residual.T[:, :, None] * rest[:, None]).reshape(len(gold), -1)
    )
    total = sample.copies @ scores
    pvalue = special.chdtrc(len(total), total @ psd_inverse(sum_of_squares(sample, scores)) @ total)
    message = (
        f"In the gold rows the proxies' mistakes are related to y ({p_clause(pvalue)}), which "
        "biases calibration. method='debiased' allows for that."
    )
    return [ErrorModelWarning(cite("proxy-mistakes", message))] * bool(pvalue < 0.01)


def unseen_columns(whole: Fit, part: Fit, name: str, consequence: str) -> list[Warning]:
    """A warning, if some column that varies in all rows does not in those with references."""
    lost = part.design.null.any(axis=1) & ~whole.design.null.any(axis=1)
    if not lost.any():
        lost = part.design.spread <= 1e-11 * whole.design.spread
        lost &= (whole.design.spread > 0) & (part.design.rank < whole.design.rank)
    listed = ", ".join(repr(part.design.names[j]) for j in np.flatnonzero(lost)[:8])
    message = (
        f"In the rows that have {name}, {listed or 'some columns'} are constant or collinear, as a "
        f"rare category can be. {consequence}"
    )
    return [IdentificationWarning(cite("collinear-columns", message))] * (
        part.design.rank < whole.design.rank
    )
