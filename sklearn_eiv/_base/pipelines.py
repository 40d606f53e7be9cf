"""The steps of a Pipeline, and the parts of a meta-estimator, however they are nested."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline

from .._input.columns import Columns
from .estimator import Estimator

# Parameters of meta-estimators that hold a model which does not stand in for the meta-estimator.
# The first is given predictions, and the second only starts a model that reads X itself.
_NOT_DELEGATES = ("final_estimator", "init")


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


def _is_estimator(value: object) -> bool:
    return hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type)


def _held_values(value: object) -> Iterator[Any]:
    """Yield a parameter's value, or all that it holds if it is made of lists and dicts."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _held_values(item)
    else:
        yield value


def own_parts(copy: BaseEstimator) -> Iterator[Any]:
    """Yield a clone, and the estimators and splitters at any depth in it, which may be changed.

    A part that is its own clone, as a frozen estimator is, still belongs to the user. It is left
    out, with all that it holds.
    """
    cloning = getattr(type(copy), "__sklearn_clone__", BaseEstimator.__sklearn_clone__)
    if cloning is not BaseEstimator.__sklearn_clone__ and clone(copy) is copy:
        return
    yield copy
    for value in _held_values(copy.get_params(deep=False)):
        if _is_estimator(value):
            yield from own_parts(value)
        elif hasattr(value, "get_n_splits"):
            yield value


@dataclass(frozen=True)
class Route:
    """The transformers that the raw table passes through, and the model that it then reaches."""

    steps: list[BaseEstimator]
    model: BaseEstimator
    transforms_y: bool = False  # whether a meta-estimator on the way does


def routes(estimator: BaseEstimator) -> list[Route]:
    """Return every way from an estimator's input to a model, through any meta-estimators.

    A meta-estimator is taken to hand its table on to the predictors among its parameters.
    """
    # A resampler changes the rows of the fit, and no column.
    steps = [step for step in earlier_steps(estimator) if not hasattr(step, "fit_resample")]
    last = final_step(estimator)
    inner = [route for delegate in _delegates(last) for route in routes(delegate)]
    transforms_y = isinstance(last, TransformedTargetRegressor) and (
        last.func is not None or last.transformer is not None
    )
    return [
        Route(steps + route.steps, route.model, transforms_y or route.transforms_y)
        for route in inner
    ] or [Route(steps, last)]


def _delegates(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the predictors that a meta-estimator fits. An ordinary model has none."""
    params = estimator.get_params(deep=False) if _is_estimator(estimator) else {}
    grids = params.get("param_grid", params.get("param_distributions"))
    if grids is not None and _is_estimator(params.get("estimator")):
        return _candidates(params["estimator"], grids)
    if params.get("passthrough") is True:
        # A stack then gives the table to its last model too. The default one has no steps.
        final = params.get("final_estimator")
        params["last"] = LinearRegression() if final is None else final
    return [
        part
        for name, value in params.items()
        for part in _held_values(value)
        if name not in _NOT_DELEGATES and _is_estimator(part) and hasattr(part, "predict")
    ]


def _candidates(estimator: BaseEstimator, grids: Any) -> list[BaseEstimator]:
    """Return a search's estimator with each listed value that can change a route, one at a time."""
    params = estimator.get_params()

    def changes_route(key: str, values: object) -> bool:
        if not isinstance(values, list | tuple | np.ndarray) or not len(values):
            return False
        owner = params.get(key.rpartition("__")[0], estimator)
        is_of_model = hasattr(owner, "predict") and not hasattr(owner, "transform")
        return not is_of_model or isinstance(owner, Pipeline) or any(map(_is_estimator, values))

    candidates = []
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        varied = {key: values for key, values in grid.items() if changes_route(key, values)}
        first = {key: values[0] for key, values in varied.items()}
        changes = [{key: value} for key, values in varied.items() for value in values[1:]]
        for change in [{}, *changes]:
            # The search itself reports a parameter that its estimator lacks.
            with suppress(AttributeError, ValueError):
                settings = clone(first | change, safe=False)
                candidates.append(clone(estimator).set_params(**settings))
    return candidates
