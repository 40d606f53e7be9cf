import tracemalloc
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from designs.slope_designs import TARGETS, draw
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support import assert_calibrated, covers, params, with_ones

from sklearn_eiv import CharacteristicFunctionSlope
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning

quiet = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")

# About one true model in fifty is reported, and these tests fit many.
by_chance = pytest.mark.filterwarnings("ignore:The scatter of y")


def literal_ratio(x, y, t1, t2, unit):
    def phi(a, b):
        return np.exp(unit * (a[..., None] * x + b[..., None] * y)).mean(axis=-1)

    return phi(t1, t2) / (phi(t1, 0 * t1) * phi(0 * t2, t2))


@pytest.mark.parametrize(("method", "unit"), [("characteristic", 1j), ("moment_generating", 1)])
def test_equals_the_papers_integral_over_the_rows(method, unit):
    X, y = draw("exponential", 0, n=300)
    model = CharacteristicFunctionSlope(
        method=method, weighting="uniform", region=0.6, cov_type=None
    )
    model.fit(X, y)
    units, x, y = y.std() / X.std(), (X[:, 0] - X.mean()) / X.std(), (y - y.mean()) / y.std()
    nodes, weights = np.polynomial.legendre.leggauss(14)
    t1, t2 = np.meshgrid(0.6 * nodes, 0.6 * nodes)

    def integral(values):
        return weights @ np.abs(values) ** 2 @ weights * 0.36

    def mirrored(b):
        return literal_ratio(x, y, b * t2, t1 / b, unit)

    def contrast(b):
        return integral(literal_ratio(x, y, t1, t2, unit) - mirrored(b))

    r = x @ y / 300
    best = optimize.minimize_scalar(contrast, bounds=(r, 1 / r), options={"xatol": 1e-10}).x
    assert_allclose(model.slope_bounds_, [r * units, units / r])
    assert_allclose(model.coef_, best * units, rtol=1e-4)
    assert_allclose(
        model.contrast_[::20],
        [contrast(b / units) for b in model.contrast_slopes_[::20]],
        rtol=1e-2,
    )
    if unit == 1j:
        edge, slopes = np.array(0.6), np.geomspace(r, 1 / r, 9)
        modulus = min(
            abs(np.exp(1j * edge * b * x).mean() * np.exp(1j * edge / b * y).mean()) for b in slopes
        )
        information = integral((mirrored(best + 1e-5) - mirrored(best - 1e-5)) / 2e-5)
        bound = 36 * 1.2**2 / (modulus**2 * information) / 300 * units**2
        assert_allclose(model.variance_bound_, bound, rtol=1e-2)


@quiet
@pytest.mark.parametrize("latent", TARGETS)
@by_chance
def test_error_and_choice_of_weighting(latent):
    """A short form of benchmarks/slope_designs.py. The error of 80 runs is good to 8%."""
    rng, model = np.random.default_rng(0), CharacteristicFunctionSlope(cov_type=None)
    slopes = [model.fit(*draw(latent, rng)).coef_[0] for _ in range(80)]
    assert np.sqrt(np.mean((np.array(slopes) - 2) ** 2)) < TARGETS[latent] * 1.16
    assert model.weighting_ == ("optimal" if latent in ("uniform", "bimodal") else "uniform")


@quiet
def test_intervals_cover_on_sorted_rows_with_a_covariate():
    rng, limits = np.random.default_rng(0), []
    for _ in range(150):
        covariate = rng.random(1000) < 0.3
        true = rng.exponential(1 + covariate) + covariate
        X = np.column_stack([covariate, true + rng.normal(0, 0.6, 1000)])
        y = 1 + 3 * covariate - 2 * true + rng.normal(0, 0.8, 1000)
        order = np.argsort(y)
        model = CharacteristicFunctionSlope(feature=1).fit(X[order], y[order])
        limits.append(model.conf_int())
    assert_calibrated(limits, [1, 3, -2])


@pytest.mark.parametrize("weighting", ["uniform", "optimal"])
@pytest.mark.parametrize("method", ["characteristic", "moment_generating"])
def test_consistent_with_skewed_and_laplace_errors(method, weighting):
    rng, n = np.random.default_rng(0), 200_000
    true = rng.beta(1, 3, n) * 5
    x, y = true + 0.5 * (rng.gamma(4, 0.5, n) - 2), 2 * true + rng.laplace(0, 0.5, n)
    model = CharacteristicFunctionSlope(method=method, weighting=weighting).fit(x[:, None], y)
    assert abs(model.coef_[0] - 2) < min(4 * model.coef_stderr_[0], 0.03)
    assert_allclose([model.x_error_variance_, model.residual_variance_], [0.25, 0.5], atol=0.06)
    assert_allclose(model.reliability_, true.var() / x.var(), atol=0.02)


