"""Rows as their expected true values, for tables with many, noisy or incomplete columns.

With C the columns' covariance and S that of their errors, a centred row w becomes
``w (I - inv(C) S)``. Least squares on such rows is the moment correction, and any penalty on them
is convex. Two things keep it steady. C's correlations are shrunk (Schäfer and Strimmer 2005), and
S is cut back wherever it claims more than a certain share of C, so nothing is ever indefinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array, variances
from .covariance import ColumnCovariance
from .rows import NoisyRows
from .shrinkage import MIN_SHRINKAGE, is_positive_definite, shrunk_correlations, shrunk_factors

MAX_DENSE = 1000  # columns of a wide table, beyond which no p x p matrix is made
# However few the rows, the error may be 1 / (1 + this) of the variance: about 77%.
_MAX_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class Calibrator:
    """The map from rows to their expected true values. Covariances are in standard units."""

    mean: Array
    scale: Array
    observed: ColumnCovariance  # C
    error: Array  # S as it was cut back: variances, or a covariance
    stated: Array  # the error variances before they were cut back
    most: float = 0.0  # the largest share of C that S claimed in any direction, if it was cut

    @cached_property
    def latent(self) -> ColumnCovariance:
        """The covariance of the true values, C - S."""
        return self.observed.minus(self.error)

    def without_rows(self) -> "Calibrator":
        """Return the same map, in a form from which the training rows cannot be recovered."""
        return replace(self, observed=self.observed.rotated())

    def _standardise(self, X: Array) -> tuple[Array, Array]:
        """Return X in standard units with 0 in its empty cells, and a mask of those cells."""
        empty = np.isnan(X)
        return np.where(empty, 0, (X - self.mean) / self.scale), empty

    def from_observed(self, X: Array) -> Array:
        """Return the expected true values of rows that are as noisy as the training rows."""
        z, empty = self._standardise(X)
        if empty.any():
            z = self.observed.conditional_mean(z, np.where(empty, np.inf, 0))
            X = np.where(empty, self.mean + z * self.scale, X)
        if not self.error.any():
            return X
        solved = self.observed.solve(z)
        if self.error.ndim == 1:
            return X - solved * self.error * self.scale
        return X - solved @ self.error * self.scale

    def from_true(self, X: Array, std: Array | None = None) -> Array:
        """Return the expected true values of rows that are exact, or have errors of size std."""
        z, empty = self._standardise(X)
        variance = np.where(empty, np.inf, 0 if std is None else (std / self.scale) ** 2)
        if not variance.any():
            return X
        expected = self.mean + self.latent.conditional_mean(z, variance) * self.scale
        return np.where(variance > 0, expected, X)


def max_error_share(rows: NoisyRows) -> float:
    """Return the largest share of the variance, in any direction, that is put down to error.

    The margin below 1 is of the order of the sampling error of C's eigenvalues, ``sqrt(p / n)``.
    """
    return 1 / (1 + min(np.sqrt(rows.X.shape[1] / rows.n), _MAX_MARGIN))


def fit_calibrator(rows: NoisyRows) -> Calibrator:
    """Estimate C, and cut S back to suit it."""
    n_rows, n_columns = rows.X.shape
    table = _standardise_columns(rows)
    error = _error_covariance(rows, table)
    stated = variances(error).copy()
    # Each column's error is capped first, which leaves the errors' correlations as they are.
    cap = max_error_share(rows)
    error *= _products(np.sqrt(cap / np.maximum(stated, cap)), error.ndim)

    is_very_wide = n_columns > MAX_DENSE
    if error.ndim == 1 and n_columns > n_rows and (table.present is None or is_very_wide):
        factors, diagonal = shrunk_factors(table.z / table.filled_share, table.weight, rows.n)
        # Where the cap binds, raising the diagonal does its work without an eigenproblem.
        min_diagonal = error / cap + MIN_SHRINKAGE + (1 - table.filled_share) / np.sqrt(rows.n)
        if is_very_wide or (min_diagonal <= diagonal).all():
            covariance = ColumnCovariance(factors, np.maximum(diagonal, min_diagonal))
            return Calibrator(table.mean, table.scale, covariance, error, stated)

    matrix = shrunk_correlations(table.z, table.present, table.weight, rows.n, error)
    error, largest_share = _cap_directions(error, matrix, cap)
    covariance = ColumnCovariance(matrix)
    return Calibrator(table.mean, table.scale, covariance, error, stated, largest_share)


@dataclass(frozen=True)
class _Standardised:
    """The training rows in standard units."""

    z: Array  # with 0 in empty cells
    weight: Array  # with a sum of 1
    present: Array | None  # which cells have values; None if all do
    filled_share: Array  # the weight of each column's values
    mean: Array
    scale: Array  # 1 for a constant column
    varies: Array  # which columns are not constant


def _standardise_columns(rows: NoisyRows) -> _Standardised:
    """Return the rows with each column centred and scaled by the values that it has."""
    X = rows.X
    n_columns = X.shape[1]
    weight = rows.weight / rows.weight.sum()
    present = ~np.isnan(X)
    is_complete = bool(present.all())
    filled_share = np.ones(n_columns) if is_complete else np.maximum(weight @ present, 1e-300)
    # Measuring from each column's first value leaves a constant column exactly zero.
    origin = np.nan_to_num(X[present.argmax(axis=0), np.arange(n_columns)])
    z = X - origin if is_complete else np.where(present, X - origin, 0)
    offset = weight @ z / filled_share
    z -= offset if is_complete else offset * present
    variance = np.einsum("i,ij,ij->j", weight, z, z) / filled_share
    varies = variance > 0
    scale = np.sqrt(np.where(varies, variance, 1))
    z /= scale
    return _Standardised(
        z, weight, None if is_complete else present, filled_share, origin + offset, scale, varies
    )


def _products(values: Array, ndim: int) -> Array:
    """Return the outer product of a vector with itself, or only its diagonal if ``ndim`` is 1."""
    return values * values if ndim == 1 else np.outer(values, values)


def _error_covariance(rows: NoisyRows, table: _Standardised) -> Array:
    """Return S in standard units, as a vector if it is diagonal. Constant columns get none."""
    spec = rows.errors
    ndim = spec.additive.ndim
    additive = spec.additive / _products(table.scale, ndim)
    independent = np.zeros(len(table.scale)) if spec.unreliability is None else spec.unreliability
    if rows.cell_variance is not None:
        mean_variance = table.weight @ rows.cell_variance / table.filled_share
        independent = independent + mean_variance / table.scale**2

    # Multiplicative noise acts as an additive error whose covariance is a share of E[w w'].
    noise_share = spec.share
    mean = table.mean / table.scale
    if ndim == 1:
        second_moment = 1 + mean**2
    else:
        independent = np.diag(independent)
        second_moment = np.outer(mean, mean)
        if noise_share.any():
            pair_share = np.outer(table.filled_share, table.filled_share)
            second_moment += (table.z.T * table.weight) @ table.z / pair_share
            np.fill_diagonal(second_moment, 1 + mean**2)
    return (additive + independent + noise_share * second_moment) * _products(table.varies, ndim)


def _cap_directions(error: Array, covariance: Array, cap: float) -> tuple[Array, float]:
    """Return S with no direction in which it passes ``cap`` of C, and its largest share before.

    That share is given as 0 if nothing had to be cut.
    """
    error_matrix = np.diag(error) if error.ndim == 1 else error
    if not error.any() or is_positive_definite(cap * covariance - error_matrix):
        return error, 0.0
    # S V = C V diag(shares). Taking C V from the left-hand side keeps the exact columns exact.
    shares, directions = linalg.eigh(error_matrix, covariance)
    too_large = shares > cap
    loadings = error_matrix @ directions[:, too_large] / shares[too_large]
    excess = (loadings * (shares[too_large] - cap)) @ loadings.T
    return error_matrix - excess, float(shares[-1])
