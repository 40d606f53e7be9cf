"""The arguments of ``fit`` as rows to pass over, and the first pass, which checks them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from .._blocks.dask import LazyRows, is_lazy, is_shuffled, no_rows
from .._blocks.moments import Moments, compute_moments, merge_moments
from .._blocks.row_errors import error_total
from .._blocks.row_sample import SAMPLE_ROWS, RowSample, RowSampler
from .._blocks.rows import Partition, Rows, add
from .._utils.linalg import Array
from .._utils.params import check_width
from .._utils.warnings import cite, warn
from ..exceptions import InputWarning
from .clusters import read_clusters
from .columns import Columns
from .containers import native, units_of
from .errors.per_row import (
    ALL_ZERO,
    ROW_ERRORS,
    Ranges,
    check_block,
    check_joint_correlations,
    given,
    merge_ranges,
    read_per_row,
)
from .tables import Table, check_aligned, check_finite, column_names, is_frame, read_table

# Variances of coefficients hold fourth powers of the units, and float64 ends near 1e308.
_MIN_SPREAD = 1e-70
_MAX_SPREAD = 1e70


@dataclass(frozen=True)
class Data:
    """Rows whose shapes are checked. Their values are checked by `scan`."""

    rows: Rows
    columns: Columns
    targets: Columns
    y_is_2d: bool
    per_row_names: list[str]  # of the arguments with a value in each row, such as x_error_std
    clustered: bool = False

    def with_terms(self, expand: Callable[[Array], Array] | None) -> "Data":
        """Return the same data, with each block of X turned into the model's terms."""
        rows = self.rows
        if expand is None:
            return self
        if isinstance(rows, LazyRows):
            return replace(self, rows=replace(rows, read=partial(rows.read, expand=expand)))
        assert isinstance(rows, Partition)
        return replace(self, rows=replace(rows, expand=expand))


@dataclass(frozen=True)
class Scan:
    """What the first pass learns."""

    moments: Moments
    error_total: Array | None  # the weighted sum of the rows' error covariances
    n_rows: int
    ranges: Ranges = field(default_factory=dict)  # of the weights and the error bars
    glimpse: RowSample | None = None  # it holds rows, so no record keeps it


def read_x(X: object) -> Table:
    """Read a matrix of predictors."""
    table = read_table(X, "X")
    if len(table.shape) != 2:
        raise ValueError(
            f"Expected a 2D array for X, got shape {table.shape}. Reshape your data: one "
            "predictor is X.reshape(-1, 1), or a DataFrame with one column."
        )
    if table.shape[1] == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required."
        )
    return table


def refuse_lazy(X: object) -> None:
    """Raise if X is lazy. Loading it could exhaust memory, so that is left to the user."""
    if is_lazy(X):
        raise TypeError(
            "X is a Dask collection, and this call needs all rows. Call compute() once, on a table "
            "that holds both X and y, so that their rows stay paired."
        )


def check_column_names(X: object) -> None:
    """Refuse in ``fit`` the names that scikit-learn would refuse when predicting."""
    names = column_names(X)
    if is_frame(X) and (names is None or len(set(names)) < len(names)):
        validate_data(BaseEstimator(), X, skip_check_array=True)


def _read_y(y: object) -> Table:
    return read_table(y, "y")


def read_data(
    X: object,
    y: object,
    sample_weight: object = None,
    errors: Mapping[str, object] | None = None,
    *,
    clusters: object = None,
    multi_output: bool = False,
    allow_lazy: bool = False,
    fitted: Columns | None = None,
    read_y: Callable[[object], Table] = _read_y,
    any_width: bool = False,
) -> Data:
    """Check the shapes of ``fit``'s arguments, without copying them.

    Rows for a model that is already ``fitted`` are converted to its units.
    """
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    errors = errors or {}
    x_with_units = X
    y_with_units = y
    if fitted is not None:
        X = fitted.convert(X, "X")
        y = fitted.convert(y, "y")
    X = native(X)
    y = native(y)
    lazy = is_lazy(X)
    if not lazy:
        _warn_if_shuffled(y, sample_weight, clusters, *errors.values())
    elif not allow_lazy:
        refuse_lazy(X)

    # Of lazy data only the columns are read here. The workers check each partition's rows.
    x_in_memory = no_rows(X) if lazy else X
    x_table = read_x(x_in_memory)
    y_table = read_y(no_rows(y) if lazy and is_lazy(y) else y)
    n_columns = x_table.shape[1]
    if not any_width:
        check_width(n_columns)
    check_column_names(x_in_memory)
    y_is_2d = len(y_table.shape) == 2
    n_targets = y_table.shape[1] if y_is_2d else 1
    if y_is_2d and n_targets and not multi_output:
        _check_one_target(y_table.shape)

    if fitted:
        x_units = fitted.units
        y_units = fitted.y_units
    else:
        x_units = units_of(x_with_units, n_columns)
        y_units = units_of(y_with_units, n_targets)
    columns = Columns(n_columns, x_table.names, units=x_units, y_units=y_units)
    inputs = {"X": X, "y": y}
    for name, value in given(sample_weight=sample_weight, **errors).items():
        inputs[name] = columns.convert(value, name)
    if np.isscalar(clusters):
        raise ValueError(f"clusters must have one label for each row; got {clusters!r}.")
    inputs |= given(clusters=native(clusters))

    rows: Rows
    if lazy:
        rows = LazyRows.from_inputs(inputs, partial(_read_partition, read_y))
    else:
        rows = _assemble(x_table, y_table, inputs)
    return Data(
        rows=rows,
        columns=columns,
        targets=Columns(n_targets, y_table.names, "y", units=y_units),
        y_is_2d=y_is_2d and multi_output,
        per_row_names=sorted(inputs.keys() & ROW_ERRORS),
        clustered=clusters is not None,
    )


