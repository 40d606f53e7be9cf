"""``metrics.make_true_value_scorer``."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import load_table
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.metrics import make_true_value_scorer

FOLDS = KFold(3, shuffle=True, random_state=0)


def rows(n=2000, seed=0):
    X, y, truth = make_additive(n, x_error_variance=0.4, return_truth=True, random_state=seed)
    return X, y, np.where(np.arange(n)[:, None] < n // 5, truth.X, np.nan)


def test_it_is_the_metric_on_the_gold_rows():
    X, y, gold = rows()
    model, weight = LinearRegression().fit(X, y), np.arange(2000.0)
    predicted = model.predict(gold[:400])
    assert make_true_value_scorer()(model, X, y, x_true=gold) == r2_score(y[:400], predicted)
    score = make_true_value_scorer("neg_mean_absolute_error")(model, X, y, weight, x_true=gold)
    assert_allclose(score, -mean_absolute_error(y[:400], predicted, sample_weight=weight[:400]))
    scores = make_true_value_scorer(["r2", "neg_max_error"])(model, X, y, x_true=gold)
    assert scores["r2"] == r2_score(y[:400], predicted)


def test_text_labels_and_a_gold_y_are_put_in():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"kind": rng.choice(["a", "b"], 300), "size": rng.normal(size=300)})
    true = X.assign(kind=rng.choice(["a", "b"], 300))
    y, y_true = rng.random((2, 300)) < 0.5
    first = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    model = make_pipeline(first, LogisticRegression()).fit(X, y)
    gold = {
        "x_true": true["kind"][:100].reindex(X.index),
        "y_true": np.where(np.arange(300) >= 40, y_true, np.nan),
    }
    score = make_true_value_scorer("neg_log_loss")(model, X, y, **gold)
    assert_allclose(score, -log_loss(y_true[40:100], model.predict_proba(true[40:100])))


@pytest.mark.parametrize(
    "build",
    [
        lambda source: eiv.AdditiveEIVRegressor(x_error_variance=0.4, predict_from=source),
        lambda source: eiv.ElasticNetEIVRegressor(0.01, x_error_variance=0.4, predict_from=source),
        lambda source: eiv.EIVRegressor(Ridge(), x_error_variance=0.4, predict_from=source),
    ],
    ids=["additive", "elastic net", "wrapper"],
)
def test_gold_rows_are_true_values_at_any_depth(build):
    X, y, gold = rows()
    inner = make_pipeline(FunctionTransformer(), build("observed"))
    nested = GridSearchCV(inner, {}, cv=2).fit(X, y)
    before = nested.predict(X)
    score = make_true_value_scorer()(nested, X, y, x_true=gold)
    assert_allclose(score, build("true").fit(X, y).score(gold[:400], y[:400]))
    assert_allclose(nested.predict(X), before)


def test_a_denoiser_lets_gold_rows_through():
    X, y, gold = rows()
    model = make_pipeline(eiv.Denoiser(), LinearRegression()).fit(9 + X, y, denoiser__x_true=gold)
    score = make_true_value_scorer()(model, 9 + X, y, x_true=gold)
    assert_allclose(score, model[-1].score(gold[:400], y[:400]))


def best_variance(X, y, gold, grid):
    with config_context(enable_metadata_routing=True):
        model = eiv.EIVRegressor(Ridge()).set_fit_request(x_true=False)
        search = GridSearchCV(
            model, {"x_error_variance": grid}, scoring=make_true_value_scorer(), cv=FOLDS
        )
        return search.fit(X, y, x_true=gold).best_params_["x_error_variance"]


def test_a_search_finds_a_classical_error():
    assert best_variance(*rows(), [0, 0.2, 0.4, 0.5]) == 0.4


def test_a_search_declines_to_correct_a_forecast():
    table = load_table("seoul").sample(2000, random_state=0, ignore_index=True)
    gold = table["tmax_gold"][:300].reindex(table.index).rename("tmax")
    grid = [{"tmax": variance} for variance in (0, 1.5, 3)]
    assert best_variance(table[["tmax", "solar"]], table["night_min"], gold, grid) == {"tmax": 0}


def test_it_tells_that_a_correction_helped():
    X, y, gold = rows()
    scoring = {"true": make_true_value_scorer("r2"), "readings": "r2"}
    with config_context(enable_metadata_routing=True):
        plain, ours = (
            cross_validate(model, X, y, scoring=scoring, cv=FOLDS, params={"x_true": gold})
            for model in (Ridge(), eiv.EIVRegressor(Ridge()))
        )
    assert (ours["test_true"] > plain["test_true"]).all()
    assert (ours["test_readings"] < plain["test_readings"]).all()


def test_without_gold_values_it_shows_the_recipe():
    X, y, _ = rows()
    with pytest.raises(ValueError, match=r"(?s)enable_metadata_routing=True.*x_true=False"):
        make_true_value_scorer()(Ridge().fit(X, y), X, y)


def test_a_fold_without_gold_rows_is_refused():
    X, y, gold = rows()
    options = {"scoring": make_true_value_scorer(), "error_score": "raise"}
    with (
        config_context(enable_metadata_routing=True),
        pytest.raises(ValueError, match=r"0 of these.*shuffle"),
    ):
        cross_validate(Ridge(), X, y, params={"x_true": gold}, **options)


def test_an_unknown_score_is_refused_at_once():
    with pytest.raises(ValueError, match="scoring"):
        make_true_value_scorer("r-squared")


def test_it_is_saved_under_its_public_name():
    saved = pickle.dumps(make_true_value_scorer("r2"))
    assert b"sklearn_eiv._" not in saved
    assert repr(pickle.loads(saved)) == "make_true_value_scorer('r2')"
