"""Ranks, quantiles, correlations and covariances, with weights or empty cells."""

import numpy as np

from .linalg import Array, positive_part, unit_diagonal


def mean_ranks(values: Array) -> Array:
    """Return ranks from 1, with their mean for equal values."""
    _, tie, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[tie]


def weighted_quantiles(values: Array, weight: Array, levels: Array) -> Array:
    """Return quantiles that interpolate between the middles of the rows' weights."""
    order = np.argsort(values, kind="stable")
    middles = np.cumsum(weight[order]) - weight[order] / 2
    return np.interp(levels * weight.sum(), middles, values[order])


def correlation(first: Array, second: Array, weight: Array) -> float:
    """Return the weighted correlation, which is 0 if either is constant."""
    if not (np.ptp(first) and np.ptp(second)):
        return 0.0
    first = first - weight @ first / weight.sum()
    second = second - weight @ second / weight.sum()
    return float(
        weight @ (first * second) / np.sqrt(weight @ first**2) / np.sqrt(weight @ second**2)
    )


def nearest_covariance(pairwise: Array) -> Array:
    """Return a valid covariance with these variances. One from different rows may not be."""
    correlation, scale = unit_diagonal(pairwise)
    return unit_diagonal(positive_part(correlation))[0] * scale * scale[:, None]


def pairwise_covariance(values: Array) -> Array:
    """The covariance of columns that hold NaN: each pair from the rows that have both."""
    known = ~np.isnan(values)
    centred = np.where(known, values - np.nanmean(values, axis=0), 0)
    return centred.T @ centred / np.maximum(known.T.astype(float) @ known - 1, 1)
