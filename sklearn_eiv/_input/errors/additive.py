"""The stated errors of the additive model: their mean, their description and their checks."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.moments import Moments
from ..._solvers.corrected_moments import Restate, restate_variance
from ..._utils.linalg import Array, psd_inverse
from ..._utils.params import check_one_description
from ...exceptions import ErrorModelError
from ..columns import Columns
from .constant import check_covariances, describe, describe_covariance, read_cross_covariance
from .spec import ErrorSpec, with_y_errors


def with_xy_errors(spec: ErrorSpec, xy_error_covariance: object, targets: Columns) -> Array:
    """Return `ErrorSpec.constant`, with the covariances between the errors of X and y."""
    constant = with_y_errors(spec)
    cross = read_cross_covariance(xy_error_covariance, spec.columns, spec.noisy, targets)[:, 0]
    if cross.any():
        for name in ("xy_error_corr", "error_cov"):
            if name in spec.per_row:
                check_one_description(xy_error_covariance=cross, **{name: True})
        constant[-1, :-1] = constant[:-1, -1] = cross
    return constant


def noisy_columns(spec: ErrorSpec, error_total: Array | None) -> Array:
    """Return which columns have an error, given the sum of any per-row error covariances."""
    if error_total is None:
        return spec.noisy
    return spec.noisy | (error_total.diagonal()[:-1] > 0)


@dataclass(frozen=True)
class AdditiveErrors:
    """An `ErrorSpec` once the rows are known, as covariances of ``(x..., y)``."""

    spec: ErrorSpec
    constant: Array  # common to all rows; any per-row errors are added to it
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
        x_error = self.mean[:-1, :-1]
        if self.unreliability is not None:
            restate = partial(_restate_reliability, self.unreliability)
            description = describe("Reliability", 1 - self.unreliability, names, self.unreliability)
        elif "x_error_variance" in self.spec.stated:
            restate = partial(restate_variance, "x_error_variance", self.mean)
            description = describe_covariance("Additive error variance", x_error, names)
        else:
            restate = partial(restate_variance, "its mean error variance", self.mean)
            description = describe_covariance("Per-row errors, mean variance", x_error, names)
        if self.mean[-1, :-1].any():
            description += "; correlated with the error of y"
        if description and self.dof is not None:
            description += f"; estimated with {self.dof:g} degrees of freedom"
        return restate, description

    def check_cross_covariance(self, names: list[str]) -> None:
        """Raise if a constant x-y covariance is impossible, given the stated error variances."""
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
        """Return the least error variance of y that a constant x-y covariance allows.

        The errors' joint covariance is positive semi-definite only if that variance is at least
        ``s' S^-1 s``. Raise if this is more than the whole variance of y.
        """
        cross = self.constant[-1, :-1]
        if not cross.any():
            return 0.0
        least = float(cross @ psd_inverse(self.mean[:-1, :-1]) @ cross)
        variance = design.moments.covariance[-1, -1]
        if least > variance > 0:
            raise ErrorModelError(
                f"xy_error_covariance needs an error variance of at least {least:.6g} in y, whose "
                f"whole variance is {variance:.6g}. The largest value that would fit is "
                f"{np.sqrt(variance / least):.3g} times the stated one."
            )
        return least


def additive_errors(
    spec: ErrorSpec, constant: Array, mean: Array, moments: Moments, dof: float | None = None
) -> AdditiveErrors:
    """Return the errors, with the variances that reliabilities imply added to their ``mean``."""
    if spec.unreliability is not None:
        implied = spec.unreliability * moments.covariance.diagonal()[: spec.columns.count]
        mean = mean + np.diag(np.append(implied, 0))
    return AdditiveErrors(spec, constant, mean, dof)


def _restate_reliability(unreliability: Array, column: int, multiple: float) -> tuple[str, str]:
    """A `Restate` for a reliability, once the first argument is bound."""
    return (
        f"reliability is {1 - unreliability[column]:.6g}",
        f"the largest error that would fit is at a reliability just over "
        f"{1 - unreliability[column] * multiple:.6g}",
    )
