"""Wrappers round estimators that have thresholds, splitters, routers and frozen steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LogisticRegression, LogisticRegressionCV, Ridge, RidgeCV
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from sklearn_eiv import EIVClassifier, EIVRegressor, SimexClassifier


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    return rng.normal(x, 0.7), 2 * x[:, 0] + rng.normal(size=n)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("wrapper", [EIVClassifier, SimexClassifier])
def test_a_threshold_holds_though_hardly_a_training_row_shows_it(wrapper, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20_000, 1))
    y = -6 + 1.5 * x[:, 0] + rng.logistic(size=len(x)) > 0
    base = FixedThresholdClassifier(LogisticRegression(), threshold=0.2)
    model = wrapper(base, x_error_variance=0.49, random_state=seed)
    model.set_params(**{"n_repeats": 4} if wrapper is SimexClassifier else {})
    model.fit(rng.normal(x, 0.7), y)
    grid = np.linspace(0, 12, 300)[:, None]
    # Every fit has passed the threshold, and the uncorrected one is the last to do so.
    last = model.naive_estimator_ if wrapper is SimexClassifier else model
    probability = last.predict_proba(grid)[:, 1]
    assert model.predict(grid[(probability > 0.3) & (probability < 0.45)]).all()
    assert not model.predict(grid[probability < 0.02]).any()


@pytest.mark.parametrize("n_classes", [3, 4, 5])
@pytest.mark.parametrize("wrapper", [EIVClassifier, SimexClassifier])
def test_scores_for_pairs_of_classes_are_not_read_as_those_of_classes(wrapper, n_classes):
    X, y = table(300)
    classes = y.argsort().argsort() * n_classes // len(y)
    base = make_pipeline(StandardScaler(), SVC(kernel="linear", decision_function_shape="ovo"))
    model = wrapper(base, x_error_variance=0.2, random_state=0)
    model.set_params(**{"n_repeats": 2} if wrapper is SimexClassifier else {}).fit(X, classes)
    assert_array_equal(model.predict([[-3], [3]]), [0, n_classes - 1])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "base",
    [
        RidgeCV(),
        LassoCV(cv=2),
        LogisticRegressionCV(Cs=2, cv=2),
        GridSearchCV(Ridge(), {"alpha": [1]}),
    ],
    ids=lambda base: type(base).__name__,
)
def test_weights_reach_estimators_that_route_metadata_themselves(base):
    X, y = table(200)
    weight = 1 + np.arange(200) % 3
    is_classifier = isinstance(base, LogisticRegressionCV)
    wrapper = EIVClassifier if is_classifier else EIVRegressor
    model = wrapper(base, x_error_variance=0.49, n_draws=2, random_state=0)
    method = "predict_proba" if is_classifier else "predict"
    y = y > 0 if is_classifier else y
    expected = getattr(model.fit(X, y, weight), method)(X)
    with config_context(enable_metadata_routing=True):
        assert_allclose(getattr(model.fit(X, y, weight), method)(X), expected)


def test_the_seed_reaches_a_splitter():
    X, y = table(200)
    splitter = KFold(3, shuffle=True)
    search = GridSearchCV(Ridge(), {"alpha": [1]}, cv=splitter)
    model = EIVRegressor(search, x_error_variance=0.49, n_draws=1, random_state=0)
    first, second = (model.fit(X, y).estimator_.best_score_ for _ in range(2))
    assert first == second and splitter.random_state is None


def test_a_frozen_step_is_left_as_it_was():
    X, y = table(200)
    scaler = StandardScaler().fit(X)
    before = set(vars(scaler))
    model = EIVRegressor(make_pipeline(FrozenEstimator(scaler), Ridge()), x_error_variance=0.49)
    with config_context(enable_metadata_routing=True):
        model.fit(X, y)
    assert set(vars(scaler)) == before


@pytest.mark.parametrize("positive", [False, True])
def test_simex_applies_a_threshold_to_its_corrected_probability(positive):
    X, y = table(1000)
    base = FixedThresholdClassifier(LogisticRegression(), threshold=0.2, pos_label=positive)
    model = SimexClassifier(base, x_error_variance=0.49, n_repeats=4, random_state=0).fit(X, y > 1)
    is_positive = model.predict_proba(X)[:, int(positive)] >= 0.2
    assert_array_equal(model.predict(X) == positive, is_positive)
