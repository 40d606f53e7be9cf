"""The weighted estimator, (3.12) above degree 1, and intervals that follow the noise."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import params

from sklearn_eiv import MultiplicativeEIVRegressor
from sklearn_eiv.exceptions import ErrorModelWarning
from sklearn_eiv.noise import ClippedNormal

pytestmark = pytest.mark.filterwarnings("ignore:The corrected residual variance is negative")
LAW = stats.lognorm(0.25)


def moment(order):
    return np.exp(order**2 * 0.25**2 / 2)


def skewed(seed, n=1000, shape=1.0, law=LAW):
    rng = np.random.default_rng(seed)
    true = rng.lognormal(0, shape, n)
    return (true * law.rvs(n, random_state=rng))[:, None], rng.normal(1 + 2 * true), true


@pytest.mark.filterwarnings("ignore:The slopes change")  # as they do without the intercept
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("degree", "k"), [(1, 0.5), (2, 1.3)])
def test_the_literal_equations(degree, k, fit_intercept):
    X, y, _ = skewed(0, shape=0.5)
    exact, counts = np.random.default_rng(1).normal(size=1000), 1 + np.arange(1000) % 3
    t, power = X[:, 0], np.array([0, 1, 0, 2, 1, 0][: 3 * degree])
    Z = np.column_stack([t**0, t, exact, t * t, t * exact, exact**2])[:, : 3 * degree]
    Z, power = Z[:, int(not fit_intercept) :], power[int(not fit_intercept) :]
    divisor = moment(power[:, None] - k + power) / moment(power[:, None] - k)
    inverse = np.linalg.inv((Z.T * counts * t**-k) @ Z / divisor)
    expected = inverse @ (Z.T * counts * t**-k) @ y
    score = Z * (y[:, None] - (Z * expected) @ (1 / divisor).T) * t[:, None] ** -k @ inverse.T
    model = MultiplicativeEIVRegressor(
        noise={0: LAW}, degree=degree, weighting=k, fit_intercept=fit_intercept, cov_type="robust"
    ).fit(np.column_stack([t, exact]), y, counts)
    assert_allclose(params(model)[int(not fit_intercept) :], expected, rtol=1e-6)
    factor = counts.sum() / (counts.sum() - len(power))
    assert_allclose(model.covariance_, (score.T * counts) @ score * factor, rtol=1e-5)
    assert_array_equal(model.weighting_, [k, 0])


def test_auto_is_more_precise_on_skewed_columns_and_covers():
    errors, covered = [], []
    for seed in range(100):
        X, y, _ = skewed(seed)
        fits = [
            MultiplicativeEIVRegressor(noise=LAW, weighting=w).fit(X, y) for w in (None, "auto")
        ]
        errors.append([fit.coef_[0] - 2 for fit in fits])
        covered.append(np.prod(fits[1].conf_int()[1] - 2) < 0)
    hwang, weighted = np.linalg.norm(errors, axis=0)
    assert weighted < 0.6 * hwang
    assert np.mean(covered) > 0.89


def test_lazy_rows_give_the_same_fit():
    X, y, _ = skewed(0)
    model = MultiplicativeEIVRegressor(noise=LAW, weighting="auto")
    expected = model.fit(X, y).conf_int()
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(model.fit(da.from_array(X, 300), y).conf_int(), expected)


def test_a_column_that_is_not_positive_gets_no_weights():
    X, y, _ = skewed(0)
    X[0] = 0
    model = MultiplicativeEIVRegressor(noise=LAW, weighting="auto")
    assert_array_equal(model.fit(X, y).weighting_, [0])
    assert_array_equal(model.conf_int(), MultiplicativeEIVRegressor(noise=LAW).fit(X, y).conf_int())


@pytest.mark.parametrize(
    "law",
    [ClippedNormal(0.2, 0.05, 0.4), stats.uniform(1, 2), stats.randint(3, 7), stats.gamma(20)],
)
def test_other_laws_stay_unbiased(law):
    model = MultiplicativeEIVRegressor(noise=law, weighting=0.75)
    slopes = [model.fit(*skewed(seed, 20_000, law=law)[:2]).coef_[0] for seed in range(25)]
    assert abs(np.mean(slopes) - 2) < 3 * stats.sem(slopes) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_variance": 0.01}, "noise_variance does not give"),
        ({"noise": stats.norm(1, 0.1)}, "do not exist"),
        ({"noise": ClippedNormal(0.1)}, "do not exist"),
        ({"noise": stats.uniform(0, 2), "weighting": 1}, "do not exist"),
        ({"noise": LAW, "weighting": "best"}, "weighting must be"),
        ({"noise": LAW, "weighting": -1}, "weighting"),
        ({"noise": LAW, "cov_type": "model"}, "only the sandwich"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        MultiplicativeEIVRegressor(**{"weighting": "auto", **options}).fit(*skewed(0)[:2])


def test_a_curve_is_not_fitted_by_its_small_values():
    X, y, true = skewed(0, shape=0.5)
    model = MultiplicativeEIVRegressor(noise=LAW, weighting="auto").fit(X, y + 5 * true**2)
    assert "no weights were used" in str(model.summary())
    assert_array_equal(model.weighting_, [0])
    with pytest.warns(ErrorModelWarning, match="slopes change with the weights"):
        model.set_params(weighting=1).fit(X, y + 5 * true**2)


def test_weighting_has_no_partial_fit():
    with pytest.raises(ValueError, match="no partial_fit"):
        MultiplicativeEIVRegressor(noise=LAW, weighting=1).partial_fit(*skewed(0)[:2])


@pytest.mark.parametrize("shared", [True, False])
def test_the_model_covariance_of_a_polynomial_is_the_sandwichs_limit(shared):
    rng, law = np.random.default_rng(0), stats.uniform(0.7, 0.7)
    true = rng.uniform([1, -1, -2], [3, 2, 2], (200_000, 3))
    y = rng.normal(true[:, 0] ** 2 - true[:, 0] * true[:, 1] + true[:, 1] * true[:, 2], 0.5)
    true[:, :2] *= law.rvs((len(y), 1 if shared else 2), random_state=rng)
    noise = [([0, 1], law)] if shared else {0: law, 1: law}
    fits = [
        MultiplicativeEIVRegressor(noise=noise, degree=2, cov_type=kind).fit(true, y)
        for kind in ("model", "robust")
    ]
    assert_allclose(fits[0].coef_stderr_, fits[1].coef_stderr_, rtol=0.03)


def test_factors_that_are_correlated_between_columns():
    rng, covariance = np.random.default_rng(0), np.array([[0.04, -0.02], [-0.02, 0.03]])
    true = rng.uniform(1, 5, (50_000, 2))
    X = true * rng.multivariate_normal([1, 1], covariance, len(true))
    model = MultiplicativeEIVRegressor(noise_variance=covariance).fit(X, rng.normal(true @ [2, 1]))
    assert (np.abs(model.coef_ - [2, 1]) < 3 * model.coef_stderr_).all()


def test_new_observations_are_covered_in_every_tenth_of_x():
    law, covered = ClippedNormal(0.2), []
    model = MultiplicativeEIVRegressor(noise=law, predict_from="observed")
    for seed in range(30):
        X, y, true = skewed(seed, 4000, 0.7, law)
        lower, upper = (
            model.fit(X[:1000], y[:1000]).predict_interval(X[1000:], kind="observation").T
        )
        inside = (lower < y[1000:]) & (y[1000:] < upper)
        covered.append([inside[np.argsort(by[1000:])].reshape(10, -1) for by in (X[:, 0], true)])
    assert np.mean(covered, axis=(0, 3)).min() > 0.9
    assert np.mean(covered) < 0.97
