"""What a Pipeline's first steps do with the raw columns, and whether a correction survives it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer

from ..._base.pipelines import defensive_copy, earlier_steps, final_step
from ..._families.affine_pipelines import dense
from ..._input.cells import Cells
from ..._input.errors.spec import stated_parameters
from ..._input.raw_tables import read_terms, take_rows, with_columns
from ..._utils.linalg import Array
from ..._utils.warnings import cite, inside_wrapper
from ...exceptions import ErrorModelWarning

_PROBE_ROWS = 1000


def settle_columns(estimator: BaseEstimator, cells: Cells) -> frozenset[int]:
    """Fix the choices of a first ColumnTransformer, in place. Return the columns that it drops.

    Corrected columns are floats, which a selector by type might not pick.
    """
    first = next(iter(earlier_steps(estimator)), None)
    X = cells.table.values
    if not isinstance(first, ColumnTransformer):
        return frozenset()
    first.transformers = [
        (name, step, keys(X) if callable(keys) else keys) for name, step, keys in first.transformers
    ]
    every = np.arange(cells.columns.count)
    named = set[int]()
    used = set[int]()
    for _, step, keys in first.transformers:
        try:
            by_name = not isinstance(keys, slice) and any(
                isinstance(k, str) for k in np.ravel(keys)
            )
            own = cells.columns.positions(np.ravel(keys), "") if by_name else every[keys]
        except (IndexError, TypeError, ValueError):
            return frozenset()  # the transformer's own fit will say what is wrong, if anything is
        named.update(np.ravel(own).tolist())
        used.update(() if isinstance(step, str) and step == "drop" else np.ravel(own).tolist())
    rest_dropped = isinstance(first.remainder, str) and first.remainder == "drop"
    return frozenset((set(every.tolist()) if rest_dropped else named) - used)


def check_no_codes(estimator: BaseEstimator, cells: Cells, y: Array, noisy: list[int]) -> None:
    """Refuse steps that match a noisy column's values exactly, as encoders and missing codes do."""
    for j in coded_columns(estimator, cells, y, noisy):
        raise ValueError(
            f"A step treats values of the noisy column {cells.columns.labels[j]!r} as codes, "
            "as an encoder or an imputer's missing_values does, and corrected values would "
            "match none of them. Write missing readings as NaN, and give a noisy column to a "
            "scaler, splines or KBinsDiscretizer."
        )


def coded_columns(
    estimator: BaseEstimator, cells: Cells, y: Array, noisy: list[int]
) -> Iterator[int]:
    """Yield those of some numeric columns whose values a step matches exactly."""
    rows = np.arange(0, len(cells), len(cells) // _PROBE_ROWS + 1)
    tied = [j for j in noisy if len(np.unique(cells.numbers[j][rows], equal_nan=False)) < len(rows)]
    steps, some = (
        [clone(step) for step in earlier_steps(estimator)],
        take_rows(cells.table.values, rows),
    )
    if not tied or not steps:
        return

    def terms(X: object, fit: bool = False) -> Array:
        for step in steps:
            step = step.fit(defensive_copy(step, X), y[rows]) if fit else step
            X = step.transform(defensive_copy(step, X))
        found = read_terms(X)
        return np.nan_to_num(dense(found[:, :2000]))

    start = None
    # Steps that cannot be fitted to these rows alone are not judged.
    with suppress(TypeError, ValueError), inside_wrapper():
        start = terms(some, fit=True)
    if start is None:
        return
    for j in tied:
        values = cells.numbers[j][rows]
        limit = 0.5 * np.ptp(start, axis=0) + 1e-3 * np.abs(start)
        # A bin's edge makes a row jump on one side of its value, and a code on both.
        jumps = np.ones(len(rows), bool)
        for nudge in 1e-5 * np.nanstd(values) * np.array([1, -1]):
            with suppress(ValueError):
                jumps &= (
                    np.abs(terms(with_columns(some, [j], (values + nudge)[None])) - start) > limit
                ).any(axis=1)
        if jumps.any():
            yield j


def corrected_twice(estimator: BaseEstimator) -> list[Warning]:
    """A warning, if the last step is one of ours and has been told of errors too."""
    step = final_step(estimator)
    ours = type(step).__module__.startswith("sklearn_eiv.")
    if not ours or not stated_parameters(step):
        return []
    message = (
        f"The last step, {type(step).__name__}, corrects for errors too, so they are taken out "
        "twice. State them on the wrapper alone, and end the pipeline in an ordinary model."
    )
    return [ErrorModelWarning(cite("nested-estimators", message))]
