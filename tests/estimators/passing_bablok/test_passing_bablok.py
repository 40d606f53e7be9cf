from fractions import Fraction
from itertools import combinations
from math import ceil, floor, inf

import numpy as np
import pytest
from designs.comparison import readings
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import check, load_case, xy
from scipy import stats
from support import covers, params

from sklearn_eiv import PassingBablokRegressor
from sklearn_eiv._estimators.passing_bablok.slopes import Slopes
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning, UnavailableError

any_warning = pytest.mark.filterwarnings("ignore::UserWarning")


def literal(x, y):
    """The slope and its 95% limits, from every pair of whole numbers, as the paper says."""
    pairs = [(int(x[j] - x[i]), int(y[j] - y[i])) for i, j in combinations(range(len(x)), 2)]
    slopes = sorted(Fraction(dy, dx) if dx else inf for dx, dy in pairs if dy != -dx)
    n, shift = len(x), sum(slope < -1 for slope in slopes)
    width = round(stats.norm.ppf(0.975) * np.sqrt(n * (n - 1) * (2 * n + 5) / 18))

    def at(rank):
        return -inf if rank < 1 else inf if rank > len(slopes) else float(slopes[rank - 1])

    ranks = [(len(slopes) + 1 + offset) / 2 + shift for offset in (0, -width, width)]
    return [(at(floor(rank)) + at(ceil(rank))) / 2 for rank in ranks]


def test_mcr():
    case, table = load_case("creatinine_passing_bablok")
    X, y = xy(case, table)
    for own in (
        (X, y),
        (X.astype("float32"), y.astype("float32")),
        (X, y.astype("float32")),
        (X / 88.4, y / 88.4),
    ):
        model, unit = PassingBablokRegressor().fit(*own), float(own[1].iloc[0]) / y.iloc[0]
        assert_allclose(model.conf_int()[1], case["expected"]["ci95"][1], rtol=1e-9)
        assert_allclose(model.intercept_ / unit, case["expected"]["params"][0], rtol=1e-5)
    model.fit(X, y)
    check(case, params=params(model), ci95=model.conf_int())


@any_warning
@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    points=st.lists(st.tuples(st.integers(0, 8), st.integers(-3, 3)), min_size=3, max_size=40),
    decimals=st.integers(0, 3),
    origin=st.sampled_from([0, 1234]),
)
def test_it_equals_a_count_of_all_pairs(points, decimals, origin):
    x, noise = np.array([(0, 0), (9, 0), *points]).T
    y = x + noise
    sign = -1 if stats.kendalltau(x, y).statistic < 0 else 1
    slope, *limits = sign * np.array(literal(x, sign * y))
    x, y = ((own + origin) / 10**decimals for own in (x, y))
    model = PassingBablokRegressor().fit(x[:, None], y)
    if np.isfinite(slope):
        assert_allclose(params(model), [np.median(y - slope * x), slope], atol=1e-11)
        assert_allclose(model.conf_int()[1], sorted(limits), atol=1e-14)
    else:
        assert "vertical" in model.warnings_[0]


@pytest.mark.parametrize("steps", [3, 30, 10**6, 0, -1], ids=str)
@pytest.mark.parametrize("n", [700, 1500])
def test_any_rank_of_many_slopes(steps, n):
    """Beyond the pairs that are simply listed: heavy ties, few, none, and an exact line."""
    rng = np.random.default_rng(n)
    x = rng.lognormal(size=n)
    y = np.pi * x if steps < 0 else x + rng.standard_t(2, n)
    if steps > 0:
        x, y = (np.round(np.clip(own, -20, 20) * steps).astype(np.int64) for own in (x, y))
    i, j = np.triu_indices(n, 1)
    apart = x[i] != x[j]
    expected = np.sort((y[i] - y[j])[apart] / (x[i] - x[j])[apart])
    middle = len(expected) // 2 + np.array([-9000, -5000, 0, 1, 5000])
    ranks = np.concatenate([[1, len(expected)], middle, rng.integers(1, len(expected), 6)])
    found = Slopes(x, y).select(ranks)
    assert_allclose(found, expected[ranks - 1], rtol=1e-8 if steps < 0 else 0)


def test_a_falling_line_mirrors_the_rising_one():
    X, y = readings(np.random.default_rng(0), 100)
    rising, falling = (PassingBablokRegressor().fit(X, target) for target in (y, -y))
    assert_array_equal(falling.conf_int(), -rising.conf_int()[:, ::-1])


def test_the_size_of_outliers_does_not_matter():
    X, y = readings(np.random.default_rng(0), 100)
    near, far = (PassingBablokRegressor().fit(X, np.append([v] * 5, y[5:])) for v in (1e3, 1e12))
    assert_allclose(far.conf_int(), near.conf_int(), rtol=1e-12)


