import dask.array as da
import numpy as np
import pytest
from designs.comparison import readings
from numpy.testing import assert_allclose
from support import assert_calibrated, params

from sklearn_eiv import YorkRegressor
from sklearn_eiv.exceptions import ErrorModelWarning
from sklearn_eiv.inspection import FitDisplay

SHARES = {"x_relative_error": 0.15, "y_relative_error": 0.03}


def draw(n=100, seed=0):
    return readings(np.random.default_rng(seed), n, (0.15, 0.03), line=(2, 1))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("options", [{}, {"absolute_errors": False}, {"cov_type": "hc3"}], ids=str)
def test_the_bars_are_those_of_the_fitted_true_values(options, correlated):
    (X, y), own = draw(), {"xy_error_corr": 0.4} if correlated else {}
    model = YorkRegressor(**SHARES, **options, tol=1e-15).fit(X, y, **own)
    true = model.estimate_latent(X, y, **own)
    bars = {"x_error_std": 0.15 * true, "y_error_std": 0.03 * model.predict(true)}
    plain = YorkRegressor(**options).fit(X, y, **bars, **own)
    assert_allclose(model.conf_int(), plain.conf_int(), rtol=1e-6)
    assert_allclose(model.chi2_, plain.chi2_, rtol=1e-6)
    residuals = model.standardized_residuals(X, y, **own)
    assert_allclose(residuals, plain.standardized_residuals(X, y, **bars, **own), atol=1e-5)
    shown = [
        FitDisplay.from_estimator(m, X, y, plot=False, **b, **own)
        for m, b in ((model, {}), (plain, bars))
    ]
    assert_allclose(shown[0].x_std, shown[1].x_std, rtol=1e-6)


def test_other_columns_keep_their_own_errors():
    (X, y), rng = draw(), np.random.default_rng(1)
    z = rng.normal(size=100)
    X, y, std = np.c_[X, rng.normal(z, 0.3)], y + z, rng.uniform(0.5, 1, 100)
    model = YorkRegressor(x_relative_error={0: 0.15}, x_error_variance={1: 0.09}, tol=1e-15)
    true = model.fit(X, y, y_error_std=std).estimate_latent(X, y, y_error_std=std)
    plain = YorkRegressor().fit(X, y, x_error_std=true * [0.15, 0] + [0, 0.3], y_error_std=std)
    assert_allclose(model.conf_int(), plain.conf_int(), rtol=1e-6)
    assert "Relative error: x0 0.15; mean error variance: x1 0.09, y" in str(model.summary())


def test_weights_and_dask():
    (X, y), counts = draw(), np.arange(100) % 3
    expected = YorkRegressor(**SHARES).fit(X.repeat(counts, axis=0), y.repeat(counts)).conf_int()
    lazy = [da.from_array(own, 40) for own in (X, y, counts)]
    for rows in (X, y, counts), lazy:
        assert_allclose(YorkRegressor(**SHARES).fit(*rows).conf_int(), expected, rtol=1e-4)


def test_intervals_cover():
    rng, model, limits, truths = np.random.default_rng(0), YorkRegressor(**SHARES), [], []
    for seed in range(100):
        model.fit(*draw(100, seed))
        limits.append([*model.conf_int(), *model.predict_interval([[2], [40]], kind="observation")])
        truths.append([2, 1, *rng.normal([4, 42], [0.12, 1.26])])
    assert_calibrated(limits, truths)


@pytest.mark.parametrize("n", [100, 5000])
def test_bars_from_the_readings_are_warned_of_if_they_matter(n):
    X, y = draw(n)
    bars = {"x_error_std": (0.15 * X).round(2), "y_error_std": 0.03 * y}
    with pytest.warns(
        ErrorModelWarning, match=r"x_relative_error=0\.15 and y_relative_error=0\.03"
    ):
        biased = YorkRegressor().fit(X, y, **bars)
    assert biased.coef_ > YorkRegressor(**SHARES).fit(X, y).coef_ + biased.coef_stderr_
    X, y = readings(np.random.default_rng(0), n, (0.002, 0.001))
    small = YorkRegressor().fit(X, y, x_error_std=0.002 * X, y_error_std=0.001 * y)
    right = YorkRegressor(x_relative_error=0.002, y_relative_error=0.001).fit(X, y)
    assert (np.abs(params(small) - params(right)) < np.sqrt(right.covariance_.diagonal()) / 2).all()


@pytest.mark.parametrize(
    ("options", "errors", "message"),
    [
        ({"x_relative_error": 5}, {}, "5% is 0.05"),
        ({"y_relative_error": -0.1}, {}, "y_relative_error is a standard deviation"),
        ({**SHARES, "x_error_variance": 1}, {}, "x_error_variance and x_relative_error"),
        (SHARES, {"y_error_std": 1}, "y_relative_error and y_error_std"),
        (SHARES, {"error_cov": np.tile(np.eye(2), (100, 1, 1))}, "x_relative_error and error_cov"),
        ({"x_relative_error": 0.1}, {"xy_error_corr": 0.5}, "needs the sizes of both"),
    ],
)
def test_bad_statements(options, errors, message):
    with pytest.raises(ValueError, match=message):
        YorkRegressor(**options).fit(*draw(), **errors)


def test_only_columns_with_relative_errors_must_be_positive():
    X, y = draw()
    with pytest.raises(ValueError, match=r"'x0' has \d+ that are not positive"):
        YorkRegressor(**SHARES).fit(X - 10, y)
    model = YorkRegressor(x_relative_error=0.15, y_error_variance=1)
    falling = model.fit(X, -y).coef_
    assert_allclose(falling, -model.fit(X, y).coef_, rtol=1e-6)
