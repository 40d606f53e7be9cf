"""The Bland-Altman plot."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import ArrayLike

from .._input.tables import column_names
from .._utils.linalg import Array
from ..inference._agreement import agreement, read_differences
from ..results import Agreement
from ._base import CORRECTED, NAIVE, Axes, Display, choose_rows


def _name(values: ArrayLike, default: str) -> str:
    """Return the name of a one-column table or of a series, or the default if it has none."""
    names = column_names(values)
    name = names[0] if names else getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


@dataclass(eq=False, repr=False)
class AgreementDisplay(Display):
    """The differences between two methods against their means: a Bland-Altman plot.

    Parameters
    ----------
    mean, difference : ndarray of shape (n_points,)
        The points.
    agreement : Agreement
        The bias and the limits of agreement, with their intervals.
    x_name, y_name : str
        The methods' names.
    """

    mean: Array
    difference: Array
    agreement: Agreement
    x_name: str = "x"
    y_name: str = "y"

    @classmethod
    def from_measurements(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        *,
        percent: bool = False,
        coverage: float = 0.95,
        confidence_level: float = 0.95,
        max_points: int = 2000,
        ax: Axes | None = None,
        plot: bool = True,
    ) -> Self:
        """Show how two methods agree.

        Parameters
        ----------
        x, y : array-like of shape (n_samples,)
            One reading of each sample by each method. The differences are ``y - x``.
        percent : bool, default=False
            Take each difference in percent of its pair's mean.
        coverage : float, default=0.95
            The share of the differences that should lie between the limits.
        confidence_level : float, default=0.95
            That of the bands round the bias and each limit.
        max_points : int, default=2000
            More pairs than this are subsampled. The limits use all.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.

        Returns
        -------
        AgreementDisplay
            The display.
        """
        mean, difference = read_differences(x, y, percent)
        limits = agreement(mean, difference, percent, coverage, confidence_level)
        rows = choose_rows(len(mean), max_points)
        names = _name(x, "x"), _name(y, "y")
        return cls(mean[rows], difference[rows], limits, *names)._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        limits = self.agreement
        unit = "%" if limits.percent else ""
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.plot(self.mean, self.difference, ".", color="0.25", alpha=0.7, zorder=3)
        ax.axhline(limits.bias, color=CORRECTED, label=f"bias {limits.bias:.3g}{unit}")
        ax.axhspan(*limits.bias_interval, color=CORRECTED, alpha=0.2, linewidth=0)
        label = f"{100 * limits.coverage:g}% limits {limits.lower:.3g} to {limits.upper:.3g}{unit}"
        ax.axhline(limits.lower, color=NAIVE, linestyle="--", label=label)
        ax.axhline(limits.upper, color=NAIVE, linestyle="--")
        for interval in limits.lower_interval, limits.upper_interval:
            ax.axhspan(*interval, color=NAIVE, alpha=0.2, linewidth=0)
        ax.set_xlabel(f"mean of {self.x_name} and {self.y_name}")
        y_label = f"{self.y_name} - {self.x_name}"
        if limits.percent:
            y_label += ", % of the mean"
        ax.set_ylabel(y_label)
        ax.legend()
