"""A linear relation through points with error bars."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._core.blocks import Partition, Rows
from .._core.design import Design
from .._core.linalg import Array
from .._input.parameters import check_flag
from .._solvers.corrected import has_room
from .._solvers.frame import StatedErrors, typical_moments
from .._solvers.residuals import latent_values
from .._solvers.york import solve_york, york_frame
from ..exceptions import ErrorModelWarning
from .error_bars import ErrorBarRegressor
from .linear import LinearFit
from .state import State


class YorkRegressor(ErrorBarRegressor):
    r"""A linear relation through points whose error bars explain all of their scatter.

    It minimises :math:`\chi^2 = \sum_i (y_i - a - b'x_i)^2 / v_i`, where :math:`v_i` is the
    variance that row i's errors give its residual. This is York's line, and orthogonal distance
    regression for a linear model. It needs no starting values, and searches for the global
    minimum. Give per-row errors to `fit`.

    Parameters
    ----------
    x_error_variance : float, array-like, dict or None, default=None
        Errors that are the same in every row: a number for every column, shape (n_features,), a
        covariance, or a dict or Series by name or position. Columns left out, and zeros, are
        exact.
    y_error_variance : float or None, default=None
        The same for y.
    absolute_errors : bool, default=True
        Whether the errors are right in size. If False only their ratios count, and the covariance
        is scaled by the reduced chi-square, as ``scipy.odr`` scales ``sd_beta``. So are the errors
        of rows given to other methods.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    max_iter : int, default=100
        The most Newton steps from each start.
    tol : float, default=1e-10
        The relative fall in chi-square at which they stop.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"model", "robust"} or None, default="model"
        York's covariance, which is too small when the x errors rival the spread of x, or the
        sandwich. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the true predictors.
    intercept_ : float
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares, with no regard to the errors.
    term_names_ : ndarray of shape (n_features,)
        A name for each coefficient.
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors.
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    chi2_, reduced_chi2_ : float
        The minimum, and that over n - k (the MSWD).
    pvalue_ : float
        The chance of a larger chi-square if the stated errors are right. NaN if none are stated.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The mean of X, and its covariance less the errors'. Rows with huge errors are discounted.
    n_iter_ : int
        The Newton steps of the final descent.
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

    Examples
    --------
    >>> from sklearn_eiv import YorkRegressor
    >>> from sklearn_eiv.datasets import load_pearson_york
    >>> points = load_pearson_york()
    >>> bars = {"x_error_std": points.x_error_std, "y_error_std": points.y_error_std}
    >>> model = YorkRegressor().fit(points.data, points.target, **bars)
    >>> print(f"{model.coef_[0]:.4f} +- {model.coef_stderr_[0]:.4f}, {model.reduced_chi2_:.3f}")
    -0.4805 +- 0.0580, 1.483
    """

    _has_scatter = False

    def __init__(
        self,
        *,
        x_error_variance: Any = None,
        y_error_variance: float | None = None,
        absolute_errors: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        predict_from: str = "true",
        cov_type: str | None = "model",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.absolute_errors = absolute_errors
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from
        self.cov_type = cov_type

    def _has_an_intercept(self) -> bool:
        return check_flag(self.fit_intercept, "fit_intercept")

    def _solve(
        self,
        rows: Rows,
        design: Design,
        errors: StatedErrors,
        notes: list[Warning],
    ) -> tuple[LinearFit, State]:
        stated = bool(errors.per_row) or not (
            self.x_error_variance is self.y_error_variance is None
        )
        absolute = check_flag(self.absolute_errors, "absolute_errors") and stated
        if not stated:
            unit = np.diag(np.append(np.zeros(len(design.noisy)), 1.0))
            errors = replace(errors, constant=unit, mean=unit)
        frame, error_mean = york_frame(design, errors), errors.mean
        fit = solve_york(rows, frame, self.max_iter, self.tol, absolute, self.cov_type)
        notes += fit.notes
        dof, robust = design.dof if design.dof > 0 else np.nan, self.cov_type == "robust"
        reduced = fit.chi2 / dof
        factor = 1.0 if absolute else reduced if reduced > 0 else 0.0
        pvalue = float(special.chdtrc(dof, fit.chi2)) if stated else np.nan
        covariance = partial(np.multiply, fit.covariance, design.n / dof if robust else factor)
        state: State = {
            "chi2_": fit.chi2,
            "reduced_chi2_": reduced,
            "pvalue_": pvalue,
            "n_iter_": fit.n_iter,
            "_error_factor": factor if stated and factor else 1.0,
            "_statistics": {"Chi-square": fit.chi2, "Reduced chi-square": reduced},
        }
        if not has_room(design, 5 * factor * error_mean[:-1, :-1]):
            # Errors this large may come from a few useless rows, which must not set the moments.
            typical = typical_moments(rows, frame)
            state["latent_mean_"], state["_observed_covariance"] = typical.mean, typical.covariance
            state["latent_covariance_"] = typical.covariance - factor * typical.error[:-1, :-1]
            if absolute and fit.identified:
                notes += _too_large(design, typical.error)
        if stated:
            state["_statistics"]["p for lack of fit"] = pvalue
        if pvalue < 0.05:
            state["_advice"] = [
                f"The points scatter more than their error bars allow (p = {pvalue:.2g}). If the "
                "scatter is real this fit is biased: use IntrinsicScatterRegressor. If the bars "
                "are all too small by one factor, absolute_errors=False allows for it."
            ]
        linear = LinearFit(
            fit.slopes[:, None],
            factor * error_mean,
            0.0,
            covariance if fit.identified else None,
            fit.level,
            np.inf if absolute and not robust else None,
        )
        return linear, state

    def _latent(self, rows: Partition) -> list[Array]:
        return [latent_values(part) for part in self._residuals(rows, strict=True)]


def _too_large(design: Design, typical: Array) -> list[Warning]:
    """York's line needs only the errors' ratios, so errors that are too large do not stop it."""
    if has_room(design, typical[:-1, :-1]):
        return []
    worst = int((typical.diagonal()[:-1] * (design.whiten**2).sum(axis=1)).argmax())
    return [
        ErrorModelWarning(
            f"The stated errors use up the whole variance of column {design.names[worst]!r}. Check "
            "that a standard deviation was not squared twice, and that X was not scaled after the "
            "error was stated. If only the errors' ratios are known, set absolute_errors=False."
        )
    ]
