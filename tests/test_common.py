"""What every estimator offers: scikit-learn's conventions, inference and prediction."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from cases import CASES, answers, select
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from support import assert_calibrated, covers, with_ones

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive

every = pytest.mark.parametrize(**select())
regressors = pytest.mark.parametrize(**select(lambda case: not case.simex))

# The checks' data are degenerate or standardised on purpose, and the estimators say so.
degenerate = pytest.mark.filterwarnings(
    "ignore::sklearn_eiv.exceptions.IdentificationWarning",
    "ignore::sklearn_eiv.exceptions.ErrorModelWarning",
    "ignore::sklearn_eiv.exceptions.PreprocessingWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
)


def any_width(x, level, slope):
    """The checks' signal is in their fifth column."""
    x = np.atleast_2d(x)
    return level + slope * x[min(4, len(x) - 1)]


def sphere(x, centre, radius):
    return ((np.atleast_2d(x) - centre) ** 2).sum(axis=0) - radius**2


CHECKED = [
    eiv.CurveRegressor(any_width, (0, 1)),
    eiv.CurveRegressor(any_width, (0, 1), x_error_variance=0.001, y_error_variance=1),
    eiv.ImplicitCurve(sphere, (0.1, 1)),
    eiv.MultiplicativeEIVRegressor(),
    eiv.MultiplicativeEIVRegressor(noise=eiv.noise.ClippedNormal(0.001), cov_type="model"),
    eiv.AdditiveEIVRegressor(),
    eiv.AdditiveEIVRegressor(reliability=0.99),
    eiv.OrthogonalEIVRegressor(),
    eiv.BerksonPolynomialRegressor(),
    eiv.CharacteristicFunctionSlope(),
    eiv.YorkRegressor(),
    eiv.YorkRegressor(x_error_variance=0.001, y_error_variance=1),
    eiv.IntrinsicScatterRegressor(),
    eiv.SimexRegressor(LinearRegression()),
    eiv.SimexRegressor(LinearRegression(), x_error_variance=0.001, n_repeats=2),
    eiv.SimexClassifier(LogisticRegression(), x_error_variance=0.001, n_repeats=2),
    eiv.EIVRegressor(LinearRegression()),
    eiv.EIVRegressor(Ridge(), reliability=0.99),
    eiv.EIVRegressor(DecisionTreeRegressor(), reliability=0.99, n_draws=2, predict_from="observed"),
    eiv.EIVClassifier(LogisticRegression(), reliability=0.99, n_draws=2),
    eiv.EIVClassifier(LogisticRegression(), reliability=0.99, n_draws=2, predict_from="observed"),
    eiv.ProxyEIVRegressor(),
    eiv.ProxyEIVClassifier(),
    eiv.ElasticNetEIVRegressor(),
    eiv.ElasticNetEIVRegressor(reliability=0.99, predict_from="observed"),
    eiv.ElasticNetEIVRegressorCV(alphas=10, cv=3, reliability=0.99),
    eiv.LogisticEIVClassifier(),
    eiv.LogisticEIVClassifier(reliability=0.99),
    eiv.PoissonEIVRegressor(),
    eiv.PoissonEIVRegressor(reliability=0.99),
    eiv.Denoiser(),
    eiv.Denoiser(reliability=0.99),
]


def exempt(estimator):
    """That check has 15 rows and 30 columns, and random draws go by row. Each has its own test."""
    draws = isinstance(estimator, eiv.EIVRegressor | eiv.EIVClassifier | eiv.Denoiser)
    if draws and estimator.reliability:
        return {"check_sample_weight_equivalence_on_dense_data": "fewer rows than columns"}
    return {}


# scikit-learn 1.6 gives a generator of cases, which pytest deprecates.
CHECKS = parametrize_with_checks(CHECKED, expected_failed_checks=exempt)


def label(value):
    """Without functions' addresses, which differ between the test workers."""
    return re.sub(r"at0x\w+", "", CHECKS.kwargs["ids"](value))


