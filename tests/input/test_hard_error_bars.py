"""Error bars of the kinds in public bug reports, and against oracles in 60 digits."""

import re
from functools import partial

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import PoissonRegressor, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import params

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import ErrorModelError, IdentificationWarning, InputWarning
from sklearn_eiv.inference import bootstrap


def column(*values):
    return np.array(values, dtype=float).reshape(-1, 1)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_slope_that_the_data_cannot_tell(unit):
    x = np.arange(61.0)
    with pytest.warns(IdentificationWarning, match="do not bound the slope"):
        model = eiv.YorkRegressor().fit(
            unit * x[:, None], 17 * x % 61, x_error_std=17 * unit, y_error_std=17
        )
    lower, upper = model.conf_int()[1]
    assert lower < 0 < upper


@pytest.mark.parametrize("least", [1e-5, 1e-9, 1e-14, 1e-100])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_bars_of_very_different_sizes(least, order):
    y, bars = np.array([[5, 7.9, 9.6, 11.2, 12.6, 14.1], [least, 0.2, 0.2, 0.3, 0.5, 0.8]])
    model = eiv.YorkRegressor().fit(column(range(6))[order], y[order], y_error_std=bars[order])
    assert_allclose([model.coef_[0], model.coef_stderr_[0]], [2.139411, 0.055211], atol=5e-7)


@pytest.mark.filterwarnings("ignore:The scatter is estimated at 0")
def test_data_over_many_decades():
    x, y = 2 * 10.0 ** column(range(6)), np.array([3.1, 28.4, 322, 2890, 31200, 287000])
    model = eiv.IntrinsicScatterRegressor().fit(x, y, x_error_std=0.03 * x, y_error_std=0.04 * y)
    assert_allclose(params(model), [0.1036, 1.49079], atol=5e-5)
    assert model.scatter_std_ == 0


def test_known_bars_need_no_degrees_of_freedom():
    bars = {"x_error_std": column(0.1, 0.2), "y_error_std": [0.1, 0.3]}
    model = eiv.YorkRegressor().fit(column(1, 3), [2, 5], **bars)
    assert_allclose([model.coef_[0], model.coef_stderr_[0]], [1.5, 0.230489], atol=5e-7)
    assert np.isfinite(model.conf_int()).all()
    assert "x0" in str(model.summary())


def test_an_exact_row_that_every_line_fits():
    x, y = column(range(4)), np.array([0, 2.9, 3.6, 6.4])
    model = eiv.YorkRegressor(fit_intercept=False)
    model.fit(x, y, x_error_std=0.02 * x, y_error_std=0.03 * y)
    assert_allclose(model.coef_, 2.179733, atol=5e-7)


def exposed_counts():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(200, 1))
    return true + rng.normal(0, 0.3, true.shape), rng.poisson(50 * np.exp(0.5 * true[:, 0])) / 50


def test_simex_warns_that_an_exposure_is_not_a_count():
    X, rate = exposed_counts()
    model = eiv.SimexRegressor(PoissonRegressor(alpha=0), x_error_variance=0.09, random_state=0)
    with pytest.warns(InputWarning, match="reads sample_weight as counts.* EIVRegressor"):
        model.fit(X, rate, np.full(200, 50))


def test_the_wrapper_takes_an_exposure_as_a_weight():
    X, rate = exposed_counts()
    model = eiv.EIVRegressor(PoissonRegressor(alpha=0), x_error_variance=0.09, random_state=0)
    assert_allclose(model.fit(X, rate, np.full(200, 50)).coef_, 0.5, atol=0.07)


