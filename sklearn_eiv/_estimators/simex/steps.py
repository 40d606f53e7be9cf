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
from sklearn.base import BaseEstimator

from ..._base.pipelines import defensive_copy, earlier_steps
from ..._families.step_probes.chains import PLAIN_STEPS, fit_transform
from ..._input.raw_tables import numeric_columns, read_column, with_columns
from ..._input.tables import is_frame
from ..._utils.linalg import Array

_ROUNDING = 1e-6  # a gap below this share of a column's range is taken for rounding


@dataclass(frozen=True)
class FixedStep:
    """A fitted transformer, for the training rows with or without more noise."""

    step: BaseEstimator
    positions: list[int]  # of the output columns that have a gap
    gaps: Array  # (positions, 2, n): their values from fit_transform, and from transform

    def __call__(self, X: object) -> object:
        """Return the step's output, with the gaps added."""
        terms = self.step.transform(X)
        positions = self.positions
        if not positions:
            return terms
        if not sparse.issparse(terms):
            columns = np.array([read_column(terms, j) for j in positions])
            return with_columns(terms, positions, self._add_gaps(columns))
        old = terms.tocsc()[:, positions]
        new = sparse.csr_matrix(self._add_gaps(old.toarray().T).T)
        to_positions = sparse.identity(terms.shape[1], format="csr")[positions]
        return terms - old @ to_positions + new @ to_positions

    def _add_gaps(self, columns: Array) -> Array:
        """Return the output columns that have a gap, ``(positions, n)``, with it added."""
        from_fit = self.gaps[:, 0]
        from_transform = self.gaps[:, 1]
        # Subtracting first restores exactly, ties included, what the noise does not reach.
        moved = columns - from_transform + from_fit
        # What it does reach stays in the step's range: the next step may refuse negative values.
        outputs = np.hstack([columns, from_fit])
        return np.clip(moved, outputs.min(axis=1)[:, None], outputs.max(axis=1)[:, None])


@dataclass(frozen=True)
class FixedSteps:
    """Turns the training rows into the last step's input."""

    steps: list[FixedStep]

    @property
    def by_row(self) -> bool:
        """Whether the rows may be given a few at a time, in any order."""
        return all(type(fixed.step) in PLAIN_STEPS and not fixed.positions for fixed in self.steps)

    def __call__(self, X: object, may_overwrite: bool = False) -> object:
        """Return the last step's input."""
        if self.steps and not may_overwrite:
            X = defensive_copy(self.steps[0].step, X)
        for step in self.steps:
            X = step(X)
        return X


def fit_earlier_steps(base: BaseEstimator, X: object, y: Array) -> tuple[FixedSteps, object]:
    """Fit the steps in place. Return them and the last step's input, which may be X itself."""
    fixed_steps = []
    for step in earlier_steps(base):
        from_fit = fit_transform(step, X, y)
        from_transform = step.transform(defensive_copy(step, X))
        gaps = _gaps(from_fit, from_transform)
        # A column that is drawn anew on each call has no fixed gap.
        random = _gaps(from_transform, step.transform(defensive_copy(step, X))) if gaps else {}
        positions = [j for j in gaps if j not in random]
        fixed_steps.append(FixedStep(step, positions, np.array([gaps[j] for j in positions])))
        X = from_fit
    return FixedSteps(fixed_steps), X


def _gaps(first: Any, second: Any) -> dict[int, Array]:
    """Return, by position, both versions of each numeric column in which two tables differ."""
    if sparse.issparse(first):
        return _sparse_gaps(first.tocsc(), sparse.csc_matrix(second))
    if not (is_frame(first) or isinstance(first, np.ndarray)) or len(first.shape) != 2:
        return {}
    if isinstance(first, np.ndarray) and first.dtype != object and np.array_equal(first, second):
        return {}
    none_required = np.zeros(first.shape[1], bool)
    left = numeric_columns(first, none_required)
    right = numeric_columns(second, none_required)
    return {
        j: np.array([column, right[j]])
        for j, column in left.items()
        if j in right and np.abs(column - right[j]).max() > _ROUNDING * np.ptp(column)
    }


def _sparse_gaps(first: Any, second: Any) -> dict[int, Array]:
    """Return the `_gaps` of two CSC matrices, making dense only the columns that differ."""
    changed = np.flatnonzero(np.diff((first != second).tocsc().indptr))
    gaps = _gaps(first[:, changed].toarray(), second[:, changed].toarray())
    return {int(changed[j]): gap for j, gap in gaps.items()}
