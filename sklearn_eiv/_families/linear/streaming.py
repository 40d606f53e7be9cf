"""The steps of ``partial_fit`` and ``compute_covariance`` that are the same for every method.

``partial_fit`` calls `read_chunk`, `add_chunk` and `store_or_hold`. ``compute_covariance`` calls
`read_chunks_again` and `reuse_moments`. Each reads its parameters and solves as its ``fit`` does.
Where an estimator is passed, it is for the fitted state that the base class `Estimator` keeps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from sklearn.utils import get_tags

from ..._base.estimator import Estimator
from ..._base.partial_fit_state import Held, Running
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._input.columns import Columns
from ..._input.fit_data import Data, merge_scans, read_data, scan
from ..._utils.linalg import Array
from ...exceptions import ErrorModelError
from .chunks import ChunkedRows, Chunks, chunked_rows
from .first_pass import FirstPass, Terms
from .record import LinearRecord

E = TypeVar("E", bound=Estimator)

# Stands in for a covariance that ``partial_fit`` cannot compute, and says why.
NEEDS_SECOND_PASS = (
    "this covariance needs a second pass over the rows, which partial_fit does not keep. Call "
    "compute_covariance(chunks) with the same chunks, or fit on all rows (a Dask array if they do "
    "not fit in memory)."
)


def read_chunk(
    estimator: Estimator,
    X: object,
    y: object,
    sample_weight: object = None,
    clusters: object = None,
    **row_errors: object,
) -> Data:
    """Return a chunk whose columns and targets match the earlier rows', and have their names."""
    earlier = _earlier_sums(estimator)
    chunk = read_data(
        X,
        y,
        sample_weight,
        row_errors,
        clusters=clusters,
        multi_output=get_tags(estimator).target_tags.multi_output,
        allow_lazy=True,
        fitted=None if earlier is None else earlier.columns,
    )
    if earlier is None:
        return chunk
    estimator._check_columns(X)
    _check_same_targets(chunk.targets, earlier.targets)
    columns = estimator._fitted_columns()
    return replace(chunk, columns=columns, targets=earlier.targets, y_is_2d=earlier.y_is_2d)


def add_chunk(estimator: Estimator, chunk: Data, terms: Terms) -> FirstPass:
    """Return the sums over this chunk and all earlier rows. The estimator is not changed."""
    earlier = _earlier_sums(estimator)
    if earlier is not None:
        _check_same_terms(chunk, terms, earlier)
    chunk = chunk.with_terms(terms.expand)
    sums = scan(chunk, terms.constant_error, min_rows=1)
    if earlier is not None:
        sums = merge_scans(earlier.scan, sums)
    return FirstPass(chunk, terms, sums, rows=None)


def store_or_hold(
    estimator: E, first_pass: FirstPass, noisy: Array, solve: Callable[[FirstPass], LinearRecord]
) -> E:
    """Solve on the rows so far, keep the outcome, and return the estimator.

    Further chunks may cure what is wrong with the first ones. So the sums are always kept, and an
    error or a warning is held back until the user asks for results. The ``noisy`` columns are
    checked for signs of preprocessing, as in ``fit``.
    """
    data = first_pass.data
    running = first_pass.running()
    if first_pass.scan.moments.count < 2:
        reason = "At least 2 rows with a weight above zero are needed."
        return estimator._hold(data.columns, Held(running, reason))

    doubts = check_preprocessing(
        estimator, first_pass.scan, data.columns, noisy, data.per_row_names
    )
    try:
        with explained_by(doubts):
            record = solve(first_pass)
    except ErrorModelError as error:
        return estimator._hold(data.columns, Held(running, str(error), no_room=True))
    record.notes.extend(doubts)

    if not record.notes:
        return estimator._store(record)
    if record.identified:
        return estimator._hold(data.columns, Held(running), record)
    reason = f"On these rows, fit would warn: {record.notes[0]}"
    return estimator._hold(data.columns, Held(running, reason))


def read_chunks_again(estimator: Estimator, chunks: Chunks, running: Running) -> Data:
    """Return the rows behind the ``running`` sums. Each chunk is read when a pass reaches it."""
    rows = chunked_rows(chunks, partial(read_chunk, estimator), running.scan.moments)
    columns = estimator._fitted_columns()
    return Data(rows, columns, running.targets, running.y_is_2d, running.errors, rows.clustered)


def reuse_moments(data: Data, terms: Terms, running: Running) -> FirstPass:
    """Return the ``running`` sums as a first pass over the rows of `read_chunks_again`."""
    rows = data.rows
    assert isinstance(rows, ChunkedRows)

    def read_terms(X: object, y: object, **fit_params: object) -> Data:
        chunk = rows.read(X, y, **fit_params)
        _check_same_terms(chunk, terms, running)
        return chunk.with_terms(terms.expand)

    return FirstPass(data, terms, running.scan, replace(rows, read=read_terms))


def _earlier_sums(estimator: Estimator) -> Running | None:
    """Return the sums that the last ``fit`` or ``partial_fit`` left, or None if there was none."""
    state = vars(estimator)
    outcome = state.get("_held", state.get("_record"))
    return None if outcome is None else outcome.running


def _check_same_targets(targets: Columns, earlier: Columns) -> None:
    """Raise unless a chunk has the targets of the earlier rows."""
    if targets.count != earlier.count:
        raise ValueError(f"y has {targets.count} target(s); earlier rows had {earlier.count}.")
    if targets.names and earlier.names and targets.names != earlier.names:
        raise ValueError(f"y has columns {targets.names}; earlier rows had {earlier.names}.")


def _check_same_terms(chunk: Data, terms: Terms, earlier: Running) -> None:
    """Raise unless a chunk's sums would mean what those of the earlier rows do."""
    if chunk.per_row_names != earlier.errors:
        raise ValueError(
            f"This chunk has the per-row errors {chunk.per_row_names}, and earlier rows had "
            f"{earlier.errors}. Give the same ones with every chunk."
        )
    if not np.array_equal(terms.fingerprint(chunk), earlier.fingerprint):
        raise ValueError(
            "degree, noise or a stated error has changed since earlier rows were summed with "
            "it. Start again with a clone."
        )
