"""What the lines for two methods of measurement share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from .._blocks.design import Design, make_design
from .._covariance.satterthwaite import CovarianceEstimate, SatterthwaiteDof
from .._input.fit_data import Data, read_data, scan
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning
from .linear.fit import LinearFit, Settings, linear_record, read_settings
from .linear.record import LinearRecord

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
        """The origin, if there is no intercept."""
        return float(self.design.centre[0]), float(self.design.y_centre[0])

    @property
    def correlation(self) -> float:
        """About the centre."""
        explained = self.design.least_squares[0, 0] * np.sign(self.design.whiten[0, 0])
        return float(explained / (np.hypot(explained, self.design.residual_root[0, 0]) or 1))

    @property
    def t_statistic(self) -> float:
        """Of the hypothesis that x and y are unrelated."""
        explained, left = abs(self.design.least_squares[0, 0]), abs(self.design.residual_root[0, 0])
        if not left:
            return np.inf if explained else 0.0
        return float(explained / left * np.sqrt(max(self.design.dof, 0)))

    @property
    def pvalue(self) -> float:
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
    """Check a call of ``fit``."""
    options = estimator.cov_type, estimator.predict_from, fit_intercept
    settings, name = read_settings(*options, cov_types=cov_types), type(estimator).__name__
    data = read_data(X, y, weight, allow_lazy=allow_lazy, any_width=True)
    if data.columns.count > 1:
        raise ValueError(
            f"{name} takes one predictor, and X has {data.columns.count} columns. For several, use "
            "OrthogonalEIVRegressor or YorkRegressor."
        )
    moments, labels, noisy = scan(data, min_rows=3).moments, data.columns.labels, np.ones(1, bool)
    if moments.weight < 3:
        raise ValueError(
            f"sample_weight counts copies of rows. It adds up to {moments.weight:.4g}, and at "
            "least 3 rows are needed."
        )
    design = make_design(moments, labels, noisy)
    if not design.rank:
        raise ValueError(f"Column {labels[0]!r} is constant, so no line can be fitted to it.")
    if not settings.fit_intercept:
        design = make_design(moments, labels, noisy, fit_intercept=False)
    return Pairs(data, design, settings)


def unrelated(pvalue: float) -> list[Warning]:
    """These lines have a slope whether or not there is a relation."""
    message = (
        f"x and y may be unrelated (p = {pvalue:.2g}), so even the sign of the slope is in doubt. "
        "Do not rely on the line or its intervals. Measure more rows, over a wider range."
    )
    return [IdentificationWarning(cite("slope-not-bounded", message))] * (not pvalue < 0.05)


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


def _inner(
    pairs: Pairs, covariance: Callable[[], Array], tails: SatterthwaiteDof | None
) -> CovarianceEstimate:
    scale, first = np.array([1, 1 / pairs.design.whiten[0, 0]]), 2 - pairs.design.n_params
    return CovarianceEstimate((covariance() * scale * scale[:, None])[first:, first:], tails=tails)


def line_record(pairs: Pairs, line: Line) -> LinearRecord:
    """Take a line to the record. Least squares stands in for one that is vertical."""
    design, (x, y), covariance = pairs.design, pairs.centre, line.covariance
    if not np.isfinite(line.slope):
        notes: list[Warning] = [
            IdentificationWarning(
                cite(
                    "slope-not-bounded",
                    "The best line is vertical. The coefficients are the uncorrected ones, with no "
                    "intervals.",
                )
            )
        ]
        plain = LinearFit(
            slopes=design.least_squares, covariance=None, notes=notes, error_mean=np.zeros((2, 2))
        )
        return linear_record(pairs.data, design, pairs.settings, plain, None)
    fit = LinearFit(
        slopes=np.array([[line.slope / design.whiten[0, 0]]]),
        level=line.intercept + line.slope * x - y,
        covariance=covariance
        if isinstance(covariance, str)
        else partial(_inner, pairs, covariance, line.tails),
        notes=line.notes,
        error_model=line.error_model,
        error_mean=np.diag(line.error_variances),
        statistics=line.statistics,
    )
    record = linear_record(pairs.data, design, pairs.settings, fit, None)
    # The way through the inner parameters would leave a slope of 1 at 0.9999999999999999.
    params = np.array([[line.intercept, line.slope]])[:, 2 - design.n_params :]
    return replace(record, coefficients=replace(record.coefficients, params=params))
