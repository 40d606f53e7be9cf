"""Coverage of the 95% interval of the first coefficient, for every estimator and covariance.

Usage: python benchmarks/coverage_table.py [replications [covariance]]

It prints the table of doc/figures.rst. All data are synthetic.
"""

import sys
import warnings
from functools import partial

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive, make_berkson
from sklearn_eiv.simulation import monte_carlo

SIZES = 30, 1000
LAW = eiv.noise.ClippedNormal(0.15, 0.01, 0.6)


def masked(n, random_state):
    rng = np.random.default_rng(random_state)
    true = rng.uniform(1, 5, n)
    return (true * LAW.rvs(n, rng))[:, None], rng.normal(2 * true)


def with_bars(scatter, n, random_state):
    rng = np.random.default_rng(random_state)
    true, x_std, y_std = rng.exponential(size=n), rng.uniform(0.2, 1, n), rng.uniform(0.1, 0.5, n)
    y = rng.normal(2 * true, np.hypot(y_std, scatter))
    return rng.normal(true, x_std)[:, None], y, {"x_error_std": x_std, "y_error_std": y_std}


def labelled(n, random_state):
    rng = np.random.default_rng(random_state)
    true = rng.normal(size=n)
    return rng.normal(true, 0.5)[:, None], true + rng.logistic(size=n) > 0


def rows():
    """Each row's label, estimator, data maker, true coefficients and true intercept."""
    additive = partial(make_additive, x_error_variance=0.25)
    both = "model", "robust"
    plain = [
        ("Multiplicative", eiv.MultiplicativeEIVRegressor(noise=LAW), masked, both),
        ("Additive, variance", eiv.AdditiveEIVRegressor(x_error_variance=0.25), additive, both),
        (
            "Additive, small-sample correction",
            eiv.AdditiveEIVRegressor(x_error_variance=0.25, small_sample_correction=True),
            additive,
            both,
        ),
        ("Additive, reliability", eiv.AdditiveEIVRegressor(reliability=0.8), additive, both),
        ("Additive, per row", eiv.AdditiveEIVRegressor(), partial(with_bars, 0.7), both),
        (
            "Orthogonal",
            eiv.OrthogonalEIVRegressor(x_error_variance=0.25),
            additive,
            (*both, "jackknife"),
        ),
        (
            "Characteristic function",
            eiv.CharacteristicFunctionSlope(),
            partial(additive, latent="exponential"),
            ["jackknife"],
        ),
        ("York", eiv.YorkRegressor(), partial(with_bars, 0), both),
        ("Intrinsic scatter", eiv.IntrinsicScatterRegressor(), partial(with_bars, 0.7), both),
    ]
    for label, model, make, kinds in plain:
        for kind in [*kinds, *["hc3"] * ("robust" in kinds)]:
            yield label, kind, clone(model).set_params(cov_type=kind), make, [2], 0
    for method in "quasi", "ml", "irls", "profile", "moments":
        for kind in both:
            model = eiv.BerksonPolynomialRegressor(method=method, cov_type=kind)
            yield f"Berkson, {method}", kind, model, make_berkson, [2, 1], 3
    simex = {"x_error_variance": 0.25, "n_repeats": 30}
    for name in "quadratic", "rational":
        model = eiv.SimexRegressor(LinearRegression(), extrapolant=name, **simex)
        yield f"SIMEX, linear, {name}", "Stefanski-Cook", model, additive, [2], 0
    model = eiv.SimexClassifier(LogisticRegression(C=np.inf), **simex)
    yield "SIMEX, logistic, quadratic", "Stefanski-Cook", model, labelled, [1], 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    warnings.filterwarnings("ignore", ".* could not be fitted")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    rule = " ".join("=" * width for width in (34, 14, 22, 22))
    print(rule, f"{'Estimator':35}{'Covariance':15}{'n = 30':23}n = 1000", rule, sep="\n")
    for label, kind, model, make, *truth in rows():
        if sys.argv[2:] not in ([], [kind]):
            continue
        cells = []
        for n in SIZES:
            result = monte_carlo(
                model, partial(make, n), *truth, n_replications=count, random_state=0, n_jobs=-1
            )
            failed = f" ({result.n_failed} failed)" if result.n_failed else ""
            cells.append(f"{result.coverage[1]:.3f}{failed}")
        print(f"{label:35}{kind:15}{cells[0]:23}{cells[1]}", flush=True)
    print(rule)
