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
from .._utils.warnings import warn
from ..results import Agreement, MethodBias
from ._agreement import agreement, read_differences
from ._bootstrap import bootstrap
from ._inverse import check_far_values

# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-9
# A refit to the same rows may differ a little if the fit is random, but not by this many standard
# errors.
_MAX_REFIT_SHIFT = 0.25


def _as_input(model: BaseEstimator, levels: Array) -> ArrayLike:
    """Return the levels as the X that the model's last step takes."""
    X = levels[:, None]
    if hasattr(model, "feature_names_in_"):
        try:
            from pandas import DataFrame

            X = DataFrame(X, columns=model.feature_names_in_)
        except ImportError:
            pass
    return to_final_step(model, X)


def _bias(levels: Array, model: BaseEstimator) -> Array:
    """Return the line's height at these true values of x, less the values themselves."""
    return np.ravel(final_step(model).predict(_as_input(model, levels), x_error_std=0)) - levels


def _require_line(model: BaseEstimator, levels: Array) -> None:
    """Raise unless the model is a straight line of one y on one x."""
    needs = "method_bias needs a straight line of sklearn_eiv, of one y on one x"
    record = record_of(model)
    if record is None or not is_regressor(model):
        raise TypeError(f"{needs}; got {type(final_step(model)).__name__}.")
    if model.n_features_in_ != 1:
        raise ValueError(f"{needs}, and this model has {model.n_features_in_} predictors.")
    if record.coefficients is None or len(record.coefficients.params) > 1:
        raise ValueError(f"{needs}, and this model has no single slope.")
    # On evenly spaced points, a straight line has second differences of zero.
    width = np.ptp(levels) + np.abs(levels).max() or 1
    probes = levels.min() + width * np.arange(4) / 3
    values = _bias(probes, model) + probes
    if not np.abs(np.diff(values, 2)).max() <= _ROUNDING * np.abs([values, probes]).max():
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
    x = np.atleast_1d(read_numbers(levels, "levels"))
    confidence_level = check_level(confidence_level)
    if x.ndim != 1 or not len(x):
        raise ValueError(f"levels must be a number or a list of them; got shape {x.shape}.")
    check_finite(x, "levels")
    _require_line(model, x)
    line = final_step(model)
    estimate = _bias(x, model)
    for name in fit_params:
        if name != "clusters" and not has_fit_parameter(line, name.rpartition("__")[2]):
            raise TypeError(f"{name!r} is an argument of neither method_bias nor the model's fit.")
    record = record_of(model)
    if isinstance(record, Relation) and not earlier_steps(model):
        for note in check_far_values(record, x, "level"):
            warn(note)

    clustered = fit_params.get("clusters") is not None
    if hasattr(line, "covariance_") and hasattr(line, "predict_interval") and not clustered:
        limits = line.predict_interval(
            _as_input(model, x), confidence_level=confidence_level, x_error_std=0
        )
        lower, upper = limits.reshape(-1, 2).T - x
        return MethodBias(x, estimate, lower, upper, confidence_level, resampled=False)

    if X is None or y is None:
        lacking = "covariance for these clusters" if clustered else "covariance"
        raise ValueError(
            f"This {type(line).__name__} has no {lacking}, so the intervals come from resamples. "
            "Give the rows of the fit: method_bias(model, levels, X, y)."
        )
    template = clone(model)
    if hasattr(line, "cov_type"):
        final_step(template).set_params(cov_type=None)
    result = bootstrap(
        template,
        X,
        y,
        n_resamples=n_resamples,
        method="percentile",
        statistic=partial(_bias, x),
        random_state=random_state,
        n_jobs=n_jobs,
        **fit_params,
    )
    tolerance = _MAX_REFIT_SHIFT * result.stderr + _ROUNDING * np.abs(x)
    if (np.abs(result.estimate - estimate) > tolerance).any():
        raise ValueError(
            "These rows give another line than the model's. Pass X, y and any other arguments "
            "just as fit got them."
        )
    lower, upper = result.conf_int(confidence_level).T
    return MethodBias(x, estimate, lower, upper, confidence_level, resampled=True)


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
    >>> limits = limits_of_agreement([5.1, 6.0, 7.2, 7.9, 9.4], [5.3, 6.1, 7.6, 7.9, 9.7])
    >>> print(f"{limits.bias:.2f}, from {limits.lower:.2f} to {limits.upper:.2f}")
    0.20, from -0.11 to 0.51
    """
    mean, difference = read_differences(x, y, percent)
    return agreement(mean, difference, percent, coverage, confidence_level)
