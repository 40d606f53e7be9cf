"""Columns that the steps drop. One may have been computed from a reading, and must not be used.

A column is dropped if shuffling it changes no term in any row.
"""

from collections.abc import Sequence

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer

from ..._input.cells import Cells
from ..._input.columns import Columns
from ..._input.raw_tables import take_rows, with_cells_from
from .chains import REFUSALS, Chain, Terms, changed_rows, fit_chain

_TRIAL_ROWS = 4  # for each column, in the first and cheap trial
_COLUMNS_AT_ONCE = 64


def unused_columns(chain: Chain, cells: Cells) -> set[int]:
    """Return the columns that the chain drops whatever their values are."""
    declared = _declared_as_dropped(chain.steps[0], cells.columns)
    dropped = _ignored(chain, cells, sorted(set(range(cells.columns.count)) - declared))
    steps = _without_selectors(chain.steps) if dropped else None
    if steps is None:
        return declared | dropped
    # A feature selector may choose otherwise once the rows are corrected.
    try:
        chain = fit_chain(steps, cells.table.values, chain.y)
        return declared | _ignored(chain, cells, sorted(dropped))
    except REFUSALS:
        return declared


def _declared_as_dropped(step: BaseEstimator, columns: Columns) -> set[int]:
    """Return the columns that a fitted ColumnTransformer gives to none of its transformers.

    These need no trial, which a step that is random would spoil.
    """
    if type(step) is not ColumnTransformer:
        return set()
    every = np.arange(columns.count)
    used = set()
    for _, transformer, keys in step.transformers_:
        if isinstance(transformer, str) and transformer == "drop":
            continue
        try:
            listed = keys if isinstance(keys, slice) else list(np.ravel(keys))
            if not isinstance(listed, slice) and any(isinstance(key, str) for key in listed):
                listed = columns.positions(listed, "")
            used.update(every[listed].tolist())
        except (IndexError, TypeError, ValueError):
            return set()  # as for a slice of names, which the trials then handle
    return set(every.tolist()) - used


def _without_selectors(steps: Sequence[BaseEstimator]) -> list[BaseEstimator] | None:
    """Return copies of the steps that select no features, or None if they selected none anyway."""
    copies = [clone(step) for step in steps if not hasattr(step, "get_support")]
    has_selectors = len(copies) < len(steps)
    for copy in copies:
        for name, part in reversed(copy.get_params().items()):
            if hasattr(part, "get_support"):
                has_selectors = True
                try:
                    copy.set_params(**{name: "passthrough"})
                except ValueError:
                    continue  # a frozen selector does not choose again
    return copies if has_selectors else None


def _ignored(chain: Chain, cells: Cells, positions: list[int]) -> set[int]:
    """Return those of some columns that change no term of the fitted chain."""
    candidates = []
    for start in range(0, len(positions), _COLUMNS_AT_ONCE):
        candidates += _ignored_in_some_rows(chain, cells, positions[start:][:_COLUMNS_AT_ONCE])
    if not candidates:
        return set()
    return _ignored_in_all_rows(chain, cells, candidates, chain.terms(cells.table.values))


def _ignored_in_some_rows(chain: Chain, cells: Cells, positions: list[int]) -> list[int]:
    """Return the columns that change no term in a few rows. Most that are used show here.

    Each column takes its extreme values in its own copy of the rows. An unchanged copy follows it,
    to show whether one row can affect another, as with a lag or a shared random state.
    """
    rows = np.tile(np.linspace(0, len(cells) - 1, _TRIAL_ROWS).astype(int), 2 * len(positions))
    sources = {}
    for k, j in enumerate(positions):
        values = np.nan_to_num(cells.numbers[j]) if j in cells.numbers else cells.labels[j].codes
        sources[j] = rows.copy()
        extremes = np.resize([values.argmin(), values.argmax()], _TRIAL_ROWS)
        sources[j][2 * k * _TRIAL_ROWS :][:_TRIAL_ROWS] = extremes
    X = cells.table.values
    table = take_rows(X, rows)
    try:
        changed = changed_rows(chain.terms(table), chain.terms(with_cells_from(table, X, sources)))
    except REFUSALS:
        return positions
    changed = changed.reshape(len(positions), 2, _TRIAL_ROWS)
    if changed[:, 1].any() and len(positions) > 1:
        return [j for j in positions if _ignored_in_some_rows(chain, cells, [j])]
    return [j for j, rows_changed in zip(positions, changed, strict=True) if not rows_changed.any()]


def _ignored_in_all_rows(
    chain: Chain, cells: Cells, positions: list[int], start: Terms
) -> set[int]:
    """Return the columns that can be shuffled with no effect, by halving the group that cannot."""
    rng = np.random.default_rng(0)
    X = cells.table.values
    # Each row takes the cell of the next in a random cycle, so that none keeps its own.
    sources = {}
    for j in positions:
        cycle = rng.permutation(len(cells))
        sources[j] = np.roll(cycle, 1)[np.argsort(cycle)]
    try:
        is_used = bool(changed_rows(start, chain.terms(with_cells_from(X, X, sources))).any())
    except REFUSALS:
        is_used = True
    if not is_used:
        return set(positions)
    if len(positions) == 1:
        return set()
    halves = positions[::2], positions[1::2]
    return set().union(*(_ignored_in_all_rows(chain, cells, half, start) for half in halves))
