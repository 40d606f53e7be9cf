import numpy as np
import pytest
from numpy.polynomial import hermite_e
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.preprocessing import PolynomialFeatures
from support import assert_calibrated, assert_covers, covers, params

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.exceptions import ErrorModelError, IdentificationWarning
from sklearn_eiv.inspection import FitDisplay, ResidualDisplay
from sklearn_eiv.metrics import corrected_r2_scorer, error_model_scorer

TRUTH = np.array([1, 2, -1, 0.5, 1, -0.5])
ERROR = np.array([[0.15, 0.06], [0.06, 0.1]])


def surface(X):
    return PolynomialFeatures().fit_transform(X) @ TRUTH


def draw(n, rng, error=ERROR):
    true = rng.uniform(-2, 2, (n, 2))
    return true + rng.multivariate_normal([0, 0], error, n), rng.normal(surface(true), 2), true


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("per_row", [False, True])
def test_one_column_solves_cheng_and_schneeweiss_equations(fit_intercept, per_row):
    rng = np.random.default_rng(0)
    true, weight = rng.uniform(-1, 3, 2000), rng.integers(0, 4, 2000)
    std = rng.uniform(0.1, 0.3, 2000) if per_row else np.full(2000, 0.2)
    x, y = rng.normal(true, std), rng.normal(true**3 - 2 * true, 3)
    t = hermite_e.hermevander(x / std, 6) * std[:, None] ** np.arange(7)
    j = np.arange(int(not fit_intercept), 4)
    matrices = t[:, j + j[:, None]]
    bread = np.linalg.inv(np.tensordot(weight, matrices, 1))
    expected = bread @ (weight * y @ t[:, j])
    scores, n = t[:, j] * y[:, None] - matrices @ expected, weight.sum()
    model = AdditiveEIVRegressor(
        x_error_variance=None if per_row else 0.04,
        degree=3,
        fit_intercept=fit_intercept,
        cov_type="robust",
    )
    model.fit(x[:, None], y, weight, x_error_std=std if per_row else None)
    assert_allclose(params(model)[j], expected)
    assert_allclose(
        model.covariance_, bread @ (scores.T * weight) @ scores @ bread * n / (n - len(j))
    )
    assert_allclose(model.latent_mean_, weight @ t[:, 1:4] / n)


def test_terms_and_the_naive_fit_are_those_of_polynomial_features():
    X, y, _ = draw(500, np.random.default_rng(0))
    peer = PolynomialFeatures(3, include_bias=False).fit(X)
    plain = LinearRegression().fit(peer.transform(X), y)
    model = AdditiveEIVRegressor(x_error_variance={0: 0.05}, degree=3).fit(X, y)
    assert list(model.term_names_) == list(peer.get_feature_names_out())
    assert_allclose(model.naive_coef_, plain.coef_)
    assert_allclose(AdditiveEIVRegressor(degree=3).fit(X, y).coef_, plain.coef_)
    assert_allclose(model.x_error_variance_, [0.05, 0])


@pytest.mark.parametrize("form", ["correlated", "reliability", "error_dof"])
def test_intervals_cover(form):
    rng, limits = np.random.default_rng(0), []
    error = ERROR if form != "reliability" else np.diag([0.3, 0.1])
    for _ in range(150):
        X, y, _ = draw(2000, rng, error)
        stated = {"x_error_variance": error}
        if form == "reliability":
            stated = {"reliability": 4 / 3 / (4 / 3 + error.diagonal())}
        elif form == "error_dof":
            estimate = np.cov(rng.multivariate_normal([0, 0], error, 151).T)
            stated = {
                "x_error_variance": estimate,
                "error_dof": 150,
                "small_sample_correction": True,
            }
        limits.append(AdditiveEIVRegressor(degree=2, **stated).fit(X, y).conf_int())
    assert_calibrated(limits, TRUTH)


def test_chunks_equal_the_whole():
    X, y, _ = draw(1000, np.random.default_rng(0))
    whole = AdditiveEIVRegressor(reliability=0.92, degree=2).fit(X, y)
    model = AdditiveEIVRegressor(reliability=0.92, degree=2)
    chunks = [(X[:7], y[:7]), (X[7:], y[7:])]
    for chunk in chunks:
        model.partial_fit(*chunk)
    assert_allclose(model.compute_covariance(chunks).conf_int(), whole.conf_int())


