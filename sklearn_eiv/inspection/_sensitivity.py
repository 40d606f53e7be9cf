"""How the coefficients depend on the error that is assumed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._base.pipelines import defensive_copy, final_step
from .._base.record import Record
from .._base.refits import seeded_clone
from .._base.tool_interface import Parameters, parameters_of, record_type, require
from .._input.cells import raw_columns, read_raw
from .._input.errors.constant import read_numbers, read_per_column
from .._input.errors.spec import COLUMN_ERRORS
from .._utils.linalg import Array
from .._utils.parallel import run_tasks
from .._utils.params import check_level
from .._utils.warnings import collect_warnings
from ..exceptions import ErrorModelError
from ._base import Axes, Display, Terms, choose_terms

_NEEDS = "sensitivity_curve needs an estimator of sklearn_eiv as the last step"
_MAX_TERMS = 8  # drawn unless the user chooses, as more lines are hard to tell apart
# Coefficients explode near the largest possible error, and would flatten the rest of the picture.
# So the vertical axis is set by this share of the possible errors, with a margin on each side.
_SHARE_IN_VIEW = 0.75
_VIEW_MARGIN = 0.6


def _order_by_error(param_name: str, values: Array) -> Array:
    """Return the values' order from the least error to the most, or as given if that is unknown."""
    name = param_name.rpartition("__")[2]
    if name not in (*COLUMN_ERRORS, "x_relative_error"):
        return np.arange(len(values))
    return np.argsort(-values if name == "reliability" else values, kind="stable")


@dataclass(frozen=True)
class _Refit:
    """The fit at one assumed error."""

    parameters: Parameters
    table: Array  # (3, k): the estimates, and their lower and upper limits
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class SensitivityCurve:
    """Fits over a range of assumed errors. Parameters are ordered as ``covariance_``.

    Attributes
    ----------
    param_name : str
        What was varied.
    param_range : ndarray of shape (n_values,)
        Its values.
    names : list of str
        The model's parameters, the intercept first.
    coef, lower, upper : ndarray of shape (n_values, k)
        Estimates and interval limits; NaN where the error is impossible.
    possible : ndarray of bool of shape (n_values,)
        False where the error would leave X no variance.
    warnings : list of list of str
        What each fit warned of, such as a negative residual variance.
    impossible_from : float
        The least error that is impossible, or NaN.
    significance_lost : ndarray of shape (k,)
        For each parameter, the least error at which its interval holds zero after a smaller one at
        which it did not, or NaN.
    is_intercept : ndarray of bool of shape (k,)
        Which parameters are intercepts.
    """

    param_name: str
    param_range: Array
    names: list[str]
    coef: Array
    lower: Array
    upper: Array
    possible: Array
    warnings: list[list[str]]
    impossible_from: float
    significance_lost: Array
    is_intercept: Array | None = None


def sensitivity_curve(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    param_range: ArrayLike,
    param_name: str = "x_error_variance",
    feature: int | str | None = None,
    statistic: Callable[[BaseEstimator], ArrayLike] | None = None,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    **fit_params: object,
) -> SensitivityCurve:
    """Refit an estimator over a range of assumed errors.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package, or a Pipeline that ends in one. It is not changed.
    X : array-like of shape (n_samples, n_features)
        The predictors.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        The target.
    param_range : array-like of shape (n_values,)
        The values to try, in any order.
    param_name : str, default="x_error_variance"
        The parameter to vary, such as ``"reliability"`` or ``"noise_variance"``. In a Pipeline, a
        name with no step refers to the last.
    feature : int or str, default=None
        Vary only this column's error. The others keep what the estimator gives them.
    statistic : callable, default=None
        Takes a fitted estimator to the numbers to follow, such as a prediction; they have no
        intervals. None takes the intercept and coefficients.
    confidence_level : float, default=0.95
        The nominal coverage of the intervals.
    n_jobs : int or None, default=None
        The number of joblib workers.
    **fit_params : dict
        Passed to ``fit``.

    Returns
    -------
    SensitivityCurve
        The coefficients, their intervals, and where they stop being possible or significant.

    Examples
    --------
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.inspection import sensitivity_curve
    >>> X, y = make_additive(2000, random_state=0)
    >>> sensitivity_curve(AdditiveEIVRegressor(), X, y, param_range=[0, 1, 2]).impossible_from
    2.0
    """
    values = _read_range(param_range)
    if record_type(estimator) is None:
        raise TypeError(f"{_NEEDS}.")
    stated = final_step(estimator).get_params(deep=False)
    if param_name == "x_error_variance" and stated.get("reliability") is not None:
        raise ValueError(
            "This estimator states a reliability. To vary it, set param_name='reliability'."
        )
    level = check_level(confidence_level)
    refit = partial(_refit, estimator, X, y, fit_params, param_name, feature, statistic, level)
    return _collect_curve(param_name, values, run_tasks(refit, values.tolist(), n_jobs))


