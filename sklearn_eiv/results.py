"""What inference returns."""

from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._core.linalg import Array

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["ConfidenceRegion", "Summary", "TestResult"]


@dataclass(frozen=True)
class TestResult:
    """The outcome of a test of hypothesis.

    Attributes
    ----------
    statistic : float
        An F statistic, or a chi-square one when `df_denominator` is infinite.
    df : int
        The number of restrictions tested.
    pvalue : float
        The chance of a larger statistic under the hypothesis.
    df_denominator : float
        The degrees of freedom of the estimated variance.
    """

    __test__ = False  # keeps pytest from collecting the class in users' tests

    statistic: float
    df: int
    pvalue: float
    df_denominator: float


def wald_result(chi_square: float, df: int, df_denominator: float) -> TestResult:
    """Refer a quadratic form to its F or chi-square distribution."""
    if np.isinf(df_denominator):
        return TestResult(float(chi_square), df, float(special.chdtrc(df, chi_square)), np.inf)
    statistic = float(chi_square / df)
    pvalue = float(special.fdtrc(df, df_denominator, statistic))
    return TestResult(statistic, df, pvalue, df_denominator)


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """An ellipsoid of coefficients, the intercept aside.

    Attributes
    ----------
    center : ndarray
        The estimate, shaped like ``coef_``.
    precision : ndarray of shape (center.size, center.size)
        The matrix of the quadratic form, target by target.
    cutoff : float
        The largest statistic inside the region.
    confidence_level : float
        The nominal coverage.
    """

    center: Array
    precision: Array
    cutoff: float
    confidence_level: float

    def statistic(self, coef: ArrayLike) -> float:
        """Measure how far coefficients lie from the estimate.

        Parameters
        ----------
        coef : array-like
            Coefficients, shaped like `center`.

        Returns
        -------
        float
            The quadratic form.
        """
        gap = (read_coefficients(coef, self.center.shape) - self.center).ravel()
        return float(gap @ self.precision @ gap)

    def contains(self, coef: ArrayLike) -> bool:
        """Tell whether coefficients lie in the region.

        Parameters
        ----------
        coef : array-like
            Coefficients, shaped like `center`.

        Returns
        -------
        bool
            Whether their statistic is at most the cutoff.
        """
        return self.statistic(coef) <= self.cutoff


def read_coefficients(coef: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Read hypothesised coefficients. Axes of length one may be added or left out."""
    values = np.asarray(coef, dtype=np.float64)
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"coef has shape {values.shape}; it must be like coef_, {shape}.")
    if not np.isfinite(values).all():
        raise ValueError("coef contains NaN or infinity.")
    return values.reshape(shape)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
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

    def _cells(self) -> list[list[str]]:
        tail = 50 * (1 - self.confidence_level)
        rows = [
            ["", "naive", "corrected", "std err", f"{tail:.4g}%", f"{100 - tail:.4g}%", "p", ""]
        ]
        for i, term in enumerate(self.terms):
            label = term if self.targets is None else f"{self.targets[i]}: {term}"
            numbers = [
                "-"
                if np.isnan(values[i])
                else format(values[i], ".2g" if key == "pvalue" else ".5g")
                for key, values in self._columns().items()
            ]
            rows.append([label, *numbers, "" if self.identified[i] else "not identified"])
        return rows

    def _footer(self) -> list[str]:
        return [
            f"{name}: {value if isinstance(value, str) else format(value, '.6g')}"
            for name, value in self.statistics.items()
        ]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        notes = [fill(f"Warning: {note}", 88, subsequent_indent="  ") for note in self.warnings]
        return "\n".join([self.title, self.error_model, *table, *self._footer(), *notes])

    def _repr_html_(self) -> str:
        head, *body = ([escape(cell) for cell in row] for row in self._cells())
        rows = "".join(
            f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>"
            for row in body
        )
        notes = "".join(f"<p><b>Warning:</b> {escape(note)}</p>" for note in self.warnings)
        # These classes keep MathJax from reading dollar signs in column names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{escape(self.title)}</b><br>{escape(self.error_model)}</p>"
            f'<table class="dataframe"><thead><tr>{"".join(f"<th>{cell}</th>" for cell in head)}'
            f"</tr></thead><tbody>{rows}</tbody></table>"
            f"<p>{'<br>'.join(map(escape, self._footer()))}</p>{notes}</div>"
        )
