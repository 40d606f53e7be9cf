"""What the displays share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np

from .._input.columns import Columns
from .._utils.linalg import Array
from .._utils.params import check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = object  # matplotlib is optional

Terms: TypeAlias = Iterable[str | int] | str | int | None

# The colours of the uncorrected and the corrected fit, in every display.
NAIVE = "C1"
CORRECTED = "C0"


class Display:
    """Numbers, and a way to draw them. Subclasses supply `_draw`."""

    def _draw(self, ax: Axes) -> None:
        raise NotImplementedError

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw, and set ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
            The display.
        """
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    "Drawing needs matplotlib, the 'plot' extra. from_estimator(..., plot=False) "
                    "gives the numbers without it."
                ) from error
            _, ax = plt.subplots(layout="constrained")
        self._draw(ax)
        # Column names are users' text, in which dollar signs are not mathematics.
        legend = ax.get_legend()
        for text in ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ()):
            text.set_parse_math(False)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    def _shown(self, plot: bool, ax: Axes | None) -> Self:
        """Return the display, after drawing it if ``plot`` is true."""
        return self.plot(ax) if plot else self


def choose_rows(n_rows: int, max_points: int) -> Array:
    """Return the rows to draw, in order: all of them, or a sample that is the same each time."""
    size = min(check_integer(max_points, "max_points", 1), n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


def choose_terms(names: list[str], terms: Terms, is_intercept: Array | None) -> list[int]:
    """Return the terms' positions among a model's parameters. None takes all but the intercepts.

    Integers count the coefficients, as in ``coef_``; an intercept is chosen by name.
    """
    if is_intercept is None:
        # A SensitivityCurve need not say which are intercepts. Its names may start with a target's.
        is_intercept = np.array([name.rpartition(": ")[2] == "intercept" for name in names])
    slopes = np.flatnonzero(~is_intercept).tolist()
    if terms is None:
        return slopes
    if isinstance(terms, str | int):
        terms = [terms]
    by_name = Columns(len(names), names, "the model")
    by_position = Columns(len(slopes), None, "coef_")
    return [
        by_name.position(term, "terms")
        if isinstance(term, str)
        else slopes[by_position.position(term, "terms")]
        for term in terms
    ]
