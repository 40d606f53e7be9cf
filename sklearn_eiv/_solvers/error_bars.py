"""Inner coordinates for rows with error bars: ``z = (1, inner columns, scaled y)``.

A linear relation is a vector c with ``c'z = 0``, so y has a coefficient like any other column. A
row's residual is ``c'z``. Its variance is ``c'Sc``, where S is the error covariance of z.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._blocks.design import Design
from .._blocks.row_errors import row_errors
from .._blocks.rows import Block, Rows
from .._utils.linalg import Array

# This keeps the precision of a row with no error finite, in a frame that has no floor of its own.
_DEFAULT_VARIANCE_FLOOR = 1e-30


@dataclass(frozen=True)
class ErrorBarSummary:
    """What the first pass over the rows knows of the errors of ``(x..., y)``."""

    constant: Array  # the covariance that is added to every row's own errors
    mean: Array  # the rows' mean error covariance
    per_row: list[str]  # the names of the per-row arguments that fit was given
    ranges: dict[str, tuple[float, float]]  # of the error bars and the weights
    description: str  # for the summary

    @property
    def is_noisy(self) -> Array:
        """Whether each column of X has any error."""
        return self.mean.diagonal()[:-1] > 0


@dataclass(frozen=True)
class Frame:
    """A frame of coordinates: the design's inner columns, extended to y and to the errors.

    The last coordinate is y less its least-squares fit on the exact columns, over `y_scale`. If
    ``residual_scale`` is set, the fit on all columns is removed instead, and that is the scale.
    """

    design: Design
    constant: Array  # the error covariance that is added to every row's own errors
    independent: bool = False  # whether no row has correlated errors
    similar_rows: bool = False  # whether the error bars, and the weights, are of similar sizes
    variance_floor: float = 0.0  # keeps c'Sc above zero where an exact cell meets a zero slope
    residual_scale: float | None = None
    tilt: Array | float = 0.0  # added to the least-squares slopes that are removed from y

    @property
    def n_removed(self) -> int:
        """The number of inner columns whose least-squares fit is taken out of y."""
        return self.design.n_exact if self.residual_scale is None else self.design.rank

    @property
    def removed_slopes(self) -> Array:
        """The slopes of the fit that is taken out of y."""
        return self.design.least_squares[: self.n_removed, 0] + self.tilt

    @cached_property
    def y_scale(self) -> float:
        """The unit of the last coordinate: by default, the spread of y about the exact columns."""
        design = self.design
        if self.residual_scale is not None:
            return self.residual_scale
        noisy_slopes = design.least_squares[design.n_exact :, 0]
        return float(np.sqrt(noisy_slopes @ noisy_slopes + design.residual_moment[0, 0])) or 1.0

    @cached_property
    def to_user(self) -> Array:
        """The matrix that takes a relation to its coefficients of the centred ``(x..., y)``."""
        design = self.design
        first_slope = int(design.fit_intercept)
        removed_coef = design.whiten[:, : self.n_removed] @ self.removed_slopes
        matrix = np.zeros((len(design.noisy) + 1, design.n_params + 1))
        matrix[:-1, first_slope:-1] = design.whiten
        matrix[:-1, -1] = -removed_coef / self.y_scale
        matrix[-1, -1] = 1 / self.y_scale
        return matrix

    @property
    def n_exact(self) -> int:
        """The number of leading entries of z that carry no error, counting the intercept's."""
        return self.design.n_exact + self.design.fit_intercept

    def centred(self, block: Block) -> Array:
        """Return a block's ``(x..., y)`` about the centre, with shape ``(p + 1, rows)``."""
        centred = np.empty((block.X.shape[1] + 1, len(block.X)))
        np.subtract(block.X.T, self.design.centre[:, None], out=centred[:-1])
        np.subtract(block.y.T, self.design.y_centre, out=centred[-1:])
        return centred

    def inner(self, centred: Array) -> Array:
        """Return z, with shape ``(k + 1, rows)``, from the centred ``(x..., y)``."""
        z = self.to_user.T @ centred
        if self.design.fit_intercept:
            z[0] = 1
        return z

    def parameters(self, coef: Array) -> tuple[float, Array]:
        """Return the level and inner slopes, from the coefficients of scaled y on the rest of z."""
        fit_intercept = self.design.fit_intercept
        in_y_units = self.y_scale * coef
        level = float(in_y_units[0]) if fit_intercept else 0.0
        slopes = in_y_units[int(fit_intercept) :].copy()
        slopes[: self.n_removed] += self.removed_slopes
        return level, slopes

    def least_squares(self) -> Array:
        """Return the relation of the uncorrected fit."""
        slopes = self.design.least_squares[self.n_removed :, 0] / self.y_scale
        return np.concatenate([np.zeros(self.design.n_params - len(slopes)), -slopes, [1.0]])


@dataclass(frozen=True)
class TypicalMoments:
    """Moments that discount the rows whose errors swamp the spread of the data."""

    error: Array  # the mean error covariance of (x..., y)
    mean: Array  # of x
    covariance: Array  # of observed x


def typical_moments(rows: Rows, frame: Frame) -> TypicalMoments:
    """Return the discounted moments. With constant errors they are the plain ones."""
    weight, error_sum, x_sum, product_sum = rows.sum(partial(_discounted_sums, frame))
    shift = x_sum / weight
    return TypicalMoments(
        error=error_sum / weight,
        mean=frame.design.centre + shift,
        covariance=product_sum / weight - np.outer(shift, shift),
    )


def _discounted_sums(frame: Frame, block: Block) -> tuple[float, Array, Array, Array]:
    """Return the sum of the weights, and the weighted sums of the errors, of x and of xx'."""
    errors = row_errors(block, frame.constant)
    x = frame.centred(block)[:-1]
    inverse_spread = np.append((frame.design.whiten**2).sum(axis=1), frame.y_scale**-2)
    # The weight falls as the square of the error variance, so a huge error adds next to nothing.
    weight = block.counts / (1 + inverse_spread @ errors.diagonal()) ** 2
    return float(weight.sum()), errors.total(weight), x @ weight, (x * weight) @ x.T


def precisions(frame: Frame, relation: Array, scatter: float, block: Block) -> Array:
    """Return one over the variance of each row's residual, in the relation's units."""
    user_relation = frame.to_user @ relation
    errors = row_errors(block, frame.constant)
    variance = np.abs(user_relation @ errors.times(user_relation)) + scatter
    return 1 / (variance + (frame.variance_floor or _DEFAULT_VARIANCE_FLOOR))
