"""The true values of a raw table's checked columns, given their readings and the other columns.

The columns are modelled one after another. Each sees what was drawn for those before it, so their
errors may be correlated, and they may have been checked in different rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._input.cells import Cells
from ..._input.gold_rows import Column, GoldColumn
from ..._input.label_columns import EMPTY, LabelColumn, is_empty, read_label_column
from ..._input.tables import table_column
from ..._solvers.true_values.features import Features, fit_features
from ..._solvers.true_values.gold_labels import NO_MATCH, LabelModel, fit_label_model
from ..._solvers.true_values.gold_numbers import (
    FIRST_CONTEXT_GROUP,
    NUMERIC_READING_GROUPS,
    NumberModel,
    NumericReading,
    Predictors,
    fit_numeric_reading,
    fit_on_best_scale,
)
from ..._utils.linalg import Array
from ..._utils.random import stratified

_MAX_INDICATORS = 50  # of a reading's commonest labels in the gold rows
_MAX_CONTEXT_LABELS = 12  # of a column's labels that the other columns' models see


@dataclass(frozen=True, eq=False)
class ReadingEncoder:
    """Turns a column's readings into terms: a smooth basis of numbers, or indicators of labels."""

    position: int
    numeric: NumericReading | None
    labels: list[object]

    def read(self, cells: Cells) -> Column:
        """Return the readings in new rows."""
        if self.numeric is not None:
            return cells.numbers[self.position]
        return read_label_column(table_column(cells.table.values, self.position))

    def terms(self, reading: Column) -> Array:
        """Return the terms that the column's own model sees."""
        if isinstance(reading, LabelColumn):
            return 1.0 * (reading.codes_among(self.labels) == np.arange(len(self.labels))[:, None])
        assert self.numeric is not None
        return self.numeric.terms(reading)

    @property
    def groups(self) -> Array:
        """The group of each of those terms, for the ridge."""
        return np.zeros(len(self.labels), int) if self.numeric is None else NUMERIC_READING_GROUPS

    @property
    def n_shared(self) -> int:
        """How many of the first terms the other columns' models see."""
        return _MAX_CONTEXT_LABELS if self.numeric is None else 2


def _fit_encoder(column: GoldColumn, weight: Array) -> ReadingEncoder:
    reading = column.reading
    if not isinstance(reading, LabelColumn):
        return ReadingEncoder(column.position, fit_numeric_reading(reading, weight), [])
    counts = np.bincount(reading.codes[column.is_paired], weight[column.is_paired])
    commonest = np.argsort(-counts, kind="stable")[: min(_MAX_INDICATORS, np.count_nonzero(counts))]
    return ReadingEncoder(column.position, None, [reading.levels[k] for k in commonest])


@dataclass(frozen=True)
class Context:
    """The terms of some rows."""

    exact: Array  # of the columns that were not checked
    encoders: list[ReadingEncoder]
    readings: list[Column]
    reading_terms: list[Array]

    def predictors(self, index: int, surprises: Array, y: Array | None = None) -> Predictors:
        """Return what one checked column is predicted from.

        ``surprises`` holds how far the true values of the earlier ones lie from their predictions.
        """
        others = [
            terms[: encoder.n_shared]
            for k, (encoder, terms) in enumerate(
                zip(self.encoders, self.reading_terms, strict=True)
            )
            if k != index
        ]
        sizes = [len(self.exact), sum(map(len, others)), len(surprises)]
        return Predictors(
            reading=self.reading_terms[index],
            reading_groups=self.encoders[index].groups,
            context=np.vstack([self.exact, *others, surprises]),
            context_groups=FIRST_CONTEXT_GROUP + np.repeat(np.arange(3), sizes),
            y=self.exact[:0] if y is None else y,
        )


def _make_context(exact: Array, encoders: list[ReadingEncoder], readings: list[Column]) -> Context:
    terms = [encoder.terms(reading) for encoder, reading in zip(encoders, readings, strict=True)]
    return Context(exact, encoders, readings, terms)


def matches(reading: Column, labels: list[object]) -> Array:
    """Return the position of the label that each reading equals, or ``NO_MATCH``."""
    if not isinstance(reading, LabelColumn):
        return np.full(len(reading), NO_MATCH)
    codes = reading.codes_among(labels)
    return np.where(codes == EMPTY, NO_MATCH, codes)


