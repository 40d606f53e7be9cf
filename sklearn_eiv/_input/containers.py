"""Containers of other libraries as pandas or NumPy ones, and the units that they may carry."""

import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np

from .._utils.warnings import cite, warn
from ..exceptions import InputWarning

Units: TypeAlias = list[str | None]


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _quantity(value: Any) -> Any:
    """The value as a Quantity of astropy or pint; None if it has no unit."""
    if _library(value) == "xarray" and hasattr(value, "dims") and hasattr(value, "data"):
        value = value.data
    if _library(value) == "astropy" and getattr(value, "unit", None) is not None:
        return getattr(value, "quantity", value)
    return value if _library(value) == "pint" and hasattr(value, "magnitude") else None


def _unit(quantity: Any) -> str:
    return str(quantity.unit if _library(quantity) == "astropy" else quantity.units)


def _parts(value: Any) -> list[Any] | None:
    """The columns of an astropy Table, or the entries of a dict or list: their units vary."""
    if _library(value) == "astropy" and hasattr(value, "colnames"):
        return [value[name] for name in value.colnames]
    if isinstance(value, Mapping | list | tuple) and (
        "astropy" in sys.modules or "pint" in sys.modules
    ):
        parts = list(value.values() if isinstance(value, Mapping) else value)
        return parts if any(_library(part) in ("astropy", "pint") for part in parts) else None
    return None


def native(value: Any) -> Any:
    """The same numbers and names, with no units, in a container that the readers know."""
    library = _library(value)
    if library in ("numpy", "pandas", "builtins", "dask", "dask_expr"):
        return value
    if library == "polars":
        return value.collect() if hasattr(value, "collect") else value
    if library == "astropy" and hasattr(value, "uncertainty_type"):
        raise TypeError(f"Give the quantity or array of this {type(value).__name__}, not itself.")
    if library == "xarray":
        return _from_xarray(value)
    if library == "astropy" and hasattr(value, "colnames"):
        return _frame({name: native(value[name]) for name in value.colnames})
    if (quantity := _quantity(value)) is not None or library == "astropy":
        data = value if quantity is None else getattr(quantity, "magnitude", value)
        if (mask := getattr(data, "mask", None)) is not None and np.any(mask):
            return np.ma.array(np.asarray(getattr(data, "unmasked", data)), mask=np.asarray(mask))
        return np.asarray(data) if library == "astropy" else data
    if library == "pyarrow" and hasattr(value, "to_pandas") and find_spec("pandas"):
        return value.to_pandas() if hasattr(value, "column_names") else value.to_pandas().to_numpy()
    return value


def _frame(columns: dict[Any, object]) -> Any:
    if not find_spec("pandas"):
        raise TypeError(
            "A table with named columns needs pandas here. Install it, or give an array."
        )
    import pandas as pd

    return pd.DataFrame(columns)


def _from_xarray(value: Any) -> object:
    """Labels that are text name the columns, and coordinates of the rows become an index."""
    if hasattr(value, "data_vars"):
        frame = _frame({name: native(own.data) for name, own in value.data_vars.items()})
        index = next(iter(value.indexes.values()), None) if len(value.sizes) == 1 else None
        return frame if index is None else frame.set_axis(index)
    data = native(value.data)
    labelled = value.ndim in (1, 2) and any(name in value.indexes for name in value.dims)
    return value.copy(data=data).to_pandas() if labelled and type(data) is np.ndarray else data


def units_of(value: object, count: int) -> Units | None:
    """The unit of each of its columns, if any has one."""
    if _library(value) in ("numpy", "pandas"):
        return None
    parts = _parts(value) if hasattr(value, "colnames") else None
    found = [_quantity(part) for part in parts or [value] * count]
    units = [None if quantity is None else _unit(quantity) for quantity in found]
    return units if any(units) else None


def _one(kind: Any, unit: str, difference: bool) -> Any:
    """One of a unit. An error is a difference, which for magnitudes or Celsius has another unit."""
    one = (
        1.0 * sys.modules["astropy.units"].Unit(unit) if hasattr(kind, "unit") else kind(1.0, unit)
    )
    if not difference:
        return one
    return 1.0 * getattr(one - one, "unit" if hasattr(kind, "unit") else "units")


def _factor(value: object, wanted: Sequence[str | None], name: str) -> float:
    """What takes a value to the product of these units, of which None is an unknown one."""
    quantity = _quantity(value)
    if quantity is None or list(wanted) == [_unit(quantity)]:
        return 1.0
    own, kind = _unit(quantity), type(quantity)
    difference = "error" in name
    one = _one(kind, own, difference)
    try:
        if None in wanted:
            return float(one)
        for unit in wanted:
            one = one / _one(kind, str(unit), difference)
        return float(one)
    except (TypeError, ValueError):
        if None not in wanted:
            target = " * ".join(map(str, wanted)) or "a pure number"
            raise ValueError(
                f"{name} is in {own}, which cannot be converted to {target}."
            ) from None
    message = (
        f"{name} is in {own}, but the data that it goes with have no unit, so its numbers are "
        "taken as they are. Give the data units too, or convert it to theirs."
    )
    warn(InputWarning(cite("units-and-names", message)))
    return 1.0


def in_units(
    value: Any, name: str, units: Sequence[Sequence[str | None]], names: list[str] | None = None
) -> Any:
    """`native`, converted. ``units`` has the factors of each column's unit; ``names``, its name."""
    if _library(value) in ("numpy", "pandas"):
        return value
    if _library(value) == "astropy" and hasattr(value, "table"):
        row = value.table[value.index :][:1]
        value = {
            key: getattr(row[key], "quantity", row[key])[0] if row[key].unit else row[key][0]
            for key in row.colnames
        }

    def factor(part: object, key: object, position: int) -> float:
        known = names is not None and key in names
        j = names.index(str(key)) if known and names else key if isinstance(key, int) else position
        return _factor(part, units[j] if -len(units) <= j < len(units) else units[0], name)

    if (parts := _parts(value)) is not None:
        keys = list(value.keys()) if hasattr(value, "keys") else [None] * len(parts)
        scaled = [
            native(p) * factor(p, key, j) if _quantity(p) is not None else native(p)
            for j, (key, p) in enumerate(zip(keys, parts, strict=True))
        ]
        if not hasattr(value, "keys"):
            return scaled
        named = dict(zip(keys, scaled, strict=True))
        return named if isinstance(value, Mapping) else _frame(named)
    plain = native(value)
    if _quantity(value) is None:
        return plain
    factors = {tuple(own): _factor(value, own, name) for own in dict.fromkeys(map(tuple, units))}
    if len(set(factors.values())) == 1:
        return plain if 1.0 in factors.values() else plain * next(iter(factors.values()))
    if np.ndim(plain) > 1 and len(units[0]) > 1:
        raise ValueError(f"{name} has one unit, and the columns have several. Give plain numbers.")
    return plain * np.array([factors[tuple(own)] for own in units])
