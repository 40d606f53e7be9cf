import copy
from math import comb

import numpy as np
import pandas as pd
import pytest
from designs.berkson_tables import PUBLISHED, TRUTH, run
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from support import assert_calibrated, covers, params

from sklearn_eiv import BerksonPolynomialRegressor
from sklearn_eiv._estimators.berkson.quadrature import log_likelihood
from sklearn_eiv.datasets import make_berkson
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning

METHODS = ["moments", "profile", "irls", "quasi", "ml"]
quiet = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")


def estimates(model):
    return np.append(params(model), [model.x_error_variance_, model.residual_variance_])


def paper_matrix(size, variance):
    """The matrix of (2.3) and (2.5)."""
    matrix = np.zeros((size, size))
    for j in range(size):
        for k in range(0, j + 1, 2):
            matrix[j, j - k] = comb(j, k) * special.factorial2(max(k - 1, 1)) * variance ** (k // 2)
    return matrix


def conditional_mean(curve, x, variance):
    return Polynomial(curve.coef @ paper_matrix(len(curve.coef), variance))(x)


def true_curve(observed, variance):
    return Polynomial(observed @ np.linalg.inv(paper_matrix(len(observed), variance)))


def paper_step(x, y, observed, weights):
    """Minimise (3.2) or (4.2) by brute force, and apply (3.3)."""

    def criterion(variance):
        gap = y**2 - conditional_mean(true_curve(observed, variance) ** 2, x, variance)
        return weights @ (gap - gap.mean()) ** 2

    start = min(np.linspace(0, 3, 61), key=criterion)
    variance = optimize.minimize_scalar(criterion, (start - 0.05, start, start + 0.05), tol=1e-12).x
    curve, mean = true_curve(observed, variance), Polynomial(observed)(x)
    added = conditional_mean(curve**2, x, variance) - mean**2
    return curve, variance, max(np.mean((y - mean) ** 2 - added), 0)


@pytest.mark.parametrize("coef", [(2, 1), (1, -1, 0.4)], ids=["quadratic", "cubic"])
def test_profile_and_irls_equal_the_papers_steps(coef):
    X, y = make_berkson(2000, coef=coef, x_error_variance=0.2, residual_variance=4, random_state=0)
    x, degree = X[:, 0], len(coef)
    curve, s, tau = paper_step(x, y, np.polyfit(x, y, degree)[::-1], np.ones(len(x)))
    model = BerksonPolynomialRegressor(degree=degree, method="profile").fit(X, y)
    assert_allclose(estimates(model), [*curve.coef, s, tau], rtol=1e-5)
    with pytest.warns(ConvergenceWarning):
        start = BerksonPolynomialRegressor(degree=degree, method="irls", max_iter=1).fit(X, y)
    assert_allclose(start.conf_int(), model.conf_int())
    for max_iter in 2, 3:
        first, second, fourth = (conditional_mean(curve**k, x, s) for k in (1, 2, 4))
        W, U = second - first**2 + tau, fourth - second**2 + 2 * tau**2 + 4 * tau * second
        curve, s, tau = paper_step(x, y, np.polyfit(x, y, degree, w=W**-0.5)[::-1], 1 / U)
        with pytest.warns(ConvergenceWarning):
            model.set_params(method="irls", max_iter=max_iter).fit(X, y)
        assert_allclose(estimates(model), [*curve.coef, s, tau], rtol=1e-5)
        assert model.n_iter_ == max_iter


@quiet
@pytest.mark.parametrize("origin", [0.0, None])
def test_moments_equals_equation_2_8(origin):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        X, y = make_berkson(5000, x_error_variance=1, residual_variance=9, random_state=rng)
        X += 0.3
        x = X[:, 0] - (X.mean() if origin is None else 0)
        b, a = np.polyfit(x, y, 2)[::-1], np.polyfit(x, y**2, 4)[::-1]
        s = max((a[2] - 2 * b[0] * b[2] - b[1] ** 2) / (4 * b[2] ** 2), 0)
        found.append([s, max(a[0] - conditional_mean(true_curve(b, s) ** 2, 0, s), 0)])
        model = BerksonPolynomialRegressor(method="moments", origin=origin).fit(X, y)
        assert_allclose(estimates(model)[-2:], found[-1], rtol=1e-7)
    assert np.all(found, axis=1).any()


@pytest.mark.parametrize("method", ["moments", "profile", "irls"])
@pytest.mark.parametrize("settings", ["normal", "uniform", "chi2"])
def test_published_tables(settings, method):
    values, _ = run(settings, 1000, method, 150)
    mean, std = PUBLISHED[settings, 1000, method]
    # Both the paper's 300 runs and these 150 have Monte Carlo error.
    error = np.sqrt(std**2 / 300 + values.var(axis=0) / 150)
    assert (np.abs(values.mean(axis=0) - mean) < 4 * error).all()
    assert_allclose(values.std(axis=0)[1:3], std[1:3], rtol=0.3)


@quiet
@pytest.mark.parametrize("settings", ["normal", "uniform", "chi2"])
def test_our_methods_beat_the_papers_best_and_cover(settings):
    """A short form of benchmarks/berkson_tables.py, on the variance with the clearer margin."""
    best = PUBLISHED[settings, 1000, "irls"][1]
    for method, runs, variance, share in ("quasi", 300, 3, 1), ("ml", 40, 4, 0.33):
        rng, values, limits = np.random.default_rng(0), [], []
        model = BerksonPolynomialRegressor(method=method)
        for _ in range(runs):
            model.fit(*make_berkson(1000, settings=settings, random_state=rng))
            values.append(estimates(model))
            limits.append(model.conf_int())
        assert np.std(values, axis=0)[variance] < share * best[variance]
        assert_calibrated(limits, TRUTH[:3])


def dense_log_likelihood(t, y, f, s, tau):
    u = np.linspace(t - 12 * s**0.5, t + 12 * s**0.5, 400_001)
    terms = stats.norm.logpdf(u, t, s**0.5) + stats.norm.logpdf(y, Polynomial(f)(u), tau**0.5)
    return special.logsumexp(terms) + np.log(u[1] - u[0])


@pytest.mark.parametrize(
    ("f", "s", "tau"),
    [
        ([3, 2, 1], 0.5, 0.5),
        ([0, 5, 40], 0.5, 0.01),
        ([0, -3, 0, 1], 1.0, 0.001),
        ([0, 0, 0, 2], 0.3, 0.01),
        ([0, 0, -8, 0, 2], 1.0, 0.05),
        (np.polynomial.chebyshev.cheb2poly([0] * 10 + [1]) / 2.5 ** np.arange(11), 0.3, 0.002),
        ([1, 1, 0.01], 1e-4, 4.0),
    ],
)
def test_quadrature_equals_a_dense_grid(f, s, tau):
    rng, f = np.random.default_rng(0), np.array(f, dtype=float)
    t = rng.uniform(-1.5, 1.5, 14)
    y = Polynomial(f)(t + rng.normal(0, s**0.5, 14)) + rng.normal(0, tau**0.5, 14)
    y[:2] += 8 * tau**0.5 * np.array([-1, 1])
    y[2] = Polynomial(f)(0.0) - 3 * tau**0.5
    expected = [dense_log_likelihood(*row, f, s, tau) for row in zip(t, y, strict=True)]
    assert_allclose(log_likelihood(t, y, f, s, tau), expected, atol=1e-6, rtol=0)


def test_ml_is_the_maximum_and_its_covariance_the_inverse_information():
    X, y = make_berkson(400, random_state=0)
    model = BerksonPolynomialRegressor(method="ml", cov_type="model").fit(X, y)
    best, step = estimates(model), 1e-3 * np.eye(5)

    def total(p):
        return log_likelihood(X[:, 0], y, p[:3], *p[3:]).sum()

    assert_allclose(model.log_likelihood(X, y), total(best))
    assert_allclose([total(best + h / 10) - total(best - h / 10) for h in step], 0, atol=1e-7)
    hessian = [
        [
            total(best + g + h) - total(best + g - h) - total(best - g + h) + total(best - g - h)
            for g in step
        ]
        for h in step
    ]
    covariance = np.linalg.inv(-np.array(hessian) / 4e-6) * 400 / 397
    assert_allclose(model.covariance_, covariance[:3, :3], rtol=2e-3)
    stderrs = model.x_error_variance_stderr_, model.residual_variance_stderr_
    assert_allclose(stderrs, np.sqrt(covariance.diagonal()[3:]), rtol=2e-3)


@quiet
@pytest.mark.parametrize("cov_type", ["robust", "model"])
@pytest.mark.parametrize("method", METHODS[:4])
def test_standard_errors_match_the_spread(method, cov_type):
    rng, values, errors = np.random.default_rng(0), [], []
    model = BerksonPolynomialRegressor(method=method, cov_type=cov_type)
    for _ in range(150):
        x = rng.uniform(-3, 3, 4000)
        true = x + rng.normal(0, 0.7, 4000)
        model.fit(x[:, None], true**2 - 2 + rng.normal(0, 2, 4000))
        values.append(estimates(model))
        errors.append(
            [
                model.intercept_stderr_,
                *model.coef_stderr_,
                model.x_error_variance_stderr_,
                model.residual_variance_stderr_,
            ]
        )
    # A standard deviation from 150 runs is good to 6%.
    assert_allclose(np.mean(errors, axis=0), np.std(values, axis=0), rtol=0.2)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("coef", [(1, -1, 0.5), (1, -2, 0.3, 0.4)], ids=["cubic", "quartic"])
def test_higher_degrees_with_a_covariate(coef, method):
    rng, n = np.random.default_rng(0), 10_000 if method == "ml" else 200_000
    frame = pd.DataFrame({"batch": rng.normal(5, 1, n), "dose": rng.uniform(-2, 2, n)})
    frame["batch"] += frame["dose"]
    true = frame["dose"] + rng.normal(0, 0.3, n)
    y = Polynomial([2, *coef])(true) + 1.5 * frame["batch"] + rng.normal(0, 1, n)
    model = BerksonPolynomialRegressor(degree=len(coef), feature="dose", method=method).fit(
        frame, y
    )
    assert covers(model.conf_int(0.9999), [2, *coef, 1.5]).all()
    assert_allclose(estimates(model), [2, *coef, 1.5, 0.09, 1], atol=0.15)
    assert model.x_error_variance_ == pytest.approx(0.09, abs=0.01)
    assert list(model.term_names_[[0, 1, -1]]) == ["dose", "dose^2", "batch"]


@quiet
@pytest.mark.parametrize("method", METHODS[1:4])
def test_intervals_cover_for_a_quartic_with_a_covariate(method):
    rng, limits, n, curve = np.random.default_rng(0), [], 3000, Polynomial([2, 1, -2, 0.3, 0.4])
    model = BerksonPolynomialRegressor(degree=4, feature=1, method=method)
    for _ in range(120):
        dose = rng.uniform(-2, 2, n)
        batch = rng.normal(5 + dose)
        y = rng.normal(curve(rng.normal(dose, 0.3)) + 1.5 * batch)
        limits.append(model.fit(np.column_stack([batch, dose]), y).conf_int())
    assert_calibrated(limits, [*curve.coef, 1.5])


@quiet
@pytest.mark.parametrize("method", METHODS[1:])
def test_degree_ten(method):
    rng = np.random.default_rng(0)
    x, curve = rng.uniform(-1, 1, 5000), np.polynomial.Chebyshev([0, 1] + [0] * 8 + [0.3])
    y = curve(x + rng.normal(0, 0.01, 5000)) + rng.normal(0, 0.02, 5000)
    model = BerksonPolynomialRegressor(degree=10, method=method, predict_from="true").fit(
        x[:, None], y
    )
    grid = np.linspace(-0.95, 0.95, 50)
    assert_allclose(model.predict(grid[:, None]), curve(grid), atol=0.02)
    assert abs(model.x_error_variance_ - 1e-4) < 4 * model.x_error_variance_stderr_


@quiet
def test_reference_steam():
    case, table = load_case("steam_berkson_cubic")
    model = BerksonPolynomialRegressor(degree=3, x_error_variance=9, method="profile")
    model.fit(*xy(case, table))
    check(
        case,
        params=params(model),
        naive_params=np.append(model.naive_intercept_, model.naive_coef_),
    )
    assert (model.x_error_variance_, model.x_error_variance_stderr_) == (9, 0)


@quiet
@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")
@pytest.mark.parametrize("method", METHODS)
def test_settings_far_from_zero_lose_nothing(method):
    X, y = make_berkson(1000, random_state=0)
    near, far = (
        BerksonPolynomialRegressor(method=method, predict_from="true").fit(settings, y)
        for settings in (X, 2000 + 2 * X)
    )
    assert_allclose(far.x_error_variance_, 4 * near.x_error_variance_, rtol=1e-8)
    assert_allclose(far.predict_interval(2000 + 2 * X), near.predict_interval(X), rtol=1e-7)


@pytest.mark.parametrize("method", ["quasi", "ml"])
def test_only_our_methods_ignore_the_origin_of_y(method):
    X, y = make_berkson(1000, random_state=0)
    first, second = (BerksonPolynomialRegressor(method=method).fit(X, y + c) for c in (0, 1e4))
    assert_allclose(estimates(second) - [1e4, 0, 0, 0, 0], estimates(first), rtol=1e-7)


SETTINGS = np.array([[-1.0], [0.0], [2.0]])


@pytest.fixture(scope="module")
def quadratic():
    return BerksonPolynomialRegressor().fit(*make_berkson(20_000, random_state=0))


def test_predictions_are_the_mean_of_the_true_curve_over_the_error(quadratic):
    true = Polynomial(params(quadratic))
    observed = Polynomial([quadratic.observed_intercept_, *quadratic.observed_coef_])
    x = SETTINGS[:, 0]
    assert_allclose(observed(x), conditional_mean(true, x, quadratic.x_error_variance_))
    assert_allclose(quadratic.predict(SETTINGS), observed(x))


def test_new_settings_may_have_another_error(quadratic):
    true = Polynomial(params(quadratic))
    x = SETTINGS[:, 0]
    assert_allclose(quadratic.predict(SETTINGS, x_error_std=0), true(x))
    assert_allclose(quadratic.predict(SETTINGS, x_error_std=2), conditional_mean(true, x, 4))


def test_intervals_of_new_readings_widen_with_the_slope(quadratic):
    half = np.diff(quadratic.predict_interval(SETTINGS, kind="observation"))[:, 0] / 2
    # The expected widths use the true parameters, and the model its estimates.
    assert_allclose(half / 1.96, np.sqrt(1 + 0.5 * (2 + 2 * SETTINGS[:, 0]) ** 2), rtol=0.03)


def test_the_band_of_the_true_curve_at_zero_is_the_intercepts_interval(quadratic):
    model = copy.copy(quadratic).set_params(predict_from="true")
    assert_allclose(model.predict_interval(SETTINGS)[1], model.conf_int()[0])


def test_a_line_cannot_separate_the_variances():
    X, y = make_berkson(500, coef=[2], random_state=0)
    with pytest.warns(IdentificationWarning, match="cannot be told apart"):
        model = BerksonPolynomialRegressor(degree=1).fit(X, y)
    assert_allclose(params(model), np.polyfit(X[:, 0], y, 1)[::-1])
    assert np.isnan(model.x_error_variance_stderr_) and np.isfinite(model.coef_stderr_).all()
    known = BerksonPolynomialRegressor(degree=1, x_error_variance=0.25).fit(X, y)
    assert_allclose(known.residual_variance_, model.residual_variance_ - 0.25 * known.coef_[0] ** 2)


@quiet
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_flat_curve_is_reported(method):
    X, y = make_berkson(500, coef=[2], random_state=0)
    with pytest.warns(IdentificationWarning, match="too flat"):
        model = BerksonPolynomialRegressor(method=method).fit(X, y)
    assert np.isfinite(estimates(model)).all()


@quiet
def test_too_few_settings_for_the_method():
    rng = np.random.default_rng(0)
    x = rng.choice([-2.0, 0, 1, 2], 3000)
    y = (x + rng.normal(0, 0.3, 3000)) ** 2 + rng.normal(0, 0.5, 3000)
    assert BerksonPolynomialRegressor().fit(x[:, None], y).x_error_variance_ == pytest.approx(
        0.09, 0.2
    )
    for options, needed in ({"method": "moments"}, 5), ({"degree": 4}, 5):
        with pytest.warns(IdentificationWarning, match=f"needs {needed} .* there are 4"):
            model = BerksonPolynomialRegressor(**options).fit(x[:, None], y)
        assert_allclose(model.coef_, model.naive_coef_)


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_variance_of_zero_is_on_the_boundary(method):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 2000)
    y = x**2 - 1 + rng.normal(size=2000) / (1 + x**2)  # scatter falls as the slope grows
    with pytest.warns(
        ErrorModelWarning, match="x_error_variance_ is estimated at 0, on the boundary"
    ):
        model = BerksonPolynomialRegressor(method=method).fit(x[:, None], y)
    assert (model.x_error_variance_, model.on_boundary_) == (0, ["x_error_variance_"])
    assert "boundary" in str(model.summary())
    assert np.isfinite(model.coef_stderr_).all()