def draw_codes(probabilities: Array, uniform: Array) -> Array:
    """Return the codes at the quantiles ``(draws, n)`` of ``(labels, n)`` probabilities."""
    edges = np.cumsum(probabilities[:-1], axis=0)
    return np.array([(edges < level).sum(axis=0) for level in uniform])


@dataclass(frozen=True, eq=False)
class ColumnModel:
    """The law of one column's true values, without y. It has a model of numbers or of labels.

    Inside, a true value is a number or the code of a label.
    """

    number: NumberModel | None = None
    label: LabelModel | None = None
    labels: list[object] | None = None
    is_categorical: bool = False

    @property
    def n_surprises(self) -> int:
        """The number of terms that `surprises` gives."""
        return 1 if self.labels is None else min(len(self.labels) - 1, _MAX_CONTEXT_LABELS)

    def predict(self, predictors: Predictors, reading: Column) -> Array:
        """Return the m of a number's model ``(n,)``, or the probabilities of the labels."""
        if self.number is not None:
            return self.number.mean(predictors.stacked())
        assert self.label is not None and self.labels is not None
        return self.label.probabilities(predictors.stacked(), matches(reading, self.labels))

    def best(self, prediction: Array) -> Array:
        """Return the expected number, or the likeliest label."""
        if self.number is None:
            return prediction.argmax(axis=0)
        return self.number.expected(prediction)

    def draw(self, prediction: Array, uniform: Array) -> Array:
        """Return the true values at the quantiles ``(n,)``."""
        if self.number is None:
            return draw_codes(prediction, uniform[None])[0]
        return self.number.from_x(self.number.values_at(prediction, special.ndtri(uniform)))

    def surprises(self, prediction: Array, true: Array) -> Array:
        """Return how far true values lie from their prediction, as terms of a size of about 1."""
        if self.number is not None:
            return (self.number.to_x(true) - prediction)[None] / (self.number.residual_std or 1.0)
        count = self.n_surprises
        return 2 * ((true == np.arange(count)[:, None]) - prediction[:count])

    def as_column(self, true: Array, is_unknown: Array) -> Column:
        """Return true values as a column of the table, which is empty in some rows."""
        if self.labels is None:
            return np.where(is_unknown, np.nan, true)
        codes = np.where(is_unknown, EMPTY, true).astype(np.intp)
        return LabelColumn(self.labels, codes, self.is_categorical)


def true_values_of(column: GoldColumn) -> Array:
    """Return the gold numbers or the codes of the gold labels, with NaN in the unchecked rows."""
    if isinstance(column.true, LabelColumn):
        return np.where(column.is_checked, column.true.codes, np.nan)
    return column.true


def fit_column_model(column: GoldColumn, predictors: Predictors, weight: Array) -> ColumnModel:
    """Fit to the rows that have a reading and a weight."""
    weight = weight * ~is_empty(column.reading)
    true = np.where(weight > 0, true_values_of(column), np.nan)
    if not isinstance(column.true, LabelColumn):
        return ColumnModel(number=fit_on_best_scale(predictors, true, weight).model)
    labels = column.true.levels
    codes = np.nan_to_num(true, nan=EMPTY).astype(np.intp)
    model = fit_label_model(predictors, matches(column.reading, labels), codes, len(labels), weight)
    return ColumnModel(label=model, labels=labels, is_categorical=column.true.is_categorical)


