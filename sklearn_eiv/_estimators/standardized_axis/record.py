"""The standardised axis, and Pitman's (1939) test and interval for a ratio of variances."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.coefficients import critical_value
from ..._families.linear.record import LinearRecord
from ..._utils.linalg import Array
from ...results import Summary, TestResult, wald_result


@dataclass(frozen=True, kw_only=True, eq=False)
class AxisRecord(LinearRecord):
    """What a fit of the axis keeps."""

    correlation_: float
    correlation_pvalue: float
    relative_stderr: float  # of the slope, under the model
    pitman: bool  # whether the slope's interval is his

    def intervals(self, confidence_level: float) -> Array:
        limits = super().intervals(confidence_level)
        if self.pitman:
            critical = critical_value(self.covariance().dof[-1], confidence_level)
            factors = np.exp(np.arcsinh(critical * self.relative_stderr) * np.array([-1, 1]))
            limits[0, -1] = np.sort(self.coefficients.coef[0, 0] * factors)
        return limits

    def pitman_test(self, slope: float) -> TestResult:
        """Return the test that the residuals and the scores along this axis are uncorrelated."""
        table = self.coefficients
        if not table.coef[0, 0] * slope > 0:
            raise ValueError(
                f"Pitman's test takes the sign of the slope as known, and {slope:g} does not have "
                f"that of {table.coef[0, 0]:.6g}. The p-value in summary() tests for any relation."
            )
        gap = np.sinh(np.log(table.coef[0, 0] / slope))
        if self.relative_stderr:
            statistic = (gap / self.relative_stderr) ** 2
        else:
            # The points lie on a line, which either has this slope or does not.
            statistic = 0.0 if abs(gap) < 1e-12 else np.inf
        return wald_result(statistic, 1, table.naive_dof)

    def summary(self, title: str, confidence_level: float) -> Summary:
        # The slope is far from zero even if x and y are unrelated, so the correlation is tested.
        table = super().summary(title, confidence_level)
        return replace(table, pvalue=np.append(table.pvalue[:-1], self.correlation_pvalue))
