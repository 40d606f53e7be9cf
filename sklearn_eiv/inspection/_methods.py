"""Displays of how two particular methods reach their answers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator

from .._base.tool_interface import parameters_of, require
from .._estimators.characteristic.record import SlopeRecord
from .._estimators.simex.extrapolation import extrapolate
from .._estimators.simex.record import SimexRecord
from .._utils.linalg import Array
from ._base import CORRECTED, NAIVE, Axes, Display, Terms, choose_terms


@dataclass(eq=False, repr=False)
class ContrastDisplay(Display):
    """The contrast that `~sklearn_eiv.CharacteristicFunctionSlope` minimises, over its bounds.

    A deep, single dip means a well identified slope.

    Parameters
    ----------
    slopes, contrast : ndarray of shape (n_points,)
        The curve.
    naive, corrected : float
        The slopes.
    interval : ndarray of shape (2,)
        The latter's limits, or NaN.
    """

    slopes: Array
    contrast: Array
    naive: float
    corrected: float
    interval: Array

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        confidence_level: float = 0.95,
        ax: Axes | None = None,
        plot: bool = True,
    ) -> Self:
        """Show a fitted slope's contrast.

        Parameters
        ----------
        estimator : estimator
            A fitted `~sklearn_eiv.CharacteristicFunctionSlope`, or a Pipeline that ends in one.
        confidence_level : float, default=0.95
            The nominal coverage of the interval.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.

        Returns
        -------
        ContrastDisplay
            The display.
        """
        record = require(estimator, SlopeRecord, "This display needs a CharacteristicFunctionSlope")
        if not len(record.contrast_):
            sentences = ["This fit made no search, so it has no contrast.", *map(str, record.notes)]
            raise ValueError(" ".join(sentences))
        summary = record.summary("", confidence_level)
        row = record.feature + 1  # the intercept comes first
        display = cls(
            slopes=record.contrast_slopes_,
            contrast=record.contrast_,
            naive=float(summary.naive[row]),
            corrected=float(summary.coef[row]),
            interval=np.array([summary.lower[row], summary.upper[row]]),
        )
        return display._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        ax.plot(self.slopes, self.contrast, color="black")
        ax.axvline(self.naive, linestyle="--", color=NAIVE, label="naive")
        ax.axvline(self.corrected, color=CORRECTED, label="estimate")
        if not np.isnan(self.interval).any():
            limits = np.where(np.isinf(self.interval), self.slopes[[0, -1]], self.interval)
            ax.axvspan(*limits, color=CORRECTED, alpha=0.2, linewidth=0, label="interval")
        ax.set(xlabel="slope", ylabel="contrast", ylim=(0, None))
        ax.legend()


@dataclass(eq=False, repr=False)
class SimexDisplay(Display):
    """Coefficients against the level of added noise, and their extrapolation to none.

    Parameters
    ----------
    names : list of str
        The terms.
    levels : ndarray of shape (n_levels,)
        The levels, 0 first.
    path : ndarray of shape (n_levels, n_terms)
        The mean coefficients there.
    grid : ndarray of shape (n_grid,)
        Levels from -1 up.
    curves : ndarray of shape (n_grid, n_terms)
        The extrapolant there.
    """

    names: list[str]
    levels: Array
    path: Array
    grid: Array
    curves: Array

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Terms = None,
        ax: Axes | None = None,
        plot: bool = True,
    ) -> Self:
        """Show a SIMEX fit whose base has coefficients.

        Parameters
        ----------
        estimator : estimator
            A fitted SIMEX estimator, or a Pipeline that ends in one.
        terms : list of str or int, default=None
            Names, or positions in ``coef_``. None shows all but the intercept.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.

        Returns
        -------
        SimexDisplay
            The display.
        """
        record = require(
            estimator, SimexRecord, "This display needs a SimexRegressor or SimexClassifier"
        )
        parameters = parameters_of(estimator)
        shown = choose_terms(parameters.names, terms, parameters.is_intercept)
        levels = record.levels_
        assert record.path is not None
        # The path has a column for the intercept even if the model has none.
        path = record.path if record.table().has_intercept else record.path[:, :, 1:]
        path = path.reshape(len(levels), -1)[:, shown]
        extrapolant = extrapolate(levels, path, record.extrapolant)
        grid = np.linspace(-1, levels[-1], 100)
        curves = np.array([extrapolant.at(level) for level in grid])
        names = [parameters.names[j] for j in shown]
        return cls(names, levels, path, grid, curves)._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        ax.axvspan(-1, 0, color="0.94")
        handles = []
        for j in range(len(self.names)):
            handles += ax.plot(self.grid, self.curves[:, j], color=f"C{j}")
            ax.plot(self.levels, self.path[:, j], "o", color=f"C{j}")
            ax.plot(-1, self.curves[0, j], "*", color=f"C{j}", markersize=13)
        ax.set(xlabel="added error variance, in multiples (-1: no error)", ylabel="coefficient")
        ax.legend(handles, self.names)
