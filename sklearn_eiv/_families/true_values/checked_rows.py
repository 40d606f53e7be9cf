"""``x_true`` and ``x_repeat`` of a raw table: read, checked, and put into words."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..._covariance.sampling_units import SamplingUnits
from ..._diagnostics import gold_checks, wild_values
from ..._diagnostics.second_readings import check_readings_alike, check_repeated_labels
from ..._input.cells import Cells
from ..._input.errors.constant import describe
from ..._input.errors.raw_table import RawErrors
from ..._input.gold_rows import (
    SEARCH_RECIPE,
    GoldColumn,
    as_labels,
    read_gold_columns,
    read_second_readings,
)
from ..._input.label_columns import EMPTY, LabelColumn, is_empty
from ..._input.tables import refuse_infinity
from ..._solvers.true_values.second_readings import estimate_repeats
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelError, IdentificationWarning, InputWarning
from .gold_report import describe_gold_column

MAX_GOLD_COLUMNS = 100
MAX_GOLD_LABELS = 1000
# The test of a random sample sees all checked rows, and about this many others.
_COMPARED_ROWS = 5000
_COMPARED_LABELS = 12  # the commonest of each column


@dataclass(frozen=True)
class TableWithErrors:
    """A raw table and its stated errors, with whatever gold values or second readings add."""

    cells: Cells
    errors: RawErrors  # with the second readings, and the error that they show
    gold: list[GoldColumn] = field(default_factory=list)  # those with the most gold values first
    notes: list[Warning] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    statistics: dict[str, float | str | None] = field(default_factory=dict)

    @property
    def weight(self) -> Array:
        """The rows' weights, which are 1 if none were given."""
        return np.ones(len(self.cells)) if self.errors.weight is None else self.errors.weight

    def error_model(self) -> str:
        """Return all the errors in words."""
        stated = [self.errors.words(self.cells.columns.labels)]
        return "; ".join(self.words + stated if self.errors.noisy.any() else self.words or stated)


def read_checked_rows(
    X: object,
    rows: TableWithErrors,
    y: Array,
    references: Mapping[str, object],
    is_coded: Callable[[GoldColumn], bool] = lambda column: False,
) -> TableWithErrors:
    """Add the ``references``, x_true and x_repeat, to ``rows``, which has only the stated errors.

    ``y`` is the targets as rows of numbers, if there are any. ``is_coded`` tells whether the user's
    pipeline takes a column's whole numbers as labels.
    """
    # A search's candidate of zero describes a column too.
    described = rows.errors.spec.mentioned() | rows.errors.sources()
    if "x_true" in references:
        gold = read_gold_columns(references["x_true"], X, rows.cells)
        gold = [as_labels(column, rows.cells) if is_coded(column) else column for column in gold]
        rows = _with_gold(rows, gold, y, described)
        described |= {column.position: "x_true" for column in rows.gold}
    if "x_repeat" in references:
        second = read_second_readings(references["x_repeat"], X, rows.cells)
        rows = _with_repeats(rows, second, y, described)
    return rows


def _refuse_second_description(name: str, label: str, other: str | None) -> None:
    """Raise if ``other`` is an argument that already describes the column's error."""
    if other is None:
        return
    message = f"{other} and {name} both describe the error of column {label!r}: give only one."
    if name == "x_true" and other != "x_error_std":
        message += (
            " Errors of other columns go in a dict that leaves this one out. To search over the "
            f"stated error, with the gold rows as its judge, write:{SEARCH_RECIPE}"
        )
    raise ValueError(message)


def _require_pairs(is_paired: Array, name: str, label: str) -> None:
    count = int(is_paired.sum())
    if count < gold_checks.MIN_GOLD_ROWS:
        what = f"a value beside the reading in column {label!r}"
        raise gold_checks.too_few_rows(name, what, count, f"{gold_checks.MIN_GOLD_ROWS} are needed")


