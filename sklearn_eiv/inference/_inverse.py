"""From a new reading of y back to the true x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_regressor

from .._base.pipelines import earlier_steps
from .._base.relation import NewRows, Relation
from .._base.tool_interface import require
from .._input.errors.constant import read_numbers
from .._input.errors.per_row import check_values
from .._input.tables import check_finite
from .._utils.linalg import Array
from .._utils.params import check_level
from .._utils.warnings import cite, warn, warn_if_undefined
from ..exceptions import IdentificationWarning, InputWarning
from ..results import InversePrediction

_FAR = 25.0  # a place 3e10 half-ranges from the centre


def warn_if_far(relation: Relation, x: Array, name: str) -> None:
    """A value that is nowhere near the fitted rows is often in other units."""
    low, high = relation.span()
    if (far := np.abs(x - (low + high) / 2) > 10 * (high - low)).any():
        message = (
            f"The {name} {x[far][0]:.6g} is far from the fitted rows, which lie mostly between "
            f"{low:.3g} and {high:.3g}. Check its units: the line may not hold out there."
        )
        warn(InputWarning(cite("outside-the-curve", message)))


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The last places at which something holds, on the way from where it does."""
    for _ in range(56):
        good = holds(middle := (inside + outside) / 2)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return inside


@dataclass(frozen=True)
class _Branch:
    """The stretch of a relation round the fitted rows on which it only rises, or only falls.

    Places on it are ``arcsinh((x - centre) / scale)``, so that even steps reach far.
    """

    relation: Relation
    centre: float
    scale: float
    ends: tuple[float, ...] = (-_FAR, _FAR)
    beyond: tuple[float, ...] = (-np.inf, np.inf)  # the x that stands for each end
    sign: float = 1.0
    straight: bool = False

    def x(self, place: Array) -> Array:
        return self.centre + self.scale * np.sinh(place)

    def value(self, place: Array) -> Array:
        return self.relation.trace(self.x(place)[:, None])


def _branch(relation: Relation, bounds: Array) -> _Branch:
    (least, most), (low, high) = bounds, relation.span()
    width = high - low
    low = least if least > -np.inf else min(low, most - width / 2)
    high = most if most < np.inf else max(high, low + width / 2)
    whole = _Branch(relation, (low + high) / 2, (high - low) / 2 or 1.0)
    core = np.arcsinh(np.linspace(-1, 1, 201))
    outer = core[-1] + np.geomspace(1e-3, _FAR, 300)
    below, above = (outer if np.isinf(end) else outer[:0] for end in bounds)
    places = np.concatenate([-below[::-1], core, above])
    values, middle = whole.value(places), len(below) + 100
    own = values[len(below) :][:201]
    steps, rounding = np.diff(own[np.isfinite(own)]), 1e-13 * np.nanmax(np.abs(own), initial=0)
    if not np.isfinite(own[100]) or ((steps > rounding).any() and (steps < -rounding).any()):
        raise ValueError(
            f"The curve does not only rise or only fall between x = {low:.4g} and {high:.4g}, so a "
            "y may have several x. Choose a stretch on which it does, with bounds=(low, high)."
        )
    sign = -1.0 if steps.sum() < 0 else 1.0
    broken = np.flatnonzero(~(sign * np.diff(values) >= -rounding))
    first = broken[broken < middle].max(initial=-1) + 1
    last = broken[broken >= middle].min(initial=len(places) - 1)
    ends, beyond = [places[first], places[last]], list(bounds)
    for side, outside in enumerate([first - 1, last + 1]):
        if 0 <= outside < len(places) and np.isnan(values[outside]):
            # The curve's domain ends here, as that of a logarithm does.
            edge = np.array([[ends[side]], [places[outside]]])
            ends[side] = _bisect(lambda at: np.isfinite(whole.value(at)), *edge)[0]
            beyond[side] = (
                float(np.round(whole.x(ends[side]) / whole.scale, 13) * whole.scale) + 0.0
            )
    straight = bool(np.ptp(steps) <= 1e-9 * abs(steps.sum()) + 10 * rounding)
    return _Branch(relation, whole.centre, whole.scale, tuple(ends), tuple(beyond), sign, straight)


def _limit(accepts: Callable[[Array], Array], start: Array, end: float) -> tuple[Array, Array]:
    """Walk from accepted places to where they stop being so. Also say which reach the end."""
    inside, outside, step = start, np.full(len(start), np.nan), 1e-3
    while (going := np.isnan(outside) & (inside != end)).any():
        trial = np.where(np.abs(end - inside) > step, inside + np.sign(end - inside) * step, end)
        good = accepts(trial)
        inside, outside = (
            np.where(going & good, trial, inside),
            np.where(going & ~good, trial, outside),
        )
        step = min(2 * step, 0.25)
    return _bisect(accepts, inside, np.where(np.isnan(outside), end, outside)), np.isnan(outside)


