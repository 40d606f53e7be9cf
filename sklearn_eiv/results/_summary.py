"""A fit as a table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._utils.linalg import Array
from ._layout import Report, Table, figures, limit_names, p_value

if TYPE_CHECKING:
    from pandas import DataFrame

# A key of ``statistics`` that starts with this holds a p-value.
_P_VALUE_PREFIX = "p "


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Report):
    """A fit as a table: text when printed, HTML in notebooks.

    Attributes
    ----------
    title : str
        The estimator's name.
    error_model : str
        The errors that were assumed, in words.
    terms : list of str
        One name for each row of the table.
    targets : list of str or None
        Each row's target, when there are several.
    naive, coef, stderr, lower, upper, pvalue : ndarray
        The uncorrected and corrected estimates, and the latter's standard errors, interval
        limits and two-sided p-values against zero. What does not exist is NaN.
    identified : ndarray of bool
        False where collinear columns leave a coefficient undetermined.
    confidence_level : float
        The intervals' nominal coverage.
    statistics : dict
        Other figures of the fit, by name.
    warnings : list of str
        What the fit warned of, and advice.
    """

    title: str
    error_model: str
    terms: list[str]
    targets: list[str] | None
    naive: Array
    coef: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array
    identified: Array
    confidence_level: float
    statistics: dict[str, float | str | None]
    warnings: list[str]

    def _columns(self) -> dict[str, Array]:
        names = ("naive", "coef", "stderr", "lower", "upper", "pvalue")
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> "DataFrame":
        """Give the table as a DataFrame. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            One row for each term, or for each target and term.
        """
        import pandas as pd

        index = pd.Index(self.terms, name="term")
        if self.targets is not None:
            index = pd.MultiIndex.from_arrays([self.targets, self.terms], names=["target", "term"])
        return pd.DataFrame({**self._columns(), "identified": self.identified}, index=index)

    def _table(self) -> Table:
        labels = self.terms
        if self.targets is not None:
            labels = [
                f"{target}: {term}" for target, term in zip(self.targets, labels, strict=True)
            ]
        lower, upper = limit_names(self.confidence_level)
        names = "naive", "corrected", "std err", lower, upper
        values = self.naive, self.coef, self.stderr, self.lower, self.upper
        columns = dict(zip(names, figures(np.array(values).T, self.stderr).T, strict=True))
        columns["p"] = [p_value(value) for value in self.pvalue]
        # Columns that this fit has nothing for are left out.
        columns = {name: cells for name, cells in columns.items() if set(cells) != {"-"}}
        return Table(
            heading=[self.title, self.error_model],
            labels=labels,
            columns=columns,
            footer=[_statistic_line(name, value) for name, value in self.statistics.items()],
            warnings=self.warnings,
            remarks=["" if identified else "not identified" for identified in self.identified],
        )


def _statistic_line(name: str, value: float | str | None) -> str:
    """Return a line of a summary's footer."""
    if isinstance(value, str) or value is None:
        return f"{name}: {value}"
    if name.startswith(_P_VALUE_PREFIX):
        return f"{name}: {p_value(value)}"
    return f"{name}: {value:.6g}"
