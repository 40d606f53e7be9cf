"""Fitting copies of an estimator many times, for resampling and simulation."""

from collections.abc import Mapping
from dataclasses import dataclass

from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import FitFailedWarning

from .._utils.warnings import cite, collect_warnings, warn
from .pipelines import own_parts

_MIN_FITS = 2  # a spread needs at least two values


@dataclass(frozen=True)
class Refit:
    """A fitted copy, and what it would have warned of."""

    estimator: BaseEstimator
    notes: list[Warning]


def seeded_clone(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    """Return a clone in which every ``random_state`` that was None is the seed, at any depth."""
    copy = clone(estimator)
    for part in own_parts(copy):
        if not hasattr(part, "get_params"):
            if getattr(part, "random_state", seed) is None:
                part.random_state = seed
        elif part.get_params(deep=False).get("random_state", seed) is None:
            part.set_params(random_state=seed)
    return copy


def quiet_fit(
    estimator: BaseEstimator, X: object, y: object, params: Mapping[str, object], seed: int
) -> Refit | str:
    """Fit a copy, keeping this package's warnings back. A refusal is returned as its message."""
    copy = seeded_clone(estimator, seed)
    try:
        with collect_warnings() as notes:
            copy.fit(X, y, **params)
    except ValueError as error:
        return f"{type(error).__name__}: {error}"
    return Refit(copy, notes)


def report_trouble(errors: list[str], total: int, kind: str) -> None:
    """Warn of failed fits, or raise if fewer than two are left."""
    if not errors:
        return
    message = f"{len(errors)} of {total} {kind} could not be fitted"
    if total - len(errors) < _MIN_FITS:
        raise ValueError(f"{message}. The first: {errors[0]}")
    message += f", and are left out, which can bias the result. The first: {errors[0]}"
    warn(FitFailedWarning(cite("failed-resamples", message)))
