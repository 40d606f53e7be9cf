"""A Pipeline's earlier steps, fitted once and then held fixed while SIMEX adds noise.

A step may give its training rows other values than ``transform`` does: TargetEncoder cross-fits
them. Extrapolation would take that jump between the first fit and the refits for an effect of the
noise, and magnify it. So the gap is measured once, and added to that step's output in every
refit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import preprocessing
from sklearn.base import BaseEstimator

from ..._base.pipelines import defensive_copy, earlier_steps
from ..._input.raw_tables import numeric_columns, read_column, with_columns
from ..._input.tables import is_frame
from ..._utils.linalg import Array

# Steps known to treat each row alone. Others may not: a function can take lags or ranks.
BY_ROW = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.PolynomialFeatures,
    preprocessing.RobustScaler,
    preprocessing.SplineTransformer,
    preprocessing.StandardScaler,
)


@dataclass(frozen=True)
class HeldStep:
    """A fitted transformer, for the training rows with or without more noise."""

    step: BaseEstimator
    positions: list[int]  # of the output columns that have a gap
    gaps: Array  # (positions, 2, n): their values from fit_transform, and from transform

    def __call__(self, X: object) -> object:
        terms, positions = self.step.transform(X), self.positions
        if not positions:
            return terms
        if not sparse.issparse(terms):
            now = np.array([read_column(terms, j) for j in positions])
            return with_columns(terms, positions, self._moved(now))
        now = terms.tocsc()[:, positions]
        place = sparse.identity(terms.shape[1], format="csr")[positions]
        return terms - now @ place + sparse.csr_matrix(self._moved(now.toarray().T).T) @ place

    def _moved(self, now: Array) -> Array:
        seen, again = self.gaps[:, 0], self.gaps[:, 1]
        # Subtracting first restores exactly, ties included, what the noise does not reach.
        # What it does reach stays in the step's range: the next may refuse negative values.
        both = np.hstack([now, seen])
        return np.clip(now - again + seen, both.min(axis=1)[:, None], both.max(axis=1)[:, None])


@dataclass(frozen=True)
class HeldSteps:
    """Turns the training rows into the last step's input."""

    steps: list[HeldStep]

    @property
    def by_row(self) -> bool:
        """Whether the rows may be given a few at a time, in any order."""
        return all(type(held.step) in BY_ROW and not held.positions for held in self.steps)

    def __call__(self, X: object, spare: bool = False) -> object:
        """A ``spare`` X may be overwritten."""
        X = X if spare or not self.steps else defensive_copy(self.steps[0].step, X)
        for step in self.steps:
            X = step(X)
        return X


def fit_earlier_steps(base: BaseEstimator, X: object, y: Array) -> tuple[HeldSteps, object]:
    """Fit them in place. Also return the last step's input, which is X itself if there are none."""
    held = []
    for step in earlier_steps(base):
        given, target = defensive_copy(step, X), defensive_copy(step, y)
        seen = (
            step.fit_transform(given, target)
            if hasattr(step, "fit_transform")
            else step.fit(given, target).transform(defensive_copy(step, X))
        )
        again = step.transform(defensive_copy(step, X))
        gaps = _gaps(seen, again)
        # A column that is drawn anew on each call has no fixed gap.
        drawn = _gaps(again, step.transform(defensive_copy(step, X))) if gaps else {}
        fixed = [j for j in gaps if j not in drawn]
        held.append(HeldStep(step, fixed, np.array([gaps[j] for j in fixed])))
        X = seen
    return HeldSteps(held), X


def _gaps(first: Any, second: Any) -> dict[int, Array]:
    """The pairs of numeric columns of two tables that differ by more than rounding."""
    if sparse.issparse(first):
        return _sparse_gaps(first.tocsc(), sparse.csc_matrix(second))
    if not (is_frame(first) or isinstance(first, np.ndarray)) or len(first.shape) != 2:
        return {}
    if isinstance(first, np.ndarray) and first.dtype != object and np.array_equal(first, second):
        return {}
    optional = np.zeros(first.shape[1], bool)
    left, right = numeric_columns(first, optional), numeric_columns(second, optional)
    return {
        j: np.array([column, right[j]])
        for j, column in left.items()
        if j in right and np.abs(column - right[j]).max() > 1e-6 * np.ptp(column)
    }


def _sparse_gaps(first: Any, second: Any) -> dict[int, Array]:
    changed = np.flatnonzero(np.diff((first != second).tocsc().indptr))
    gaps = _gaps(first[:, changed].toarray(), second[:, changed].toarray())
    return {int(changed[j]): gap for j, gap in gaps.items()}
