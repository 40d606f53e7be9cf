"""The wrappers with gold values or second readings: tables, tools, summaries and bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from reference import load_table
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from support import SIGMAS, params

from sklearn_eiv import AdditiveEIVRegressor, EIVRegressor, ProxyEIVRegressor
from sklearn_eiv.exceptions import (
    ErrorModelError,
    ErrorModelWarning,
    InputWarning,
    PreprocessingWarning,
)
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.metrics import error_model_scorer


def survey(n=1200, seed=0):
    """Readings, true values, y, and gold values in every fourth row."""
    rng = np.random.default_rng(seed)
    true = pd.DataFrame(
        {
            "dose": rng.normal(5, 1, n),
            "smokes": rng.choice(["never", "once", "still"], n),
            "town": rng.choice(["north", "south"], n),
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
        }
    )
    y = rng.normal(2 * true["dose"] + (true["smokes"] == "still") + true["age"].fillna(0))
    X = true.assign(
        dose=100 + 20 * rng.normal(true["dose"], 0.5),
        smokes=true["smokes"].where(rng.random(n) < 0.8, "never"),
    )
    return X, true, y, true[["dose", "smokes"]][::4].reindex(X.index)


def pipeline(columns=("dose", "smokes", "town", "age")):
    numbers, text = [columns[0], columns[3]], list(columns[1:3])
    first = make_column_transformer((SimpleImputer(), numbers), (OneHotEncoder(), text))
    return make_pipeline(first, Ridge(0.1))


def wrapped(base=None, **options):
    return EIVRegressor(pipeline() if base is None else base, random_state=0, **options)


def as_polars(frame):
    return pl.from_pandas(frame)


FORMS = {
    "categories": lambda frame: frame.astype({"smokes": "category"}),
    "objects": lambda frame: frame.astype({"smokes": object}),
    "nullable": lambda frame: frame.convert_dtypes(convert_floating=False),
    "polars": as_polars,
    "polars categories": lambda frame: as_polars(frame).cast({"smokes": pl.Categorical}),
    "polars enum": lambda f: as_polars(f).cast({"smokes": pl.Enum(["never", "once", "still"])}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_kind_of_table_gives_the_same_fit(form):
    X, true, y, gold = survey()
    expected = wrapped().fit(X, y, x_true=gold)
    model = wrapped().fit(form(X), y, x_true=form(gold))
    assert_allclose(model.predict(form(true)), expected.predict(true))
    for fit in model, expected:
        fit.set_params(predict_from="observed")
    assert_allclose(model.predict(form(X)), expected.predict(X))


def test_arrays_of_objects_give_the_same_fit():
    X, true, y, gold = survey()
    model = wrapped(pipeline(range(4))).fit(
        X.to_numpy(), y, x_true=gold.reindex(columns=X.columns).to_numpy()
    )
    assert_allclose(model.predict(true.to_numpy()), wrapped().fit(X, y, x_true=gold).predict(true))


def test_clones_get_the_types_of_the_table():
    X, _, y, gold = survey()
    X = X.astype({"smokes": "category"}).assign(town=X["town"] == "north")
    gold["town"] = (X["town"] ^ (X.index % 20 == 0)).astype(float)[::4]
    seen = []
    spy = FunctionTransformer(lambda frame: seen.append(frame.dtypes.tolist()) or frame)
    wrapped(make_pipeline(spy, HistGradientBoostingRegressor(max_iter=2))).fit(X, y, x_true=gold)
    assert all(types == X.dtypes.tolist() for types in seen)


def test_inputs_are_not_changed():
    X, _, y, gold = survey()
    before = X.copy(), gold.copy()
    wrapped().fit(X, y, x_true=gold).set_params(predict_from="observed").predict(X)
    assert X.equals(before[0]) and gold.equals(before[1])


def test_gold_values_in_every_row_give_the_clean_fit():
    X, true, y, _ = survey()
    model = wrapped().fit(X, y, x_true=true)
    assert_allclose(model.predict(true), pipeline().fit(true, y).predict(true))


def test_gold_values_that_equal_the_readings_give_the_plain_fit():
    _, true, y, gold = survey()
    model = wrapped().fit(true, y, x_true=gold)
    assert_allclose(model.predict(true), pipeline().fit(true, y).predict(true))
    assert "not corrected" in model.summary().error_model


def test_columns_may_be_checked_in_different_rows():
    X, true, y, gold = survey(4000)
    gold["smokes"] = true["smokes"][1::4]
    model, clean = wrapped().fit(X, y, x_true=gold), pipeline().fit(true, y)
    assert model.score(true, y) > clean.score(true, y) - 0.005


def test_an_empty_reading_stays_empty_unless_it_has_a_gold_value():
    X, _, y, gold = survey()
    X.loc[:99, "dose"] = np.nan
    seen = []

    def count_empty(frame):
        if len(frame) == len(X):  # the steps are also probed on a few rows
            seen.append(frame["dose"].isna().sum())
        return frame

    spy = FunctionTransformer(count_empty)
    wrapped(make_pipeline(spy, pipeline()), n_draws=2).fit(X, y, x_true=gold)
    assert 75 in seen and set(seen) <= {75, 100}


def test_observed_rows_are_predicted_as_well_as_by_the_plain_fit():
    X, _, y, gold = survey()
    model = wrapped(predict_from="observed").fit(X, y, x_true=gold)
    new, _, target, _ = survey(seed=1)
    assert model.score(new, target) > pipeline().fit(X, y).score(new, target) - 0.005
    assert_allclose(model.predict(new[:1]), model.predict(new)[:1])


def test_readings_in_other_units_are_not_taken_as_true_values_silently():
    X, true, y, gold = survey()
    model = wrapped().fit(X, y, x_true=gold)
    with pytest.warns(InputWarning, match="'dose' looks like readings.*predict_from='observed'"):
        model.predict(X)
    model.set_params(predict_from="observed")
    assert_allclose(model.predict(true, x_error_std=0), model.estimator_.predict(true))


def test_errors_of_other_columns_leave_the_checked_ones_as_readings():
    X, _, y, gold = survey()
    model = wrapped(predict_from="observed", x_error_variance={"age": 0.1}).fit(X, y, x_true=gold)
    own = model.predict(X, x_error_std={"age": 0.1**0.5})
    assert np.std(own - model.predict(X)) < 0.1 * np.std(own)


def test_a_scaler_before_the_wrapper_is_warned_of():
    X, _, y, gold = survey()
    outer = make_pipeline(StandardScaler(), wrapped(Ridge()))
    with pytest.warns(PreprocessingWarning, match="whole pipeline inside"):
        outer.fit(X[["dose"]], y, eivregressor__x_true=gold["dose"].to_numpy())


def test_an_estimator_that_takes_gold_values_is_given_them():
    X, _, y, gold = survey()
    model = wrapped(ProxyEIVRegressor()).fit(X[["dose"]], y, x_true=gold[["dose"]])
    assert model.estimator_.method_ == "debiased"


@pytest.mark.parametrize("routing", [False, True])
def test_gold_values_are_sliced_with_their_rows(routing):
    X, _, y, gold = survey()
    model, folds = wrapped(predict_from="observed"), KFold(3)
    with sklearn.config_context(enable_metadata_routing=routing):
        fits = cross_validate(model, X, y, cv=folds, params={"x_true": gold}, return_estimator=True)
        search = GridSearchCV(model, {"n_draws": [8]}, cv=folds).fit(X, y, x_true=gold)
    for fitted, (rows, _) in zip(fits["estimator"], folds.split(X), strict=True):
        assert_allclose(
            fitted.coef_, clone(model).fit(X.iloc[rows], y[rows], x_true=gold.iloc[rows]).coef_
        )
    assert_allclose(search.best_score_, fits["test_score"].mean())


def test_the_bootstrap_matches_the_proxy_fits_standard_errors():
    X, _, y, gold = survey()
    X, gold = X[["dose"]], gold[["dose"]]
    result = bootstrap(
        wrapped(LinearRegression()),
        X,
        y,
        x_true=gold,
        n_resamples=100,
        method="percentile",
        random_state=0,
    )
    expected = ProxyEIVRegressor().fit(X, y, x_true=gold).coef_stderr_[0]
    assert_allclose(result.stderr[1], expected, rtol=SIGMAS / np.sqrt(2 * 100))


def test_a_saved_model_predicts_alike_and_holds_no_rows():
    sizes = []
    for n in 1200, 12_000:
        X, _, y, gold = survey(n)
        model = wrapped(predict_from="observed").fit(X, y, x_true=gold)
        sizes.append(len(saved := pickle.dumps(model)))
    assert_array_equal(pickle.loads(saved).predict(X), model.predict(X))
    assert sizes[1] < 1.3 * sizes[0] and saved.count(b"sklearn_eiv._") == 1


def test_the_summary_describes_the_error_of_the_air_sensor():
    table = load_table("air")
    model = wrapped(DecisionTreeRegressor(max_depth=3))
    model.fit(table[["co"]], table["no2"], x_true=table["co_gold"])
    figures, error = model.summary().statistics, table["co"] - table["co_gold"]
    residuals = [
        values - np.polyval(np.polyfit(table["co_gold"], values, 1), table["co_gold"])
        for values in (table["co"], table["no2"])
    ]
    expected = {
        "Bias of co (reading less true value)": error.mean(),
        "Slope of co on its true value": np.polyfit(table["co_gold"], table["co"], 1)[0],
        "Error sd of co": error.std(),
        "Correlation of co's error with y, given the true value": np.corrcoef(residuals)[0, 1],
    }
    assert {key: figures[key] for key in expected} == pytest.approx(expected)
    assert "Bias of co" in str(model.summary()) and "Bias of co" in model.summary()._repr_html_()


def test_the_summary_gives_the_share_of_wrong_labels():
    X, true, y, gold = survey()
    figures = wrapped().fit(X, y, x_true=gold).summary().statistics
    assert_allclose(figures["Share of smokes that is wrong"], (true != X)["smokes"][::4].mean())


def doubtful_gold():
    X, true, y, gold = survey()
    top = pd.Series(y > np.median(y))
    yield true[["dose"]].where(top & (X.index % 2 == 0), axis=0), ErrorModelWarning, "random sample"
    yield gold[["dose"]].fillna(0), InputWarning, "75% of them are 0"
    yield gold[["smokes"]].fillna("never"), InputWarning, "of them are 'never'"
    yield gold[["dose"]].shift(4), InputWarning, "wrong rows"


@pytest.mark.parametrize(("gold", "kind", "message"), list(doubtful_gold()))
def test_doubtful_gold_rows_are_warned_of(gold, kind, message):
    X, _, y, _ = survey()
    with pytest.warns(kind, match=message):
        wrapped().fit(X, y, x_true=gold)


def bad_input():
    X, _, _, gold = survey()
    dose = gold[["dose"]]
    yield {}, {"x_true": gold.rename(columns={"dose": "dosage"})}, "'dosage', which X lacks"
    yield {}, {"x_true": gold.dropna()}, "reindex"
    yield {}, {"x_true": gold[::-1]}, "indexes"
    yield {}, {"x_true": dict(gold)}, "not a dict"
    yield {}, {"x_true": gold[:30].reindex(X.index)}, "Too few rows of x_true.*: 8,"
    yield {}, {"x_true": dose * np.nan}, "Too few rows of x_true"
    yield {}, {"x_true": dose * np.inf}, "infinity in column 'dose'"
    yield {}, {"x_true": dose * 0}, "one value"
    yield {}, {"x_true": dose.astype(object).fillna("n/a")}, r"numbers and text \('n/a'\)"
    yield {}, {"x_true": dose.map(str, na_action="ignore")}, "numbers and text"
    yield {}, {"x_true": dose, "x_repeat": dose}, "x_true and x_repeat both describe"
    yield {}, {"x_true": dose, "x_error_std": X[["dose"]] / 100}, "x_error_std and x_true"
    yield {}, {"x_repeat": gold[["smokes"]]}, "Labels need x_true"
    yield {}, {"x_repeat": dose[:30].reindex(X.index)}, "Too few rows of x_repeat"
    yield {"method": "moments"}, {"x_true": gold}, "no labels"
    for name, value in ("x_error_variance", 1), ("x_error_variance", 0), ("reliability", 0.8):
        yield {name: {"dose": value}}, {"x_true": gold}, rf"(?s){name} and x_true.*x_true=False"
    yield {"noise_variance": {"dose": 0.001}}, {"x_repeat": dose}, "noise_variance and x_repeat"


@pytest.mark.parametrize(("options", "given", "message"), list(bad_input()))
def test_bad_input_is_refused_and_leaves_the_fit(options, given, message):
    X, true, y, gold = survey()
    model = wrapped(n_draws=1).fit(X, y, x_true=gold)
    before = model.predict(true)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X, y, **given)
    assert_array_equal(model.predict(true), before)


def test_scorers_of_stated_errors_point_to_the_gold_rows():
    X, _, y, gold = survey()
    with pytest.raises(TypeError, match="make_true_value_scorer"):
        error_model_scorer(wrapped().fit(X, y, x_true=gold), X, y)


def read_twice(rng, n=6000):
    """Two columns whose errors are correlated, with second readings in a sixth of the rows."""
    true = rng.normal(size=(n, 2))
    first, second = true + rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.5]], (2, n))
    second[n // 6 :] = np.nan
    return first, second, rng.normal(true @ [1, -1])


def test_second_readings_in_all_rows_give_the_additive_fit_to_their_mean():
    first, second, y = (part[:1000] for part in read_twice(np.random.default_rng(0)))
    second += (first - second).mean(axis=0)
    expected = AdditiveEIVRegressor(x_error_variance=np.cov((first - second).T) / 4)
    model = wrapped(LinearRegression()).fit(first, y, x_repeat=second)
    assert_allclose(params(model), params(expected.fit((first + second) / 2, y)))


@pytest.mark.parametrize("method", ["moments", "impute"])
def test_second_readings_give_unbiased_slopes(method):
    rng, slopes = np.random.default_rng(0), []
    for _ in range(8):
        first, second, y = read_twice(rng)
        model = EIVRegressor(LinearRegression(), method=method, random_state=rng)
        slopes.append(model.fit(first, y, x_repeat=second).coef_)
    # One fit's standard error is about 0.022. The plain slopes are 0.83.
    assert_allclose(np.mean(slopes, axis=0), [1, -1], atol=SIGMAS * 0.022 / np.sqrt(8))


@pytest.mark.parametrize("method", ["moments", "impute"])
def test_gold_values_second_readings_and_error_bars_together(method):
    rng = np.random.default_rng(0)
    true = pd.DataFrame(
        rng.normal(size=(12_000, 3)) + rng.normal(size=(12_000, 1)), columns=list("abc")
    )
    std = pd.DataFrame({"c": rng.uniform(0.3, 0.9, 12_000)})
    X = true.assign(
        a=3 + 2 * rng.normal(true["a"], 0.7),
        b=rng.normal(true["b"], 0.7),
        c=rng.normal(true["c"], std["c"]),
    )
    given = {
        "x_true": true["a"][::4].reindex(X.index),
        "x_repeat": (true["b"] + rng.normal(0, 0.7, 12_000))[1::4].reindex(X.index),
        "x_error_std": std,
    }
    model = wrapped(LinearRegression(), method=method).fit(
        X, rng.normal(true @ [1, -1, 1]), **given
    )
    # Each slope's standard error is about 0.02.
    assert_allclose(model.coef_, [1, -1, 1], atol=SIGMAS * 0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda second, y: second + 0.3, "mean"),
        (lambda second, y: 0.7 * second, "spread"),
        (lambda second, y: second + 0.2 * y[:, None], "relation to y"),
    ],
)
def test_second_readings_of_another_kind_are_warned_of(change, message):
    first, second, y = read_twice(np.random.default_rng(0))
    with pytest.warns(ErrorModelWarning, match=f"differ in their .*{message}"):
        wrapped(LinearRegression()).fit(first, y, x_repeat=change(second, y))


def test_second_readings_in_other_units_are_refused():
    first, second, y = read_twice(np.random.default_rng(0))
    with pytest.raises(ErrorModelError, match="same units"):
        wrapped(LinearRegression()).fit(first, y, x_repeat=10 * second)


def test_second_readings_that_copy_the_first_are_warned_of():
    first, second, y = read_twice(np.random.default_rng(0))
    with pytest.warns(InputWarning, match="copy of X"):
        wrapped(LinearRegression()).fit(first, y, x_repeat=first + 0 * second)


def test_gold_values_of_y_point_to_the_proxy_estimators():
    X, _, y, _ = survey()
    with pytest.raises(TypeError, match=r"takes no y_true\. ProxyEIVRegressor"):
        wrapped().fit(X, y, y_true=y)
