"""The standardised axis, and Pitman's (1939) test and interval for a ratio of variances."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.coefficients import critical_value
from ..._blocks.rows import Block
from ..._covariance.jackknife import jackknife_covariance, jackknife_sums
from ..._families.linear.record import LinearRecord
from ..._families.method_comparison import Line, Pairs, line_record, unrelated
from ..._solvers.lines import products, standardized_axis
from ..._utils.linalg import Array
from ...results import Summary, TestResult, wald_result


@dataclass(frozen=True, kw_only=True, eq=False)
class AxisRecord(LinearRecord):
    correlation_: float
    correlation_pvalue: float
    relative_stderr: float  # of the slope, under the model
    pitman: bool  # whether the slope's interval is his

    def intervals(self, confidence_level: float) -> Array:
        limits = super().intervals(confidence_level)
        if self.pitman:
            reach = critical_value(self.covariance().dof[-1], confidence_level)
            factors = np.exp(np.arcsinh(reach * self.relative_stderr) * np.array([-1, 1]))
            limits[0, -1] = np.sort(self.coefficients.coef[0, 0] * factors)
        return limits

    def pitman_test(self, slope: float) -> TestResult:
        table = self.coefficients
        if not table.coef[0, 0] * slope > 0:
            raise ValueError(
                f"Pitman's test takes the sign of the slope as known, and {slope:g} does not have "
                f"that of {table.coef[0, 0]:.6g}. The p-value in summary() tests for any relation."
            )
        gap = np.sinh(np.log(table.coef[0, 0] / slope))
        exact = 0.0 if abs(gap) < 1e-12 else np.inf
        statistic = (gap / self.relative_stderr) ** 2 if self.relative_stderr else exact
        return wald_result(statistic, 1, table.naive_dof)

    def summary(self, title: str, confidence_level: float) -> Summary:
        """This slope is far from zero even if x and y are unrelated, so that is what is tested."""
        table = super().summary(title, confidence_level)
        return replace(table, pvalue=np.append(table.pvalue[:-1], self.correlation_pvalue))


def _changes(pairs: Pairs, sums: Array, slope: float, block: Block) -> tuple[Array, Array]:
    x, y = (values[:, 0] for values in pairs.design.centred(block))
    rest = sums[:, None] - np.minimum(block.counts, 1) * products(x, y)
    lines = standardized_axis(rest, np.sign(slope), pairs.design.fit_intercept)
    return jackknife_sums(lines - [[0], [slope]], block.counts)


def _jackknife(pairs: Pairs, x_std: float, y_std: float, slope: float) -> Array:
    n = pairs.design.n
    sums = n * np.array([1, 0, 0, x_std**2, 0, y_std**2])
    return jackknife_covariance(*pairs.data.rows.sum(partial(_changes, pairs, sums, slope)), n)


def fit_record(pairs: Pairs) -> AxisRecord:
    """Fit the axis."""
    design, r, (x, y) = pairs.design, pairs.correlation, pairs.centre
    left, x_std = abs(design.residual_root[0, 0]), design.spread[0]
    y_std = np.hypot(design.least_squares[0, 0], left)
    slope, unexplained = y_std / x_std * (-1 if r < 0 else 1), (left / (y_std or 1)) ** 2
    # The share of each variance that is error, 1 - |r|, with the divisor n - k.
    share = unexplained / (1 + abs(r)) * design.n / design.dof
    variances = np.array([2 * share * y_std**2 / design.n, slope**2 * unexplained / design.dof])
    pitman = pairs.settings.cov_type == "model"
    line = Line(
        intercept=y - slope * x,
        slope=slope,
        covariance=partial(np.diag, variances)
        if pitman
        else partial(_jackknife, pairs, x_std, y_std, slope),
        error_variances=share * np.array([x_std, y_std]) ** 2,
        error_model="Error variances in proportion to the variances of x and y",
        notes=unrelated(pairs.pvalue),
        statistics={"Correlation": r},
    )
    return AxisRecord(
        **vars(line_record(pairs, line)),
        correlation_=r,
        correlation_pvalue=pairs.pvalue,
        relative_stderr=float(np.sqrt(unexplained / design.dof)),
        pitman=pitman,
    )
