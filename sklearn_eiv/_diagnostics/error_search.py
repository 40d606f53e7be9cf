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

# The parameters that state errors, other than those that do so column by column.
_OTHER_ERRORS = (
    "noise",
    "y_error_variance",
    "xy_error_covariance",
    "x_relative_error",
    "y_relative_error",
)


class ErrorModelScorer:
    """The base class of the scorers that judge a stated error."""

    even_scatter: bool


@dataclass(frozen=True)
class Search:
    """A finished search. Its candidates are those of ``cv_results_``, in the same order."""

    estimator: BaseEstimator
    candidates: list[dict[str, object]]
    scores: Array  # the mean over the folds; NaN where a fit failed
    score_std: Array  # their standard deviation
    rounds: Array  # a halving search scores its rounds on more and more rows
    n_splits: int
    best: int  # the position of the search's pick
    even_scatter: bool  # whether the scorer takes the equation error as independent of X
    by_likelihood: bool  # whether scores are log-likelihoods, and not twice the logs of p-values

    def configured(self, index: int) -> BaseEstimator:
        """Return an unfitted estimator with a candidate's parameters."""
        return clone(self.estimator).set_params(**clone(self.candidates[index], safe=False))


def read_search(search: BaseEstimator) -> Search:
    """Return a search's results. Raise unless it is fitted, and scored the stated errors."""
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
    name = search.refit if search.refit in names else names[0]
    results = search.cv_results_
    scores = np.asarray(results[f"mean_test_{name}"])
    if not np.isfinite(scores).any():
        raise ValueError("No candidate of the search could be fitted and scored on every fold.")
    record_class = record_type(getattr(search, "best_estimator_", search.estimator))
    return Search(
        estimator=search.estimator,
        candidates=list(results["params"]),
        scores=scores,
        score_std=np.asarray(results[f"std_test_{name}"]),
        rounds=np.asarray(results.get("iter", np.zeros(len(scores), int))),
        n_splits=search.n_splits_,
        best=int(getattr(search, "best_index_", np.nanargmax(scores))),
        even_scatter=scoring[name].even_scatter,
        by_likelihood=record_class is not None and record_class.scores_by_likelihood,
    )


def stated_errors(estimator: BaseEstimator, columns: Columns) -> dict[str, float | str]:
    """Return an estimator's stated errors, under labels such as ``x_error_variance of 'age'``."""
    errors: dict[str, float | str] = {}
    for key, value in estimator.get_params().items():
        name = key.rpartition("__")[2]
        if name in _OTHER_ERRORS or (name in COLUMN_ERRORS and np.isscalar(value)):
            errors[name] = _comparable(value)
        elif name in COLUMN_ERRORS and value is not None:
            errors |= _by_column(name, value, columns)
    return {name: value for name, value in errors.items() if value != _comparable(None)}


def _comparable(value: object) -> float | str:
    """Return a parameter as a number or as text, which is equal for equal errors."""
    if isinstance(value, int | float | np.number):
        return float(value)
    if isinstance(value, list | tuple):
        return str([_comparable(part) for part in value])
    # SciPy's frozen laws print their address, so a law is described by its second moment.
    moment = getattr(value, "moment", None)
    return str(value) if moment is None else f"a law with E[u^2] = {moment(2):.6g}"


def _by_column(name: str, value: object, columns: Columns) -> dict[str, float | str]:
    """Return an entry for each column, and one for each pair whose errors are correlated."""
    if name == "reliability":
        matrix = np.diag(read_per_column(value, name, columns, missing=1.0))
    else:
        matrix = read_covariance(value, name, columns)
    labels = list(map(repr, columns.labels))
    diagonal = {f"{name} of {label}": float(matrix[j, j]) for j, label in enumerate(labels)}
    pairs = np.argwhere(np.triu(matrix, 1)).tolist()
    covariances = {f"{name} of {labels[j]} with {labels[k]}": matrix[j, k] for j, k in pairs}
    return {**diagonal, **covariances}


def searched_errors(stated: list[dict[str, float | str]]) -> dict[str, list[float | str]]:
    """Return each candidate's value of every error that differs between the candidates."""
    names = dict.fromkeys(name for errors in stated for name in errors)
    table = {name: [errors.get(name, "unset") for errors in stated] for name in names}
    return {name: values for name, values in table.items() if len(set(values)) > 1}
