import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from designs.error_searches import DESIGNS, run_real, run_search
from designs.real_tables import REGRESSIONS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_eiv as eiv
from sklearn_eiv._base.tool_interface import scored_rows
from sklearn_eiv._solvers.moment_conditions import (
    INDEPENDENT,
    STRAIGHT,
    SYMMETRIC,
    moment_conditions,
)
from sklearn_eiv.datasets import make_additive, make_berkson, make_energy_survey
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from sklearn_eiv.inspection import SearchDisplay
from sklearn_eiv.metrics import (
    corrected_r2_scorer,
    error_model_is_identified,
    error_model_scorer,
    make_error_model_scorer,
)
from sklearn_eiv.noise import ClippedNormal

pytestmark = pytest.mark.filterwarnings("ignore:The corrected residual variance is negative")


@pytest.mark.parametrize(
    "name", [name for name in DESIGNS if "multiplicative, scatter" not in name]
)
def test_searches_find_the_truth_or_say_that_they_cannot(name):
    """A short form of benchmarks/error_searches.py."""
    right, identified, _ = np.mean(
        [run_search(name, seed) for seed in range(4 if "Berkson" in name else 8)], axis=0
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


def test_the_scores_alone_give_the_weaker_verdict():
    grid, rng = {"x_error_variance": [0, 0.125, 0.25]}, np.random.default_rng(0)
    search = GridSearchCV(eiv.AdditiveEIVRegressor(), grid, scoring=error_model_scorer)
    x = rng.uniform(0, 4, 20_000)
    for data, kind, message in [
        (make_additive(5000, random_state=0), IdentificationWarning, "too flat"),
        ((x[:, None], rng.normal(2 * x, 2 * np.sqrt(x))), ErrorModelWarning, "fits badly"),
    ]:
        with pytest.warns(InputWarning, match="weaker"), pytest.warns(kind, match=message):
            assert not error_model_is_identified(search.fit(*data))
    X, y = make_additive(5000, x_error_variance=0.25, latent="exponential", random_state=0)
    with pytest.warns(InputWarning, match="weaker"):
        assert error_model_is_identified(search.fit(X, y))
    with pytest.raises(ValueError, match="both X and y"):
        error_model_is_identified(search, X)


def searched(name, seed=0, frame=False):
    design = DESIGNS[name]
    X, y = design.draw(np.random.default_rng(seed))
    X = pd.DataFrame(X, columns=["dose", "age"][: X.shape[1]]) if frame else X
    grid, scorer = (
        {design.parameter: design.candidates},
        make_error_model_scorer(design.even_scatter),
    )
    return GridSearchCV(design.model, grid, scoring=scorer).fit(X, y), X, y


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("scatter as the root of x", ErrorModelWarning, "'dose'.*even_scatter=False.*skewed"),
        ("skewed errors", ErrorModelWarning, "'dose'.*skewed"),
        (
            "a normal column beside a skewed one",
            IdentificationWarning,
            "of 'age' could be .*of 'dose' is 0.5.*from_validation",
        ),
    ],
)
def test_the_warning_names_the_column_and_the_assumption(name, kind, message):
    with pytest.warns(kind, match=message):
        assert not error_model_is_identified(*searched(name, frame=True))


def test_real_tables_seldom_get_a_wrong_pick_endorsed():
    """A short form of the benchmark."""
    right, endorsed, weakly = np.array([run_real(name, 2, "additive") for name in REGRESSIONS]).T
    assert (endorsed & ~right).sum() <= 2 < (weakly & ~right).sum()


@pytest.fixture(scope="module")
def uneven_search():
    return searched("the root, even_scatter=False")


def test_the_scorer_for_uneven_scatter_pickles(uneven_search):
    search, X, y = uneven_search
    saved = pickle.dumps(search)
    assert b"_Uneven" not in saved and error_model_is_identified(pickle.loads(saved), X, y)


