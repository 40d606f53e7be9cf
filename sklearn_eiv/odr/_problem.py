"""ODRPACK's structured arguments, as the solver's problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._estimators.curve.problem import Problem
from .._utils.linalg import Array
from ._data import Data, OdrError, OdrStop
from ._models import Model

# ODRPACK's codes for the kind of fit. 0 is an explicit model with errors in x.
IMPLICIT = 1
LEAST_SQUARES = 2


@dataclass(frozen=True)
class ModelFunction:
    """One of a model's functions, in the solver's shapes."""

    name: str
    function: Callable
    extra: tuple
    x: Array  # as given
    shape: tuple[int, ...]  # of its result

    def call_or_raise(self, beta: Array, X: Array) -> Array:
        """Return the function's values, with NaN for complex ones. It gets copies to modify."""
        result = self.function(beta.copy(), X.reshape(self.x.shape).copy(), *self.extra)
        values = np.asarray(result)
        if values.squeeze().shape != tuple(size for size in self.shape if size != 1):
            raise OdrError(
                f"{self.name} does not output {list(self.shape)}-shaped array; got {values.shape}."
            )
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        values = values.astype(np.float64, copy=False).reshape(self.shape)
        return values if values.ndim == 2 else values.swapaxes(0, 1).copy()

    def __call__(self, beta: Array, X: Array) -> Array:
        try:
            return self.call_or_raise(beta, X)
        except OdrStop:
            # If it lets the observed x pass, it was only refusing a trial point.
            self.call_or_raise(beta, self.x)
        except (ArithmeticError, ValueError):
            pass
        blank = np.full(self.shape, np.nan)
        return blank if blank.ndim == 2 else blank.swapaxes(0, 1)


def _weights(value: Array | None, name: str, d: int, n: int) -> Array:
    """Return weights as diagonals ``(d, n)`` or matrices ``(d, d, n)``, where n may be 1."""
    weight = np.asarray(1.0 if value is None else value, dtype=np.float64)
    if weight.size == 1:
        # ODRPACK reads a negative number as its size, and a zero for x as 1.
        return np.full((d, 1), abs(weight.item()) or float(name == "wd"))
    if weight.shape == (d, d):
        weight = weight[:, :, None]
    elif weight.ndim == 1:
        weight = weight[:, None] if d > 1 else weight[None]
    elif weight.ndim == 3 and weight.shape[1] == 1:
        weight = weight[:, 0]
    if weight.shape[:-1] not in ((d,), (d, d)) or weight.shape[-1] not in (1, n):
        raise OdrError(
            f"{name} has shape {np.asarray(value).shape}, which does not suit {d} dimension(s) "
            f"and {n} points."
        )
    if not ((weight if weight.ndim == 2 else np.einsum("jji->ji", weight)) >= 0).all():
        raise OdrError(f"{name}, or the error that it comes from, holds a negative value or NaN.")
    return weight


def _moving(fix: object, m: int, n: int) -> Array:
    """Tell which cells of x may move. A negative first entry frees them all."""
    flags = np.asarray(1 if fix is None else fix)
    if flags.size not in (1, m, m * n):
        raise OdrError(f"ifixx has shape {flags.shape}. It must be shaped like x, or ({m},).")
    flags = np.broadcast_to(flags.ravel(), m) if flags.size == 1 else flags
    return (flags.reshape(m, -1) != 0) | (flags.flat[0] < 0)


def _root(weight: Array, moving: Array) -> Array:
    """Return a square root of each point's error covariance, among the cells that may move."""
    if weight.ndim == 2:
        if (moving & (weight == 0)).any():
            raise OdrError("wd is 0, or sx is infinite, for a point whose x is not fixed.")
        return np.where(moving, weight**-0.5, 0)
    both = moving[:, None] & moving
    try:
        lower = np.linalg.cholesky(np.where(both, weight, np.eye(len(weight))[:, :, None]).T)
    except np.linalg.LinAlgError:
        raise OdrError("wd, or covx, is not positive definite.") from None
    return np.linalg.inv(lower).T * both