def _with_gold(
    rows: TableWithErrors, gold: list[GoldColumn], y: Array, described: dict[int, str]
) -> TableWithErrors:
    """Return the rows with their checked gold columns, and the warnings and figures of those."""
    weight = rows.weight
    labels = rows.cells.columns.labels
    counted = weight > 0
    gold = [column for column in gold if (column.is_checked & counted).any()]
    if not gold:
        raise gold_checks.no_rows("x_true")
    # A whole table of true values may be given, whose exact columns merely copy X.
    mistaken = [column for column in gold if (column.is_checked & counted & ~column.agrees).any()]
    gold = mistaken or gold
    if len(gold) > MAX_GOLD_COLUMNS:
        raise ValueError(
            f"x_true has gold values for {len(gold):,} columns, and the limit is "
            f"{MAX_GOLD_COLUMNS}."
        )
    notes = list(rows.notes)
    statistics = dict(rows.statistics)
    words = []
    usable = []
    for column in sorted(gold, key=lambda column: -np.count_nonzero(column.is_checked & counted)):
        label = labels[column.position]
        _refuse_second_description("x_true", label, described.get(column.position))
        _require_pairs(column.is_paired & counted, "x_true", label)
        check = _check_labels if isinstance(column.true, LabelColumn) else _check_numbers
        column, warnings = check(column, y, weight, label)
        notes += warnings
        usable.append(column)
        words.append(f"{label} in {np.count_nonzero(column.is_checked & counted)} rows")
        statistics |= describe_gold_column(column, y, weight, label)
    notes += _check_sampling(rows, [column.is_checked for column in gold], y, "x_true")
    sentence = f"Gold values of {', '.join(words)}"
    if not mistaken:
        sentence += ". They all equal the readings, which are therefore not corrected"
    return replace(
        rows, gold=usable if mistaken else [], notes=notes, words=[sentence], statistics=statistics
    )


def _check_numbers(
    column: GoldColumn, y: Array, weight: Array, label: str
) -> tuple[GoldColumn, list[Warning]]:
    """Return a column of true numbers without its wild values, and the warnings about it."""
    true = column.true
    reading = column.reading
    assert not isinstance(true, LabelColumn)
    paired = np.flatnonzero(column.is_paired & (weight > 0))
    gold_checks.require_variety(true[paired], "x_true", label)
    if isinstance(reading, LabelColumn):
        return column, []
    refuse_infinity(reading, label)
    present = ~np.isnan(reading) & (weight > 0)
    notes = gold_checks.check_filled(reading[present], true[present], "x_true", label)
    wild = paired[wild_values.find_wild_values(reading[paired], true[paired])]
    if wild.size and not notes:
        outcome = "The fit treats that row as unchecked"
        notes.append(wild_values.wild_warning(wild, reading, true, "x_true", label, outcome))
        true = true.copy()
        true[wild] = np.nan
    notes = notes or wild_values.check_in_step(reading, true, paired, "x_true", label)
    rows = np.flatnonzero(present)
    wild = rows[wild_values.find_wild_readings(reading[rows], column.is_checked[rows])]
    if wild.size:
        notes.append(wild_values.wild_readings_warning(wild, reading, label))
        reading = reading.copy()
        reading[wild] = np.median(reading[rows])
    if len(y) and not notes:
        notes = gold_checks.check_placement(
            reading[present], true[present], y[0, present], weight[present], "x_true", label
        )
    return replace(column, reading=reading, true=true), notes


def _check_labels(
    column: GoldColumn, y: Array, weight: Array, label: str
) -> tuple[GoldColumn, list[Warning]]:
    """Return a column of true labels with those that only the readings have, and its warnings."""
    true = column.true
    reading = column.reading
    assert isinstance(true, LabelColumn)
    counted = weight > 0
    _require_one_type(true, label)
    notes = []
    if not isinstance(reading, LabelColumn):
        refuse_infinity(reading, label)
    elif column.shares_labels:
        notes += _check_recorded_labels(column, y, weight, label)
        # A reading that many gold rows have, and none confirms, is no label: "unsure", say.
        tried = np.bincount(
            reading.codes[column.is_paired & counted], minlength=len(reading.levels)
        )
        used = np.bincount(reading.codes[~is_empty(reading) & counted], minlength=len(tried))
        lacking = [
            level
            for level, n_tried, n_used in zip(reading.levels, tried, used, strict=True)
            if level not in true.levels and n_used and n_tried < gold_checks.MIN_GOLD_ROWS
        ]
        if lacking:
            true = replace(true, levels=true.levels + lacking)
            notes.append(_lacking_warning(lacking, label))
    if len(true.levels) < 2:
        raise ValueError(
            f"x_true has one value, {true.levels[0]!r}, in all checked rows of column {label!r}, "
            "so they cannot show its effect. Check more rows."
        )
    if len(true.levels) > MAX_GOLD_LABELS:
        raise ValueError(
            f"Column {label!r} has {len(true.levels):,} labels, and the limit for x_true is "
            f"{MAX_GOLD_LABELS:,}. Merge the rare ones."
        )
    return replace(column, true=true), notes


