"""The error that a column's gold rows show, as figures for ``summary()``."""

import numpy as np

from ..._diagnostics.gold_checks import are_apart
from ..._input.gold_rows import GoldColumn
from ..._input.label_columns import LabelColumn, cell_values
from ..._utils.linalg import Array
from ..._utils.statistics import correlation

_DESCRIBED_LABELS = 50


def describe_gold_column(
    column: GoldColumn, y: Array, weight: Array, label: str
) -> dict[str, float | str | None]:
    """Return the error's bias, slope, size and relation to y, as far as it has them."""
    rows = np.flatnonzero(column.is_paired & (weight > 0))
    weight = weight[rows] / weight[rows].sum()
    reading = _as_rows(column.reading, rows)
    true = _as_rows(column.true, rows)
    figures: dict[str, float | str | None] = {}
    if column.shares_labels:
        figures[f"Share of {label} that is wrong"] = float(weight @ ~column.agrees[rows])
    elif column.is_numeric:
        error = reading[0] - true[0]
        covariance = np.cov(reading[0], true[0], aweights=weight)
        figures = {
            f"Bias of {label} (reading less true value)": float(weight @ error),
            f"Slope of {label} on its true value": float(covariance[0, 1] / covariance[1, 1]),
            f"Error sd of {label}": float(np.sqrt(np.cov(error, aweights=weight))),
            f"Sd of the true {label}": float(np.sqrt(covariance[1, 1])),
        }
        if are_apart(reading[0], true[0]) and covariance[0, 1]:
            # In other units the difference says little, so the scatter is given in the true ones.
            scatter = np.sqrt(np.cov(_residuals(reading, true, weight)[0], aweights=weight))
            size = float(scatter * covariance[1, 1] / abs(covariance[0, 1]))
            figures[f"Error sd of {label}, once its bias and slope are taken out"] = size
    figures[f"Correlation of {label} with its true value"] = _largest_correlation(
        _residuals(reading, true[:0], weight), _residuals(true, true[:0], weight), weight
    )
    if len(y):
        figures[f"Correlation of {label}'s error with y, given the true value"] = (
            _largest_correlation(
                _residuals(reading, true, weight), _residuals(y[:, rows], true, weight), weight
            )
        )
    return figures


def error_variance(column: GoldColumn, weight: Array) -> float:
    """Return the variance of the reading less the true value, or NaN if either is text."""
    rows = column.is_paired & (weight > 0)
    try:
        error = (cell_values(column.reading)[rows] - cell_values(column.true)[rows]).astype(float)
    except TypeError:
        return np.nan
    return float(np.cov(error, aweights=weight[rows]))


def _as_rows(column: Array | LabelColumn, rows: Array) -> Array:
    """Return some rows' numbers, or indicators of all but the first of their sorted labels."""
    if not isinstance(column, LabelColumn):
        return column[None, rows]
    codes = column.codes[rows]
    present = sorted(np.unique(codes), key=lambda code: str(column.levels[code]))
    return 1.0 * (codes == np.array(present[1:_DESCRIBED_LABELS] or present)[:, None])


def _residuals(values: Array, given: Array, weight: Array) -> Array:
    """Return what a constant and the given rows leave of other rows, with rounding set to zero."""
    values = values - (values @ weight)[:, None]
    given = given - (given @ weight)[:, None]
    root = np.sqrt(weight)
    left = values - np.linalg.lstsq((given * root).T, (values * root).T, rcond=None)[0].T @ given
    return left * (np.abs(left).max(axis=1) > 1e-9 * np.abs(values).max(axis=1))[:, None]


def _largest_correlation(first: Array, second: Array, weight: Array) -> float:
    """Return the correlation of two rows, or the largest in size of any pair from two sets."""
    return max((correlation(a, b, weight) for a in first for b in second), key=abs)
