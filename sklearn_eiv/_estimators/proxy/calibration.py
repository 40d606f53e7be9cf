"""Regression calibration: predict the true values from X, and fit y to the predictions.

The two stages are one set of estimating equations. A unit moves the answer through its own score,
and through its pull on the first stage.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._covariance.in_memory import sum_of_squares
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array
from .fits import Estimate, Fit, Sample, fit_rows, with_sandwich
from .rare_mistakes import one_hot_groups, unseen_covariance

_ORTHOGONAL = 1e-9  # a sum that is this share of its terms' sizes is only rounding


@dataclass(frozen=True)
class Calibrated:
    """The first stage."""

    stages: dict[int, Fit]  # by proxy column
    X: Array  # with the predictions in those
    groups: list[list[int]]  # of the columns that have references in the same rows


def first_stage(sample: Sample) -> Calibrated:
    """Regress each column's references on all of X, always with an intercept.

    Columns that have references in the same rows share one design.
    """
    groups: dict[bytes, list[int]] = {}
    for j in np.flatnonzero(sample.proxies).tolist():
        groups.setdefault(np.isnan(sample.reference[:, j]).tobytes(), []).append(j)
    stages = {}
    X = sample.X.copy()
    for first, *others in groups.values():
        rows = np.flatnonzero(~np.isnan(sample.reference[:, first]))
        of_references = replace(
            sample.standing_for_all(rows),
            y=sample.reference[:, first],
            family=Family(),
            fit_intercept=True,
        )
        stages[first] = stage = fit_rows(of_references, sample.X[rows], rows)
        stages |= {j: stage.of_other_target(sample.reference[:, j]) for j in others}
        params = np.vstack([stages[j].solution.params for j in (first, *others)])
        X[:, [first, *others]] = (params @ stage.design.inner_columns(sample.X)).T
    return Calibrated(dict(sorted(stages.items())), X, list(groups.values()))


def _direction(fit: Fit, j: int) -> Array:
    """Return the change of a row's inner design when its column j rises by 1."""
    return np.append(np.zeros(int(fit.design.fit_intercept)), fit.design.whiten[j])


def _weighted_design(fit: Fit, stage: Fit) -> Array:
    """Return a first stage's inner design in all the rows, times their weights: ``(rows, k)``."""
    return (stage.design.inner_columns(fit.sample.X) * fit.sample.weight).T


def _sensitivity(fit: Fit, stage: Fit, j: int) -> Array:
    """Return the derivative of the second stage's inner parameters in those of column j's stage.

    A change in the column's predictions moves each score through its design and its residual.
    """
    first_design = _weighted_design(fit, stage)
    direction = _direction(fit, j)
    mean_slopes = np.einsum("abi,b->ai", fit.variance, fit.solution.params @ direction)
    derivative = [
        np.outer(direction, residual @ first_design) - (fit.z * slope) @ first_design
        for residual, slope in zip(fit.residual, mean_slopes, strict=True)
    ]
    return fit.bread @ np.vstack(derivative)


def _pulls(fit: Fit, first: Calibrated, group: list[int]) -> Iterator[tuple[Fit, Array]]:
    """Yield first-stage fits and derivatives, whose products add up to a group's influence.

    As a rule the second stage's residuals are orthogonal to all of X. A column then acts only
    through the linear predictors, so one fit for each of those stands for the whole group.
    """
    stage = first.stages[group[0]]
    first_design = _weighted_design(fit, stage)
    overlap = np.abs(fit.residual @ first_design)
    is_orthogonal = (overlap <= _ORTHOGONAL * np.abs(fit.residual) @ np.abs(first_design)).all()
    # A unit that alone determines a parameter is given each column's own scatter.
    if len(group) <= len(fit.residual) or not is_orthogonal or stage.influence()[1].any():
        for j in group:
            yield first.stages[j], _sensitivity(fit, first.stages[j], j)
        return
    slopes = fit.solution.params @ np.transpose([_direction(fit, j) for j in group])
    residuals = slopes @ np.vstack([first.stages[j].residual for j in group])
    for b, residual in enumerate(residuals):
        derivative = [(fit.z * variance) @ first_design for variance in fit.variance[:, b]]
        yield replace(stage, residual=residual[None]), -fit.bread @ np.vstack(derivative)


def _unseen_mistakes(fit: Fit, first: Calibrated) -> Array | float:
    """Return the covariance to add for each proxy whose mistakes are rare."""
    sample = fit.sample

    def effect(group: list[int], rows: Array, values: Array) -> Array:
        """Return the change of influence if the references of these columns had these values."""
        X = sample.X[rows]
        change = 0.0
        for j, value in zip(group, values, strict=True):
            stage = first.stages[j]
            pull = stage.influence_of(X, np.full(len(rows), value))
            pull -= stage.influence_of(X, sample.reference[rows, j])
            change = change + pull @ _sensitivity(fit, stage, j).T
        return np.asarray(change)

    total: Array | float = 0.0
    both = np.vstack([sample.X, np.nan_to_num(sample.reference)])
    for group in one_hot_groups(both, list(first.stages)):
        rows = np.flatnonzero(~np.isnan(sample.reference[:, group]).any(axis=1))
        references = sample.reference[rows][:, group]
        readings = sample.X[rows][:, group]
        if len(rows):
            weighted = first.stages[group[0]].sample
            total += unseen_covariance(
                weighted, rows, references, readings, partial(effect, group, rows)
            )
    return total


def calibrate(sample: Sample, first: Calibrated) -> Estimate:
    """Return the second stage, with the sandwich of both."""
    fit = fit_rows(sample, first.X, np.arange(len(sample.y)))
    influence, extra = fit.influence()
    dof = with_sandwich(fit).dof
    for group in first.groups:
        for stage, derivative in _pulls(fit, first, group):
            stage_influence, stage_extra = stage.influence()
            influence = influence + stage_influence @ derivative.T
            extra = extra + derivative @ stage_extra @ derivative.T
            dof = np.minimum(dof, stage.max_dof)
    covariance = sum_of_squares(sample, influence) + extra + _unseen_mistakes(fit, first)
    return Estimate(fit, covariance * (1 if sample.leverage else fit.plain_factor()), dof)


def delta_covariance(fit: Fit, first: Calibrated) -> Array:
    """Return the covariance for least squares that takes the two stages as independent."""

    def classical(part: Fit) -> Array:
        weight = part.sample.weight[part.rows]
        return part.bread * (weight @ part.residual[0] ** 2) / part.design.dof

    covariance = classical(fit) + _unseen_mistakes(fit, first)
    for j, stage in first.stages.items():
        derivative = _sensitivity(fit, stage, j)
        covariance = covariance + derivative @ classical(stage) @ derivative.T
    return covariance