def _require_one_type(true: LabelColumn, label: str) -> None:
    """Raise if gold values mix numbers and text, as a note such as "n/a" among numbers does."""
    texts = [level for level in true.levels if isinstance(level, str)]
    numerals = [text for text in texts if text.strip().lstrip("+-").replace(".", "", 1).isdigit()]
    is_mostly_numerals = len(numerals) > max(len(texts) / 2, _COMPARED_LABELS) and any(
        "." in text for text in numerals
    )
    if is_mostly_numerals or 0 < len(texts) < len(true.levels):
        example = next((text for text in texts if text not in numerals), texts[0])
        raise ValueError(
            f"x_true holds numbers and text ({example!r}) in column {label!r}. Write numbers as "
            "numbers, and leave the unchecked rows NaN or None."
        )


def _check_recorded_labels(
    column: GoldColumn, y: Array, weight: Array, label: str
) -> list[Warning]:
    """Return a warning if gold labels look filled in or misplaced. The readings are like labels."""
    true = column.true
    reading = column.reading
    assert isinstance(true, LabelColumn) and isinstance(reading, LabelColumn)
    present = ~is_empty(reading) & (weight > 0)
    commonest = np.bincount(true.codes[column.is_checked]).argmax()
    read = 1.0 * (reading.codes_among(true.levels) != commonest)[present]
    known = np.where(true.codes == EMPTY, np.nan, true.codes != commonest)[present]
    if gold_checks.check_filled(read, known, "x_true", label):
        evidence = f"{np.mean(known == 0):.0%} of them are {true.levels[commonest]!r}"
        return [gold_checks.filled_warning("x_true", label, evidence)]
    if not len(y) or not np.nanstd(known):
        return []
    return gold_checks.check_placement(read, known, y[0, present], weight[present], "x_true", label)


def _lacking_warning(lacking: list[object], label: str) -> Warning:
    listed = ", ".join(map(repr, lacking[:8])) + (" and others" if len(lacking) > 8 else "")
    message = (
        f"No gold row has the label {listed} in column {label!r}. Rows that were given it are "
        "taken to be right about as often as the rest, and no other row is changed to it. So its "
        "effect is hardly corrected. Check more rows, or merge rare labels."
    )
    return IdentificationWarning(cite("too-few-rows", message))


def _with_repeats(
    rows: TableWithErrors, second: Array, y: Array, described: dict[int, str]
) -> TableWithErrors:
    """Return the rows with the error that second readings show, and its warnings and figures."""
    cells = rows.cells
    weight = rows.weight
    labels = cells.columns.labels
    second = np.where(weight[:, None] > 0, second, np.nan)
    positions = np.flatnonzero(~np.isnan(second).all(axis=0)).tolist()
    if not positions:
        raise gold_checks.no_rows("x_repeat")
    differs = [j for j in positions if np.nansum(np.abs(second[:, j] - cells.numbers[j])) > 0]
    positions = differs or positions
    first = cells.matrix(positions)
    second = second[:, positions].T
    is_paired = ~np.isnan(first + second)

    notes = list(rows.notes)
    for k, j in enumerate(positions):
        _refuse_second_description("x_repeat", labels[j], described.get(j))
        refuse_infinity(first[k], labels[j])
        _require_pairs(is_paired[k], "x_repeat", labels[j])
        notes += _check_pairs(first[k], second[k], y, weight, labels[j])
    notes += _check_sampling(rows, list(is_paired), y, "x_repeat")
    if not differs:
        message = (
            "x_repeat equals the first reading wherever it has a value, so no error is found and "
            "nothing is corrected. Check that it is not a copy of X."
        )
        notes.append(InputWarning(cite("gold-rows", message)))
    repeats = estimate_repeats(positions, first, second, weight)

    variance = repeats.covariance.diagonal()
    statistics = dict(rows.statistics)
    for k, j in enumerate(positions):
        statistics |= _describe_repeats(first[k], second[k], variance[k], weight, labels[j])
    # A cell whose only reading is the second one takes that.
    filled = {
        j: np.where(np.isnan(first[k]), second[k], first[k])
        for k, j in enumerate(positions)
        if (np.isnan(first[k]) & ~np.isnan(second[k])).any()
    }
    counts = describe("Rows with second readings", is_paired.sum(1), [labels[j] for j in positions])
    return replace(
        rows,
        cells=cells.with_changes(filled),
        errors=rows.errors.with_repeats(repeats) if differs else rows.errors,
        notes=notes,
        words=[*rows.words, counts],
        statistics=statistics,
    )


