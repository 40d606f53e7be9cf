"""From rows with references to an estimate, by either method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.design import Design, unidentified
from ..._diagnostics.gold_checks import require_variety
from ..._solvers.glm import separation
from ..._utils.linalg import Array, positive_part, unit_diagonal
from ..._utils.warnings import cite
from ...exceptions import InputWarning
from . import checks
from .calibration import calibrate, delta_covariance, first_stage
from .debiased import debias
from .fits import Estimate, Fit, Sample, fit_rows, with_sandwich


@dataclass(frozen=True)
class ProxyFit:
    """The answer. ``estimate`` is the naive fit if nothing else is identified."""

    method: str
    estimate: Estimate
    naive: Estimate
    identified: bool
    notes: list[Warning]
    n_references: float
    n_clusters: int  # the fewest that any part rests on
    latent_mean: Array
    latent_covariance: Array
    scatter: float  # of y about the true relation, for least squares


@dataclass(frozen=True)
class _Outcome:
    """What one method gives."""

    estimate: Estimate
    table: Array  # the X that the estimate was fitted to
    parts: list[Fit]  # the fits that rest on the checked rows
    notes: list[Warning]


def solve_proxy(
    sample: Sample, method: str, cov_type: str | None, input_notes: list[Warning]
) -> ProxyFit:
    """Fit by a method, or fall back on the uncorrected fit if the answer is not identified."""
    naive = fit_rows(sample, sample.X, np.arange(len(sample.y)))
    notes = checks.check_references(sample, method) + checks.check_true_outcomes(sample, naive)
    if method == "debiased":
        outcome = _by_debiasing(sample, naive)
    elif method == "calibration":
        outcome = _by_calibration(sample, naive, delta=cov_type == "delta")
    else:
        outcome = _Outcome(with_sandwich(naive), sample.X, [naive], [])
    estimate = outcome.estimate
    notes += outcome.notes

    trouble = _unidentified(sample, estimate.fit.design)
    if trouble is not None:
        estimate = with_sandwich(naive)
        notes = [trouble]
    fit = estimate.fit
    notes += fit.solution.notes
    if trouble is None:
        notes += separation(fit.design, fit.solution, sample.family)
    latent_covariance = fit.design.moments.covariance[:-1, :-1]
    if method == "calibration" and trouble is None:
        latent_covariance = latent_covariance + _unexplained(sample, outcome.table)
    return ProxyFit(
        method=method,
        estimate=estimate,
        naive=with_sandwich(naive, leverage=False),
        identified=trouble is None,
        notes=notes + input_notes,
        n_references=0
        if method == "plain"
        else min(sample.size(part.rows) for part in outcome.parts),
        n_clusters=min(part.n_clusters for part in outcome.parts),
        latent_mean=fit.design.moments.mean[:-1],
        latent_covariance=latent_covariance,
        scatter=_scatter(fit, latent_covariance) if sample.is_least_squares else 0.0,
    )


def _true_table(sample: Sample, gold: Array) -> Array:
    """Return X in the gold rows, with the references in place of the proxies."""
    return np.where(sample.proxies, sample.reference[gold], sample.X[gold])


def _by_debiasing(sample: Sample, naive: Fit) -> _Outcome:
    """Return the outcome of the debiased method."""
    name = sample.reference_name
    is_known = ~np.isnan(sample.reference[:, sample.proxies])
    if sample.y_true is not None:
        is_known = np.column_stack([is_known, ~np.isnan(sample.y_true)])
        name = "x_true and y_true" if name else "y_true"
    is_gold = np.asarray(is_known.all(axis=1))
    gold = np.flatnonzero(is_gold)
    true = _true_table(sample, gold)
    what = "a value in every checked column" if is_known.shape[1] > 1 else "a value"
    checks.require_enough(sample, gold, naive.design.n_params, name, what)
    _require_variety(sample, gold, true)

    estimate = debias(sample, gold, true)

    consequence = "Their coefficients are not identified."
    if sample.y_true is None:
        consequence += " method='calibration' fits them to all rows."
    notes = _check_partly_known(sample, is_known, name)
    notes += checks.check_random_sample(sample, naive, is_gold, name)
    notes += checks.check_columns_vary(naive, estimate.fit, name, consequence)
    return _Outcome(estimate, true, [estimate.fit], notes)


def _by_calibration(sample: Sample, naive: Fit, delta: bool) -> _Outcome:
    """Return the outcome of regression calibration."""
    name = sample.reference_name
    is_known = ~np.isnan(sample.reference[:, sample.proxies])
    for j, known in zip(np.flatnonzero(sample.proxies), is_known.T, strict=True):
        what = f"a value in column {sample.names[j]!r}"
        checks.require_enough(sample, np.flatnonzero(known), naive.design.rank + 1, name, what)
        _require_values(sample, sample.reference[known, j], name, sample.names[j])

    first = first_stage(sample)
    estimate = calibrate(sample, first)
    stages = list(first.stages.values())
    if delta and min(stage.design.dof for stage in stages) > 0:
        estimate = replace(estimate, covariance=delta_covariance(estimate.fit, first))

    consequence = (
        "The true values are taken not to depend on them, which may bias their coefficients."
    )
    patterns = [~np.isnan(sample.reference[:, group[0]]) for group in first.groups]
    notes = _first_warning(checks.check_random_sample(sample, naive, k, name) for k in patterns)
    notes += _first_warning(checks.check_columns_vary(naive, s, name, consequence) for s in stages)
    notes += checks.check_first_stages(first, estimate.fit, name)
    if name == "x_true":
        gold = np.flatnonzero(is_known.all(axis=1))
        notes += checks.check_differential_error(sample, gold, _true_table(sample, gold))
    return _Outcome(estimate, first.X, stages, notes)


def _first_warning(results: Iterable[list[Warning]]) -> list[Warning]:
    """Return the first result of some checks that is not empty. The later checks are not run."""
    return next(filter(None, results), [])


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
    """Raise unless the gold values of each checked column, and of y, vary."""
    y = sample.with_true_y().y[gold]
    if not sample.is_least_squares and len(np.unique(y)) <= sample.family.size:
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


def _check_partly_known(sample: Sample, known: Array, name: str) -> list[Warning]:
    """Return a warning if some rows have only some of their gold values."""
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


def _unexplained(sample: Sample, predicted: Array) -> Array:
    """Return the covariance of the true values round their predictions."""
    weight = sample.weight
    if sample.reference_name == "x_repeat":
        # A second reading has an error of its own, so the first reading's additive one is used.
        left = sample.X - predicted
        left = left - np.average(left, axis=0, weights=weight)
        centred = predicted - np.average(predicted, axis=0, weights=weight)
        cross = (centred.T * weight) @ left / weight.sum()
        covariance = (cross + cross.T) / 2 * np.outer(sample.proxies, sample.proxies)
    else:
        gap = np.where(sample.proxies, sample.reference - predicted, 0)
        is_known = ~np.isnan(gap)
        gap = np.where(is_known, gap, 0)
        if sample.probability is not None:
            weight = weight / sample.probability
        covariance = (gap.T * weight) @ gap / np.maximum((is_known.T * weight) @ is_known, 1e-300)
    correlation, scale = unit_diagonal(covariance)
    return positive_part(correlation) * scale * scale[:, None]


def _scatter(fit: Fit, latent_covariance: Array) -> float:
    """Return the variance of y about the true relation.

    It is the mean squared residual, less what the true values' scatter round the fit's X explains.
    """
    design = fit.design
    params = fit.solution.params[0]
    coef = design.to_coefficients() @ params[int(design.fit_intercept) :]
    explained = coef @ (latent_covariance - design.moments.covariance[:-1, :-1]) @ coef
    residual = fit.sample.y[fit.rows] - params @ fit.z
    return max(float(np.average(residual**2, weights=fit.sample.weight[fit.rows]) - explained), 0.0)
