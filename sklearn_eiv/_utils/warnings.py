"""Warnings: how they are worded, collected and issued.

Solvers and checks return their warnings in a list of ``notes``, and do not issue them. They are
issued once, when a fit's record is stored. Each ends by naming its entry on the manual's page of
questions.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..exceptions import IdentificationWarning
from .call_stack import user_stack_level
from .linalg import Array

_CITATION = re.compile(r'\s*See "[\w-]+" under Questions in the manual\.')
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_wrapped = ContextVar("wrapped", default=False)


def cite(entry: str, message: str) -> str:
    """The message, and where to read on. Warnings that it quotes lose their own citations."""
    return f'{_CITATION.sub("", message)} See "{entry}" under Questions in the manual.'


def warn(note: Warning) -> None:
    """Issue a warning that points at the user's line."""
    warnings.warn(note, stacklevel=user_stack_level())


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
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