def test_units_and_origins_do_not_matter():
    X, y, _ = draw(1000, np.random.default_rng(0))
    model = AdditiveEIVRegressor(reliability=0.92, degree=2)
    expected = model.fit(X, y).predict_interval(X)
    moved = (X + 2000) * [1e-6, 1e6]
    assert_allclose(model.fit(moved, y).predict_interval(moved), expected, atol=1e-5)


def test_one_hot_codes_interact_with_the_noisy_column():
    rng = np.random.default_rng(0)
    true, group = rng.uniform(-2, 2, 3000), np.eye(2)[rng.integers(2, size=3000)]
    X, y = (
        np.column_stack([rng.normal(true, 0.4), group]),
        rng.normal(true**2 + true * group[:, 0], 2),
    )
    model = AdditiveEIVRegressor(x_error_variance={0: 0.16}, degree=2)
    assert_allclose(
        model.fit(X, y).predict_interval(X), model.fit(X[:, :2], y).predict_interval(X[:, :2])
    )
    with pytest.warns(IdentificationWarning, match="collinear"):
        model.fit(X[:, [0, 0]], y)
    assert_allclose(model.coef_, model.naive_coef_)


@pytest.fixture(scope="module")
def normal_fit():
    """A quadratic fit that predicts from noisy rows, X, y, and the true X, which is normal."""
    rng = np.random.default_rng(0)
    true = rng.multivariate_normal([1, 0], [[1, 0.3], [0.3, 1]], 40_000)
    X = rng.normal(true, 0.4)
    y = rng.normal(surface(true))
    model = AdditiveEIVRegressor(x_error_variance=0.16, degree=2).fit(X, y)
    return model.set_params(predict_from="observed"), X, y, true


def test_noisy_new_rows_get_least_squares_if_the_true_values_are_normal(normal_fit):
    model, X, _, _ = normal_fit
    # With normal true values, least squares on the noisy terms is the mean of y too.
    calibrated = model.predict(X, x_error_std=0.4)
    assert np.std(calibrated - model.predict(X)) < 0.01 * calibrated.std()


def test_intervals_from_noisy_new_rows_cover(normal_fit):
    model, X, y, _ = normal_fit
    limits = model.predict_interval(X[:3000], kind="observation", x_error_std=0.4)
    assert_covers(covers(limits, y[:3000]))


def test_the_corrected_r2_is_that_on_true_x(normal_fit):
    model, X, y, true = normal_fit
    clean = r2_score(y, model.predict(true, x_error_std=0))
    assert corrected_r2_scorer(model, X, y) == pytest.approx(clean, abs=0.01)


def test_the_error_model_scorer_rejects_half_the_error(normal_fit):
    model, X, y, _ = normal_fit
    under = AdditiveEIVRegressor(x_error_variance=0.08, degree=2).fit(X, y)
    assert error_model_scorer(model, X, y) > -20 > error_model_scorer(under, X, y)


def test_the_displays_take_a_polynomial(normal_fit):
    model, X, y, _ = normal_fit
    assert_allclose(FitDisplay.from_estimator(model, X, y, plot=False).x_std, 0.4)
    assert np.isfinite(ResidualDisplay.from_estimator(model, X, y, plot=False).residuals).all()


def test_what_is_refused():
    X, y, _ = draw(100, np.random.default_rng(0))
    for options, kind, message in [
        ({"x_error_variance": 9}, ErrorModelError, "largest value that would fit"),
        ({"x_error_variance": 0.6, "degree": 4}, ErrorModelError, "Lower the degree"),
        (
            {"x_error_variance": 0.1, "xy_error_covariance": 0.01},
            ValueError,
            "takes no xy_error_cov",
        ),
        ({"cov_type": "model"}, ValueError, "only the sandwich"),
        ({"degree": 11}, ValueError, "from 1 to 10"),
    ]:
        with pytest.raises(kind, match=message):
            AdditiveEIVRegressor(**{"degree": 2, **options}).fit(X, y)
    with pytest.raises(ValueError, match="no partial_fit"):
        AdditiveEIVRegressor(degree=2).partial_fit(X, y, x_error_std=0.1)
