"""From rows with references to an estimate, by either method."""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.design import Design, unidentified
from ..._diagnostics.gold_checks import require_variety
from ..._solvers.glm import separation
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array, positive_part, unit_diagonal
from ..._utils.warnings import cite
from ...exceptions import InputWarning
from . import checks
from .calibration import calibrate, delta_covariance, first_stage
from .debiased import debias
from .fits import Estimate, Fit, Sample, alone, fit_rows


@dataclass(frozen=True)
class ProxyFit:
    """``estimate`` is the naive fit if nothing else is identified."""

    estimate: Estimate
    naive: Estimate
    identified: bool
    notes: list[Warning]
    n_references: float
    n_clusters: int  # the fewest that any part rests on
    latent_mean: Array
    latent_covariance: Array
    scatter: float  # of y about the true relation, for least squares


def solve_proxy(sample: Sample, name: str, method: str, delta: bool) -> ProxyFit:
    """``name`` is the argument that gave the references of X, if any did."""
    everyone = np.arange(len(sample.y))
    naive = fit_rows(sample, sample.X, everyone)
    known = ~np.isnan(sample.reference[:, sample.proxies])
    if sample.y_true is not None:
        known = np.column_stack([known, ~np.isnan(sample.y_true)])
    gold = np.flatnonzero(known.all(axis=1))
    true = np.where(sample.proxies, sample.reference[gold], sample.X[gold])
    notes = checks.doubtful_references(sample, name, method)
    notes += checks.doubtful_outcomes(sample, naive)
    if method == "plain":
        estimate, table, parts = alone(naive), sample.X, [naive]
    elif method == "debiased":
        if sample.y_true is not None:
            name = "x_true and y_true" if name else "y_true"
        what = "a value in every checked column" if known.shape[1] > 1 else "a value"
        checks.require_enough(sample, gold, naive.design.n_params, name, what)
        _require_variety(sample, gold, true)
        estimate, table = debias(sample, gold, true), true
        parts = [estimate.fit]
        notes += _partly_known(sample, known, name)
        notes += checks.not_random(sample, naive, np.asarray(known.all(axis=1)), name)
        lost = "Their coefficients are not identified."
        if sample.y_true is None:
            lost += " method='calibration' fits them to all rows."
        notes += checks.unseen_columns(naive, estimate.fit, name, lost)
    else:
        for j, own in zip(np.flatnonzero(sample.proxies), known.T, strict=True):
            what = f"a value in column {sample.names[j]!r}"
            checks.require_enough(sample, np.flatnonzero(own), naive.design.rank + 1, name, what)
            _require_values(sample, sample.reference[own, j], name, sample.names[j])
        first = first_stage(sample)
        estimate, table = calibrate(sample, first), first.X
        parts = list(first.stages.values())
        if delta and min(part.design.dof for part in parts) > 0:
            estimate = replace(estimate, covariance=delta_covariance(estimate.fit, first))
        lost = "The true values are taken not to depend on them, which may bias their coefficients."
        for doubts in (
            (checks.not_random(sample, naive, own, name) for own in known.T),
            (checks.unseen_columns(naive, part, name, lost) for part in parts),
        ):
            notes += next(filter(None, doubts), [])
        notes += checks.weak_stages(first, estimate.fit, name)
        if name == "x_true":
            notes += checks.check_differential_error(sample, gold, true)
    fit, problem = estimate.fit, _unidentified(sample, estimate.fit.design)
    if problem is not None:
        estimate, notes, fit, table = alone(naive), [problem], naive, sample.X
    notes += fit.found.notes + separation(fit.design, fit.found, sample.family) * (problem is None)
    mean, latent = fit.design.moments.mean[:-1], fit.design.moments.covariance[:-1, :-1]
    if method == "calibration" and problem is None:
        latent = latent + _unexplained(sample, table, name == "x_repeat")
    return ProxyFit(
        estimate,
        alone(naive, leverage=False),
        problem is None,
        notes,
        0 if method == "plain" else min(sample.size(part.rows) for part in parts),
        min(part.n_clusters for part in parts),
        mean,
        latent,
        _scatter(fit, latent) if type(sample.family) is Family else 0.0,
    )


def _unidentified(sample: Sample, design: Design) -> Warning | None:
    """`unidentified`, which passes a category that is given with all of its one-hot columns.

    Those are collinear whatever the data are, as exact ones would be, and their contrasts are
    identified.
    """
    is_indicator = sample.proxies & np.isin(np.nan_to_num(sample.reference), (0, 1)).all(axis=0)
    involved = design.null != 0
    is_category = (involved.sum(axis=0) > 1) & ~involved[~is_indicator].any(axis=0)
    dropped = np.setdiff1d(np.arange(len(design.noisy)), design.kept)
    noisy = design.noisy.copy()
    noisy[dropped[is_category]] = False
    return unidentified(replace(design, noisy=noisy))


def _require_variety(sample: Sample, gold: Array, true: Array) -> None:
    y = sample.with_true_y().y[gold]
    if type(sample.family) is not Family and len(np.unique(y)) <= sample.family.size:
        advice = ", or use method='calibration'" if sample.y_true is None else ""
        raise ValueError(
            "Some class of y has no gold row, so the gold rows alone cannot be fitted. Check more "
            f"rows{advice}."
        )
    for j in np.flatnonzero(sample.proxies):
        _require_values(sample, true[:, j], "x_true", sample.names[j])
    if sample.y_true is not None:
        _require_values(sample, y, "y_true", "y")


def _require_values(sample: Sample, values: Array, name: str, label: str) -> None:
    if len(values) < len(sample.y):
        require_variety(values, name, label)


def _partly_known(sample: Sample, known: Array, name: str) -> list[Warning]:
    count = np.count_nonzero(known.any(axis=1) & ~known.all(axis=1))
    if not count:
        return []
    message = (
        f"{count} row(s) of {name} have gold values for only some of the checked columns. The "
        "debiased fit needs all of them, and treats those rows as unchecked."
    )
    if sample.y_true is None:
        message += " method='calibration' uses every value."
    return [InputWarning(cite("gold-rows", message))]


def _unexplained(sample: Sample, predicted: Array, repeats: bool) -> Array:
    """The covariance of the true values round their predictions.

    A second reading has an error of its own, so the first reading's additive one is used instead.
    """
    gap = np.where(sample.proxies, sample.reference - predicted, 0)
    known = ~np.isnan(gap)
    if repeats:
        rest = sample.X - predicted
        rest, own = rest - np.average(rest, axis=0, weights=sample.weight), predicted
        own = own - np.average(own, axis=0, weights=sample.weight)
        found = (own.T * sample.weight) @ rest / sample.weight.sum()
        found = (found + found.T) / 2 * np.outer(sample.proxies, sample.proxies)
    else:
        gap = np.where(known, gap, 0)
        weight = sample.weight if sample.probability is None else sample.weight / sample.probability
        found = (gap.T * weight) @ gap / np.maximum((known.T * weight) @ known, 1e-300)
    found, scale = unit_diagonal(found)
    return positive_part(found) * scale * scale[:, None]


def _scatter(fit: Fit, latent: Array) -> float:
    """The mean squared residual, less what the true values' scatter round the fit's X explains."""
    design, first = fit.design, int(fit.design.fit_intercept)
    coef = design.to_coefficients() @ fit.found.params[0, first:]
    hidden = coef @ (latent - design.moments.covariance[:-1, :-1]) @ coef
    residual = fit.sample.y[fit.rows] - fit.found.params[0] @ fit.z
    return max(float(np.average(residual**2, weights=fit.sample.weight[fit.rows]) - hidden), 0.0)
