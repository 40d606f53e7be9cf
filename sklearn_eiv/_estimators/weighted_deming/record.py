"""What a weighted Deming fit keeps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.rows import Block
from ..._covariance.satterthwaite import tails_of_rows
from ..._families.method_comparison import Line, Pairs, line_record
from ..._families.relative_errors import ProportionalRecord
from .solver import DemingFit, Problem, jackknife

# The plain jackknife's intervals are too short if the intercept rests on fewer effective rows than
# this, and those are under a third of all.
_FEW_EFFECTIVE_ROWS = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedDemingRecord(ProportionalRecord):
    x_relative_error_: float
    y_relative_error_: float


def deming_record(
    pairs: Pairs, block: Block, problem: Problem, fit: DemingFit, notes: list[Warning]
) -> WeightedDemingRecord:
    """Return the record of a fit, with the covariance that was asked for."""
    design = pairs.design
    cov_type = pairs.settings.cov_type
    height, slope = fit.line
    x_error, y_error = fit.relative_errors
    tails = None
    if cov_type and np.isfinite(slope) and fit.levels.all():
        weighted_columns = design.inner_columns(block.X) / fit.levels
        tails = tails_of_rows(weighted_columns, block.counts, design.to_parameters())
    line = Line(
        intercept=pairs.centre[1] + height - slope * pairs.centre[0],
        slope=slope,
        covariance=partial(jackknife, problem, fit.line),
        error_variances=fit.shares_of_level**2 * (block.counts @ fit.levels**2 / design.n),
        error_model=(
            f"Errors in proportion to the level; variance of x over y: {problem.ratio:.4g}"
        ),
        notes=notes,
        tails=tails if cov_type == "hc3" else None,
        statistics={"Relative error of x": x_error, "Relative error of y": y_error},
    )
    record = line_record(pairs, line)
    if cov_type == "jackknife" and tails:
        effective_rows = tails.known_dof[0]
        if effective_rows < min(_FEW_EFFECTIVE_ROWS, tails.most / 3):
            record.advice.append(
                f"About {effective_rows:.0f} of the lowest rows carry the intercept, so its "
                "interval and those at low levels cover a few points less than they claim. "
                "cov_type='hc3' allows for that."
            )
    return WeightedDemingRecord(
        **vars(record),
        n_iter_=fit.n_iter,
        shares=np.outer(fit.shares_of_level, problem.blend) if np.isfinite(slope) else None,
        x_relative_error_=float(x_error),
        y_relative_error_=float(y_error),
    )
