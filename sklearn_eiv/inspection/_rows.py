"""Displays of a fit among its rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._base.relation import NewRows, Relation
from .._base.tool_interface import drawn_rows
from .._blocks.residuals import latent_values, standardized
from .._blocks.rows import Block, Partition
from .._input.columns import Columns
from .._input.errors.per_row import ROW_ERRORS, given
from .._utils.linalg import Array
from ._base import CORRECTED, NAIVE, Axes, Display, choose_rows

_GRID_POINTS = 200
_MAX_ERROR_BARS = 100  # more would hide the points
_MANY_POINTS = 200  # from this many, residuals are drawn faintly
# The residuals' local means are drawn if there are enough points for several bins.
_MIN_POINTS_FOR_MEANS = 100
_MIN_BIN_SIZE = 25
_MAX_BINS = 12


@dataclass(frozen=True)
class _Sample:
    """Checked rows, few enough to draw, and the column and target to show."""

    relation: Relation
    block: Block
    feature: int
    target: int
    x_label: str
    y_label: str


def _read_sample(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    feature: int | str | None,
    target: int | str,
    max_points: int,
    errors: dict[str, ArrayLike | None],
) -> _Sample:
    """Check a display's arguments, and return the rows to draw with the labels of the axes."""
    if unknown := set(errors) - set(ROW_ERRORS):
        raise TypeError(f"Unknown argument {unknown.pop()!r}. The per-row errors are {ROW_ERRORS}.")
    relation, rows = drawn_rows(estimator, X, y, given(**errors))
    block = rows.take(choose_rows(len(rows), max_points))
    columns = relation.columns
    target_names = relation.coefficients.targets
    feature = columns.position(relation.feature if feature is None else feature, "feature")
    target = Columns(block.y.shape[1], target_names, "y").position(target, "target")
    series_name = getattr(y, "name", None)
    if target_names:
        y_label = target_names[target]
    elif isinstance(series_name, str) and series_name:
        y_label = series_name
    else:
        y_label = "y"
    return _Sample(relation, block, feature, target, columns.labels[feature], y_label)


def _error_bars(sample: _Sample) -> tuple[Array, Array, Array]:
    """Return the standard deviations of each point's errors in x and y, and their correlation."""
    covariance = sample.relation.point_errors(sample.block, sample.feature, sample.target)
    x_std = np.sqrt(covariance[:, 0, 0])
    y_std = np.sqrt(covariance[:, 1, 1])
    product = x_std * y_std
    corr = np.divide(covariance[:, 0, 1], product, out=np.zeros(len(product)), where=product > 0)
    return x_std, y_std, corr


def _vary_column(row: Array, column: int, values: Array) -> Array:
    """Return a copy of the row for each value, with that value in one column."""
    rows = np.tile(row, (len(values), 1))
    rows[:, column] = values
    return rows


@dataclass(eq=False, repr=False)
class FitDisplay(Display):
    """Points with their errors, the naive and corrected curves, and the latter's band.

    Other columns are held at their means, and the points are moved to match.

    Parameters
    ----------
    x, y : ndarray of shape (n_points,)
        The points.
    x_std, y_std, corr : ndarray of shape (n_points,)
        Their errors.
    grid : ndarray of shape (n_grid,)
        Where the curves are evaluated.
    naive, corrected : ndarray of shape (n_grid,)
        Least squares, and the true relation.
    band : ndarray of shape (n_grid, 2) or None
        Pointwise intervals for the true relation.
    x_label, y_label : str
        The axes' names.
    identity : bool
        Whether to draw the line y = x.
    """

    x: Array
    y: Array
    x_std: Array
    y_std: Array
    corr: Array
    grid: Array
    naive: Array
    corrected: Array
    band: Array | None
    x_label: str = "x"
    y_label: str = "y"
    identity: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        feature: int | str | None = None,
        target: int | str = 0,
        confidence_level: float = 0.95,
        identity: bool = False,
        max_points: int = 1000,
        ax: Axes | None = None,
        plot: bool = True,
        **errors: ArrayLike | None,
    ) -> Self:
        """Show a fitted regressor.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, or a Pipeline that ends in one.
        X : array-like of shape (n_samples, n_features)
            The predictors.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        feature : int or str, default=None
            The column to show. None takes the first noisy one.
        target : int or str, default=0
            The target to show, if there are several.
        confidence_level : float, default=0.95
            The nominal coverage of the band.
        identity : bool, default=False
            Also draw the line y = x, on which two methods that agree would lie.
        max_points : int, default=1000
            More rows than this are subsampled.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.
        **errors : dict
            The rows' own errors, as ``fit`` takes them. Otherwise the model's are shown.

        Returns
        -------
        FitDisplay
            The display.
        """
        sample = _read_sample(estimator, X, y, feature, target, max_points, errors)
        relation = sample.relation
        block = sample.block
        x = block.X[:, sample.feature]
        typical_row = relation.typical_row(block.X)
        grid = np.linspace(x.min(), x.max(), _GRID_POINTS)
        grid_rows = _vary_column(typical_row, sample.feature, grid)
        x_std, y_std, corr = _error_bars(sample)
        band = None
        # A fit that has no covariance holds the reason, as text, in its place.
        if not isinstance(relation.coefficients.covariance, str):
            band = relation.limits(NewRows(grid_rows), confidence_level)[:, sample.target]

        def mean(rows: Array) -> Array:
            return relation.mean(NewRows(rows))[:, sample.target]

        # Each point keeps its residual, and moves to where the other columns are typical.
        residual = block.y[:, sample.target] - mean(block.X)
        adjusted = residual + mean(_vary_column(typical_row, sample.feature, x))
        y_label = sample.y_label
        if len(typical_row) > 1:
            y_label += ", other columns at their means"
        display = cls(
            x=x,
            y=adjusted,
            x_std=x_std,
            y_std=y_std,
            corr=corr,
            grid=grid,
            corrected=mean(grid_rows),
            naive=relation.naive_mean(grid_rows)[:, sample.target],
            band=band,
            x_label=sample.x_label,
            y_label=y_label,
            identity=identity,
        )
        return display._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        opacity = float(np.clip(8 / np.sqrt(len(self.x)), 0.2, 0.9))
        ax.plot(self.x, self.y, ".", color="0.25", alpha=opacity, markersize=4)
        stride = len(self.x) // _MAX_ERROR_BARS + 1
        points = self.x, self.y, self.x_std, self.y_std, self.corr
        _draw_errors(ax, *(values[::stride] for values in points))
        if self.identity:
            ax.plot(self.grid, self.grid, color="0.7", linewidth=3, zorder=1, label="identity")
        ax.plot(self.grid, self.naive, "--", color=NAIVE, label="naive")
        ax.plot(self.grid, self.corrected, color=CORRECTED, label="corrected")
        if self.band is not None:
            ax.fill_between(self.grid, *self.band.T, color=CORRECTED, alpha=0.25, linewidth=0)
        ax.set(xlabel=self.x_label, ylabel=self.y_label)
        ax.legend()