def test_the_bootstrap_needs_clusters_to_keep_an_exposure_with_its_row():
    X, rate = exposed_counts()
    model = eiv.EIVRegressor(
        PoissonRegressor(alpha=0), x_error_variance=0.09, n_draws=2, random_state=0
    )
    resample = partial(bootstrap, model, X, rate, method="percentile", random_state=0)
    with pytest.warns(InputWarning, match="resample whole rows with clusters"):
        resample(n_resamples=2, sample_weight=np.geomspace(20, 90, 200))
    whole = resample(n_resamples=40, sample_weight=np.full(200, 50), clusters=np.arange(200))
    assert_allclose(whole.stderr[1], 0.0229, rtol=0.35)


@pytest.mark.filterwarnings("ignore:The scatter is estimated at 0")
@pytest.mark.parametrize("kind", [eiv.YorkRegressor, eiv.IntrinsicScatterRegressor])
@pytest.mark.parametrize("huge", [1e9, 1e22, 1e30])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_huge_bar_switches_its_row_off(kind, huge, axis):
    rng, true = np.random.default_rng(0), np.linspace(0, 10, 20)
    X, y = column(true + rng.normal(0, 0.2, 20)), 1 + 2 * true + rng.normal(0, 0.5, 20)
    bars = np.tile([[0.2], [0.5]], 20)
    bars[axis, 10] = huge
    model = kind().fit(X, y, x_error_std=bars[0], y_error_std=bars[1])
    rest = kind().fit(np.delete(X, 10, 0), np.delete(y, 10), x_error_std=0.2, y_error_std=0.5)
    assert_allclose(model.coef_, rest.coef_, rtol=1e-3)
    assert_allclose(model.coef_stderr_, rest.coef_stderr_, rtol=0.02)


def test_weights_that_are_not_whole_numbers():
    X, y = exposed_counts()
    model, weight = eiv.AdditiveEIVRegressor(x_error_variance=0.09), np.geomspace(20, 90, 200)
    with pytest.warns(InputWarning, match="not 200.* weight_type='sampling'"):
        counted = model.fit(X, y, weight).coef_stderr_
    assert model.set_params(weight_type="sampling").fit(X, y, weight).coef_stderr_ > 5 * counted


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_advice_on_too_much_scatter_can_be_followed(fit_intercept):
    rng = np.random.default_rng(0)
    true = rng.uniform(1, 9, (200, 1))
    X, y = true + rng.normal(0, 0.1, true.shape), 2 * true[:, 0] + rng.normal(size=200)
    bars = {"x_error_std": 0.1, "y_error_std": 0.1}
    text = str(eiv.YorkRegressor(fit_intercept=fit_intercept).fit(X, y, **bars).summary())
    advised = re.findall(r"\b[A-Z]\w+Regressor", text.partition("The points scatter")[2])
    assert advised
    for name in advised:
        options = {} if fit_intercept else {"fit_intercept": False}
        assert_allclose(getattr(eiv, name)(**options).fit(X, y, **bars).coef_, 2, atol=0.1)


@pytest.mark.parametrize("kind", [eiv.YorkRegressor, eiv.IntrinsicScatterRegressor])
def test_two_targets_are_named_as_the_cause(kind):
    X, y = exposed_counts()
    with pytest.raises(ValueError, match="one target"):
        kind().fit(X, np.c_[y, y], x_error_std=0.3, y_error_std=np.full((200, 2), 0.1))


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")
@pytest.mark.parametrize("load", [load_breast_cancer, load_diabetes])
def test_correct_errors_on_correlated_columns_are_not_blamed(load):
    X, y = load(return_X_y=True, as_frame=True)
    stated, messages = {"x_error_variance": X.var() / 4}, []
    for seed in range(6):
        noisy = X + np.random.default_rng(seed).normal(0, X.std() / 2, X.shape)
        try:
            eiv.AdditiveEIVRegressor(**stated).fit(noisy, y)
        except ErrorModelError as error:
            messages.append(str(error))
            fuller = eiv.AdditiveEIVRegressor(**stated, small_sample_correction=True)
            assert np.isfinite(fuller.fit(noisy, y).coef_).all()
            penalised = eiv.EIVRegressor(make_pipeline(StandardScaler(), RidgeCV()), **stated)
            assert penalised.set_params(random_state=0).fit(noisy, y).score(X, y) > 0.4
            net = eiv.ElasticNetEIVRegressorCV(l1_ratio=0, alphas=20, **stated)
            assert net.fit(noisy, y).score(X, y) > 0.4
    assert messages
    for message in messages:
        assert re.search("a correct statement can do that.* small_sample.*ElasticNetEIV", message)
        assert "squared twice" not in message