@quiet
@pytest.mark.parametrize("weighting", ["uniform", "optimal"])
@by_chance
def test_moment_generating_intervals_cover(weighting):
    rng, limits, n = np.random.default_rng(0), [], 3000
    model = CharacteristicFunctionSlope(method="moment_generating", weighting=weighting)
    for _ in range(50):
        true = rng.beta(1, 3, n) * 5
        x, y = true + 0.5 * (rng.gamma(4, 0.5, n) - 2), 2 * true + rng.laplace(0, 0.5, n)
        limits.append(model.fit(x[:, None], y).conf_int())
    assert_calibrated(limits, [0, 2])


@quiet
@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
def test_moment_generating_function_does_not_overflow():
    rng = np.random.default_rng(0)
    true = rng.standard_cauchy(100_000)
    X, y = (true + rng.normal(size=100_000))[:, None], 2 * true + rng.normal(size=100_000)
    model = CharacteristicFunctionSlope(method="moment_generating").fit(X, y)
    assert_allclose(model.coef_, 2, atol=0.01)


def widened_bounds(x, y):
    """The outer 95% limits of the regressions of y on x and of x on y, for a positive slope."""
    forward, reverse = (
        sm.OLS(b, with_ones(a)).fit(cov_type="HC1", use_t=True).conf_int()[1, 0]
        for a, b in [(x, y), (y, x)]
    )
    return forward, 1 / reverse


@pytest.fixture(scope="module")
def fallbacks():
    """The model, x, y and warnings of those among 60 fits to normal x that are not identified."""
    rng = np.random.default_rng(0)
    fits = []
    for _ in range(60):
        true = rng.normal(5, 1, 1000)
        x = true + rng.exponential(0.6, 1000) - 0.6
        y = 2 * true + rng.laplace(0, 0.4, 1000)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = CharacteristicFunctionSlope().fit(x[:, None], y)
        if model.identification_pvalue_ <= 0.01:
            continue
        fits.append((model, x, y, caught))
    return fits


def test_normal_x_is_nearly_always_reported(fallbacks):
    assert len(fallbacks) >= 0.9 * 60
    for *_, caught in fallbacks:
        assert caught[0].category is IdentificationWarning
        assert "cannot be told from normal" in str(caught[0].message)


def test_normal_x_gets_the_naive_slope_and_no_standard_error(fallbacks):
    for model, *_ in fallbacks:
        assert_allclose(model.coef_, model.naive_coef_)
        assert np.isnan(model.coef_stderr_).all()


def test_normal_x_gets_the_widened_bounds_as_the_slopes_interval(fallbacks):
    for model, x, y, _ in fallbacks:
        low, high = model.slope_bounds_
        limits = model.conf_int()
        assert limits[1, 0] < low < high < limits[1, 1]
        assert_allclose(limits[1], widened_bounds(x, y))
        assert_array_equal(model.summary().lower, limits[:, 0])


def test_normal_x_gets_the_intercepts_of_the_two_extreme_lines(fallbacks):
    for model, x, y, _ in fallbacks:
        limits = model.conf_int()
        # The steepest line has the lowest intercept, as the mean of x is positive.
        lowest, highest = (y - slope * x for slope in limits[1, ::-1])
        half = stats.t.ppf(0.975, 998) * stats.sem([lowest, highest], axis=1, ddof=2)
        assert_allclose(limits[0], [lowest.mean() - half[0], highest.mean() + half[1]], atol=1e-3)


def test_the_intervals_for_normal_x_cover(fallbacks):
    for model, *_ in fallbacks:
        assert covers(model.conf_int(), [0, 2]).all()


def test_zero_slope_rule_warns_and_gives_bounds():
    rng = np.random.default_rng(0)
    true = rng.exponential(size=2000)
    X, noise = (true + rng.normal(0, 0.5, 2000))[:, None], rng.normal(size=2000)
    with pytest.warns(IdentificationWarning, match="weak real slope"):
        weak = CharacteristicFunctionSlope().fit(X, 0.12 * true + noise)
        none = CharacteristicFunctionSlope().fit(
            X, noise - np.polyfit(X[:, 0], noise, 1)[0] * X[:, 0]
        )
    assert weak.coef_[0] == 0
    assert 0 < weak.conf_int()[1, 0] < 0.12 < weak.conf_int()[1, 1] < np.inf
    assert_allclose(weak.conf_int()[1], widened_bounds(X[:, 0], 0.12 * true + noise))
    assert_array_equal(none.conf_int()[1], [-np.inf, np.inf])


@pytest.fixture(scope="module")
def free_slope():
    """The slope without bounds, on the table that the tests of bounds use."""
    return CharacteristicFunctionSlope().fit(*draw("exponential", 0)).coef_


far_from_zero = pytest.mark.filterwarnings("ignore:The contrast stays far")


