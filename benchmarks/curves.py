"""The curve solver beside odrpack: NIST's problems, speed, and the coverage of bent curves.

Usage: python benchmarks/curves.py [runs]. NIST's problems are read from ../shared/reference.
"""

import json
import sys
import timeit
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from designs.curves import CURVES, by_odrpack, draw, nist
from joblib import Parallel, delayed

from sklearn_eiv import CurveRegressor, ImplicitCurve

NIST = Path(__file__).resolve().parents[2] / "shared" / "reference" / "nist_nonlinear.json"


def jittered(problem, seed):
    """Whether we, and odrpack, reach the least sum from a start of NIST's times random factors."""
    (function, X, y), rng = nist(problem), np.random.default_rng(seed)
    start = np.array(problem["starts"][seed % 2]) * rng.lognormal(
        0, 0.3, len(problem["parameters"])
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            ours = CurveRegressor(function, start).fit(X, y).chi2_
        except ValueError:
            return None
        theirs = [
            by_odrpack(function, X, y, start, task="OLS", **own).sum_square
            for own in ({}, {"maxit": 1000})
        ]
    return np.array([ours, *theirs]) <= problem["certified_rss"] * (1 + 1e-4) + 1e-18


def ellipse(x, a, b, c, d, e):
    return c * (x[0] - a) ** 2 + 2 * d * (x[0] - a) * (x[1] - b) + e * (x[1] - b) ** 2 - 1


def best(function, n):
    return min(timeit.repeat(function, number=1, repeat=3 if n > 5000 else 15))


def speed(name, n):
    """How many times as fast as odrpack, our seconds, and our peak bytes a row."""
    model, X, y = draw(name, n, np.random.default_rng(0))
    weights = {"weight_x": 1 / model.x_error_variance, "weight_y": 1 / model.y_error_variance}
    ours = best(lambda: model.fit(X, y), n)
    theirs = best(lambda: by_odrpack(model.function, X, y, model.initial, **weights), n)
    tracemalloc.start()
    model.fit(X, y)
    memory = tracemalloc.get_traced_memory()[1] / n
    tracemalloc.stop()
    return theirs / ours, ours, memory


def ellipse_speed(n=1000):
    rng, start = np.random.default_rng(0), [0.8, 1.7, 0.1, 0.02, 0.3]
    angle = rng.uniform(0, 2 * np.pi, n)
    X = rng.normal(
        np.column_stack([np.cos(angle), np.sin(angle)]) @ [[3, 0.5], [0, 2]] + [1, 2], 0.05
    )
    theirs = best(lambda: by_odrpack(ellipse, X, np.zeros(n), start, task="implicit-ODR"), 10**4)
    return theirs / best(lambda: ImplicitCurve(ellipse, start).fit(X), n)


def bent(name, seed, n=5000):
    """Without and with the correction: the estimates, whether they are covered, and any warning."""
    found = []
    for correct in False, True:
        model, X, y = draw(name, n, np.random.default_rng(seed), bias_correction=correct)
        with warnings.catch_warnings(action="ignore"):
            low, high = model.fit(X, y).conf_int().T
        truth = CURVES[name][1]
        found.append([*model.coef_, *((low <= truth) & (truth <= high)), bool(model.warnings_)])
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    np.set_printoptions(precision=4, suppress=True)
    with warnings.catch_warnings(action="ignore"):
        for name in list(CURVES)[:3]:
            for n in 1000, 10_000, 100_000:
                print(
                    "{:26}{:7}: {:5.1f} times as fast, {:.4f} s, {:.0f} bytes a row".format(
                        name, n, *speed(name, n)
                    ),
                    flush=True,
                )
        print(f"An ellipse of 1,000: {ellipse_speed():.0f} times as fast")
    with Parallel(-1) as parallel:
        for name in ("exponential", "parabola") if count else ():
            means = np.mean(parallel(delayed(bent)(name, seed) for seed in range(count)), axis=0)
            print(f"{name}: means, coverage and warnings; plain {means[0]}, corrected {means[1]}")
        if NIST.exists():
            problems = json.loads(NIST.read_text())["problems"]
            runs = parallel(delayed(jittered)(own, seed) for own in problems for seed in range(6))
            runs = [run for run in runs if run is not None]
            print(
                f"Of {len(runs)} jittered starts; ours, odrpack, and it with maxit=1000:",
                np.sum(runs, axis=0),
            )
