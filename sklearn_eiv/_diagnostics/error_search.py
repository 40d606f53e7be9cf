"""What a finished search over errors holds: its scores, its candidates, and how those differ."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._base.tool_interface import record_type
from .._input.columns import Columns
from .._input.errors.constant import read_covariance, read_per_column
from .._input.errors.spec import COLUMN_ERRORS
from .._utils.linalg import Array

# The parameters that state errors, beside those that do so by column.
_WHOLE = "noise", "y_error_variance", "xy_error_covariance", "x_relative_error", "y_relative_error"


class ErrorModelScorer:
    """Marks the scorers that judge a stated error."""

    even_scatter: bool


@dataclass(frozen=True)
class Search:
    """Candidates are those of ``cv_results_``, in its order."""

    estimator: BaseEstimator
    candidates: list[dict[str, object]]
    scores: Array  # the mean over the folds; NaN where a fit failed
    spread: Array  # their standard deviation
    rounds: Array  # a halving search scores its rounds on more and more rows
    n_splits: int
    best: int
    even_scatter: bool
    by_likelihood: bool

    def configured(self, index: int) -> BaseEstimator:
        """A new estimator with a candidate's parameters."""
        return clone(self.estimator).set_params(**clone(self.candidates[index], safe=False))


def read_search(search: BaseEstimator) -> Search:
    """Require a finished search that judged error models."""
    if not hasattr(search, "scoring"):
        raise TypeError(
            f"A finished search is needed, such as GridSearchCV; got {type(search).__name__}."
        )
    check_is_fitted(search, "cv_results_")
    scoring = search.scoring if isinstance(search.scoring, Mapping) else {"score": search.scoring}
    names = [name for name, scorer in scoring.items() if isinstance(scorer, ErrorModelScorer)]
    if not names:
        raise ValueError(
            "The search was not run with scoring=error_model_scorer, or a scorer from "
            "make_error_model_scorer."
        )
    name, results = search.refit if search.refit in names else names[0], search.cv_results_
    scores = np.asarray(results[f"mean_test_{name}"])
    if not np.isfinite(scores).any():
        raise ValueError("No candidate of the search could be fitted and scored on every fold.")
    kind = record_type(getattr(search, "best_estimator_", search.estimator))
    return Search(
        search.estimator,
        list(results["params"]),
        scores,
        np.asarray(results[f"std_test_{name}"]),
        np.asarray(results.get("iter", np.zeros(len(scores), int))),
        search.n_splits_,
        int(getattr(search, "best_index_", np.nanargmax(scores))),
        scoring[name].even_scatter,
        kind is not None and kind.scores_by_likelihood,
    )


def stated_errors(estimator: BaseEstimator, columns: Columns) -> dict[str, float | str]:
    """An estimator's errors by what they are of, such as ``x_error_variance of 'age'``."""
    found: dict[str, float | str] = {}
    for key, value in estimator.get_params().items():
        name = key.rpartition("__")[2]
        if name in _WHOLE or (name in COLUMN_ERRORS and np.isscalar(value)):
            found[name] = _plain(value)
        elif name in COLUMN_ERRORS and value is not None:
            found |= _by_column(name, value, columns)
    return {name: value for name, value in found.items() if value != "None"}


def _plain(value: object) -> float | str:
    if isinstance(value, int | float | np.number):
        return float(value)
    if isinstance(value, list | tuple):
        return str([_plain(part) for part in value])
    # SciPy's frozen laws print their address.
    moment = getattr(value, "moment", None)
    return str(value) if moment is None else f"a law with E[u^2] = {moment(2):.6g}"


def _by_column(name: str, value: object, columns: Columns) -> dict[str, float | str]:
    if name == "reliability":
        matrix = np.diag(read_per_column(value, name, columns, missing=1.0))
    else:
        matrix = read_covariance(value, name, columns)
    labels = list(map(repr, columns.labels))
    own = {f"{name} of {label}": float(matrix[j, j]) for j, label in enumerate(labels)}
    pairs = np.argwhere(np.triu(matrix, 1)).tolist()
    return {**own, **{f"{name} of {labels[j]} with {labels[k]}": matrix[j, k] for j, k in pairs}}


def searched_errors(stated: list[dict[str, float | str]]) -> dict[str, list[float | str]]:
    """Each candidate's value of every error that differs between candidates."""
    names = dict.fromkeys(name for own in stated for name in own)
    table = {name: [own.get(name, "unset") for own in stated] for name in names}
    return {name: values for name, values in table.items() if len(set(values)) > 1}
