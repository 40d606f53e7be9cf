"""Time and memory when rows or columns grow tenfold, each fit in a process capped at 3 GB.

The data are synthetic, and every column is noisy. Memory is the peak that NumPy allocates, beyond
the data. Run ``python benchmarks/sizes.py [part of a name]`` on Linux.
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sklearn_eiv as eiv

CAP = 3 * 2**30
STATED = {"x_error_variance": 0.01}
USUAL = [(2000, 30), (20_000, 30), (2000, 300)]
ONE_HOT = make_column_transformer((OneHotEncoder(), [1]), remainder="passthrough")
Shape = tuple[int, int]
CASES: dict[str, tuple[BaseEstimator, list[Shape]]] = {
    "multiplicative": (eiv.MultiplicativeEIVRegressor(noise_variance=1e-3), USUAL),
    "additive": (eiv.AdditiveEIVRegressor(**STATED), [*USUAL, (50, 20_000)]),
    "orthogonal": (eiv.OrthogonalEIVRegressor(**STATED), USUAL),
    "berkson": (eiv.BerksonPolynomialRegressor(**STATED), USUAL),
    "characteristic": (eiv.CharacteristicFunctionSlope(), USUAL),
    "york": (eiv.YorkRegressor(), [*USUAL, (2000, 500)]),
    "scatter": (eiv.IntrinsicScatterRegressor(), [*USUAL, (1000, 150)]),
    "simex": (eiv.SimexRegressor(LinearRegression(), **STATED), USUAL),
    "simex, predict": (eiv.SimexRegressor(Ridge(), n_repeats=2, **STATED), [(12_000, 200)]),
    "simex, one-hot": (
        eiv.SimexRegressor(
            make_pipeline(ONE_HOT, LinearRegression()), x_error_variance={0: 0.01}, n_repeats=4
        ),
        [(16_000, 2)],
    ),
    "wrapper": (eiv.EIVRegressor(Ridge(), **STATED), USUAL),
    "denoiser": (eiv.Denoiser(**STATED), USUAL),
}


def job(name: str, n: int, p: int) -> tuple[Callable[[], object], Callable[[], object]]:
    """Our fit, and least squares on the same table."""
    rng = np.random.default_rng(0)
    true = rng.exponential(size=(n, p))
    std = rng.uniform(0.05, 0.15, (n, p))
    X, y = true + std * rng.normal(size=(n, p)), true.sum(axis=1) / np.sqrt(p)
    y += rng.normal(size=n) * (0.3 if name == "york" else 1) + (name == "berkson") * X[:, 0] ** 2
    bars = {"x_error_std": std, "y_error_std": 0.3} if name in ("york", "scatter") else {}
    model, terms = clone(CASES[name][0]), X
    if "one-hot" in name:
        X[:, 1], std[:, 1] = np.arange(n) // 2, 0
        terms = sparse.csr_array(clone(ONE_HOT).fit_transform(X))

    def ours() -> object:
        model.fit(X, y, **bars)
        return model.predict(X, x_error_std=std) if "predict" in name else model

    return ours, lambda: LinearRegression().fit(terms, y)


def measure(name: str, n: int, p: int) -> str:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    ours, peer = job(name, n, p)
    start = time.perf_counter()
    peer()
    middle = time.perf_counter()
    try:
        ours()
    except ValueError as error:
        return f"refused in {time.perf_counter() - middle:.2f} s: {error}"
    seconds = time.perf_counter() - middle
    tracemalloc.start()
    ours()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    return f"{seconds:7.2f} s {seconds / (middle - start):7.1f} x least squares {megabytes:7.1f} MB"


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, (_, shapes) in CASES.items():
            for n, p in shapes if "".join(sys.argv[1:]) in name else ():
                result = pool.submit(measure, name, n, p).result()
                print(f"{name:15} {n:6} x {p:<6} {result}", flush=True)
