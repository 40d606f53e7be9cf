import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from cases import LOGISTIC, answers
from numpy.testing import assert_allclose, assert_array_equal
from reference import load_case
from scipy import special
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier
from support import assert_calibrated, params, with_ones

from sklearn_eiv import AdditiveEIVRegressor, SimexClassifier, SimexRegressor
from sklearn_eiv._estimators.simex.extrapolation import extrapolate
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import IdentificationWarning


def check_peer(case, model):
    """Both runs have Monte Carlo error, and the variance between 300 draws is good to 8%."""
    (coef, stderr), expected = answers(model), case["expected"]
    error = np.hypot(
        case["monte_carlo_se"], np.append(model.intercept_mc_stderr_, model.coef_mc_stderr_)
    )
    assert (np.abs(coef - expected["params"]) < 4 * error).all()
    assert_allclose(stderr, expected["se_jackknife"], rtol=0.02)
    assert_allclose(
        np.append(model.naive_intercept_, model.naive_coef_), expected["naive_params"], rtol=1e-6
    )


def test_reference_linear():
    case, table = load_case("auto_simex_linear")
    model = SimexRegressor(
        LinearRegression(), x_error_variance={"weight": 300**2}, n_repeats=600, random_state=0
    )
    check_peer(case, model.fit(table[["weight", "foreign"]], table["price"]))


def test_reference_logistic():
    case, table = load_case("framingham_simex_logistic")
    X = np.column_stack([(table["sbp1"] + table["sbp2"]) / 2, table["smoking"]])
    variances = np.square(case["errors"]["error_sd"])
    model = SimexClassifier(LOGISTIC, x_error_variance=variances, n_repeats=600, random_state=0)
    check_peer(case, model.fit(X, table["disease"]))


def test_extrapolants_recover_their_own_curves():
    levels = np.array([0, 0.5, 1, 1.5, 2])
    for name, curve in {
        "linear": lambda t: 3 - t,
        "quadratic": lambda t: 3 - t + 0.2 * t**2,
        "rational": lambda t: 1 + 2 / (2.5 + t),
    }.items():
        assert_allclose(extrapolate(levels, curve(levels), name).at(), curve(-1), rtol=1e-7)
    assert extrapolate(levels, 1 / (0.8 + levels), "rational").pole.all()


@pytest.mark.parametrize("kind", ["constant", "correlated", "per row"])
def test_rational_approaches_the_additive_estimator(kind):
    rng = np.random.default_rng(0)
    error = np.array([[0.3, 0.3], [0.3, 0.3]]) if kind == "correlated" else np.diag([0.5, 0])
    X, y = make_additive(
        20_000,
        coef=[2, 1],
        x_error_variance=error,
        latent_covariance=[[1, 0.5], [0.5, 2]],
        random_state=rng,
    )
    options, errors = {"x_error_variance": error}, {}
    if kind == "per row":
        options, errors = {}, {"x_error_std": rng.uniform(0.4, 0.9, (20_000, 1)) * [1, 0]}
    exact = AdditiveEIVRegressor(**options).fit(X, y, **errors)
    gaps = {}
    for name in "linear", "quadratic", "rational":
        model = SimexRegressor(
            LinearRegression(), extrapolant=name, n_repeats=20, random_state=0, **options
        )
        gaps[name] = abs(model.fit(X, y, **errors).coef_[0] / exact.coef_[0] - 1)
    assert gaps["rational"] < 0.01 < gaps["quadratic"] < gaps["linear"]


@pytest.mark.filterwarnings("ignore:There are no standard errors")
def test_a_pole_is_reported():
    X, y = make_additive(2000, x_error_variance=0.1, random_state=0)
    model = SimexRegressor(LinearRegression(), x_error_variance=0.997 * X.var(), random_state=0)
    with pytest.warns(IdentificationWarning, match="pole in the way for .*x0"):
        rational = model.set_params(extrapolant="rational").fit(X, y).coef_
    assert_allclose(rational, model.set_params(extrapolant="quadratic").fit(X, y).coef_)


def test_multiplicative_noise():
    rng = np.random.default_rng(0)
    true = rng.uniform(1, 5, 20_000)
    X, y = (true * rng.normal(1, 0.15, 20_000))[:, None], rng.normal(2 * true)
    model = SimexRegressor(
        LinearRegression(), noise_variance=0.15**2, n_repeats=20, random_state=0
    ).fit(X, y)
    assert model.naive_coef_[0] < 1.75
    assert_allclose(model.coef_, 2, atol=0.035)


