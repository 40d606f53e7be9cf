"""The steps of a Pipeline, however it is nested."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._input.columns import Columns
from .estimator import Estimator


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