def spread_bars(seed, n):
    """A line, with bars on both axes that span twelve decades."""
    rng = np.random.default_rng(seed)
    true, (sx, sy) = rng.uniform(0, 10, n), 10 ** rng.uniform(-12, 0, (2, n))
    return true + sx * rng.normal(size=n), 1 + 2 * true + sy * rng.normal(size=n), sx, sy


def exact_york(x, y, sx, sy):
    """York's iteration and standard error (2004, equations 13), from the true slope."""
    x, y, sx, sy = (np.array([mp.mpf(v) for v in own]) for own in (x, y, sx, sy))
    slope = mp.mpf(2)
    for _ in range(30):
        w = 1 / (sy**2 + slope**2 * sx**2)
        u, v = x - w @ x / w.sum(), y - w @ y / w.sum()
        shift = w * (u * sy**2 + slope * v * sx**2)
        slope = (w * shift) @ v / ((w * shift) @ u)
    return float(slope), float((w @ (shift - w @ shift / w.sum()) ** 2) ** -0.5)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(seed=st.integers(0, 9999), n=st.integers(4, 30))
def test_york_with_bars_over_twelve_decades(seed, n):
    x, y, sx, sy = spread_bars(seed, n)
    model = eiv.YorkRegressor().fit(x[:, None], y, x_error_std=sx[:, None], y_error_std=sy)
    with mp.workdps(60):
        slope, stderr = exact_york(x, y, sx, sy)
    assert abs(model.coef_[0] - slope) < 0.01 * stderr
    assert_allclose(model.coef_stderr_[0], stderr, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(seed=st.integers(0, 9999))
def test_additive_with_bars_over_twelve_decades(seed):
    x, y, sx, sy = spread_bars(seed, 30)
    model = eiv.AdditiveEIVRegressor().fit(x[:, None], y, x_error_std=sx[:, None], y_error_std=sy)
    with mp.workdps(60):
        x, y, sx = (np.array([mp.mpf(v) for v in own]) for own in (x, y, sx))
        x -= x.mean()
        assert_allclose(model.coef_[0], float(x @ y / (x @ x - sx @ sx)), rtol=1e-12)


@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(seed=st.integers(0, 9999))
def test_scatter_with_bars_over_twelve_decades(seed):
    """The fit is a stationary point of the likelihood, written out for one predictor."""
    x, y, sx, sy = spread_bars(seed, 30)
    y += np.random.default_rng(seed + 1).normal(0, 0.5, 30)
    model = eiv.IntrinsicScatterRegressor().fit(
        x[:, None], y, x_error_std=sx[:, None], y_error_std=sy
    )

    def deviance(*point):
        a, b, scatter, mean, variance = point
        total = 0
        for u, v, vx, vy in zip(x, y, sx**2, sy**2, strict=True):
            kept = variance / (variance + vx)
            left = scatter**2 + vy + b**2 * kept * vx
            residual = v - a - b * (mean + kept * (u - mean))
            total += mp.log(left * (variance + vx)) + residual**2 / left
            total += (u - mean) ** 2 / (variance + vx)
        return total

    found = [*params(model), model.scatter_std_]
    found += [model.latent_mean_[0], model.latent_covariance_[0, 0]]
    with mp.workdps(60):
        for order in np.eye(5, dtype=int):
            slope, bend = (mp.diff(deviance, found, tuple(k * order)) for k in (1, 2))
            assert abs(slope) < 1e-4 * mp.sqrt(bend)
