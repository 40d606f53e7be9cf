"""How fitted state is stored: all at once, as plain values, and with reasons for what is absent."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.lazy import is_lazy, no_rows
from .._input.columns import Columns
from ..exceptions import ErrorModelError, UnavailableError

State: TypeAlias = dict[str, Any]

# Written into every pickle. A release that changes the meaning of fitted state raises it, and
# migrates older states in __setstate__.
FORMAT_VERSION = 1


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def silenced() -> Iterator[list[Warning]]:
    """Collect the warnings of fits in a list. Unlike warning filters, this is safe in threads."""
    notes: list[Warning] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


class _NoRoomYet(ErrorModelError, NotFittedError):
    """The rows seen so far leave no room for the stated error."""


def column_state(columns: Columns) -> State:
    """scikit-learn's record of the columns seen in ``fit``."""
    state: State = {"n_features_in_": columns.count}
    if columns.names is not None:
        state["feature_names_in_"] = np.array(columns.names, dtype=object)
    return state


class StatefulEstimator(BaseEstimator):
    """An estimator whose ``fit`` computes everything first and changes the object last.

    ``_absent`` maps attributes that were not computed to the reason. ``_held`` keeps the outcome
    of a ``partial_fit`` that had something to report, until results are asked for.
    """

    def _store(self, state: State, notes: Iterable[Warning] = ()) -> None:
        """Issue the warnings, then replace all fitted state."""
        notes, collected = list(notes), _collected.get()
        if collected is not None:
            collected += notes
        else:
            for note in notes:
                warnings.warn(note, stacklevel=_user_stacklevel())
        self._replace_state({**state, "warnings_": [str(note) for note in notes]})

    def _replace_state(self, state: State) -> None:
        own = self.__dict__
        for name in own.pop("_fitted_names", ()):
            own.pop(name, None)
        own.update(state, _fitted_names=list(state))

    def _release(self) -> None:
        """Publish the held outcome of ``partial_fit``, or raise the reason there is none."""
        held = vars(self).get("_held")
        if held is None:
            return
        if "reason" in held:
            kind = _NoRoomYet if held["no_room"] else NotFittedError
            raise kind(f"The rows seen so far cannot be fitted yet. {held['reason']}")
        self._store(held["state"], held["notes"])

    def _check_fitted(self) -> None:
        check_is_fitted(self)
        self._release()

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted_names" in vars(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            own = vars(self)
            if "_held" in own and name in self._result_names:
                self._release()
                return getattr(self, name)
            if name in own.get("_absent", ()):
                raise UnavailableError(f"{name} is not available: {own['_absent'][name]}")
            return object.__getattribute__(self, name)

    _result_names: frozenset[str] = frozenset()

    def _fitted_columns(self) -> Columns:
        names = vars(self).get("feature_names_in_")
        return Columns(self.n_features_in_, None if names is None else list(names))

    def _check_columns(self, X: Any) -> None:
        """Require the columns of ``fit``, with scikit-learn's own messages."""
        validate_data(self, no_rows(X) if is_lazy(X) else X, reset=False, skip_check_array=True)

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {version} by a later sklearn-eiv; this one reads "
                f"up to format {FORMAT_VERSION}. Upgrade sklearn-eiv."
            )
        super().__setstate__(state)


def _user_stacklevel() -> int:
    """The level, seen from the caller, of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(
        "sklearn_eiv."
    ):
        frame, level = frame.f_back, level + 1
    return level
