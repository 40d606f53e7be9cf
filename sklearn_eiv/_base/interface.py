"""All that the tools know of an estimator: its record, and how it reads rows.

Each function also takes a Pipeline, and then speaks of its last step.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from .._core.blocks import Partition
from .._core.linalg import Array
from .estimator import Estimator, R, unscored
from .record import Record
from .refit import final_step, to_final_step
from .relation import Relation, Scored


def record_type(estimator: BaseEstimator) -> type[Record] | None:
    """The kind of record that a fit makes; None if the estimator is not ours."""
    model = final_step(estimator)
    return model._record_type if isinstance(model, Estimator) else None


def record_of(estimator: BaseEstimator) -> Record | None:
    """The record of a fitted estimator; None if it is not ours."""
    return None if record_type(estimator) is None else final_step(estimator)._fitted()


def require(estimator: BaseEstimator, kind: type[R], needs: str) -> R:
    """The record, which must be of a kind. ``needs`` opens the message if it is not."""
    if not issubclass(record_type(estimator) or object, kind):
        raise TypeError(f"{needs}; got {type(final_step(estimator)).__name__}.")
    return final_step(estimator)._fitted()


def drawn_rows(
    estimator: BaseEstimator, X: object, y: object, errors: Mapping[str, object]
) -> tuple[Relation, Partition]:
    """A fitted relation, and checked rows in its own columns."""
    needs = "This display needs a regressor of sklearn_eiv that has a formula, not a wrapper"
    require(estimator, Relation, needs)  # type: ignore[type-abstract]
    return final_step(estimator)._read_rows(to_final_step(estimator, X), y, None, errors)


def scored_rows(
    estimator: BaseEstimator,
    X: object,
    y: object,
    weight: object,
    errors: Mapping[str, object],
    tool: str,
) -> tuple[Scored, Partition]:
    """What gives a fit's residuals, and checked rows for it."""
    model = final_step(estimator)
    if not isinstance(model, Estimator):
        raise unscored(model, tool)
    return model._scored_rows(to_final_step(estimator, X), y, weight, errors, tool)


@dataclass(frozen=True)
class Parameters:
    """A fitted model's parameters, flat and ordered as ``covariance_``."""

    names: list[str]
    values: Array
    identified: Array


def parameters_of(estimator: BaseEstimator) -> Parameters:
    """Those of any fitted model that has ``coef_``."""
    model, record = final_step(estimator), record_of(estimator)
    if not hasattr(model, "coef_"):
        raise TypeError(
            f"{type(model).__name__} has no coef_ to study. bootstrap and sensitivity_curve take a "
            "statistic in its place, such as a prediction."
        )
    if record is not None:
        table = record.table()
        names, values, targets, known = table.names, table.params, table.targets, table.identified
    else:
        values, targets = np.atleast_2d(model.coef_), None
        names = [f"x{j}" for j in range(values.shape[1])]
        if getattr(model, "fit_intercept", True) and hasattr(model, "intercept_"):
            names = ["intercept", *names]
            values = np.column_stack([np.broadcast_to(model.intercept_, len(values)), values])
        known = np.ones(values.size, bool)
    if len(values) > 1:
        targets = targets or [f"y{t}" for t in range(len(values))]
        names = [f"{target}: {name}" for target in targets for name in names]
    return Parameters(names, values.ravel(), known)
