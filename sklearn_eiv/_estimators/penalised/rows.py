"""The training rows of a penalised fit, in memory, with what is stated of their errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._input.errors.spec import ErrorSpec
from ..._utils.linalg import Array


@dataclass(frozen=True)
class NoisyRows:
    """The rows whose weight is above zero. Their cells may be noisy or empty."""

    X: Array  # with NaN in empty cells
    y: Array
    weight: Array
    errors: ErrorSpec  # the errors that are the same in every row
    cell_variance: Array | None  # the square of x_error_std: like X, and 0 in empty cells

    def take(self, indices: Array) -> "NoisyRows":
        """Return the rows at these positions, with their errors."""
        return replace(
            self,
            X=self.X[indices],
            y=self.y[indices],
            weight=self.weight[indices],
            cell_variance=None if self.cell_variance is None else self.cell_variance[indices],
        )

    @cached_property
    def n(self) -> float:
        """The sum of the weights, or Kish's effective sample size if that is larger.

        The first suits counts. The second suits weights that are fractions of a whole.
        """
        total = self.weight.sum()
        return float(max(total, total**2 / (self.weight @ self.weight)))

    @cached_property
    def is_exact(self) -> bool:
        """Whether no cell is noisy or empty, so that there is nothing to correct."""
        has_cell_errors = self.cell_variance is not None and self.cell_variance.any()
        return not (self.errors.noisy.any() or has_cell_errors or np.isnan(self.X).any())
