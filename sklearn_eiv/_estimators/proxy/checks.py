"""Whether the references can bear the method: enough of them, at random, and to the point."""

import numpy as np
from scipy import special, stats

from ..._core.linalg import Array, psd_inverse
from ..._core.questions import cite
from ..._core.validation import looks_filled
from ...exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from ...results import p_clause
from .calibration import Calibrated
from .fits import Fit, Sample, fit_rows, sum_of_squares

LEAST_ROWS = 10
WEAK = 10.0  # the first stage's F statistic, below which it is warned of (Staiger and Stock 1997)
_LEVEL = 0.001


def require_enough(sample: Sample, rows: Array, n_params: int, name: str, what: str) -> None:
    """References in every row are always enough, as the fit is then an ordinary one."""
    least = max(n_params + 3, LEAST_ROWS)
    if len(rows) < len(sample.y) and sample.size(rows) < least:
        raise ValueError(
            f"Too few rows of {name} have {what}: {sample.size(rows):g}, and at least {least} are "
            f"needed for {n_params} parameters. In cross-validation, each training fold needs "
            f"that many. For the uncorrected fit, leave {name} out."
            + " method='calibration' takes columns that were checked in different rows."
            * ("every" in what)
        )


def not_random(sample: Sample, naive: Fit, known: Array, name: str) -> list[Warning]:
    """A warning, if the rows that are ``known`` differ from the rest. Ranks keep tails in check."""
    if known.all():
        return []
    features = {f"column {label!r}": sample.X[:, j] for j, label in enumerate(sample.names)}
    counts = len(naive.residual) > 1
    targets = [sample.y == code for code in np.unique(sample.y)] if counts else [sample.y]
    tests = [*features.items(), *(("y", own) for own in targets)]
    tests += [("the uncorrected fit's residual", own) for own in naive.residual]
    share, rows, worst = np.average(known, weights=sample.weight), np.arange(len(known)), (0.0, "")
    for label, values in tests:
        ranks = stats.rankdata(values)
        for kind, own in ("", ranks), ("the spread of ", np.abs(ranks - ranks.mean())):
            own = own - np.average(own, weights=sample.weight)
            gaps = sample.totals(rows, ((known - share) * own)[:, None])[:, 0]
            # The first is too small for a category that the known rows lack, and the second for
            # clusters, or a rare category that they happen to have.
            squares = sample.weight ** (1 + sample.sampling) @ own**2 * share * (1 - share)
            variance = max(sample.copies @ gaps**2, squares)
            if variance > 1e-9:
                worst = max(worst, (abs(sample.copies @ gaps) / np.sqrt(variance), kind + label))
    pvalue = 4 * len(tests) * special.ndtr(-worst[0])
    message = (
        f"The rows that have {name} differ from the rest in {worst[1]} (by {worst[0]:.1f} standard "
        "errors), so they do not look like a random sample, and the correction may be biased. "
        "Check rows that are drawn at random, not those that looked doubtful or came first."
    )
    return [ErrorModelWarning(cite("gold-rows", message))] * bool(pvalue < _LEVEL)


def doubtful_references(sample: Sample, name: str, method: str) -> list[Warning]:
    """A warning, if some column's references look filled in, misplaced, or unfit for the method."""
    for j in np.flatnonzero(sample.proxies).tolist():
        label, known = sample.names[j], ~np.isnan(sample.reference[:, j])
        if filled := looks_filled(sample.X[:, j], sample.reference[:, j], name, label):
            return filled
        proxy, own, weight = sample.X[known, j], sample.reference[known, j], sample.weight[known]
        values = np.unique(own)
        if name == "x_repeat" and len(np.union1d(proxy, values)) == 2:
            message = (
                f"Column {label!r} and its x_repeat are both labels of two values. A label can err "
                "only towards the other one, so its mistakes do not have mean zero, and the "
                "coefficient comes out too large. Labels need x_true."
            )
            return [ErrorModelWarning(cite("proxy-mistakes", message))]
        rarest = min(sample.size(np.flatnonzero(known)[own == value]) for value in values[:2])
        if method == "calibration" and len(values) == 2 and rarest < LEAST_ROWS and not known.all():
            message = (
                f"Only {rarest:g} row(s) of {name} have the rarer value of column {label!r}, so "
                "calibration's interval may be far too narrow. Check more rows."
            )
            return [IdentificationWarning(cite("too-few-rows", message))]
        # A proxy that bears on y through its true value is at least as close to that as to y.
        expected = _correlation(sample.X[:, j], sample.y, sample.weight) * np.sqrt(len(own))
        if expected > 3.5 and _correlation(proxy, own, weight) * np.sqrt(len(own)) < 2.5:
            message = (
                f"In column {label!r} the values of {name} are unrelated to the proxy, although "
                "that is related to y. They may be in the wrong rows, as after reset_index."
            )
            return [InputWarning(cite("gold-rows", message))]
    return []


def _correlation(first: Array, second: Array, weight: Array) -> float:
    matrix = np.cov(first, second, aweights=weight, bias=True)
    return float(abs(matrix[0, 1]) / (np.sqrt(matrix[0, 0]) * np.sqrt(matrix[1, 1]) or np.inf))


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


def telling_mistakes(sample: Sample, gold: Array, true: Array) -> list[Warning]:
    """A warning, if in the gold rows the proxies say more about y than the true values do."""
    if sample.size(gold) < 3 * true.shape[1] + LEAST_ROWS or len(np.unique(sample.y[gold])) < 2:
        return []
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
