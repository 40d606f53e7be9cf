"""How the coefficients depend on the error that is assumed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._base.pipelines import defensive_copy, final_step, seeded_clone
from .._base.record import Record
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
_MOST_TERMS = 8


def _by_error(name: str, values: Array) -> Array:
    """The order of the values, from the least error to the most."""
    own = name.rpartition("__")[2]
    if own not in (*COLUMN_ERRORS, "x_relative_error"):
        return np.arange(len(values))
    return np.argsort(-values if own == "reliability" else values, kind="stable")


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
    by_column = any(isinstance(value, Mapping) for value in np.ravel(np.array(param_range, object)))
    values = np.zeros(0) if by_column else read_numbers(param_range, "param_range")
    if values.ndim != 1 or not values.size:
        raise ValueError("param_range must be a list of numbers. To vary one column, use feature.")
    if record_type(estimator) is None:
        raise TypeError(f"{_NEEDS}.")
    stated = final_step(estimator).get_params(deep=False)
    if param_name == "x_error_variance" and stated.get("reliability") is not None:
        raise ValueError(
            "This estimator states a reliability. To vary it, set param_name='reliability'."
        )
    level = check_level(confidence_level)
    fit = partial(_fit, estimator, X, y, fit_params, param_name, feature, statistic, level)
    outcomes = run_tasks(fit, values.tolist(), n_jobs)
    fits = [outcome for outcome in outcomes if isinstance(outcome, tuple)]
    if not fits:
        raise ErrorModelError(str(outcomes[0]))
    first, possible = fits[0][0], np.array([isinstance(outcome, tuple) for outcome in outcomes])
    names, table = first.names, np.full((3, len(values), len(first.names)), np.nan)
    table[:, possible] = np.stack([own.as_in(first, numbers) for own, numbers, _ in fits], axis=1)
    coef, lower, upper = table
    order = _by_error(param_name, values)
    clear, unclear = ((lower > 0) | (upper < 0))[order], ((lower <= 0) & (upper >= 0))[order]
    lost = np.logical_or.accumulate(clear) & unclear
    return SensitivityCurve(
        param_name,
        values,
        names,
        coef,
        lower,
        upper,
        possible,
        [o[2] if isinstance(o, tuple) else [str(o)] for o in outcomes],
        np.nan if possible.all() else float(values[order][possible[order].argmin()]),
        np.where(lost.any(axis=0), values[order][lost.argmax(axis=0)], np.nan),
        first.is_intercept,
    )


def _fit(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    params: dict[str, object],
    name: str,
    feature: int | str | None,
    statistic: Callable[[BaseEstimator], ArrayLike] | None,
    level: float,
    value: float,
) -> tuple[Parameters, Array, list[str]] | ErrorModelError:
    # One seed for all values keeps the curve of a random method smooth.
    copy = seeded_clone(estimator, 0)
    owner = copy if "__" in name else final_step(copy)
    stated = owner.get_params().get(name)
    error = (
        value if feature is None else _with_one_changed(copy, X, y, name, stated, feature, value)
    )
    owner.set_params(**{name: error})
    try:
        with collect_warnings():
            copy.fit(defensive_copy(copy, X), y, **params)
    except ErrorModelError as refusal:
        return refusal
    record = require(copy, Record, _NEEDS)
    warned = [str(note) for note in record.notes]
    if statistic is None:
        table = record.summary("", level)
        return parameters_of(copy), np.array([table.coef, table.lower, table.upper]), warned
    values = np.asarray(statistic(copy), dtype=np.float64).ravel()
    names, no = [f"statistic {j}" for j in range(len(values))], np.zeros(len(values), bool)
    return Parameters(names, values, ~no, no, names), np.outer([1, np.nan, np.nan], values), warned


def _with_one_changed(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    name: str,
    stated: object,
    feature: int | str,
    value: float,
) -> object:
    """The stated errors, in whatever form, with one column's replaced."""
    if stated is None or hasattr(final_step(estimator), "feature"):
        return {feature: value}
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        X = clone(estimator)[:-1].fit_transform(defensive_copy(estimator, X), y)
    columns = raw_columns(read_raw(X))
    values = read_per_column(stated, name, columns, missing=float(name.endswith("reliability")))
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
        curve, order = self.curve, _by_error(self.curve.param_name, self.curve.param_range)
        arrays = "param_range", "coef", "lower", "upper", "possible"
        curve = replace(curve, **{name: vars(curve)[name][order] for name in arrays})
        shown, title = choose_terms(curve.names, self.terms, curve.is_intercept), None
        if self.terms is None and len(shown) > _MOST_TERMS:
            shown, title = (
                _moved_most(curve, shown),
                f"{_MOST_TERMS} of {len(shown)} that move most",
            )
        x, entries = curve.param_range, {}
        ax.axhline(0, color="0.6", linewidth=0.8)
        for number, j in enumerate(shown):
            color = f"C{number}"
            (entries[curve.names[j]],) = ax.plot(x, curve.coef[:, j], color=color)
            ax.fill_between(
                x, curve.lower[:, j], curve.upper[:, j], color=color, alpha=0.2, linewidth=0
            )
        if not curve.possible.all():
            # The limit lies between the last possible value and the first impossible one.
            near = x[max(int(curve.possible.argmin()) - 1, 0) :][
                : np.count_nonzero(~curve.possible) + 1
            ]
            entries["impossible"] = ax.axvspan(
                near[0], near[-1], facecolor="0.95", edgecolor="0.7", hatch="//"
            )
        # Coefficients explode near the limit, and would flatten the rest of the picture.
        limits = np.array([curve.coef, curve.lower, curve.upper])[:, curve.possible][:, :, shown]
        early = limits[:, : max(1, int(0.75 * limits.shape[1]))]
        early, (bottom, top) = np.append(early[np.isfinite(early)], 0), ax.get_ylim()
        margin = 0.6 * np.ptp(early) or 1.0
        ax.set_ylim(max(bottom, early.min() - margin), min(top, early.max() + margin))
        rows, columns = np.nonzero(x[:, None] == curve.significance_lost[shown])
        if rows.size:
            heights = np.clip(curve.coef[:, shown][rows, columns], *ax.get_ylim())
            marks = ax.plot(x[rows], heights, "kx", markersize=9, clip_on=False)
            entries["no longer significant"] = marks[0]
        ax.set(xlabel=f"assumed {curve.param_name}", ylabel="coefficient")
        ax.legend(entries.values(), entries.keys(), title=title)


def _moved_most(curve: SensitivityCurve, terms: list[int]) -> list[int]:
    """Against their first intervals if they have any, and else against their own sizes."""
    coef, width = curve.coef[curve.possible], (curve.upper - curve.lower)[curve.possible][0]
    scale = width if np.isfinite(width).any() else np.abs(coef).max(axis=0)
    moves = np.nan_to_num(np.ptp(coef, axis=0) / np.where(scale > 0, scale, np.inf))
    return sorted(terms, key=lambda j: -moves[j])[:_MOST_TERMS]
