"""Calling the user's function, and checking that it behaves as a curve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.linalg import Array
from .parameters import keyword_parameters
from .problem import ParameterSpace, Problem, parameter_derivatives

# How much a row's value may change when other rows are left out, as a share of the largest value.
# It is far above the rounding that another order of operations can cause.
_ROW_MIXING_TOLERANCE = 1e-6
# How far a given derivative may be from finite differences, as a share of their largest value. It
# leaves room for the error of the differences themselves.
DERIVATIVE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class UserFunction:
    """A function that is written as for ``curve_fit``, called in the solver's shapes."""

    function: Callable
    is_jacobian: bool = False

    def call_or_raise(self, params: Array, X: Array) -> Array:
        """Return the function's result in its own shape, and let its exceptions through."""
        # It gets a copy, as it may work in place.
        x = (X[0] if len(X) == 1 else X).copy()
        if not self._keywords:
            return np.asarray(self.function(x, *params))
        positional, by_keyword = np.split(params, [-len(self._keywords)])
        keywords = dict(zip(self._keywords, by_keyword, strict=True))
        return np.asarray(self.function(x, *positional, **keywords))

    @cached_property
    def _keywords(self) -> list[str]:
        return keyword_parameters(self.function)

    def __call__(self, params: Array, X: Array) -> Array:
        """Return the result with the rows last, and NaN where it is outside its real domain."""
        shape = (X.shape[1], len(params)) if self.is_jacobian else X.shape[1:]
        try:
            values = self.call_or_raise(params, X)
        except (ArithmeticError, ValueError):
            values = np.full(shape, np.nan)
        if values.dtype != np.float64:
            values = np.where(values.imag == 0, values.real, np.nan).astype(np.float64)
        return values.T[:, None] if self.is_jacobian else values[None]


def check_start(problem: Problem, names: list[str], space: ParameterSpace) -> Problem:
    """Raise unless the functions work at the start. Return the problem with ``takes_any_rows``."""
    assert isinstance(problem.function, UserFunction)
    n_rows = len(problem)
    fitted = _first_call(problem.function, "function", problem.x, names, space.start, (n_rows,))
    problem = replace(problem, takes_any_rows=check_takes_any_rows(problem, space.start))
    if isinstance(problem.jacobian, UserFunction):
        shape = (n_rows, len(names))
        _first_call(problem.jacobian, "jacobian", problem.x, names, space.start, shape)
        if wrong := wrong_derivatives(problem, space, fitted[None]):
            raise ValueError(
                f"jacobian is not the function's derivative in {names[wrong[0]]!r}, at the start. "
                "Mend it, or leave it out."
            )
    return problem


def check_takes_any_rows(problem: Problem, params: Array) -> bool:
    """Return whether the function works on a subset of the rows, and raise if it mixes rows.

    One that holds an array with an entry for each training row works only on all of them.
    """
    function = problem.function
    assert isinstance(function, UserFunction)
    x = problem.x
    n_rows = len(problem)
    fitted = function(params, x)[0]
    # One central row twice has another range and spread, and a reversed sample has another order.
    central = np.abs(x[0] - x[0].mean()).argmin()
    reversed_sample = np.arange(n_rows - 1, -1, -(n_rows // 50 + 2))
    for rows in np.array([central, central]), reversed_sample:
        try:
            values = function.call_or_raise(params, x[:, rows])
        except (ArithmeticError, ValueError, IndexError):
            return False
        if values.shape != rows.shape:
            return False
        agrees = np.abs(values - fitted[rows]).max() <= _ROW_MIXING_TOLERANCE * np.abs(fitted).max()
        if not agrees and n_rows > 2 and np.isfinite(fitted).all():
            raise ValueError(
                "The function's value in one row depends on the other rows, as with x.mean() or "
                "x.max(), so it is not a curve. Put a fixed number in their place."
            )
    return True


def wrong_derivatives(problem: Problem, space: ParameterSpace, fitted: Array) -> list[int]:
    """Return the parameters whose given derivatives disagree with differences, at the start."""
    sizes = np.where(space.start != 0, np.abs(space.start), 1)[space.free]

    def derivatives(source: Problem, sizes: Array) -> Array:
        return parameter_derivatives(
            source, space, space.start, problem.x, fitted, sizes, central=True
        )

    given = derivatives(problem, sizes)
    # The right step is not known yet, so it is enough to agree with either of two.
    without_jacobian = replace(problem, jacobian=None)
    coarse = derivatives(without_jacobian, sizes)
    fine = derivatives(without_jacobian, sizes / 1000)
    gap = np.abs(np.array([coarse, fine]) - given).max(axis=(2, 3)).min(axis=0)
    rounding = 1e-8 * np.abs(fitted).max() / sizes
    allowed = DERIVATIVE_TOLERANCE * np.abs(coarse).max(axis=(1, 2)) + rounding
    return space.free[gap > allowed].tolist()


def _first_call(
    function: UserFunction,
    role: str,
    x: Array,
    names: list[str],
    start: Array,
    shape: tuple[int, ...],
) -> Array:
    """Return the function's values at the start, or raise an error that says what is wrong."""

    def failure(what: str) -> ValueError:
        point = ", ".join(f"{name}={value:g}" for name, value in zip(names, start, strict=True))
        x_shape = x.shape[1:] if len(x) == 1 else x.shape
        return ValueError(f"At the start ({point}), given x of shape {x_shape}, the {role} {what}")

    try:
        values = function.call_or_raise(start, x)
    except Exception as error:
        raise failure(f"raised {type(error).__name__}: {error}") from error
    if values.shape != shape or values.dtype.kind not in "fiub":
        raise failure(
            f"returned {values.dtype} of shape {values.shape}. Real numbers of shape {shape} are "
            "wanted."
        )
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise failure(
            f"returned NaN or infinity, first at x = {x[:, row].squeeze()}. Change initial, or "
            "drop such rows."
        )
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        raise failure(
            f"returned {values.dtype}, which is too coarse for derivatives. Compute in float64."
        )
    return values.astype(np.float64)
