"""What the wrappers and Denoiser cost, as ratios in one run.

Usage: python benchmarks/pipeline_costs.py

The comparison with XDGMM needs ``pip install astroML``.
"""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from designs.real_tables import add_noise, load
from sklearn.datasets import make_friedman1
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from speed import best_times, report

from sklearn_eiv import Denoiser, EIVRegressor


def friedman(n):
    X, y = make_friedman1(n, noise=1, random_state=0)
    X[:, :4] += np.random.default_rng(0).normal(0, 0.03**0.5, (n, 4))
    return X, y, {"x_error_variance": dict.fromkeys(range(4), 0.03)}


def real(name, n, columns):
    X, y = (values.sample(n, random_state=0) for values in load(name))
    X, stated, _ = add_noise(X, columns, "additive", 0.7, np.random.default_rng(0))
    return X, y, stated


def boosting():
    concrete, histogram = real("concrete", 750, ["cement", "water"]), HistGradientBoostingRegressor
    for label, kind, (X, y, stated) in [
        ("concrete, 750 rows", histogram, concrete),
        ("the same, GradientBoostingRegressor", GradientBoostingRegressor, concrete),
        ("CPS1988, 5,000 rows", histogram, real("CPS1988", 5000, ["education", "experience"])),
        ("Friedman, 2,000 rows", histogram, friedman(2000)),
        ("Friedman, 20,000 rows", histogram, friedman(20_000)),
    ]:
        model = EIVRegressor(kind(random_state=0), **stated, random_state=0)
        plain, ours = best_times(
            partial(model.estimator.fit, X, y), partial(model.fit, X, y), rounds=2
        )
        report(f"Boosting, {label}: plain fits", ours / plain, "<=", 15)


def clusters(n):
    """Four normal clusters in ten columns, with constant errors and with per-row ones."""
    rng = np.random.default_rng(0)
    centres, roots, k = (
        rng.normal(0, 2, (4, 10)),
        rng.normal(size=(4, 10, 10)) / 3,
        rng.integers(4, size=n),
    )
    true = centres[k] + np.einsum("nij,nj->ni", roots[k], rng.normal(size=(n, 10)))
    std = np.sqrt(rng.uniform(0.1, 1.9, true.shape))
    return true, rng.normal(true), rng.normal(true, std), std


def denoiser():
    _, even, uneven, std = clusters(100_000)
    constant, by_row = best_times(
        partial(Denoiser(x_error_variance=1, random_state=0).fit_transform, even),
        partial(Denoiser(random_state=0).fit_transform, uneven, x_error_std=std),
        rounds=3,
    )
    report("Denoiser, 1e5 x 10: seconds", constant, "<=", 10)
    report("  per-row errors: times that", by_row / constant, "<=", 10)


def memory():
    def peak(n, wrapped):
        X, y, stated = friedman(n)
        base = HistGradientBoostingRegressor(max_iter=3)
        tracemalloc.start()
        EIVRegressor(base, **stated).fit(X, y) if wrapped else Denoiser(**stated).fit_transform(X)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    for label, wrapped in ("Denoiser", False), ("Boosting", True):
        few, many = peak(50_000, wrapped), peak(500_000, wrapped)
        report(
            f"{label}: memory for ten times the rows ({many / 4e7:.1f} times X)",
            many / few,
            "<=",
            12,
        )


def xdgmm():
    try:
        from astroML.density_estimation import XDGMM
    except ImportError:
        print("XDGMM is skipped: astroML is absent.")
        return
    true, _, X, std = clusters(5000)
    errors, start = std[:, :, None] ** 2 * np.eye(10), time.perf_counter()
    peer = XDGMM(4, max_iter=30, random_state=0).fit(X, errors)
    # It has no transform, so its posterior means are taken here.
    logs = peer.logprob_a(X, errors)
    chance = np.exp(logs - logs.max(axis=1, keepdims=True))
    pull = np.linalg.solve(peer.V + errors[:, None], (X[:, None] - peer.mu)[..., None])
    means = peer.mu + (peer.V @ pull)[..., 0]
    theirs = np.einsum("nk,nki->ni", chance / chance.sum(axis=1, keepdims=True), means)
    peer_time, start = time.perf_counter() - start, time.perf_counter()
    ours = Denoiser(n_components=4, random_state=0).fit_transform(X, x_error_std=std)
    report(
        "Denoiser, 5,000 x 10, per row: times faster than XDGMM",
        peer_time / (time.perf_counter() - start),
        ">=",
        1,
    )
    report(
        "  its squared error over XDGMM's",
        np.mean((ours - true) ** 2) / np.mean((theirs - true) ** 2),
        "<=",
        1.05,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for section in boosting, denoiser, memory, xdgmm:
        section()
