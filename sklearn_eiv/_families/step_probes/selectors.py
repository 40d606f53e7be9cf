"""Column selectors that are functions, such as ``make_column_selector(dtype_include=int)``.

Corrected columns are floats with new values, which such a selector might not pick. So its choice on
the raw table is recorded, and then takes its place.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer

from ..._base.pipelines import own_parts
from ..._input.columns import Columns
from ..._input.tables import column_names


class _Recorder:
    """A selector that remembers its choices. Clones of its transformer share it."""

    def __init__(self, selector: Callable[[Any], Any], columns: Columns) -> None:
        self.selector = selector
        self.columns = columns
        self.choices: list[Any] = []
        self.saw_new_columns = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __call__(self, X: Any) -> Any:
        names = column_names(X)
        if names is None or self.columns.names is None:
            self.saw_new_columns |= X.shape[1] != self.columns.count
        else:
            # An earlier ColumnTransformer puts its prefixes before the raw names.
            raw = set(self.columns.names)
            self.saw_new_columns |= any(
                name not in raw and name.rpartition("__")[2] not in raw for name in names
            )
        self.choices.append(self.selector(X))
        return self.choices[-1]

    def settled(self) -> Any:
        """Return the one choice that was made, or else the selector as it was.

        Columns that an earlier step makes, such as an encoder's, may differ from fit to fit.
        """
        is_one_choice = len({repr(_listed(choice)) for choice in self.choices}) == 1
        return self.choices[0] if is_one_choice and not self.saw_new_columns else self.selector


def _listed(choice: Any) -> Any:
    return choice.tolist() if hasattr(choice, "tolist") else choice


@contextmanager
def settling_selectors(copy: BaseEstimator, columns: Columns) -> Iterator[None]:
    """Replace a clone's selectors by the choices that they make in the fits inside this block."""
    transformers = [part for part in own_parts(copy) if isinstance(part, ColumnTransformer)]

    def replace_keys(new_keys: Callable[[Any], Any]) -> None:
        for part in transformers:
            part.transformers = [(*entry[:-1], new_keys(entry[-1])) for entry in part.transformers]

    replace_keys(lambda keys: _Recorder(keys, columns) if callable(keys) else keys)
    try:
        yield
    finally:
        replace_keys(lambda keys: keys.settled() if isinstance(keys, _Recorder) else keys)
