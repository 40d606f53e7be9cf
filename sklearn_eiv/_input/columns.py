"""Finding columns by name or position."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.linalg import Array
from .._utils.warnings import cite, warn
from ..exceptions import InputWarning
from .containers import in_units
from .errors.measured import MeasuredError


@dataclass(frozen=True)
class Columns:
    """The columns of X or y."""

    count: int
    names: list[str] | None = None
    owner: str = "X"
    integer_labels: list[int] | None = None  # a frame's, which only match frames to each other
    units: list[str | None] | None = None
    y_units: list[str | None] | None = None  # those of the y that goes with these columns

    @cached_property
    def labels(self) -> list[str]:
        """The names, or scikit-learn's stand-ins for them."""
        return self.names or [f"{self.owner.lower()}{j}" for j in range(self.count)]

    def convert(self, value: object, name: str) -> Any:
        """Return an argument as plain numbers, in the units of these columns and their y."""
        if isinstance(value, MeasuredError):
            return self._measured(value, name)
        if isinstance(value, Mapping) and any(isinstance(v, MeasuredError) for v in value.values()):
            single = Columns(1, owner="one entry of a dict")
            return {key: np.squeeze(single.convert(part, name)) for key, part in value.items()}
        if isinstance(value, tuple) and hasattr(value, "error_std"):
            raise ValueError(
                f"{name} cannot be the result of from_replicates, whose covariance is that of one "
                "reading and not of their mean. Call fit(result.mean, y, "
                "x_error_std=result.error_std)."
            )
        if type(value).__module__.startswith(("numpy", "pandas")) or isinstance(value, float | int):
            return value
        return in_units(value, name, self._units_of(name), self.names)

    def _units_of(self, name: str) -> list[list[str | None]]:
        """Return, for each column of an argument, the units whose product is its unit."""
        x = self.units or [None] * self.count
        y = (self.y_units or [None]) if self.owner == "X" else x
        return {
            "X": [[u] for u in x],
            "x_true": [[u] for u in x],
            "x_repeat": [[u] for u in x],
            "y": [[u] for u in y],
            "x_error_std": [[u] for u in x],
            "y_error_std": [[u] for u in y],
            "x_error_variance": [[u, u] for u in x],
            "y_error_variance": [[u, u] for u in y],
            "xy_error_covariance": [[u, y[0]] for u in x],
            "error_cov": [[u, u] for u in x + y],
        }.get(name, [[]])

    def _measured(self, measured: MeasuredError, name: str) -> Array:
        """Return what ``from_validation`` found, as the value of an error parameter."""
        noisy = [j for j, kind in enumerate(measured.kinds) if kind != "exact"]
        positions = noisy
        # A lone column may have been measured under another name.
        if measured._names and self.names and max(self.count, len(measured.kinds)) > 1:
            positions = self.positions([measured._names[j] for j in noisy], name)
        elif len(measured.kinds) != self.count:
            raise ValueError(
                f"{name} was measured for {len(measured.kinds)} column(s), and {self.owner} has "
                f"{self.count}. Give from_validation all of its columns, or use frames with names."
            )
        if name.endswith("error_variance"):
            covariance = np.zeros((self.count, self.count))
            covariance[np.ix_(positions, positions)] = measured.covariance[np.ix_(noisy, noisy)]
            return covariance
        if name not in ("reliability", "noise_variance"):
            raise ValueError(
                f"{name} cannot be the result of from_validation. That goes to x_error_variance, "
                "reliability or noise_variance."
            )
        values = np.full(self.count, float(name == "reliability"))
        values[positions] = getattr(measured, name)[noisy]
        return values

    def attributes(self) -> dict[str, object]:
        """Return scikit-learn's record of the columns seen in ``fit``."""
        if self.names is None:
            return {"n_features_in_": self.count}
        return {"n_features_in_": self.count, "feature_names_in_": np.array(self.names, object)}

    def position(self, key: object, name: str) -> int:
        """Resolve a name or a position that the argument ``name`` mentions."""
        if isinstance(key, str):
            if self.names is None:
                raise ValueError(
                    f"{name} names the column {key!r}, but {self.owner} has no column names. Pass "
                    "a DataFrame (in a Pipeline, call set_output(transform='pandas')). Positions "
                    "work too, unless something drops or reorders the columns, as RFE and "
                    "BaggingRegressor do: wrap those in EIVRegressor, and name the column there."
                )
            if prefixed := [known for known in self.names if known.endswith(f"__{key}")]:
                if key not in self.names:
                    raise ValueError(
                        f"{name} names the column {key!r}, which a ColumnTransformer has made "
                        f"{prefixed[0]!r}. Use that name if it left the values alone. Otherwise "
                        "wrap the whole pipeline in EIVRegressor, and name the raw column there."
                    )
            elif key not in self.names:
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
        positions = [self.position(key, name) for key in keys]
        if len(set(positions)) < len(positions):
            repeated = next(j for j in positions if positions.count(j) > 1)
            raise ValueError(f"{name} mentions column {self.labels[repeated]!r} more than once.")
        return positions


def warn_by_position(name: str, labels: list[str], columns: Columns) -> None:
    """Say that an argument's names could not be used."""
    known = "has no column names" if columns.names is None else f"has {columns.names[:8]}"
    message = (
        f"{name} has the columns {labels[:8]}, and {columns.owner} {known}, so they are paired by "
        "position. That is wrong if a step has reordered the columns. Give both the same names (in "
        "a Pipeline, call set_output(transform='pandas')), or give an array."
    )
    warn(InputWarning(cite("units-and-names", message)))
