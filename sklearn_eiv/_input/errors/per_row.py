"""Weights and errors that come with each row."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block
from ..._utils.linalg import Array
from ..._utils.params import check_one_description
from ..columns import Columns, warn_by_position
from ..tables import Table, check_finite, column_label, is_frame, read_table
from .constant import check_covariances, read_per_column

Ranges: TypeAlias = dict[str, tuple[float, float]]

ROW_ERRORS = ("x_error_std", "y_error_std", "xy_error_corr", "error_cov")
ALL_ZERO = "Every sample_weight is zero. At least one weight must be above zero."


def given(**arguments: object) -> dict[str, object]:
    """Return the arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


def row_error_arguments(*values: object) -> dict[str, object]:
    """Return the per-row errors that were given, from arguments in the order of `ROW_ERRORS`."""
    return given(**dict(zip(ROW_ERRORS, values, strict=True)))


def read_per_row(value: Any, name: str, n_rows: int, columns: Columns) -> Table:
    """Give a per-row argument its standard shape. `check_block` checks the values."""
    if isinstance(value, Mapping):
        raise ValueError(
            f"{name} needs a value for each row, not a dict. Errors that are the same in every row "
            "are variances, and go to the constructor."
        )
    value = columns.convert(value, name)
    label = getattr(value, "name", None) if name == "x_error_std" else None
    if isinstance(label, str) and label in (columns.names or ()) and hasattr(value, "to_frame"):
        value = value.to_frame()
    table = read_table(value, name)
    p = columns.count
    shape = table.shape
    if name == "error_cov":
        if shape[1:] != (p + 1, p + 1):
            raise _wrong_shape(name, shape, (n_rows, p + 1, p + 1))
        return table
    width = p if name in ("x_error_std", "xy_error_corr") else 1
    if shape == ():
        return Table(np.broadcast_to(table.values, (n_rows, width)))
    if len(shape) == 1 and (width == 1 or name == "xy_error_corr"):
        return Table(np.broadcast_to(table.values[:, None], (shape[0], width)), None, table.index)
    if name in ("x_error_std", "xy_error_corr") and (keys := _names_in(table.names, columns)):
        positions = columns.positions(keys, name)
        order = [positions.index(j) if j in positions else None for j in range(p)]
        return Table(table.select(order), columns.names, table.index)
    if width > 1 and is_frame(value):
        places = _order_by_label(list(value.columns), columns, name)
        table = table if places is None else Table(table.select(places), None, table.index)
    if shape[1:] != (width,) or (shape[0] != n_rows and shape[0] == 2 and width == n_rows):
        raise _wrong_shape(name, shape, (n_rows,) if width == 1 else (n_rows, width))
    return table


def _names_in(labels: list[str] | None, columns: Columns) -> list[str]:
    """Return a frame's labels as X's names, which may have a ColumnTransformer's prefixes."""
    labels = labels or []
    names = columns.names or []
    if set(labels) & set(names):
        return labels
    raw = [name.rpartition("__")[2] for name in names]
    if not set(labels) & set(raw):
        return []
    return [names[raw.index(label)] if raw.count(label) == 1 else label for label in labels]


def _order_by_label(labels: list[int], columns: Columns, name: str) -> list[int] | None:
    """Match a frame that shares no name with X: by integer labels, or else by position."""
    x_labels = columns.integer_labels
    if x_labels is not None and len(labels) == len(set(x_labels)) and set(labels) == set(x_labels):
        return [labels.index(label) for label in x_labels]
    names = [name.rpartition("__")[2] for name in columns.names or []]
    # Labels such as "dose_err" hint at the column that they belong to.
    hints = [
        [
            j
            for j, part in enumerate(names)
            if str(label).startswith(part) or str(label).endswith(part)
        ]
        for label in labels
    ]
    places = [hint[0] for hint in hints if len(hint) == 1]
    if len(places) == len(labels) and sorted(places) == list(range(len(names))) != places:
        raise ValueError(
            f"{name} has the columns {labels}, which look like those of X, {names}, in another "
            "order. Give them the names that X has, or its order."
        )
    if places != list(range(columns.count)) and all(isinstance(label, str) for label in labels):
        warn_by_position(name, list(map(str, labels)), columns)
    return None


def _wrong_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> ValueError:
    """Return the error for a wrong shape, with a guess at what was meant."""
    hint = ""
    if name.endswith("_std") and shape in ((2, *wanted), (*wanted, 2), (wanted[0], 2, *wanted[1:])):
        hint = " Error bars are one standard deviation each, not (lower, upper) pairs."
    elif len(shape) > 1 and shape[-1] == wanted[0]:
        hint = " Rows go on the first axis."
    elif name == "x_error_std" and shape == wanted[:1]:
        hint = " Give every column of X its own, with zeros for exact columns."
    elif name == "x_error_std" and shape == wanted[1:]:
        hint = " Errors that are the same in every row go to x_error_variance, squared."
    return ValueError(f"{name} has shape {shape}, and shape {wanted} is wanted.{hint}")


