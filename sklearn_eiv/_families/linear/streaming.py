"""The parts of a fit that needs only second moments, and so can take its rows in chunks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np
from sklearn.utils import get_tags

from ..._base.partial_fit_state import Held, Running
from ..._blocks.design import Design, make_design
from ..._blocks.rows import Rows
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._input.columns import Columns
from ..._input.fit_data import Data, Scan, merge_scans, read_data, scan
from ..._utils.linalg import Array
from ...exceptions import ErrorModelError
from .chunks import chunked
from .fit import Settings
from .record import LinearRecord

SECOND_PASS = (
    "this covariance needs a second pass over the rows, which partial_fit does not keep. Call "
    "compute_covariance(chunks) with the same chunks, or fit on all rows (a Dask array if they do "
    "not fit in memory)."
)


@dataclass(frozen=True)
class ErrorModel:
    """The checked parameters of a fit."""

    settings: Settings
    names: list[str]  # of the terms
    noisy: Array  # (terms,) bool, per-row errors aside
    constant: Array  # the additive error covariance of (terms..., targets...)
    expand: Callable[[Array], Array] | None
    in_order: bool = field(default=False, kw_only=True)  # keeps noisy terms from being moved last
    in_units: bool = field(default=True, kw_only=True)  # False if the user stated no error


@dataclass(frozen=True)
class FirstPass:
    """What a method solves."""

    data: Data
    design: Design
    noisy: Array  # as the model's, with the per-row errors
    error_mean: Array  # the constant and the per-row errors together
    rows: Rows | None  # for a second pass, unless they came in chunks
    running: Running
    scan: Scan


@dataclass(frozen=True, kw_only=True, eq=False)
class MomentRecord(LinearRecord):
    """A fit that ``partial_fit`` can continue."""

    running: Running

    def attributes(self) -> dict[str, object]:
        return {**super().attributes(), "n_samples_seen_": self.running.scan.n_rows}


M = TypeVar("M", bound=ErrorModel)
R = TypeVar("R", bound=MomentRecord)


class Streaming(Protocol[M, R]):
    """An `Estimator` that reads an `ErrorModel` of its own kind, and solves with it."""

    def _read_model(self, data: Data) -> M: ...
    def _solve(self, model: M, seen: FirstPass) -> R: ...
    def _store(self, record: R) -> Self: ...
    def _hold(self, columns: Columns, held: Held, record: R | None = None) -> Self: ...
    def _fitted(self) -> R: ...
    def _fitted_columns(self) -> Columns: ...
    def _check_columns(self, X: object) -> None: ...


S = TypeVar("S", bound=Streaming)


def first_pass(data: Data, model: ErrorModel) -> FirstPass:
    """Check all rows and take their moments."""
    data = data.with_terms(model.expand)
    return _from_sums(data, model, scan(data, model.constant), data.rows)


def _from_sums(data: Data, model: ErrorModel, seen: Scan, rows: Rows | None) -> FirstPass:
    noisy, error_mean, settings = model.noisy, model.constant, model.settings
    if seen.error_total is not None:
        error_mean = seen.error_total / seen.moments.weight
        noisy = noisy | (error_mean.diagonal()[:-1] > 0)
    design = make_design(
        seen.moments,
        model.names,
        np.zeros(len(model.names), bool) if model.in_order else noisy,
        fit_intercept=settings.fit_intercept,
        sampling=settings.sampling,
    )
    design = settings.applied(design)
    return FirstPass(data, design, noisy, error_mean, rows, _running(data, model, seen), seen)


def solve(estimator: Streaming[M, R], model: M, seen: FirstPass) -> R:
    """The estimator's own solution, with a warning if its columns look preprocessed."""
    noisy = seen.noisy & model.in_units
    doubts = check_preprocessing(estimator, seen.scan, seen.data.columns, noisy, seen.data.errors)
    with explained_by(doubts):
        record = estimator._solve(model, seen)
    record.notes.extend(doubts)
    return record


def _running(data: Data, model: ErrorModel, seen: Scan) -> Running:
    sums = Scan(seen.moments, seen.error_total, seen.n_rows)
    return Running(
        sums, data.errors, data.columns, data.targets, data.y_is_2d, _fingerprint(data, model)
    )


