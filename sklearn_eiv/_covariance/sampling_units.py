"""The independent units of a sample in memory: its rows, or their clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.linalg import Array
from .clusters import ONE_CLUSTER


@dataclass(frozen=True, kw_only=True)
class SamplingUnits:
    """Rows whose weights are above zero."""

    weight: Array
    labels: Array | None = None  # of the clusters
    sampling: bool = True  # whether the weights are survey weights, and not counts
    reweighting: Array | float = 1.0  # a factor of the weights that is never a count

    @cached_property
    def copy_weight(self) -> Array:
        """The weight of one copy of each row."""
        return self.weight if self.sampling else np.ones(len(self.weight)) * self.reweighting

    @cached_property
    def unit(self) -> Array:
        """The unit that each row belongs to."""
        if self.labels is None:
            return np.arange(len(self.weight))
        distinct, unit = np.unique(self.labels, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError(ONE_CLUSTER)
        return unit

    @cached_property
    def copies(self) -> Array:
        """How many independent copies each unit stands for."""
        are_counts = self.labels is None and not self.sampling
        return self.weight / self.copy_weight if are_counts else np.ones(self.unit.max() + 1)

    def totals(self, rows: Array, values: Array) -> Array:
        """Return each unit's sum of the values that single copies of some rows have."""
        totals = np.zeros((len(self.copies), values.shape[1]))
        if self.labels is None:
            totals[rows] = values * self.copy_weight[rows, None]
        else:
            np.add.at(totals, self.unit[rows], values * self.weight[rows, None])
        return totals

    def size(self, rows: Array) -> float:
        """Return the number of observations in some rows."""
        return max(float((self.weight[rows] / self.copy_weight[rows]).sum()), len(rows))
