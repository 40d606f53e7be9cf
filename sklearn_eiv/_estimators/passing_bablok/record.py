"""What a Passing-Bablok fit keeps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.relation import NewRows
from ..._blocks.rows import Block, block_slices
from ..._diagnostics.uneven_scatter import spread_line
from ..._families.linear.record import LinearRecord
from ..._families.method_comparison import Line, Pairs, line_record
from ..._utils.linalg import Array
from ..._utils.params import check_level
from ...exceptions import UnavailableError
from ...results import Summary, p_clause
from .linearity import linearity_pvalue
from .solver import RankFit

_LINEARITY_LEVEL = 0.05
_RANKS = "Passing and Bablok's intervals come from ranks. Fit with cov_type='bootstrap'."


@dataclass(frozen=True, kw_only=True, eq=False)
class PassingBablokRecord(LinearRecord):
    linearity_pvalue_: float
    levels: Array  # those at which the classical intervals were found
    rank_limits: Array  # (levels, 2, 2)
    resamples: Array | None  # (2, any) the bootstrap's intercepts and slopes
    spread_line: Array  # the residuals' standard deviation: a floor, and a share of the fitted y

    def _percentiles(self, X: Array, confidence_level: float) -> Array:
        """Return limits of combinations ``(rows, 2)`` of the resamples' intercept and slope."""
        assert self.resamples is not None
        tails = (1 + check_level(confidence_level) * np.array([-1, 1])) / 2
        return np.vstack(
            [
                np.quantile(X[rows] @ self.resamples, tails, axis=1, method="weibull").T
                for rows in block_slices(len(X), self.resamples.shape[1])
            ]
        )

    def variance(self, rows: NewRows, observation: bool) -> Array:
        if rows.y_error_std is None:
            size = abs(self.coefficients.coef[0, 0]) or 1.0
            std = self.spread_line[0] + self.spread_line[1] * np.abs(self.mean(rows))
            rows = replace(rows, y_error_std=std / np.sqrt(1 + size))
        return super().variance(rows, observation)

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        """Return zeros: no errors were stated, and the fit does not use those it implies."""
        return np.zeros((len(block.X), 2, 2))

    def limits(self, rows: NewRows, confidence_level: float, observation: bool = False) -> Array:
        noisy = rows.observed if rows.x_error_std is None else rows.x_error_std.any()
        if observation or noisy or self.resamples is None:
            return super().limits(rows, confidence_level, observation)
        return self._percentiles(np.insert(rows.X, 0, 1, axis=1), confidence_level)[:, None]

    def intervals(self, confidence_level: float) -> Array:
        if self.resamples is not None:
            return self._percentiles(np.eye(2), confidence_level)[None]
        if not len(self.levels):
            return super().intervals(confidence_level)
        matches = np.isclose(self.levels, check_level(confidence_level), rtol=1e-12, atol=0)
        if not matches.any():
            raise UnavailableError(
                f"These intervals need the rows, so fit finds them, at the confidence_levels "
                f"{self.levels.tolist()}. Add {confidence_level} to those, and fit again."
            )
        return self.rank_limits[matches][:1].copy()

    def summary(self, title: str, confidence_level: float) -> Summary:
        table = super().summary(title, confidence_level)
        if not len(self.levels):
            return table
        lower, upper = self.intervals(confidence_level)[0].T
        figures = {**table.statistics, "Covariance": "none; the intervals come from ranks"}
        return replace(table, lower=lower, upper=upper, statistics=figures)


def _covariance(centre: float, resamples: Array | None) -> Array:
    """Return the resamples' covariance of the line's height at the centre, and its slope."""
    if resamples is None:
        return np.full((2, 2), np.nan)
    return np.cov([[1, centre], [0, 1]] @ resamples)


def rank_record(
    pairs: Pairs,
    x: Array,
    y: Array,
    fit: RankFit,
    levels: Array,
    resamples: Array | None,
    notes: list[Warning],
) -> PassingBablokRecord:
    """Return the record. ``levels`` is empty unless the intervals are the classical ones."""
    linearity = np.nan
    spread = np.zeros(2)
    residual_variance = 0.0
    if np.isfinite(fit.slope):
        linearity = linearity_pvalue(x, y, fit.intercept, fit.slope)
        fitted = fit.intercept + fit.slope * x
        spread = spread_line(np.abs(fitted), np.abs(y - fitted))
        residual_variance = np.mean((spread[0] + spread[1] * np.abs(fitted)) ** 2)
    # The method takes the variance of y's error to be the slope times that of x's.
    size = abs(fit.slope) if 0 < abs(fit.slope) < np.inf else 1.0
    line = Line(
        intercept=fit.intercept,
        slope=fit.slope,
        covariance=_RANKS if len(levels) else partial(_covariance, pairs.centre[0], resamples),
        error_variances=residual_variance / (size + size**2) * np.array([1, size]),
        error_model="Errors of any law, and of like size in x and y",
        notes=notes,
        statistics={"p for linearity": linearity},
    )
    record = line_record(pairs, line)
    if linearity < _LINEARITY_LEVEL:
        record.advice.append(
            f"The relation does not look straight (cusum test, {p_clause(linearity)}), so no one "
            "line may describe it. Compare the methods over a narrower range."
        )
    return PassingBablokRecord(
        **vars(record),
        linearity_pvalue_=linearity,
        levels=levels if np.isfinite(fit.slope) else levels[:0],
        rank_limits=fit.limits,
        resamples=resamples,
        spread_line=spread,
    )
