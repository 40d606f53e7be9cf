"""What an orthogonal fit keeps."""

from dataclasses import dataclass

import numpy as np

from ..._base.partial_fit_state import Running
from ..._base.relation import NewRows
from ..._blocks.rows import Partition
from ..._families.linear.record import LinearRecord
from ..._utils.linalg import Array, psd_inverse


@dataclass(frozen=True, kw_only=True, eq=False)
class OrthogonalRecord(LinearRecord):
    """A linear fit whose errors were estimated, but for their shape."""

    running: Running  # the sums that ``partial_fit`` continues
    error_scale_: float
    error_covariance_: Array
    x_error_variance_: Array
    y_error_variance_: Array | float
    error_shape: Array  # the error covariance as stated

    def attributes(self) -> dict[str, object]:
        return {**super().attributes(), "n_samples_seen_": self.running.scan.n_rows}

    def nearest_points(self, rows: Partition) -> Array:
        """Return the X of each row's nearest point on the relation (Gleser 1978, equation 2.9)."""
        coef = self.coefficients.coef
        n_targets = len(coef)
        relation = np.vstack([-coef.T, np.eye(n_targets)])
        # The gain regresses the errors of X on the residuals.
        with_residual = self.error_shape @ relation
        gain = with_residual[:-n_targets] @ psd_inverse(relation.T @ with_residual)
        points = []
        for block in rows.blocks():
            residual = block.y - self.mean(NewRows(block.X))
            points.append(block.X - residual @ gain.T)
        return np.vstack(points)