def _y_errors(weight: Array) -> tuple[Array | None, Array]:
    """Return the matrix that whitens the responses, and their variance after that."""
    if not weight.any():
        raise OdrError("we is 0 for every point.")
    if len(weight) == 1:
        # With one response, whitening only drops the points whose weight is 0.
        whiten = None if weight.all() else np.sign(weight)
        return whiten, np.where(weight[0] > 0, 1 / weight[0], 1)
    if not np.isfinite(weight).all():
        raise OdrError("With several responses, we must be finite, and sy above 0.")
    if weight.ndim == 2:
        return np.sqrt(weight), np.ones(1)
    values, vectors = np.linalg.eigh(weight.T)
    if (values < -1e-10 * values[:, -1:]).any():
        raise OdrError("we, or covy, is not positive semi-definite.")
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]).T, np.ones(1)


def make_problem(
    data: Data, model: Model, p: int, fix: object, fit_type: int, derivatives: bool
) -> Problem:
    """Return the problem for a model with p parameters.

    Its functions are always given every point, as they may hold arrays of that length.
    """
    given_x = np.asarray(data.x, dtype=np.float64)
    x = np.ascontiguousarray(np.atleast_2d(given_x))
    m = len(x)
    n = x.shape[-1]
    y = _responses(data, n, is_implicit=fit_type == IMPLICIT)
    q = len(y)
    if x.ndim > 2 or y.shape[1:] != (n,) or not n:
        raise OdrError(
            f"x has shape {given_x.shape}, and y has {np.shape(data.y)}. The points go on the last "
            "axis of both."
        )

    whiten = None
    variance = np.zeros(1)
    root = np.zeros(1)
    if fit_type != IMPLICIT:
        whiten, variance = _y_errors(_weights(data.we, "we", q, n))
    if fit_type != LEAST_SQUARES:
        root = _root(_weights(data.wd, "wd", m, n), _moving(fix, m, n))
    if not (root.any(axis=tuple(range(root.ndim - 1))) | (variance > 0)).all():
        raise OdrError(
            "Some point has no error in x or y, so the curve would have to meet it exactly."
        )

    def adapted(name: str, *shape: int) -> ModelFunction:
        extra = tuple(model.extra_args or ())
        return ModelFunction(name, getattr(model, name), extra, given_x, shape)

    return Problem(
        adapted("fcn", q, n),
        x,
        y,
        root if root.any() else None,
        variance,
        whiten=whiten,
        jacobian=adapted("fjacb", q, p, n) if derivatives and model.fjacb is not None else None,
        slopes=adapted("fjacd", q, m, n) if derivatives and model.fjacd is not None else None,
        takes_any_rows=False,
    )


def _responses(data: Data, n: int, is_implicit: bool) -> Array:
    """Return y as rows. An implicit model's y is the number of its equations, which equal 0."""
    if is_implicit != (np.ndim(data.y) == 0):
        raise OdrError(
            "An implicit model needs an integer as the data's y, and any other needs an array. "
            "Check Model's implicit, and the job's fit_type."
        )
    if is_implicit:
        return np.zeros((int(data.y or 1), n))
    return np.atleast_2d(np.asarray(data.y, float))


def in_standard_units(problem: Problem, delta: Array | None) -> Array | None:
    """Return errors of x as the solver's u."""
    if delta is None or problem.root is None:
        return None
    if np.size(delta) != problem.x.size:
        raise OdrError(f"delta0 has shape {np.shape(delta)}. It must be shaped like x.")
    values = np.asarray(delta, dtype=np.float64).reshape(problem.x.shape)
    if problem.root.ndim == 2:
        return np.where(problem.root > 0, values / problem.root, 0)
    return (np.linalg.pinv(problem.root.T).T * values).sum(axis=1)