def test_monte_carlo_error_is_the_spread_over_seeds():
    X, y = make_additive(200, x_error_variance=0.3, random_state=0)
    model = SimexRegressor(LinearRegression(), x_error_variance=0.3, n_repeats=12)
    fits = [
        (model.set_params(random_state=s).fit(X, y).coef_[0], model.coef_mc_stderr_[0] ** 2)
        for s in range(50)
    ]
    slopes, variances = np.transpose(fits)
    assert_allclose(slopes.std(), np.sqrt(variances.mean()), rtol=0.3)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_no_error_gives_the_bases_own_inference(family):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(200, 2)), rng.integers(1, 4, 200)
    y = rng.poisson(np.exp(X[:, 0] / 2))
    model, peer_family = {
        "linear": (SimexRegressor(LinearRegression()), sm.families.Gaussian()),
        "logistic": (SimexClassifier(LOGISTIC), sm.families.Binomial()),
        "poisson": (
            SimexRegressor(PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)),
            sm.families.Poisson(),
        ),
    }[family]
    y = (y > 0).astype(int) if family == "logistic" else y
    peer = sm.GLM(y, with_ones(X), peer_family, freq_weights=weight).fit(
        tol=1e-13, use_t=family == "linear"
    )
    assert_allclose(model.fit(X, y, weight).conf_int(), peer.conf_int(), rtol=1e-6)
    if family == "linear":
        repeated = sm.OLS(np.repeat(y, weight), with_ones(np.repeat(X, weight, axis=0))).fit()
        for kind in "mean", "observation":
            expected = repeated.get_prediction(with_ones(X)).conf_int(obs=kind == "observation")
            assert_allclose(model.predict_interval(X, kind=kind), expected, rtol=1e-6)
    else:
        assert_allclose(
            model.predict_interval(X), peer.get_prediction(with_ones(X)).conf_int(), rtol=1e-6
        )


def test_poisson_intervals_cover():
    rng, limits = np.random.default_rng(0), []
    base = PoissonRegressor(alpha=0, solver="newton-cholesky")
    for seed in range(80):
        true = rng.normal(size=300)
        model = SimexRegressor(
            base, x_error_variance=0.1, levels=(1, 2), n_repeats=8, random_state=seed
        )
        model.fit(rng.normal(true, 0.1**0.5)[:, None], rng.poisson(np.exp(0.5 * true)))
        limits.append(model.conf_int())
    assert_calibrated(limits, [0, 0.5])


def test_a_scaler_is_fitted_once():
    X, y = make_additive(500, coef=[2, 1], x_error_variance=0.3, random_state=0)
    bare, scaled = (
        SimexRegressor(base, x_error_variance=0.3, n_repeats=6, random_state=0).fit(X, y)
        for base in (LinearRegression(), make_pipeline(StandardScaler(), LinearRegression()))
    )
    assert_allclose(answers(scaled)[:, 1:], answers(bare)[:, 1:] * X.std(axis=0))
    assert_allclose(scaled.predict(X), X @ bare.coef_ + bare.intercept_)
    assert_allclose(
        scaled.predict_interval(X, kind="observation"), bare.predict_interval(X, kind="observation")
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_text_columns_are_untouched(frame):
    X, y = make_additive(400, x_error_variance=0.3, random_state=0)
    site = np.array(["north", "south"])[np.arange(400) % 2]
    y, table = y + (site == "south"), frame({"site": site, "dose": X[:, 0]})
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["site"]), remainder="passthrough"
    )
    model = SimexRegressor(make_pipeline(encode, LinearRegression()), n_repeats=6, random_state=0)
    model.fit(table, y, x_error_std=frame({"dose": np.full(400, 0.5)}))
    numeric = np.column_stack([site == "south", X])
    plain = SimexRegressor(
        LinearRegression(), x_error_variance={1: 0.25}, n_repeats=6, random_state=0
    ).fit(numeric, y)
    assert_allclose(answers(model), answers(plain))
    calibrated = X.mean() + (X - X.mean()) * (X.var() - 0.25) / (X.var() + 0.75)
    expected = plain.predict(np.column_stack([site == "south", calibrated]))
    assert_allclose(model.predict(table, x_error_std=[0, 1]), expected)
    assert list(model.term_names_) == ["onehotencoder__site_south", "remainder__dose"]
    with pytest.raises(ValueError, match="'site' holds text"):
        model.set_params(x_error_variance=0.1).fit(table, y)


def classes(n=600, count=2):
    rng = np.random.default_rng(0)
    true = rng.normal(size=(n, 1))
    labels = np.array(["a", "b", "c"])[
        np.digitize(2 * true[:, 0] + rng.logistic(size=n), [0, 2][: count - 1])
    ]
    return rng.normal(true, 0.6), labels


