"""The sandwich for rows in memory, whose scores are given as an array.

`sandwich.py` passes over blocks of rows, and needs a linear `Design`. Here there is none, and the
allowances for counts, leverage and clusters are made on whole arrays. A *unit* is what is sampled
independently: a row, or a cluster of rows.

One fit needs only `sandwich_in_memory`. A method that combines several fits unit by unit can call
its three steps: `unit_scores`, `sum_of_squares` and `small_sample_factor`.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import Array
from .clusters import FULL_LEVERAGE, ONE_CLUSTER, group_rows
from .satterthwaite import CovarianceEstimate


@dataclass(frozen=True)
class UnitScores:
    """The scores of the independent units."""

    scores: Array  # (units, n_targets * k) of one copy of each unit
    copies: Array  # (units,) how many independent copies each unit stands for
    labels: Array | None  # (units,) of the clusters, in order; None if the units are the rows
    # (k, k) the information from units that determine a parameter alone, and so show no scatter
    exactly_fitted: Array


def unit_scores(
    scores: Array,
    z: Array,
    counts: Array,
    labels: Array | None,
    *,
    leverage: bool,
    n_targets: int = 1,
) -> UnitScores:
    """Return each unit's score. With ``leverage`` it is the one that leaving the unit out gives.

    ``z`` is the ``(rows, k)`` design, in coordinates where the sum of ``counts * z z'`` is the
    identity. ``scores`` is ``(rows, n_targets * k)``, for one copy of each row; with clusters and
    leverage it must be in those coordinates too. Weights that are not counts belong inside
    ``scores`` and ``z``.
    """
    exactly_fitted = np.zeros((z.shape[1], z.shape[1]))
    if labels is not None:
        clusters = group_rows(labels, scores * counts[:, None], z * np.sqrt(counts)[:, None])
        totals = clusters.scores
        if leverage:
            totals, exactly_fitted = clusters.left_out(n_targets)
        return UnitScores(totals, np.ones(len(totals)), clusters.labels, exactly_fitted)
    if leverage:
        # One copy of a row is left out, or all of it if its count is below 1.
        hat_values = (z * z).sum(axis=1) * np.minimum(counts, 1)
        is_full = hat_values >= FULL_LEVERAGE
        scores = scores / np.where(is_full, 1, 1 - hat_values)[:, None]
        exactly_fitted = z[is_full].T @ z[is_full]
    return UnitScores(scores, counts, None, exactly_fitted)


def sum_of_squares(scores: Array, copies: Array) -> Array:
    """Return the meat: the sum of the outer products of the units' scores."""
    return (scores.T * copies) @ scores


def small_sample_factor(n: float, dof: float, n_clusters: int) -> float:
    """Return the factor for a sandwich without leverage: HC1's, or Stata's for clusters."""
    if n_clusters:
        return n_clusters / max(n_clusters - 1, 1) * (n - 1) / dof
    return n / dof


def sandwich_in_memory(
    bread: Array,
    scores: Array,
    z: Array,
    counts: Array,
    labels: Array | None,
    *,
    leverage: bool,
    residual_variance: float,
) -> CovarianceEstimate:
    """Return the covariance of one target's parameters: HC3 with ``leverage``, and else HC1.

    ``bread`` is the inverse of the summed derivative of the scores, and the other arrays are as
    `unit_scores` takes them. A unit that is fitted exactly is given ``residual_variance``.
    """
    units = unit_scores(scores, z, counts, labels, leverage=leverage)
    n_clusters = 0 if units.labels is None else len(units.labels)
    if n_clusters == 1:
        raise ValueError(ONE_CLUSTER)
    meat = sum_of_squares(units.scores, units.copies) + residual_variance * units.exactly_fitted
    matrix = bread @ meat @ bread.T
    if not leverage:
        n = float(counts.sum())
        matrix *= small_sample_factor(n, n - z.shape[1], n_clusters)
    return CovarianceEstimate(matrix, n_clusters)