def test_the_scorer_for_uneven_scatter_refuses_factors_and_polynomials(uneven_search):
    search, X, y = uneven_search
    for model in (
        eiv.MultiplicativeEIVRegressor(noise_variance=0),
        eiv.EIVRegressor(LinearRegression(), noise_variance=0),
        eiv.AdditiveEIVRegressor(degree=2),
    ):
        with pytest.raises(TypeError, match="additive errors"):
            search.scoring(model.fit(X, y), X, y)


def test_the_default_scorer_is_the_ready_made_one():
    assert make_error_model_scorer() is error_model_scorer


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("kind", range(4))
def test_each_kind_of_condition_is_a_calibrated_test(kind, per_row):
    """With an exact column, Laplace errors, and uneven scatter where that is allowed."""
    rng, pvalues, n = np.random.default_rng(0), [], 1500
    for _ in range(100):
        true = rng.beta(2, 4, (n, 2)) @ [[5, 1], [0, 5]]
        std = np.outer(rng.uniform(0.2, 0.7, n) if per_row else np.full(n, 0.5), [1, 0])
        X = true + std * rng.laplace(0, 0.5**0.5, (n, 1))
        y = rng.normal(true @ [2, -1], 0.3 + true[:, 0] if kind in (SYMMETRIC, STRAIGHT) else 1)
        errors = {"x_error_std": std}
        model = eiv.AdditiveEIVRegressor(cov_type=None).fit(X, y, **errors)
        fit, rows = scored_rows(model, X, y, None, errors, "")
        found = moment_conditions(fit.residuals_by_target(rows), False, {kind, SYMMETRIC})
        pvalues.append(found.test([kind]).pvalue)
    # The fast wave in y multiplies means that are nearly zero, so its test errs on the safe side.
    side = "greater" if kind == INDEPENDENT else "two-sided"
    assert stats.kstest(pvalues, "uniform", alternative=side).pvalue > 0.001 and min(pvalues) < 0.1


def test_parameters_that_are_not_errors_are_no_rivals():
    X, y = make_additive(5000, latent="exponential", random_state=0)
    model, weight = make_pipeline(eiv.AdditiveEIVRegressor()), 1 + np.arange(5000) % 2
    grid = {
        "additiveeivregressor__" + name: values
        for name, values in [
            ("x_error_variance", [0.25, 0.5, 0.75]),
            ("dof_correction", [False, True]),
        ]
    }
    params = {"additiveeivregressor__sample_weight": weight}
    search = GridSearchCV(model, grid, scoring=error_model_scorer).fit(X, y)
    assert error_model_is_identified(search, X, y)
    with warnings.catch_warnings(action="ignore"):
        weighted = error_model_is_identified(search, X, y, **params)
        rows = np.repeat(np.arange(5000), weight)
        assert weighted == error_model_is_identified(search, X[rows], y[rows])
    grid["additiveeivregressor__x_error_variance"] = [0.5]
    with pytest.warns(IdentificationWarning, match="one error"):
        assert not error_model_is_identified(search.fit(X, y), X, y)


@pytest.mark.parametrize("name", ["Laplace errors", "a normal column beside a skewed one"])
def test_the_display_shows_scores_and_the_verdict(name):
    search, X, y = searched(name)
    display = SearchDisplay.from_estimator(search, X, y, ax=Figure().subplots())
    display.figure_.canvas.draw()
    assert_allclose(display.scores, search.cv_results_["mean_test_score"])
    assert display.best == search.best_index_ and display.identified != DESIGNS[name].blind
    assert display.ax_.get_title().startswith("Identified" if display.identified else "Not ident")
    assert display.candidates[0] == (0 if display.identified else "0.25, 0.25")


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
    assert error_model_is_identified(pickle.loads(pickle.dumps(search)), X, y)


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


def test_the_verdict_takes_the_searchs_groups_and_clusters():
    search, X, y = searched("Laplace errors")
    rows = np.repeat(np.arange(5000), 6)
    with pytest.warns(ErrorModelWarning, match="fits badly"):
        assert not error_model_is_identified(search, X[rows], y[rows], groups=rows)
    assert error_model_is_identified(search, X[rows], y[rows], groups=rows, clusters=rows)
    with pytest.raises(TypeError, match="finished search"):
        error_model_is_identified(search.best_estimator_, X, y)