@pytest.mark.parametrize("count", [2, 3])
def test_classifier_outputs_come_from_the_corrected_coefficients(count):
    X, y = classes(count=count)
    model = SimexClassifier(
        LogisticRegression(), x_error_variance=0.36, n_repeats=4, random_state=0
    ).fit(X, y)
    eta = X @ model.coef_.T + model.intercept_
    assert_allclose(model.decision_function(X), eta.squeeze())
    assert_allclose(
        model.predict_proba(X), special.softmax(eta if count == 3 else np.c_[0 * eta, eta], axis=1)
    )
    assert_array_equal(model.predict(X), model.classes_[model.predict_proba(X).argmax(axis=1)])
    assert np.linalg.norm(model.coef_) > 1.2 * np.linalg.norm(model.naive_coef_)
    assert "bootstrap" in str(model.summary())
    with pytest.raises(AttributeError, match=r"inference\.bootstrap"):
        model.conf_int()


def test_predictions_are_extrapolated_when_there_are_no_coefficients():
    (X, y), grid = classes(20_000), np.linspace(-1.5, 1.5, 7)[:, None]
    model = SimexClassifier(GaussianNB(), x_error_variance=0.36, n_repeats=4, random_state=0).fit(
        X, y
    )
    truth = special.expit(2 * grid[:, 0])
    corrected, naive = (
        fit.predict_proba(grid)[:, 1] - truth for fit in (model, model.naive_estimator_)
    )
    assert np.abs(corrected).max() < 0.4 * np.abs(naive).max()
    assert not hasattr(model, "coef_") and not hasattr(model, "decision_function")
    with pytest.raises(AttributeError, match="bootstrap"):
        model.summary()


@pytest.mark.parametrize("base", [DecisionTreeClassifier(), SVC()], ids=repr)
@pytest.mark.filterwarnings("ignore:SIMEX often makes trees")
def test_extrapolated_outputs_stay_valid(base):
    X, y = classes(200, count=3)
    model = SimexClassifier(base, x_error_variance=0.36, n_repeats=4, random_state=0).fit(X, y)
    assert set(model.predict(X)) <= set(y) and model.score(X, y) > 0.5
    if hasattr(base, "predict_proba"):
        assert model.predict_proba(X + 0.01).min() >= 0
        assert_allclose(model.predict_proba(X + 0.01).sum(axis=1), 1)


def test_coefficients_that_cannot_be_set():
    X, y = make_additive(100, random_state=0)
    model = SimexRegressor(
        SVR(kernel="linear"), x_error_variance=0.5, n_repeats=4, random_state=0
    ).fit(X, y)
    assert_allclose(model.predict(X), X @ model.coef_[0] + model.intercept_)


def test_progress_is_shown_and_n_jobs_changes_nothing(capsys):
    X, y = make_additive(200, random_state=0)
    model = SimexRegressor(Ridge(), x_error_variance=0.5, n_repeats=8, random_state=0, verbose=True)
    serial = params(model.fit(X, y))
    assert "SIMEX" in capsys.readouterr().err
    assert_array_equal(params(model.set_params(n_jobs=2, verbose=False).fit(X, y)), serial)


def test_the_bases_parameters_can_be_searched():
    X, y = make_additive(200, random_state=0)
    model = SimexRegressor(Ridge(), x_error_variance=0.5, n_repeats=8, random_state=0)
    search = GridSearchCV(model, {"estimator__alpha": [1e6, 100]}, cv=2).fit(X, y)
    assert search.best_estimator_.estimator_.alpha == 100


def test_large_counts_keep_the_whole_correction():
    X, y = make_additive(200_000, x_error_variance=0.25, random_state=0)
    table, counts = np.unique(np.column_stack([X, y]).round(), axis=0, return_counts=True)
    model = SimexRegressor(LinearRegression(), x_error_variance=0.33, n_repeats=4, random_state=0)
    counted = model.fit(table[:, :1], table[:, 1], counts).coef_
    assert_allclose(counted, model.fit(X.round(), y.round()).coef_, atol=0.02)


def test_the_base_must_be_of_the_right_kind():
    with pytest.raises(ValueError, match="must be a classifier"):
        SimexClassifier(LinearRegression()).fit(*classes())


@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
@pytest.mark.parametrize("variance", [0.1, [0.1, 0]])
@pytest.mark.parametrize(
    "base",
    [
        lambda copy: LinearRegression(copy_X=copy),
        lambda copy: make_pipeline(StandardScaler(copy=copy), LinearRegression(copy_X=copy)),
    ],
    ids=["alone", "pipeline"],
)
def test_a_base_that_works_in_place_changes_nothing(base, variance, form):
    X, y = make_additive(300, coef=[1, 2], x_error_variance=0.1, random_state=0)
    given, options = form(X + 5), {"x_error_variance": variance, "n_repeats": 4, "random_state": 0}
    safe, in_place = (SimexRegressor(base(copy), **options).fit(given, y) for copy in (True, False))
    assert_allclose(in_place.conf_int(), safe.conf_int())
    assert_allclose(in_place.predict(given), safe.predict(given))
    assert_array_equal(given, X + 5)
