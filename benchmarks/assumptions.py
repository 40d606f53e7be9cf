"""The weighted multiplicative fit, intervals for noisy rows, and the checks of assumptions.

Usage: python benchmarks/assumptions.py [replications]

All data are synthetic. It prints three tables of doc/figures.rst.
"""

import sys
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import sklearn_eiv as eiv

CLIPPED, SKEWED = eiv.noise.ClippedNormal(0.15, 0.01, 0.6), stats.lognorm(0.3, scale=np.exp(-0.045))
# True x, the rows, the law and the scatter's sd.
MASKED = {
    "Log-normal, 1,000 rows": (stats.lognorm(1), 1000, CLIPPED, 1),
    "The same, skewed factor": (stats.lognorm(1), 1000, SKEWED, 1),
    "The same, scatter of 8": (stats.lognorm(1), 1000, SKEWED, 8),
    "Exponential, 50 rows": (stats.expon(), 50, CLIPPED, 1),
    "Uniform, 500 rows": (stats.uniform(1, 9), 500, CLIPPED, 1),
    "Uniform, skewed factor": (stats.uniform(1, 9), 500, SKEWED, 1),
}


def masked(design, seed):
    """Both fits' errors and coverage, and that of new rows by tenths of the reading and of x."""
    (latent, n, law, std), rng = MASKED[design], np.random.default_rng(seed)
    true = latent.rvs(n + 1000, rng)
    X, y = (true * law.rvs(len(true), random_state=rng))[:, None], rng.normal(1 + 2 * true, std)
    found = []
    for weighting in "auto", None:
        model = eiv.MultiplicativeEIVRegressor(
            noise=law, weighting=weighting, predict_from="observed"
        )
        model.fit(X[:n], y[:n])
        found += [(model.coef_[0] - 2) ** 2, np.prod(model.conf_int()[1] - 2) < 0]
    lower, upper = model.predict_interval(X[n:], kind="observation").T
    inside = (lower < y[n:]) & (y[n:] < upper)
    tenths = [inside[np.argsort(by[n:])].reshape(10, -1).mean(axis=1) for by in (X[:, 0], true)]
    return np.concatenate([found, *tenths])


def uneven(latent, growth, skewed, seed):
    rng = np.random.default_rng(seed)
    true = latent.rvs(1000, rng)
    errors = rng.exponential(size=(2, 1000)) - 1 if skewed else rng.normal(size=(2, 1000))
    y = 2 * true + errors[1] * (1 + growth * (true - 1))
    return judged(
        eiv.CharacteristicFunctionSlope().fit((true + 0.6 * errors[0])[:, None], y), [0, 2]
    )


def berkson(law, n, seed):
    rng = np.random.default_rng(seed)
    setting = rng.uniform(-3, 3, n)
    true = setting + 0.6 * (law.rvs(n, rng) - law.mean()) / law.std()
    y = rng.normal(1 + true + true**2, 0.7)
    return judged(eiv.BerksonPolynomialRegressor().fit(setting[:, None], y), [1, 1, 1])


def judged(model, truth):
    """Whether it warns, whether each parameter is covered, and whether either holds."""
    covered = np.prod(model.conf_int() - np.c_[truth], axis=1) < 0
    return np.concatenate([[bool(model.warnings_)], covered, covered | bool(model.warnings_)])


CHECKS = {
    "Slope: the model is true": partial(uneven, stats.expon(), 0, False),
    "Slope: true, both errors skewed": partial(uneven, stats.expon(), 0, True),
    "Slope: scatter grows with exponential x": partial(uneven, stats.expon(), 0.3, False),
    "Slope: scatter grows with log-normal x": partial(uneven, stats.lognorm(0.6), 0.4, False),
    "Berkson: the model is true": partial(berkson, stats.norm(), 1000),
    "Berkson: exponential errors": partial(berkson, stats.expon(), 1000),
    "Berkson: the same, 200 rows": partial(berkson, stats.expon(), 200),
    "Berkson: t with 5 df": partial(berkson, stats.t(5), 1000),
}


def mean_of(run, count):
    warnings.simplefilter("ignore")
    return np.mean([run(seed) for seed in range(count)], axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    with Parallel(n_jobs=-1) as parallel:
        print(
            "Error over Hwang's; coverage of auto, of Hwang's; worst tenth of readings, of true x"
        )
        results = parallel(delayed(mean_of)(partial(masked, design), count) for design in MASKED)
        for design, own in zip(MASKED, results, strict=True):
            figures = np.sqrt(own[0] / own[2]), own[1], own[3], own[4:14].min(), own[14:].min()
            print(f"{design:42}", *(f"{value:.3f}" for value in figures))
        print("Warns; the worst parameter's coverage; that or a warning")
        results = parallel(delayed(mean_of)(run, count // 2) for run in CHECKS.values())
        for name, own in zip(CHECKS, results, strict=True):
            print(f"{name:42}", f"{own[0]:.2f}", *own[1:].reshape(2, -1).min(axis=1).round(2))
