"""What a Passing-Bablok fit keeps, and what it warns of."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.relation import NewRows
from ..._blocks.rows import Block, Partition, block_slices
from ..._diagnostics.uneven_scatter import spread_line
from ..._families.linear.record import LinearRecord
from ..._families.method_comparison import Line, Pairs, line_record, unrelated
from ..._utils.linalg import Array
from ..._utils.params import check_level
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning, UnavailableError
from ...results import Summary, p_clause
from .lattice import on_lattice
from .solver import Ranking, bootstrap_lines, intercept_at, kendall, linearity_pvalue

MAX_ROWS = 50_000_000
_RANKS = "Passing and Bablok's intervals come from ranks. Fit with cov_type='bootstrap'."
_BOTH_SIGNS = (
    "x has both signs, so the classical interval of the intercept is far too narrow: it may cover "
    "less than a quarter of the time. The slope's is unharmed. Use cov_type='bootstrap'."
)
_NO_WIDTH = (
    "So many pairs have the same slope that its interval has no width, on one side or both. The "
    "readings are rounded too coarsely for this method, which is then biased and overstates its "
    "precision. Use more digits, or WeightedDemingRegressor or OrthogonalEIVRegressor."
)
_UNBOUNDED = "There are too few distinct rows to bound the slope, so its interval is infinite."


@dataclass(frozen=True, kw_only=True, eq=False)
class PassingBablokRecord(LinearRecord):
    linearity_pvalue_: float
    levels: Array  # those at which the classical intervals were found
    rank_limits: Array  # (levels, 2, 2)
    resamples: Array | None  # (2, any) the bootstrap's intercepts and slopes
    spread_line: Array  # the residuals' standard deviation: a floor, and a share of the fitted y

    def _percentiles(self, X: Array, confidence_level: float) -> Array:
        """Of the resamples' combinations, with ``X`` as ``(rows, 2)``."""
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
        """None were stated, and the fit does not rest on those that it implies."""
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
        found = np.isclose(self.levels, check_level(confidence_level), rtol=1e-12, atol=0)
        if not found.any():
            raise UnavailableError(
                f"These intervals need the rows, so fit finds them, at the confidence_levels "
                f"{self.levels.tolist()}. Add {confidence_level} to those, and fit again."
            )
        return self.rank_limits[found][:1].copy()

    def summary(self, title: str, confidence_level: float) -> Summary:
        table = super().summary(title, confidence_level)
        if not len(self.levels):
            return table
        lower, upper = self.intervals(confidence_level)[0].T
        figures = {**table.statistics, "Covariance": "none; the intervals come from ranks"}
        return replace(table, lower=lower, upper=upper, statistics=figures)


def _copies(pairs: Pairs) -> tuple[Array, Array]:
    """x and y, with each row as often as its weight says."""
    rows = pairs.data.rows
    assert isinstance(rows, Partition)
    if pairs.design.n > MAX_ROWS:
        raise ValueError(
            f"There are {pairs.design.n:,.0f} rows, counting weights, and the limit is "
            f"{MAX_ROWS:,}."
        )
    block = rows.take(slice(0, len(rows)))
    x, y = block.X[:, 0], block.y[:, 0]
    if block.weight is None:
        return x, y
    if (block.weight % 1).any():
        raise ValueError("sample_weight counts copies of rows, so here it must be whole numbers.")
    return np.repeat(x, counts := block.weight.astype(np.int64)), np.repeat(y, counts)


def _covariance(centre: float, resamples: Array | None) -> Array:
    if resamples is None:
        return np.full((2, 2), np.nan)
    return np.cov([[1, centre], [0, 1]] @ resamples)


def _doubts(slope: float, limits: Array, exact: bool, both_signs: bool) -> list[Warning]:
    low, high = limits
    found = {
        _BOTH_SIGNS: both_signs and not exact,
        _NO_WIDTH: slope in (low, high) and np.isfinite(slope) and not exact,
        _UNBOUNDED: np.isinf([low, high]).any(),
    }
    return [
        IdentificationWarning(cite("passing-bablok-doubts", message))
        for message, holds in found.items()
        if holds
    ]


def fit_record(
    pairs: Pairs, levels: Array, n_resamples: int, rng: np.random.Generator
) -> PassingBablokRecord:
    """Fit the line. A falling one is the mirror image of that of -y."""
    (x, y), cov_type = _copies(pairs), pairs.settings.cov_type
    whole_x, whole_y = on_lattice(x, y)
    sign, pvalue = kendall(whole_x, whole_y)
    points = whole_x, -whole_y if sign < 0 else whole_y
    # The bootstrap suffers as much from ties, which the classical interval shows.
    levels = levels if cov_type == "ranks" else np.array([0.95] * bool(cov_type))
    ranking = Ranking.of(*points)
    slopes = sign * ranking.with_limits(levels)
    intercepts = np.array([intercept_at(x, y, slope) for slope in slopes])
    limits = np.sort(np.stack([intercepts[1:], slopes[1:]]).reshape(2, -1, 2).swapaxes(0, 1))
    intercept, slope, linearity, resamples = intercepts[0], slopes[0], np.nan, None
    spread, variance = np.zeros(2), 0.0
    notes = unrelated(pvalue) * bool(len(x) > 4 or pairs.design.residual_root.any())
    if np.isfinite(slope):
        linearity = linearity_pvalue(x, y, intercept, slope)
        fitted = intercept + slope * x
        spread = spread_line(np.abs(fitted), np.abs(y - fitted))
        variance = np.mean((spread[0] + spread[1] * np.abs(fitted)) ** 2)
        if cov_type == "bootstrap":
            resamples = bootstrap_lines(x, y, points, sign, n_resamples, rng)
        if not notes and not 0.5 < abs(slope) < 2 and ranking.pull_of_units(abs(slope)) > 1:
            message = (
                f"The slope is {slope:.4g}, and this method assumes that both measurements are on "
                "about one scale. Here the units move the slope by more than its standard error. "
                "Convert y to the units of x first."
            )
            notes.append(ErrorModelWarning(cite("passing-bablok-doubts", message)))
    if len(levels):
        middle, exact = (
            limits[np.abs(levels - 0.95).argmin(), 1],
            not pairs.design.residual_root.any(),
        )
        notes += _doubts(slope, middle, exact, cov_type == "ranks" and x.min() < 0 < x.max())
    levels = levels if cov_type == "ranks" else levels[:0]
    # The method takes the variance of y's error to be the slope times that of x's.
    size = abs(slope) if 0 < abs(slope) < np.inf else 1.0
    line = Line(
        intercept=intercept,
        slope=slope,
        covariance=_RANKS if len(levels) else partial(_covariance, pairs.centre[0], resamples),
        error_variances=variance / (size + size**2) * np.array([1, size]),
        error_model="Errors of any law, and of like size in x and y",
        notes=notes,
        statistics={"p for linearity": linearity},
    )
    record = line_record(pairs, line)
    if linearity < 0.05:
        record.advice.append(
            f"The relation does not look straight (cusum test, {p_clause(linearity)}), so no one "
            "line may describe it. Compare the methods over a narrower range."
        )
    return PassingBablokRecord(
        **vars(record),
        linearity_pvalue_=linearity,
        levels=levels if np.isfinite(slope) else levels[:0],
        rank_limits=limits,
        resamples=resamples,
        spread_line=spread,
    )
