"""True values for the training rows that were not checked, given their readings and y.

A label is drawn from a multinomial logit that has y among its terms. A number has two models:

- The *direct* one regresses it on the reading, the other columns and y. That keeps the linear
  relations among them, whatever the error is like.
- The *reweighted* one takes candidates from the regression without y, and weights them by a smooth
  model of y. That keeps a curved relation, which the first would blur.

Each draw comes from one of the two, in the shares that predict the gold rows best.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...._blocks.rows import block_slices
from ...._families.true_values.gold_model import GoldFit, fit_column_model, true_values_of
from ...._input.gold_rows import Column
from ...._input.label_columns import is_empty
from ...._solvers.true_values.gold_numbers import (
    NumberFit,
    NumberModel,
    Predictors,
    fit_number_model,
    within_likely_range,
)
from ...._utils.linalg import Array
from ...._utils.random import stratified
from ..targets import Targets
from .additive_model import fit_curvature
from .outcome_model import OutcomeModel, choose, fit_outcome_model

_N_CANDIDATES = 32
# The model of y is fitted to at most this many gold rows, and as many others.
_OUTCOME_ROWS = 2000
_MAX_OUTCOME_TARGETS = 20  # or classes; with more, only the direct model is used
_SCORED_ROWS = 1000
_SCORED_QUANTILES = 16
_CHANCE_GAIN = 1.3  # in standard errors

# Takes the predictors, the earlier columns' true values, and (draws, n) uniform numbers to draws.
Sampler = Callable[[Predictors, Array, Array], Array]


def draw_true_columns(
    fit: GoldFit, targets: Targets, count: int, rng: np.random.Generator
) -> list[dict[int, Column]]:
    """Return ``count`` versions of the checked columns. Gold rows have their gold values in all."""
    n_rows = len(fit.weight)
    tables: list[dict[int, Column]] = [{} for _ in range(count)]
    # What was drawn for the earlier columns. The first column sees the same in every version.
    surprises = [np.empty((0, n_rows))]
    earlier = [np.empty((0, n_rows))]
    for index, (column, model) in enumerate(zip(fit.gold, fit.model.columns, strict=True)):
        make_sampler = _label_sampler if model.number is None else _number_sampler
        first = fit.context.predictors(index, surprises[0])
        sample = make_sampler(fit, index, first, earlier[0], targets, rng)
        uniform = np.split(stratified(rng, (count, n_rows)), len(surprises))
        next_surprises: list[Array] = []
        next_earlier: list[Array] = []
        for seen, values, levels in zip(surprises, earlier, uniform, strict=True):
            predictors = fit.context.predictors(index, seen)
            prediction = model.predict(predictors, column.reading)
            for true in fit.with_gold(index, sample(predictors, values, levels)):
                tables[len(next_earlier)][column.position] = fit.as_column(index, true)
                next_surprises.append(np.vstack([seen, model.surprises(prediction, true)]))
                x = values[:0] if model.number is None else model.number.to_x(true)
                next_earlier.append(np.vstack([values, x]))
        surprises = next_surprises
        earlier = next_earlier
    return tables


def _curvature_of_y(
    predictors: Predictors, earlier: Array, targets: Targets, weight: Array
) -> Callable[[Predictors, Array], Array]:
    """Return a function that gives the part of y which is curved in the other columns.

    Left in y, that part would pass for noise, and y would seem to say little of the true value.
    """
    columns = np.vstack([predictors.context, earlier])
    curvature = fit_curvature(columns, predictors.reading, targets.rows, weight)
    return lambda predictors, earlier: curvature.at(np.vstack([predictors.context, earlier]))


def _label_sampler(
    fit: GoldFit,
    index: int,
    predictors: Predictors,
    earlier: Array,
    targets: Targets,
    rng: np.random.Generator,
) -> Sampler:
    """Return a function that draws candidates for a column of true labels."""
    column = fit.gold[index]
    curvature = _curvature_of_y(predictors, earlier, targets, fit.weight)
    # A label's log odds are linear in the residual of y, over that residual's variance.
    residual_std = _residual_std(
        targets.rows - curvature(predictors, earlier), predictors, fit.weight
    )

    def with_y(predictors: Predictors, earlier: Array) -> Predictors:
        return replace(predictors, y=(targets.rows - curvature(predictors, earlier)) / residual_std)

    model = fit_column_model(column, with_y(predictors, earlier), fit.weight)

    def sample(predictors: Predictors, earlier: Array, uniform: Array) -> Array:
        probabilities = model.predict(with_y(predictors, earlier), column.reading)
        return np.array([model.draw(probabilities, levels) for levels in uniform])

    return sample


def _residual_std(y: Array, predictors: Predictors, weight: Array) -> Array:
    """Return the scatter of each row of y about its regression on the predictors, ``(rows, 1)``."""
    design = np.vstack([np.ones(len(weight)), predictors.stacked()]) * np.sqrt(weight)
    target = y * np.sqrt(weight)
    coef = np.linalg.solve(design @ design.T + 1e-3 * np.eye(len(design)), design @ target.T).T
    squares = ((target - coef @ design) ** 2).sum(axis=1, keepdims=True)
    return np.sqrt(squares / weight.sum() + 1e-4)


@dataclass(frozen=True)
class _Reweighted:
    """The regression without y, and the model of y that weights its candidates."""

    base: NumberModel
    outcome: OutcomeModel
    share: float = 1.0  # of the draws; the others come from the direct model

    def draw(
        self, mean: Array, covariates: Array, y: Array, uniform: Array, rng: np.random.Generator
    ) -> Array:
        draws = np.empty(uniform.shape)
        for rows in block_slices(len(mean), _N_CANDIDATES * len(self.outcome.coef)):
            candidates = _candidates(self.base, mean[rows], rng)
            probabilities = self.outcome.probabilities(
                candidates, covariates[:, rows], y[..., rows]
            )
            draws[:, rows] = choose(candidates, probabilities, uniform[:, rows])
        return draws


def _candidates(model: NumberModel, mean: Array, rng: np.random.Generator) -> Array:
    """Return equally likely true values for each row, in ascending order."""
    levels = (np.arange(_N_CANDIDATES)[:, None] + rng.random(len(mean))) / _N_CANDIDATES
    return model.values_at(mean, special.ndtri(levels))


def _number_sampler(
    fit: GoldFit,
    index: int,
    predictors: Predictors,
    earlier: Array,
    targets: Targets,
    rng: np.random.Generator,
) -> Sampler:
    """Return a function that draws candidates for a column of true numbers."""
    column = fit.gold[index]
    weight = fit.weight * ~is_empty(column.reading)
    true = np.where(weight > 0, true_values_of(column), np.nan)
    curvature = _curvature_of_y(predictors, earlier, targets, fit.weight)
    n_shared = fit.context.encoders[index].n_shared

    def inputs(predictors: Predictors, earlier: Array) -> tuple[Predictors, Array, Array]:
        """Return the direct model's predictors, and the covariates and y of the model of y."""
        curved = curvature(predictors, earlier)
        with_y = replace(predictors, y=targets.rows - curved)
        covariates = np.vstack([predictors.reading[:n_shared], predictors.context])
        if targets.codes is None:
            return with_y, covariates, with_y.y[targets.symmetric]
        return with_y, np.vstack([covariates, curved]), targets.codes

    with_y, covariates, y = inputs(predictors, earlier)
    number = fit.model.columns[index].number
    assert number is not None
    direct = _fit_within_range(with_y, true, weight, number.logged)
    reweighted = None
    if len(targets.rows) <= _MAX_OUTCOME_TARGETS:
        base = _fit_within_range(predictors, true, weight, number.logged)
        reweighted = _fit_reweighted(base, direct, covariates, y, number.to_x(true), weight, rng)

    def sample(predictors: Predictors, earlier: Array, uniform: Array) -> Array:
        with_y, covariates, y = inputs(predictors, earlier)
        draws = direct.model.values_at(direct.model.mean(with_y.stacked()), special.ndtri(uniform))
        if reweighted is None or not reweighted.share:
            return number.from_x(draws)
        mean = reweighted.base.mean(predictors.stacked())
        is_reweighted = rng.random(uniform.shape) < reweighted.share
        others = reweighted.draw(mean, covariates, y, uniform, rng)
        return number.from_x(np.where(is_reweighted, others, draws))

    return sample