@degenerate
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), ids=label)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@degenerate
@pytest.mark.parametrize("estimator", CHECKED, ids=label)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.fixture(scope="module", params=select()["ids"])
def fitted(request):
    """Each case that has standard errors, fitted once for the tests that do not change it."""
    case = CASES[request.param]
    X, y, errors = case.data()
    return case.fit(X, y, **errors)


def test_standard_errors_are_the_roots_of_the_covariances_diagonal(fitted):
    assert_allclose(np.sqrt(fitted.covariance_.diagonal()), answers(fitted)[1])


def test_the_summary_holds_the_fitted_attributes(fitted):
    table = fitted.summary(0.9).to_frame()
    assert list(table.index) == ["intercept", *fitted.term_names_]
    assert_array_equal(table[["coef", "stderr"]].T, answers(fitted))
    assert_array_equal(table["naive"], np.append(fitted.naive_intercept_, fitted.naive_coef_))
    assert_array_equal(table[["lower", "upper"]], fitted.conf_int(0.9))


def test_wald_tests_agree_with_the_intervals_and_the_summary(fitted):
    pvalues = fitted.summary(0.9).to_frame()["pvalue"]
    rows = np.eye(len(fitted.covariance_))
    for row, (low, _), pvalue in zip(rows, fitted.conf_int(0.9), pvalues, strict=True):
        assert_allclose(fitted.wald_test(row, low).pvalue, 0.1)
        assert_allclose(fitted.wald_test(row).pvalue, pvalue, atol=1e-300)


def test_bad_restrictions_are_refused(fitted):
    with pytest.raises(ValueError, match="ordered as covariance_"):
        fitted.wald_test([1, 0])
    with pytest.raises(ValueError, match="linearly independent"):
        fitted.wald_test(np.ones((2, len(fitted.covariance_))))


@every
def test_pickles_are_small_plain_and_whole(case):
    sizes = []
    for n in 400, 2400:
        X, y, errors = case.data(n=n)
        model = case.fit(X, y, **errors)
        saved = pickle.dumps(model)
        sizes.append(len(saved))
    loaded = pickle.loads(saved)
    assert sizes[1] < 1.1 * sizes[0] < 15_000
    assert saved.count(b"sklearn_eiv._") == 1
    assert_array_equal(loaded.predict_interval(X), model.predict_interval(X))
    assert str(loaded.summary()) == str(model.summary())
    assert type(model).__name__ in estimator_html_repr(loaded)


@regressors
def test_inference_can_be_skipped(case):
    X, y, errors = case.data()
    model = case.fit(X, y, **errors)
    coef = model.coef_
    model.set_params(cov_type=None).fit(X, y, **errors)
    assert_allclose(model.coef_, coef)
    assert not hasattr(model, "coef_stderr_")
    for request in model.conf_int, lambda: model.covariance_, lambda: model.predict_interval(X):
        with pytest.raises(AttributeError, match="cov_type=None"):
            request()
    assert "cov_type=None" in str(model.summary())


def test_names_are_escaped_in_html():
    X, y = make_additive(50, random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.1).fit(pd.DataFrame({"<i>&": X[:, 0]}), y)
    html = model.summary()._repr_html_()
    assert "<i>" not in html and html.count("&lt;i&gt;&amp;") == 2


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("cov_type", "peer_type"), [("model", "nonrobust"), ("robust", "HC1")])
@pytest.mark.parametrize(
    "model",
    [
        eiv.MultiplicativeEIVRegressor(),
        eiv.AdditiveEIVRegressor(),
        eiv.OrthogonalEIVRegressor(x_error_variance=0),
        eiv.YorkRegressor(),
    ],
    ids=repr,
)
def test_no_error_gives_least_squares_inference(model, cov_type, peer_type, fit_intercept):
    X, y, _ = CASES["additive"].data(n=40)
    model = clone(model).set_params(cov_type=cov_type, fit_intercept=fit_intercept).fit(X, y)
    Z = with_ones(X) if fit_intercept else X
    peer = sm.OLS(y, Z).fit(cov_type=peer_type, use_t=True)
    assert_allclose(model.covariance_, peer.cov_params())
    assert_allclose(model.conf_int(0.9), peer.conf_int(0.1))
    R = np.eye(Z.shape[1])[-2:]
    ours, theirs = model.wald_test(R, [0, 1]), peer.f_test((R, [0, 1]))
    assert_allclose([ours.statistic, ours.df, ours.pvalue], [theirs.fvalue, 2, theirs.pvalue])
    for source in "true", "observed":
        model.set_params(predict_from=source).fit(X, y)
        for kind in "mean", "observation":
            expected = peer.get_prediction(Z).conf_int(obs=kind == "observation")
            assert_allclose(model.predict_interval(X, kind=kind), expected)