def _read_range(param_range: ArrayLike) -> Array:
    """Return the values to try. Raise unless they are a list of numbers."""
    by_column = any(isinstance(value, Mapping) for value in np.ravel(np.array(param_range, object)))
    if not by_column:
        values = read_numbers(param_range, "param_range")
        if values.ndim == 1 and values.size:
            return values
    raise ValueError("param_range must be a list of numbers. To vary one column, use feature.")


def _collect_curve(
    param_name: str, values: Array, outcomes: list[_Refit | ErrorModelError]
) -> SensitivityCurve:
    """Return the curve through the fits at these values. Raise if every value was impossible."""
    fits = [outcome for outcome in outcomes if isinstance(outcome, _Refit)]
    if not fits:
        raise ErrorModelError(str(outcomes[0]))
    possible = np.array([isinstance(outcome, _Refit) for outcome in outcomes])
    # A feature selector may keep other terms at another error. The first fit's terms are followed.
    first = fits[0].parameters
    table = np.full((3, len(values), len(first.names)), np.nan)
    table[:, possible] = np.stack([fit.parameters.as_in(first, fit.table) for fit in fits], axis=1)
    coef, lower, upper = table

    order = _order_by_error(param_name, values)
    impossible = values[order][~possible[order]]
    return SensitivityCurve(
        param_name=param_name,
        param_range=values,
        names=first.names,
        coef=coef,
        lower=lower,
        upper=upper,
        possible=possible,
        warnings=[
            outcome.warnings if isinstance(outcome, _Refit) else [str(outcome)]
            for outcome in outcomes
        ],
        impossible_from=float(impossible[0]) if impossible.size else np.nan,
        significance_lost=_significance_lost(values[order], lower[order], upper[order]),
        is_intercept=first.is_intercept,
    )


def _significance_lost(values: Array, lower: Array, upper: Array) -> Array:
    """Return the first value at which each interval holds zero after one that did not, or NaN."""
    # An interval of NaN is neither of these.
    excludes_zero = (lower > 0) | (upper < 0)
    holds_zero = (lower <= 0) & (upper >= 0)
    lost = np.logical_or.accumulate(excludes_zero) & holds_zero
    return np.where(lost.any(axis=0), values[lost.argmax(axis=0)], np.nan)


def _refit(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    params: dict[str, object],
    name: str,
    feature: int | str | None,
    statistic: Callable[[BaseEstimator], ArrayLike] | None,
    level: float,
    value: float,
) -> _Refit | ErrorModelError:
    """Return the fit with one value of the parameter, or the error if the data rule it out."""
    # One seed for all values keeps the curve of a random method smooth.
    model = seeded_clone(estimator, 0)
    owner = model if "__" in name else final_step(model)
    error: object = value
    if feature is not None:
        error = _with_one_changed(model, X, y, name, owner.get_params().get(name), feature, value)
    owner.set_params(**{name: error})
    try:
        with collect_warnings():
            model.fit(defensive_copy(model, X), y, **params)
    except ErrorModelError as refusal:
        return refusal
    record = require(model, Record, _NEEDS)
    messages = [str(note) for note in record.notes]
    if statistic is None:
        summary = record.summary("", level)
        table = np.array([summary.coef, summary.lower, summary.upper])
        return _Refit(parameters_of(model), table, messages)
    values = np.asarray(statistic(model), dtype=np.float64).ravel()
    names = [f"statistic {j}" for j in range(len(values))]
    parameters = Parameters(
        names=names,
        values=values,
        identified=np.ones(len(values), bool),
        is_intercept=np.zeros(len(values), bool),
        keys=names,
    )
    no_limit = np.full(len(values), np.nan)
    return _Refit(parameters, np.array([values, no_limit, no_limit]), messages)


def _with_one_changed(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    name: str,
    stated: object,
    feature: int | str,
    value: float,
) -> object:
    """Return the stated errors, whatever their form, with one column's replaced by the value."""
    if stated is None or hasattr(final_step(estimator), "feature"):
        return {feature: value}
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        X = clone(estimator)[:-1].fit_transform(defensive_copy(estimator, X), y)
    columns = raw_columns(read_raw(X))
    no_error = 1.0 if name.endswith("reliability") else 0.0
    values = read_per_column(stated, name, columns, missing=no_error)
    values[columns.position(feature, "feature")] = value
    return values


