"""Which kind of error pairs of readings and true values show, and whether it is classical."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._input.errors.measured import GIVE_TRUE_VALUES
from .._utils.linalg import Array, psd_inverse
from .._utils.statistics import mean_ranks
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning, IdentificationWarning
from . import gold_checks, wild_values

_LEVEL = 0.002  # at which a model is ruled out
_MARGIN = 4.0  # of chi-square, by which another model must beat the additive one

# With fewer pairs, the tests miss a reading that is shrunk by a quarter more often than not.
MIN_PAIRS = 30

# The chances that a classical error fails each test. Together they came to about 0.06 in
# simulation. A trend with the true value gets the most, as it does the most harm.
_TREND_LEVEL = 0.03
_MEAN_LEVEL = 0.005
_SIZE_LEVEL = 0.005
_OTHERS_LEVEL = 0.015
_GRID = 1e-3  # in standard deviations of the error


def _pvalue_of_trends(error: Array, others: Array) -> float:
    """Return the p-value that the error is unrelated to other columns, by Bonferroni's bound."""
    others = others[:, np.ptp(others, axis=0) > 0]
    scores = (error - error.mean())[:, None] * (others - others.mean(axis=0))
    z = scores.sum(axis=0) / np.sqrt(np.maximum((scores**2).sum(axis=0), 1e-300))
    return float(2 * max(len(z), 1) * special.ndtr(-np.abs(z).max(initial=0)))


def _misfit(error: Array, beside: Array) -> float:
    """Return the robust score statistic that an error has mean zero and no trend."""
    scores = error[:, None] * np.column_stack([np.ones(len(error)), beside - beside.mean()])
    total = scores.sum(axis=0)
    return float(total @ psd_inverse(scores.T @ scores) @ total)


def _grows_with(error: Array, true: Array) -> bool:
    """Tell whether sizes in proportion to the true values fit better than equal ones.

    The likelihoods are Laplace's, which a few wild errors do not sway.
    """
    if error[true == 0].any() or not true.any():
        return False
    size = np.abs(error[true != 0])
    scale = np.abs(true[true != 0])
    gain = np.log(size.mean()) - np.log((size / scale).mean()) - np.log(scale).mean()
    return bool(2 * len(size) * gain > _MARGIN)


def kind_of_error(observed: Array, true: Array, exact: Array) -> str:
    """Return the kind of one column's error: exact, additive, multiplicative, berkson or biased."""
    error = observed - true
    if not error.any():
        return "exact"
    if len(np.union1d(observed, true)) <= 2:
        # A label can err only towards the other one, so its error always depends on the truth.
        return "biased"
    if _pvalue_of_trends(error, exact) < _LEVEL:
        return "biased"
    if _grows_with(error, true):
        kind = "multiplicative"
        classical = _misfit(error[true != 0] / true[true != 0], true[true != 0])
    else:
        kind = "additive"
        classical = _misfit(error, true)
    # A classical error is unrelated to the true value, and a Berkson error to the reading.
    berkson = _misfit(error, observed)
    limit = special.chdtri(2, _LEVEL)
    if berkson < limit and (berkson + _MARGIN < classical or classical >= limit):
        return "berkson"
    return kind if classical < limit else "biased"


def _z_of_mean(scores: Array) -> float:
    """Return the mean of some scores in standard errors, which allow for uneven sizes."""
    return float(scores.sum() / (np.linalg.norm(scores) or 1.0))


def _z_of_trend(values: Array, beside: Array) -> float:
    return _z_of_mean((values - values.mean()) * (beside - beside.mean()))


