"""The options, rows and errors of a SIMEX fit, read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ..._families.step_probes.probe import check_corrected_once, check_steps, probe_steps
from ..._input.cells import Cells, raw_columns, read_cells, read_raw
from ..._input.columns import Columns
from ..._input.containers import units_of
from ..._input.errors.constant import read_numbers
from ..._input.errors.raw_table import RawErrors, read_raw_errors
from ..._input.fit_data import check_column_names
from ..._input.raw_tables import numeric_part, read_column, read_target, take_rows
from ..._input.tables import Table, row_index
from ..._utils.linalg import Array
from ..._utils.params import check_choice, check_integer
from .checks import check_weights_are_counts
from .errors import with_counts_as_rows
from .extrapolation import EXTRAPOLANTS
from .naive import base_input, wants_raw_input

# These limits refuse a mistyped value before it starts a fit that would not end.
MAX_REPEATS = 100_000
MAX_LEVELS = 100


@dataclass(frozen=True)
class Options:
    """How much noise to add, how often, and how to extrapolate."""

    levels: Array  # in order, after the 0 that stands for the data as given
    n_pairs: int  # of antithetic draws
    extrapolant: str


def read_options(levels: ArrayLike, n_repeats: int, extrapolant: str) -> Options:
    """Return those parameters, checked."""
    check_choice(extrapolant, "extrapolant", EXTRAPOLANTS)
    values = read_numbers(levels, "levels")
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"levels must be a list of numbers above 0; got {levels!r}.")
    check_integer(len(values), "The number of levels", 0, MAX_LEVELS)
    values = np.union1d(values, [0.0])
    needed = 1 if extrapolant == "linear" else 2
    if len(values) <= needed:
        raise ValueError(f"The {extrapolant} extrapolant needs {needed} levels above 0.")
    n_repeats = check_integer(n_repeats, "n_repeats", 1, MAX_REPEATS)
    return Options(values, (n_repeats + 1) // 2, extrapolant)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The base, and the rows to fit it to, which have been repeated by their weights."""

    base: BaseEstimator  # not fitted
    raw_input: bool  # whether the base gets X as it was given, and not as float64
    X: object  # as the base gets it
    y: Array
    given_X: object  # before any conversion or repetition
    columns: Columns
    errors: RawErrors
    numeric: Array  # the columns of X that hold finite numbers
    numeric_positions: list[int]
    notes: list[Warning]

    def given_cells(self) -> Cells:
        """Return the cells of X as the user gave them, in which to look for preprocessing."""
        return replace(read_cells(self.given_X), columns=self.columns)


def read_problem(
    base: BaseEstimator,
    X: object,
    y: object,
    sample_weight: object,
    x_error_std: object,
    stated: Mapping[str, object],
    has_classes: bool,
) -> Problem:
    """Read the arguments of ``fit`` and the ``stated`` errors, and return the problem."""
    raw_input = wants_raw_input(base)
    given = read_raw(X)
    y_units = units_of(y, 1)
    table = base_input(given.values, raw_input)
    target = read_target(y, has_classes)
    check_column_names(given.values)
    columns = raw_columns(given, y_units)
    tables = {"X": Table(table, None, row_index(given.values)), "y": target}
    errors = read_raw_errors(columns, tables, sample_weight, x_error_std, stated)

    y_values = target.values
    notes = check_weights_are_counts(base, y_values, errors)
    unused: frozenset[int] = frozenset()
    if raw_input and errors.noisy.any():
        base, unused, step_notes = _with_steps_checked(base, table, y_values, errors)
        notes += step_notes
    if errors.weight is not None and errors.noisy.any():
        copies, errors = with_counts_as_rows(errors)
        table = take_rows(table, copies)
        y_values = y_values[copies]
    numeric, numeric_positions = numeric_part(table, errors.noisy)
    is_used = [j not in unused for j in numeric_positions]
    if not all(is_used):
        # The moments serve only to calibrate new rows, and should not hold or use these columns.
        numeric = numeric * is_used
    return Problem(
        base=base,
        raw_input=raw_input,
        X=table,
        y=y_values,
        given_X=given.values,
        columns=columns,
        errors=errors,
        numeric=numeric,
        numeric_positions=numeric_positions,
        notes=notes,
    )


def _with_steps_checked(
    base: BaseEstimator, X: object, y: Array, errors: RawErrors
) -> tuple[BaseEstimator, frozenset[int], list[Warning]]:
    """Return the base with its selectors settled, the exact columns that it drops, and warnings."""
    noisy = np.flatnonzero(errors.noisy).tolist()
    cells = read_cells(X)
    cells = replace(cells, numbers=cells.numbers | {j: read_column(X, j) for j in noisy})
    probe = probe_steps(base, cells, y)
    notes = check_steps(probe, cells, noisy) + check_corrected_once(probe.estimator)
    return probe.estimator, probe.unused_columns(cells) - set(noisy), notes
