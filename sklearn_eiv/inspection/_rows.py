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


@dataclass(frozen=True)
class _Sample:
    """Checked rows, few enough to draw, and the column and target to show."""

    relation: Relation
    block: Block
    feature: int
    target: int
    x_label: str
    y_label: str


def _sample(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    feature: int | str | None,
    target: int | str,
    max_points: int,
    errors: dict[str, ArrayLike | None],
) -> _Sample:
    if unknown := set(errors) - set(ROW_ERRORS):
        raise TypeError(f"Unknown argument {unknown.pop()!r}. The per-row errors are {ROW_ERRORS}.")
    relation, rows = drawn_rows(estimator, X, y, given(**errors))
    block = rows.take(choose_rows(len(rows), max_points))
    columns, names = relation.columns, relation.coefficients.targets
    feature = columns.position(relation.feature if feature is None else feature, "feature")
    target = Columns(block.y.shape[1], names, "y").position(target, "target")
    name = getattr(y, "name", None)
    y_label = names[target] if names else name if isinstance(name, str) and name else "y"
    return _Sample(relation, block, feature, target, columns.labels[feature], y_label)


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
        sample = _sample(estimator, X, y, feature, target, max_points, errors)
        relation, block, j, t = sample.relation, sample.block, sample.feature, sample.target
        x, others = block.X[:, j], relation.typical_row(block.X)
        grid = np.linspace(x.min(), x.max(), 200)
        line, held = (np.tile(others, (len(values), 1)) for values in (grid, x))
        line[:, j], held[:, j] = grid, x
        covariance = relation.point_errors(block, j, t)
        x_std, y_std = np.sqrt(covariance[:, 0, 0]), np.sqrt(covariance[:, 1, 1])
        corr = np.divide(covariance[:, 0, 1], x_std * y_std, out=0 * x, where=x_std * y_std > 0)
        band = None
        if not isinstance(relation.coefficients.covariance, str):
            band = relation.limits(NewRows(line), confidence_level)[:, t]
        fitted, moved, curve = (relation.mean(NewRows(X))[:, t] for X in (block.X, held, line))
        adjusted = block.y[:, t] - fitted + moved
        y_label = sample.y_label + ", other columns at their means" * (len(others) > 1)
        curves = relation.naive_mean(line)[:, t], curve
        return cls(
            x, adjusted, x_std, y_std, corr, grid, *curves, band, sample.x_label, y_label, identity
        )._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        from matplotlib.collections import PolyCollection

        faint = float(np.clip(8 / np.sqrt(len(self.x)), 0.2, 0.9))
        ax.plot(self.x, self.y, ".", color="0.25", alpha=faint, markersize=4)
        # Error bars on every one of many points would hide the points.
        some = slice(None, None, len(self.x) // 100 + 1)
        x, y, x_std, y_std, corr = (
            v[some] for v in (self.x, self.y, self.x_std, self.y_std, self.corr)
        )
        if corr.any():
            angle = np.linspace(0, 2 * np.pi, 50)[:, None]
            outline = np.array(
                [
                    x + x_std * np.cos(angle),
                    y + y_std * np.cos(angle - np.arccos(np.clip(corr, -1, 1))),
                ]
            )
            ax.add_collection(
                PolyCollection(list(outline.T), facecolor="none", edgecolor="0.5", linewidth=0.8)
            )
            ax.autoscale_view()
        else:
            ax.errorbar(x, y, y_std, x_std, fmt="none", ecolor="0.55", elinewidth=0.8, zorder=1)
        if self.identity:
            ax.plot(self.grid, self.grid, color="0.7", linewidth=3, zorder=1, label="identity")
        ax.plot(self.grid, self.naive, "--", color=NAIVE, label="naive")
        ax.plot(self.grid, self.corrected, color=CORRECTED, label="corrected")
        if self.band is not None:
            ax.fill_between(self.grid, *self.band.T, color=CORRECTED, alpha=0.25, linewidth=0)
        ax.set(xlabel=self.x_label, ylabel=self.y_label)
        ax.legend()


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
        sample = _sample(estimator, X, y, feature, target, max_points, errors)
        rows = Partition(sample.block.X, sample.block.y, None, sample.block.errors)
        parts = list(sample.relation.residuals(rows, sample.target, strict=True))
        latent = np.concatenate([latent_values(part)[:, sample.feature] for part in parts])
        label = "estimated true " * any(part.pull[:, sample.feature].any() for part in parts)
        residuals = np.concatenate([standardized(part) for part in parts])
        return cls(latent, residuals, label + sample.x_label)._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        ax.axhspan(-2, 2, color="0.93")
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.plot(
            self.latent,
            self.residuals,
            ".",
            color=CORRECTED,
            alpha=0.8 if len(self.latent) < 200 else 0.35,
        )
        if len(self.latent) >= 100:
            bins = np.array_split(np.argsort(self.latent), min(len(self.latent) // 25, 12))
            means = np.array([[self.latent[b].mean(), self.residuals[b].mean()] for b in bins])
            ax.plot(*means.T, "o-", color="black", markersize=4, label="local mean")
            ax.legend()
        ax.set(xlabel=self.x_label, ylabel="standardised residual")
