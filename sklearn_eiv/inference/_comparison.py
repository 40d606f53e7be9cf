"""How far two methods of measurement differ."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone, is_regressor
from sklearn.utils.validation import has_fit_parameter

from .._base.pipelines import earlier_steps, final_step, to_final_step
from .._base.relation import Relation
from .._base.tool_interface import record_of
from .._input.errors.constant import read_numbers
from .._input.tables import check_finite
from .._utils.linalg import Array
from .._utils.params import check_level
from .._utils.random import Seed
from ..results import Agreement, MethodBias
from ._agreement import agreement, read_differences
from ._bootstrap import bootstrap
from ._inverse import warn_if_far


def _as_input(model: BaseEstimator, levels: Array) -> ArrayLike:
    """The levels as the last step's X."""
    X = levels[:, None]
    if hasattr(model, "feature_names_in_"):
        try:
            from pandas import DataFrame

            X = DataFrame(X, columns=model.feature_names_in_)
        except ImportError:
            pass
    return to_final_step(model, X)


def _bias(levels: Array, model: BaseEstimator) -> Array:
    return np.ravel(final_step(model).predict(_as_input(model, levels), x_error_std=0)) - levels


def _check_line(model: BaseEstimator, levels: Array) -> None:
    needs = "method_bias needs a straight line of sklearn_eiv, of one y on one x"
    if (record := record_of(model)) is None or not is_regressor(model):
        raise TypeError(f"{needs}; got {type(final_step(model)).__name__}.")
    if model.n_features_in_ != 1:
        raise ValueError(f"{needs}, and this model has {model.n_features_in_} predictors.")
    if record.coefficients is None or len(record.coefficients.params) > 1:
        raise ValueError(f"{needs}, and this model has no single slope.")
    probes = levels.min() + (np.ptp(levels) + np.abs(levels).max() or 1) * np.arange(4) / 3
    values = _bias(probes, model) + probes
    if not np.abs(np.diff(values, 2)).max() <= 1e-9 * np.abs([values, probes]).max():
        raise ValueError(f"{needs}, and this model is curved. Use its predict_interval.")


def method_bias(
    model: BaseEstimator,
    levels: ArrayLike,
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    random_state: Seed = None,
    n_jobs: int | None = None,
    **fit_params: Any,
) -> MethodBias:
    """Find by how much the method y reads above the method x, at decision levels.

    Parameters
    ----------
    model : estimator
        A fitted straight line of one y on one x.
    levels : float or array-like of shape (n_levels,)
        True values of x.
    X : array-like of shape (n_samples, 1), default=None
        The rows of the fit. They are needed, and resampled, only if it has no covariance, as
        `~sklearn_eiv.PassingBablokRegressor` has none by default.
    y : array-like of shape (n_samples,), default=None
        Likewise.
    confidence_level : float, default=0.95
        The nominal coverage of each interval.
    n_resamples : int, default=999
        The number of refits, for percentile intervals.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the resamples.
    n_jobs : int or None, default=None
        The number of joblib workers.
    **fit_params : dict
        What else ``fit`` was given, for `bootstrap`. With ``clusters`` it always resamples.

    Returns
    -------
    MethodBias
        ``intercept + (slope - 1) * level`` as ``estimate``, with ``lower`` and ``upper``.

    Examples
    --------
    >>> from sklearn_eiv import WeightedDemingRegressor
    >>> from sklearn_eiv.inference import method_bias
    >>> X, y = [[1.1], [2.0], [4.2], [7.7], [16.5], [31.0]], [1.2, 2.3, 4.4, 8.9, 17.2, 35.5]
    >>> method_bias(WeightedDemingRegressor().fit(X, y), [2, 20]).estimate.round(1)
    array([0.2, 2.1])
    """
    at, level = np.atleast_1d(read_numbers(levels, "levels")), check_level(confidence_level)
    if at.ndim != 1 or not len(at):
        raise ValueError(f"levels must be a number or a list of them; got shape {at.shape}.")
    check_finite(at, "levels")
    _check_line(model, at)
    last, estimate = final_step(model), _bias(at, model)
    for name in fit_params:
        if name != "clusters" and not has_fit_parameter(last, name.rpartition("__")[2]):
            raise TypeError(f"{name!r} is an argument of neither method_bias nor the model's fit.")
    if isinstance(record := record_of(model), Relation) and not earlier_steps(model):
        warn_if_far(record, at, "level")
    clustered = fit_params.get("clusters") is not None
    if hasattr(last, "covariance_") and hasattr(last, "predict_interval") and not clustered:
        limits = last.predict_interval(_as_input(model, at), confidence_level=level, x_error_std=0)
        lower, upper = limits.reshape(-1, 2).T - at
        return MethodBias(at, estimate, lower, upper, level, resampled=False)
    if X is None or y is None:
        raise ValueError(
            f"This {type(last).__name__} has no covariance{' for these clusters' * clustered}, so "
            "the intervals come from resamples. Give the rows of the fit: method_bias(model, "
            "levels, X, y)."
        )
    template = clone(model)
    if hasattr(last, "cov_type"):
        final_step(template).set_params(cov_type=None)
    result = bootstrap(
        template,
        X,
        y,
        n_resamples=n_resamples,
        method="percentile",
        statistic=partial(_bias, at),
        random_state=random_state,
        n_jobs=n_jobs,
        **fit_params,
    )
    if (np.abs(result.estimate - estimate) > result.stderr / 4 + 1e-9 * np.abs(at)).any():
        raise ValueError(
            "These rows give another line than the model's. Pass X, y and any other arguments "
            "just as fit got them."
        )
    lower, upper = result.conf_int(level).T
    return MethodBias(at, estimate, lower, upper, level, resampled=True)


def limits_of_agreement(
    x: ArrayLike,
    y: ArrayLike,
    *,
    percent: bool = False,
    coverage: float = 0.95,
    confidence_level: float = 0.95,
) -> Agreement:
    """Find the range that holds most differences between two methods (Bland and Altman).

    Parameters
    ----------
    x, y : array-like of shape (n_samples,)
        One reading of each sample by each method. The differences are ``y - x``.
    percent : bool, default=False
        Take each difference in percent of its pair's mean, for errors that grow with the level.
    coverage : float, default=0.95
        The share of the differences that should lie between the limits.
    confidence_level : float, default=0.95
        That of the intervals round the bias and each limit. They are exact if the differences are
        independent and normal.

    Returns
    -------
    Agreement
        With ``bias``, ``lower`` and ``upper``, and an interval for each. It warns if the
        differences drift or spread with the level, or have heavy tails.

    Examples
    --------
    >>> from sklearn_eiv.inference import limits_of_agreement
    >>> found = limits_of_agreement([5.1, 6.0, 7.2, 7.9, 9.4], [5.3, 6.1, 7.6, 7.9, 9.7])
    >>> print(f"{found.bias:.2f}, from {found.lower:.2f} to {found.upper:.2f}")
    0.20, from -0.11 to 0.51
    """
    return agreement(*read_differences(x, y, percent), percent, coverage, confidence_level)
