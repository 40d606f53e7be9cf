"""What the lines for two methods of measurement share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from .._base.coefficients_from_design import CovarianceSource
from .._blocks.design import Design, make_design
from .._covariance.satterthwaite import CovarianceEstimate, SatterthwaiteDof
from .._input.fit_data import Data, read_data, scan
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning
from .linear.fit import LinearFit, Settings, linear_record, read_settings
from .linear.record import LinearRecord

_RELATION_LEVEL = 0.05  # above this p-value, a 95% interval cannot settle the sign of the slope

SHARED_ATTRIBUTES = """
    naive_coef_, naive_intercept_ : ndarray of shape (1,), float
        Least squares.
    term_names_ : ndarray of shape (1,)
        The predictor's name.
    latent_mean_, latent_covariance_ : ndarray of shape (1,), (1, 1)
        The mean of x, and its variance less its error's.
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        Always 1.
    feature_names_in_ : ndarray of shape (1,)
        The column's name, if X had one.
"""


@dataclass(frozen=True)
class Pairs:
    """Checked rows of one x and one y, and the options that all these lines have."""

    data: Data
    design: Design
    settings: Settings

    @property
    def centre(self) -> tuple[float, float]:
        """The means of x and y, or the origin if there is no intercept."""
        return float(self.design.centre[0]), float(self.design.y_centre[0])

    @property
    def correlation(self) -> float:
        """The correlation of x and y about the centre."""
        explained = self.design.least_squares[0, 0] * np.sign(self.design.whiten[0, 0])
        return float(explained / (np.hypot(explained, self.design.residual_root[0, 0]) or 1))

    @property
    def t_statistic(self) -> float:
        """The t statistic for the hypothesis that x and y are unrelated."""
        explained = abs(self.design.least_squares[0, 0])
        residual = abs(self.design.residual_root[0, 0])
        if not residual:
            return np.inf if explained else 0.0
        return float(explained / residual * np.sqrt(max(self.design.dof, 0)))

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of `t_statistic`."""
        return float(2 * special.stdtr(self.design.dof, -self.t_statistic))


def read_pairs(
    estimator: BaseEstimator,
    X: object,
    y: object,
    weight: object,
    cov_types: tuple[str, ...],
    fit_intercept: bool = True,
    allow_lazy: bool = False,
) -> Pairs:
    """Return the checked arguments of ``fit``."""
    name = type(estimator).__name__
    settings = read_settings(
        estimator.cov_type, estimator.predict_from, fit_intercept, cov_types=cov_types
    )
    data = read_data(X, y, weight, allow_lazy=allow_lazy, any_width=True)
    if data.columns.count > 1:
        raise ValueError(
            f"{name} takes one predictor, and X has {data.columns.count} columns. For several, use "
            "OrthogonalEIVRegressor or YorkRegressor."
        )
    moments = scan(data, min_rows=3).moments
    if moments.weight < 3:
        raise ValueError(
            f"sample_weight counts copies of rows. It adds up to {moments.weight:.4g}, and at "
            "least 3 rows are needed."
        )
    labels = data.columns.labels
    noisy = np.ones(1, bool)
    design = make_design(moments, labels, noisy)
    if not design.rank:
        raise ValueError(f"Column {labels[0]!r} is constant, so no line can be fitted to it.")
    if not settings.fit_intercept:
        design = make_design(moments, labels, noisy, fit_intercept=False)
    return Pairs(data, design, settings)


def check_related(pvalue: float) -> list[Warning]:
    """Return a warning unless x and y are related. These lines have a slope either way."""
    if pvalue < _RELATION_LEVEL:
        return []
    message = (
        f"x and y may be unrelated (p = {pvalue:.2g}), so even the sign of the slope is in doubt. "
        "Do not rely on the line or its intervals. Measure more rows, over a wider range."
    )
    return [IdentificationWarning(cite("slope-not-bounded", message))]


@dataclass(frozen=True, kw_only=True)
class Line:
    """A solver's answer."""

    intercept: float
    slope: float  # not finite if there is none
    covariance: Callable[[], Array] | str  # of the level at the centre and the slope
    error_variances: Array  # of x and y, on average
    error_model: str
    notes: list[Warning]
    tails: SatterthwaiteDof | None = None  # if each contrast has degrees of freedom of its own
    statistics: dict[str, float | str | None] = field(default_factory=dict)


def _inner_covariance(
    pairs: Pairs, covariance: Callable[[], Array], tails: SatterthwaiteDof | None
) -> CovarianceEstimate:
    """Return the covariance of a line's level and slope, in the design's inner coordinates."""
    scale = np.array([1, 1 / pairs.design.whiten[0, 0]])
    kept = slice(0 if pairs.design.fit_intercept else 1, None)
    return CovarianceEstimate((covariance() * scale * scale[:, None])[kept, kept], tails=tails)


def line_record(pairs: Pairs, line: Line) -> LinearRecord:
    """Return the record of a line. Least squares stands in for one that is vertical."""
    design = pairs.design
    if not np.isfinite(line.slope):
        message = (
            "The best line is vertical. The coefficients are the uncorrected ones, with no "
            "intervals."
        )
        plain = LinearFit(
            slopes=design.least_squares,
            covariance=None,
            notes=[IdentificationWarning(cite("slope-not-bounded", message))],
            error_mean=np.zeros((2, 2)),
        )
        return linear_record(pairs.data, design, pairs.settings, plain, None)

    x_centre, y_centre = pairs.centre
    covariance: CovarianceSource = line.covariance
    if not isinstance(line.covariance, str):
        covariance = partial(_inner_covariance, pairs, line.covariance, line.tails)
    fit = LinearFit(
        slopes=np.array([[line.slope / design.whiten[0, 0]]]),
        level=line.intercept + line.slope * x_centre - y_centre,
        covariance=covariance,
        notes=line.notes,
        error_model=line.error_model,
        error_mean=np.diag(line.error_variances),
        statistics=line.statistics,
    )
    record = linear_record(pairs.data, design, pairs.settings, fit, None)
    # The way through the inner parameters would leave a slope of 1 at 0.9999999999999999.
    params = np.array([[line.intercept, line.slope]])[:, 2 - design.n_params :]
    return replace(record, coefficients=replace(record.coefficients, params=params))