def _read(
    y: ArrayLike, y_error_std: ArrayLike | None, relation: Relation
) -> tuple[Array, Array | None]:
    readings = read_numbers(relation.columns.convert(y, "y"), "y")
    if readings.ndim > 1 or not readings.size:
        raise ValueError(f"y must be a number or a list of them; got shape {readings.shape}.")
    check_finite(readings.ravel(), "y")
    if y_error_std is None:
        return readings, None
    std = read_numbers(relation.columns.convert(y_error_std, "y_error_std"), "y_error_std")
    if std.shape not in ((), readings.shape):
        raise ValueError(f"y_error_std has shape {std.shape}, and y has {readings.shape}.")
    check_values(std.ravel(), "y_error_std")
    return readings, np.broadcast_to(std, readings.shape).reshape(-1, 1)


def inverse_predict(
    model: BaseEstimator,
    y: ArrayLike,
    *,
    y_error_std: ArrayLike | None = None,
    confidence_level: float = 0.95,
    bounds: tuple[float | None, float | None] | None = None,
) -> InversePrediction:
    """Find the true x behind new readings of y, as one reads a calibration curve.

    The interval holds every x whose prediction interval holds the reading (Fieller's). It is
    unbounded if the slope may be zero, or the reading may lie on a plateau.

    Parameters
    ----------
    model : estimator
        A fitted line or monotone curve of one y on one x, with a covariance.
    y : float or array-like of shape (n_readings,)
        The new readings.
    y_error_std : float or array-like of shape (n_readings,), default=None
        Their errors, as in ``predict_interval``. None gives them the error of the fitted rows; if
        that is relative, at their own level. 0 inverts the relation itself.
    confidence_level : float, default=0.95
        The nominal coverage of each interval.
    bounds : (float, float), default=None
        Where x is known to lie, with None for open. A curve that turns among the rows needs it.

    Returns
    -------
    InversePrediction
        With ``estimate``, ``lower`` and ``upper``, shaped like y. A reading that the curve never
        reaches has the estimate NaN, with a warning.

    Examples
    --------
    >>> from sklearn_eiv import YorkRegressor
    >>> from sklearn_eiv.inference import inverse_predict
    >>> model = YorkRegressor(x_error_variance=0.01, y_error_variance=0.04)
    >>> model = model.fit([[1], [2], [3], [4], [5]], [2.2, 3.8, 6.1, 8.3, 9.7])
    >>> found = inverse_predict(model, 7.0)
    >>> print(f"{found.estimate:.2f}, from {found.lower:.2f} to {found.upper:.2f}")
    3.50, from 3.26 to 3.75
    """
    needs = (
        "inverse_predict needs a line or curve of sklearn_eiv that models the scatter of y, as "
        "wrappers, SIMEX, and count and penalised fits do not"
    )
    relation, level = require(model, Relation, needs), check_level(confidence_level)  # type: ignore[type-abstract]
    if earlier_steps(model) or not is_regressor(model):
        raise TypeError(
            "inverse_predict needs a regressor with no steps before it. Pass the last step, and "
            "undo the others."
        )
    if relation.columns.count > 1 or len(relation.coefficients.params) > 1:
        raise ValueError("inverse_predict needs a model of one y on one x, and this has several.")
    pair = read_numbers((None, None) if bounds is None else bounds, "bounds")
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be (low, high), with None for open; got {bounds!r}.")
    readings, std = _read(y, y_error_std, relation)
    warn_if_undefined(inner := relation.covariance().inner, relation.notes)
    with np.errstate(all="ignore"):
        branch = _branch(relation, np.where(np.isnan(pair), [-np.inf, np.inf], pair))
        found = _invert(branch, readings.ravel(), std, level)
    if branch.straight:
        warn_if_far(relation, found[0], "estimate")
    found[1:] = np.nan if np.isnan(inner).any() else found[1:]
    if count := np.count_nonzero(missed := np.isnan(found[0])):
        message = (
            f"{'The' if bounds is None else 'Within its bounds, the'} relation never reaches "
            f"{count} of the readings, the first {readings.ravel()[missed][0]:.6g}, so their "
            "estimates are NaN. So are their intervals, if no x comes near enough."
        )
        warn(IdentificationWarning(cite("outside-the-curve", message)))
    estimate, lower, upper = (row.reshape(readings.shape)[()] for row in found)
    return InversePrediction(readings[()], estimate, lower, upper, level)


def _invert(branch: _Branch, y: Array, std: Array | None, level: float) -> Array:
    """The estimates, and their lower and upper limits."""

    def accepts(place: Array) -> Array:
        rows = NewRows(branch.x(place)[:, None], y_error_std=std)
        low, high = branch.relation.limits(rows, level, observation=True)[:, 0].T
        return ~((y < low) | (y > high))

    ends = [np.full(len(y), end) for end in branch.ends]
    place = _bisect(lambda at: branch.sign * (branch.value(at) - y) <= 0, *ends)
    first, last = (branch.sign * (branch.value(end) - y) for end in ends)
    reached = (first <= 0) & (last >= 0) & (first < last)
    place = np.where(reached, place, np.where(first > 0, *ends))
    found, possible = [np.where(reached, branch.x(place), np.nan)], reached | accepts(place)
    for end, beyond in zip(branch.ends, branch.beyond, strict=True):
        limit, is_open = _limit(accepts, place, end)
        # A line whose slope may be zero also accepts a ray on the other side.
        is_open |= branch.straight and accepts(np.full(len(y), end))
        found.append(np.where(possible, np.where(is_open, beyond, branch.x(limit)), np.nan))
    return np.array(found)
