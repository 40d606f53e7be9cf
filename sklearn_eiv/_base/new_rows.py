"""Checking rows to predict, and handing blocks of them to a record."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import get_tags

from .._blocks.dask import is_lazy, map_rows
from .._blocks.rows import block_slices
from .._input.columns import Columns
from .._input.errors.per_row import check_values, is_per_row, read_new_error_std, read_per_row
from .._input.fit_data import read_x
from .._input.tables import check_aligned, check_finite
from .._utils.linalg import Array
from .._utils.params import read_predict_from
from .estimator import Estimator
from .relation import NewRows


def map_new_rows(
    estimator: Estimator,
    function: Callable[[NewRows], Array],
    tail: tuple[int, ...],
    X: ArrayLike,
    stds: dict[str, object],
    n_terms: int = 0,
) -> Array:
    """Return a function of checked blocks of X, which gives shape ``tail`` for each row.

    ``stds`` holds the rows' error bars, by name. The result is lazy if X is.
    """
    columns = estimator._fitted_columns()
    X = columns.convert(X, "X")
    stds = {name: columns.convert(std, name) for name, std in stds.items()}
    allow_nan = get_tags(estimator).input_tags.allow_nan
    if allow_nan:
        width = columns.count
    elif "x_error_std" in stds:
        width = max(n_terms, columns.count) * columns.count  # each row needs a matrix
    else:
        width = max(n_terms, columns.count)
    observed = read_predict_from(estimator.predict_from)
    task = partial(_map_partition, function, observed, allow_nan, columns, width, tail)
    if not is_lazy(X):
        n_rows = read_x(X).shape[0]
        estimator._check_columns(X)
        if n_rows == 0:
            raise ValueError("X has 0 sample(s), and at least 1 row is needed.")
        return task(X, **stds)
    estimator._check_columns(X)
    # Errors that all rows share go whole to each partition. The others are cut as X is.
    for name, value in list(stds.items()):
        same_in_all_rows = (
            not is_per_row(value, columns) if name == "x_error_std" else np.isscalar(value)
        )
        if same_in_all_rows and not is_lazy(value):
            task = partial(task, **{name: stds.pop(name)})
    return map_rows(task, {"X": X, **stds}, tail)


def _map_partition(
    function: Callable[[NewRows], Array],
    observed: bool,
    allow_nan: bool,
    columns: Columns,
    width: int,
    tail: tuple[int, ...],
    X: object,
    **stds: object,
) -> Array:
    """Return the function of rows in memory, which are checked a block at a time."""
    table = read_x(X)
    n_rows = table.shape[0]
    tables = {}
    for name, std in stds.items():
        if name == "x_error_std":
            tables[name] = read_new_error_std(std, n_rows, columns)
        else:
            tables[name] = read_per_row(std, name, n_rows, columns)
    check_aligned({"X": table, **tables})
    result = np.empty((n_rows, *tail))
    for rows in block_slices(n_rows, width):
        block = np.asarray(table.values[rows], dtype=np.float64)
        errors = {name: np.asarray(std.values[rows], np.float64) for name, std in tables.items()}
        if allow_nan:
            # The error bar of an empty cell is ignored.
            empty = np.isnan(block)
            errors = {name: np.where(empty, 0, values) for name, values in errors.items()}
        check_finite(np.where(empty, 0, block) if allow_nan else block, "X", columns.names)
        for name, values in errors.items():
            check_values(values, name, columns.names if name == "x_error_std" else None)
        result[rows] = function(NewRows(block, observed, **errors)).reshape(len(block), *tail)
    return result