@dataclass(frozen=True, eq=False)
class GoldModel:
    """What the gold rows taught. It does not use y, so it serves new rows."""

    numeric: list[int]  # the columns of X that held numbers
    features: Features
    encoders: list[ReadingEncoder]
    columns: list[ColumnModel]

    @property
    def positions(self) -> list[int]:
        """The checked columns of X."""
        return [encoder.position for encoder in self.encoders]

    def context(self, cells: Cells) -> Context:
        """Return the terms of new rows."""
        exact = self.features.of(cells.numbers, cells.labels, len(cells))
        return _make_context(exact, self.encoders, [e.read(cells) for e in self.encoders])

    def predictions(self, context: Context) -> list[Array]:
        """Return each column's `ColumnModel.predict`, given the readings alone."""
        predictions = []
        n_surprises = 0
        for index, model in enumerate(self.columns):
            predictors = context.predictors(index, np.zeros((n_surprises, context.exact.shape[1])))
            predictions.append(model.predict(predictors, context.readings[index]))
            n_surprises += model.n_surprises
        return predictions

    def best(self, context: Context) -> dict[int, Column]:
        """Return the expected numbers and likeliest labels. An empty reading stays empty."""
        parts = zip(self.columns, self.predictions(context), context.readings, strict=True)
        columns = [model.as_column(model.best(p), is_empty(reading)) for model, p, reading in parts]
        return dict(zip(self.positions, columns, strict=True))

    def draws(
        self, context: Context, count: int, rng: np.random.Generator
    ) -> list[dict[int, Column]]:
        """Return tables of true values, which are stratified within each row."""
        n_rows = context.exact.shape[1]
        uniform = stratified(rng, (count, len(self.columns), n_rows))
        tables = []
        for levels in uniform:
            table = {}
            surprises = np.empty((0, n_rows))
            for index, (model, reading) in enumerate(
                zip(self.columns, context.readings, strict=True)
            ):
                prediction = model.predict(context.predictors(index, surprises), reading)
                true = model.draw(prediction, levels[index])
                surprises = np.vstack([surprises, model.surprises(prediction, true)])
                table[self.positions[index]] = model.as_column(true, is_empty(reading))
            tables.append(table)
        return tables


@dataclass(frozen=True)
class GoldFit:
    """A model with its training rows, which no record keeps."""

    model: GoldModel
    gold: list[GoldColumn]
    context: Context
    weight: Array  # of mean 1 over the rows that count

    def as_column(self, index: int, true: Array) -> Column:
        """Return a column of the training rows that has its gold values, and else these."""
        column = self.gold[index]
        is_unknown = is_empty(column.reading) & ~(column.is_checked & (self.weight > 0))
        return self.model.columns[index].as_column(self.with_gold(index, true), is_unknown)

    def with_gold(self, index: int, true: Array) -> Array:
        """Return the gold values, and these in the unchecked rows."""
        column = self.gold[index]
        return np.where(column.is_checked & (self.weight > 0), true_values_of(column), true)

    def best(self) -> dict[int, Column]:
        """Return `GoldModel.best` of the training rows, with any gold values in its place."""
        parts = enumerate(
            zip(self.model.columns, self.model.predictions(self.context), strict=True)
        )
        return {self.gold[k].position: self.as_column(k, m.best(p)) for k, (m, p) in parts}


def fit_gold_model(gold: list[GoldColumn], cells: Cells, y: Array, weight: Array | None) -> GoldFit:
    """Fit the columns in the order given. ``y``, as rows, only helps to condense many features."""
    weight = np.ones(len(cells)) if weight is None else weight / weight[weight > 0].mean()
    encoders = [_fit_encoder(column, weight) for column in gold]
    context = _make_context(np.empty((0, len(cells))), encoders, [c.reading for c in gold])

    left_out = cells.unused | {column.position for column in gold}
    numbers = {j: values for j, values in cells.numbers.items() if j not in left_out}
    labels = {j: values for j, values in cells.labels.items() if j not in left_out}
    targets = np.vstack([*(terms[:1] for terms in context.reading_terms), y])
    targets -= (targets @ weight / weight.sum())[:, None]
    features, exact = fit_features(numbers, labels, targets, weight)
    context = replace(context, exact=exact)

    models = []
    surprises = np.empty((0, len(cells)))
    for index, column in enumerate(gold):
        predictors = context.predictors(index, surprises)
        model = fit_column_model(column, predictors, weight)
        models.append(model)
        if index + 1 < len(gold):
            prediction = model.predict(predictors, column.reading)
            known = model.surprises(
                prediction, np.where(weight > 0, true_values_of(column), np.nan)
            )
            surprises = np.vstack([surprises, np.where(column.is_checked & (weight > 0), known, 0)])
    return GoldFit(
        GoldModel(list(cells.numbers), features, encoders, models), gold, context, weight
    )
