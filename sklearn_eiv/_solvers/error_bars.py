"""Inner coordinates for rows with error bars: ``z = (1, inner columns, scaled y)``."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._blocks.design import Design
from .._blocks.row_errors import row_errors
from .._blocks.rows import Block, Rows
from .._utils.linalg import Array


@dataclass(frozen=True)
class StatedErrors:
    """What the first pass knows of the errors of ``(x..., y)``."""

    constant: Array  # the covariance that goes with the per-row errors
    mean: Array  # the rows' mean covariance
    per_row: list[str]  # the arguments of fit that were given
    ranges: dict[str, tuple[float, float]]  # of the error bars and the weights
    words: str  # for the summary


@dataclass(frozen=True)
class Frame:
    """Inner coordinates, extended to y and to the errors."""

    design: Design
    constant: Array  # the error covariance that goes with the per-row errors
    independent: bool = False  # whether no row has correlated errors
    even: bool = False  # whether the error bars and the weights are each of one order of size
    least_variance: float = 0.0  # keeps v above zero where an exact cell meets a zero slope
    residual_scale: float | None = None  # if set, y gives way to its residual in this unit
    tilt: Array | float = 0.0  # of the inner slopes behind that residual, from least squares

    @property
    def n_removed(self) -> int:
        """The inner columns whose least-squares fit is taken out of y."""
        return self.design.n_exact if self.residual_scale is None else self.design.rank

    @property
    def removed(self) -> Array:
        """Their slopes."""
        return self.design.least_squares[: self.n_removed, 0] + self.tilt

    @cached_property
    def y_scale(self) -> float:
        """The spread of y about the exact columns."""
        design = self.design
        if self.residual_scale is not None:
            return self.residual_scale
        noisy = design.least_squares[design.n_exact :, 0]
        return float(np.sqrt(noisy @ noisy + design.residual_moment[0, 0])) or 1.0

    @cached_property
    def to_user(self) -> Array:
        """A relation -> its coefficients of the centred ``(x..., y)``, in the user's units."""
        design, first = self.design, int(self.design.fit_intercept)
        matrix = np.zeros((len(design.noisy) + 1, design.n_params + 1))
        matrix[:-1, first:-1], matrix[-1, -1] = design.whiten, 1 / self.y_scale
        exact = design.whiten[:, : self.n_removed] @ self.removed
        matrix[:-1, -1] = -exact / self.y_scale
        return matrix

    @property
    def n_exact(self) -> int:
        """The leading entries of a relation that carry no error, the intercept's among them."""
        return self.design.n_exact + self.design.fit_intercept

    def centred(self, block: Block) -> Array:
        """A block's ``(x..., y)`` about the centre, ``(p + 1, rows)``."""
        centred = np.empty((block.X.shape[1] + 1, len(block.X)))
        np.subtract(block.X.T, self.design.centre[:, None], out=centred[:-1])
        np.subtract(block.y.T, self.design.y_centre, out=centred[-1:])
        return centred

    def inner(self, centred: Array) -> Array:
        """z, ``(k + 1, rows)``."""
        z = self.to_user.T @ centred
        if self.design.fit_intercept:
            z[0] = 1
        return z

    def parameters(self, ratio: Array) -> tuple[float, Array]:
        """The level and inner slopes, from the coefficients of scaled y on the rest of z."""
        design, scaled = self.design, self.y_scale * ratio
        slopes = scaled[int(design.fit_intercept) :].copy()
        slopes[: self.n_removed] += self.removed
        return float(scaled[0]) if design.fit_intercept else 0.0, slopes

    def least_squares(self) -> Array:
        """The relation of the uncorrected fit."""
        noisy = self.design.least_squares[self.n_removed :, 0] / self.y_scale
        return np.concatenate([np.zeros(self.design.n_params - len(noisy)), -noisy, [1.0]])


@dataclass(frozen=True)
class Typical:
    """Moments that discount the rows whose errors swamp the spread of the data."""

    error: Array  # the mean error covariance of (x..., y)
    mean: Array  # of x
    covariance: Array  # of observed x


def typical_moments(rows: Rows, frame: Frame) -> Typical:
    """With constant errors these are the plain moments."""
    weight, error, first, second = rows.sum(partial(_discounted_sums, frame))
    shift = first / weight
    return Typical(
        error / weight, frame.design.centre + shift, second / weight - np.outer(shift, shift)
    )


def _discounted_sums(frame: Frame, block: Block) -> tuple[float, Array, Array, Array]:
    errors, x = row_errors(block, frame.constant), frame.centred(block)[:-1]
    precision = np.append((frame.design.whiten**2).sum(axis=1), frame.y_scale**-2)
    weight = block.counts / (1 + precision @ errors.diagonal()) ** 2
    return float(weight.sum()), errors.total(weight), x @ weight, (x * weight) @ x.T


def precisions(frame: Frame, relation: Array, scatter: float, block: Block) -> Array:
    """One over the variance of each row's residual, in the relation's units."""
    user = frame.to_user @ relation
    variance = np.abs(user @ row_errors(block, frame.constant).times(user)) + scatter
    return 1 / (variance + (frame.least_variance or 1e-30))