def test_covariates_must_be_exact():
    X, y = make_berkson(100, random_state=0)
    with pytest.raises(ValueError, match="Covariates must be exact"):
        BerksonPolynomialRegressor(x_error_variance=[0.1, 0.1]).fit(np.hstack([X, X**3]), y)


@quiet
def test_ml_on_the_boundary_has_the_errors_of_quasi():
    X, y = make_berkson(500, x_error_variance=0.1, residual_variance=1e-8, random_state=0)
    ml, quasi = (BerksonPolynomialRegressor(method=m).fit(X, y) for m in ("ml", "quasi"))
    assert ml.on_boundary_ == ["residual_variance_"]
    # They are carried to the true curve at each method's own estimate.
    assert_allclose(ml.covariance_.diagonal(), quasi.covariance_.diagonal(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
@pytest.mark.parametrize(("shape", "least", "most"), [(1e9, 0, 3), (4, 51, 60)])
def test_skewed_errors_of_the_setting_are_reported(shape, least, most):
    warned = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        setting = rng.uniform(-3, 3, 1000)
        true = setting + 0.6 * (rng.gamma(shape, size=1000) - shape) / np.sqrt(shape)
        model = BerksonPolynomialRegressor().fit(setting[:, None], rng.normal(true + true**2, 0.7))
        warned += any("for normal errors" in text for text in model.warnings_)
    assert least <= warned <= most
