"""A model's function, and the ready-made models."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._utils.linalg import Array
from ._data import Data, Described


class Model(Described):
    """A function to fit.

    Parameters
    ----------
    fcn : callable
        ``fcn(beta, x)``, shaped like y.
    fjacb, fjacd : callable, default=None
        Its derivatives in beta, (q, p, n), and in x, (q, m, n); axes of length 1 may be left out.
        They are used after ``set_job(deriv=2)`` or 3.
    extra_args : tuple, default=None
        More arguments for those three.
    estimate : callable, default=None
        Takes the `Data` to starting values.
    implicit : bool, default=0
        Whether the model is ``fcn(beta, x) = 0``.
    meta : dict, default=None
        Anything that describes the model.
    """

    def __init__(
        self,
        fcn: Callable,
        fjacb: Callable | None = None,
        fjacd: Callable | None = None,
        extra_args: Sequence[object] | None = None,
        estimate: Callable | None = None,
        implicit: int = 0,
        meta: dict[str, object] | None = None,
    ) -> None:
        self.fcn = fcn
        self.fjacb = fjacb
        self.fjacd = fjacd
        self.estimate = estimate
        self.extra_args = None if extra_args is None else tuple(extra_args)
        self.implicit = implicit
        self.meta = {} if meta is None else meta


def _ones(count: int, data: Data) -> Array:
    """Return starting values. A count of 0 stands for an intercept and a slope a predictor."""
    return np.ones(count or len(np.atleast_2d(data.x)) + 1)


def _terms(powers: Sequence[float], beta: Array, x: Array) -> Array:
    return np.power.outer(np.asarray(x, float), powers).T


def _sum_of_terms(powers: Sequence[float], beta: Array, x: Array) -> Array:
    return (_terms(powers, beta, x).T @ np.asarray(beta))[()]


def _slope_of_terms(powers: Sequence[float], beta: Array, x: Array) -> Array:
    return _sum_of_terms([power and power - 1 for power in powers], np.multiply(beta, powers), x)


def _of_powers(powers: Sequence[float], name: str, equation: str) -> Model:
    """Return the model that has a coefficient for each of these powers of x."""
    return Model(
        fcn=partial(_sum_of_terms, powers),
        fjacb=partial(_terms, powers),
        fjacd=partial(_slope_of_terms, powers),
        estimate=partial(_ones, len(powers)),
        meta={"name": name, "equ": equation},
    )


def polynomial(order: int | Sequence[float]) -> Model:
    """Make a polynomial model, whose parameters start with the constant.

    Parameters
    ----------
    order : int or sequence
        The degree, or the powers other than 0.

    Returns
    -------
    Model
        It has derivatives and starting values.
    """
    powers = list(range(1, order + 1)) if isinstance(order, int | np.integer) else list(order)
    equation = " + ".join(["y = B_0", *(f"B_{j}*x**{power}" for j, power in enumerate(powers, 1))])
    return _of_powers([0, *powers], "Polynomial", equation)


def _plane_terms(beta: Array, x: Array) -> Array:
    return np.vstack([np.ones(np.shape(x)[-1]), x])


def _plane(beta: Array, x: Array) -> Array:
    return beta @ _plane_terms(beta, x)


def _plane_slopes(beta: Array, x: Array) -> Array:
    return np.outer(beta[1:], np.ones(np.shape(x)[-1])).reshape(np.shape(x))


def _growth(beta: Array, x: Array) -> Array:
    return beta[0] + np.exp(beta[1] * x)


def _growth_terms(beta: Array, x: Array) -> Array:
    return _plane_terms(beta, x * np.exp(beta[1] * x))


def _growth_slope(beta: Array, x: Array) -> Array:
    return beta[1] * np.exp(beta[1] * x)


unilinear = _of_powers([1, 0], "Univariate Linear", "y = B_0 * x + B_1")
quadratic = _of_powers([2, 1, 0], "Quadratic", "y = B_0*x**2 + B_1*x + B_2")
multilinear = Model(
    _plane,
    _plane_terms,
    _plane_slopes,
    estimate=partial(_ones, 0),
    meta={"name": "Linear", "equ": "y = B_0 + B_1*x_1 + ... + B_m*x_m"},
)
exponential = Model(
    _growth,
    _growth_terms,
    _growth_slope,
    estimate=partial(_ones, 2),
    meta={"name": "Exponential", "equ": "y = B_0 + exp(B_1 * x)"},
)
