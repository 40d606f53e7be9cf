"""Finding columns by name or position."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np


@dataclass(frozen=True)
class Columns:
    """The columns of X or y."""

    count: int
    names: list[str] | None = None
    owner: str = "X"
    integer_labels: list[int] | None = None  # a frame's, which only match frames to each other

    @property
    def labels(self) -> list[str]:
        """The names, or scikit-learn's stand-ins for them."""
        return self.names or [f"{self.owner.lower()}{j}" for j in range(self.count)]

    def attributes(self) -> dict[str, object]:
        """scikit-learn's record of the columns seen in ``fit``."""
        if self.names is None:
            return {"n_features_in_": self.count}
        return {"n_features_in_": self.count, "feature_names_in_": np.array(self.names, object)}

    def position(self, key: object, name: str) -> int:
        """Resolve a name or a position that the argument ``name`` mentions."""
        if isinstance(key, str):
            if self.names is None:
                raise ValueError(
                    f"{name} names the column {key!r}, but {self.owner} has no column names. Use "
                    "positions, or pass a DataFrame (in a Pipeline, call "
                    "set_output(transform='pandas'))."
                )
            if key not in self.names:
                raise ValueError(
                    f"{name} names the column {key!r}, which {self.owner} lacks. Its columns are "
                    f"{self.names}."
                )
            if self.names.count(key) > 1:
                raise ValueError(f"{name} names {key!r}, which {self.owner} has more than once.")
            return self.names.index(key)
        if isinstance(key, bool) or not isinstance(key, Integral):
            raise ValueError(f"{name} must refer to columns by name or position; got {key!r}.")
        if not -self.count <= int(key) < self.count:
            raise ValueError(
                f"{name} refers to column {key}, but {self.owner} has {self.count} column(s) "
                f"(n_features = {self.count})."
            )
        return int(key) % self.count

    def positions(self, keys: Iterable[object], name: str) -> list[int]:
        """Resolve several keys, none of which may repeat a column."""
        found = [self.position(key, name) for key in keys]
        if len(set(found)) < len(found):
            repeated = next(j for j in found if found.count(j) > 1)
            raise ValueError(f"{name} mentions column {self.labels[repeated]!r} more than once.")
        return found
