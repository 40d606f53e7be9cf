"""A user's function and its parameters, checked."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._input.errors.constant import read_numbers
from ..._utils.linalg import Array
from .problem import ParameterSpace, Problem, parameter_derivatives


@dataclass(frozen=True)
class UserFunction:
    """Calls a function that is written as for ``curve_fit``."""

    function: Callable
    is_jacobian: bool = False

    def call_or_raise(self, params: Array, X: Array) -> Array:
        # The function may work in place.
        return np.asarray(self.function((X[0] if len(X) == 1 else X).copy(), *params))

    def __call__(self, params: Array, X: Array) -> Array:
        """A trial point may be outside the function's domain, which is no error."""
        shape = (X.shape[1], len(params)) if self.is_jacobian else X.shape[1:]
        try:
            found = self.call_or_raise(params, X)
        except (ArithmeticError, ValueError):
            found = np.full(shape, np.nan)
        if found.dtype != np.float64:
            found = np.where(found.imag == 0, found.real, np.nan).astype(np.float64)
        return found.T[:, None] if self.is_jacobian else found[None]


def _signature(function: Callable) -> tuple[list[str], dict[str, float], bool]:
    """The names after x, their defaults, and whether it takes any number more."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], {}, True
    named = [p for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    defaults = {p.name: p.default for p in named if isinstance(p.default, int | float)}
    return [p.name for p in named], defaults, any(p.kind == p.VAR_POSITIONAL for p in found)


def _by_name(value: object, argument: str, names: list[str]) -> dict[str, object]:
    if value is None:
        return {}
    if not hasattr(value, "keys"):
        raise ValueError(f"{argument} must be a dict by parameter name, of {names}; got {value!r}.")
    given = dict(value)  # type: ignore[call-overload]
    for name in given.keys() - set(names):
        raise ValueError(
            f"{argument} names the parameter {name!r}, which the function lacks. It has {names}."
        )
    return given


def read_parameters(
    function: object, initial: object, fixed: object, bounds: object
) -> tuple[list[str], ParameterSpace]:
    """The parameters' names, starts and limits."""
    if not callable(function):
        raise ValueError(f"function must be callable, as function(x, a, b, ...); got {function!r}.")
    names, defaults, open_ended = _signature(function)
    keys = list(initial.keys()) if hasattr(initial, "keys") else []
    if isinstance(initial, Mapping) or (keys and isinstance(keys[0], str)):
        names += [key for key in keys if key not in names] * open_ended
        starts = _by_name(initial, "initial", names)
    else:
        values = np.atleast_1d(read_numbers(initial, "initial"))
        names += [f"p{j}" for j in range(len(names), len(values))] * open_ended
        required = [name for name in names if name not in defaults]
        if values.ndim != 1 or not len(required) <= len(values) <= len(names):
            raise ValueError(
                f"initial has {values.size} value(s), and the function has the parameters "
                f"{names}. Its first argument is taken for x: write function(x, a, b, ...)."
            )
        starts = dict(zip(names, values, strict=False))
    held = {name: value for name, value in defaults.items() if name not in starts} | _by_name(
        fixed, "fixed", names
    )
    if lacking := [name for name in names if name not in starts | held]:
        raise ValueError(f"initial has no value for the parameter {lacking[0]!r}.")
    hint = ""
    if (
        isinstance(bounds, tuple | list)
        and len(bounds) == 2
        and all(np.size(side) in (1, len(names)) for side in bounds)
    ):
        hint = " A pair is read as (lows, highs), as by curve_fit. A dict by name is clearer."
        sides = (np.broadcast_to(side, len(names)) for side in bounds)
        bounds = dict(zip(names, zip(*sides, strict=True), strict=True))
    space, table = _by_name(bounds, "bounds", names), np.empty((3, len(names)))
    for j, name in enumerate(names):
        table[:, j] = _read_one(name, (starts | held)[name], space.get(name, (None, None)), hint)
    free = [j for j, name in enumerate(names) if name not in held and table[1, j] < table[2, j]]
    if not names:
        raise ValueError("The function has no parameter. Write it as function(x, a, b, ...).")
    return names, ParameterSpace(table[0], np.array(free, int), table[1], table[2])


