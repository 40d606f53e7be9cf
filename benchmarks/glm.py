"""Bias, coverage and speed of the logistic and Poisson fits, beside SIMEX and the plain fit.

Usage: python benchmarks/glm.py [runs]
"""

import sys
import timeit

import numpy as np
from designs.glm import ERRORS, OUTCOMES, TABLES, real, simulated
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression

import sklearn_eiv as eiv


def speed(**stated):
    """The time at 1e5 x 20, over that of LogisticRegression."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=(100_000, 20))
    X, y = rng.normal(true, 0.5), rng.logistic(true @ rng.normal(0, 0.3, 20)) > 0
    ours, theirs = (
        min(timeit.repeat(lambda model=model: model.fit(X, y), number=1, repeat=5))
        for model in (
            eiv.LogisticEIVClassifier(**stated),
            LogisticRegression(solver="newton-cholesky"),
        )
    )
    return ours / theirs


def report(label, runs):
    runs = np.ma.masked_invalid(runs)
    bias, hits = (
        np.ma.median(runs[:, :, 0], axis=0).filled(np.nan),
        runs[:, :, 1].mean(axis=0).filled(np.nan),
    )
    cells = "".join(f"{b:+8.3f} ({c:.3f})" for b, c in zip(bias, hits, strict=True))
    print(f"{label:26}{cells}{runs[:, 2, 2].mean():7.2f}", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(
        f"Time: {speed(x_error_variance=0.25):.1f}, and {speed(reliability=0.8):.1f} with a "
        "reliability"
    )
    print(
        "Median bias (coverage): plain, calibration, default, other sandwich, SIMEX (25 runs); no "
        "root"
    )
    # Forked workers keep the cache of tables.
    with Parallel(-1, backend="multiprocessing") as parallel:
        for outcome in OUTCOMES:
            for errors in ERRORS if outcome != "overdispersed" else ["normal"]:
                plain = errors == "normal"
                tasks = (
                    delayed(simulated)(outcome, errors, s, plain and s < 25)
                    for s in range(count // (1 if plain else 4))
                )
                report(f"{outcome}, {errors}", parallel(tasks))
        for name in TABLES:
            for real_y in False, True:
                tasks = (
                    delayed(real)(name, s, real_y, real_y and s < 25) for s in range(count // 4)
                )
                report(f"{name}, {'real' if real_y else 'drawn'} y", parallel(tasks))
