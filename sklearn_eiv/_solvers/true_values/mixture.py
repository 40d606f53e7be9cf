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
        variance = None if self.variance is None else self.variance[:, rows]
        if variance is not None and not variance.any():
            variance = None
        return Readings(
            self.w[:, rows], self.c[:, rows], self.constant, variance, self.weight[rows]
        )

    def blocks(self, n_components: int) -> Iterator[tuple[slice, "Readings"]]:
        """Few enough rows at a time for all components to stay in the cache."""
        q, d = len(self.w), len(self.c)
        width = n_components * max(d, q if self.variance is None else q * q // 2)
        step = max(100_000 // width, 32)
        for start in range(0, len(self), step):
            yield slice(start, start + step), self.take(slice(start, start + step))


def stacked_cholesky(matrices: Array) -> Array:
    """Lower factors of ``(q, q, ...)`` matrices. On small ones this is ten times LAPACK's speed."""
    root = np.zeros_like(matrices)
    for j in range(len(root)):
        column = matrices[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j])
        # A cell with no error leaves a pivot of zero, to within rounding.
        root[j:, j] = column / np.sqrt(np.where(column[0] > 1e-12, column[0], np.inf))
    return root


class Precision:
    """``P = (S_k + V)^-1`` for each component and row, as ``P = F'F``."""

    def __init__(self, spread: Array, rows: Readings) -> None:
        total, self.by_row = spread + rows.constant, rows.variance is not None
        if rows.variance is None:
            self.factor = np.linalg.inv(np.linalg.cholesky(total))  # (K, q, q)
            self.half_log = np.log(np.einsum("kii->ki", self.factor)).sum(axis=1)[:, None]
            return
        q, diagonal = len(rows.w), np.arange(len(rows.w))
        matrices = np.repeat(total.transpose(1, 2, 0)[..., None], len(rows), axis=3)
        matrices[diagonal, diagonal] += rows.variance[:, None]
        root = stacked_cholesky(matrices)
        self.factor = factor = np.zeros_like(root)  # (q, q, K, n)
        factor[diagonal, diagonal] = 1 / root[diagonal, diagonal]
        for i in range(1, q):
            factor[i, :i] = np.einsum(
                "l...,lj...->j...", root[i, :i] * -factor[i, i], factor[:i, :i]
            )
        self.half_log = np.log(factor[diagonal, diagonal]).sum(axis=0)

    def times(self, vectors: Array) -> Array:
        """P times ``(K, q, n)`` vectors."""
        if not self.by_row:
            return self.factor.swapaxes(1, 2) @ self.factor @ vectors
        half = np.einsum("ijkn,kjn->ikn", self.factor, vectors)
        return np.einsum("ijkn,ikn->kjn", self.factor, half)

    def totals(self, weight: Array) -> tuple[Array, Array]:
        """The sums over rows of P and of the squares of its diagonal, by ``(K, n)`` weights."""
        if not self.by_row:
            matrix, total = self.factor.swapaxes(1, 2) @ self.factor, weight.sum(axis=1)[:, None]
            return matrix * total[:, None], np.einsum("kii->ki", matrix) ** 2 * total
        by_component = self.factor.transpose(0, 2, 1, 3)
        total = ((by_component * weight[:, None]) @ by_component.swapaxes(2, 3)).sum(axis=0)
        diagonal = np.einsum("ijkn,ijkn->kjn", self.factor, self.factor)
        return total, (diagonal**2 @ weight[:, :, None])[:, :, 0]

    def remaining(self, spread: Array) -> Array:
        """``S - S P S``, as ``(q, q, K, n)``; n is 1 if all rows share it."""
        factor = self.factor if self.by_row else self.factor.transpose(1, 2, 0)[..., None]
        half = np.einsum("ijkn,kjl->ilkn", factor, spread)
        return spread.transpose(1, 2, 0)[..., None] - np.einsum("ijkn,ilkn->jlkn", half, half)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Probabilities over the first axis, and the log of what they were divided by."""
    peak = logs.max(axis=0)
    # The cut avoids subnormal numbers, which are slow.
    chances = np.exp(np.maximum(logs - peak, -50.0))
    total = chances.sum(axis=0)
    chances /= total
    return chances, peak + np.log(total)


class Posterior:
    """What a block's readings say of their components and true values."""

    def __init__(self, blend: list[Experts], rows: Readings) -> None:
        self.spread = np.concatenate([part.spread for part in blend])
        slopes = np.concatenate([part.slopes for part in blend])
        self.prior = (slopes.reshape(-1, len(rows.c)) @ rows.c).reshape(
            len(slopes), len(rows.w), -1
        )
        self.precision, residual = Precision(self.spread, rows), rows.w - self.prior
        self.pull = self.precision.times(residual)
        logs = [part.gate @ rows.c for part in blend]
        gates = [
            own - normalised(own)[1] + np.log(p.share) for own, p in zip(logs, blend, strict=True)
        ]
        density = self.precision.half_log - np.einsum("kin,kin->kn", residual, self.pull) / 2
        self.chance, self.log_density = normalised(np.concatenate(gates) + density)

    @property
    def means(self) -> Array:
        """Of x in each component, ``(K, q, n)``."""
        return self.prior + self.spread @ self.pull

    def expected(self, rate: Array) -> Array:
        """``E[x]``; for a column whose rate is not 0, ``log E[exp(rate x)] / rate``."""
        means, logged = self.means, rate != 0
        result = np.einsum("kn,kin->in", self.chance, means)
        if logged.any():
            variance = np.einsum("iikn->kin", self.precision.remaining(self.spread))[:, logged]
            own = rate[logged, None]
            logs = own * means[:, logged] + own**2 * variance / 2 + np.log(self.chance[:, None])
            result[logged] = normalised(logs)[1] / own
        return result

    def draws(self, uniform: Array, normal: Array) -> Array:
        """``(draws, q, n)`` values of x, from uniform ``(draws, n)`` and normal numbers."""
        means, root = self.means, stacked_cholesky(self.precision.remaining(self.spread))
        edges, rows = np.cumsum(self.chance, axis=0)[:-1], np.arange(means.shape[2])
        result = np.empty((len(uniform), *means.shape[1:]))
        for d, (pick, z) in enumerate(zip(uniform, normal, strict=True)):
            k = (edges < pick).sum(axis=0)
            own = root[:, :, k, rows if self.precision.by_row else 0]
            result[d] = means[k, :, rows].T + (own * z).sum(axis=1)
        return result