def _check_pairs(first: Array, second: Array, y: Array, weight: Array, label: str) -> list[Warning]:
    """Return the first warning about one column's two readings."""
    present = ~np.isnan(first) & (weight > 0)
    first = first[present]
    second = second[present]
    y = y[:, present]
    weight = weight[present]
    paired = ~np.isnan(second)
    notes = gold_checks.check_filled(first, second, "x_repeat", label)
    notes = notes or check_repeated_labels(first[paired], second[paired], label)
    if len(y) and not notes:
        notes = gold_checks.check_placement(first, second, y[0], weight, "x_repeat", label)
    pairs = first[paired], second[paired]
    if not notes and (wild := wild_values.find_wild_differences(pairs[1] - pairs[0])).size:
        rows = np.flatnonzero(present)[paired][wild]
        notes = [wild_values.wild_pair_warning(rows, pairs[0][wild], pairs[1][wild], label)]
    return notes or check_readings_alike(*pairs, y[:, paired], weight[paired], label)


def _describe_repeats(
    first: Array, second: Array, variance: float, weight: Array, label: str
) -> dict[str, float | str | None]:
    """Return the figures of a column's error, which must leave the column some variance."""
    present = ~np.isnan(first)
    paired = ~np.isnan(first + second)
    total = float(np.cov(first[present], aweights=weight[present]))
    if variance >= total and variance > 0:
        message = (
            f"The two readings of column {label!r} differ so much that its error variance, "
            f"{variance:.4g}, is all of its variance, {total:.4g}. Check that x_repeat is in the "
            "same rows and the same units as X."
        )
        raise ErrorModelError(cite("error-too-large", message))
    shift = np.average((second - first)[paired], weights=weight[paired])
    return {
        f"Second reading of {label} less the first, on average": float(shift),
        f"Error sd of one reading of {label}": float(np.sqrt(variance)),
        f"Reliability of {label}": 1 - variance / (total or 1.0),
    }


def _check_sampling(
    rows: TableWithErrors, is_checked: list[Array], y: Array, name: str
) -> list[Warning]:
    """Return a warning if the checked rows of some column do not look like a random sample."""
    counted = np.flatnonzero(rows.weight)
    for checked in {pattern.tobytes(): pattern for pattern in is_checked}.values():
        others = counted[~checked[counted]]
        some = np.concatenate(
            [counted[checked[counted]], others[:: len(others) // _COMPARED_ROWS + 1]]
        )
        units = SamplingUnits(weight=rows.weight[some] / rows.weight[some].mean())
        variables = _variables(rows.cells, y, some)
        if notes := gold_checks.check_random_sample(units, checked[some], variables, name):
            return notes
    return []


def _variables(cells: Cells, y: Array, rows: Array) -> Iterator[tuple[str, Array]]:
    """Yield what the checked rows are compared in, each with its name."""
    names = cells.columns.labels
    for j, values in cells.numbers.items():
        present = np.isfinite(values[rows])
        if present.any():
            middle = np.median(values[rows][present])
            yield f"column {names[j]!r}", np.where(present, values[rows], middle)
    for j, column in cells.labels.items():
        counts = np.bincount(column.codes[rows])
        for code in np.argsort(-counts, kind="stable")[:_COMPARED_LABELS]:
            if counts[code] >= gold_checks.MIN_GOLD_ROWS:
                yield f"column {names[j]!r}", column.codes[rows] == code
    for target in y[:_COMPARED_LABELS]:
        yield "y", target[rows]
