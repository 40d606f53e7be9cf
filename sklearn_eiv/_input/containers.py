"""Containers of other libraries as pandas or NumPy ones, and the units that they may carry."""

import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np

from .._utils.warnings import cite, warn
from ..exceptions import InputWarning

Units: TypeAlias = list[str | None]

_SUM_ROUNDING = 100  # in units of the last digit of a column's largest value


def _library(value: object) -> str:
    """Return the name of the package that defines the value's type."""
    return type(value).__module__.partition(".")[0]


def _quantity(value: Any) -> Any:
    """Return the value as a Quantity of astropy or pint, or None if it has no unit."""
    if _library(value) == "xarray" and hasattr(value, "dims") and hasattr(value, "data"):
        value = value.data
    if _library(value) == "astropy" and getattr(value, "unit", None) is not None:
        return getattr(value, "quantity", value)
    return value if _library(value) == "pint" and hasattr(value, "magnitude") else None


def _unit(quantity: Any) -> str:
    return str(quantity.unit if _library(quantity) == "astropy" else quantity.units)


def _parts(value: Any) -> list[Any] | None:
    """Return the columns of an astropy Table, or the entries of a dict or list that has units.

    Each may have a unit of its own. For any other value, return None.
    """
    if _library(value) == "astropy" and hasattr(value, "colnames"):
        return [value[name] for name in value.colnames]
    if isinstance(value, Mapping | list | tuple) and (
        "astropy" in sys.modules or "pint" in sys.modules
    ):
        parts = list(value.values() if isinstance(value, Mapping) else value)
        return parts if any(_library(part) in ("astropy", "pint") for part in parts) else None
    return None


def native(value: Any) -> Any:
    """Return the same numbers and names, without units, in a container that the readers know."""
    library = _library(value)
    if library in ("numpy", "pandas", "builtins", "dask", "dask_expr"):
        return value
    if library == "polars":
        return _collect(value) if hasattr(value, "collect") else value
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


def _collect(lazy: Any) -> Any:
    """Return the rows of a polars LazyFrame, or raise if their order is not fixed.

    Each argument is collected apart from the others. After a join or a grouping, polars returns
    the rows in any order, so they would be paired wrongly. Its two engines then disagree.
    """
    frame = lazy.collect()
    try:
        again = lazy.collect(engine="in-memory")
    except (TypeError, ValueError):  # older versions have only that engine
        again = lazy.collect()
    if not _same_rows(frame, again):
        raise ValueError(
            "This polars LazyFrame gives its rows in another order each time it is collected, as "
            "after join, group_by or unique. They could not be paired with those of other "
            "arguments or results. Call collect() once, and select every argument from that "
            "DataFrame."
        )
    return frame


def _same_rows(first: Any, second: Any) -> bool:
    """Tell whether two polars frames are equal, but for the rounding of sums in another order."""
    if first.shape != second.shape:
        return False
    for one, other in zip(first, second, strict=True):
        if not one.dtype.is_float():
            if not one.equals(other):
                return False
            continue
        values = one.to_numpy()
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        rounding = _SUM_ROUNDING * np.finfo(values.dtype).eps * size
        if not np.allclose(values, other.to_numpy(), rtol=0, atol=rounding, equal_nan=True):
            return False
    return True


def collected_alone(X: Any, *others: object) -> Any:
    """Return X, collected if it is a LazyFrame whose rows go with no other argument."""
    is_alone = all(other is None for other in others)
    return X.collect() if is_alone and _library(X) == "polars" and hasattr(X, "collect") else X


def _frame(columns: dict[Any, object]) -> Any:
    """Return a pandas DataFrame of the columns, or raise if pandas is not installed."""
    if not find_spec("pandas"):
        raise TypeError(
            "A table with named columns needs pandas here. Install it, or give an array."
        )
    import pandas as pd

    return pd.DataFrame(columns)


def _from_xarray(value: Any) -> object:
    """Return an xarray object as a pandas one if it has labels, and otherwise as its array."""
    if hasattr(value, "data_vars"):
        frame = _frame({name: native(variable.data) for name, variable in value.data_vars.items()})
        index = next(iter(value.indexes.values()), None) if len(value.sizes) == 1 else None
        return frame if index is None else frame.set_axis(index)
    data = native(value.data)
    labelled = value.ndim in (1, 2) and any(name in value.indexes for name in value.dims)
    return value.copy(data=data).to_pandas() if labelled and type(data) is np.ndarray else data


