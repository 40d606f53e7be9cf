"""The result of ``noise.from_validation`` as the value of an estimator's error parameter.

A stated variance is right only for a classical error: one of mean zero, unrelated to the true value
and to the other columns. Most real errors are not, and subtracting their variance does harm.
"""

from collections.abc import Mapping, Sequence

from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning

GIVE_TRUE_VALUES = (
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


def check_use(parameters: Mapping[str, object], suited: Sequence[str]) -> list[Warning]:
    """Return a warning if an estimator's parameter is a measured error that does not suit it."""
    entries = [
        (name, entry)
        for name, value in parameters.items()
        for entry in (value.values() if isinstance(value, dict) else [value])
    ]
    for name, value in entries:
        if not isinstance(value, MeasuredError):
            continue
        unsuited = sorted(set(value.kinds) - {"exact", *suited})
        # A Berkson error is warned of when it is measured, and yet suits the Berkson model.
        if unsuited or (value._is_doubted and "berkson" not in suited):
            reason = f"looked {unsuited[0]}" if unsuited else "was warned of"
            message = (
                f"{name} is an error that {reason} when from_validation measured it, so this "
                f"correction may be wrong. {GIVE_TRUE_VALUES}"
            )
            return [ErrorModelWarning(cite("not-classical", message))]
    return []
