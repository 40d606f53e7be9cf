"""Limits of size are stated, and are met before any large allocation."""

import tracemalloc

import numpy as np
import pytest
from cases import CASES
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sklearn_eiv as eiv
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.simulation import monte_carlo


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in CASES
        if "simex" not in name and "net" not in name and not CASES[name].single
    ],
)
def test_too_many_columns(name):
    X, y = np.random.default_rng(0).random((50, 20_000)), np.arange(50.0) % 2
    errors = dict.fromkeys(CASES[name].per_row, 0.1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"20,000 columns, and the limit is \d"):
            CASES[name].fit(X, y, **errors)
        assert tracemalloc.get_traced_memory()[1] < 3 * X.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "parameter"), [("simex", "n_repeats"), ("wrapper", "n_draws"), ("additive", "degree")]
)
def test_too_much_work(name, parameter):
    X, y, _ = CASES[name].data()
    with pytest.raises(ValueError, match=rf"{parameter} .*\d \(its limit\)"):
        clone(CASES[name].build(1, 1)).set_params(**{parameter: 10**9}).fit(X, y)


def test_too_many_refits():
    X, y, _ = CASES["additive"].data()
    with pytest.raises(ValueError, match="limit"):
        bootstrap(LinearRegression(), X, y, n_resamples=10**9)
    with pytest.raises(ValueError, match="limit"):
        monte_carlo(eiv.AdditiveEIVRegressor(), lambda **_: (X, y), [2], n_replications=10**9)
