"""The sandwich for rows in memory, whose scores are given as an array.

`sandwich.py` passes over blocks of rows, and needs a linear `Design`. Here the allowances for
weights, leverage and clusters are made on whole arrays. A single fit needs only
`sandwich_in_memory`. A method that combines several fits, unit by unit, calls its steps.

Throughout, ``rows`` are the positions of a fit's rows in the sample, ``scores`` are those of one
copy of each, and ``z`` is their ``(rows, k)`` design, whitened so that the weighted sum of z z' is
the identity.
"""

import numpy as np

from .._utils.linalg import Array
from .clusters import FULL_LEVERAGE, group_rows
from .sampling_units import SamplingUnits
from .satterthwaite import CovarianceEstimate


def sandwich_in_memory(
    units: SamplingUnits,
    bread: Array,
    scores: Array,
    z: Array,
    *,
    leverage: bool,
    residual_variance: float,
) -> CovarianceEstimate:
    """Return the covariance of a fit to all the rows: HC3 with ``leverage``, and otherwise HC1.

    The weights are counts, and ``bread`` is the inverse of the summed derivative of the scores. A
    unit that determines a parameter alone shows no scatter, and is given ``residual_variance``.
    """
    rows = np.arange(len(scores))
    n_clusters = 0 if units.labels is None else len(units.copies)
    if leverage:
        if n_clusters:
            by_unit, sole_directions = leave_clusters_out(units, rows, scores, z)
        else:
            by_unit, is_full = leave_rows_out(units, rows, scores, z)
            sole_directions = z[is_full].T @ z[is_full]
        meat = sum_of_squares(units, by_unit) + residual_variance * sole_directions
    else:
        n = float(units.weight.sum())
        meat = sum_of_squares(units, units.totals(rows, scores))
        meat *= small_sample_factor(n, n - z.shape[1], n_clusters)
    return CovarianceEstimate(bread @ meat @ bread.T, n_clusters)


def leave_rows_out(
    units: SamplingUnits, rows: Array, scores: Array, z: Array
) -> tuple[Array, Array]:
    """Return each unit's score over 1 - leverage, and a mask of the rows whose leverage is 1."""
    leverage = (z * z).sum(axis=1) * left_out_weight(units, rows)
    is_full = leverage >= FULL_LEVERAGE
    return units.totals(rows, scores / np.where(is_full, 1, 1 - leverage)[:, None]), is_full


def left_out_weight(units: SamplingUnits, rows: Array) -> Array:
    """Return the weight that leaves with a row: one copy's, or all if its count is below 1."""
    return np.minimum(units.weight[rows], units.copy_weight[rows])


def leave_clusters_out(
    units: SamplingUnits, rows: Array, scores: Array, z: Array, n_targets: int = 1
) -> tuple[Array, Array]:
    """Return each cluster's score times ``inv(I - z'z)``, and the directions that one determines.

    A cluster's leverage is a matrix, so the scores, ``(rows, n_targets * k)``, must be in the
    coordinates of z. The directions come as a ``(k, k)`` projection.
    """
    weight = units.weight[rows, None]
    clusters = group_rows(units.unit[rows], scores * weight, z * np.sqrt(weight))
    sums, sole_directions = clusters.left_out(n_targets)
    by_unit = np.zeros((len(units.copies), scores.shape[1]))
    by_unit[clusters.labels] = sums
    return by_unit, sole_directions


def sum_of_squares(units: SamplingUnits, by_unit: Array) -> Array:
    """Return the sum of the outer products of the units' scores, or of their influences."""
    return (by_unit.T * units.copies) @ by_unit


def small_sample_factor(n: float, dof: float, n_clusters: int) -> float:
    """Return the factor for a sandwich without leverage: HC1's, or Stata's for clusters."""
    if n_clusters:
        return n_clusters / max(n_clusters - 1, 1) * (n - 1) / dof
    return n / dof
