"""Rows as their expected true values, for tables with many, noisy or incomplete columns.

With C the columns' covariance and S that of their errors, a centred row w becomes
``w (I - inv(C) S)``. Least squares on such rows is the moment correction, and any penalty on them
is convex. Two things keep it steady. C's correlations are shrunk (Schäfer and Strimmer 2005), and
S is cut back wherever it claims more than a certain share of C, so nothing is ever indefinite.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array, variances
from .covariance import ColumnCovariance

MAX_DENSE = 1000  # columns of a wide table, beyond which no p x p matrix is made
_LEAST_SHRINKAGE = 1e-9  # for duplicated columns


@dataclass(frozen=True)
class Table:
    """The rows that count, and what is stated of their errors."""

    X: Array  # with NaN in empty cells
    y: Array
    weight: Array
    additive: Array  # variances (p,), or a covariance
    unreliability: Array  # (p,)
    factor_share: Array  # the same shape as either: v / (1 + v) of multiplicative noise
    row_variance: Array | None  # like X, and 0 in empty cells

    def take(self, rows: Array) -> "Table":
        own = None if self.row_variance is None else self.row_variance[rows]
        stated = self.additive, self.unreliability, self.factor_share
        return Table(self.X[rows], self.y[rows], self.weight[rows], *stated, own)

    @cached_property
    def n(self) -> float:
        """The rows that the weights count. Shares, which count none, stand for their spread."""
        total = self.weight.sum()
        return float(max(total, total**2 / (self.weight @ self.weight)))

    @property
    def cap(self) -> float:
        """The largest share of the variance, in any direction, that is put down to error."""
        return 1 / (1 + min(np.sqrt(self.X.shape[1] / self.n), 0.3))

    @cached_property
    def is_exact(self) -> bool:
        stated = self.additive, self.unreliability, self.factor_share, self.row_variance
        return not (any(np.any(part) for part in stated) or np.isnan(self.X).any())


@dataclass(frozen=True, eq=False)
class Calibrator:
    """Covariances are in standard units."""

    mean: Array
    scale: Array
    observed: ColumnCovariance
    error: Array  # variances, or a covariance, as cut back
    stated: Array  # the variances before that
    most: float = 0.0  # the largest share of C that S claimed in any direction, if it was cut

    @cached_property
    def latent(self) -> ColumnCovariance:
        return self.observed.less(self.error)

    def _standard(self, X: Array) -> tuple[Array, Array]:
        empty = np.isnan(X)
        return np.where(empty, 0, (X - self.mean) / self.scale), empty

    def of_observed(self, X: Array) -> Array:
        """From rows that are as noisy as the training rows."""
        z, empty = self._standard(X)
        if empty.any():
            z = self.observed.estimate(z, np.where(empty, np.inf, 0))
            X = np.where(empty, self.mean + z * self.scale, X)
        if not self.error.any():
            return X
        pull = self.observed.divide(z)
        return X - (pull * self.error if self.error.ndim == 1 else pull @ self.error) * self.scale

    def of_true(self, X: Array, std: Array | None = None) -> Array:
        """From true values, or from ones that have errors of their own."""
        z, empty = self._standard(X)
        variance = np.where(empty, np.inf, 0 if std is None else (std / self.scale) ** 2)
        if not variance.any():
            return X
        return np.where(variance > 0, self.mean + self.latent.estimate(z, variance) * self.scale, X)


def learn(table: Table) -> Calibrator:
    """Estimate C, and cut S back to suit it."""
    X, share, n = table.X, table.weight / table.weight.sum(), table.n
    seen, p = ~np.isnan(X), X.shape[1]
    complete = bool(seen.all())
    present = np.ones(p) if complete else np.maximum(share @ seen, 1e-300)
    origin = np.nan_to_num(X[seen.argmax(axis=0), np.arange(p)])
    z = X - origin if complete else np.where(seen, X - origin, 0)
    offset = share @ z / present
    z -= offset if complete else offset * seen
    variance = np.einsum("i,ij,ij->j", share, z, z) / present
    scale, mean = np.sqrt(np.where(variance > 0, variance, 1)), origin + offset
    z /= scale
    error = _stated_error(table, z, mean / scale, scale, present) * _square(variance > 0, table)
    stated = variances(error).copy()
    cap = table.cap
    cut = np.sqrt(cap / np.maximum(stated, cap))
    error *= cut**2 if error.ndim == 1 else np.outer(cut, cut)
    if error.ndim == 1 and p > len(X) and (complete or p > MAX_DENSE):
        factors = _factors(z / present, share, n)
        assert factors.own is not None
        # Where the cap binds, raising the diagonal does its work without an eigenproblem.
        least = error / cap + _LEAST_SHRINKAGE + (1 - present) / np.sqrt(n)
        if p > MAX_DENSE or (least <= factors.own).all():
            covariance = ColumnCovariance(factors.matrix, np.maximum(factors.own, least))
            return Calibrator(mean, scale, covariance, error, stated)
    matrix = _shrunk(z, None if complete else seen, share, n, error)
    error, most = _capped(error, matrix, cap)
    return Calibrator(mean, scale, ColumnCovariance(matrix), error, stated, most)


def _square(values: Array, table: Table) -> Array:
    """Products of a number for each column, shaped as the errors are."""
    return values * values if table.additive.ndim == 1 else np.outer(values, values)


def _stated_error(table: Table, z: Array, mean: Array, scale: Array, present: Array) -> Array:
    share = table.weight / table.weight.sum()
    own = table.unreliability
    if table.row_variance is not None:
        own = own + share @ table.row_variance / present / scale**2
    error = table.additive / _square(scale, table)
    if error.ndim == 1:
        return error + own + table.factor_share * (1 + mean**2)
    second = np.outer(mean, mean)
    if table.factor_share.any():
        second += (z.T * share) @ z / np.outer(present, present)
        np.fill_diagonal(second, 1 + mean**2)
    return error + np.diag(own) + table.factor_share * second


def _intensity(noise: float, signal: float, products: Array | None, n: float) -> float:
    """The correlations' summed sampling variances over their summed squares.

    That is added to every eigenvalue. In smooth spectra most of those of ``products`` are tiny and
    yet well known, and it would drown them, so it is kept within reach of their median.
    """
    intensity = min(noise / signal, 1.0) if signal > 0 else 1.0
    if products is not None and not _is_definite(products - intensity / 10 * np.eye(len(products))):
        values = np.linalg.eigvalsh(products)[::-1][: max(int(n) - 1, 1)]
        if (values := values[values > 1e-13 * values[0]]).size:
            intensity = min(intensity, 10 * float(np.median(values)))
    return max(intensity, _LEAST_SHRINKAGE)


def _factors(z: Array, share: Array, n: float) -> ColumnCovariance:
    """The shrunk covariance of a wide table, from sums over its rows alone."""
    factors, squares = z * np.sqrt(share)[:, None], z * z
    diagonal = share @ squares
    products = factors @ factors.T
    signal = (products**2).sum() - diagonal @ diagonal
    fourth = share @ (squares.sum(axis=1) ** 2 - (squares * squares).sum(axis=1))
    kept = 1 - _intensity((fourth - signal) / max(n - 1, 1), signal, products, n)
    return ColumnCovariance(factors * np.sqrt(kept), 1 - kept * diagonal)


def _shrunk(z: Array, seen: Array | None, share: Array, n: float, error: Array) -> Array:
    """The correlations, shrunk towards those that the errors alone would make."""
    root, squares = np.sqrt(share)[:, None], z * z
    matrix = (weighted := z * root).T @ weighted
    if seen is None:
        fourth = share @ (squares.sum(axis=1) ** 2 - (squares * squares).sum(axis=1))
        noise = (fourth - (matrix**2).sum() + (matrix.diagonal() ** 2).sum()) / max(n - 1, 1)
    else:
        both = (weighted := seen * root).T @ weighted
        spread = squares.T @ (seen * share[:, None])
        matrix /= np.sqrt(np.maximum(spread * spread.T, 1e-300))
        each = (weighted := squares * root).T @ weighted / np.maximum(both, 1e-300) - matrix**2
        each = np.maximum(each, 0) / np.maximum(n * both - 1, 1)
        noise = each.sum() - each.trace()
    products = matrix.copy() if seen is None else None
    target = np.zeros_like(matrix) if error.ndim == 1 else error.copy()
    for part in matrix, target:
        np.fill_diagonal(part, 1)
    matrix += _intensity(noise, ((matrix - target) ** 2).sum(), products, n) * (target - matrix)
    return matrix if seen is None else _lifted(matrix, (1 - share @ seen).mean() / np.sqrt(n))


def _lifted(matrix: Array, floor: float) -> Array:
    """Correlations from different rows need not hold together. Their small eigenvalues are known
    no better than the most negative one shows.
    """
    floor = max(floor, _LEAST_SHRINKAGE)
    if _is_definite(matrix - floor * np.eye(len(matrix))):
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, max(floor, -values[0]))) @ vectors.T


def _is_definite(matrix: Array) -> bool:
    return linalg.lapack.dpotrf(matrix, overwrite_a=True)[1] == 0


def _capped(error: Array, matrix: Array, cap: float) -> tuple[Array, float]:
    """S, with no direction in which it is more than ``cap`` of C, and the most that it was."""
    square = np.diag(error) if error.ndim == 1 else error
    if not error.any() or _is_definite(cap * matrix - square):
        return error, 0.0
    shares, directions = linalg.eigh(square, matrix)
    # S V = C V t, which keeps the exact columns exact.
    loadings = square @ directions[:, shares > cap] / shares[shares > cap]
    return square - (loadings * (shares[shares > cap] - cap)) @ loadings.T, float(shares[-1])