def read_new_error_std(value: object, n_rows: int, columns: Columns) -> Table:
    """Read the ``x_error_std`` of rows to predict: a number, ``(p,)`` or ``(n, p)``."""
    value = columns.convert(value, "x_error_std")
    if is_per_row(value, columns):
        return read_per_row(value, "x_error_std", n_rows, columns)
    std = read_per_column(value, "x_error_std", columns)
    return Table(np.broadcast_to(std, (n_rows, columns.count)))


def is_per_row(std: Any, columns: Columns) -> bool:
    """Tell whether the ``x_error_std`` of rows to predict differs between rows."""
    if isinstance(std, Mapping):
        return False
    shape = std.shape if hasattr(std, "shape") else np.shape(std)
    if len(shape) != 1:
        return len(shape) > 1
    labels = std.index if hasattr(std, "iloc") and hasattr(std, "array") else []
    by_name = len(labels) > 0 and all(label in (columns.names or []) for label in labels)
    return columns.count == 1 and shape[0] != 1 and not by_name


def check_values(values: Array, name: str, names: list[str] | None = None) -> tuple[float, float]:
    """Require finite weights or standard deviations that are not negative. Return their range."""
    low = values.min()
    high = values.max()
    if low >= 0 and high < 1e150:
        return low, high
    check_finite(values, name, names)
    cell = np.unravel_index(values.argmin(), values.shape)
    if values[cell] >= 0:
        raise ValueError(f"{name} reaches {values.max():.3g}, too large to square. Rescale it.")
    where = f" in {column_label(names, int(cell[1]))}" if name == "x_error_std" else ""
    raise ValueError(f"{name} is negative ({values[cell]:.6g}){where}. It must be at least 0.")


def check_block(block: Block, columns: Columns) -> Ranges:
    """Check a block's weights and errors. Return the ranges of its weights and error bars."""
    ranges = {}
    if block.weight is not None:
        ranges["sample_weight"] = check_values(block.weight, "sample_weight")
    for name, values in block.errors.items():
        if name == "error_cov":
            check_finite(values, name, [*columns.labels, "y"])
            check_covariances(values, name)
        elif name == "xy_error_corr":
            check_finite(values, name, columns.names)
            if np.abs(values).max(initial=0) > 1:
                worst = values.flat[np.abs(values).argmax()]
                raise ValueError(f"{name} must lie in [-1, 1]; got {worst:.6g}.")
        else:
            names = columns.names if name == "x_error_std" else None
            ranges[name] = check_values(values, name, names)
    return ranges


def merge_ranges(first: Ranges, second: Ranges) -> Ranges:
    """Return the ranges over both sets of rows."""
    merged = dict(first)
    for name, (low, high) in second.items():
        least, most = first.get(name, (low, high))
        merged[name] = min(low, least), max(high, most)
    return merged


def check_joint_correlations(block: Block, constant: Array) -> None:
    """Raise if independent x errors would together explain more than all of the y error."""
    if "xy_error_corr" not in block.errors or len(constant) == 2:
        return
    explained = block.errors["xy_error_corr"].T ** 2 * (row_errors(block, constant).xy != 0)
    if explained.sum(axis=0).max() > 1 + 1e-6:
        raise ValueError(
            "The squares of a row's xy_error_corr add up to more than 1, so its error covariance "
            "is not positive semi-definite. If the x errors are correlated, give error_cov."
        )


def constant_beside(
    mean: Array, constant: Array, fitted_with: list[str], errors: Collection[str], strict: bool
) -> Array:
    """Return the constant error covariance that completes new rows' own ``errors``.

    Those that are left out are the training rows' ``mean``. If ``strict`` they are required, and
    the rest is the ``constant`` that went with them in the fit.
    """
    if not errors and not strict:
        return mean
    if "error_cov" in errors:
        first = [name for name in errors if name != "error_cov"][:1]
        check_one_description(**dict.fromkeys(first, True), error_cov=True)
    lacking = set(fitted_with) - set(errors)
    whole = "error_cov" in errors or (lacking == {"error_cov"} and errors)
    if strict and lacking and not whole:
        raise ValueError(
            f"The model was fitted with per-row errors: give {' and '.join(sorted(lacking))} "
            "for these rows too."
        )
    constant = (constant if strict else mean).copy()
    if "x_error_std" in errors:
        constant[:-1, :-1] = 0
    if "y_error_std" in errors:
        constant[-1, -1] = 0
    if "xy_error_corr" in errors:
        constant[-1, :-1] = constant[:-1, -1] = 0
    return constant