@pytest.mark.parametrize("name", ["multiplicative law", "additive per row", "orthogonal jackknife"])
def test_sampling_weights(name):
    X, y, errors = CASES[name].data()
    weight = np.random.default_rng(0).lognormal(size=len(y))
    model = CASES[name].build(1, 1).set_params(weight_type="sampling")
    first = answers(model.fit(X, y, weight, **errors))
    assert_allclose(answers(model.fit(X, y, weight * 1e-6, **errors)), first)
    assert_allclose(answers(CASES[name].fit(X, y, weight, **errors))[0], first[0])
    used = "hc3" if model.cov_type == "auto" else "robust"
    robust = CASES[name].build(1, 1).set_params(cov_type=used).fit(X, y, **errors)
    assert_allclose(answers(model.fit(X, y, np.full(len(y), 7), **errors)), answers(robust))
    plain = eiv.AdditiveEIVRegressor(weight_type="sampling", cov_type="model").fit(X, y, weight)
    assert_allclose(
        plain.covariance_, sm.WLS(y, with_ones(X), weight).fit(cov_type="HC1").cov_params()
    )


@pytest.mark.parametrize(**select(lambda case: case.line and not case.curved and not case.gold))
def test_true_and_observed_predictions(case):
    X, y, errors = case.data()
    model = case.fit(X, y, **errors)
    true = X @ model.coef_ + model.intercept_
    assert_allclose(model.predict(X), true)
    model.set_params(predict_from="observed")
    assert_allclose(model.predict(X), LinearRegression().fit(X, y).predict(X))
    assert_allclose(model.predict(X, x_error_std=0), true)
    std = np.abs(np.sin(X)) * [1, 5, 0] * (np.arange(len(y)) % 3 > 0)[:, None]
    latent, mean = model.latent_covariance_, model.latent_mean_
    expected = [
        mean + latent @ np.linalg.solve(latent + np.diag(s**2), x - mean)
        for x, s in zip(X, std, strict=True)
    ]
    assert_allclose(model.predict(X, x_error_std=std), model.predict(expected, x_error_std=0))
    assert_allclose(
        model.predict(X, x_error_std=std[1]), model.predict(X, x_error_std=std[[1] * len(y)])
    )


def test_new_rows_with_the_training_errors_get_least_squares():
    X, y = make_additive(200, coef=[1, -2], x_error_variance=[0.25, 0.09], random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=[0.25, 0.09]).fit(X, y)
    assert_allclose(
        model.predict(X, x_error_std=[0.5, 0.3]), LinearRegression().fit(X, y).predict(X)
    )


