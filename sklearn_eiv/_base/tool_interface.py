"""All that the tools know of an estimator: its record, and how it reads rows.

Each function also takes a Pipeline, and then speaks of its last step.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator, is_regressor

from .._blocks.rows import Partition
from .._input.columns import Columns
from .._utils.linalg import Array
from .coefficients import base_coefficients, base_parameters
from .estimator import Estimator, R, unscored
from .pipelines import earlier_steps, final_step, term_names, to_final_step
from .record import Record
from .relation import Relation, Scored


def record_type(estimator: BaseEstimator) -> type[Record] | None:
    """Return the kind of record that a fit makes, or None if the estimator is not ours."""
    model = final_step(estimator)
    return model._record_type if isinstance(model, Estimator) else None


def record_of(estimator: BaseEstimator) -> Record | None:
    """Return the record of a fitted estimator, or None if it is not ours."""
    return None if record_type(estimator) is None else final_step(estimator)._fitted()


def require(estimator: BaseEstimator, kind: type[R], needs: str) -> R:
    """Return the record, which must be of this kind. ``needs`` opens the message if it is not."""
    if not issubclass(record_type(estimator) or object, kind):
        raise TypeError(f"{needs}; got {type(final_step(estimator)).__name__}.")
    return final_step(estimator)._fitted()


def drawn_rows(
    estimator: BaseEstimator, X: object, y: object, errors: Mapping[str, object]
) -> tuple[Relation, Partition]:
    """Return a fitted relation for a display, and checked rows in its own columns."""
    needs = "This display needs a regressor of sklearn_eiv that has a formula, not a wrapper"
    require(estimator, Relation, needs)  # type: ignore[type-abstract]
    if not is_regressor(estimator):
        raise TypeError(
            "This display needs a y, which an implicit curve lacks. Draw its estimate_latent or "
            "standardized_residuals."
        )
    return final_step(estimator)._read_rows(to_final_step(estimator, X), y, None, errors)


def scored_rows(
    estimator: BaseEstimator,
    X: object,
    y: object,
    weight: object,
    errors: Mapping[str, object],
    tool: str,
) -> tuple[Scored, Partition]:
    """Return what gives a fit's residuals to a scorer, and checked rows for it."""
    model = final_step(estimator)
    if hasattr(model, "best_estimator_"):
        return scored_rows(
            model.best_estimator_, to_final_step(estimator, X), y, weight, errors, tool
        )
    if not isinstance(model, Estimator):
        raise unscored(model, tool)
    return model._scored_rows(to_final_step(estimator, X), y, weight, errors, tool)


@dataclass(frozen=True)
class Parameters:
    """A fitted model's parameters, flat and ordered as ``covariance_``."""

    names: list[str]
    values: Array
    identified: Array
    is_intercept: Array
    keys: list[str]  # names in terms of the raw columns, which hold from one fit to the next

    def positions_in(self, other: "Parameters") -> Array:
        """Return where each of another fit's parameters is among these, or -1 if it is not."""
        if self.keys == other.keys:
            return np.arange(len(self.keys))
        place = {key: j for j, key in enumerate(self.keys)}
        return np.array([place.get(key, -1) for key in other.keys])

    def as_in(self, other: "Parameters", values: Array) -> Array:
        """Return values of these parameters, on the last axis, laid out as another fit's are."""
        positions = self.positions_in(other)
        return np.where(positions >= 0, values[..., positions], np.nan)


def _final_step_columns(estimator: BaseEstimator, count: int) -> list[str]:
    """Return the names of the last step's columns, in terms of the raw ones."""
    steps = earlier_steps(estimator)
    if not steps or not hasattr(steps[0], "n_features_in_"):
        return Columns(count).labels
    raw = getattr(steps[0], "feature_names_in_", Columns(steps[0].n_features_in_).labels)
    return term_names(estimator, list(raw), count)


def _with_column_names(term: str, columns: list[str]) -> str:
    """Return a term's name, with the default labels x0, x1, ... replaced by the columns' names."""

    def column_name(label: re.Match[str]) -> str:
        position = int(label[1])
        return columns[position] if position < len(columns) else label[0]

    return re.sub(r"\bx(\d+)\b", column_name, term)


def parameters_of(estimator: BaseEstimator) -> Parameters:
    """Return the parameters of any fitted model that has ``coef_``."""
    model = final_step(estimator)
    record = record_of(estimator)
    if not hasattr(model, "coef_"):
        raise TypeError(
            f"{type(model).__name__} has no coef_ to study. bootstrap and sensitivity_curve take a "
            "statistic in its place, such as a prediction."
        )
    if record is None:
        params = base_parameters(model)
        table = base_coefficients(model, Columns(params.shape[1] - 1).labels, params, params, "")
        n_columns = len(table.terms)
        is_named = False
        targets = [f"y{t}" for t in range(len(params))]
        target_keys = table.targets or targets
    else:
        table = record.table()
        n_columns = record.columns.count
        is_named = bool(record.columns.names)
        targets = target_keys = table.targets or []

    names = keys = table.names
    if not is_named and model is not estimator:
        columns = _final_step_columns(estimator, n_columns)
        keys = [_with_column_names(name, columns) for name in names]
        # After a selector, the last step's x0 need not be the user's x0.
        if any(hasattr(step, "get_support") for step in earlier_steps(estimator)):
            names = keys
    is_intercept = np.tile(np.arange(len(names)) < table.has_intercept, len(table.params))
    if len(table.params) > 1:
        names = [f"{target}: {name}" for target in targets for name in names]
        keys = [f"{target}: {key}" for target in target_keys for key in keys]
    return Parameters(names, table.params.ravel(), table.identified, is_intercept, keys)


def rotates(estimator: BaseEstimator) -> bool:
    """Tell whether a step, inside a wrapper or not, learns directions that differ between fits."""
    parts = estimator.get_params().values()
    return any(type(part).__module__.startswith("sklearn.decomposition") for part in parts)
