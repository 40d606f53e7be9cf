"""The structural likelihood of rows with their own error covariances.

Given the exact columns z, a row's noisy columns and y are normal with mean ``A'z`` and covariance
``Psi + S``, for its error covariance S. The parameters are A and the lower Cholesky factor L of
Psi. The last row of L holds the slopes and the scatter's standard deviation, and the likelihood is
smooth as that passes through zero.

With ``P = (Psi + S)^-1`` and ``u = P (row - mean)``, a row's log-likelihood has the differentials

    d1 = u' dmean + tr((uu' - P) dPsi) / 2,
    d2 = -dmean' P dmean - 2 dmean' P dPsi u + tr(P dPsi (P / 2 - uu') dPsi).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import row_products
from ..._solvers.error_bars import Frame
from ..._utils.linalg import Array


@dataclass(frozen=True)
class Likelihood:
    """Minus the mean log-likelihood, in inner coordinates."""

    rows: Rows
    frame: Frame
    typical: Array  # a typical row's error covariance

    @property
    def size(self) -> int:
        """The number of noisy columns, and y."""
        return self.frame.design.n_params + 1 - self.frame.n_exact

    def unpack(self, point: Array) -> tuple[Array, Array]:
        """Return A and L."""
        split = self.frame.n_exact * self.size
        root = np.zeros((self.size, self.size))
        root[np.tril_indices(self.size)] = point[split:]
        return point[:split].reshape(-1, self.size), root

    def pack(self, mean: Array, root: Array) -> Array:
        """Return A and L as one point."""
        return np.append(mean, root[np.tril_indices(self.size)])

    def sums(self, point: Array) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the Hessian."""
        mean, root = self.unpack(point)
        k, d = mean.shape
        task = partial(_sums, self.frame, mean, root @ root.T)
        value, by_mean, by_psi, mean_mean, mean_psi, psi_psi = self.rows.sum(
            task, width=max(d, k) ** 2
        )

        # The sums are derivatives in Psi. The chain rule takes them to the entries (i, j) of L.
        i, j = np.tril_indices(d)
        half = np.eye(d)[:, None, i] * root[None, :, j]
        psi_by_root = (half + half.swapaxes(0, 1)).reshape(d * d, -1)
        mean_mean = mean_mean.reshape(k, k, d, d).transpose(0, 2, 1, 3).reshape(k * d, k * d)
        mean_psi = mean_psi.reshape(k, d, d, d).transpose(0, 2, 3, 1).reshape(k * d, d * d)
        psi_psi = psi_psi.reshape(d, d, d, d).transpose(2, 0, 1, 3).reshape(d * d, d * d)
        mean_root = mean_psi @ psi_by_root
        # Psi is quadratic in L, which adds a term for two entries in the same column of L.
        from_curvature = 2 * by_psi.reshape(d, d)[np.ix_(i, i)] * (j == j[:, None])
        root_root = psi_by_root.T @ psi_psi @ psi_by_root + from_curvature
        hessian = np.block([[mean_mean, mean_root], [mean_root.T, -root_root]])
        n = self.frame.design.n
        return -value / n, -np.append(by_mean, by_psi @ psi_by_root) / n, hessian / n

    def with_best_mean(self, point: Array) -> Array:
        """Return the point with the best A for its L. The likelihood is quadratic in A."""
        value, gradient, hessian = self(point)
        if not np.isfinite(value):
            return point
        k = self.frame.n_exact * self.size
        step = np.linalg.lstsq(hessian[:k, :k], gradient[:k], rcond=1e-15)[0]
        return np.append(point[:k] - step, point[k:])

    def value(self, mean: Array, psi: Array) -> float:
        """Return the value alone, at A and Psi."""
        total = self.rows.sum(partial(_value, self.frame, mean, psi), width=psi.size)
        return -total / self.frame.design.n

    def __call__(self, point: Array) -> tuple[float, Array, Array]:
        try:
            return self.sums(point)
        except np.linalg.LinAlgError:
            # A row with no errors has no density once the scatter is zero too.
            return np.inf, 0 * point, np.eye(len(point))


def _value(frame: Frame, mean: Array, psi: Array, block: Block) -> float:
    """Return a block's log-likelihood.

    It is taken in the columns' own units, as transforming each row's errors would cost the most.
    """
    k = frame.n_exact
    z = frame.inner(frame.centred(block)).T
    noisy_and_y = np.append(frame.design.kept[frame.design.n_exact :], -1)
    inverse = np.linalg.inv(frame.to_user[noisy_and_y, k:])
    residual = (z[:, k:] - z[:, :k] @ mean) @ inverse
    errors = row_errors(block, frame.constant).matrices()[:, noisy_and_y[:, None], noisy_and_y]
    root = np.linalg.cholesky(errors + inverse.T @ psi @ inverse)
    white = np.array(
        [solve_triangular(*pair, lower=True) for pair in zip(root, residual, strict=True)]
    )
    logs = 2 * (np.log(np.einsum("ijj->ij", root)).sum(axis=1) - np.linalg.slogdet(inverse)[1])
    return float(-block.counts @ (logs + (white**2).sum(axis=1) + len(psi) * np.log(2 * np.pi)) / 2)


def _standardised(frame: Frame, mean: Array, psi: Array, block: Block) -> tuple[Array, ...]:
    """Return each row's exact columns, its residuals, ``Psi + S``, P and u."""
    k = frame.n_exact
    z = frame.inner(frame.centred(block)).T
    exact = z[:, :k]
    residual = z[:, k:] - exact @ mean
    total = psi + row_errors(block, frame.constant).transformed(frame.to_user[:, k:])
    # A bar so huge that it switches its row off would leave the rest of the matrix to rounding.
    size = np.einsum("ijj->i", total)
    total += (1e-13 * size * (size > 1e12))[:, None, None] * np.eye(len(psi))
    precision = np.linalg.inv(total)
    return exact, residual, total, precision, np.einsum("ijk,ik->ij", precision, residual)


def row_scores(frame: Frame, mean: Array, root: Array, block: Block) -> Array:
    """Return the gradient of each row's log-likelihood in A and L."""
    exact, _, _, precision, u = _standardised(frame, mean, root @ root.T, block)
    i, j = np.tril_indices(len(root))
    by_root = (u[:, :, None] * u[:, None] - precision) @ root
    return np.hstack([row_products(exact, u), by_root[:, i, j]])


def _sums(frame: Frame, mean: Array, psi: Array, block: Block) -> tuple:
    """Return a block's log-likelihood, and the terms of d1 and d2 in the formulas above."""
    counts = block.counts
    exact, residual, total, precision, u = _standardised(frame, mean, psi, block)
    log_determinant = 2 * np.log(np.einsum("ijj->ij", np.linalg.cholesky(total))).sum(axis=1)
    value = (
        -counts @ (log_determinant + (u * residual).sum(axis=1) + len(psi) * np.log(2 * np.pi)) / 2
    )
    flat = precision.reshape(len(u), -1)
    outer = row_products(u, u)
    weighted = flat * counts[:, None]
    by_mean = row_products(exact, u)
    by_psi = (outer - flat) / 2
    return (
        value,
        counts @ by_mean,
        counts @ by_psi,
        row_products(exact, exact).T @ weighted,
        by_mean.T @ weighted,
        weighted.T @ (flat / 2 - outer),
    )