def test_the_cusum_test():
    rng, found = np.random.default_rng(0), []
    for bend in 0, 0.01:
        X, y = readings(rng, 80, (1, 1), False, span=(5, 50))
        x, y = X[:, 0], y + bend * (X[:, 0] - 25) ** 2
        model = PassingBablokRegressor().fit(X, y)
        a, b = params(model)
        side = np.sign(np.round(y - a - b * x, 10))
        above, below = (side > 0).sum(), (side < 0).sum()
        scores = (side > 0) * np.sqrt(below / above) - (side < 0) * np.sqrt(above / below)
        cusum = np.cumsum(scores[np.argsort((y + x / b - a) / np.sqrt(1 + 1 / b**2))])
        expected = stats.kstwobign.sf(np.abs(cusum).max() / np.sqrt(below + 1))
        assert_allclose(model.linearity_pvalue_, expected)
        found.append("does not look straight" in str(model.summary()))
    assert found == [False, True]


@pytest.fixture(scope="module")
def pairs():
    return readings(np.random.default_rng(0), 50)


def test_intervals_widen_with_the_level(pairs):
    model = PassingBablokRegressor().fit(*pairs)
    widths = [np.diff(model.conf_int(level)[1])[0] for level in (0.9, 0.95, 0.99)]
    assert (np.diff(widths) > 0).all()


def test_another_level_must_be_asked_for_before_the_fit(pairs):
    model = PassingBablokRegressor().fit(*pairs)
    with pytest.raises(UnavailableError, match=r"Add 0\.8 to those"):
        model.conf_int(0.8)
    model.set_params(confidence_levels=0.8).fit(*pairs)
    assert covers(model.conf_int(0.8), params(model)).all()


def test_a_covariance_and_bands_need_the_bootstrap(pairs):
    X, y = pairs
    model = PassingBablokRegressor().fit(X, y)
    for request in lambda: model.covariance_, lambda: model.predict_interval(X):
        with pytest.raises(UnavailableError, match="cov_type='bootstrap'"):
            request()


@pytest.fixture(scope="module")
def bootstrapped(pairs):
    return PassingBablokRegressor(
        confidence_levels=0.8, cov_type="bootstrap", n_resamples=39, random_state=3
    ).fit(*pairs)


def test_the_bootstrap_equals_explicit_refits(pairs, bootstrapped):
    X, y = pairs
    rng = np.random.default_rng(3)
    draws = (rng.integers(50, size=50) for _ in range(39))
    lines = np.array([params(PassingBablokRegressor(cov_type=None).fit(X[i], y[i])) for i in draws])
    assert_allclose(bootstrapped.covariance_, np.cov(lines.T))
    assert_allclose(bootstrapped.conf_int().T, [lines.min(axis=0), lines.max(axis=0)])


def test_the_band_at_zero_is_the_intercepts_interval(bootstrapped):
    assert_allclose(bootstrapped.predict_interval([[0.0]]), bootstrapped.conf_int()[:1])


def test_intervals_of_new_readings_widen_with_their_scatter(bootstrapped):
    low, high = np.diff(bootstrapped.predict_interval([[3.0], [45.0]], kind="observation"))
    assert high > 4 * low


@pytest.fixture(scope="module")
def tables():
    """Pairs of X and y with errors of constant size, by their range."""
    rng = np.random.default_rng(0)
    return {
        "both signs": readings(rng, 50, (1, 1), False, span=(-20, 20)),
        "narrow": readings(rng, 500, (0.3, 0.3), False, span=(2, 9)),
        "wide": readings(rng, 500, (3, 3), False, span=(15, 50)),
    }


def test_x_of_both_signs_is_warned_of(tables):
    with pytest.warns(IdentificationWarning, match="both signs"):
        PassingBablokRegressor().fit(*tables["both signs"])


def test_an_interval_that_ties_leave_no_width_is_warned_of(tables):
    X, y = tables["narrow"]
    for options in {}, {"cov_type": "bootstrap", "n_resamples": 20}:
        with pytest.warns(IdentificationWarning, match="no width"):
            PassingBablokRegressor(**options).fit(X.round(), y.round())


def test_too_few_rows_for_an_interval_are_warned_of():
    with pytest.warns(IdentificationWarning) as caught:
        PassingBablokRegressor().fit([[1], [2], [3], [4]], [1.1, 1.9, 3.2, 3.9])
    assert "too few distinct rows" in str(caught[-1].message)


def test_y_in_other_units_is_warned_of(tables):
    X, y = tables["wide"]
    with pytest.warns(ErrorModelWarning, match="Convert y to the units of x"):
        PassingBablokRegressor().fit(X, y / 88.4)


@pytest.mark.parametrize(("weight", "message"), [(1.5, "whole numbers"), (1e9, "limit")])
def test_weights_must_be_counts_of_moderate_size(tables, weight, message):
    with pytest.raises(ValueError, match=message):
        PassingBablokRegressor().fit(*tables["wide"], np.full(500, weight))
