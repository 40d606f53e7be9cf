"""The arguments of a proxy fit that concern its checked rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._blocks.rows import Block
from ..._diagnostics.gold_checks import no_rows
from ..._input.columns import Columns
from ..._input.gold_rows import read_gold_probability, read_references, read_true_target
from ..._input.label_columns import EMPTY, LabelColumn, cell_values, is_empty, read_label_column
from ..._input.tables import read_table
from ..._utils.linalg import Array
from ..._utils.params import check_choice, check_one_description

_MAX_LABELS = 5  # distinct values of a checked column that may be a label


@dataclass(frozen=True)
class References:
    """What is known beside X and y, in the rows whose weight is not zero."""

    name: str  # "x_true" or "x_repeat", whichever gave the values of X; empty if neither did
    values: Array  # shaped like X, with NaN where unknown
    proxies: Array  # which columns of X are to be corrected
    y_true: Array | None  # numbers or class codes, with NaN where unknown
    probability: Array | None


def read_checked(
    checked: Mapping[str, object], X: object, rows: Block, columns: Columns, classes: Array | None
) -> References:
    """Read ``x_true`` and its like. ``rows`` are X and y as numbers."""
    counted = rows.counts > 0
    name = next((name for name in ("x_true", "x_repeat") if name in checked), "")
    values = np.full(rows.X.shape, np.nan)
    if name:
        values = read_references(checked[name], name, X, columns)
    y_true = probability = None
    if "y_true" in checked:
        y_true = _read_y_true(columns.convert(checked["y_true"], "y"), X, classes, counted)
    if "gold_probability" in checked:
        probability = read_gold_probability(checked["gold_probability"], X)[counted]
    proxies = _proxies(rows.X[counted], values[counted], name, y_true is not None)
    return References(name, values[counted], proxies, y_true, probability)


def read_method(method: str, checked: Mapping[str, object]) -> str:
    """Return the method to use, which must suit the arguments that were given."""
    check_one_description(x_true=checked.get("x_true"), x_repeat=checked.get("x_repeat"))
    check_choice(method, "method", ("auto", "debiased", "calibration"))
    if method == "debiased" and "x_repeat" in checked:
        raise ValueError(
            "method='debiased' needs true values, and x_repeat holds second readings. Use "
            "method='calibration', or give x_true."
        )
    if "y_true" in checked and (method == "calibration" or "x_repeat" in checked):
        raise ValueError(
            "y_true needs method='debiased', alone or with x_true. Calibration, which x_repeat "
            "needs, takes y as exact."
        )
    if set(checked) == {"gold_probability"}:
        raise ValueError("gold_probability was given without x_true, x_repeat or y_true.")
    if not checked:
        return "plain"
    if method != "auto":
        return method
    return "calibration" if "x_repeat" in checked else "debiased"


def _read_y_true(y_true: object, X: object, classes: Array | None, counted: Array) -> Array:
    """Return the gold numbers or class codes of the rows that count, with NaN where unknown."""
    column = read_true_target(y_true, X)
    if classes is None:
        values = np.array(read_table(cell_values(column), "y_true").values, dtype=np.float64)
    else:
        labels = column if isinstance(column, LabelColumn) else read_label_column(column)
        codes = labels.codes_among(classes.tolist())
        unknown = np.flatnonzero((codes == EMPTY) & ~is_empty(labels) & counted)
        if unknown.size:
            raise ValueError(
                f"y_true has the label {labels.levels[labels.codes[unknown[0]]]!r}, which y lacks. "
                f"Its classes are {classes.tolist()}. Unchecked rows must be NaN or None."
            )
        values = np.where(codes == EMPTY, np.nan, codes)
    if np.isnan(values[counted]).all():
        raise no_rows("y_true")
    return values[counted]


def _proxies(X: Array, reference: Array, name: str, has_y_true: bool) -> Array:
    """Return which columns are proxies: those with references, less any that are plainly exact.

    A column whose references copy X is exact if something else was mistaken, and if it cannot be a
    label whose mistakes were missed: it has many values, or came with a whole table of references.
    """
    known = ~np.isnan(reference)
    if name and not known.any():
        raise no_rows(name)
    is_checked = np.asarray(known.any(axis=0))
    differs = (known & (reference != X)).any(axis=0)
    if not (differs.any() or (has_y_true and is_checked.all())):
        return is_checked
    if is_checked.all():
        return differs
    may_be_label = [
        not rows.all() and 0 < len(np.unique(values[rows])) <= _MAX_LABELS
        for values, rows in zip(reference.T, known.T, strict=True)
    ]
    return differs | may_be_label
