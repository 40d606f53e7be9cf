"""Time and memory of every estimator as its input grows, each fit capped at 3 GB and 60 seconds.

Usage, on Linux: python benchmarks/sizes.py [part of a name]

The data are synthetic. Memory is the growth of the process's peak, beyond the data. Each case must
finish, or be refused at once with a stated limit.
"""

import multiprocessing
import resource
import signal
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import sklearn_eiv as eiv

CAP = 3 * 2**30
SECONDS = 60
STATED = {"x_error_variance": 0.01}
FIRST = {"x_error_variance": {0: 0.01}}
USUAL = [(2000, 30), (20_000, 30), (2000, 300)]
LONG = [(2000, 1), (20_000, 1), (1_000_000, 1)]


class Table:
    """Skewed true values, their readings, and the arguments of a fit."""

    def __init__(self, n, p):
        self.rng = np.random.default_rng(0)
        self.true = 1 + self.rng.exponential(size=(n, p))
        self.std = self.rng.uniform(0.05, 0.15, (n, p))
        self.X = self.rng.normal(self.true, self.std)
        self.y = self.true.sum(axis=1) / np.sqrt(p) + self.rng.normal(0, 0.3, n)
        self.bars = {"x_error_std": self.std, "y_error_std": 0.3}

    def classes(self, count=2):
        noisy = self.y + self.rng.normal(size=len(self.y))
        return noisy.argsort().argsort() * count // len(noisy)

    def counts(self):
        return self.rng.poisson(np.exp((self.y - self.y.mean()) / 4))

    def gold(self, n_columns=None):
        """The true values of a quarter of the rows, in the first columns."""
        gold = np.full(self.true.shape, np.nan)
        gold[::4, :n_columns] = self.true[::4, :n_columns]
        return gold

    def with_ids(self):
        """The first column, and a label for each pair of rows."""
        return np.column_stack([self.X[:, 0], np.arange(len(self.X)) // 2])

    def with_text(self):
        """The first column, and the others as ten labels each."""
        labels = np.array(list("abcdefghij"))[self.rng.integers(10, size=self.X[:, 1:].shape)]
        return pd.DataFrame(labels).add_prefix("c").assign(x=self.X[:, 0])


def one_hot(last):
    encoder = make_column_transformer((OneHotEncoder(), [1]), remainder="passthrough")
    return make_pipeline(encoder, last)


def line(x, a, b):
    return a + b * x


def implicit_line(x, a, b):
    return a + b * x[0] - x[1]


def fits(model):
    return lambda t: model.fit(t.X, t.y)


# Each case has the work that it does on a `Table`, and the shapes of those tables.
CASES = {
    "multiplicative": (fits(eiv.MultiplicativeEIVRegressor(noise_variance=1e-3)), USUAL),
    "additive": (fits(eiv.AdditiveEIVRegressor(**STATED)), [*USUAL, (50, 20_000)]),
    "orthogonal": (fits(eiv.OrthogonalEIVRegressor(**STATED)), USUAL),
    "berkson": (
        lambda t: eiv.BerksonPolynomialRegressor(**STATED).fit(t.X, t.y + t.true[:, 0] ** 2),
        USUAL,
    ),
    "characteristic": (fits(eiv.CharacteristicFunctionSlope()), USUAL),
    "york": (lambda t: eiv.YorkRegressor().fit(t.X, t.y, **t.bars), [*USUAL, (2000, 500)]),
    "scatter": (
        lambda t: eiv.IntrinsicScatterRegressor().fit(t.X, t.y, x_error_std=t.std, y_error_std=0.1),
        [*USUAL, (1000, 150)],
    ),
    "logistic": (lambda t: eiv.LogisticEIVClassifier(**STATED).fit(t.X, t.classes()), USUAL),
    "logistic, 100 classes": (
        lambda t: eiv.LogisticEIVClassifier(**STATED).fit(t.X, t.classes(100)),
        [(5000, 5), (5000, 200)],
    ),
    "poisson": (lambda t: eiv.PoissonEIVRegressor(**STATED).fit(t.X, t.counts()), USUAL),
    "elastic net": (fits(eiv.ElasticNetEIVRegressor(0.1, **STATED)), [*USUAL, (300, 50_000)]),
    "elastic net search": (fits(eiv.ElasticNetEIVRegressorCV(**STATED)), USUAL),
    "elastic net, summary": (
        lambda t: str(eiv.ElasticNetEIVRegressor(0.1).fit(t.X, t.y).summary()),
        [(20, 5000), (20, 50_000)],
    ),
    "proxy": (lambda t: eiv.ProxyEIVRegressor().fit(t.X, t.y, x_true=t.gold(3)), USUAL),
    "proxy, calibration": (
        lambda t: eiv.ProxyEIVRegressor(method="calibration").fit(t.X, t.y, x_true=t.gold()),
        USUAL,
    ),
    "proxy classifier": (
        lambda t: eiv.ProxyEIVClassifier().fit(t.X, t.classes(), x_true=t.gold(3)),
        USUAL,
    ),
    "proxy classifier, 100 classes": (
        lambda t: eiv.ProxyEIVClassifier().fit(t.X, t.classes(100), x_true=t.gold(1)),
        [(20_000, 5), (5000, 200)],
    ),
    "curve": (lambda t: eiv.CurveRegressor(line, (0, 1)).fit(t.X, t.y, **t.bars), LONG),
    "implicit curve": (
        lambda t: eiv.ImplicitCurve(implicit_line, (0, 1), **STATED).fit(np.c_[t.X, t.y]),
        LONG,
    ),
    "weighted deming": (lambda t: eiv.WeightedDemingRegressor().fit(t.X, t.y + 1), LONG),
    "standardized axis": (fits(eiv.StandardizedMajorAxisRegressor()), LONG),
    "passing-bablok": (fits(eiv.PassingBablokRegressor()), LONG),
    "passing-bablok, weights": (
        lambda t: eiv.PassingBablokRegressor().fit(t.X, t.y, np.full(len(t.y), 900_000)),
        [(50, 1)],
    ),
    "simex": (fits(eiv.SimexRegressor(LinearRegression(), **STATED)), USUAL),
    "simex classifier": (
        lambda t: eiv.SimexClassifier(LogisticRegression(), n_repeats=10, **STATED).fit(
            t.X, t.classes()
        ),
        USUAL,
    ),
    "simex, predict": (
        lambda t: (
            eiv.SimexRegressor(Ridge(), n_repeats=2, **STATED)
            .fit(t.X, t.y)
            .predict(t.X, x_error_std=t.std)
        ),
        [(12_000, 200)],
    ),
    "simex, one-hot": (
        lambda t: eiv.SimexRegressor(one_hot(LinearRegression()), n_repeats=4, **FIRST).fit(
            t.with_ids(), t.y
        ),
        [(16_000, 1)],
    ),
    "wrapper": (fits(eiv.EIVRegressor(Ridge(), **STATED)), [*USUAL, (300, 5000)]),
    "wrapper, one noisy column": (fits(eiv.EIVRegressor(Ridge(), **FIRST)), [(300, 5000)]),
    "wrapper, gold": (lambda t: eiv.EIVRegressor(Ridge()).fit(t.X, t.y, x_true=t.gold(3)), USUAL),
    "wrapper, one-hot": (
        lambda t: eiv.EIVRegressor(one_hot(Ridge()), **FIRST).fit(t.with_ids(), t.y),
        [(100_000, 1)],
    ),
    "wrapper, one-hot, a clone for each draw": (
        lambda t: eiv.EIVRegressor(one_hot(SGDRegressor(loss="huber")), **FIRST).fit(
            t.with_ids(), t.y
        ),
        [(100_000, 1)],
    ),
    "wrapper, 200 draws": (
        lambda t: eiv.EIVRegressor(
            make_pipeline(SplineTransformer(), Ridge()), n_draws=200, **STATED
        ).fit(t.X, t.y),
        [(10_000, 3), (100_000, 1), (100_000, 3)],
    ),
    "wrapper classifier": (
        lambda t: eiv.EIVClassifier(LogisticRegression(), **STATED).fit(t.X, t.classes()),
        USUAL,
    ),
    "wrapper classifier, 5,000 classes": (
        lambda t: eiv.EIVClassifier(GaussianNB(), **STATED).fit(t.X, t.classes(5000)),
        [(20_000, 3), (50_000, 3)],
    ),
    "denoiser": (lambda t: eiv.Denoiser(**STATED).fit(t.X), [*USUAL, (300, 5000)]),
    "denoiser, text": (
        lambda t: eiv.Denoiser(x_error_variance={"x": 0.01}).fit(t.with_text()),
        [(500, 2000), (20_000, 500)],
    ),
    "denoiser, 1e7 draws": (
        lambda t: eiv.Denoiser(**STATED).fit(t.X).sample(t.X, 10**7),
        [(500, 3)],
    ),
}


def give_up(*_):
    raise TimeoutError


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name, n, p):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    table = Table(n, p)
    start = time.perf_counter()
    LinearRegression().fit(table.X, table.y)
    peer = time.perf_counter() - start
    before = peak_megabytes()
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(SECONDS)
    start = time.perf_counter()
    try:
        CASES[name][0](table)
    except ValueError as error:
        return f"refused in {time.perf_counter() - start:.2f} s: {error}"
    except (MemoryError, TimeoutError) as error:
        return f"FAILED: {error!r}"
    seconds = time.perf_counter() - start
    megabytes = peak_megabytes() - before
    return f"{seconds:7.2f} s {seconds / peer:8.1f} x least squares {megabytes:6.0f} MB"


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, (_, shapes) in CASES.items():
            for n, p in shapes if "".join(sys.argv[1:]) in name else ():
                result = pool.submit(measure, name, n, p).result()
                print(f"{name:40} {n:7} x {p:<6} {result}", flush=True)