@degenerate
@pytest.mark.parametrize(
    "model",
    [
        eiv.AdditiveEIVRegressor(x_error_variance=0.1),
        eiv.OrthogonalEIVRegressor(x_error_variance=0.1),
        eiv.YorkRegressor(x_error_variance=0.1, y_error_variance=1),
        eiv.IntrinsicScatterRegressor(x_error_variance=0.1, y_error_variance=0.5),
    ],
    ids=repr,
)
def test_prediction_intervals_cover(model):
    rng, limits, truths = np.random.default_rng(0), [], []
    for _ in range(400):
        model.fit(*make_additive(200, x_error_variance=0.1, random_state=rng))
        X, y, truth = make_additive(1, x_error_variance=1, return_truth=True, random_state=rng)
        limits.append(
            [
                model.predict_interval(truth.X),
                model.predict_interval(truth.X, kind="observation"),
                model.predict_interval(X, x_error_std=1),
                model.predict_interval(X, kind="observation", x_error_std=1),
            ]
        )
        truths.append([2 * truth.X[:, 0], y, X[:, 0], y])
    assert_calibrated(limits, truths)


@degenerate
@pytest.mark.parametrize("kind", [eiv.AdditiveEIVRegressor, eiv.IntrinsicScatterRegressor])
def test_new_readings_are_covered_when_the_scatter_is_a_small_difference(kind):
    rng, chances = np.random.default_rng(0), []
    options = {"x_error_variance": 0.09, "residual_variance": 0.09}
    for _ in range(100):
        model = kind(x_error_variance=0.09).fit(*make_additive(100, random_state=rng, **options))
        _, y, truth = make_additive(500, return_truth=True, random_state=rng, **options)
        chances.append(covers(model.predict_interval(truth.X, kind="observation"), y).mean())
    assert 0.93 < np.mean(chances) < 0.985


def test_restrictions_may_be_labelled():
    X, y, _ = CASES["additive"].data()
    model = CASES["additive"].fit(X, y)
    labelled = pd.DataFrame([[1, 0, 0, 0]], columns=["x2", "x1", "x0", "intercept"])
    assert model.wald_test(labelled) == model.wald_test([0, 0, 0, 1])


def test_new_readings_of_y_may_have_their_own_error_bars():
    X, y, errors = CASES["york"].data()
    model = CASES["york"].fit(X, y, **errors)
    mean, reading = (
        np.diff(model.predict_interval(X, kind="observation", y_error_std=std))[:, 0] / 2 / 1.959964
        for std in (0, errors["y_error_std"])
    )
    assert_allclose(reading**2 - mean**2, errors["y_error_std"] ** 2, rtol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", ["additive per row", "york", "scatter", "simex"])
def test_per_row_errors_are_sliced_with_their_rows(name, routing):
    X, y, errors = CASES["york"].data()
    model = CASES[name].build(1, 1)
    if name == "simex":
        model, errors = (
            model.set_params(x_error_variance=None),
            {"x_error_std": errors["x_error_std"]},
        )
    pipeline, folds = (
        Pipeline([("same", FunctionTransformer()), ("eiv", model)]),
        KFold(3, shuffle=True, random_state=0),
    )
    params = errors if routing else {f"eiv__{key}": value for key, value in errors.items()}
    with sklearn.config_context(enable_metadata_routing=routing):
        fits = cross_validate(pipeline, X, y, cv=folds, params=params, return_estimator=True)
        search = GridSearchCV(pipeline, {"eiv": [model]}, cv=folds, error_score="raise").fit(
            X, y, **params
        )
        through = search.best_estimator_.predict(X, x_error_std=errors["x_error_std"])
    for fitted, (train, _) in zip(fits["estimator"], folds.split(X), strict=True):
        direct = clone(model).fit(X[train], y[train], **{k: v[train] for k, v in errors.items()})
        assert_allclose(fitted[-1].coef_, direct.coef_)
    assert_allclose(search.best_score_, fits["test_score"].mean())
    assert_allclose(
        through, clone(model).fit(X, y, **errors).predict(X, x_error_std=errors["x_error_std"])
    )


def test_warnings_point_at_the_caller():
    with pytest.warns(UserWarning) as caught:
        model = eiv.OrthogonalEIVRegressor().fit(np.eye(3), [1, 2, 3])
    assert caught[0].filename == __file__
    assert model.warnings_ == model.summary().warnings == [str(caught[0].message)]
