"""The corrected lasso and ridge beside LassoCV, RidgeCV and CoCoLasso, by the error on clean rows.

Usage: python benchmarks/penalised.py [runs]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from designs.penalised import DESIGNS, draw, real
from joblib import Parallel, delayed
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.model_selection import KFold

from sklearn_eiv import ElasticNetEIVRegressorCV


def nearest_in_max_norm(matrix, steps=40, mu=10.0, floor=1e-4):
    """The ADMM of Datta and Zou (2017, appendix A) for the nearest positive definite matrix."""
    gap, dual, upper = np.zeros_like(matrix), np.zeros_like(matrix), np.triu_indices(len(matrix))
    for _ in range(steps):
        values, vectors = np.linalg.eigh(gap + matrix + mu * dual)
        found = (vectors * np.maximum(values, floor)) @ vectors.T
        rest = found - matrix - mu * dual
        # Taking off its projection on an l1 ball clips the entries at that ball's threshold.
        sizes = np.sort(np.abs(rest[upper]))[::-1]
        limit = max(((np.cumsum(sizes) - mu / 2) / np.arange(1, len(sizes) + 1)).max(), 0)
        gap = np.clip(rest, -limit, limit)
        dual -= (found - gap - matrix) / mu
    return found


def cocolasso(X, y, variance):
    """With its calibrated cross-validation, which projects each held-out covariance too."""

    def moments(rows):
        own, target = X[rows] - X[rows].mean(axis=0), y[rows] - y[rows].mean()
        gram = own.T @ own / len(own) - variance * np.eye(X.shape[1])
        return nearest_in_max_norm(gram), target @ own / len(own)

    def path(gram, cross, alphas):
        root, size = np.linalg.cholesky(gram), len(gram) ** 0.5
        return lasso_path(size * root.T, size * np.linalg.solve(root, cross), alphas=alphas)[1]

    whole, loss = moments(slice(None)), 0
    alphas = np.abs(whole[1]).max() * np.geomspace(1, 0.02, 50)
    for train, test in KFold(5).split(X):
        coef, (gram, cross) = path(*moments(train), alphas), moments(test)
        loss += (gram @ coef * coef).sum(axis=0) - 2 * cross @ coef
    return path(*whole, alphas)[:, loss.argmin()]


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def simulated(name, seed):
    """For each method: the excess error on clean rows, the false columns, and the seconds."""
    X, y, coef, covariance, errors = draw(*DESIGNS[name], np.random.default_rng(seed))
    filled, model = (
        np.where(np.isnan(X), np.nanmean(X, axis=0), X),
        ElasticNetEIVRegressorCV(l1_ratio=1, **errors),
    )
    with warnings.catch_warnings(action="ignore"):
        fits = {
            "LassoCV": timed(lambda: LassoCV().fit(filled, y).coef_),
            "ours": timed(lambda: model.fit(X, y).coef_),
            "relaxed": timed(lambda: model.set_params(relaxed=True).fit(X, y).coef_),
        }
        if "sd" in name and seed < 12:
            variance = errors["x_error_variance"]
            fits["CoCoLasso"] = timed(cocolasso, X, y, variance)
    return {
        method: ((b - coef) @ covariance @ (b - coef), np.count_nonzero(b[coef == 0]), seconds)
        for method, (b, seconds) in fits.items()
    }


def wide(missing):
    """Time over LassoCV's, and peak memory in MB, at 200 x 5,000."""
    X, y, _, _, errors = draw(200, 5000, 0.75, 0, missing, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        plain = timed(LassoCV().fit, np.nan_to_num(X), y)[1]
        tracemalloc.start()
        ours = timed(ElasticNetEIVRegressorCV(l1_ratio=1, **errors).fit, X, y)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return ours / plain, peak / 1e6


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 24
    print("Medians over LassoCV's: error (and the ratio of means), false columns, time")
    with Parallel(-1) as parallel:
        for name in DESIGNS:
            runs = parallel(delayed(simulated)(name, seed) for seed in range(count))
            table = {
                method: np.array([run[method] for run in runs if method in run])
                for method in runs[0]
            }
            print(f"{name}: LassoCV's error is {np.median(table['LassoCV'][:, 0]):.3g}")
            # CoCoLasso is slow, and has only the first 12 runs.
            table["ours in those 12"] = table["ours"][:12]
            for method, own in table.items():
                plain = table["LassoCV"][: len(own)]
                error, _, seconds = np.median(own, axis=0) / np.median(plain, axis=0)
                mean, false = own[:, 0].mean() / plain[:, 0].mean(), np.median(own[:, 1])
                print(
                    f"  {method:18}{error:6.2f} ({mean:.2f}){false:6.1f}{seconds:7.1f}", flush=True
                )
        print("Mean error over the plain fit's: simulated y by lasso, ridge, relaxed; then real y")
        for name in "breast_cancer", "diabetes", "bdims", "College", "Boston":
            errors = np.mean(parallel(delayed(real)(name, seed) for seed in range(count)), axis=0)
            print(f"  {name:16}{(errors[..., 1] / errors[..., 0]).ravel().round(2)}", flush=True)
    for missing in 0, 0.3:
        print(
            "200 x 5,000 {:.0%} missing: {:.1f} times the time, {:.0f} MB".format(
                missing, *wide(missing)
            )
        )
