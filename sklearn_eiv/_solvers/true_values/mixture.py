"""True values behind noisy readings, under a mixture of linear experts.

With c the columns that are conditioned on, ``x | c ~ sum_k softmax(G c)_k N(B_k c, S_k)``, and the
reading is ``w = x + u`` for a normal error of covariance V. Given the component, with
``P = (S + V)^-1`` and the pull ``u = P (w - B c)``, x has mean ``B c + S u`` and covariance
``S - S P S``. Rows lie on the last axis throughout.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array

EMPTY = 1e8  # the error variance of an empty cell, in units where errors are about 1
_BLOCK_CELLS = 100_000  # about what stays in the cache


@dataclass(frozen=True, eq=False)
class Experts:
    """One mixture. Several of different sizes are blended by their shares."""

    gate: Array  # (K, d)
    slopes: Array  # (K, q, d)
    spread: Array  # (K, q, q)
    share: float = 1.0


@dataclass(frozen=True)
class Readings:
    """Rows, in units where the errors are about 1."""

    w: Array  # (q, n)
    c: Array  # (d, n), the first of them ones
    constant: Array  # (q, q) the error covariance that all rows share
    variance: Array | None  # (q, n) what each cell adds to it
    weight: Array  # (n,)

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, rows: slice | Array) -> "Readings":
        """Return some of the rows."""
        variance = None if self.variance is None else self.variance[:, rows]
        if variance is not None and not variance.any():
            variance = None
        return Readings(
            self.w[:, rows], self.c[:, rows], self.constant, variance, self.weight[rows]
        )

    def blocks(self, n_components: int) -> Iterator[tuple[slice, "Readings"]]:
        """Yield few enough rows at a time for all components to stay in the cache."""
        q = len(self.w)
        width = n_components * max(len(self.c), q if self.variance is None else q * q // 2)
        step = max(_BLOCK_CELLS // width, 32)
        for start in range(0, len(self), step):
            yield slice(start, start + step), self.take(slice(start, start + step))


def stacked_cholesky(matrices: Array) -> Array:
    """Return the lower factors of ``(q, q, ...)`` matrices.

    On many small matrices this is ten times as fast as LAPACK.
    """
    root = np.zeros_like(matrices)
    for j in range(len(root)):
        column = matrices[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j])
        # A cell with no error leaves a pivot of zero, to within rounding.
        root[j:, j] = column / np.sqrt(np.where(column[0] > 1e-12, column[0], np.inf))
    return root


class Precision:
    """``P = (S_k + V)^-1`` for each component and row, as ``P = F'F``."""

    def __init__(self, spread: Array, rows: Readings) -> None:
        total = spread + rows.constant
        self.by_row = rows.variance is not None
        if rows.variance is None:
            self.factor = np.linalg.inv(np.linalg.cholesky(total))  # (K, q, q)
            self.half_log_det = np.log(np.einsum("kii->ki", self.factor)).sum(axis=1)[:, None]
            return
        q = len(rows.w)
        diagonal = np.arange(q)
        matrices = np.repeat(total.transpose(1, 2, 0)[..., None], len(rows), axis=3)
        matrices[diagonal, diagonal] += rows.variance[:, None]
        root = stacked_cholesky(matrices)
        # Forward substitution inverts all the triangular roots at once.
        self.factor = factor = np.zeros_like(root)  # (q, q, K, n)
        factor[diagonal, diagonal] = 1 / root[diagonal, diagonal]
        for i in range(1, q):
            factor[i, :i] = np.einsum(
                "l...,lj...->j...", root[i, :i] * -factor[i, i], factor[:i, :i]
            )
        self.half_log_det = np.log(factor[diagonal, diagonal]).sum(axis=0)

    def times(self, vectors: Array) -> Array:
        """Return P times ``(K, q, n)`` vectors."""
        if not self.by_row:
            return self.factor.swapaxes(1, 2) @ self.factor @ vectors
        half = np.einsum("ijkn,kjn->ikn", self.factor, vectors)
        return np.einsum("ijkn,ikn->kjn", self.factor, half)

    def totals(self, weight: Array) -> tuple[Array, Array]:
        """Return the sums over rows of P and of its squared diagonal, by ``(K, n)`` weights."""
        if not self.by_row:
            matrix = self.factor.swapaxes(1, 2) @ self.factor
            total = weight.sum(axis=1)[:, None]
            return matrix * total[:, None], np.einsum("kii->ki", matrix) ** 2 * total
        by_component = self.factor.transpose(0, 2, 1, 3)
        total = ((by_component * weight[:, None]) @ by_component.swapaxes(2, 3)).sum(axis=0)
        diagonal = np.einsum("ijkn,ijkn->kjn", self.factor, self.factor)
        return total, (diagonal**2 @ weight[:, :, None])[:, :, 0]

    def remaining(self, spread: Array) -> Array:
        """Return the posterior covariance ``S - S P S``, as ``(q, q, K, n)``.

        Here n is 1 if all rows share it.
        """
        factor = self.factor if self.by_row else self.factor.transpose(1, 2, 0)[..., None]
        half = np.einsum("ijkn,kjl->ilkn", factor, spread)
        return spread.transpose(1, 2, 0)[..., None] - np.einsum("ijkn,ilkn->jlkn", half, half)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Return probabilities over the first axis, and the log of what they were divided by."""
    peak = logs.max(axis=0)
    # The cut avoids subnormal numbers, which are slow.
    probabilities = np.exp(np.maximum(logs - peak, -50.0))
    total = probabilities.sum(axis=0)
    probabilities /= total
    return probabilities, peak + np.log(total)


class Posterior:
    """What a block's readings say of their components and true values."""

    def __init__(self, blend: list[Experts], rows: Readings) -> None:
        self.spread = np.concatenate([part.spread for part in blend])
        slopes = np.concatenate([part.slopes for part in blend])
        self.prior = (slopes.reshape(-1, len(rows.c)) @ rows.c).reshape(
            len(slopes), len(rows.w), -1
        )
        self.precision = Precision(self.spread, rows)
        residual = rows.w - self.prior
        self.pull = self.precision.times(residual)
        gates = []  # the log of each component's prior probability
        for part in blend:
            logits = part.gate @ rows.c
            gates.append(logits - normalised(logits)[1] + np.log(part.share))
        density = self.precision.half_log_det - np.einsum("kin,kin->kn", residual, self.pull) / 2
        self.membership, self.log_density = normalised(np.concatenate(gates) + density)

    @property
    def means(self) -> Array:
        """The posterior mean of x in each component, ``(K, q, n)``."""
        return self.prior + self.spread @ self.pull

    def expected(self, rate: Array) -> Array:
        """Return ``E[x]``, or for a column whose rate is not 0, ``log E[exp(rate x)] / rate``."""
        means = self.means
        result = np.einsum("kn,kin->in", self.membership, means)
        is_log = rate != 0
        if is_log.any():
            variance = np.einsum("iikn->kin", self.precision.remaining(self.spread))[:, is_log]
            rates = rate[is_log, None]
            log_moments = rates * means[:, is_log] + rates**2 * variance / 2
            result[is_log] = normalised(log_moments + np.log(self.membership[:, None]))[1] / rates
        return result

    def draws(self, uniform: Array, normal: Array) -> Array:
        """Return ``(draws, q, n)`` values of x, from uniform ``(draws, n)`` and normal numbers."""
        means = self.means
        roots = stacked_cholesky(self.precision.remaining(self.spread))
        edges = np.cumsum(self.membership, axis=0)[:-1]
        rows = np.arange(means.shape[2])
        result = np.empty((len(uniform), *means.shape[1:]))
        for draw, (pick, z) in enumerate(zip(uniform, normal, strict=True)):
            component = (edges < pick).sum(axis=0)
            root = roots[:, :, component, rows if self.precision.by_row else 0]
            result[draw] = means[component, :, rows].T + (root * z).sum(axis=1)
        return result
