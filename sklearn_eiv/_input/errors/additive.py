"""The stated errors of the additive model: in words, and whether they can hold together."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.moments import Moments
from ..._solvers.corrected_moments import Restate, restate_variance
from ..._utils.linalg import Array, psd_inverse
from ...exceptions import ErrorModelError
from .constant import check_covariances, describe, describe_covariance
from .spec import ErrorSpec


@dataclass(frozen=True)
class AdditiveErrors:
    """An `ErrorSpec` once the rows are known, as covariances of ``(x..., y)``."""

    spec: ErrorSpec
    constant: Array  # the part that goes with per-row errors
    mean: Array  # over the rows, the part from reliabilities included
    dof: float | None = None  # with which the errors were estimated

    @property
    def unreliability(self) -> Array | None:
        """``1 - reliability`` of each column, if that is how the errors were stated."""
        return self.spec.unreliability

    @property
    def per_row(self) -> list[str]:
        """The names of the per-row errors."""
        return self.spec.per_row

    def describe(self, names: list[str]) -> tuple[Restate, str]:
        """Return the errors in the user's terms: for `ErrorModelError`, and for the summary."""
        stated = "x_error_variance" in self.spec.stated
        if self.unreliability is not None:
            restate = partial(_restate_reliability, self.unreliability)
            words = describe("Reliability", 1 - self.unreliability, names, self.unreliability)
        else:
            name = "x_error_variance" if stated else "its mean error variance"
            restate = partial(restate_variance, name, self.mean)
            kind = "Additive error variance" if stated else "Per-row errors, mean variance"
            words = describe_covariance(kind, self.mean[:-1, :-1], names)
        if self.mean[-1, :-1].any():
            words += "; correlated with the error of y"
        if words and self.dof is not None:
            words += f"; estimated with {self.dof:g} degrees of freedom"
        return restate, words

    def check_cross_covariance(self, names: list[str]) -> None:
        """A constant x-y covariance must suit some error variance of y, or the stated one."""
        cross = self.constant[-1, :-1]
        if not cross.any():
            return
        exact = np.flatnonzero((cross != 0) & (self.mean.diagonal()[:-1] == 0))
        if exact.size:
            raise ValueError(
                f"xy_error_covariance is not 0 for column {names[exact[0]]!r}, which has no "
                "error. State its error variance too."
            )
        if "y_error_std" in self.per_row:
            check_covariances(self.mean[None], "The error covariance, with xy_error_covariance,")

    def least_y_error(self, design: Design) -> float:
        """The least error variance of y that goes with a constant x-y covariance."""
        cross = self.constant[-1, :-1]
        least = float(cross @ psd_inverse(self.mean[:-1, :-1]) @ cross) if cross.any() else 0.0
        if least > (variance := design.moments.covariance[-1, -1]) > 0:
            raise ErrorModelError(
                f"xy_error_covariance needs an error variance of at least {least:.6g} in y, whose "
                f"whole variance is {variance:.6g}. The largest value that would fit is "
                f"{np.sqrt(variance / least):.3g} times the stated one."
            )
        return least


def additive_errors(
    spec: ErrorSpec, constant: Array, mean: Array, moments: Moments, dof: float | None = None
) -> AdditiveErrors:
    """Add to the rows' ``mean`` error covariance what reliabilities take of their variances."""
    if spec.unreliability is not None:
        claimed = spec.unreliability * moments.covariance.diagonal()[: spec.columns.count]
        mean = mean + np.diag(np.append(claimed, 0))
    return AdditiveErrors(spec, constant, mean, dof)


def _restate_reliability(unreliability: Array, column: int, multiple: float) -> tuple[str, str]:
    return (
        f"reliability is {1 - unreliability[column]:.6g}",
        f"the largest error that would fit is at a reliability just over "
        f"{1 - unreliability[column] * multiple:.6g}",
    )
