"""The checked arguments of a wrapper's ``fit``, and fits to versions of its table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from ..._base.pipelines import defensive_copy, earlier_steps, to_final_step
from ..._base.refits import seeded_clone
from ..._input.cells import Cells
from ..._input.errors.raw_table import RawErrors
from ..._input.gold_rows import Column
from ..._input.raw_tables import read_terms, with_changes
from ..._utils.linalg import Array
from ..._utils.warnings import inside_wrapper

Changes: TypeAlias = Mapping[int, Column]  # new columns of the table, by position


@dataclass(frozen=True)
class Options:
    """The wrapper's parameters that say how to fit."""

    method: str
    n_draws: int
    n_jobs: int | None
    progress: str | None  # the label of a progress bar


@dataclass(frozen=True)
class Problem:
    """The estimator to correct, and its rows."""

    estimator: BaseEstimator
    cells: Cells
    y: Array
    errors: RawErrors
    params: dict[str, object]  # for the estimator's fit, weights among them
    classes: bool

    @property
    def positions(self) -> list[int]:
        """The columns whose error is stated, or was found from second readings."""
        return np.flatnonzero(self.errors.noisy).tolist()

    @property
    def readings(self) -> Array:
        """Those columns, as rows."""
        return self.cells.matrix(self.positions)

    def table(self, changes: Changes) -> object:
        """Return a copy of X with new columns, which the estimator may modify.

        The noisy columns are floats in every version, whether they are new or not.
        """
        readings = {j: self.cells.numbers[j] for j in self.positions}
        return defensive_copy(None, with_changes(self.cells.table.values, {**readings, **changes}))

    def fit(self, seed: int, changes: Changes | None = None) -> BaseEstimator:
        """Return a clone that is fitted to X with new columns."""
        model = seeded_clone(self.estimator, seed)
        with inside_wrapper():
            return model.fit(self.table(changes or {}), self.y.copy(), **self.params)

    def exact_terms(self, naive_model: BaseEstimator, noisy: list[int]) -> Array | sparse.csr_array:
        """Return the last step's input, with each noisy column held at one of its own values."""
        held = {}
        for j in noisy:
            ordered = np.sort(self.cells.numbers[j])
            held[j] = np.full(len(ordered), ordered[np.isfinite(ordered).sum() // 2])
        return read_terms(to_final_step(naive_model, self.table(held)))

    def exact_parts(
        self, naive_model: BaseEstimator | None, noisy: list[int]
    ) -> list[Array | sparse.csr_array]:
        """Return all the columns whose cross-products with the noisy ones a fit may use."""
        if naive_model is not None and not earlier_steps(naive_model):
            return [self.exact_terms(naive_model, noisy)]
        # Steps such as PCA mix the raw columns anew when they are fitted again.
        left_out = self.cells.unused | set(noisy)
        numbers = [values for j, values in self.cells.numbers.items() if j not in left_out]
        complete = [values for values in numbers if np.isfinite(values).all()]
        raw = np.reshape(complete, (-1, len(self.cells))).T
        return [raw] if naive_model is None else [raw, self.exact_terms(naive_model, noisy)]