def _fit_within_range(
    predictors: Predictors, true: Array, weight: Array, logged: bool
) -> NumberFit:
    fit = fit_number_model(predictors, true, weight, logged)
    model = within_likely_range(fit.model, true[~np.isnan(true)], int(np.count_nonzero(weight)))
    return replace(fit, model=model)


def _fit_reweighted(
    base: NumberFit,
    direct: NumberFit,
    covariates: Array,
    y: Array,
    true: Array,
    weight: Array,
    rng: np.random.Generator,
) -> _Reweighted:
    """Fit the model of y, and find the share of the draws that it should make."""
    gold = rng.permutation(np.flatnonzero(~np.isnan(true)))
    others = rng.permutation(np.flatnonzero(np.isnan(true) & (weight > 0)))
    rows = np.concatenate([gold[:_OUTCOME_ROWS], others[:_OUTCOME_ROWS]])
    candidates = _candidates(base.model, base.mean[rows], rng)
    start = direct.model.values_at(direct.mean[rows], rng.standard_normal(len(rows)))
    outcome = fit_outcome_model(
        candidates, true[rows], start, covariates[:, rows], y[..., rows], weight[rows], rng
    )
    reweighted = _Reweighted(base.model, outcome)

    rows = gold[:_SCORED_ROWS]
    levels = np.tile((np.arange(_SCORED_QUANTILES)[:, None] + 0.5) / _SCORED_QUANTILES, len(rows))
    first = reweighted.draw(base.mean[rows], covariates[:, rows], y[..., rows], levels, rng)
    second = direct.model.values_at(direct.mean[rows], special.ndtri(levels))
    return replace(reweighted, share=_best_share(first, second, true[rows], weight[rows]))


def _best_share(first: Array, second: Array, true: Array, weight: Array) -> float:
    """Return the share of the first of two laws in the blend that predicts the gold values best.

    Each law is given by ``(quantiles, n)`` values. The measure is the continuous ranked probability
    score, ``E|X - x| - E|X - X'| / 2``, which is quadratic in the share.
    """

    def distance(these: Array, those: Array) -> Array:
        return np.abs(these[:, None] - those).mean(axis=(0, 1)) * weight

    across = distance(first, second)
    within_second = distance(second, second)
    gains = distance(second, true[None]) - distance(first, true[None]) + across - within_second
    curvature = (2 * across - distance(first, first) - within_second).sum()
    gain = gains.sum()
    if gain <= 0 or curvature <= 0:
        return 0.0
    # The first law has seen these rows, and is the less safe. So a gain that could be chance is
    # shrunk away, as by the rule of James and Stein, while a plain one is kept nearly whole.
    gain -= _CHANCE_GAIN**2 * gains.var() * len(gains) / gain
    return float(np.clip(gain / curvature, 0, 1))
