"""From rows with references to an estimate, by either method."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.design import unidentified
from ..._core.families import Family
from ..._core.glm import separation
from ..._core.linalg import Array, positive_part, unit_diagonal
from ..._core.questions import cite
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
    """``name`` is the argument that gave the references."""
    everyone = np.arange(len(sample.y))
    naive = fit_rows(sample, sample.X, everyone)
    known = ~np.isnan(sample.reference[:, sample.proxies])
    gold = np.flatnonzero(known.all(axis=1))
    true = np.where(sample.proxies, sample.reference[gold], sample.X[gold])
    notes = checks.doubtful_references(sample, name, method)
    if method == "plain":
        estimate, table, parts = alone(naive), sample.X, [naive]
    elif method == "debiased":
        what = "a value in every proxy column" if known.shape[1] > 1 else "a value"
        checks.require_enough(sample, gold, naive.design.n_params, name, what)
        _require_variety(sample, gold, true)
        estimate, table = debias(sample, gold, true), true
        parts = [estimate.fit]
        notes += _partly_known(known) + checks.not_random(
            sample, naive, np.asarray(known.all(axis=1)), name
        )
        lost = "Their coefficients are not identified. method='calibration' fits them to all rows."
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
            notes += checks.telling_mistakes(sample, gold, true)
    fit, problem = estimate.fit, unidentified(estimate.fit.design)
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


def _require_variety(sample: Sample, gold: Array, true: Array) -> None:
    if len(gold) == len(sample.y):
        return
    if type(sample.family) is not Family and len(np.unique(sample.y[gold])) <= sample.family.size:
        raise ValueError(
            "Some class of y has no gold row, so the gold rows alone cannot be fitted. Check more "
            "rows, or use method='calibration'."
        )
    for j in np.flatnonzero(sample.proxies):
        _require_values(sample, true[:, j], "x_true", sample.names[j])


def _require_values(sample: Sample, values: Array, name: str, label: str) -> None:
    if not np.ptp(values) and len(values) < len(sample.y):
        raise ValueError(
            f"{name} has one value, {values[0]:g}, in all {len(values)} checked rows of column "
            f"{label!r}, so they cannot show its effect. Check more rows."
        )


def _partly_known(known: Array) -> list[Warning]:
    count = np.count_nonzero(known.any(axis=1) & ~known.all(axis=1))
    message = (
        f"{count} row(s) of x_true have gold values for only some of the proxy columns. The "
        "debiased fit needs all of them, and treats those rows as unchecked. "
        "method='calibration' uses every value."
    )
    return [InputWarning(cite("gold-rows", message))] * bool(count)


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
        found = (
            (gap.T * sample.weight) @ gap / np.maximum((known.T * sample.weight) @ known, 1e-300)
        )
    found, scale = unit_diagonal(found)
    return positive_part(found) * scale * scale[:, None]


def _scatter(fit: Fit, latent: Array) -> float:
    """The mean squared residual, less what the true values' scatter round the fit's X explains."""
    design, first = fit.design, int(fit.design.fit_intercept)
    coef = design.to_coefficients() @ fit.found.params[0, first:]
    hidden = coef @ (latent - design.moments.covariance[:-1, :-1]) @ coef
    residual = fit.sample.y[fit.rows] - fit.found.params[0] @ fit.z
    return max(float(np.average(residual**2, weights=fit.sample.weight[fit.rows]) - hidden), 0.0)