def _draw_errors(ax: Axes, x: Array, y: Array, x_std: Array, y_std: Array, corr: Array) -> None:
    """Draw one standard deviation round each point: as bars, or as ellipses if any correlate."""
    from matplotlib.collections import PolyCollection

    if not corr.any():
        ax.errorbar(x, y, y_std, x_std, fmt="none", ecolor="0.55", elinewidth=0.8, zorder=1)
        return
    # Two cosines whose phases differ by arccos(r) trace the ellipse of correlation r.
    angle = np.linspace(0, 2 * np.pi, 50)[:, None]
    phase = np.arccos(np.clip(corr, -1, 1))
    outlines = np.array([x + x_std * np.cos(angle), y + y_std * np.cos(angle - phase)])
    ellipses = PolyCollection(list(outlines.T), facecolor="none", edgecolor="0.5", linewidth=0.8)
    ax.add_collection(ellipses)
    ax.autoscale_view()


@dataclass(eq=False, repr=False)
class ResidualDisplay(Display):
    """Standardised residuals against estimated true values.

    Against observed X they would show a false trend, because X's error is part of the residual.
    Berkson residuals are shown against the settings, which have no such trend.

    Parameters
    ----------
    latent : ndarray of shape (n_points,)
        The estimated true values of one column.
    residuals : ndarray of shape (n_points,)
        The residuals over their standard deviations under the model.
    x_label : str
        The horizontal axis's name.
    """

    latent: Array
    residuals: Array
    x_label: str = "estimated true x"

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        feature: int | str | None = None,
        target: int | str = 0,
        max_points: int = 2000,
        ax: Axes | None = None,
        plot: bool = True,
        **errors: ArrayLike | None,
    ) -> Self:
        """Show a fitted regressor's residuals.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, or a Pipeline that ends in one.
        X : array-like of shape (n_samples, n_features)
            The predictors.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        feature : int or str, default=None
            The column to show. None takes the first noisy one.
        target : int or str, default=0
            The target to show, if there are several.
        max_points : int, default=2000
            More rows than this are subsampled.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.
        **errors : dict
            The rows' own errors. Those that were given to ``fit`` are required.

        Returns
        -------
        ResidualDisplay
            The display.
        """
        sample = _read_sample(estimator, X, y, feature, target, max_points, errors)
        rows = Partition(sample.block.X, sample.block.y, None, sample.block.errors)
        parts = list(sample.relation.residuals(rows, sample.target, strict=True))
        latent = np.concatenate([latent_values(part)[:, sample.feature] for part in parts])
        residuals = np.concatenate([standardized(part) for part in parts])
        # The values are the observed ones unless the column's error is part of the residual.
        is_estimated = any(part.pull[:, sample.feature].any() for part in parts)
        label = f"estimated true {sample.x_label}" if is_estimated else sample.x_label
        return cls(latent, residuals, label)._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        ax.axhspan(-2, 2, color="0.93")
        ax.axhline(0, color="0.5", linewidth=0.8)
        n_points = len(self.latent)
        opacity = 0.8 if n_points < _MANY_POINTS else 0.35
        ax.plot(self.latent, self.residuals, ".", color=CORRECTED, alpha=opacity)
        if n_points >= _MIN_POINTS_FOR_MEANS:
            n_bins = min(n_points // _MIN_BIN_SIZE, _MAX_BINS)
            bins = np.array_split(np.argsort(self.latent), n_bins)
            means = np.array([[self.latent[b].mean(), self.residuals[b].mean()] for b in bins])
            ax.plot(*means.T, "o-", color="black", markersize=4, label="local mean")
            ax.legend()
        ax.set(xlabel=self.x_label, ylabel="standardised residual")
