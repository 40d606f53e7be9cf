"""The names, starting values and bounds of a function's parameters, checked."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._input.errors.constant import read_numbers
from .problem import ParameterSpace


@dataclass(frozen=True)
class Curve:
    """The user's function, and its parameters."""

    function: Callable
    jacobian: Callable | None
    names: list[str]
    space: ParameterSpace


def read_curve(
    function: object, jacobian: object, initial: object, fixed: object, bounds: object
) -> Curve:
    """Return the function with its parameters' names, starts and bounds. It is not called yet."""
    if not callable(function):
        raise ValueError(f"function must be callable, as function(x, a, b, ...); got {function!r}.")
    names, defaults, starts = _read_initial(function, initial)
    # A parameter that has a default and no initial value is held at its default.
    held = {name: value for name, value in defaults.items() if name not in starts}
    held |= _by_name(fixed, "fixed", names)
    starts |= held
    if missing := [name for name in names if name not in starts]:
        raise ValueError(f"initial has no value for the parameter {missing[0]!r}.")

    bounds_by_name, hint = _read_bounds(bounds, names)
    start, low, high = np.empty((3, len(names)))
    for j, name in enumerate(names):
        pair = bounds_by_name.get(name, (None, None))
        start[j], low[j], high[j] = _read_parameter(name, starts[name], pair, hint)
    free = [j for j, name in enumerate(names) if name not in held and low[j] < high[j]]
    if not names:
        raise ValueError("The function has no parameter. Write it as function(x, a, b, ...).")
    if not (jacobian is None or callable(jacobian)):
        raise ValueError(f"jacobian must be callable, or None; got {jacobian!r}.")
    return Curve(function, jacobian, names, ParameterSpace(start, np.array(free, int), low, high))


def keyword_parameters(function: Callable) -> list[str]:
    """Return the keyword-only arguments that have no default. They are the last parameters."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [a.name for a in arguments if a.kind == a.KEYWORD_ONLY and a.default is a.empty]


def _signature(function: Callable) -> tuple[list[str], dict[str, object], bool]:
    """Return the argument names after x, their numeric defaults, and whether there is ``*args``."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], {}, True
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    named = [argument for argument in arguments if argument.kind in kinds][1:]
    defaults: dict[str, object] = {
        argument.name: argument.default
        for argument in named
        if isinstance(argument.default, int | float)
    }
    is_variadic = any(argument.kind == argument.VAR_POSITIONAL for argument in arguments)
    return [argument.name for argument in named], defaults, is_variadic


def _read_initial(
    function: Callable, initial: object
) -> tuple[list[str], dict[str, object], dict[str, object]]:
    """Return the parameters' names, their defaults by name, and their initial values by name.

    A function with ``*args`` has as many parameters as ``initial`` gives.
    """
    names, defaults, is_variadic = _signature(function)
    keywords = keyword_parameters(function)
    keys = list(initial.keys()) if hasattr(initial, "keys") else []
    # A Series is read by name only if its labels are strings.
    if isinstance(initial, Mapping) or (keys and isinstance(keys[0], str)):
        if is_variadic:
            names += [key for key in keys if key not in names + keywords]
        names += keywords
        return names, defaults, _by_name(initial, "initial", names)
    values = np.atleast_1d(read_numbers(initial, "initial"))
    if is_variadic:
        names += [f"p{j}" for j in range(len(names), len(values) - len(keywords))]
    names += keywords
    required = [name for name in names if name not in defaults]
    if values.ndim != 1 or not len(required) <= len(values) <= len(names):
        raise ValueError(
            f"initial has {values.size} value(s), and the function has the parameters "
            f"{names}. Its first argument is taken for x: write function(x, a, b, ...)."
        )
    # Too few values leave out the last positional parameters, which have defaults.
    given = names[: len(values) - len(keywords)] + keywords
    return names, defaults, dict(zip(given, values, strict=True))


def _read_bounds(bounds: object, names: list[str]) -> tuple[dict[str, object], str]:
    """Return the bounds by name, and a sentence for errors that says how a pair was read."""
    hint = ""
    if (
        isinstance(bounds, tuple | list)
        and len(bounds) == 2
        and all(np.size(side) in (1, len(names)) for side in bounds)
    ):
        hint = " A pair is read as (lows, highs), as by curve_fit. A dict by name is clearer."
        sides = (np.broadcast_to(side, len(names)) for side in bounds)
        bounds = dict(zip(names, zip(*sides, strict=True), strict=True))
    return _by_name(bounds, "bounds", names), hint


def _by_name(value: object, argument: str, names: list[str]) -> dict[str, object]:
    """Return an argument as a new dict, and raise unless its keys are among the ``names``."""
    if value is None:
        return {}
    if not hasattr(value, "keys"):
        raise ValueError(f"{argument} must be a dict by parameter name, of {names}; got {value!r}.")
    given = dict(value)  # type: ignore[call-overload]
    if unknown := given.keys() - set(names):
        raise ValueError(
            f"{argument} names the parameter {unknown.pop()!r}, which the function lacks. It has "
            f"{names}. A keyword-only argument that has a default is an option, and no parameter."
        )
    return given


def _read_parameter(
    name: str, start: object, bounds: object, hint: str
) -> tuple[float, float, float]:
    """Return one parameter's start, and its lower and upper bounds, which may be infinite."""
    value = read_numbers(start, f"The initial or fixed value of {name!r}")
    if value.shape or not np.isfinite(value):
        raise ValueError(
            f"The initial or fixed value of {name!r} must be a finite number; got {start!r}."
        )
    pair = read_numbers(bounds, f"bounds of {name!r}")
    if pair.shape != (2,):
        raise ValueError(
            f"bounds of {name!r} must be (low, high), with None for open; got {bounds!r}."
        )
    low, high = np.where(np.isnan(pair), [-np.inf, np.inf], pair)
    if not low <= value <= high:
        raise ValueError(
            f"The parameter {name!r} starts at {value:g}, outside its bounds ({low:g}, {high:g})."
            f"{hint}"
        )
    return float(value), low, high
