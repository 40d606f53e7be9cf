"""The sandwich's sums over a block of a long, plain table, in as few sweeps as they can take.

With e the residual, the slopes' scores must have the form

    (x - centre) e + constant + x^2 * square + e^2 * by_residual

Near the origin the rows need not be centred: the centre and the constants are put right in the
small matrix of sums.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._blocks.design import Design
from .._blocks.rows import Block
from .._utils.linalg import Array

_MIN_ROWS = 200_000  # shorter tables take the general path, in double precision throughout
_MAX_OFFSET = 30  # of the centre from the origin, in spreads; its square costs three digits
# Below this leverage, its rounding in single precision hardly changes 1 / (1 - h).
_MAX_LEVERAGE = 0.01
# Sums within this range are far from overflow and underflow in single precision.
_MIN_SQUARES = 1e-30
_MAX_SQUARES = 1e30


@dataclass(frozen=True)
class PlainScores:
    """The coefficients, and the parts of the scores' formula. Each has an entry for every term."""

    coef: Array
    constant: Array
    square: Array
    by_residual: Array | float = 0.0


@dataclass(frozen=True)
class FastPath:
    """The sums of one target's sandwich, for blocks that have no weights."""

    design: Design
    scores: PlainScores
    directions: Array  # (any, k) those whose degrees of freedom are wanted

    @property
    def applies(self) -> bool:
        """Whether the table is long, and near enough to the origin to need no centring."""
        design = self.design
        near = (np.abs(design.centre) <= _MAX_OFFSET * design.spread).all()
        return design.moments.count >= _MIN_ROWS and bool(near)

    @cached_property
    def _to_centred(self) -> Array:
        """The map from ``(e, 1, e^2, x e + x^2 square)`` to the scores of the level and slopes."""
        matrix = np.eye(len(self.scores.coef) + 3)[:, 2:]
        matrix[0] = np.append(1, -self.design.centre)
        matrix[1] = np.append(0, self.scores.constant)
        matrix[2, 0] = 0
        matrix[2, 1:] = self.scores.by_residual
        return matrix

    @cached_property
    def _to_directions(self) -> Array:
        """The map from ``(1, x / spread)`` to the inner design z, and to z in each direction."""
        design = self.design
        to_inner = np.vstack(
            [-design.centre @ design.whiten, design.whiten * design.spread[:, None]]
        )
        to_inner = design.with_level(np.eye(len(to_inner))[0], to_inner).T
        return np.vstack([to_inner, self.directions @ to_inner]).astype(np.float32)

    def _leverage(self, X: Array) -> tuple[Array, Array]:
        """Return each row's leverage, and the sum of w^2 in each direction.

        Single precision is ample for leverages near zero, and for degrees of freedom.
        """
        design = self.design
        k = design.n_params
        rows = np.empty((X.shape[1] + 1, len(X)), np.float32)
        rows[0] = 1
        rows[1:] = X.T
        rows[1:] /= np.where(design.spread > 0, design.spread, 1).astype(np.float32)[:, None]
        z = self._to_directions @ rows
        z *= z
        return z[:k].sum(axis=0) / np.float64(design.n), np.einsum("ij,ij->i", z[k:], z[k:])

    def sums(self, block: Block) -> tuple[Array, Array] | None:
        """Return the meat and the sums of w^2, or None if the block needs the general path."""
        if block.weight is not None:
            return None
        design = self.design
        scores = self.scores
        X = block.X
        powers = np.ones((3, len(X)))  # of the residual: e, 1 and e^2
        powers[0] = block.y[:, 0] - (design.y_centre[0] - design.centre @ scores.coef)
        powers[0] -= X @ scores.coef
        np.square(powers[0], out=powers[2])
        squares = np.zeros(0)
        if design.leverage:
            with np.errstate(all="ignore"):
                leverage, squares = self._leverage(X)
            in_range = squares.min() > _MIN_SQUARES and squares.max() < _MAX_SQUARES
            if not (leverage.max() < _MAX_LEVERAGE and in_range):
                return None
            powers /= 1 - leverage
        if scores.square.any():
            # This is x (e + x square), formed in place.
            slopes = np.dot(powers[1, :, None], scores.square[None])
            slopes *= X
            slopes += powers[0, :, None]
            slopes *= X
        else:
            slopes = X * powers[0, :, None]
        total = np.empty((len(self._to_centred),) * 2)
        total[:3, :3] = np.dot(powers, powers.T)
        total[:3, 3:] = np.dot(powers, slopes)
        total[3:, :3] = total[:3, 3:].T
        total[3:, 3:] = np.dot(slopes.T, slopes)
        return self._to_centred.T @ total @ self._to_centred, squares.astype(np.float64)
