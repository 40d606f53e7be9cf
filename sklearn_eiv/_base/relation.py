"""The record of a regressor that has a formula: what prediction and the tools ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._blocks.residuals import Residuals
from .._blocks.rows import Block, Partition
from .._solvers.moment_conditions import twice_log_pvalue
from .._utils.linalg import Array
from .coefficients import Coefficients, critical_value
from .record import Record


class Scored(Protocol):
    """What the scorers ask of a fit. A `Relation` is one such."""

    @property
    def sampling(self) -> bool: ...
    @property
    def errors_are_additive(self) -> bool: ...
    def residuals_by_target(self, rows: Partition) -> list[list[Residuals]]: ...
    def error_model_score(self, rows: Partition) -> float: ...


@dataclass(frozen=True)
class NewRows:
    """A checked block of rows to predict."""

    X: Array
    observed: bool = False  # whether X is noisy as the training rows were; else it is true
    x_error_std: Array | None = None  # its own errors, which override that
    y_error_std: Array | None = None
    exposure: Array | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Relation(Record, ABC):
    """Results have the shape ``(rows, targets)``."""

    coefficients: Coefficients
    feature: int = 0  # the column that displays show unless told otherwise

    @abstractmethod
    def mean(self, rows: NewRows) -> Array:
        """The predictions."""

    @abstractmethod
    def variance(self, rows: NewRows, observation: bool) -> Array:
        """The variance of their errors, as estimates of the mean or of a new reading of y."""

    @abstractmethod
    def naive_mean(self, X: Array) -> Array:
        """The predictions of the uncorrected fit."""

    @abstractmethod
    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Pass over checked rows. Errors left out are the training rows' mean, unless strict."""

    @abstractmethod
    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        """The error covariance of one column and one target in each row, ``(rows, 2, 2)``."""

    @property
    def errors_are_additive(self) -> bool:
        """Whether each term is its true value plus an error that is unrelated to it."""
        return False

    def check_own_errors(self) -> None:
        """Raise if rows to predict cannot have additive errors of their own."""

    def interval_dof(self, rows: NewRows) -> float:
        return self.covariance().joint_dof()

    def limits(self, rows: NewRows, confidence_level: float, observation: bool = False) -> Array:
        """Intervals round the predictions, on a last axis."""
        std = np.sqrt(np.maximum(self.variance(rows, observation), 0))
        half = critical_value(self.interval_dof(rows), confidence_level) * std
        return self.mean(rows)[:, :, None] + half[:, :, None] * [-1, 1]

    def span(self) -> tuple[float, float]:
        """About where the first column's true values lay, for inverse prediction."""
        raise TypeError("This model does not keep where its rows lay, so it cannot be inverted.")

    def trace(self, X: Array) -> Array:
        """The relation at true values, ``(rows,)``: NaN, with no complaint, where it has none."""
        return self.mean(NewRows(X))[:, 0]

    def typical_row(self, X: Array) -> Array:
        """Where displays hold the columns that they do not show."""
        return X.mean(axis=0)

    def residuals_by_target(self, rows: Partition) -> list[list[Residuals]]:
        return [list(self.residuals(rows, t)) for t in range(len(self.coefficients.params))]

    def error_model_score(self, rows: Partition) -> float:
        """How well held-out rows bear out the stated errors. Higher is better."""
        return twice_log_pvalue(self.residuals_by_target(rows), self.sampling)