def _read_one(name: str, start: object, space: object, hint: str) -> tuple[float, float, float]:
    value = read_numbers(start, f"The initial or fixed value of {name!r}")
    if value.shape or not np.isfinite(value):
        raise ValueError(
            f"The initial or fixed value of {name!r} must be a finite number; got {start!r}."
        )
    pair = read_numbers(space, f"bounds of {name!r}")
    if pair.shape != (2,):
        raise ValueError(
            f"bounds of {name!r} must be (low, high), with None for open; got {space!r}."
        )
    low, high = np.where(np.isnan(pair), [-np.inf, np.inf], pair)
    if not low <= value <= high:
        raise ValueError(
            f"The parameter {name!r} starts at {value:g}, outside its bounds ({low:g}, {high:g})."
            f"{hint}"
        )
    return float(value), low, high


def check_start(problem: Problem, names: list[str], space: ParameterSpace) -> Problem:
    """Require the functions to work at the start, and learn whether they take any rows."""
    function, start, n = problem.function, space.start, len(problem)
    assert isinstance(function, UserFunction)
    fitted = _first_call(function, "function", problem.x, names, start, (n,))
    problem = replace(problem, takes_any_rows=check_takes_any_rows(problem, start))
    if isinstance(problem.jacobian, UserFunction):
        _first_call(problem.jacobian, "jacobian", problem.x, names, start, (n, len(names)))
        for j in wrong_derivatives(problem, space, fitted[None]):
            raise ValueError(
                f"jacobian is not the function's derivative in {names[j]!r}, at the start. Mend "
                "it, or leave it out."
            )
    return problem


def check_takes_any_rows(problem: Problem, params: Array) -> bool:
    """False if the function holds arrays of its own for these rows. It must not mix the rows."""
    function, x, n = problem.function, problem.x, len(problem)
    assert isinstance(function, UserFunction)
    fitted, middle = function(params, x)[0], np.abs(x[0] - x[0].mean()).argmin()
    for rows in np.array([middle, middle]), np.arange(n - 1, -1, -(n // 50 + 2)):
        try:
            some = function.call_or_raise(params, x[:, rows])
        except (ArithmeticError, ValueError, IndexError):
            return False
        if some.shape != rows.shape:
            return False
        same = np.abs(some - fitted[rows]).max() <= 1e-6 * np.abs(fitted).max()
        if not same and n > 2 and np.isfinite(fitted).all():
            raise ValueError(
                "The function's value in one row depends on the other rows, as with x.mean() or "
                "x.max(), so it is not a curve. Put a fixed number in their place."
            )
    return True


def wrong_derivatives(problem: Problem, space: ParameterSpace, fitted: Array) -> list[int]:
    """The parameters in which the given derivatives disagree with differences, at the start."""
    start, plain = space.start, replace(problem, jacobian=None)
    sizes = np.where(start != 0, np.abs(start), 1)[space.free]
    given, *found = (
        parameter_derivatives(own, space, start, problem.x, fitted, sizes / shorter, True)
        for own, shorter in ((problem, 1), (plain, 1), (plain, 1000))
    )
    gap = np.abs(np.array(found) - given).max(axis=(2, 3)).min(axis=0)
    allowed = 1e-3 * np.abs(found[0]).max(axis=(1, 2)) + 1e-8 * np.abs(fitted).max() / sizes
    return space.free[gap > allowed].tolist()


def _first_call(
    function: UserFunction,
    name: str,
    x: Array,
    names: list[str],
    start: Array,
    shape: tuple[int, ...],
) -> Array:
    def failure(what: str) -> ValueError:
        at = ", ".join(f"{own}={value:g}" for own, value in zip(names, start, strict=True))
        given = x.shape[1:] if len(x) == 1 else x.shape
        return ValueError(f"At the start ({at}), given x of shape {given}, the {name} {what}")

    try:
        found = function.call_or_raise(start, x)
    except Exception as error:
        raise failure(f"raised {type(error).__name__}: {error}") from error
    if found.shape != shape or found.dtype.kind not in "fiub":
        raise failure(
            f"returned {found.dtype} of shape {found.shape}. Real numbers of shape {shape} are "
            "wanted."
        )
    if not np.isfinite(found).all():
        row = np.argwhere(~np.isfinite(found))[0, 0]
        raise failure(
            f"returned NaN or infinity, first at x = {x[:, row].squeeze()}. Change initial, or "
            "drop such rows."
        )
    if found.dtype.kind == "f" and found.dtype.itemsize < 8:
        raise failure(
            f"returned {found.dtype}, which is too coarse for derivatives. Compute in float64."
        )
    return found.astype(np.float64)
