"""A search over errors, and what came of it."""

from dataclasses import dataclass, field
from textwrap import fill
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._diagnostics.error_search import Search, read_search
from .._diagnostics.search_verdict import judge
from .._utils.linalg import Array
from ._base import CORRECTED, NAIVE, Axes, Display

_TITLE_WIDTH = 45  # characters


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

    Attributes
    ----------
    reason : str
        The first warning in a few words, for the title. `from_estimator` sets it, and otherwise it
        is empty.
    """

    param_name: str
    candidates: list[float] | list[str]
    scores: Array
    score_stderr: Array
    best: int
    identified: bool
    warnings: list[str]
    # The default stays on the class, where a pickle that lacks this attribute finds it.
    reason: str = field(default="", init=False)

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
        results = read_search(search)
        verdict = judge(results, X, y, fit_params)
        first_round = np.flatnonzero(results.rounds == 0)
        param_name, candidates, best = _label_candidates(results, first_round)
        display = cls(
            param_name=param_name,
            candidates=candidates,
            scores=results.scores[first_round],
            # The search's standard deviation divides by the number of folds, and not by one less.
            score_stderr=results.score_std[first_round] / np.sqrt(max(results.n_splits - 1, 1)),
            best=best,
            identified=verdict.identified,
            warnings=[str(note) for note in verdict.notes],
        )
        display.reason = verdict.reason
        return display._shown(plot, ax)

    def _draw(self, ax: Axes) -> None:
        in_words = isinstance(self.candidates[0], str)
        x = np.arange(len(self.scores)) if in_words else np.array(self.candidates)
        order = np.argsort(x)
        style = "o" if in_words else "o-"
        ax.errorbar(x[order], self.scores[order], self.score_stderr[order], fmt=style, color="0.3")
        color = CORRECTED if self.identified else NAIVE
        pick = x[self.best], self.scores[self.best]
        ax.plot(*pick, "*", color=color, markersize=17, zorder=5, label="pick")
        failed = np.isnan(self.scores)
        if failed.any():
            bottom = np.full(failed.sum(), ax.get_ylim()[0])
            ax.plot(x[failed], bottom, "kx", label="impossible")
        if in_words:
            ax.set_xticks(x, self.candidates, rotation=45, ha="right", parse_math=False)
        title = "Identified" if self.identified else "Not identified"
        if self.reason:
            title += f". {self.reason}"
        ax.set_title(fill(title, _TITLE_WIDTH), parse_math=False)
        ax.set(xlabel=f"assumed {self.param_name}", ylabel="score (higher is better)")
        ax.legend()


def _label_candidates(search: Search, shown: Array) -> tuple[str, list[float] | list[str], int]:
    """Return what was searched, a label for each shown candidate, and the position of the pick.

    The labels are numbers if one number was searched, and otherwise text.
    """
    candidates = [_flattened(search.candidates[i]) for i in shown]
    all_names = list(dict.fromkeys(name for params in candidates for name in params))
    varying = [
        name for name in all_names if len({str(params.get(name)) for params in candidates}) > 1
    ]
    names = varying or all_names

    def describe(params: dict[str, object]) -> str:
        return ", ".join(_as_text(params.get(name)) for name in names)

    texts = [describe(params) for params in candidates]
    # A halving search's pick is in a later round, so it is matched by its description.
    best = texts.index(describe(_flattened(search.candidates[search.best])))
    values = [params.get(names[0]) for params in candidates]
    numbers = [float(value) for value in values if isinstance(value, int | float | np.number)]
    is_one_number = len(names) == 1 and len(numbers) == len(candidates)
    return ", ".join(names), numbers if is_one_number else texts, best


def _flattened(candidate: dict[str, object]) -> dict[str, object]:
    """Return the parameters without their steps' names, and with an entry for each column."""
    flat: dict[str, object] = {}
    for key, value in candidate.items():
        name = key.rpartition("__")[2]
        if isinstance(value, list | tuple | np.ndarray) and all(map(np.isscalar, value)):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= {f"{name}[{column!r}]": entry for column, entry in value.items()}
        else:
            flat[name] = value
    return flat


def _as_text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
