"""What a weighted Deming fit keeps, and its check of the errors."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.rows import Partition
from ..._covariance.satterthwaite import tails_of_rows
from ..._diagnostics.uneven_scatter import spread_trend
from ..._families.method_comparison import Line, Pairs, line_record, unrelated
from ..._families.relative_errors import ProportionalRecord
from ..._utils.optimize import not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .solver import Problem, fit_line, jackknife


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedDemingRecord(ProportionalRecord):
    x_relative_error_: float
    y_relative_error_: float


def fit_record(pairs: Pairs, ratio: float, max_iter: int, tol: float) -> WeightedDemingRecord:
    """Fit the line. ``ratio`` is the variance of x's error over that of y's."""
    rows, design = pairs.data.rows, pairs.design
    assert isinstance(rows, Partition)
    block = rows.counted(slice(0, len(rows)))
    assert block is not None
    x, y = (values[:, 0] for values in design.centred(block))
    problem = Problem(x, y, block.counts, pairs.centre, ratio, design.fit_intercept)
    (level, slope), n_iter, settled = found = fit_line(problem, max_iter, tol)
    with np.errstate(all="ignore"):
        levels = problem.levels(found[0])
        relative = (y - level - slope * x) / levels / np.sqrt(1 + ratio * slope**2)
        errors = np.sqrt(block.counts @ relative**2 / design.dof * np.array([ratio, 1]))
        own = errors * (block.counts @ levels) / (block.counts @ np.hstack([block.X, block.y]))
    notes = [] if settled else [not_converged(n_iter, max_iter)]
    doubts = unrelated(pairs.pvalue)
    if not doubts and design.residual_root.any():
        trend = spread_trend(levels, relative, block.counts)
        doubts = _not_proportional(trend, bool(levels.min() <= 0)) + _other_scale(slope, ratio)
    tails, cov_type = None, pairs.settings.cov_type
    if cov_type and np.isfinite(slope) and levels.all():
        z = design.inner_columns(block.X) / levels
        tails = tails_of_rows(z, block.counts, design.to_parameters())
    line = Line(
        intercept=pairs.centre[1] + level - slope * pairs.centre[0],
        slope=slope,
        covariance=partial(jackknife, problem, found[0]),
        error_variances=errors**2 * (block.counts @ levels**2 / design.n),
        error_model=f"Errors in proportion to the level; variance of x over y: {ratio:.4g}",
        notes=[*notes, *doubts],
        tails=tails if cov_type == "hc3" else None,
        statistics={"Relative error of x": own[0], "Relative error of y": own[1]},
    )
    record = line_record(pairs, line)
    if (
        cov_type == "jackknife"
        and tails
        and (rows_behind := tails.known_dof[0]) < min(10, tails.most / 3)
    ):
        record.advice.append(
            f"About {rows_behind:.0f} of the lowest rows carry the intercept, so its interval and "
            "those at low levels cover a few points less than they claim. cov_type='hc3' allows "
            "for that."
        )
    return WeightedDemingRecord(
        **vars(record),
        n_iter_=n_iter,
        shares=np.outer(errors, problem.blend) if np.isfinite(slope) else None,
        x_relative_error_=float(own[0]),
        y_relative_error_=float(own[1]),
    )


def _other_scale(slope: float, ratio: float) -> list[Warning]:
    """A ratio that was meant for one scale says something else when the units differ."""
    implied = abs(slope) * np.sqrt(ratio)
    message = (
        f"The slope is {slope:.4g}, so the methods are on different scales, and the stated ratio "
        f"makes x's relative error {implied:.3g} times y's. If that is not meant, convert y to the "
        "units of x, or state each variance in its own squared units."
    )
    differs = ratio and np.isfinite(slope) and not (0.5 < abs(slope) < 2 or 0.5 < implied < 2)
    return [ErrorModelWarning(cite("percentage-errors", message))] * bool(differs)


def _not_proportional(trend: float, below_zero: bool) -> list[Warning]:
    if trend > 1 / 3 and not below_zero:
        return []
    found = (
        "The line puts some true values at or below zero"
        if below_zero
        else f"As a share of the level, the lowest third of the rows scatter {1 / trend:.1f} times "
        "as much as the highest"
    )
    message = (
        f"{found}, so the errors are not in proportion to the level, and the lowest rows get too "
        "much weight. Use PassingBablokRegressor, OrthogonalEIVRegressor for errors of one size, "
        "or YorkRegressor with a bar for each row."
    )
    return [ErrorModelWarning(cite("percentage-errors", message))]