@far_from_zero
def test_stated_bounds_are_the_range_that_is_searched(free_slope):
    X, y = draw("exponential", 0)
    model = CharacteristicFunctionSlope(slope_bounds=(-3, -1)).fit(X, -y)
    assert_allclose(model.slope_bounds_, (-3, -1))
    assert_allclose(model.contrast_slopes_[[0, -1]], (-3, -1))
    assert_allclose(model.coef_, -free_slope, atol=0.03)


@far_from_zero
def test_bounds_that_give_only_the_sign_change_nothing(free_slope):
    model = CharacteristicFunctionSlope(slope_bounds=(0, np.inf))
    assert_allclose(model.fit(*draw("exponential", 0)).coef_, free_slope)


@far_from_zero
def test_a_slope_at_the_end_of_the_bounds_is_reported():
    model = CharacteristicFunctionSlope(slope_bounds=(1, 1.7))
    with pytest.warns(IdentificationWarning, match="end of the bounds"):
        assert_allclose(model.fit(*draw("exponential", 0)).coef_, 1.7)


def test_errors_that_depend_on_x_are_reported():
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 4, 5000)
    with pytest.warns(ErrorModelWarning, match="far from zero"):
        CharacteristicFunctionSlope().fit(
            rng.normal(true, 0.3)[:, None], rng.normal(2 * true, 0.1 + true**2 / 8)
        )


def test_region_obeys_the_modulus_bound():
    X, y = draw("uniform", 0)
    with pytest.warns(UserWarning, match="min_modulus"):
        model = CharacteristicFunctionSlope(region=3, min_modulus=0.3, cov_type=None).fit(X, y)
    x, y = (X - X.mean()) / X.std(), (y - y.mean()) / y.std()
    corner = abs(np.exp(1j * model.region_ * x).mean() * np.exp(1j * model.region_ * y).mean())
    assert 0.3 <= corner < 0.45


def test_only_the_pilot_is_random():
    X, y = draw("exponential", 0, n=3000)
    first, second = (CharacteristicFunctionSlope(random_state=seed).fit(X, y) for seed in (0, 1))
    assert_array_equal(first.conf_int(), second.conf_int())
    pilots = [
        CharacteristicFunctionSlope(pilot_fraction=0.2, random_state=seed).fit(X, y).coef_[0]
        for seed in (0, 0, 1)
    ]
    assert pilots[0] == pilots[1] != pilots[2]
    assert_allclose(pilots, first.coef_[0], atol=0.06)
    with pytest.raises(ValueError, match="fewer than 10 rows"):
        CharacteristicFunctionSlope(pilot_fraction=0.001).fit(X, y)


@quiet
def test_counts_shrink_the_jackknife_as_repeats_do():
    X, y = draw("exponential", 0)
    once, fourfold = (CharacteristicFunctionSlope().fit(X, y, np.full(1000, w)) for w in (1, 4))
    assert_allclose(params(fourfold), params(once))
    assert_allclose(fourfold.coef_stderr_, once.coef_stderr_ / 2, rtol=0.02)


def test_memory_does_not_grow_with_the_rows():
    peaks = []
    for n in 30_000, 300_000:
        X, y = draw("exponential", 0, n)
        tracemalloc.start()
        CharacteristicFunctionSlope().fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    "options",
    [
        {"region": "wide"},
        {"region": 0},
        {"min_modulus": 1},
        {"slope_bounds": (2, 1)},
        {"pilot_fraction": 1},
        {"feature": 3},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CharacteristicFunctionSlope(**options).fit(*draw("exponential", 0))


@pytest.mark.parametrize("bounds", [(0, 1e9), (1e-9, np.inf), (0.1, 10)], ids=str)
def test_loose_bounds_change_little(bounds, free_slope):
    model = CharacteristicFunctionSlope(slope_bounds=bounds).fit(*draw("exponential", 0))
    assert_allclose(model.coef_, free_slope, atol=0.03)


def test_bounds_of_the_wrong_sign_are_refused():
    with pytest.raises(ValueError, match="opposite"):
        CharacteristicFunctionSlope(slope_bounds=(-3, -1)).fit(*draw("exponential", 0))


@quiet
def test_standard_errors_at_high_correlation():
    rng, limits = np.random.default_rng(0), []
    for _ in range(50):
        true = rng.uniform(-1.7, 1.7, 1000)
        model = CharacteristicFunctionSlope().fit(
            rng.normal(true, 0.03)[:, None], rng.normal(2 * true, 0.03)
        )
        limits.append(model.conf_int()[1])
    assert_calibrated(limits, 2)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
@pytest.mark.parametrize(("growth", "least", "most"), [(0, 0, 5), (0.3, 85, 100)])
def test_scatter_that_grows_with_x_is_reported(growth, least, most):
    warned = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        true = rng.exponential(size=1000)
        X, y = rng.normal(true, 0.6)[:, None], rng.normal(2 * true, 1 + growth * (true - 1))
        warned += bool(CharacteristicFunctionSlope(cov_type=None).fit(X, y).warnings_)
    assert least <= warned <= most
