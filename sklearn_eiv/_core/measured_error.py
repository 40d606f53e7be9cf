"""An error that was measured on pairs of readings and true values, and whether it may be stated.

A stated variance is right only for a classical error: one of mean zero, unrelated to the true value
and to the other columns. Most real errors are not, and subtracting their variance does harm.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..exceptions import ErrorModelWarning, IdentificationWarning
from . import gold_checks
from .linalg import Array
from .questions import cite
from .validation import departures_from_classical

# With fewer pairs, the tests miss a reading that is shrunk by a quarter more often than not.
MIN_PAIRS = 30

_INSTEAD = (
    "Give the true values to the fit, which assumes nothing about the error: "
    "EIVRegressor(pipeline).fit(X, y, x_true=checked), or ProxyEIVRegressor().fit(X, y, "
    "x_true=checked) for coefficients with intervals."
)


class MeasuredError:
    """What estimators read from the result of ``noise.from_validation``."""

    covariance: Array
    reliability: Array
    noise_variance: Array
    dof: int
    kinds: list[str]
    _names: list[str] | None = None  # of the columns
    _is_doubted: bool = False  # whether measuring it gave a warning


def remember(measured: MeasuredError, names: list[str] | None, notes: list[Warning]) -> None:
    """Keep what estimators need beyond the public fields of the frozen result."""
    vars(measured).update(_names=names, _is_doubted=bool(notes))


def too_few_pairs(label: object, count: int) -> Warning:
    """Return the warning for a column with fewer than `MIN_PAIRS`."""
    message = (
        f"Column {label!r} has {count} true values, which is too few to tell whether its error is "
        f"classical. Stating its variance can do harm if it is not. Check at least {MIN_PAIRS} "
        f"rows, and better a few hundred. {_INSTEAD}"
    )
    return IdentificationWarning(cite("not-classical", message))


def check_pairs(
    readings: Array, true: Array, labels: Sequence[object], noisy: list[int], j: int, kind: str
) -> list[Warning]:
    """Return the warnings about column j of two tables, whose error looks most like ``kind``."""
    label = labels[j]
    rows = np.flatnonzero(~np.isnan(readings[:, j] + true[:, j]))
    w, x = readings[rows, j], true[rows, j]
    if notes := gold_checks.check_filled(readings[:, j], true[:, j], "true", label):
        return notes
    is_label = len(np.union1d(w, x)) <= 2
    # A multiplicative error is judged as a share of the true value.
    is_relative = kind == "multiplicative"
    kept = x != 0 if is_relative else np.ones(len(x), bool)
    error = (w - x)[kept] / (x[kept] if is_relative else 1)
    wild = np.flatnonzero(kept)[gold_checks.find_wild_differences(error)]
    if wild.size and not is_label:
        notes.append(gold_checks.wild_pair_warning(rows[wild], w[wild], x[wild], label))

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
            f"no correction. {_INSTEAD}"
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


def check_use(parameters: Mapping[str, object], suited: Sequence[str]) -> list[Warning]:
    """Return a warning if an estimator's parameter is a measured error that does not suit it."""
    for name, value in parameters.items():
        if not isinstance(value, MeasuredError):
            continue
        unsuited = sorted(set(value.kinds) - {"exact", *suited})
        # A Berkson error is warned of when it is measured, and yet suits the Berkson model.
        if unsuited or (value._is_doubted and "berkson" not in suited):
            reason = f"looked {unsuited[0]}" if unsuited else "was warned of"
            message = (
                f"{name} is an error that {reason} when from_validation measured it, so this "
                f"correction may be wrong. {_INSTEAD}"
            )
            return [ErrorModelWarning(cite("not-classical", message))]
    return []
