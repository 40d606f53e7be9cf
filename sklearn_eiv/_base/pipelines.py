"""Fitting copies of an estimator many times, for resampling and simulation."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import cleandoc
from typing import Any, TypeVar

from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from .._input.columns import Columns
from .._utils.warnings import cite, collect_warnings
from .estimator import Estimator

T = TypeVar("T", bound=type)

_MIN_FITS = 2  # a spread needs at least two values


@dataclass(frozen=True)
class Refit:
    """A fitted copy, and what it would have warned of."""

    estimator: BaseEstimator
    notes: list[Warning]


def final_step(estimator: BaseEstimator) -> BaseEstimator:
    """Return the last step of a Pipeline, however nested, or the estimator itself."""
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def defensive_copy(estimator: BaseEstimator | None, X: Any) -> Any:
    """Return a copy of X that the estimator may modify, as with ``copy=False``. Ours need none."""
    return X if isinstance(estimator, Estimator) or not hasattr(X, "copy") else X.copy()


def earlier_steps(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the transformers before `final_step`, with nested Pipelines opened."""
    if not isinstance(estimator, Pipeline):
        return []
    outer = [leaf for _, step in estimator.steps[:-1] for leaf in _leaves(step)]
    return outer + earlier_steps(estimator[-1])


def _leaves(step: BaseEstimator) -> list[BaseEstimator]:
    """Return the transformers in a step, in order, without those that do nothing."""
    # A subclass may transform in its own way.
    if type(step) is Pipeline:
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or step == "passthrough" else [step]


def to_final_step(estimator: BaseEstimator, X: Any) -> Any:
    """Return X as the last step of a fitted Pipeline sees it."""
    if not isinstance(estimator, Pipeline):
        return X
    X = defensive_copy(estimator, X)
    for step in earlier_steps(estimator):
        X = step.transform(X)
    return X


def term_names(fitted: BaseEstimator, names: list[str], count: int) -> list[str]:
    """Return the names of the ``count`` columns that a Pipeline's last step gets from these."""
    while isinstance(fitted, Pipeline):
        try:
            names = list(fitted[:-1].get_feature_names_out(names)) if len(fitted) > 1 else names
        except (AttributeError, ValueError):
            names = []
        fitted = fitted[-1]
    return names if len(names) == count else Columns(count).labels


def seeded_clone(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    """Return a clone in which every ``random_state`` that was None is the seed."""
    copy = clone(estimator)
    unseeded = [
        name
        for name, value in copy.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unseeded, seed))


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
    warnings.warn(
        cite(
            "failed-resamples",
            f"{message}, and are left out, which can bias the result. The first: {errors[0]}",
        ),
        FitFailedWarning,
        stacklevel=3,
    )


def check_base(wrapper: BaseEstimator) -> None:
    """Raise unless a wrapper's estimator is a regressor or a classifier, as the wrapper is."""
    base = wrapper.estimator
    kind = get_tags(wrapper).estimator_type
    if get_tags(base).estimator_type not in (kind, None):
        raise ValueError(f"estimator must be a {kind}; got {base!r}.")


def inherit_tags(tags: Tags, base: BaseEstimator) -> Tags:
    """Give a wrapper's tags the limits of its estimator."""
    if isinstance(base, type) or not hasattr(base, "fit"):
        raise ValueError(f"estimator must be an instance of an estimator; got {base!r}.")
    base_tags = get_tags(base)
    tags.target_tags.positive_only = base_tags.target_tags.positive_only
    if tags.regressor_tags and base_tags.regressor_tags:
        tags.regressor_tags.poor_score = base_tags.regressor_tags.poor_score
    if tags.classifier_tags and base_tags.classifier_tags:
        tags.classifier_tags.poor_score = base_tags.classifier_tags.poor_score
        tags.classifier_tags.multi_class = base_tags.classifier_tags.multi_class
    return tags


def with_sections(sections: str) -> Callable[[T], T]:
    """Insert the sections that a regressor and a classifier share before a docstring's examples."""

    def insert(kind: T) -> T:
        if kind.__doc__:
            head, _, examples = cleandoc(kind.__doc__).partition("\n\nExamples")
            kind.__doc__ = f"{head}\n\n{cleandoc(sections)}\n\nExamples{examples}"
        return kind

    return insert
