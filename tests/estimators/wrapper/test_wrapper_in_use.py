"""The wrappers among their neighbours: tables, fit parameters, searches and inspection."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
    SGDRegressor,
)
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    KFold,
    PredefinedSplit,
    cross_validate,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler, TargetEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor

from sklearn_eiv import AdditiveEIVRegressor, EIVClassifier, EIVRegressor, SimexRegressor
from sklearn_eiv._estimators.wrapper import average
from sklearn_eiv._estimators.wrapper.kinds import can_stack
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelError, ErrorModelWarning
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.inspection import CoefficientDisplay, FitDisplay, sensitivity_curve
from sklearn_eiv.metrics import corrected_r2_scorer, error_model_is_identified, error_model_scorer

ERROR = {"x_error_variance": {"x": 0.5}, "random_state": 0}


def table(n=400):
    X, y, truth = make_additive(n, latent="exponential", return_truth=True, random_state=0)
    frame = pd.DataFrame({"x": X[:, 0], "town": np.array(["a", "b", "c"])[np.arange(n) % 3]})
    return frame, y + (frame["town"] == "a").to_numpy(), frame.assign(x=truth.X[:, 0])


def encoded(step, last):
    return make_pipeline(make_column_transformer((step, ["x"]), (OneHotEncoder(), ["town"])), last)


BASES = {
    "moments": encoded(StandardScaler(), LinearRegression()),
    "stacked": encoded(SplineTransformer(), Ridge()),
    "averaged": encoded(StandardScaler(), DecisionTreeRegressor(max_depth=4)),
}


@pytest.fixture(scope="module", params=list(BASES))
def predictions(request):
    """An unfitted wrapper of each kind, and what it predicts after a plain fit to the table."""
    X, y, _ = table()
    before = X.copy()
    model = EIVRegressor(BASES[request.param], **ERROR, predict_from="observed")
    expected = clone(model).fit(X, y).predict(X)
    pd.testing.assert_frame_equal(X, before)
    return model, expected


def test_kinds_of_table_change_nothing(predictions):
    model, expected = predictions
    X, y, _ = table()
    model = clone(model)
    for form in X.astype({"town": "category"}), pl.DataFrame(X.to_dict("list")):
        assert_allclose(model.fit(form, y).predict(form), expected)


def test_workers_and_pickles_change_nothing(predictions, capsys):
    model, expected = predictions
    X, y, _ = table()
    before = X.copy()
    model = clone(model).set_params(n_jobs=2, verbose=True)
    saved = pickle.dumps(model.fit(X, y))
    assert "EIVRegressor: 100%" in capsys.readouterr().err and saved.count(b"sklearn_eiv._") == 1
    assert_allclose(pickle.loads(saved).predict(X), expected)
    assert_allclose(
        pickle.loads(pickle.dumps(model.estimator_)).predict(X), model.predict(X, x_error_std=0)
    )
    pd.testing.assert_frame_equal(X, before)


def test_saved_averages_find_their_classes():
    assert average.AverageRegressor.__module__ == "sklearn_eiv._estimators.wrapper.average"
    assert average.AverageClassifier.__module__ == "sklearn_eiv._estimators.wrapper.average"


def test_empty_cells_reach_a_pipeline_that_takes_them():
    X, y = make_additive(3000, coef=[2, 1], x_error_variance=[0.5, 0], random_state=0)
    X[::10, 0] = X[5::10, 1] = np.nan
    base = make_pipeline(SimpleImputer(add_indicator=True), LinearRegression())
    model = EIVRegressor(base, x_error_variance={0: 0.5}, random_state=0).fit(X, y)
    assert model.method_ == "impute" and len(model.coef_) == 4
    assert_allclose(model.coef_[:2], [2, 1], atol=0.15)
    std = np.where(np.isnan(X), np.nan, [0.7, 0])
    trees = EIVRegressor(HistGradientBoostingRegressor(max_iter=5), n_draws=2, random_state=0)
    assert np.isfinite(trees.fit(X, y, x_error_std=std).predict(X, x_error_std=std)).all()
    with pytest.raises(ValueError, match="NaN"):
        model.set_params(estimator=Ridge()).fit(X, y)


class Spy(RegressorMixin, BaseEstimator):
    calls: ClassVar = []

    def fit(self, X, y, sample_weight=None, extra=None):
        self.calls.append((y, sample_weight, extra))
        self.coef_ = np.ones(X.shape[1])
        return self

    def predict(self, X):
        return np.zeros(X.shape[0])


def test_what_may_validate_itself_never_sees_copies():
    X, y, _ = table()
    for last in Spy(), RidgeCV(), SGDRegressor(early_stopping=True), LogisticRegressionCV():
        assert not can_stack(encoded(SplineTransformer(), last))
    assert not can_stack(make_pipeline(make_column_transformer((TargetEncoder(), [1])), Ridge()))
    Spy.calls.clear()
    EIVRegressor(encoded(SplineTransformer(), Spy()), **ERROR).fit(X, y)
    assert [len(call[0]) for call in Spy.calls] == [400] * 8
    model = EIVRegressor(encoded(SplineTransformer(), RidgeCV()), **ERROR).fit(X, y)
    assert len(model.estimators_) == 8


def test_stacked_draws_leave_the_penalty_and_the_earlier_steps_their_rows():
    X, y, _ = table()
    base, weight = encoded(StandardScaler(), Ridge(300)), np.arange(400) % 4
    model = EIVRegressor(base, x_error_variance={"x": 1e-12}, method="impute").fit(X, y, weight)
    assert_allclose(model.coef_, base.fit(X, y, ridge__sample_weight=weight)[-1].coef_, atol=1e-5)
    assert model.estimator_[0].transformers_[0][1].n_samples_seen_ == 400


@pytest.mark.parametrize("routing", [False, True])
def test_fit_parameters_are_passed_on_and_sliced(routing):
    X, y, _ = table()
    std, weight = pd.DataFrame({"x": np.linspace(0.5, 0.8, 400)}), 1.0 + np.arange(400)
    Spy.calls.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        spy = Spy().set_fit_request(extra=True) if routing else Spy()
        params = {
            "x_error_std": std,
            "sample_weight": weight,
            "extra" if routing else "spy__extra": -y,
        }
        model = EIVRegressor(encoded(StandardScaler(), spy), n_draws=1)
        model = model.set_score_request(sample_weight=False) if routing else model
        cross_validate(model, X, y, cv=2, params=params, error_score="raise")
    for (seen, own, extra), (train, _) in zip(Spy.calls, KFold(2).split(X), strict=True):
        assert_array_equal([seen, own, extra], [y[train], weight[train], -y[train]])


def test_weights_by_the_last_steps_name_also_weigh_the_correction():
    (X, y, _), weight = table(), np.arange(400) % 3
    model = EIVRegressor(BASES["moments"], **ERROR)
    expected = model.fit(X, y, weight).coef_
    assert_array_equal(model.fit(X, y, linearregression__sample_weight=weight).coef_, expected)
    with pytest.raises(ValueError, match=r"KNeighborsRegressor\.fit does not take it"):
        EIVRegressor(encoded("passthrough", KNeighborsRegressor()), **ERROR).fit(X, y, weight)


def test_a_classifier_with_no_probabilities_goes_by_its_decision_function():
    X, y = make_additive(300, random_state=0)
    model = EIVClassifier(SVC(), x_error_variance=0.5, random_state=0).fit(X, y > 0)
    assert not hasattr(model, "predict_proba")
    assert_array_equal(model.predict(X), model.decision_function(X) > 0)


def test_a_classifier_keeps_its_own_threshold():
    X, y = make_additive(300, random_state=0)
    base = FixedThresholdClassifier(LogisticRegression(), threshold=0.9)
    model = EIVClassifier(base, x_error_variance=0.5, random_state=0).fit(X, y > 0)
    probability = model.predict_proba(X)[:, 1]
    clear = np.abs(probability - 0.9) > 0.03
    assert_array_equal(model.predict(X)[clear], probability[clear] > 0.9)


def test_a_search_over_raw_errors_scores_as_the_additive_fit_does():
    X, y, _ = table(5000)
    grid = {"x_error_variance": [{"x": value} for value in (0, 0.25, 0.5, 0.65)]}
    scoring = {"errors": error_model_scorer, "r2": corrected_r2_scorer}
    ours, direct = (
        GridSearchCV(model, grid, scoring=scoring, refit="errors").fit(rows, y)
        for model, rows in (
            (EIVRegressor(BASES["moments"]), X),
            (AdditiveEIVRegressor(), pd.get_dummies(X, drop_first=True)),
        )
    )
    for name in "mean_test_errors", "mean_test_r2":
        assert_allclose(ours.cv_results_[name], direct.cv_results_[name], rtol=1e-6)
    assert ours.best_params_ == {"x_error_variance": {"x": 0.5}} and error_model_is_identified(
        ours, X, y
    )


@pytest.mark.parametrize("variance", [0, 0.5])
@pytest.mark.parametrize("name", ["stacked", "averaged"])
def test_a_scorer_that_cannot_serve_says_what_can(name, variance):
    X, y, _ = table()
    model = EIVRegressor(BASES[name], x_error_variance={"x": variance}).fit(X, y)
    with pytest.raises(TypeError, match=r"PredefinedSplit.*predict_from='observed'"):
        error_model_scorer(model, X, y)


def test_clean_validation_rows_choose_the_error_of_any_pipeline():
    X, y, clean = table(4000)
    rows, folds = pd.concat([X[:3000], clean[3000:]]), PredefinedSplit([-1] * 3000 + [0] * 1000)
    grid = {"x_error_variance": [{"x": value} for value in (0, 0.5, 1)]}
    search = GridSearchCV(
        EIVRegressor(BASES["stacked"], random_state=0), grid, cv=folds, refit=False
    )
    assert search.fit(rows, y).best_index_ == 1


@pytest.fixture(scope="module", params=list(BASES))
def fitted(request):
    X, y, _ = table()
    return EIVRegressor(BASES[request.param], **ERROR).fit(X, y)


def rise(model):
    """The slope between two true values of x."""
    return np.diff(model.predict(pd.DataFrame({"x": [-0.8, 1.2], "town": "a"}))) / 2


def test_permutation_importance_ranks_the_columns(fitted):
    _, y, clean = table()
    importance = permutation_importance(fitted, clean, y, n_repeats=2, random_state=0)
    assert importance.importances_mean[0] > 5 * importance.importances_mean[1] > 0


def test_partial_dependence_has_the_true_slope(fitted):
    clean = table()[2]
    curve = partial_dependence(fitted, clean, ["x"], percentiles=(0.1, 0.9), grid_resolution=2)
    # The slope is estimated from 400 noisy rows, by a shallow tree among others.
    assert_allclose(np.diff(curve["average"]) / np.diff(curve["grid_values"]), 2, rtol=0.25)


def test_the_sensitivity_curve_takes_a_statistic(fitted):
    X, y, _ = table()
    curve = sensitivity_curve(fitted, X, y, param_range=[0, 0.5, 9], feature="x", statistic=rise)
    assert curve.coef[0, 0] < 0.85 * curve.coef[1, 0] and curve.impossible_from == 9


def test_the_bootstrap_takes_a_statistic(fitted):
    X, y, _ = table()
    result = bootstrap(
        fitted, X, y, n_resamples=4, method="percentile", statistic=rise, random_state=0
    )
    assert_allclose(result.estimate, rise(fitted))


def test_the_fit_display_refuses_a_wrapper(fitted):
    X, y, _ = table()
    with pytest.raises(TypeError, match="not a wrapper"):
        FitDisplay.from_estimator(fitted, X, y, plot=False)


def test_the_bootstrap_and_curve_of_coefficients_are_those_of_the_additive_fit():
    X, y = make_additive(300, x_error_variance=0.2, random_state=0)
    ours, direct = EIVRegressor(LinearRegression()), AdditiveEIVRegressor()
    curves = [sensitivity_curve(m, X, y, param_range=[0, 0.2]).coef for m in (ours, direct)]
    assert_allclose(*curves)
    models = [model.set_params(x_error_variance=0.2) for model in (ours, direct)]
    assert_allclose(*(bootstrap(m, X, y, n_resamples=9, random_state=0).conf_int() for m in models))
    shown = CoefficientDisplay.from_estimator(ours.fit(X, y), plot=False)
    assert_allclose(shown.naive, direct.fit(X, y).naive_coef_)


def test_bad_input_is_named_and_leaves_the_fit_as_it_was():
    X, y, _ = table()
    model = EIVRegressor(BASES["moments"], **ERROR).fit(X, y)
    before = model.predict(X)
    for options, kind, message in [
        ({"x_error_variance": {"town": 1}}, ValueError, "'town', which holds text"),
        ({"x_error_variance": 0.1}, ValueError, "'town', which holds text"),
        ({"x_error_variance": {"X": 1}}, ValueError, r"'X', which X lacks.*\['x', 'town'\]"),
        ({"x_error_variance": {"x": 9}}, ErrorModelError, "'x' no variance.*just under 1"),
        ({"reliability": {"x": 0.5}}, ValueError, "describe the same error"),
        ({"noise_variance": {"x": 0.1}}, ValueError, "one kind"),
        ({"method": "simex"}, ValueError, "method must be one of"),
        ({"n_draws": 10**9}, ValueError, "n_draws"),
        ({"estimator": LogisticRegression()}, ValueError, "must be a regressor"),
    ]:
        earlier = {name: getattr(model, name) for name in options}
        with pytest.raises(kind, match=message):
            model.set_params(**options).fit(X, y)
        assert_array_equal(model.set_params(**earlier).predict(X), before)
    with pytest.raises(ValueError, match="infinity in column 'x'"):
        model.fit(X.assign(x=X["x"].where(X.index > 0, np.inf)), y)
    with pytest.raises(ValueError, match="'town', which holds text"):
        model.predict(X, x_error_std=0.5)


def test_simex_round_trees_sends_users_here():
    X, y = make_additive(50, random_state=0)
    for base in DecisionTreeRegressor(), make_pipeline(KNeighborsRegressor()):
        with pytest.warns(ErrorModelWarning, match="Use EIVRegressor"):
            SimexRegressor(base, x_error_variance=0.1, n_repeats=2).fit(X, y)
