"""A search over errors, and what came of it."""

from dataclasses import dataclass
from textwrap import fill
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._diagnostics.error_search import read_search
from .._diagnostics.search_verdict import judge
from .._utils.linalg import Array
from ._base import CORRECTED, NAIVE, Axes, Display


@dataclass(eq=False, repr=False)
class SearchDisplay(Display):
    """A search's scores against its candidates, with the verdict on its pick.

    Parameters
    ----------
    param_name : str
        What was searched.
    candidates : list
        Numbers, if one number was searched, and otherwise each candidate in words.
    scores, score_stderr : ndarray of shape (n_candidates,)
        The mean score over the folds, and its standard error. NaN where a fit failed.
    best : int
        The position of the pick.
    identified : bool
        What `~sklearn_eiv.metrics.error_model_is_identified` says.
    warnings : list of str
        What that function would warn of.
    """

    param_name: str
    candidates: list[float] | list[str]
    scores: Array
    score_stderr: Array
    best: int
    identified: bool
    warnings: list[str]

    @classmethod
    def from_estimator(
        cls,
        search: BaseEstimator,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        ax: Axes | None = None,
        plot: bool = True,
        **fit_params: object,
    ) -> Self:
        """Show a finished search.

        Parameters
        ----------
        search : GridSearchCV or RandomizedSearchCV
            It must have been scored by `~sklearn_eiv.metrics.error_model_scorer` or its like. Of a
            halving search, the first round is shown, which has all the candidates.
        X : array-like of shape (n_samples, n_features), default=None
            The rows that it was given. Without them the verdict is the weaker one, and says so.
        y : array-like of shape (n_samples,), default=None
            Their targets.
        ax : matplotlib Axes, default=None
            Where to draw.
        plot : bool, default=True
            Whether to draw now.
        **fit_params : dict
            What the search's ``fit`` was given besides.

        Returns
        -------
        SearchDisplay
            The display.
        """
        found = read_search(search)
        verdict, shown = judge(found, X, y, fit_params), np.flatnonzero(found.rounds == 0)
        flat = [_flattened(found.candidates[i]) for i in shown]
        names = list(dict.fromkeys(name for own in flat for name in own))
        names = [name for name in names if len({str(own.get(name)) for own in flat}) > 1] or names
        values = [[own.get(name) for name in names] for own in flat]
        words = [", ".join(map(_words, own)) for own in values]
        numbers = [float(own[0]) for own in values if isinstance(own[0], int | float | np.number)]
        pick = _flattened(found.candidates[found.best])
        return cls(
            ", ".join(names),
            numbers if len(names) == 1 and len(numbers) == len(values) else words,
            found.scores[shown],
            found.spread[shown] / np.sqrt(max(found.n_splits - 1, 1)),
            words.index(", ".join(_words(pick.get(name)) for name in names)),
            verdict.identified,
            [str(note) for note in verdict.notes],
        )._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        in_words = isinstance(self.candidates[0], str)
        x = np.arange(len(self.scores)) if in_words else np.array(self.candidates)
        order, failed = np.argsort(x), np.isnan(self.scores)
        style = "o" if in_words else "o-"
        ax.errorbar(x[order], self.scores[order], self.score_stderr[order], fmt=style, color="0.3")
        color, pick = CORRECTED if self.identified else NAIVE, self.best
        ax.plot(x[pick], self.scores[pick], "*", color=color, markersize=17, zorder=5, label="pick")
        if failed.any():
            bottom = np.full(failed.sum(), ax.get_ylim()[0])
            ax.plot(x[failed], bottom, "kx", label="impossible")
        if in_words:
            ax.set_xticks(x, self.candidates, rotation=45, ha="right", parse_math=False)
        reason = (
            self.warnings[0].replace(" (", ".").partition(":")[0].partition(".")[0]
            if self.warnings
            else ""
        )
        title = "Identified" if self.identified else "Not identified"
        ax.set_title(fill(f"{title}. {reason}".strip(" ."), 45), parse_math=False)
        ax.set(xlabel=f"assumed {self.param_name}", ylabel="score (higher is better)")
        ax.legend()


def _flattened(candidate: dict[str, object]) -> dict[str, object]:
    """Parameters by their last names, with those that hold columns opened."""
    flat: dict[str, object] = {}
    for key, value in candidate.items():
        name = key.rpartition("__")[2]
        if isinstance(value, list | tuple | np.ndarray) and all(map(np.isscalar, value)):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= {f"{name}[{column!r}]": own for column, own in value.items()}
        else:
            flat[name] = value
    return flat


def _words(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
