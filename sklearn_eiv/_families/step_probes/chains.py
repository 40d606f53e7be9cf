"""Fitted copies of the transformers on each route through an estimator."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from sklearn import preprocessing
from sklearn.base import BaseEstimator

from ..._base.pipelines import defensive_copy
from ..._base.refits import seeded_clone
from ..._input.cells import read_cells
from ..._input.raw_tables import read_terms
from ..._utils.linalg import Array
from ..._utils.warnings import inside_wrapper

# These are known to treat each row alone, to use every column, and to be continuous. So they need
# no probe. A subclass may differ, so only these very classes count.
PLAIN_STEPS = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.PolynomialFeatures,
    preprocessing.RobustScaler,
    preprocessing.SplineTransformer,
    preprocessing.StandardScaler,
)

# What a step raises when it is given a table that it cannot take.
REFUSALS = (IndexError, KeyError, TypeError, ValueError)

Terms: TypeAlias = Array | sparse.csr_array


@dataclass(frozen=True)
class Chain:
    """Fitted transformers, one after another."""

    steps: list[BaseEstimator]
    y: Array  # that they were fitted to

    def terms(self, X: object) -> Terms:
        """Return the last step's output as finite numbers, which are only for comparing."""
        with inside_wrapper(), np.errstate(all="ignore"):
            for step in self.steps:
                # A copy starts from the same random state each time.
                X = deepcopy(step).transform(defensive_copy(step, X))
        return _as_numbers(X)


def fit_chain(steps: Sequence[BaseEstimator], X: object, y: Array) -> Chain:
    """Return copies of the steps, fitted as a Pipeline would fit them."""
    fitted = [seeded_clone(step, 0) for step in steps]
    with inside_wrapper(), np.errstate(all="ignore"):
        for step in fitted[:-1]:
            X = fit_transform(step, X, y)
        for step in fitted[-1:]:
            step.fit(defensive_copy(step, X), y.copy())
    return Chain(fitted, y)


def fit_transform(step: BaseEstimator, X: object, y: Array) -> object:
    """Fit a step to copies of X and y, and return what a Pipeline would pass to the next one."""
    if hasattr(step, "fit_transform"):
        return step.fit_transform(defensive_copy(step, X), defensive_copy(step, y))
    fitted = step.fit(defensive_copy(step, X), defensive_copy(step, y))
    return fitted.transform(defensive_copy(step, X))


def _as_numbers(output: Any) -> Terms:
    """Return a table with a number in place of each label, and 0 in place of each gap."""
    try:
        terms = read_terms(output)
    except (TypeError, ValueError):
        cells = read_cells(output)
        terms = np.empty(cells.table.shape)
        for j, column in cells.numbers.items():
            terms[:, j] = column
        for j, labels in cells.labels.items():
            terms[:, j] = np.array([hash(level) % 2**40 for level in labels.levels])[labels.codes]
    if sparse.issparse(terms):
        terms = sparse.csr_array(terms, copy=True)
        np.nan_to_num(terms.data, copy=False, posinf=0, neginf=0)
        return terms
    terms = np.asarray(terms).reshape(terms.shape[0], -1)
    return terms if np.isfinite(terms).all() else np.nan_to_num(terms, posinf=0, neginf=0)


def changed_rows(first: Terms, second: Terms) -> Array:
    """Return which rows of two tables of terms differ."""
    if first.shape != second.shape:
        return np.ones(first.shape[0], bool)
    return np.asarray((first != second).sum(axis=1)).ravel() > 0
