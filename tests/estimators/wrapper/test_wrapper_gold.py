"""The wrappers with gold values: how near they come to the fit on clean rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import load_table
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
)
from support import SIGMAS, params

from sklearn_eiv import EIVClassifier, EIVRegressor, ProxyEIVRegressor
from sklearn_eiv.datasets import load_self_reports
from sklearn_eiv.exceptions import IdentificationWarning, InputWarning

N_TRAIN, N_GOLD = 2000, 300


def splines(columns, last=None, n_knots=8):
    first = make_column_transformer(
        (SplineTransformer(n_knots=n_knots), columns), remainder="passthrough"
    )
    return make_pipeline(first, last or Ridge(0.3))


def excess(base, readings, true, y, noisy, n_gold=N_GOLD, **options):
    """The losses on clean test rows, in percent above that of the fit to all true values."""
    X, target = readings[:N_TRAIN], y[:N_TRAIN]
    checked = true[noisy][:n_gold].reindex(X.index)
    classes = hasattr(base, "predict_proba")
    wrapper = (EIVClassifier if classes else EIVRegressor)(base, random_state=0, **options)
    fits = {
        "clean": clone(base).fit(true[:N_TRAIN], target),
        "plain": clone(base).fit(X, target),
        "gold rows": clone(base).fit(true[:n_gold], y[:n_gold]),
        "ours": wrapper.fit(X, target, x_true=checked),
    }
    metric, method = (log_loss, "predict_proba") if classes else (mean_squared_error, "predict")
    losses = pd.Series(
        {
            key: metric(y[N_TRAIN:], getattr(fit, method)(true[N_TRAIN:]))
            for key, fit in fits.items()
        }
    )
    return 100 * (losses / losses["clean"] - 1)


def mean_excess(make, runs=3, **options):
    rows = [excess(*make(np.random.default_rng(seed)), **options) for seed in range(runs)]
    return pd.DataFrame(rows).mean()


def normal_table(rng, width=2):
    return pd.DataFrame(rng.normal(size=(6000, width))).add_prefix("x")


def sine(reading, width=2):
    def make(rng):
        true = normal_table(rng, width)
        y = np.sin(2 * true["x0"]) + 0.3 * true.iloc[:, 1:6].sum(axis=1) + rng.normal(0, 0.5, 6000)
        readings = true.assign(x0=reading(true["x0"], rng.normal(size=6000)))
        return splines(["x0"]), readings, true, y, ["x0"]

    return make


def test_a_sine_read_in_other_units_is_within_4_percent():
    assert mean_excess(sine(lambda x, e: 1 + 0.8 * (x + 0.5 * e)))["ours"] <= 4


@pytest.mark.parametrize(
    "reading",
    [
        lambda x, e: e,
        lambda x, e: np.exp(x + 0.5 * e),
        lambda x, e: (x + 1) ** 2 + 0.7 * e,
        lambda x, e: x + 0.35 * np.exp(0.6 * x) * e,
        lambda x, e: x + 0.2 * np.sinh(1.5 * e),
    ],
    ids=["useless", "curved", "not monotone", "growing", "heavy tails"],
)
def test_hard_readings_do_about_as_well_as_the_gold_rows(reading):
    found = mean_excess(sine(reading))
    # The gold rows' own excess varies by about 2 points between draws.
    assert found["ours"] < found["gold rows"] + 4 < found["plain"]


@pytest.mark.parametrize(("width", "n_gold"), [(2, 30), (51, 60)])
def test_few_gold_rows_beat_both_simple_fits(width, n_gold):
    found = mean_excess(sine(lambda x, e: x + 0.5 * e, width), n_gold=n_gold)
    assert found["ours"] < min(found["plain"], found["gold rows"])


def test_a_wild_gold_value_is_named_and_left_out():
    base, readings, true, y, _ = sine(lambda x, e: x + 0.5 * e)(np.random.default_rng(0))
    checked = true[["x0"]][:N_GOLD].reindex(true.index)
    model = EIVRegressor(base, random_state=0)
    checked.iloc[7] = np.nan
    expected = model.fit(readings, y, x_true=checked).predict(true)
    checked.iloc[7] = 50
    with pytest.warns(InputWarning, match=r"wild in row 7 \(50,"):
        assert_allclose(model.fit(readings, y, x_true=checked).predict(true), expected)


def test_a_skewed_column_stays_positive_for_its_logarithm():
    def make(rng):
        true = normal_table(rng)
        log = 0.8 * true["x0"] + 0.6 * true["x1"]
        y = rng.normal(log + 0.5 * true["x1"], 0.4)
        first = make_column_transformer(
            (FunctionTransformer(np.log), ["x0"]), remainder="passthrough"
        )
        readings = true.assign(x0=np.exp(rng.normal(log, 0.5)))
        return make_pipeline(first, Ridge(0.1)), readings, true.assign(x0=np.exp(log)), y, ["x0"]

    found = mean_excess(make)
    assert found["ours"] < 0.1 * found["plain"]


def test_an_interaction_with_an_exact_column_is_kept():
    def make(rng):
        true = normal_table(rng)
        y = rng.normal(true["x0"] * (1 + true["x1"]), 0.5)
        readings = true.assign(x0=rng.normal(true["x0"], 0.6))
        return make_pipeline(PolynomialFeatures(), Ridge()), readings, true, y, ["x0"]

    found = mean_excess(make)
    assert found["ours"] < 0.15 * found["plain"]


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_classifier_regains_a_bump(n_classes):
    def make(rng):
        true = normal_table(rng)
        latent = 3 * np.cos(2 * true["x0"]) + true["x1"] + rng.logistic(size=6000)
        y = np.array(["low", "middle", "high"])[np.digitize(latent, [0, 2][: n_classes - 1])]
        readings = true.assign(x0=rng.normal(true["x0"], 0.6))
        return splines(["x0"], LogisticRegression(C=10, max_iter=999)), readings, true, y, ["x0"]

    found = mean_excess(make, runs=2)
    assert found["ours"] < min(0.25 * found["plain"], found["gold rows"])


def test_a_checked_column_beside_a_stated_error():
    def make(rng):
        true = normal_table(rng)
        true["x1"] = 0.6 * true["x0"] + 0.8 * true["x1"]
        y = rng.normal(true["x0"] + 0.3 * true["x0"] ** 2 + true["x1"], 0.5)
        readings = true + rng.normal(0, 0.6, true.shape) + [1, 0]
        return splines(["x0", "x1"], n_knots=4), readings, true, y, ["x0"]

    # The gold rows alone are given the true values of both columns, so they are no fair rival.
    both, one = mean_excess(make, x_error_variance={"x1": 0.36}), mean_excess(make)
    assert both["ours"] < 0.3 * one["ours"]


@pytest.mark.parametrize(("column", "limit"), [("co", 6), ("co_raw", 8)])
@pytest.mark.parametrize("model", ["splines", "boosting"])
def test_the_air_sensor(column, limit, model):
    table = load_table("air")

    def make(rng):
        rows = table.iloc[rng.permutation(len(table))].reset_index(drop=True)
        readings = rows[[column, "temp", "humidity"]]
        base = splines(list(readings), n_knots=5)
        if model == "boosting":
            base = HistGradientBoostingRegressor(max_iter=60, max_depth=3)
        return base, readings, readings.assign(**{column: rows["co_gold"]}), rows["no2"], [column]

    found = mean_excess(make, runs=2)
    assert found["ours"] <= limit < 50 < found["plain"]


def test_two_self_reports_at_once():
    reports = load_self_reports(as_frame=True)
    noisy = ["height", "weight"]
    found = excess(splines(noisy, n_knots=4), reports.data, reports.x_true, reports.target, noisy)
    assert found["ours"] < 0.5 * min(found["plain"], found["gold rows"])


def linear_rows(rng, n=3000):
    """Two readings whose errors are biased, correlated, and related to y."""
    true = rng.normal(size=(n, 3)) + 0.5 * rng.normal(size=(n, 1))
    residual = rng.normal(size=n)
    X = true * [0.8, 3, 1] + [1, 0, 0]
    X[:, :2] += rng.normal(0, 0.5, (n, 2)) + rng.normal(0.3 * residual, 0.4)[:, None]
    gold = np.where(np.arange(n)[:, None] < 400, true, np.nan) + np.array([0, 0, np.nan])
    return X, true @ [1, -2, 0.5] + residual, gold


@pytest.mark.parametrize("method", ["moments", "impute"])
def test_least_squares_is_unbiased_and_as_tight_as_the_proxy_fit(method):
    rng, errors = np.random.default_rng(0), []
    for _ in range(30):
        X, y, gold = linear_rows(rng)
        fits = (
            EIVRegressor(LinearRegression(), method=method, random_state=rng),
            ProxyEIVRegressor(),
        )
        errors.append([params(fit.fit(X, y, x_true=gold)) - [0, 1, -2, 0.5] for fit in fits])
    ours, proxy = np.moveaxis(errors, 1, 0)
    assert (np.abs(ours.mean(axis=0)) < SIGMAS * ours.std(axis=0) / np.sqrt(30)).all()
    assert np.mean(ours**2) < 1.3 * np.mean(proxy**2)


def test_least_squares_does_not_depend_on_the_seed():
    X, y, gold = linear_rows(np.random.default_rng(0))
    first, second = (
        EIVRegressor(LinearRegression(), random_state=seed).fit(X, y, x_true=gold)
        for seed in (0, 1)
    )
    assert first.method_ == "moments"
    assert_allclose(params(first), params(second), atol=1e-3)


def test_weights_choose_whose_relation_is_learnt():
    rng = np.random.default_rng(0)
    true, counts = rng.normal(size=6000), rng.random(6000) < 0.5
    X = rng.normal(np.where(counts, true, -true), 0.7)[:, None]
    y = rng.normal(np.where(counts, 2, 0) * true)
    gold = np.where(np.arange(6000) < 1200, true, np.nan)
    for method in "moments", "impute":
        model = EIVRegressor(LinearRegression(), method=method, random_state=0)
        model.fit(X, y, np.where(counts, 1, 1e-3), x_true=gold)
        assert_allclose(model.coef_, 2, atol=SIGMAS / np.sqrt(600))


def labelled(levels, shares, reading=None):
    """A label of which a quarter are replaced at random, and which shifts y."""

    def make(rng):
        true, codes = normal_table(rng), rng.choice(len(levels), 6000, p=shares)
        y = rng.normal(np.arange(len(levels))[codes] % 3 + true["x1"], 0.6)
        read = np.where(rng.random(6000) < 0.25, rng.choice(len(levels), 6000, p=shares), codes)
        encoder = OneHotEncoder(handle_unknown="ignore")
        first = make_column_transformer((encoder, ["x0"]), remainder="passthrough")
        readings = true.assign(x0=np.array(reading or levels)[read])
        true["x0"] = np.array(levels)[codes]
        return make_pipeline(first, Ridge()), readings, true, y, ["x0"]

    return make


@pytest.mark.parametrize(
    "make",
    [
        labelled(["no", "yes"], [0.7, 0.3]),
        labelled([10, 20, 30], [0.5, 0.3, 0.2]),
        labelled(list(range(15)), np.full(15, 1 / 15)),
        labelled(["low", "middle", "high"], [0.5, 0.3, 0.2], reading=["L", "M", "H"]),
    ],
    ids=["text", "integers", "many integer codes", "other names"],
)
def test_labels_are_corrected(make):
    found = mean_excess(make)
    assert found["ours"] < min(0.3 * found["plain"], found["gold rows"])


def test_a_models_probability_is_the_reading_of_a_label():
    def make(rng):
        true = normal_table(rng)
        readings = true.assign(x0=1 / (1 + np.exp(-rng.normal(true["x0"], 0.7))))
        true["x0"] = 1.0 * (true["x0"] > 0.5)
        return LinearRegression(), readings, true, rng.normal(2 * true["x0"] + true["x1"]), ["x0"]

    found = mean_excess(make)
    assert found["ours"] < 0.2 * found["plain"]


def test_a_label_that_the_gold_rows_lack_keeps_its_effect():
    base, readings, true, y, _ = labelled(["a", "b", "rare"], [0.6, 0.38, 0.02])(
        np.random.default_rng(0)
    )
    is_checked = (true.index < N_GOLD) & (true["x0"] != "rare") & (readings["x0"] != "rare")
    with pytest.warns(IdentificationWarning, match="No gold row has the label 'rare'"):
        model = EIVRegressor(base, random_state=0).fit(
            readings, y, x_true=true["x0"].where(is_checked)
        )
    rows = pd.DataFrame({"x0": ["a", "b", "rare"], "x1": 0.0})
    ours, plain = (np.abs(fit.predict(rows) - [0, 1, 2]) for fit in (model, base.fit(readings, y)))
    assert (ours < plain).all()


@pytest.mark.parametrize(
    "reading",
    [lambda x, e: np.round(10 * (x + e)), lambda x, e: np.round(x * np.exp(0.3 + 0.5 * e))],
    ids=["other units", "overstated"],
)
def test_true_counts_are_quantities_and_not_labels(reading):
    rng = np.random.default_rng(0)
    true = rng.poisson(2, 2000)
    X, y = reading(true, rng.normal(size=2000))[:, None], rng.normal(true, 0.4)
    gold = np.where(np.arange(2000) < N_GOLD, true, np.nan)
    model = EIVRegressor(LinearRegression()).fit(X, y, x_true=gold)
    assert_allclose(model.coef_, 1, atol=SIGMAS * 0.4 / np.sqrt(2 * N_GOLD))


def test_a_jump_at_a_true_value_of_zero_is_kept():
    def make(rng):
        true = pd.DataFrame({"x0": rng.exponential(size=6000) * (rng.random(6000) < 0.5)})
        y = rng.normal(2 * (true["x0"] > 0) + 0.3 * true["x0"], 0.4)
        base = HistGradientBoostingRegressor(max_iter=30, learning_rate=0.3, max_depth=3)
        return base, true + rng.normal(0, 0.5, true.shape), true, y, ["x0"]

    found = mean_excess(make, runs=2)
    assert found["ours"] < found["gold rows"]


def self_reports():
    reports = load_self_reports(as_frame=True)
    X = reports.data[:N_TRAIN]
    return (
        X,
        reports.target[:N_TRAIN],
        reports.x_true[["height", "weight"]][:N_GOLD].reindex(X.index),
    )


@pytest.mark.parametrize("code", [999, -999, 9999])
def test_a_wild_reading_in_an_unchecked_row_is_named_and_does_no_harm(code):
    X, y, gold = self_reports()
    model = EIVRegressor(LinearRegression(), random_state=0)
    expected = model.fit(X, y, x_true=gold).coef_
    X = X.assign(weight=X["weight"].mask(X.index == 1003, code))
    with pytest.warns(InputWarning, match=rf"wild reading in row 1003 \({code}\)"):
        assert_allclose(model.fit(X, y, x_true=gold).coef_, expected, rtol=0.02)


@pytest.mark.parametrize("model", [EIVRegressor(LinearRegression()), ProxyEIVRegressor()], ids=repr)
@pytest.mark.parametrize("count", [3, 15])
def test_a_few_gold_values_in_pounds_are_warned_of(model, count):
    X, y, gold = self_reports()
    gold.iloc[:count, 1] *= 2.2
    with pytest.warns(InputWarning, match="'weight' is (far from what the reading predicts|wild)"):
        clone(model).fit(X, y, x_true=gold)


def test_kilograms_are_not_taken_as_pounds_silently():
    X, y, gold = self_reports()
    model = EIVRegressor(LinearRegression()).fit(X, y, x_true=gold * [1, 2.2])
    model.predict((X * [1, 2.2, 1, 1])[:100])
    with pytest.warns(InputWarning, match="'weight' looks like readings"):
        model.predict(X[:100])
