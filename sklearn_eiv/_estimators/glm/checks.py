"""Checks of the outcomes and the per-row errors of a logistic or Poisson fit."""

from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows
from ..._input.fit_data import Scan
from ..._solvers.glm import log_exposure
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning

# The sandwich estimates an outcome's variance from the rows that have it, and so needs several.
MIN_ROWS_PER_OUTCOME = 5

# Calibration gives every row the mean error. That misleads if the mean comes from few rows, both
# in number and as a share of all rows, and is large enough beside the column's variance to matter.
FEW_ROWS = 100
FEW_ROWS_SHARE = 0.05
NEGLIGIBLE_ERROR_SHARE = 0.1


def check_counts(block: Block) -> Array:
    """Raise if a count is negative or an exposure is 0. Return the total exposure and count."""
    least = block.y.min()
    if least < 0:
        raise ValueError(
            f"y holds a negative value ({least:.6g}), but counts and rates must be at least 0."
        )
    if not np.all(block.errors.get("exposure", 1)):
        raise ValueError("exposure is 0 in some rows, so they carry no information. Drop them.")
    exposure = np.sum(block.counts * np.exp(log_exposure(block)))
    return np.array([exposure, block.counts @ block.y[:, 0]])


def check_rare_outcomes(rows: Rows, classes: Array | None) -> list[Warning]:
    """Return a warning if too few rows have some class, or have a count above zero."""
    if classes is None:
        counts = rows.sum(_count_positive)
        outcome = "a count above zero"
    else:
        counts = rows.sum(partial(_count_classes, len(classes)))
        outcome = f"the class {classes.tolist()[counts.argmin()]!r}"
    if counts.min() >= MIN_ROWS_PER_OUTCOME:
        return []
    message = (
        f"Only {counts.min():g} row(s) have {outcome}, so the standard errors may be far too "
        "small. Merge so rare an outcome with another, or drop it."
    )
    return [IdentificationWarning(cite("too-few-rows", message))]


def _count_positive(block: Block) -> Array:
    """Return the number of rows whose y is above zero. Each counts at least once."""
    return np.array([np.maximum(block.counts, 1) @ (block.y[:, 0] > 0)])


def _count_classes(n_classes: int, block: Block) -> Array:
    """Return the number of rows in each class. Each counts at least once."""
    return np.bincount(block.y[:, 0].astype(int), np.maximum(block.counts, 1), n_classes)


def check_uneven_errors(rows: Rows, scan: Scan) -> list[Warning]:
    """Return a warning if the mean error variance, which calibration uses, comes from few rows."""
    if scan.error_total is None:
        return []
    totals = scan.error_total.diagonal()[:-1]
    squares = rows.sum(_squared_error_variances)
    # This is Kish's effective sample size, with a column's error variances as the weights.
    n_effective = np.divide(totals**2, squares, out=np.full(len(totals), np.inf), where=squares > 0)
    is_concentrated = n_effective < min(FEW_ROWS_SHARE * scan.n_rows, FEW_ROWS)

    moments = scan.moments
    variances = np.maximum(moments.covariance.diagonal()[:-1], 1e-300)
    is_large = totals / moments.weight / variances > NEGLIGIBLE_ERROR_SHARE
    if not (is_concentrated & is_large).any():
        return []
    message = (
        f"About {n_effective.min():.0f} rows hold most of a column's error. Calibration spreads "
        "that error over all rows, so the coefficients may be far off. Drop the rows whose errors "
        "are far larger than the rest."
    )
    return [ErrorModelWarning(cite("uneven-error-bars", message))]


def _squared_error_variances(block: Block) -> Array:
    """Return each column's weighted sum of squared error variances."""
    return block.counts @ block.errors["x_error_std"] ** 4
