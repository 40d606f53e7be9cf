"""Which error model pairs of readings and true values look like."""

import numpy as np
from scipy import special

from ..exceptions import InputWarning
from .linalg import Array, psd_inverse
from .questions import cite

_LEVEL = 0.002  # at which a model is ruled out
_MARGIN = 4.0  # of chi-square, by which another model must beat the additive one


def _pvalue_of_trends(error: Array, others: Array) -> float:
    """Whether the error is related to other columns, as when one group reports too much."""
    others = others[:, np.ptp(others, axis=0) > 0]
    scores = (error - error.mean())[:, None] * (others - others.mean(axis=0))
    z = scores.sum(axis=0) / np.sqrt(np.maximum((scores**2).sum(axis=0), 1e-300))
    return float(2 * max(len(z), 1) * special.ndtr(-np.abs(z).max(initial=0)))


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


def kind_of_error(observed: Array, true: Array, exact: Array) -> str:
    """One column's kind: exact, additive, multiplicative, berkson or biased."""
    error = observed - true
    if not error.any():
        return "exact"
    if len(np.union1d(observed, true)) <= 2:
        # A label can err only towards the other one, so its error always depends on the truth.
        return "biased"
    if _pvalue_of_trends(error, exact) < _LEVEL:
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


def looks_filled(observed: Array, true: Array, name: str, label: object) -> list[Warning]:
    """A warning, if a column has a reference in every row because the unknown ones were filled."""
    if len(true) < 50 or np.isnan(true).any():
        return []
    values, counts = np.unique(true, return_counts=True)
    common, how = values[counts.argmax()], ""
    rest, others = np.mean(true != common), np.mean(observed != common)
    if rest < 0.4 * others and (len(values) > 2 or len(np.unique(observed)) <= 2):
        how = f"{1 - rest:.0%} of them are {common:g}"
    elif len(values) > 20 and np.mean(true == observed) > 0.5:
        how = f"{np.mean(true == observed):.0%} of them copy the reading"
    message = (
        f"{name} has a value in every row of column {label!r}, and {how}. All are taken as "
        "checked. If the unchecked rows were filled in, as fillna, get_dummies and astype(bool) "
        "do, the result is wrong: leave them NaN."
    )
    return [InputWarning(cite("gold-rows", message))] * bool(how)


def pairwise_covariance(values: Array) -> Array:
    """The covariance of columns that hold NaN: each pair from the rows that have both."""
    known = ~np.isnan(values)
    centred = np.where(known, values - np.nanmean(values, axis=0), 0)
    return centred.T @ centred / np.maximum(known.T.astype(float) @ known - 1, 1)