def departures_from_classical(
    error: Array, true: Array, others: dict[str, Array], n_columns: int
) -> list[str]:
    """Return, in words, each way in which an error is not of mean zero and unrelated to the rest.

    ``others`` holds the other columns by their descriptions. The levels of the tests are shared
    among the ``n_columns`` that have errors.
    """

    def is_beyond(z: float, level: float) -> bool:
        return bool(2 * special.ndtr(-abs(z)) < level / n_columns)

    # Equal errors differ in their last digits, in a way that follows the true value. Ranks would
    # see that, so the errors are put on a grid.
    centred = np.round((error - np.median(error)) / (_GRID * error.std() or 1.0))
    ranks = mean_ranks(true)
    departures = []
    # Ranks have more power when the error has heavy tails, and less when only extremes are shrunk.
    trend = max(_z_of_trend(error, true), _z_of_trend(mean_ranks(centred), ranks), key=abs)
    if is_beyond(trend, _TREND_LEVEL):
        departures.append(f"{'rises' if trend > 0 else 'falls'} with the true value")
    if is_beyond(_z_of_mean(error), _MEAN_LEVEL):
        departures.append("does not have a mean of zero")
    size = mean_ranks(np.abs(centred))
    if is_beyond(_z_of_trend(size, ranks), _SIZE_LEVEL):
        departures.append("changes in size with the true value")
    for description, values in others.items():
        present = ~np.isnan(values)
        z = _z_of_trend(error[present], values[present]) if present.any() else 0.0
        if is_beyond(z, _OTHERS_LEVEL / len(others)):
            departures.append(f"is related to {description}")
    return departures


def variance_dof(error: Array) -> int:
    """Return the degrees of freedom of a chi-square that is as variable as the error's variance.

    Normal errors give about n - 1, which is the most that is returned. Heavy tails give fewer.
    """
    squares = (error - error.mean()) ** 2
    if not squares.std() > 0:
        return len(error) - 1
    dof = 2 * len(error) / (squares / squares.mean()).var()
    return int(np.clip(np.round(dof), 1, len(error) - 1))


def too_few_pairs(label: object, count: int) -> Warning:
    """Return the warning for a column with fewer than `MIN_PAIRS`."""
    message = (
        f"Column {label!r} has {count} true values, which is too few to tell whether its error is "
        f"classical. Stating its variance can do harm if it is not. Check at least {MIN_PAIRS} "
        f"rows, and better a few hundred. {GIVE_TRUE_VALUES}"
    )
    return IdentificationWarning(cite("not-classical", message))


def check_pairs(
    readings: Array, true: Array, labels: Sequence[object], noisy: list[int], j: int, kind: str
) -> list[Warning]:
    """Return the warnings about column j of two tables, whose error looks most like ``kind``."""
    label = labels[j]
    rows = np.flatnonzero(~np.isnan(readings[:, j] + true[:, j]))
    w = readings[rows, j]
    x = true[rows, j]
    if notes := gold_checks.check_filled(readings[:, j], true[:, j], "true", label):
        return notes
    is_label = len(np.union1d(w, x)) <= 2
    # A multiplicative error is judged as a share of the true value.
    is_relative = kind == "multiplicative"
    kept = x != 0 if is_relative else np.ones(len(x), bool)
    error = (w - x)[kept] / (x[kept] if is_relative else 1)
    wild = np.flatnonzero(kept)[wild_values.find_wild_differences(error)]
    if wild.size and not is_label:
        notes.append(wild_values.wild_pair_warning(rows[wild], w[wild], x[wild], label))

    others = {
        f"column {other!r}": (true if k in noisy else readings)[rows[kept], k]
        for k, other in enumerate(labels)
        if k != j
    }
    departures = departures_from_classical(error, x[kept], others, len(noisy))
    if is_label:
        departures = ["is that of a label, which can err only towards the other one"]
    elif kind in ("berkson", "biased") and not departures:
        departures = ["has a mean or a trend"]
    if departures:
        message = (
            f"The error of column {label!r} is not classical: it "
            f"{', and it '.join(departures[:3])}. Stating its variance can then do more harm than "
            f"no correction. {GIVE_TRUE_VALUES}"
        )
        if kind == "berkson":
            message += (
                " If the column is a setting that the true value strays from, a straight line "
                "needs no correction, and BerksonPolynomialRegressor fits a curve."
            )
        notes.append(ErrorModelWarning(cite("not-classical", message)))
    elif len(rows) < MIN_PAIRS:
        notes.append(too_few_pairs(label, len(rows)))
    return notes
