"""The sandwich's sums over a block of a long, plain table, in as few sweeps as they can take.

The scores are ``(x - centre) e + constant + x^2 * square + e^2 * by_residual``. Near the origin the
rows need not be centred: the centre and the constants are put right in the small matrix of sums.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._blocks.design import Design
from .._blocks.rows import Block
from .._utils.linalg import Array

_LEAST_ROWS = 200_000
_FARTHEST = 30  # spreads from the origin, which costs three digits


@dataclass(frozen=True)
class PlainScores:
    """Each has an entry for every term."""

    coef: Array
    constant: Array
    square: Array
    by_residual: Array | float = 0.0


@dataclass(frozen=True)
class Fused:
    """``known`` holds the directions whose degrees of freedom are wanted."""

    design: Design
    scores: PlainScores
    known: Array

    @property
    def applies(self) -> bool:
        design = self.design
        near = (np.abs(design.centre) <= _FARTHEST * design.spread).all()
        return design.moments.count >= _LEAST_ROWS and bool(near)

    @cached_property
    def _to_centred(self) -> Array:
        """From ``(e, 1, e^2, x e + x^2 square)`` to the level's score and the slopes'."""
        matrix = np.eye(len(self.scores.coef) + 3)[:, 2:]
        matrix[0], matrix[1] = np.append(1, -self.design.centre), np.append(0, self.scores.constant)
        matrix[2, 0], matrix[2, 1:] = 0, self.scores.by_residual
        return matrix

    @cached_property
    def _to_directions(self) -> Array:
        """From ``(1, x / spread)`` to z, and to z in the known directions."""
        design = self.design
        to_inner = np.vstack(
            [-design.centre @ design.whiten, design.whiten * design.spread[:, None]]
        )
        to_inner = design.with_level(np.eye(len(to_inner))[0], to_inner).T
        return np.vstack([to_inner, self.known @ to_inner]).astype(np.float32)

    def _leverage(self, X: Array) -> tuple[Array, Array]:
        """Single precision is ample for leverages near zero, and for degrees of freedom."""
        design, k = self.design, self.design.n_params
        rows = np.empty((X.shape[1] + 1, len(X)), np.float32)
        rows[0], rows[1:] = 1, X.T
        rows[1:] /= np.where(design.spread > 0, design.spread, 1).astype(np.float32)[:, None]
        z = self._to_directions @ rows
        z *= z
        return z[:k].sum(axis=0) / np.float64(design.n), np.einsum("ij,ij->i", z[k:], z[k:])

    def sums(self, block: Block) -> tuple[Array, Array] | None:
        """The meat, and the sums of w^2. None if the block needs the general way."""
        design, scores, X = self.design, self.scores, block.X
        if block.weight is not None:
            return None
        edge, squares = np.ones((3, len(X))), np.zeros(0)
        edge[0] = block.y[:, 0] - (design.y_centre[0] - design.centre @ scores.coef)
        edge[0] -= X @ scores.coef
        np.square(edge[0], out=edge[2])
        if design.leverage:
            with np.errstate(all="ignore"):
                leverage, squares = self._leverage(X)
            if not (leverage.max() < 0.01 and 1e-30 < squares.min() <= squares.max() < 1e30):
                return None
            edge /= 1 - leverage
        if scores.square.any():
            slopes = np.dot(edge[1, :, None], scores.square[None])
            slopes *= X
            slopes += edge[0, :, None]
            slopes *= X
        else:
            slopes = X * edge[0, :, None]
        total = np.empty((len(self._to_centred),) * 2)
        total[:3, :3], total[:3, 3:], total[3:, 3:] = (
            np.dot(edge, edge.T),
            np.dot(edge, slopes),
            np.dot(slopes.T, slopes),
        )
        total[3:, :3] = total[:3, 3:].T
        return self._to_centred.T @ total @ self._to_centred, squares.astype(np.float64)
