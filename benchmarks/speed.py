"""Time and memory beside the peers, in one run, as ratios.

Usage: python benchmarks/speed.py [section ...]

Contenders take turns, and each gets its best time, so a busy moment hits neither alone.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from odrpack import odr_fit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive, make_berkson
from sklearn_eiv.simulation import simulate_orthogonal

MOMENT_ESTIMATORS = {
    "multiplicative": eiv.MultiplicativeEIVRegressor(noise_variance=0.001),
    "additive": eiv.AdditiveEIVRegressor(x_error_variance=0.05),
    "orthogonal": eiv.OrthogonalEIVRegressor(x_error_variance=0.05),
}


def best_times(*functions, rounds=5, calls=1):
    times = np.full(len(functions), np.inf)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            for _ in range(calls):
                function()
            times[i] = min(times[i], (time.perf_counter() - start) / calls)
    return times


def report(label, value, sense, target):
    met = value <= target if sense == "<=" else value >= target
    print(
        f"{label:68}{value:9.2f}   target {sense} {target:<5g}{'' if met else 'MISSED'}", flush=True
    )


def linear_data(n, p, latent="normal"):
    X, y = make_additive(n, coef=np.ones(p), x_error_variance=0.05, latent=latent, random_state=0)
    return X + 5, y


def moments():
    X, y = linear_data(1_000_000, 20)
    for name, model in MOMENT_ESTIMATORS.items():
        bare = clone(model).set_params(cov_type=None)
        product, ours = best_times(lambda: X.T @ X, partial(bare.fit, X, y), rounds=9)
        others = LinearRegression(), clone(model).set_params(cov_type="robust"), model
        peer, robust, full = best_times(*(partial(other.fit, X, y) for other in others))
        report(f"{name}, 1e6 x 20, no covariance: times one X.T @ X", ours / product, "<=", 2.5)
        report("  times faster than LinearRegression", peer / ours, ">=", 8)
        report("  the same with the plain sandwich", peer / robust, ">=", 4.5)
        report("  the same with the default, hc3", peer / full, ">=", 3)
        for label, form in (
            ("float64", X),
            ("float32", X.astype("float32")),
            ("DataFrame", pd.DataFrame(X)),
        ):
            tracemalloc.start()
            model.fit(form, y)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            report(
                f"  extra memory, % of X, {label}", 100 * peak / np.asarray(form).nbytes, "<=", 10
            )


def small():
    X, y = linear_data(100, 2)
    for name, model in MOMENT_ESTIMATORS.items():
        fits = partial(LinearRegression().fit, X, y), partial(model.fit, X, y)
        peer, ours = best_times(*fits, rounds=15, calls=100)
        report(f"{name}, 100 x 2: times LinearRegression", ours / peer, "<=", 1.5)


def odrpack_linear(X, y, x_weight, y_weight):
    """With analytic derivatives, from a least-squares start that is not timed."""
    start = LinearRegression().fit(X, y)
    columns, ones = np.ascontiguousarray(X.T), np.ones((1, len(y)))
    return partial(
        odr_fit,
        lambda x, b: b[0] + b[1:] @ np.atleast_2d(x),
        columns if len(columns) > 1 else columns[0],
        y,
        np.append(start.intercept_, start.coef_),
        weight_x=x_weight,
        weight_y=y_weight,
        jac_beta=lambda x, b: np.vstack([ones, x]),
        jac_x=lambda x, b: (b[1:, None] * ones).reshape(x.shape),
    )


def against(label, ours, peer, target):
    model, answer = ours(), peer()
    np.testing.assert_allclose(np.append(model.intercept_, model.coef_), answer.beta, rtol=1e-3)
    # Ours is short, so it runs a few times in each turn, the first of which warms the cache.
    *ours_times, peer_time = best_times(ours, ours, ours, peer, rounds=7)
    ours_time = min(ours_times)
    report(f"{label}: times faster than odrpack", peer_time / ours_time, ">=", target)


def orthogonal():
    X, y = linear_data(100_000, 5)
    ours = partial(MOMENT_ESTIMATORS["orthogonal"].fit, X, y)
    against("orthogonal, 1e5 x 5", ours, odrpack_linear(X, y, 20.0, 1.0), 150)


def error_bars(n, p):
    rng = np.random.default_rng(0)
    true, x_std, y_std = (
        rng.normal(5, 1, (n, p)),
        rng.uniform(0.1, 0.5, (n, p)),
        rng.uniform(0.2, 1, n),
    )
    errors = {"x_error_std": x_std, "y_error_std": y_std}
    return rng.normal(true, x_std), rng.normal(1 + 2 * true.sum(axis=1), y_std), errors


def york():
    for p, target in (1, 25), (5, 15):
        X, y, errors = error_bars(100_000, p)
        x_weight = np.ascontiguousarray(errors["x_error_std"].T ** -2).squeeze()
        peer = odrpack_linear(X, y, x_weight, errors["y_error_std"] ** -2)
        against(f"York, 1e5 x {p}", partial(eiv.YorkRegressor().fit, X, y, **errors), peer, target)


def berkson():
    """odrpack fits another model (classical error), so the truth is the check on ours."""
    X, y = make_berkson(10_000, random_state=0)
    peer = partial(
        odr_fit,
        lambda x, b: b[0] + x * (b[1] + b[2] * x),
        X[:, 0],
        y,
        np.polyfit(X[:, 0], y, 2)[::-1],
        weight_x=2.0,
        weight_y=2.0,
        jac_beta=lambda x, b: np.array([np.ones_like(x), x, x * x]),
        jac_x=lambda x, b: b[1] + 2 * b[2] * x,
    )
    fits = [partial(eiv.BerksonPolynomialRegressor(method=m).fit, X, y) for m in ("quasi", "ml")]
    for fit in fits:
        np.testing.assert_allclose(np.append(fit().intercept_, fit().coef_), [3, 2, 1], atol=0.1)
    peer_time, default, ml = best_times(peer, *fits, rounds=9)
    report("Berkson quadratic, n = 1e4: times faster than odrpack", peer_time / default, ">=", 15)
    report("  method='ml': times odrpack", ml / peer_time, "<=", 2)


def simulation():
    rng, model = np.random.default_rng(0), eiv.OrthogonalEIVRegressor(cov_type=None)
    for size in 1, 2:
        coef, true = np.eye(size), rng.normal(size=(1000, size))

        def by_rows(size=size, true=true):
            model.fit(true + rng.normal(size=(1000, size)), true + rng.normal(size=(1000, size)))

        (rows,) = best_times(by_rows, calls=200)
        (direct,) = best_times(partial(simulate_orthogonal, coef, 1.0, 1000, random_state=0))
        label = f"simulate_orthogonal, p = r = {size}: times faster per replication"
        report(label, rows / (direct / 10_000), ">=", 100)


def characteristic():
    X, y = linear_data(1_000_000, 1, "exponential")
    x = X[:, 0].copy()
    peer, ours = best_times(
        lambda: np.exp(1j * x), partial(eiv.CharacteristicFunctionSlope().fit, X, y), rounds=3
    )
    report("CharacteristicFunctionSlope, 1e6 rows: times one exp(1j * x)", ours / peer, "<=", 60)


def simex():
    X, y = make_additive(10_000, coef=[1, -1, 0.5], x_error_variance=0.2, random_state=0)
    y, base = y > 0, LogisticRegression(C=np.inf)
    model = eiv.SimexClassifier(base, x_error_variance=0.2, n_repeats=20, random_state=0)
    rng = np.random.default_rng(0)
    noisy = [
        X + rng.normal(0, np.sqrt(0.2 * level), X.shape)
        for level in model.levels
        for _ in range(20)
    ]
    bare, ours = best_times(
        lambda: [clone(base).fit(Z, y) for Z in [X, *noisy]], partial(model.fit, X, y), rounds=11
    )
    report("SIMEX, logistic, n = 1e4: times the bare refits", ours / bare, "<=", 1.3)


def scaling():
    def linear(n):
        return (*linear_data(n, 5, "exponential"), {})

    def curved(n):
        return (*make_berkson(n, random_state=0), {})

    def labelled(n):
        X, y, _ = linear(n)
        return X, y > 0, {}

    options = {"x_error_variance": 0.05, "n_repeats": 2, "random_state": 0}
    work = {
        **{name: (model, linear, 200_000) for name, model in MOMENT_ESTIMATORS.items()},
        "Berkson": (eiv.BerksonPolynomialRegressor(), curved, 100_000),
        "Berkson, ml": (eiv.BerksonPolynomialRegressor(method="ml"), curved, 10_000),
        "characteristic": (eiv.CharacteristicFunctionSlope(), linear, 100_000),
        "York": (eiv.YorkRegressor(), partial(error_bars, p=2), 100_000),
        "scatter": (eiv.IntrinsicScatterRegressor(), partial(error_bars, p=2), 10_000),
        **{
            f"SIMEX, {name}": (eiv.SimexRegressor(base, **options), linear, 100_000)
            for name, base in {
                "least squares": LinearRegression(),
                "pipeline": make_pipeline(StandardScaler(), LinearRegression()),
                "ridge": Ridge(),
            }.items()
        },
        "SIMEX, logistic": (
            eiv.SimexClassifier(LogisticRegression(), **options),
            labelled,
            100_000,
        ),
    }
    for name, (model, make, n) in work.items():
        tables = make(n), make(10 * n)
        fits = [partial(model.fit, X, y, **errors) for X, y, errors in tables]
        few, many = best_times(*fits, rounds=9)
        report(f"{name}: time at {10 * n:,} rows over time at {n:,}", many / few, "<=", 12)
        if name in ("SIMEX, ridge", "SIMEX, logistic"):
            # By columns, as the refits get it.
            bare = [partial(model.estimator.fit, np.asfortranarray(X), y) for X, y, _ in tables]
            few, many = best_times(*bare, rounds=9)
            print(f"{'  its base alone':68}{many / few:9.2f}")


SECTIONS = moments, small, orthogonal, york, berkson, simulation, characteristic, simex, scaling

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
