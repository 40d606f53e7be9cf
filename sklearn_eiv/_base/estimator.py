"""An estimator whose ``fit`` makes a record first, and changes the object last."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from .._blocks.dask import is_lazy, no_rows
from .._blocks.rows import Partition
from .._input.cells import read_raw
from .._input.columns import Columns
from .._input.containers import native
from .._input.errors.measured import check_use
from .._utils.warnings import issue
from ..exceptions import ErrorModelError, UnavailableError
from .docstrings import fill_entries
from .migration import FORMAT_VERSION, key_changes, migrate
from .partial_fit_state import Held
from .persistence import from_plain, to_plain
from .record import Record
from .relation import Scored

R = TypeVar("R", bound=Record)


class _NoRoomYet(ErrorModelError, NotFittedError):
    """The stated error is too large for the rows seen so far. Pickles know it by this name."""


def unscored(estimator: BaseEstimator, tool: str) -> TypeError:
    """Return the error for an estimator that a scorer of ours cannot serve."""
    return TypeError(
        f"{tool} needs a regressor of sklearn_eiv, or a Pipeline that ends in one; got "
        f"{type(estimator).__name__}. Wrap a linear pipeline in EIVRegressor, or score on rows "
        "that were measured exactly."
    )


class Estimator(BaseEstimator, Generic[R]):
    """Stores, publishes and saves a record of the subclass's ``_record_type``."""

    _record_type: type[R]
    _record: R
    # The kinds of measured error that suit it. A line is corrected alike for these two.
    _error_kinds: ClassVar[tuple[str, ...]] = ("additive", "multiplicative")

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # A user's subclass may have such lines with another meaning.
        if cls.__module__.startswith("sklearn_eiv."):
            fill_entries(cls)

    def _store(self, record: R) -> Self:
        """Issue the record's warnings, then replace all fitted state."""
        messages = set(map(str, record.notes))
        about_measured_errors = check_use(vars(self), self._error_kinds)
        record.notes.extend(note for note in about_measured_errors if str(note) not in messages)
        issue(record.notes)
        return self._publish({**record.attributes(), "_record": record})

    def _hold(self, columns: Columns, held: Held, record: R | None = None) -> Self:
        """Keep an outcome of ``partial_fit`` back, until results are asked for."""
        state = {**columns.attributes(), "n_samples_seen_": held.running.scan.n_rows, "_held": held}
        return self._publish(state if record is None else {**state, "_record": record})

    def _publish(self, state: dict[str, object]) -> Self:
        """Replace the attributes of the last fit by these."""
        attributes = self.__dict__
        for name in attributes.pop("_fitted_names", ()):
            attributes.pop(name, None)
        attributes.update(state, _fitted_names=list(state))
        return self

    def _fitted(self) -> R:
        """Return the record, or raise an error that says why there is none."""
        check_is_fitted(self)
        held: Held | None = vars(self).get("_held")
        if held is not None and held.reason is not None:
            kind = _NoRoomYet if held.no_room else NotFittedError
            raise kind(f"The rows seen so far cannot be fitted yet. {held.reason}")
        if held is not None:
            self._store(self._record)
        record = self._record
        table = record.coefficients
        if table is None:
            return record
        # As in scikit-learn, users may set coef_ and intercept_, to round them, say.
        params = np.atleast_2d(self.coef_)
        if table.has_intercept:
            params = np.column_stack([np.atleast_1d(self.intercept_), params])
        edited = not np.array_equal(params, table.params)
        return replace(record, coefficients=replace(table, params=params)) if edited else record

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted_names" in vars(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """Say why a fitted attribute is absent, or publish what ``partial_fit`` held back."""
            record = vars(self).get("_record")
            reason = None
            if name.endswith("_") and not name.startswith("_"):
                reason = None if record is None else record.why_absent(name)
                if "_held" in vars(self) and (not record or reason or name in record.attributes()):
                    self._fitted()
            if reason is not None:
                raise UnavailableError(f"{name} is not available: {reason}")
            return object.__getattribute__(self, name)

    def _fitted_columns(self) -> Columns:
        names = vars(self).get("feature_names_in_")
        held = vars(self).get("_held")
        columns = (self._record if held is None else held.running).columns
        names = None if names is None else list(names)
        return replace(columns, count=self.n_features_in_, names=names)

    def _check_columns(self, X: object) -> None:
        """Require the columns of ``fit``, with scikit-learn's own messages."""
        X = native(X)
        validate_data(self, no_rows(X) if is_lazy(X) else X, reset=False, skip_check_array=True)

    def _checked_raw(self, X: object) -> ArrayLike:
        """Return new rows, which may hold text and must have the columns of ``fit``."""
        X = self._fitted_columns().convert(X, "X")
        if hasattr(X, "columns"):
            self._check_columns(X)
        table = read_raw(X).values
        if not hasattr(X, "columns"):
            self._check_columns(table)
        if table.shape[0] == 0:
            raise ValueError("X has 0 sample(s), and at least 1 row is needed.")
        return table

    def _scored_rows(
        self, X: object, y: object, weight: object, errors: Mapping[str, object], tool: str
    ) -> tuple[Scored, Partition]:
        """Return what gives residuals, and the checked rows. A refusal names the ``tool``."""
        raise unscored(self, tool)

    def _converted(self, state: dict[str, object], convert: Callable) -> dict[str, object]:
        """Return the state with its private parts converted to or from plain containers."""
        kinds = {"_record": self._record_type, "_held": Held}
        return state | {key: convert(kinds[key], state[key]) for key in kinds if key in state}

    def __getstate__(self) -> dict[str, object]:
        state = {**super().__getstate__(), "_format_version": FORMAT_VERSION}
        return self._converted(state, to_plain)

    def __setstate__(self, state: Mapping[str, object]) -> None:
        rebuild = partial(from_plain, allowed=key_changes(state))
        super().__setstate__(self._converted(migrate(type(self), state), rebuild))
