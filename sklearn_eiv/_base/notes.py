"""Warnings. Solvers return them, and they are issued when a record is stored."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .._core.callers import warn
from .._core.linalg import Array
from .._core.questions import cite
from ..exceptions import IdentificationWarning

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_wrapped = ContextVar("wrapped", default=False)


@contextmanager
def silenced() -> Iterator[list[Warning]]:
    """Collect the warnings of fits in a list. Unlike warning filters, this is safe in threads."""
    notes: list[Warning] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


@contextmanager
def inside_wrapper() -> Iterator[None]:
    """Mark fits on tables that a wrapper has made, whose preprocessing is allowed for."""
    token = _wrapped.set(True)
    try:
        yield
    finally:
        _wrapped.reset(token)


def is_inside_wrapper() -> bool:
    """Tell whether this is such a fit."""
    return _wrapped.get()


def issue(notes: Iterable[Warning]) -> None:
    """Warn of what a fit found, unless that is being collected."""
    collected = _collected.get()
    if collected is not None:
        collected += notes
        return
    for note in notes:
        warn(note)


def warn_if_undefined(covariance: Array, notes: list[Warning]) -> None:
    """Say why a result that rests on this covariance is NaN."""
    if np.isnan(covariance).any():
        lead = "This fit has no standard errors, so the result is NaN."
        warn(IdentificationWarning(cite("no-standard-errors", " ".join([lead, *map(str, notes)]))))