def _fingerprint(data: Data, model: ErrorModel) -> Array:
    terms = np.ones((1, data.columns.count))
    terms = terms if model.expand is None else model.expand(terms)
    return np.append(terms, model.constant) if data.errors else terms[0]


def _so_far(estimator: Streaming) -> Running | None:
    kept: Held | MomentRecord | None = vars(estimator).get("_held", vars(estimator).get("_record"))
    return None if kept is None else kept.running


def _read_chunk(
    estimator: Streaming,
    X: object,
    y: object,
    sample_weight: object = None,
    clusters: object = None,
    **errors: object,
) -> tuple[Data, ErrorModel]:
    """A chunk's terms, named as the first chunk's were. It must be of the kind seen so far."""
    several, earlier = get_tags(estimator).target_tags.multi_output, _so_far(estimator)
    data = read_data(
        X,
        y,
        sample_weight,
        errors,
        clusters=clusters,
        multi_output=several,
        allow_lazy=True,
        fitted=None if earlier is None else earlier.columns,
    )
    if earlier is None:
        model = estimator._read_model(data)
        return data.with_terms(model.expand), model
    estimator._check_columns(X)
    targets, first = data.targets, earlier.targets
    if targets.count != first.count:
        raise ValueError(f"y has {targets.count} target(s); earlier rows had {first.count}.")
    if targets.names and first.names and targets.names != first.names:
        raise ValueError(f"y has columns {targets.names}; earlier rows had {first.names}.")
    data = replace(
        data, columns=estimator._fitted_columns(), targets=first, y_is_2d=earlier.y_is_2d
    )
    model = estimator._read_model(data)
    if data.errors != earlier.errors:
        raise ValueError(
            f"This chunk has the per-row errors {data.errors}, and earlier rows had "
            f"{earlier.errors}. Give the same ones with every chunk."
        )
    if not np.array_equal(_fingerprint(data, model), earlier.fingerprint):
        raise ValueError(
            "degree, noise or a stated error has changed since earlier rows were summed with "
            "it. Start again with a clone."
        )
    return data.with_terms(model.expand), model


def add_chunk(estimator: S, X: object, y: object, weight: object, **errors: object) -> S:
    """Keep valid rows whatever comes of them. What there is to report waits for a request."""
    data, model = _read_chunk(estimator, X, y, weight, None, **errors)
    seen, earlier = scan(data, model.constant, min_rows=1), _so_far(estimator)
    seen = seen if earlier is None else merge_scans(earlier.scan, seen)
    running = _running(data, model, seen)
    hold = partial(estimator._hold, data.columns)
    if running.scan.moments.count < 2:
        return hold(Held(running, "At least 2 rows with a weight above zero are needed."))
    try:
        record = solve(estimator, model, _from_sums(data, model, seen, None))
    except ErrorModelError as error:
        return hold(Held(running, str(error), no_room=True))
    if not record.notes:
        return estimator._store(record)
    if record.identified:
        return hold(Held(running), record)
    return hold(Held(running, str(record.notes[0]).split(" The coefficients are")[0]))


def compute_covariance(self: S, chunks: Iterable[tuple] | Callable[[], Iterable[tuple]]) -> S:
    """Pass over the rows given to ``partial_fit`` again, for the standard errors.

    Parameters
    ----------
    chunks : iterable or callable
        The same rows, in any order and chunking, as tuples ``(X, y)`` or
        ``(X, y, fit_params)``, where ``clusters`` may be given. Clusters, sampling weights and
        ``predict_from="observed"`` need two passes, so give a list then, or a function that
        returns a new iterator.

    Returns
    -------
    self
        The estimator, now as if ``fit`` had seen all the rows.
    """
    running: Running = self._fitted().running
    rows = chunked(chunks, lambda *a, **k: _read_chunk(self, *a, **k)[0], running.scan.moments)
    described = self._fitted_columns(), running.targets, running.y_is_2d, running.errors
    data = Data(rows, *described, rows.clustered)
    model = self._read_model(data)
    return self._store(self._solve(model, _from_sums(data, model, running.scan, rows)))