def _warn_if_shuffled(*inputs: object) -> None:
    """Warn if an input that goes with an X in memory has no fixed order of rows."""
    if any(map(is_shuffled, inputs)):
        message = (
            "X is in memory, and another input is a Dask collection that comes from a shuffle, "
            "whose order of rows can differ between runs. Their rows may be paired wrongly. Call "
            "compute() once, on a table that holds them all."
        )
        warn(InputWarning(cite("row-order", message)))


def _check_one_target(shape: tuple[int, ...]) -> None:
    """Raise if a two-dimensional y has several columns, and warn as scikit-learn does if not."""
    if shape[1] != 1:
        raise ValueError(
            f"y should be a 1d array, got shape {shape}. This estimator fits one target, so fit "
            "each in turn. Only OrthogonalEIVRegressor, and EIVRegressor round a model that can, "
            "fit several targets."
        )
    warnings.warn(
        "A column-vector y was passed when a 1d array was expected. It is read as 1d.",
        DataConversionWarning,
        stacklevel=4,
    )


def _read_partition(
    read_y: Callable[[object], Table],
    expand: Callable[[Array], Array] | None = None,
    **inputs: object,
) -> Partition:
    """Return one partition of lazy inputs, once a worker has it in memory."""
    rows = _assemble(read_x(inputs["X"]), read_y(inputs["y"]), inputs)
    return replace(rows, expand=expand)


def _assemble(X: Table, y: Table, inputs: Mapping[str, Any]) -> Partition:
    """Return the inputs as one partition, after checking that their rows line up."""
    if len(y.shape) not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have one value, or one row, for each row of X; got {y.shape}.")
    labels = list(inputs["X"].columns) if X.names is None and is_frame(inputs["X"]) else None
    columns = Columns(X.shape[1], X.names, integer_labels=labels)
    others = {}
    for name, value in inputs.items():
        if name == "clusters":
            others[name] = read_clusters(value)
        elif name not in ("X", "y"):
            others[name] = read_per_row(value, name, X.shape[0], columns)
    check_aligned({"X": X, "y": y, **others})
    errors = {name: table.values for name, table in others.items()}
    weight = errors.pop("sample_weight", None)
    clusters = errors.pop("clusters", None)
    targets = y.values[:, None] if len(y.shape) == 1 else y.values
    return Partition(X.values, targets, weight, errors, clusters=clusters)


def scan(data: Data, constant: Array | None = None, *, min_rows: int = 2) -> Scan:
    """Check every value, and take the moments.

    ``constant`` is the error covariance that all rows have besides their own errors.
    """
    result = data.rows.reduce(
        partial(_scan_partition, data.columns, data.targets, constant), merge_scans
    )
    if result.n_rows < min_rows:
        raise ValueError(
            f"X has {result.n_rows} sample(s), and at least {min_rows} rows are needed."
        )
    if result.moments.count == 0 and min_rows > 1:
        raise ValueError(ALL_ZERO)
    _check_magnitudes(result.moments)
    return result


def merge_scans(first: Scan, second: Scan) -> Scan:
    """Return the scan of both sets of rows together."""
    return Scan(
        merge_moments(first.moments, second.moments),
        add(first.error_total, second.error_total),
        first.n_rows + second.n_rows,
        merge_ranges(first.ranges, second.ranges),
        first.glimpse and second.glimpse and first.glimpse.merged(second.glimpse),
    )


def _scan_partition(
    columns: Columns, targets: Columns, constant: Array | None, rows: Partition
) -> Scan:
    """Return the scan of one partition, or raise an error that names its first bad value."""
    total = None
    ranges: Ranges = {}
    if rows.weight is not None or rows.errors:
        # X is not needed here, and reading it can cost a copy.
        for block in replace(rows, X=rows.y, expand=None).all_blocks(columns.count):
            ranges = merge_ranges(ranges, check_block(block, columns))
            if block.errors and constant is not None:
                check_joint_correlations(block, constant)
                total = add(total, error_total(block, constant))
    sample = np.asarray(rows.X[:: len(rows) // SAMPLE_ROWS + 1], dtype=np.float64)
    try:
        sampler = RowSampler(sample, len(rows), rows.weight is not None)
        moments = compute_moments(rows, sampler.update)
        return Scan(moments, total, len(rows), ranges, sampler.result())
    except FloatingPointError:
        pass
    # A sum was not finite. Only now is it worth a pass to find the cell.
    check_finite(rows.X, "X", columns.names)
    check_finite(rows.y, "y", targets.names)
    raise ValueError("X or y holds values too large to square in float64. Rescale them.")


def _check_magnitudes(moments: Moments) -> None:
    """Raise if a column's spread is so large or so small that its powers leave float64."""
    sizes = np.abs(moments.factor).max(axis=0) / np.sqrt(moments.weight or 1.0)
    too_small = sizes.min() < _MIN_SPREAD and (sizes[sizes > 0] < _MIN_SPREAD).any()
    if sizes.max() > _MAX_SPREAD or too_small:
        raise ValueError(
            "A column of X or y varies by more than 1e70 or less than 1e-70, so its powers do not "
            "fit in float64. Rescale it."
        )
