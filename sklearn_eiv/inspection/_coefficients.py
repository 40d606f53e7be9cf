"""Displays of coefficients and their uncertainty."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from .._base.coefficients import critical_value
from .._base.record import Record
from .._base.tool_interface import parameters_of, require
from .._utils.linalg import Array, psd_root
from .._utils.params import check_level
from ._base import CORRECTED, NAIVE, Axes, Display, Terms, choose_terms

_NEEDS = "This display needs an estimator of sklearn_eiv"
_ROW_OFFSET = 0.12  # of the naive and the corrected estimate, above and below their term's row
_ELLIPSE_POINTS = 200


@dataclass(eq=False, repr=False)
class CoefficientDisplay(Display):
    """Naive coefficients beside corrected ones, with intervals.

    Parameters
    ----------
    names : list of str
        The terms.
    naive, corrected : ndarray of shape (n_terms,)
        The estimates.
    naive_interval, corrected_interval : ndarray of shape (n_terms, 2)
        Their limits, or NaN. The naive ones take X as exact.
    """

    names: list[str]
    naive: Array
    corrected: Array
    naive_interval: Array
    corrected_interval: Array

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Terms = None,
        confidence_level: float = 0.95,
        ax: Axes | None = None,
        plot: bool = True,
    ) -> Self:
        """Show a fitted estimator's coefficients.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator, or a Pipeline that ends in one.
        terms : list of str or int, default=None
            Names, or positions in ``coef_``. None shows all but the intercept.
        confidence_level : float, default=0.95
            The nominal coverage of the intervals.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.

        Returns
        -------
        CoefficientDisplay
            The display.
        """
        record = require(estimator, Record, _NEEDS)
        summary = record.summary("", confidence_level)
        coefficients = record.table()
        parameters = parameters_of(estimator)
        half_width = np.full(coefficients.params.size, np.nan)
        if coefficients.naive_stderr is not None:
            critical = critical_value(coefficients.naive_dof, confidence_level)
            stderr = coefficients.naive_stderr.ravel()
            half_width = np.where(summary.identified, critical * stderr, np.nan)
        naive_limits = summary.naive[:, None] + half_width[:, None] * [-1, 1]
        limits = np.column_stack([summary.lower, summary.upper])
        shown = choose_terms(parameters.names, terms, parameters.is_intercept)
        display = cls(
            names=[parameters.names[j] for j in shown],
            naive=summary.naive[shown],
            corrected=summary.coef[shown],
            naive_interval=naive_limits[shown],
            corrected_interval=limits[shown],
        )
        return display._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        rows = np.arange(len(self.names))
        naive_rows = rows - _ROW_OFFSET
        corrected_rows = rows + _ROW_OFFSET
        series = [
            (naive_rows, self.naive, self.naive_interval, NAIVE, "s", "naive"),
            (corrected_rows, self.corrected, self.corrected_interval, CORRECTED, "o", "corrected"),
        ]
        ax.axvline(0, color="0.6", linewidth=0.8)
        for position, values, limits, color, marker, label in series:
            ax.plot(values, position, marker, color=color, label=label)
            finite_limits = np.where(np.isinf(limits), values[:, None], limits)
            ax.hlines(position, *finite_limits.T, color=color)
        edges = ax.get_xlim()
        if np.isinf(self.corrected_interval).any():
            # An unbounded interval runs off the picture.
            ax.hlines(corrected_rows, *np.clip(self.corrected_interval, *edges).T, color=CORRECTED)
        ax.set_yticks(rows, self.names, parse_math=False)
        ax.set(xlim=edges, ylim=(len(rows) - 0.5, -0.5), xlabel="coefficient", ylabel="term")
        ax.legend()


@dataclass(eq=False, repr=False)
class ConfidenceRegionDisplay(Display):
    """The joint confidence region of two parameters: the values that ``wald_test`` accepts.

    Parameters
    ----------
    names : list of str
        The two terms.
    naive, corrected : ndarray of shape (2,)
        The estimates.
    boundary : ndarray of shape (n_points, 2)
        The ellipse.
    confidence_level : float
        Its nominal coverage.
    """

    names: list[str]
    naive: Array
    corrected: Array
    boundary: Array
    confidence_level: float

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Terms = None,
        confidence_level: float = 0.95,
        ax: Axes | None = None,
        plot: bool = True,
    ) -> Self:
        """Show the region of two of a fitted estimator's parameters.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator, or a Pipeline that ends in one.
        terms : pair of str or int, default=None
            Names, or positions in ``coef_``. None takes the first two coefficients, or the
            intercept and the only one.
        confidence_level : float, default=0.95
            The nominal coverage.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.

        Returns
        -------
        ConfidenceRegionDisplay
            The display.
        """
        record = require(estimator, Record, _NEEDS)
        level = check_level(confidence_level)
        parameters = parameters_of(estimator)
        names = parameters.names
        shown = choose_terms(names, terms, parameters.is_intercept)
        if terms is None:
            shown = shown[:2] if len(shown) > 1 else list(range(len(names)))
        if len(set(shown)) != 2 or len(shown) != 2:
            raise ValueError(f"terms must pick two of the parameters {names}.")
        covariance = record.covariance().matrix[np.ix_(shown, shown)]
        if np.isnan(covariance).any():
            raise ValueError("These parameters have no standard errors, so there is no region.")
        dof = record.covariance().joint_dof(shown)
        estimate = parameters.values[shown]
        display = cls(
            names=[names[j] for j in shown],
            naive=record.table().naive.ravel()[shown],
            corrected=estimate,
            boundary=estimate + _ellipse(covariance, dof, level),
            confidence_level=level,
        )
        return display._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        label = f"{100 * self.confidence_level:.4g}% region"
        ax.fill(*self.boundary.T, color=CORRECTED, alpha=0.25, label=label)
        ax.plot(*self.corrected, "o", color=CORRECTED, label="corrected")
        ax.plot(*self.naive, "s", color=NAIVE, label="naive")
        ax.set(xlabel=self.names[0], ylabel=self.names[1])
        ax.legend()


def _ellipse(covariance: Array, dof: float, level: float) -> Array:
    """Return points round zero at which the Wald statistic of two parameters equals its cutoff."""
    cutoff = special.chdtri(2, 1 - level) if np.isinf(dof) else 2 * special.fdtri(2, dof, level)
    angle = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    # The root of a singular covariance has fewer columns, and flattens the ellipse.
    root = psd_root(cutoff * covariance)
    return circle[:, : root.shape[1]] @ root.T
