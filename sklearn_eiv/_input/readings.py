"""Repeated readings, and readings beside their true values, from which an error is measured."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import Array


def read_replicates(readings: ArrayLike) -> Array:
    """Return repeated readings as ``(rows, readings, features)``."""
    values = _read_numbers(readings, "readings", "with short rows padded with NaN")
    if values.ndim not in (2, 3) or values.size == 0:
        raise ValueError(
            f"readings has shape {values.shape}; (rows, readings) or (rows, readings, features) "
            "is wanted."
        )
    return np.atleast_3d(values)


def read_pairs(observed: Any, true: Any) -> tuple[Array, Array, list[str] | list[int]]:
    """Return the readings and the true values as ``(rows, columns)``, and the columns' labels."""
    # Astropy's quantities have a unit, and Pint's have units.
    unit = getattr(observed, "unit", getattr(observed, "units", None))
    if unit is not None and hasattr(true, "to"):
        true = true.to(getattr(observed, "unit", None) or observed.units)
    readings = _read_numbers(observed, "observed", "with NaN where unknown")
    true_values = _read_numbers(true, "true", "with NaN where unknown")

    shapes = f"observed has shape {readings.shape}, and true has {true_values.shape}"
    if not {readings.ndim, true_values.ndim} <= {1, 2} or len(readings) != len(true_values):
        raise ValueError(f"{shapes}. Give both the same rows, with NaN for unknown true values.")
    both_pandas = hasattr(observed, "iloc") and hasattr(true, "iloc")
    if both_pandas and not observed.index.equals(true.index):
        raise ValueError(
            "The indexes of observed and true differ. Use true.reindex(observed.index) to pair "
            "them by label, or true.to_numpy() if the positions are right."
        )
    if readings.ndim == 1:
        readings = readings[:, None]
    if true_values.ndim == 1:
        true_values = true_values[:, None]

    names = text_names(observed)
    true_names = text_names(true)
    # A single column is paired with the true values whatever their name.
    if names and true_names and len(names) > 1:
        if unknown := [name for name in true_names if name not in names]:
            raise ValueError(f"true has the column {unknown[0]!r}, and observed has only {names}.")
        aligned = np.full(readings.shape, np.nan)
        aligned[:, [names.index(name) for name in true_names]] = true_values
        return readings, aligned, names
    if readings.shape != true_values.shape:
        raise ValueError(f"{shapes}. Give both the same columns, or frames with column names.")
    return readings, true_values, names or list(range(readings.shape[1]))


def text_names(table: object) -> list[str] | None:
    """Return the names of a frame's columns or of a series, or None unless all are text."""
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) and name for name in names) else None


def _read_numbers(values: Any, name: str, advice: str) -> Array:
    """Return the values as floats, with NaN for missing and masked ones. Raise on infinity."""
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        numbers: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, {advice} ({error}).") from None
    if np.isinf(numbers).any():
        raise ValueError(f"{name} contains infinity.")
    return numbers
