"""Checks of scalar options."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import comb
from numbers import Integral, Real

import numpy as np

MAX_DEGREE = 10
MAX_TERMS = 5000
MAX_REFITS = 1_000_000

_ROWS_ARE_TRUE = ContextVar("rows_are_true", default=False)


def check_choice(value: object, name: str, choices: tuple[str | None, ...]) -> None:
    """Require one of a few strings, or None if that is listed."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_flag(value: object, name: str) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_integer(value: object, name: str, low: int, high: float = np.inf) -> int:
    """Require an integer from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == np.inf else f"from {low} to {high:,} (its limit)"
        raise ValueError(f"{name} must be an integer {limits}; got {value!r}.")
    return int(value)


def check_width(count: int, what: str = "columns", limit: int = MAX_TERMS) -> None:
    """Refuse a table whose square matrices would not fit in memory."""
    if count > limit:
        raise ValueError(
            f"There are {count:,} {what}, and the limit is {limit:,}, as memory grows with their "
            "square. Drop some first."
        )


def check_degree(value: object, n_columns: int) -> tuple[int, int]:
    """Require a degree within the limits. Also return the number of terms that it makes."""
    degree = check_integer(value, "degree", 1, MAX_DEGREE)
    n_terms = comb(n_columns + degree, degree) - 1
    if degree > 1 and n_terms > MAX_TERMS:
        raise ValueError(
            f"degree={degree} makes {n_terms} terms of {n_columns} columns, and the limit is "
            f"{MAX_TERMS}. Lower the degree, or drop columns."
        )
    return degree, n_terms


def check_between(value: object, name: str, low: float, high: float = np.inf) -> float:
    """Require a number strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low}" if high == np.inf else f"strictly between {low} and {high}"
        raise ValueError(f"{name} must be a finite number {limits}; got {value!r}.")
    return float(value)


def check_level(confidence_level: object) -> float:
    """Require a confidence level."""
    return check_between(confidence_level, "confidence_level", 0, 1)


@contextmanager
def rows_are_true() -> Iterator[None]:
    """Make every estimator, at any depth, take the rows that it predicts as true values."""
    token = _ROWS_ARE_TRUE.set(True)
    try:
        yield
    finally:
        _ROWS_ARE_TRUE.reset(token)


def rows_are_known_true() -> bool:
    """Tell whether this call is inside `rows_are_true`."""
    return _ROWS_ARE_TRUE.get()


def read_predict_from(value: object) -> bool:
    """Tell whether rows to predict are taken as observed, not as true."""
    check_choice(value, "predict_from", ("true", "observed"))
    return value == "observed" and not rows_are_known_true()


def check_one_description(**given: object) -> None:
    """Refuse two descriptions of the same error."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ValueError(f"{names[0]} and {names[1]} describe the same error: give only one.")
