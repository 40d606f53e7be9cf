"""Inner coordinates for rows with error bars: ``z = (1, inner columns, scaled y)``."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._core.blocks import Block, Rows
from .._core.design import Design
from .._core.linalg import Array
from .._core.row_errors import row_errors


@dataclass(frozen=True)
class Frame:
    """Inner coordinates, extended to y and to the errors."""

    design: Design
    constant: Array  # the error covariance that goes with the per-row errors
    independent: bool = False  # whether no row has correlated errors
    least_variance: float = 0.0  # keeps v above zero where an exact cell meets a zero slope

    @cached_property
    def y_scale(self) -> float:
        """The spread of y about the exact columns."""
        design = self.design
        noisy = design.least_squares[design.n_exact :, 0]
        return float(np.sqrt(noisy @ noisy + design.residual_moment[0, 0])) or 1.0

    @cached_property
    def to_user(self) -> Array:
        """A relation -> its coefficients of the centred ``(x..., y)``, in the user's units."""
        design, first = self.design, int(self.design.fit_intercept)
        matrix = np.zeros((len(design.noisy) + 1, design.n_params + 1))
        matrix[:-1, first:-1], matrix[-1, -1] = design.whiten, 1 / self.y_scale
        exact = design.whiten[:, : design.n_exact] @ design.least_squares[: design.n_exact, 0]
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
        slopes[: design.n_exact] += design.least_squares[: design.n_exact, 0]
        return float(scaled[0]) if design.fit_intercept else 0.0, slopes

    def least_squares(self) -> Array:
        """The relation of the uncorrected fit."""
        noisy = self.design.least_squares[self.design.n_exact :, 0] / self.y_scale
        return np.concatenate([np.zeros(self.n_exact), -noisy, [1.0]])


def typical_error(rows: Rows, frame: Frame) -> Array:
    """A mean error covariance that discounts the rows whose x errors swamp the spread of x."""
    total, weight = rows.sum(partial(_discounted_sums, frame))
    return total / weight


def _discounted_sums(frame: Frame, block: Block) -> tuple[Array, float]:
    errors, whiten = row_errors(block, frame.constant), frame.design.whiten
    weight = block.counts / (1 + (whiten**2).sum(axis=1) @ errors.diagonal()[:-1]) ** 2
    return errors.total(weight), float(weight.sum())
