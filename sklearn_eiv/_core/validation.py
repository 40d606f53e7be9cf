"""Which error model pairs of readings and true values look like."""

import numpy as np
from scipy import special

from .linalg import Array, psd_inverse

_LEVEL = 0.002  # at which a model is ruled out
_MARGIN = 4.0  # of chi-square, by which another model must beat the additive one


def _misfit(error: Array, beside: Array) -> float:
    """The score test that an error has mean zero and no trend, which allows for uneven sizes."""
    scores = error[:, None] * np.column_stack([np.ones(len(error)), beside - beside.mean()])
    total = scores.sum(axis=0)
    return float(total @ psd_inverse(scores.T @ scores) @ total)


def _grows_with(error: Array, true: Array) -> bool:
    """Whether sizes in proportion to the true values fit better than equal ones.

    The likelihoods are Laplace's, which a few wild errors do not sway.
    """
    if error[true == 0].any() or not true.any():
        return False
    size, scale = np.abs(error[true != 0]), np.abs(true[true != 0])
    gain = np.log(size.mean()) - np.log((size / scale).mean()) - np.log(scale).mean()
    return bool(2 * len(size) * gain > _MARGIN)


def kind_of_error(observed: Array, true: Array) -> str:
    """One column's kind: exact, additive, multiplicative, berkson or biased."""
    error = observed - true
    if not error.any():
        return "exact"
    if len(np.union1d(observed, true)) <= 2:
        # A label can err only towards the other one, so its error always depends on the truth.
        return "biased"
    kind, classical = "additive", _misfit(error, true)
    if _grows_with(error, true):
        kind, classical = (
            "multiplicative",
            _misfit(error[true != 0] / true[true != 0], true[true != 0]),
        )
    berkson, limit = _misfit(error, observed), special.chdtri(2, _LEVEL)
    if berkson < limit and (berkson + _MARGIN < classical or classical >= limit):
        return "berkson"
    return kind if classical < limit else "biased"


def pairwise_covariance(values: Array) -> Array:
    """The covariance of columns that hold NaN: each pair from the rows that have both."""
    known = ~np.isnan(values)
    centred = np.where(known, values - np.nanmean(values, axis=0), 0)
    return centred.T @ centred / np.maximum(known.T.astype(float) @ known - 1, 1)
