"""Curves with errors on both axes, NIST's problems, and the same fits by odrpack."""

import numpy as np
import odrpack

from sklearn_eiv import CurveRegressor


def from_text(model, predictors, parameters):
    """A function of x and the parameters, from an expression in NumPy's names."""
    names = {
        name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan", "sqrt", "pi")
    }
    columns = "x" if len(predictors) == 1 else "*x"
    names["model"] = eval(f"lambda {', '.join([*predictors, *parameters])}: {model}", names)
    return eval(
        f"lambda x, {', '.join(parameters)}: model({columns}, {', '.join(parameters)})", names
    )


def nist(problem):
    """Its function, X and y."""
    y = np.array(problem["data"]["y"])
    X = np.column_stack([problem["data"][name] for name in problem["predictors"]])
    function = from_text(problem["model"], problem["predictors"], problem["parameters"])
    return function, X, y if problem["response"] == "y" else np.log(y)


def by_odrpack(function, X, y, start, **options):
    x = X[:, 0] if X.shape[1] == 1 else np.ascontiguousarray(X.T)
    return odrpack.odr_fit(lambda x, b: function(x, *b), x, y, np.array(start, float), **options)


def growth(x, a, b):
    return a * np.exp(b * x)


def peak(x, height, centre, width, base):
    return base + height * np.exp(-(((x - centre) / width) ** 2) / 2)


def parabola(x, a, b):
    return a + b * x**2


# The function, its truth and start, the range of x, and the errors' standard deviations.
CURVES = {
    "exponential": (growth, [1, 0.6], [2, 0.4], (0, 4), (0.3, 0.5)),
    "exponential, small errors": (growth, [1, 0.6], [2, 0.4], (0, 4), (0.05, 0.2)),
    "peak": (peak, [5, 2, 0.5, 1], [4, 1.8, 0.7, 0.5], (0, 4), (0.05, 0.2)),
    "parabola": (parabola, [1, 0.5], [0, 1], (-3, 3), (0.3, 0.5)),
}


def draw(name, n, rng, **options):
    """The model, X and y."""
    function, truth, start, span, std = CURVES[name]
    true = rng.uniform(*span, n)
    model = CurveRegressor(
        function, start, x_error_variance=std[0] ** 2, y_error_variance=std[1] ** 2, **options
    )
    return model, rng.normal(true, std[0])[:, None], rng.normal(function(true, *truth), std[1])
