"""What an additive fit keeps, and what its powers and products add to prediction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import comb

import numpy as np

from ..._base.relation import NewRows
from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._families.linear.streaming import MomentRecord
from ..._solvers.calibration import Calibration, calibrate
from ..._utils.linalg import Array, positive_part, unit_diagonal
from ..._utils.monomials import monomial_derivatives, monomials
from .hermite import Hermite, derivative_matrices
from .polynomial import error_directions, row_variances


@dataclass(frozen=True, kw_only=True, eq=False)
class AdditiveRecord(MomentRecord):
    """The first terms are the columns themselves."""

    residual_variance_: float
    corrected_r2_: float
    x_error_variance_: Array
    degree: int = 1

    def terms(self, X: Array, observed: bool = False) -> Array:
        return monomials(X, self.degree)

    def calibrated(self, rows: NewRows) -> Calibration:
        """Above degree 1 the true values, given the readings, are taken as normal."""
        std, p = rows.x_error_std, self.columns.count
        if self.degree == 1 or std is None or not std.any():
            return super().calibrated(rows)
        latent, observed = self.latent_covariance_[:p, :p], self.observed_covariance[:p, :p]
        mean = calibrate(rows.X, std, self.latent_mean_[:p], latent, observed, std[:0]).latent
        latent, scale = unit_diagonal(latent)
        error = (std / scale)[:, :, None] ** 2 * np.eye(p)
        total = positive_part(latent) + error + 1e-13 * np.eye(p)
        spread = (error - error @ np.linalg.solve(total, error)) * scale * scale[:, None]
        # Stein's identity gives the mean of each term from those of lower ones.
        powers, lower = monomial_derivatives(p, self.degree)
        terms = np.ones((len(mean), len(powers)))
        for i, j in enumerate((powers > 0).argmax(axis=1).tolist()[1:], 1):
            below = lower[i, j]
            steps = spread[:, j] * powers[below] * terms[:, lower[below]]
            terms[:, i] = mean[:, j] * terms[:, below] + steps.sum(axis=1)
        # The mean gradient and Hessian give the curve's variance, exactly so for a quadratic.
        first = derivative_matrices(p, self.degree, np.eye(p))
        slopes, low = first[:, :, 1:] @ self.coefficients.coef[0], terms[:, : first.shape[1]]
        gradient = low @ slopes.T
        bend = np.einsum("nl,jlk->njk", low, first[:, :, : first.shape[1]] @ slopes.T) @ spread
        variance = np.einsum("nj,njk,nk->n", gradient, spread, gradient)
        variance += np.einsum("njk,nkj->n", bend, bend) / 2
        return Calibration(terms[:, 1:], variance[:, None], np.zeros(1))

    def _column_errors(self, errors: Block | Partition, strict: bool) -> Array:
        """The columns' mean error covariance, or ones for those that have their own."""
        if unknown := set(errors.errors) - {"x_error_std", "y_error_std"}:
            raise ValueError(f"degree above 1 takes no {unknown.pop()}.")
        p, constant = self.columns.count, self.constant_beside(errors.errors, strict)
        return np.eye(p) if "x_error_std" in errors.errors else constant[:p, :p]

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        if self.degree == 1:
            yield from super().residuals(rows, target, strict)
            return
        p, table = self.columns.count, self.coefficients
        directions = error_directions(self._column_errors(rows, strict))
        sizes = [comb(p + d, d) for d in range(self.degree + 1)]
        hermite = Hermite.of(derivative_matrices(p, self.degree, directions), sizes)
        coef = table.params[0] if table.has_intercept else np.append(0, table.params)
        for block in rows.blocks(4 * len(coef)):
            v, std = row_variances(block, directions), block.errors.get("y_error_std")
            t = hermite.unbiased(np.column_stack([np.ones(len(block.X)), self.terms(block.X)]), v)
            pull = hermite.pull(t, v, coef)
            own = self.scatter_variance + (
                self.error_mean[-1, -1] if std is None else std[:, 0] ** 2
            )
            terms, excess = Block(t[:, 1:], block.y, block.weight, block.errors), pull @ coef
            total = partial(_error_total, hermite, t, v)
            yield Residuals(
                terms, block.y[:, 0] - t @ coef, pull[:, 1:], excess, excess + own, total
            )

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        if self.degree == 1:
            return super().point_errors(block, feature, target)
        errors, own = np.zeros((len(block.X), 2, 2)), block.errors
        for i, (name, j, k) in enumerate(
            [("x_error_std", feature, feature), ("y_error_std", 0, -1)]
        ):
            errors[:, i, i] = own[name][:, j] ** 2 if name in own else self.error_mean[k, k]
        return errors


def _error_total(hermite: Hermite, t: Array, v: Array, weight: Array) -> Array:
    return hermite.total(t, v, weight)[1:, 1:]
