"""The proxy estimators beside the gold rows alone, in simulation and on real tables.

Usage: python benchmarks/proxies.py [runs]. With the ppi-python package it is compared too.
"""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
from designs.proxies import PROXIES, N, draw
from designs.real_tables import REGRESSIONS, load_regression
from joblib import Parallel, delayed

import sklearn_eiv as eiv

PEER = find_spec("ppi_py") is not None


def compare(kind, true, X, y, m, truth, peer=False):
    """The slope's error, whether it is covered, and whether the fit warned, for each method."""
    gold = np.full(X.shape, np.nan)
    gold[:m, 0] = true[:m, 0]
    with warnings.catch_warnings(action="ignore"):
        fits = [
            kind().fit(true[:m], y[:m]),
            kind(method="calibration").fit(X, y, x_true=gold),
            kind().fit(X, y, x_true=gold),
        ]
    found = [(fit.coef_.flat[0], *fit.conf_int()[1], bool(fit.warnings_)) for fit in fits]
    if peer:
        found.append((*by_ppi(true[:m], X, y), False))
    return [(b - truth, low <= truth <= high, warned) for b, low, high, warned in found]


def by_ppi(true, X, y):
    """ppi-python's least squares takes proxies of y alone. So its power-tuned mean is given the
    rows' influences on the slope, with their true values and with their proxies.
    """
    from ppi_py import ppi_mean_ci

    (Z, W), m = (np.column_stack([np.ones(len(own)), own]) for own in (true, X)), len(true)
    coef, bread = np.linalg.lstsq(Z, y[:m])[0], np.linalg.inv(Z.T @ Z / m)[1]
    exact, proxy = coef[1] + Z @ bread * (y[:m] - Z @ coef), W @ bread * (y - W @ coef)
    low, high = np.ravel(ppi_mean_ci(exact, proxy[:m], proxy[m:], alpha=0.05))
    return (low + high) / 2, low, high


def simulated(name, m, extra, classes, seed):
    kind = eiv.ProxyEIVClassifier if classes else eiv.ProxyEIVRegressor
    return compare(
        kind, *draw(name, np.random.default_rng(seed), extra, classes), m, 1.0, PEER and not classes
    )


def real(name, m, seed):
    """Rows are drawn from a table, whose own slope is the truth. The proxy is a bent reading."""
    (table, target), rng = load_regression(name), np.random.default_rng(seed)
    truth, rows = (
        eiv.ProxyEIVRegressor().fit(table, target).coef_[0],
        rng.integers(len(target), size=N),
    )
    true, y = table[rows], target[rows]
    X, x = true.copy(), (true[:, 0] - table[:, 0].mean()) / table[:, 0].std()
    X[:, 0] = np.arcsinh(rng.normal(x + 0.2 * (y - target.mean()) / target.std(), 0.4))
    return compare(eiv.ProxyEIVRegressor, true, X, y, m, truth)


def summarise(runs):
    """Root mean squared errors, coverage and the share that warn, each by method."""
    error, covered, warned = np.moveaxis(np.array(runs), 2, 0)
    return np.sqrt((error**2).mean(axis=0)), covered.mean(axis=0), warned.mean(axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    np.set_printoptions(precision=3, suppress=True, floatmode="fixed")
    print("Gold rows alone, calibration, debiased, ppi-python: error; coverage; warnings; ratio")
    with Parallel(-1) as parallel:
        for m, extra, classes in (250, 1, False), (100, 1, False), (100, 15, False), (250, 1, True):
            print(f"{m} gold rows, {extra} exact column(s), {'logistic' if classes else 'linear'}")
            for name in PROXIES:
                runs = parallel(
                    delayed(simulated)(name, m, extra, classes, s) for s in range(count)
                )
                error, covered, warned = summarise(runs)
                print(
                    f"  {name:36}{error} {covered} {warned} {error[2] / error[0]:.2f}", flush=True
                )
        tables = [
            summarise(parallel(delayed(real)(name, 200, s) for s in range(count // 5)))
            for name in REGRESSIONS
        ]
    error, covered, warned = np.moveaxis(np.array(tables), 1, 0)
    print(f"{len(tables)} real tables, 200 gold rows. Least, median and most of")
    print("  debiased over gold", np.quantile(error[:, 2] / error[:, 0], [0, 0.5, 1]))
    print("  its coverage", np.quantile(covered[:, 2], [0, 0.5, 1]))
    print("  mean coverage", covered.mean(axis=0), "and warnings", warned.mean(axis=0))
