"""What a fit with intrinsic scatter keeps."""

from dataclasses import dataclass

import numpy as np

from ..._base.coefficients import critical_value
from ..._base.relation import NewRows
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Partition
from ..._families.error_bars import ErrorBarRecord
from ..._utils.linalg import Array, unit_diagonal
from .profile import Profile


@dataclass(frozen=True, kw_only=True, eq=False)
class ScatterRecord(ErrorBarRecord):
    scatter_std_: float
    log_likelihood_: float
    profile: Profile | None = None

    def scatter_limits(self, confidence_level: float) -> tuple[float, float]:
        """Return the confidence limits of the scatter's standard deviation."""
        covariance = self.covariance()
        critical = critical_value(covariance.joint_dof(), confidence_level)
        if self.profile is None:
            return (np.nan, np.nan) if np.isnan(covariance.inner).any() else (0.0, 0.0)
        return self.profile.interval(critical)

    def footer(self, confidence_level: float) -> dict[str, float | str | None]:
        scatter = f"{self.scatter_std_:.6g}"
        if self.profile is not None:
            scatter += " [{:.4g}, {:.4g}]".format(*self.scatter_limits(confidence_level))
        return {**self.statistics, "Intrinsic scatter": scatter}

    def latent(self, rows: Partition) -> list[Array]:
        linear = np.column_stack([np.eye(self.columns.count), self.coefficients.coef[0]])
        prior = linear.T @ self.latent_covariance_ @ linear
        prior[-1, -1] += self.scatter_variance
        # The ridge serves collinear exact columns, and exact rows when there is no scatter.
        prior, scale = unit_diagonal(prior)
        prior = prior + 1e-12 * np.eye(len(scale))
        to_standard = np.diag(1 / scale)
        mean = np.append(self.latent_mean_, self.mean(NewRows(self.latent_mean_[None])))
        constant = self.constant_beside(rows.errors, strict=True)
        result = []
        for block in rows.blocks(prior.size):
            errors = row_errors(block, constant).transformed(to_standard)
            centred = (np.hstack([block.X, block.y]) - mean) / scale
            shift = errors @ np.linalg.solve(prior + errors, centred[:, :, None])
            result.append(block.X - shift[:, :-1, 0] * scale[:-1])
        return result
