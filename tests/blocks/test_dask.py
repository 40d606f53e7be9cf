"""Lazy data, on a cluster of worker processes that talk TCP on the loopback address."""

from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from cases import CASES, NAMES, answers
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import InputWarning
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.simulation import monte_carlo

LAZY = ["multiplicative", "multiplicative law", "additive per row", "orthogonal jackknife", "york"]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    no_dashboard = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, **options, **no_dashboard
    ) as local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connection:
        yield connection


@pytest.mark.parametrize("name", LAZY)
def test_arrays_chunked_in_different_ways(client, name):
    X, y, errors = CASES[name].data(n=2500)
    weight = np.arange(2500) % 3
    lazy = CASES[name].fit(
        da.from_array(X, ((1, 0, 1200, 1299), (2, 1))),
        da.from_array(y, 900),
        weight,
        **{key: da.from_array(value, 700) for key, value in errors.items()},
    )
    assert_allclose(answers(lazy), answers(CASES[name].fit(X, y, weight, **errors)), rtol=1e-8)


@pytest.mark.parametrize("name", ["additive per row", "orthogonal", "york"])
def test_filtered_frames_with_empty_partitions(client, name):
    X, y, errors = CASES[name].data()
    table = pd.DataFrame(X, columns=NAMES).assign(y=y, keep=~np.isin(np.arange(400) // 100, [0, 2]))
    table["dose_sd"], table["y_sd"] = 0.25 + np.sin(y) / 5, 1 + np.cos(y) / 5

    def fit(frame, target):
        bars = {
            "x_error_std": frame[["dose_sd"]].rename(columns={"dose_sd": "dose"}),
            "y_error_std": frame["y_sd"],
        }
        return CASES[name].fit(frame[NAMES], target, **(bars if errors else {}))

    frame = dd.from_pandas(table, npartitions=4)
    frame, table = frame[frame["keep"]], table[table["keep"]]
    lazy, plain = (
        fit(frame, frame["y"].repartition(npartitions=3).to_dask_array()),
        fit(table, table["y"]),
    )
    assert_allclose(answers(lazy), answers(plain), rtol=1e-8)
    assert list(lazy.feature_names_in_) == NAMES
    assert_allclose(lazy.predict(frame[NAMES]).compute(), plain.predict(table[NAMES]))


def test_a_bad_cell_in_one_partition(client):
    X, y, _ = CASES["additive"].data()
    X[333, 1] = np.nan
    frame = dd.from_pandas(pd.DataFrame(X, columns=NAMES), npartitions=4)
    with pytest.raises(ValueError, match=r"X contains NaN.* column 'age'"):
        CASES["additive"].fit(frame, y)
    with pytest.raises(ValueError, match="X has 400 rows, y has 399"):
        CASES["additive"].fit(frame, da.from_array(y[1:], 100))


def test_resampling_under_the_dask_backend(client):
    X, y = make_additive(200, x_error_variance=0.2, random_state=0)
    model, options = (
        eiv.AdditiveEIVRegressor(x_error_variance=0.2),
        {"random_state": 0, "n_jobs": 2},
    )
    simex = eiv.SimexRegressor(LinearRegression(), x_error_variance=0.2, n_repeats=6, **options)

    def results(verbose):
        return np.concatenate(
            [
                bootstrap(
                    model, X, y, n_resamples=8, method="percentile", verbose=verbose, **options
                ).stderr,
                monte_carlo(
                    model, partial(make_additive, 100), [2], n_replications=8, **options
                ).std,
                simex.fit(X, y).coef_,
            ]
        )

    with joblib.parallel_config(backend="sequential"):
        expected = results(False)
    with joblib.parallel_config(backend="dask"):
        assert_allclose(results(True), expected, rtol=1e-12)


def test_passes_are_counted_and_rows_are_never_gathered():
    X, y = make_additive(4000, random_state=0)
    reads = []

    def read(start):
        reads.append(start)
        return np.column_stack([X, y])[start : start + 1000]

    table = da.concatenate(
        [da.from_delayed(dask.delayed(read)(i), (1000, 2), float) for i in range(0, 4000, 1000)]
    )
    with dask.config.set(scheduler="synchronous"):
        for model, passes in (
            (eiv.OrthogonalEIVRegressor(cov_type="model"), 1),
            (eiv.OrthogonalEIVRegressor(), 2),
            (eiv.AdditiveEIVRegressor(reliability=0.8), 2),
        ):
            reads.clear()
            model.fit(table[:, :1], table[:, 1])
            assert len(reads) == 4 * passes
        reads.clear()
        limits = model.predict_interval(table[:, :1], x_error_std=da.full(4000, 0.3, chunks=1500))
        predictions = model.predict(table[:, :1], x_error_std=0.3)
        assert (reads, predictions.shape, limits.shape) == ([], (4000,), (4000, 2))
        assert_allclose(predictions.compute(), model.predict(X, x_error_std=0.3))
        assert_allclose(limits.compute(), model.predict_interval(X, x_error_std=0.3))


@pytest.mark.parametrize("name", ["berkson", "scatter"])
def test_other_estimators_that_take_lazy_rows(name):
    X, y, errors = CASES[name].data()
    with dask.config.set(scheduler="synchronous"):
        lazy = CASES[name].fit(da.from_array(X, (150, 3)), y, **errors)
    assert_allclose(answers(lazy), answers(CASES[name].fit(X, y, **errors)), rtol=1e-7)


@pytest.mark.parametrize("name", ["characteristic", "simex"])
def test_the_rest_refuse_to_load_them(name):
    X, y, _ = CASES[name].data()
    with pytest.raises(TypeError, match="compute"):
        CASES[name].fit(da.from_array(X), y)


@pytest.fixture(params=["threads", "processes"])
def scheduler(request):
    if request.param == "processes":
        yield request.getfixturevalue("client")
    else:
        with dask.config.set(scheduler="threads", num_workers=4):
            yield


def from_parquet(frame, folder):
    frame.to_parquet(folder / "table")
    return dd.read_parquet(folder / "table", filters=[("key", ">=", 0)])


def joined(frame, _):
    right = frame[["key", "y", "y_sd"]].repartition(npartitions=5)
    return frame.drop(columns=["y", "y_sd"]).merge(right, on="key", broadcast=False)


SOURCES = {
    "join": joined,
    "index": lambda frame, _: frame.set_index("group"),
    "shuffle": lambda frame, _: frame.shuffle("group"),
    "sort": lambda frame, _: frame.sort_values("group"),
    "filtered join": lambda frame, _: joined(frame, _).query("key >= 0"),
    "parquet": from_parquet,
    "joined parquet": lambda frame, folder: joined(from_parquet(frame, folder), None),
}


def keyed_table():
    X, y, errors = CASES["york"].data(n=1200)
    rng = np.random.default_rng(0)
    more = {"key": rng.permutation(1200), "group": rng.integers(0, 9, 1200), "y": y}
    more |= {"y_sd": errors["y_error_std"], "weight": rng.integers(1, 4, 1200)}
    return pd.DataFrame(X, columns=NAMES).assign(dose_sd=errors["x_error_std"][:, 0], **more)


@pytest.mark.parametrize("source", SOURCES)
def test_rows_stay_paired(scheduler, source, tmp_path):
    def fit(frame):
        bars = {"x_error_std": frame["dose_sd"].rename("dose"), "y_error_std": frame["y_sd"]}
        model = eiv.AdditiveEIVRegressor().fit(frame[NAMES], frame["y"], frame["weight"], **bars)
        return [*answers(model).ravel(), model.score(frame[NAMES], frame["y"], frame["weight"])]

    table = keyed_table()
    frame = SOURCES[source](dd.from_pandas(table, npartitions=4), tmp_path)
    assert_allclose(fit(frame), fit(table), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
def test_rows_that_may_not_be_paired_are_reported(scheduler):
    frame = joined(dd.from_pandas(keyed_table(), npartitions=4), None)
    with pytest.warns(InputWarning, match="same Dask shuffle.* persist"):
        eiv.AdditiveEIVRegressor().fit(frame[NAMES], frame["y"].compute())
    model = eiv.AdditiveEIVRegressor().fit(frame[NAMES], frame["y"])
    with pytest.warns(InputWarning, match="may not line up.* persist"):
        model.predict(frame[NAMES])
    frame = frame.persist()
    eiv.AdditiveEIVRegressor().fit(frame[NAMES], frame["y"]).predict(frame[NAMES])
    model = eiv.AdditiveEIVRegressor().fit(frame[NAMES], frame["y"].compute())
    assert_allclose(
        model.coef_, LinearRegression().fit(keyed_table()[NAMES], keyed_table().y).coef_
    )


def test_inputs_that_were_persisted_apart_are_reported():
    with dask.config.set(scheduler="threads"):
        frame = joined(dd.from_pandas(keyed_table(), npartitions=4), None)
        with pytest.warns(InputWarning, match="same Dask shuffle"):
            eiv.AdditiveEIVRegressor().fit(frame[NAMES].persist(), frame["y"].persist())


def test_a_lazy_series_of_variances_is_read_by_name():
    table = keyed_table()
    frame = dd.from_pandas(table, npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        fits = [
            eiv.AdditiveEIVRegressor(x_error_variance=own[NAMES[::-1]].var() / 50).fit(
                own[NAMES], own["y"]
            )
            for own in (frame, table)
        ]
    assert_allclose(*map(answers, fits))


def test_lazy_results_do_not_follow_a_refit():
    X, y, _ = CASES["additive"].data()
    model, lazy = CASES["additive"].fit(X, y), da.from_array(X, (100, 3))
    results = model.predict(lazy), model.predict_interval(lazy)
    expected = model.predict(X), model.predict_interval(X)
    model.partial_fit(X, -y).fit(X, -y)
    for found, wanted in zip(
        dask.compute(*results, scheduler="synchronous"), expected, strict=True
    ):
        assert_allclose(found, wanted)
    with pytest.raises(TypeError, match="compute"):
        bootstrap(model, lazy, y)
