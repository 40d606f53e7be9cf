import pickle
import warnings

import numpy as np
import pytest
import sklearn
from error_searches import DESIGNS, run_search
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive, make_berkson, make_energy_survey
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning
from sklearn_eiv.metrics import corrected_r2_scorer, error_model_is_identified, error_model_scorer
from sklearn_eiv.noise import ClippedNormal

pytestmark = pytest.mark.filterwarnings("ignore:The corrected residual variance is negative")


@pytest.mark.parametrize("name", DESIGNS)
def test_searches_find_the_truth_or_say_that_they_cannot(name):
    """A short form of benchmarks/error_searches.py."""
    right, identified = np.mean(
        [run_search(name, seed) for seed in range(4 if "Berkson" in name else 12)], axis=0
    )
    if DESIGNS[name].blind:
        assert identified <= 0.25
    else:
        assert right >= 0.75 and identified >= 0.75


def test_plain_r2_picks_zero():
    X, y = make_additive(5000, latent="exponential", random_state=0)
    search = GridSearchCV(eiv.AdditiveEIVRegressor(), {"x_error_variance": [0, 0.25, 0.5]}).fit(
        X, y
    )
    assert search.best_params_ == {"x_error_variance": 0}
    with pytest.raises(ValueError, match="not run with"):
        error_model_is_identified(search)


def test_the_score_is_a_calibrated_test_with_several_columns_and_weights():
    rng, pvalues = np.random.default_rng(0), []
    model = eiv.AdditiveEIVRegressor(
        x_error_variance=[0.3, 0], weight_type="sampling", cov_type=None
    )
    for _ in range(200):
        train, test = (
            make_additive(
                n, coef=[1, -1], x_error_variance=[0.3, 0], latent="uniform", random_state=rng
            )
            for n in (1000, 3000)
        )
        pvalues.append(
            np.exp(error_model_scorer(model.fit(*train), *test, rng.uniform(0, 9, 3000)) / 2)
        )
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_reasons_are_told_apart():
    grid, rng = {"x_error_variance": [0, 0.125, 0.25]}, np.random.default_rng(0)
    search = GridSearchCV(eiv.AdditiveEIVRegressor(), grid, scoring=error_model_scorer)
    with pytest.warns(IdentificationWarning, match="too flat"):
        assert not error_model_is_identified(search.fit(*make_additive(5000, random_state=0)))
    x = rng.uniform(0, 4, 20_000)
    with pytest.warns(ErrorModelWarning, match="fits badly"):
        assert not error_model_is_identified(
            search.fit(x[:, None], rng.normal(2 * x, 2 * np.sqrt(x)))
        )


def test_impossible_values_fail_and_never_win_inside_a_pipeline():
    X, y = make_additive(5000, latent="exponential", random_state=0)
    pipeline = make_pipeline(FunctionTransformer(np.negative), eiv.AdditiveEIVRegressor())
    grid = {"additiveeivregressor__x_error_variance": [5, 0, 0.5, 2]}
    scoring = {"errors": error_model_scorer, "r2": corrected_r2_scorer}
    with warnings.catch_warnings(record=True, action="always") as caught:
        search = GridSearchCV(pipeline, grid, scoring=scoring, refit="errors").fit(X, y)
    assert any(
        w.category is FitFailedWarning and "ErrorModelError" in str(w.message) for w in caught
    )
    assert search.best_index_ == 2
    assert error_model_is_identified(pickle.loads(pickle.dumps(search)))


@pytest.mark.parametrize("scorer", [error_model_scorer, corrected_r2_scorer], ids=repr)
def test_weights_and_per_row_errors_are_routed(scorer):
    rng = np.random.default_rng(0)
    true, std, weight = (
        rng.exponential(size=600),
        rng.uniform(0.1, 0.7, 600),
        rng.integers(0, 4, 600),
    )
    X, y = rng.normal(true, std)[:, None], rng.normal(2 * true)
    with sklearn.config_context(enable_metadata_routing=True):
        model = eiv.AdditiveEIVRegressor().set_fit_request(sample_weight=True)
        params = {"x_error_std": std, "sample_weight": weight}
        routed = cross_val_score(
            model, X, y, scoring=scorer, cv=3, params=params, error_score="raise"
        )
    for score, (train, test) in zip(routed, KFold(3).split(X), strict=True):
        model.fit(X[train], y[train], weight[train], x_error_std=std[train])
        rows = np.repeat(test, weight[test])
        assert_allclose(score, scorer(model, X[rows], y[rows], x_error_std=std[rows]))


def polynomial_data(rng):
    true = rng.uniform(0.5, 3, size=(40_000, 1))
    return true * ClippedNormal(0.1).rvs(true.shape, rng), rng.normal(true[:, 0] ** 2), true


def with_truth(make, **options):
    def draw(rng):
        X, y, truth = make(40_000, return_truth=True, random_state=rng, **options)
        return X, y, truth.X

    return draw


@pytest.mark.parametrize(
    ("model", "draw"),
    [
        (eiv.AdditiveEIVRegressor(x_error_variance=0.5), with_truth(make_additive, coef=[2, -1])),
        (eiv.OrthogonalEIVRegressor(x_error_variance=0.5), with_truth(make_additive)),
        (eiv.YorkRegressor(x_error_variance=0.5, y_error_variance=1), with_truth(make_additive)),
        (eiv.BerksonPolynomialRegressor(predict_from="true"), with_truth(make_berkson)),
        (
            eiv.MultiplicativeEIVRegressor(noise=make_energy_survey(1, return_truth=True)[2].noise),
            with_truth(make_energy_survey),
        ),
        (eiv.MultiplicativeEIVRegressor(noise=ClippedNormal(0.1), degree=2), polynomial_data),
    ],
    ids=lambda value: type(value).__name__,
)
def test_corrected_r2_is_the_r2_on_true_x(model, draw):
    X, y, true = draw(np.random.default_rng(0))
    model.fit(X[20_000:], y[20_000:])
    X, y, true = X[:20_000], y[:20_000], true[:20_000]
    assert corrected_r2_scorer(model, X, y) == pytest.approx(
        r2_score(y, model.predict(true)), abs=0.02
    )


def test_other_estimators_are_refused():
    X, y = make_additive(50, random_state=0)
    with pytest.raises(TypeError, match="LinearRegression"):
        error_model_scorer(LinearRegression().fit(X, y), X, y)
