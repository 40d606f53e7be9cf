"""Fitting copies of an estimator many times, for resampling and simulation."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import Pipeline

from .._core.linalg import Array
from .coefficients import CoefficientEstimator
from .state import silenced


@dataclass(frozen=True)
class Refit:
    """A fitted copy, and what it would have warned of."""

    estimator: Any
    notes: list[Warning]


def final_step(estimator: Any) -> Any:
    """The last step of a Pipeline, however nested, or the estimator itself."""
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def guarded(estimator: Any, X: Any) -> Any:
    """A copy, unless the estimator is ours: others may work in place, as with ``copy=False``."""
    return X if isinstance(estimator, CoefficientEstimator) or not hasattr(X, "copy") else X.copy()


def earlier_steps(estimator: Any) -> list[Any]:
    """The transformers before `final_step`, with nested Pipelines opened."""
    if not isinstance(estimator, Pipeline):
        return []
    own = [leaf for _, step in estimator.steps[:-1] for leaf in _leaves(step)]
    return own + earlier_steps(estimator[-1])


def _leaves(step: Any) -> list[Any]:
    # A subclass may transform in its own way.
    if type(step) is Pipeline:
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or step == "passthrough" else [step]


def to_final_step(estimator: Any, X: Any) -> Any:
    """X as the last step of a fitted Pipeline sees it."""
    if not isinstance(estimator, Pipeline):
        return X
    X = guarded(estimator, X)
    for step in earlier_steps(estimator):
        X = step.transform(X)
    return X


def seeded_clone(estimator: Any, seed: int) -> Any:
    """A clone in which every ``random_state`` that was None is the seed."""
    copy = clone(estimator)
    unseeded = [
        name
        for name, value in copy.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unseeded, seed))


def quiet_fit(estimator: Any, X: Any, y: Any, params: Mapping[str, Any], seed: int) -> Refit | str:
    """Fit a copy, keeping this package's warnings back. A refusal is returned as its message."""
    copy = seeded_clone(estimator, seed)
    try:
        with silenced() as notes:
            copy.fit(X, y, **params)
    except ValueError as error:
        return f"{type(error).__name__}: {error}"
    return Refit(copy, notes)


def report_trouble(errors: list[str], total: int, kind: str) -> None:
    """Warn of failed fits, or raise if fewer than two are left."""
    if not errors:
        return
    message = f"{len(errors)} of {total} {kind} could not be fitted"
    if total - len(errors) < 2:
        raise ValueError(f"{message}. The first: {errors[0]}")
    warnings.warn(
        f"{message}, and are left out, which can bias the result. The first: {errors[0]}",
        FitFailedWarning,
        stacklevel=3,
    )


def parameters_of(model: Any) -> tuple[list[str], Array]:
    """The names and values of a fitted model's parameters, ordered as ``covariance_``."""
    if not hasattr(model, "coef_"):
        raise TypeError(f"{type(model).__name__} has no coef_ to study.")
    if isinstance(model, CoefficientEstimator):
        names, values, targets = model._param_names(), model._params(), model._target_names
    else:
        values, targets = np.atleast_2d(model.coef_), None
        names = [f"x{j}" for j in range(values.shape[1])]
        if getattr(model, "fit_intercept", True) and hasattr(model, "intercept_"):
            names = ["intercept", *names]
            values = np.column_stack([np.broadcast_to(model.intercept_, len(values)), values])
    if len(values) > 1:
        targets = targets or [f"y{t}" for t in range(len(values))]
        names = [f"{target}: {name}" for target in targets for name in names]
    return names, values.ravel()
