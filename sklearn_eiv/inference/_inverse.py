"""From a new reading of y back to the true x."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_regressor

from .._base.pipelines import earlier_steps
from .._base.relation import Relation
from .._base.tool_interface import require
from .._input.errors.constant import read_numbers
from .._input.errors.per_row import check_values
from .._input.tables import check_finite
from .._utils.linalg import Array
from .._utils.params import check_level
from .._utils.warnings import cite, warn, warn_if_undefined
from ..exceptions import IdentificationWarning, InputWarning
from ..results import InversePrediction
from ._branch import invert, monotone_branch

# A value is far from the fitted rows if it is this many of their ranges from their centre.
_FAR_RANGES = 10


def check_far_values(relation: Relation, x: Array, name: str) -> list[Warning]:
    """Return a warning if a value is far from the fitted rows, as it is often in other units."""
    low, high = relation.span()
    is_far = np.abs(x - (low + high) / 2) > _FAR_RANGES * (high - low)
    if not is_far.any():
        return []
    message = (
        f"The {name} {x[is_far][0]:.6g} is far from the fitted rows, which lie mostly between "
        f"{low:.3g} and {high:.3g}. Check its units: the line may not hold out there."
    )
    return [InputWarning(cite("outside-the-curve", message))]


def _read_readings(
    y: ArrayLike, y_error_std: ArrayLike | None, relation: Relation
) -> tuple[Array, Array | None]:
    """Return the readings in the fit's units, and their errors as a column, or None."""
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


def _read_relation(model: BaseEstimator) -> Relation:
    """Return the model's record. Raise unless it relates one y to one x, with no earlier steps."""
    needs = (
        "inverse_predict needs a line or curve of sklearn_eiv that models the scatter of y, as "
        "wrappers, SIMEX, and count and penalised fits do not"
    )
    relation = require(model, Relation, needs)  # type: ignore[type-abstract]
    if earlier_steps(model) or not is_regressor(model):
        raise TypeError(
            "inverse_predict needs a regressor with no steps before it. Pass the last step, and "
            "undo the others."
        )
    if relation.columns.count > 1 or len(relation.coefficients.params) > 1:
        raise ValueError("inverse_predict needs a model of one y on one x, and this has several.")
    return relation


def _read_bounds(bounds: tuple[float | None, float | None] | None) -> Array:
    """Return the lower and upper bounds of x, which are infinite where they are open."""
    pair = read_numbers((None, None) if bounds is None else bounds, "bounds")
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be (low, high), with None for open; got {bounds!r}.")
    return np.where(np.isnan(pair), [-np.inf, np.inf], pair)


def _check_reached(readings: Array, estimate: Array, is_bounded: bool) -> list[Warning]:
    """Return a warning if a reading has no estimate, because the relation never takes its value."""
    unreached = readings[np.isnan(estimate)]
    if not unreached.size:
        return []
    subject = "Within its bounds, the relation" if is_bounded else "The relation"
    message = (
        f"{subject} never reaches {unreached.size} of the readings, the first {unreached[0]:.6g}, "
        "so their estimates are NaN. So are their intervals, if no x comes near enough."
    )
    return [IdentificationWarning(cite("outside-the-curve", message))]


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
    >>> x = inverse_predict(model, 7.0)
    >>> print(f"{x.estimate:.2f}, from {x.lower:.2f} to {x.upper:.2f}")
    3.50, from 3.26 to 3.75
    """
    relation = _read_relation(model)
    level = check_level(confidence_level)
    x_bounds = _read_bounds(bounds)
    readings, std = _read_readings(y, y_error_std, relation)
    covariance = relation.covariance().inner
    warn_if_undefined(covariance, relation.notes)

    # The search goes far beyond the rows, where a curve may overflow or be undefined.
    with np.errstate(all="ignore"):
        branch = monotone_branch(relation, x_bounds)
        solution = invert(branch, readings.ravel(), std, level)
    if np.isnan(covariance).any():
        solution[1:] = np.nan

    notes = check_far_values(relation, solution[0], "estimate") if branch.is_straight else []
    notes += _check_reached(readings.ravel(), solution[0], is_bounded=bounds is not None)
    for note in notes:
        warn(note)
    # Indexing with () gives a number for a single reading, and leaves an array as it is.
    estimate, lower, upper = (row.reshape(readings.shape)[()] for row in solution)
    return InversePrediction(readings[()], estimate, lower, upper, level)
