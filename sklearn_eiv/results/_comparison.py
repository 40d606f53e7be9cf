"""What a comparison of two methods returns, and an inverse prediction."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import Array
from ._layout import Report, Table, figures, limit_names


def _columns(name: str, values: list, confidence_level: float) -> dict[str, list[str]]:
    """Return three columns of text, from estimates and their lower and upper limits."""
    rows = np.column_stack(values)
    # A quarter of an interval's width stands in for the standard error, to set the precision.
    with np.errstate(invalid="ignore"):
        cells = figures(rows, (rows[:, 2] - rows[:, 1]) / 4)
    return dict(zip([name, *limit_names(confidence_level)], cells.T.tolist(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class MethodBias(Report):
    """By how much the method y reads above the method x. It prints as a table.

    Attributes
    ----------
    levels : ndarray of shape (n_levels,)
        True values of x.
    estimate, lower, upper : ndarray of shape (n_levels,)
        The bias there, and the limits of its interval.
    confidence_level : float
        The nominal coverage.
    resampled : bool
        Whether the intervals are the bootstrap's, and not from the model's covariance.
    """

    levels: Array
    estimate: Array
    lower: Array
    upper: Array
    confidence_level: float
    resampled: bool

    @property
    def percent(self) -> Array:
        """The bias in percent of each level. NaN at zero."""
        return 100 * self.estimate / np.where(self.levels == 0, np.nan, self.levels)

    def _table(self) -> Table:
        columns = _columns("bias", [self.estimate, self.lower, self.upper], self.confidence_level)
        columns["% of level"] = ["-" if np.isnan(v) else f"{v:z.1f}" for v in self.percent]
        title = "Bias of y against x"
        if self.resampled:
            title += ", with bootstrap intervals"
        return Table([title], [f"at {level:g}" for level in self.levels], columns)


@dataclass(frozen=True, eq=False, repr=False)
class Agreement(Report):
    """The differences ``y - x`` between two methods. It prints as a table.

    Attributes
    ----------
    bias : float
        Their mean.
    lower, upper : float
        The limits of agreement: `bias` less and plus 1.96 times `std`, at the default `coverage`.
    bias_interval, lower_interval, upper_interval : ndarray of shape (2,)
        A confidence interval for each of those.
    std : float
        Their standard deviation.
    n_samples : int
        Their number.
    percent : bool
        Whether they are in percent of each pair's mean.
    coverage : float
        The share of them that should lie between the limits.
    confidence_level : float
        The intervals' nominal coverage.
    warnings : list of str
        What was warned of.
    """

    bias: float
    lower: float
    upper: float
    bias_interval: Array
    lower_interval: Array
    upper_interval: Array
    std: float
    n_samples: int
    percent: bool
    coverage: float
    confidence_level: float
    warnings: list[str]

    def _table(self) -> Table:
        intervals = np.array([self.bias_interval, self.lower_interval, self.upper_interval])
        values = [[self.bias, self.lower, self.upper], *intervals.T]
        title = f"{100 * self.coverage:g}% limits of agreement of y - x"
        if self.percent:
            title += ", in percent of the mean"
        return Table(
            heading=[title],
            labels=["bias", "lower limit", "upper limit"],
            columns=_columns("estimate", values, self.confidence_level),
            footer=[f"Pairs: {self.n_samples}", f"Standard deviation: {self.std:.4g}"],
            warnings=self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class InversePrediction(Report):
    """The true x behind readings of y. It prints as a table.

    Attributes
    ----------
    y : float or ndarray of shape (n_readings,)
        The readings.
    estimate, lower, upper : float or ndarray of shape (n_readings,)
        Each one's x, and the limits of its interval, which may be infinite.
    confidence_level : float
        The nominal coverage.
    """

    y: Array
    estimate: Array
    lower: Array
    upper: Array
    confidence_level: float

    def _table(self) -> Table:
        columns = _columns("x", [self.estimate, self.lower, self.upper], self.confidence_level)
        labels = [f"y = {value:g}" for value in np.ravel(self.y)]
        return Table(["Inverse prediction"], labels, columns)
