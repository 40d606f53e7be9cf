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
    """What the scorers ask of a fit. Every `Relation` provides it."""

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
    """A fitted formula for the mean of y. Results have the shape ``(rows, targets)``."""

    coefficients: Coefficients
    feature: int = 0  # the column that displays show unless told otherwise

    @abstractmethod
    def mean(self, rows: NewRows) -> Array:
        """Return the predictions."""

    @abstractmethod
    def variance(self, rows: NewRows, observation: bool) -> Array:
        """Return the variance of the predictions' errors, for the mean or a new reading of y."""

    @abstractmethod
    def naive_mean(self, X: Array) -> Array:
        """Return the predictions of the uncorrected fit."""

    @abstractmethod
    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        """Yield the residuals of each block of checked rows.

        Errors that the rows lack are the training rows' mean. If ``strict``, they are required.
        """

    @abstractmethod
    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        """Return each row's error covariance of one column and one target, ``(rows, 2, 2)``."""

    @property
    def errors_are_additive(self) -> bool:
        """Whether each term is its true value plus an error that is unrelated to it."""
        return False

    def check_own_errors(self) -> None:
        """Raise if rows to predict cannot have additive errors of their own."""

    def interval_dof(self, rows: NewRows) -> float:
        """Return the degrees of freedom of the intervals at these rows."""
        return self.covariance().joint_dof()

    def limits(self, rows: NewRows, confidence_level: float, observation: bool = False) -> Array:
        """Return intervals round the predictions, with the limits on a last axis."""
        std = np.sqrt(np.maximum(self.variance(rows, observation), 0))
        half = critical_value(self.interval_dof(rows), confidence_level) * std
        return self.mean(rows)[:, :, None] + half[:, :, None] * [-1, 1]

    def span(self) -> tuple[float, float]:
        """Return the rough range of the first column's true values, for inverse prediction."""
        raise TypeError("This model does not keep where its rows lay, so it cannot be inverted.")

    def trace(self, X: Array) -> Array:
        """Return the mean at true values, ``(rows,)``. Where it is undefined it is quietly NaN."""
        return self.mean(NewRows(X))[:, 0]

    def typical_row(self, X: Array) -> Array:
        """Return the values at which displays hold the columns that they do not show."""
        return X.mean(axis=0)

    def residuals_by_target(self, rows: Partition) -> list[list[Residuals]]:
        """Return, for each target, the residuals of each block."""
        return [list(self.residuals(rows, t)) for t in range(len(self.coefficients.params))]

    def error_model_score(self, rows: Partition) -> float:
        """Return how well held-out rows bear out the stated errors. Higher is better."""
        return twice_log_pvalue(self.residuals_by_target(rows), self.sampling)
