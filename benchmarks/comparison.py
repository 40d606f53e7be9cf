"""Comparing two methods: the coverage of every interval, the cusum test, and speed.

Usage: python benchmarks/comparison.py [runs]. All data are synthetic.
"""

import sys
import timeit
import tracemalloc
import warnings
from functools import partial

import numpy as np
from designs.comparison import readings, saturating
from joblib import Parallel, delayed

import sklearn_eiv as eiv
from sklearn_eiv.inference import inverse_predict, limits_of_agreement, method_bias

LEVELS = np.array([5.0, 30.0])


def inside(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


def all_intervals(model, X, y, new, line=(0, 1), **options):
    """The intercept, the slope, the bias at two levels, and x behind a new y at the second."""
    hits = list(inside(model.fit(X, y).conf_int(), line))
    bias = method_bias(model, LEVELS, X, y, **options)
    hits += list(inside(np.c_[bias.lower, bias.upper], line[0] + (line[1] - 1) * LEVELS))
    if new is None:
        return hits
    found = inverse_predict(model, new)
    return [*hits, found.lower <= LEVELS[1] <= found.upper]


def deming(rng, n, cov_type="jackknife", span=(1, 50)):
    model = eiv.WeightedDemingRegressor(x_error_variance=4, cov_type=cov_type)
    return all_intervals(model, *readings(rng, n, (0.1, 0.05), span=span), rng.normal(30, 1.5))


def york(rng, n):
    model = eiv.YorkRegressor(x_relative_error=0.15, y_relative_error=0.03)
    hits = all_intervals(model, *readings(rng, n, (0.15, 0.03)), rng.normal(30, 0.9))
    return [*hits, model.coef_[0]]


def york_from_readings(rng, n):
    """Coverage, the slope, and whether it warns."""
    X, y = readings(rng, n, (0.15, 0.03))
    model = eiv.YorkRegressor().fit(X, y, x_error_std=0.15 * X, y_error_std=0.03 * y)
    return [*inside(model.conf_int(), [0, 1]), model.coef_[0], bool(model.warnings_)]


def axis(rng, n, cov_type="model", proportional=False):
    errors = (0.15, 0.15) if proportional else (4, 8)
    X, y = readings(rng, n, errors, proportional, (0, 2))
    model = eiv.StandardizedMajorAxisRegressor(cov_type=cov_type)
    return all_intervals(model, X, y, None if proportional else rng.normal(60, 8), (0, 2))


def axis_through_origin(rng, n):
    model = eiv.StandardizedMajorAxisRegressor(fit_intercept=False)
    return inside(model.fit(*readings(rng, n, (4, 8), False, (0, 2))).conf_int(), 2)


def classical(rng, n, **design):
    return inside(eiv.PassingBablokRegressor().fit(*readings(rng, n, **design)).conf_int(), [0, 1])


def resampled_bias(rng, n):
    model, options = eiv.PassingBablokRegressor(), {"n_resamples": 199, "random_state": rng}
    return all_intervals(model, *readings(rng, n), None, **options)[2:]


def bootstrapped(rng, n, span=(1, 50), proportional=False):
    model = eiv.PassingBablokRegressor(cov_type="bootstrap", n_resamples=100, random_state=rng)
    X, y = readings(rng, n, (0.05, 0.05) if proportional else (1, 1), proportional, span=span)
    return all_intervals(model, X, y, rng.normal(30, 1.5 if proportional else 1))


def agreement(rng, n):
    """The bias, both limits, and whether it warns."""
    X, y = readings(rng, n, (1, 1), False)
    found = limits_of_agreement(X, y)
    limits = np.array([found.bias_interval, found.lower_interval, found.upper_interval])
    return [*inside(limits, 1.959964 * np.sqrt(2) * np.array([0, -1, 1])), bool(found.warnings)]


def inverse_of_curve(rng, n):
    true = rng.uniform(0.5, 20, n)
    model = eiv.CurveRegressor(saturating, (5, 2), x_error_variance=0.01, y_error_variance=0.04)
    model.fit(rng.normal(true, 0.1)[:, None], rng.normal(saturating(true, 10, 4), 0.2))
    x = np.array([1, 8, 60])
    found = inverse_predict(model, rng.normal(saturating(x, 10, 4), 0.2))
    return inside(np.c_[found.lower, found.upper], x)


def cusum(rng, n):
    """How often it rejects at 5%: a line, one bent by 4% of the range, and a rounded line."""
    X, y = readings(rng, n, (1, 1), False)
    model, bend = eiv.PassingBablokRegressor(cov_type=None), 2 * ((X[:, 0] - 25.5) / 24.5) ** 2
    tables = (X, y), (X, y + bend), (X.round(), y.round())
    return [model.fit(*own).linearity_pvalue_ < 0.05 for own in tables]


EVEN = {"errors": (1, 1), "proportional": False}
STUDIES = {
    "weighted Deming": (deming, 30, 100),
    "the same, x from 5 to 50": (partial(deming, span=(5, 50)), 30, 100),
    "weighted Deming, hc3": (partial(deming, cov_type="hc3"), 30, 100),
    "York, relative errors": (york, 30, 200),
    "York, bars from the readings": (york_from_readings, 30, 200),
    "standardised axis": (axis, 15, 100),
    "standardised axis through the origin": (axis_through_origin, 15),
    "standardised axis, uneven scatter": (partial(axis, proportional=True), 100),
    "the same by the jackknife": (partial(axis, cov_type="jackknife", proportional=True), 100),
    "Passing-Bablok, relative errors": (classical, 40, 100),
    "Passing-Bablok, even errors": (partial(classical, **EVEN), 100),
    "Passing-Bablok, x of both signs": (partial(classical, **EVEN, span=(-25, 25)), 100),
    "its bias, resampled": (resampled_bias, 60),
    "its bootstrap, even errors": (bootstrapped, 60),
    "its bootstrap, relative errors": (partial(bootstrapped, proportional=True), 60),
    "its bootstrap, x of both signs": (partial(bootstrapped, span=(-25, 25)), 60),
    "limits of agreement": (agreement, 10, 100),
    "inverse of a saturating curve": (inverse_of_curve, 30),
    "cusum test": (cusum, 30, 100, 1000),
}


def run(study, n, seed):
    with warnings.catch_warnings(action="ignore"):
        try:
            return study(np.random.default_rng([n, seed]), n)
        except ValueError:  # a reading that is not positive
            return None


def speed():
    def best(call):
        return min(timeit.repeat(call, number=1, repeat=3))

    for n, digits, slope in (10**5, 15, 1), (10**6, 15, 1), (10**6, 2, 1), (10**6, 0, 1.05):
        both = readings(np.random.default_rng(0), n, line=(0, slope))
        X, y = (part.round(digits) for part in both)
        fit = partial(eiv.PassingBablokRegressor().fit, X, y)
        seconds, peer = best(fit), best(partial(np.argsort, X[:, 0], kind="stable"))
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1] / n
        tracemalloc.stop()
        print(f"Passing-Bablok, {n} rows, {digits} decimals: {seconds:.2f} s,", end=" ")
        print(f"{seconds / peer:.0f} sorts, {peak:.0f} bytes a row")
    X, y = readings(np.random.default_rng(0), 20_000)
    jackknife, bare = (
        best(partial(eiv.WeightedDemingRegressor(cov_type=kind).fit, X, y))
        for kind in ("jackknife", None)
    )
    print(f"Weighted Deming, 20,000 rows: {jackknife:.2f} s, {jackknife / bare:.0f} plain fits")


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    speed()
    with Parallel(-1) as parallel:
        for name, (study, *sizes) in STUDIES.items():
            for n in sizes:
                found = parallel(delayed(run)(study, n, seed) for seed in range(runs))
                kept = [row for row in found if row is not None]
                print(
                    f"{name}, n = {n}, {len(kept)} runs:",
                    np.mean(kept, axis=0).round(3),
                    flush=True,
                )