def units_of(value: object, count: int) -> Units | None:
    """Return the unit of each of the value's ``count`` columns, or None if none has one."""
    if _library(value) in ("numpy", "pandas"):
        return None
    parts = _parts(value) if hasattr(value, "colnames") else None
    quantities = [_quantity(part) for part in parts or [value] * count]
    units = [None if quantity is None else _unit(quantity) for quantity in quantities]
    return units if any(units) else None


def _one_of_unit(kind: Any, unit: str, difference: bool) -> Any:
    """Return a quantity of 1 in this unit, from the library whose Quantity class is ``kind``.

    An error is a ``difference``, which for magnitudes or degrees Celsius has another unit.
    """
    is_astropy = hasattr(kind, "unit")
    one = 1.0 * sys.modules["astropy.units"].Unit(unit) if is_astropy else kind(1.0, unit)
    if not difference:
        return one
    zero = one - one
    return 1.0 * (zero.unit if is_astropy else zero.units)


def _conversion_factor(value: object, wanted: Sequence[str | None], name: str) -> float:
    """Return the factor that takes a value to the product of the ``wanted`` units.

    None stands for the unit of data that have none. A value with a dimension then gets a warning.
    """
    quantity = _quantity(value)
    if quantity is None or list(wanted) == [_unit(quantity)]:
        return 1.0
    given_unit = _unit(quantity)
    kind = type(quantity)
    difference = "error" in name
    one = _one_of_unit(kind, given_unit, difference)
    try:
        if None in wanted:
            return float(one)
        for unit in wanted:
            one = one / _one_of_unit(kind, str(unit), difference)
        return float(one)
    except (TypeError, ValueError):
        if None not in wanted:
            target = " * ".join(map(str, wanted)) or "a pure number"
            raise ValueError(
                f"{name} is in {given_unit}, which cannot be converted to {target}."
            ) from None
    message = (
        f"{name} is in {given_unit}, but the data that it goes with have no unit, so its numbers "
        "are taken as they are. Give the data units too, or convert it to theirs."
    )
    warn(InputWarning(cite("units-and-names", message)))
    return 1.0


def in_units(
    value: Any, name: str, units: Sequence[Sequence[str | None]], names: list[str] | None = None
) -> Any:
    """Return `native` of a value, converted to the units of the columns.

    Each column's unit is the product of its entry in ``units``. ``names`` are the columns' names.
    """
    if _library(value) in ("numpy", "pandas"):
        return value
    if _library(value) == "astropy" and hasattr(value, "table"):
        value = _astropy_row_as_dict(value)
    if (parts := _parts(value)) is not None:
        return _parts_in_units(value, parts, name, units, names)
    plain = native(value)
    if _quantity(value) is None:
        return plain
    distinct_units = dict.fromkeys(map(tuple, units))
    factors = {unit: _conversion_factor(value, unit, name) for unit in distinct_units}
    if len(set(factors.values())) == 1:
        return plain if 1.0 in factors.values() else plain * next(iter(factors.values()))
    if np.ndim(plain) > 1 and len(units[0]) > 1:
        raise ValueError(f"{name} has one unit, and the columns have several. Give plain numbers.")
    return plain * np.array([factors[tuple(unit)] for unit in units])


def _astropy_row_as_dict(row: Any) -> dict[str, object]:
    """Return the cells of a row of an astropy Table, with the units of their columns."""
    table = row.table[row.index :][:1]
    cells = {}
    for key in table.colnames:
        column = table[key]
        cells[key] = getattr(column, "quantity", column)[0] if column.unit else column[0]
    return cells


def _parts_in_units(
    value: Any,
    parts: list[object],
    name: str,
    units: Sequence[Sequence[str | None]],
    names: list[str] | None,
) -> object:
    """Return a list, dict or frame of the value's `_parts`, each in the unit of its column."""
    has_keys = hasattr(value, "keys")
    keys = list(value.keys()) if has_keys else [None] * len(parts)
    converted = []
    for position, (key, part) in enumerate(zip(keys, parts, strict=True)):
        if _quantity(part) is None:
            converted.append(native(part))
            continue
        if names and key in names:
            column = names.index(str(key))
        elif isinstance(key, int):
            column = key
        else:
            column = position
        unit = units[column] if -len(units) <= column < len(units) else units[0]
        converted.append(native(part) * _conversion_factor(part, unit, name))
    if not has_keys:
        return converted
    named = dict(zip(keys, converted, strict=True))
    return named if isinstance(value, Mapping) else _frame(named)