@dataclass(eq=False, repr=False)
class SensitivityDisplay(Display):
    """Coefficients and intervals against the assumed error.

    A cross marks where a coefficient stops being significant, and hatching where the error is
    impossible.

    Parameters
    ----------
    curve : SensitivityCurve
        The numbers.
    terms : list of str or int, default=None
        Names, or positions in ``coef_``. None shows all but the intercept, or the 8 that move most.
    """

    curve: SensitivityCurve
    terms: Terms = None

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        terms: Terms = None,
        ax: Axes | None = None,
        plot: bool = True,
        **options: Any,
    ) -> Self:
        """Refit over a range of assumed errors, and show the result.

        Parameters
        ----------
        estimator : estimator
            An estimator with coefficients, or a Pipeline that ends in one.
        X : array-like of shape (n_samples, n_features)
            The predictors.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        terms : list of str or int, default=None
            The terms to show.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.
        **options : dict
            ``param_range``, and the other arguments of `sensitivity_curve`.

        Returns
        -------
        SensitivityDisplay
            The display.
        """
        return cls(sensitivity_curve(estimator, X, y, **options), terms)._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        curve = _sorted_by_error(self.curve)
        shown = choose_terms(curve.names, self.terms, curve.is_intercept)
        legend_title = None
        if self.terms is None and len(shown) > _MAX_TERMS:
            legend_title = f"{_MAX_TERMS} of {len(shown)} that move most"
            shown = _moved_most(curve, shown)

        x = curve.param_range
        legend = {}
        ax.axhline(0, color="0.6", linewidth=0.8)
        for number, j in enumerate(shown):
            color = f"C{number}"
            legend[curve.names[j]] = ax.plot(x, curve.coef[:, j], color=color)[0]
            ax.fill_between(
                x, curve.lower[:, j], curve.upper[:, j], color=color, alpha=0.2, linewidth=0
            )
        if not curve.possible.all():
            legend["impossible"] = ax.axvspan(
                *_impossible_range(curve), facecolor="0.95", edgecolor="0.7", hatch="//"
            )
        ax.set_ylim(*_vertical_range(curve, shown, *ax.get_ylim()))

        rows, columns = np.nonzero(x[:, None] == curve.significance_lost[shown])
        if rows.size:
            heights = np.clip(curve.coef[:, shown][rows, columns], *ax.get_ylim())
            marks = ax.plot(x[rows], heights, "kx", markersize=9, clip_on=False)
            legend["no longer significant"] = marks[0]
        ax.set(xlabel=f"assumed {curve.param_name}", ylabel="coefficient")
        ax.legend(legend.values(), legend.keys(), title=legend_title)


def _sorted_by_error(curve: SensitivityCurve) -> SensitivityCurve:
    """Return the curve with the arrays that are drawn in order of rising error."""
    order = _order_by_error(curve.param_name, curve.param_range)
    arrays = "param_range", "coef", "lower", "upper", "possible"
    return replace(curve, **{name: vars(curve)[name][order] for name in arrays})


def _impossible_range(curve: SensitivityCurve) -> tuple[float, float]:
    """Return the ends of the range to hatch, on a sorted curve."""
    # The limit lies between the last possible value and the first impossible one.
    start = max(int(curve.possible.argmin()) - 1, 0)
    hatched = curve.param_range[start : start + np.count_nonzero(~curve.possible) + 1]
    return hatched[0], hatched[-1]


def _vertical_range(
    curve: SensitivityCurve, terms: list[int], bottom: float, top: float
) -> tuple[float, float]:
    """Return the axis's limits, narrowed to hold zero and a sorted curve's smaller errors."""
    values = np.array([curve.coef, curve.lower, curve.upper])[:, curve.possible][:, :, terms]
    in_view = values[:, : max(1, int(_SHARE_IN_VIEW * values.shape[1]))]
    in_view = np.append(in_view[np.isfinite(in_view)], 0)
    margin = _VIEW_MARGIN * np.ptp(in_view) or 1.0
    return max(bottom, in_view.min() - margin), min(top, in_view.max() + margin)


def _moved_most(curve: SensitivityCurve, terms: list[int]) -> list[int]:
    """Return the terms whose estimates range most widely.

    A range is measured against the term's first interval or, if there are none, against its size.
    """
    coef = curve.coef[curve.possible]
    width = (curve.upper - curve.lower)[curve.possible][0]
    scale = width if np.isfinite(width).any() else np.abs(coef).max(axis=0)
    moves = np.nan_to_num(np.ptp(coef, axis=0) / np.where(scale > 0, scale, np.inf))
    return sorted(terms, key=lambda j: -moves[j])[:_MAX_TERMS]
