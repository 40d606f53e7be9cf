"""A Pipeline's earlier steps, fitted once and then held fixed while SIMEX adds noise.

A step may give its training rows other values than ``transform`` does: TargetEncoder cross-fits
them. Extrapolation would take that jump between the first fit and the refits for an effect of the
noise, and magnify it. So the gap is measured once, and added in every refit.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from .._core.linalg import Array
from .._input.mixed import numeric_columns, read_column, with_columns
from .._input.tables import is_frame
from .refit import final_step, guarded, to_final_step


@dataclass(frozen=True)
class HeldSteps:
    """Turns the training rows, with or without more noise, into the last step's input."""

    base: Any
    # By column of that input, (2, n): what the first fit saw, and what transform gives.
    gaps: dict[int, Array] = field(default_factory=dict)

    def __call__(self, X: Any, spare: bool = False) -> Any:
        terms = to_final_step(self.base, X, spare)
        if not self.gaps:
            return terms
        # Subtracting first restores exactly, ties included, what the noise does not reach.
        positions, (seen, again) = list(self.gaps), np.stack(list(self.gaps.values()), axis=1)
        if sparse.issparse(terms):
            place = sparse.identity(terms.shape[1], format="csr")[positions]
            return terms - sparse.csr_matrix(again.T) @ place + sparse.csr_matrix(seen.T) @ place
        now = np.array([read_column(terms, j) for j in positions])
        return with_columns(terms, positions, now - again + seen)


def fit_earlier_steps(base: Any, X: Any, y: Any) -> tuple[HeldSteps, Any]:
    """Fit them in place. Also return the last step's input, which is X itself if there are none."""
    if base is final_step(base):
        return HeldSteps(base), X
    terms, again = _fit_transform(base, guarded(base, X), y), to_final_step(base, X)
    gaps = _gaps(terms, again)
    # A column that is drawn anew on each call has no fixed gap.
    drawn = _gaps(again, to_final_step(base, X)) if gaps else {}
    return HeldSteps(base, {j: gap for j, gap in gaps.items() if j not in drawn}), terms


def _fit_transform(base: Any, X: Any, y: Any) -> Any:
    if not isinstance(base, Pipeline):
        return X
    for _, step in base.steps[:-1]:
        if step is not None and step != "passthrough":
            X = (
                step.fit_transform(X, y)
                if hasattr(step, "fit_transform")
                else step.fit(X, y).transform(X)
            )
    return _fit_transform(base[-1], X, y)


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
