"""Denoiser with gold values or second readings."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from support import SIGMAS

from sklearn_eiv import Denoiser
from sklearn_eiv.datasets import load_self_reports


def sensor(n=4000, seed=0):
    """Given the reading w, the true value has a mean of w / 10 - 4, and an sd of 0.6."""
    rng = np.random.default_rng(seed)
    mean = rng.normal(0, 0.8, n)
    true = pd.DataFrame({"gas": rng.normal(mean, 0.6), "site": rng.choice(["a", "b"], n)})
    return true.assign(gas=40 + 10 * mean), true, true[["gas"]][::4].reindex(true.index)


def test_transform_gives_the_conditional_mean_in_the_true_units():
    X, _, gold = sensor()
    new = sensor(seed=1)[0]
    estimate = Denoiser().fit(X, x_true=gold).transform(new)[:, 0].astype(float)
    assert np.sqrt(np.mean((estimate - (new["gas"] / 10 - 4)) ** 2)) < SIGMAS * 0.6 / np.sqrt(1000)


def test_samples_have_the_spread_of_the_true_values():
    X, _, gold = sensor()
    draws = Denoiser(random_state=0).fit(X, x_true=gold).sample(X, 16)[:, :, 0].astype(float)
    assert_allclose(
        np.std(draws - (X["gas"].to_numpy() / 10 - 4)), 0.6, rtol=SIGMAS / np.sqrt(2000)
    )


def test_fit_transform_keeps_the_gold_values():
    X, _, gold = sensor()
    model = Denoiser().set_output(transform="pandas")
    table, checked = model.fit_transform(X, x_true=gold), gold["gas"].notna()
    assert_array_equal(table["gas"][checked], gold["gas"][checked])
    assert_allclose(table["gas"][~checked], model.transform(X)["gas"][~checked])
    assert table["site"].equals(X["site"])


def test_self_reports_come_nearer_to_the_measurements():
    reports = load_self_reports()
    gold = np.where(np.arange(len(reports.target))[:, None] < 400, reports.x_true, np.nan)
    estimate = Denoiser().fit(reports.data, x_true=gold).transform(reports.data)
    ours, raw = (
        ((X - reports.x_true)[400:, :2] ** 2).mean(axis=0) for X in (estimate, reports.data)
    )
    assert (ours < [0.7, 1] * raw).all()


def test_a_label_becomes_the_likeliest_and_is_drawn_in_its_shares():
    rng = np.random.default_rng(0)
    true = pd.DataFrame({"kind": rng.choice(["cat", "dog"], 3000)})
    true["size"] = rng.normal(4.0 * (true["kind"] == "dog"))
    X = true.assign(kind=true["kind"].where(rng.random(3000) < 0.6, "cat"))
    model = Denoiser(random_state=0).fit(X, x_true=true["kind"][:600].reindex(X.index))
    assert np.mean(model.transform(X)[:, 0] == true["kind"]) > 0.97
    assert np.mean(model.sample(X, 4)[:, :, 0] == "dog") == pytest.approx(0.5, abs=0.03)


def test_an_empty_reading_is_filled_in_the_true_units():
    X, _, gold = sensor()
    X.loc[:199, "gas"] = np.nan
    filled = Denoiser(random_state=0).fit(X, x_true=gold).transform(X)[:200, 0].astype(float)
    assert np.abs(filled).max() < 0.3


def test_second_readings_give_the_error_and_sharpen_their_rows():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(6000, 1))
    X, second = rng.normal(true, 1), rng.normal(true, 1)
    second[2000:] = np.nan
    model = Denoiser(random_state=0)
    squares = (model.fit_transform(X, x_repeat=second) - true) ** 2
    slack = SIGMAS * np.sqrt(2 / 2000)
    assert_allclose(model.x_error_variance_, 1, rtol=slack)
    assert_allclose([squares[:2000].mean(), squares[2000:].mean()], [1 / 3, 1 / 2], rtol=slack)


@pytest.mark.parametrize("routing", [False, True])
def test_gold_values_reach_it_in_a_pipeline(routing):
    X, true, gold = sensor()
    pipeline = make_pipeline(Denoiser(), LinearRegression())
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline.fit(
            X[["gas"]], 2 * true["gas"], **{"x_true" if routing else "denoiser__x_true": gold}
        )
    assert_allclose(pipeline[-1].coef_, 2, atol=0.15)


def test_the_summary_describes_the_error():
    X, _, gold = sensor()
    summary = Denoiser().fit(X, x_true=gold).summary()
    assert summary.error_model == "Gold values of gas in 1000 rows"
    assert summary.statistics["Slope of gas on its true value"] == pytest.approx(6.4, rel=0.1)


def test_a_checked_column_takes_no_other_error():
    X, _, gold = sensor()
    with pytest.raises(ValueError, match="learnt from x_true"):
        Denoiser().fit(X, x_true=gold).transform(X, x_error_std={"gas": 1})
