"""The bias at decision levels, limits of agreement, and inverse prediction."""

import numpy as np
import pandas as pd
import pytest
from cases import frame
from designs.comparison import readings, saturating
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import assert_calibrated, assert_covers, covers, params

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import (
    ErrorModelWarning,
    IdentificationWarning,
    InputWarning,
    UnavailableError,
)
from sklearn_eiv.inference import (
    _agreement,
    bootstrap,
    inverse_predict,
    limits_of_agreement,
    method_bias,
)
from sklearn_eiv.inspection import AgreementDisplay, FitDisplay

X, Y = readings(np.random.default_rng(0), 60, (1, 1), False, (1, 1.1), (30, 60))
X_REL, Y_REL = readings(np.random.default_rng(0), 60)
ERRORS = {"x_error_variance": 1, "y_error_variance": 1}


@pytest.mark.parametrize(
    "model",
    [
        eiv.WeightedDemingRegressor(),
        eiv.StandardizedMajorAxisRegressor(),
        eiv.StandardizedMajorAxisRegressor(fit_intercept=False),
        eiv.OrthogonalEIVRegressor(cov_type="jackknife", predict_from="observed"),
        eiv.YorkRegressor(**ERRORS),
        eiv.AdditiveEIVRegressor(x_error_variance=1),
        eiv.MultiplicativeEIVRegressor(noise_variance=1e-4),
        eiv.SimexRegressor(LinearRegression(), x_error_variance=1, random_state=0),
        eiv.CurveRegressor(lambda x, a, b: a + b * x, (0, 1), **ERRORS),
    ],
    ids=lambda model: type(model).__name__,
)
def test_bias_from_a_covariance(model):
    found, rows = (
        method_bias(model.fit(frame(X), Y), [35, 50], confidence_level=0.9),
        np.c_[[1, 1], [35, 50]],
    )
    line = params(model)[-2:]
    assert_allclose(found.estimate, rows @ line - [35, 50])
    assert_allclose(found.percent, found.estimate / [0.35, 0.5])
    rows = rows[:, -len(model.covariance_) :]
    reach = (found.upper - found.estimate) / np.sqrt(np.diag(rows @ model.covariance_ @ rows.T))
    assert ((reach > 1.644) & (reach < 1.75)).all() and not found.resampled
    assert_allclose(found.lower + found.upper, 2 * found.estimate)
    assert "at 35" in str(found) and "<td" in found._repr_html_()


RESAMPLES = {"n_resamples": 50, "random_state": 0}


def test_bias_without_a_covariance_asks_for_the_rows():
    with pytest.raises(ValueError, match=r"method_bias\(model, levels, X, y\)"):
        method_bias(eiv.PassingBablokRegressor().fit(X, Y), 40)


def test_bias_by_resampling_gives_the_bootstraps_percentiles():
    model = eiv.PassingBablokRegressor().fit(X, Y)
    bias = method_bias(model, 40, X, Y, **RESAMPLES)
    lines = bootstrap(model, X, Y, method="percentile", **RESAMPLES).samples
    assert_allclose(
        np.r_[bias.lower, bias.upper], np.quantile(lines @ [1, 40] - 40, [0.025, 0.975])
    )


def test_bias_by_resampling_refuses_rows_that_were_not_fitted():
    model = eiv.PassingBablokRegressor().fit(X, Y)
    with pytest.raises(ValueError, match="another line"):
        method_bias(model, 40, Y[:, None], X[:, 0], **RESAMPLES)


def test_bias_by_resampling_takes_wrappers_and_pipelines():
    wrapper = eiv.EIVRegressor(
        make_pipeline(StandardScaler(), LinearRegression()), x_error_variance=1
    )
    direct = make_pipeline(eiv.AdditiveEIVRegressor(x_error_variance=1, cov_type=None))
    first, second = (
        method_bias(model.fit(X, Y), 40, X, Y, **RESAMPLES) for model in (wrapper, direct)
    )
    assert_allclose(first.lower, second.lower, rtol=1e-3)


@pytest.mark.parametrize("tool", [method_bias, inverse_predict])
def test_models_and_values_that_will_not_do(tool):
    with pytest.raises(TypeError, match="of sklearn_eiv"):
        tool(LinearRegression().fit(X, Y), 40)
    with pytest.raises(ValueError, match="one y on one x"):
        tool(eiv.AdditiveEIVRegressor().fit(np.c_[X, X**2], Y), 40)
    model = eiv.AdditiveEIVRegressor().fit(X, Y)
    for values, message in (np.nan, "NaN"), ([[1, 2]], "a list of them"), ([], "a list of them"):
        with pytest.raises(ValueError, match=message):
            tool(model, values)


NINEFOLD = X.repeat(9, axis=0), Y.repeat(9)


def test_clusters_of_nine_copies_treble_the_interval_of_the_bias():
    model = eiv.StandardizedMajorAxisRegressor().fit(*NINEFOLD)
    labels = np.arange(60).repeat(9)
    bias = method_bias(model, 45, *NINEFOLD, clusters=labels, n_resamples=99, random_state=0)
    assert 2 < (bias.upper - bias.estimate) / (method_bias(model, 45).upper - bias.estimate) < 4


def test_an_unknown_argument_of_method_bias_is_refused():
    model = eiv.StandardizedMajorAxisRegressor().fit(*NINEFOLD)
    with pytest.raises(TypeError, match="'alpha'"):
        method_bias(model, 45, alpha=0.1)


@pytest.mark.parametrize("tool", [method_bias, inverse_predict])
def test_a_value_far_from_the_rows_is_warned_of(tool):
    model = eiv.StandardizedMajorAxisRegressor().fit(*NINEFOLD)
    with pytest.warns(InputWarning, match="far from the fitted rows"):
        tool(model, 4000)


def test_a_curve_has_no_method_bias():
    with pytest.raises(ValueError, match="curved"):
        method_bias(eiv.AdditiveEIVRegressor(degree=2).fit(X, Y), 40)


def test_limits_of_agreement_are_those_of_normal_differences():
    difference = Y[::-1] / 50
    limits = limits_of_agreement(X, X[:, 0] + difference)
    assert_allclose(
        [limits.lower, limits.upper],
        stats.norm(difference.mean(), difference.std(ddof=1)).interval(0.95),
    )
    assert_allclose(limits.bias_interval, stats.ttest_1samp(difference, 0).confidence_interval())


def test_limits_of_agreement_in_percent():
    relative = limits_of_agreement(X_REL[:, 0], Y_REL, percent=True, coverage=0.9)
    assert_allclose(relative.bias, np.mean(200 * (Y_REL - X_REL[:, 0]) / (Y_REL + X_REL[:, 0])))
    assert_allclose(relative.upper - relative.bias, 1.644854 * relative.std, rtol=1e-6)
    assert "90% limits of agreement of y - x, in percent" in str(relative)


def test_the_intervals_of_the_limits_cover_with_five_pairs():
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        limits = limits_of_agreement(np.arange(5), rng.normal(np.arange(5)))
        hits.append(covers(np.array([limits.lower_interval, limits.upper_interval]), [-1.96, 1.96]))
    assert_covers(hits)


def test_the_intervals_of_the_limits_shrink_smoothly_with_many_pairs():
    near, far = (
        _agreement._limit_quantiles(n, 1.96, np.array([0.025, 0.975])) for n in (10_000, 10_001)
    )
    assert_allclose(near, far, rtol=1e-4)
    assert_allclose(
        _agreement._limit_quantiles(10**8, 1.96, np.array([0.025, 0.975])), 1.96, rtol=2e-4
    )


@pytest.fixture(scope="module")
def pairs():
    """Readings of two methods, by the way in which their differences defy one band."""
    rng = np.random.default_rng(0)
    x, y = readings(rng, 200)
    return {
        "growing scatter": (x, y),
        "trend": readings(rng, 200, (1, 1), False, (0, 1.2)),
        "outliers": (x, rng.normal(x[:, 0]) + 12 * (np.arange(200) < 3)),
    }


def test_differences_whose_scatter_grows_are_sent_to_percent(pairs):
    x, y = pairs["growing scatter"]
    with pytest.warns(ErrorModelWarning, match=r"highest third.*percent=True"):
        limits_of_agreement(x, y)
    assert not limits_of_agreement(x, y, percent=True).warnings


def test_differences_with_a_trend_are_warned_of(pairs):
    with pytest.warns(ErrorModelWarning, match="rise with the level"):
        limits_of_agreement(*pairs["trend"])


def test_differences_with_outliers_are_warned_of(pairs):
    with pytest.warns(ErrorModelWarning, match="heavy tails"):
        limits_of_agreement(*pairs["outliers"])


def test_bad_pairs_are_refused(pairs):
    x, y = pairs["growing scatter"]
    for pair, options, message in (
        ((x, y[1:]), {}, "Lengths differ"),
        ((x[:2], y[:2]), {}, "at least 3"),
        ((np.c_[x, x], y), {}, "one measurement"),
        ((x, np.c_[y, y]), {}, "y must be one measurement.*replicates"),
        ((x - 5, y), {"percent": True}, "positive readings"),
        ((x, y), {"coverage": 95}, "coverage"),
        ((pd.Series(y), pd.Series(y)[::-1]), {}, "different orders"),
    ):
        with pytest.raises(ValueError, match=message):
            limits_of_agreement(*pair, **options)


def test_the_agreement_plot_draws_the_limits():
    ax = Figure().subplots()
    x, y = pd.Series(X_REL[:, 0], name="old"), pd.Series(Y_REL, name="new")
    shown = AgreementDisplay.from_measurements(x, y, percent=True, ax=ax)
    limits = limits_of_agreement(x, y, percent=True)
    assert {line.get_ydata()[0] for line in ax.lines} >= {limits.bias, limits.lower, limits.upper}
    assert_allclose(shown.mean, (x + y) / 2)
    assert ax.get_ylabel() == "new - old, % of the mean"


def test_the_fit_display_can_draw_the_line_of_identity():
    ax = Figure().subplots()
    FitDisplay.from_estimator(eiv.PassingBablokRegressor().fit(X, Y), X, Y, identity=True, ax=ax)
    (line,) = (line for line in ax.lines if line.get_label() == "identity")
    assert_allclose(*line.get_data())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_inverse_of_least_squares_is_fiellers(sign, origin):
    x, y = X[:, 0], sign * Y
    model = eiv.AdditiveEIVRegressor(cov_type="model").fit(X + origin, y)
    b, n, new = model.coef_[0], len(y), sign * np.array([-100, 40, 70.0])
    square = stats.t.ppf(0.975, n - 2) ** 2 * np.var(y - b * x, ddof=2)
    found = inverse_predict(model, new)
    assert_allclose(found.estimate - origin, x.mean() + (new - y.mean()) / b)
    for gap, *limits in zip(new - y.mean(), found.lower, found.upper, strict=True):
        roots = np.roots(
            [b**2 - square / (n * x.var()), -2 * b * gap, gap**2 - square * (1 + 1 / n)]
        )
        assert_allclose(np.subtract(limits, origin), x.mean() + np.sort(roots))
    exact = inverse_predict(model, new[1], y_error_std=0)
    assert isinstance(exact.lower, float) and "y = " in str(exact)
    noisy = inverse_predict(model, new, y_error_std=[0, 5, 0])
    assert noisy.lower[1] < exact.lower - 5


def test_a_slope_that_may_be_zero_bounds_nothing():
    model = eiv.AdditiveEIVRegressor().fit(np.c_[1:9], [1, 2, 2, 1, 1, 2, 2, 1.2])
    with pytest.warns(InputWarning, match="far from the fitted rows"):
        found = inverse_predict(model, [1.5, 30])
    assert np.isfinite(found.estimate).all()
    assert (found.lower == -np.inf).all() and (found.upper == np.inf).all()
    with pytest.raises(UnavailableError, match="cov_type='bootstrap'"):
        inverse_predict(eiv.PassingBablokRegressor().fit(X, Y), 40)


@pytest.fixture(scope="module")
def curves():
    """One X, and a y for each shape of curve."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 20, 40)
    return {
        "X": x[:, None],
        "saturating": rng.normal(saturating(x, 10, 4), 0.2),
        "root": rng.normal(3 * np.sqrt(x)),
        "parabola": rng.normal((x - 10) ** 2),
    }


def test_the_inverse_of_a_saturating_curve_is_unbounded_near_its_top(curves):
    model = eiv.CurveRegressor(saturating, (5, 2), y_error_variance=0.04)
    top, half = model.fit(curves["X"], curves["saturating"]).coef_
    y = np.array([5, top - 0.1, top + 0.1, 20])
    with pytest.warns(IdentificationWarning, match="never reaches 2 of the readings"):
        inverse = inverse_predict(model, y)
    assert_allclose(inverse.estimate, [*half * y[:2] / (top - y[:2]), np.nan, np.nan])
    band = model.predict_interval(inverse.lower[:3, None], kind="observation")
    assert_allclose(band[:, 1], y[:3])
    assert_allclose(inverse.upper[1:], [np.inf, np.inf, np.nan])


def test_the_inverse_stops_at_the_edge_of_the_curves_domain(curves):
    root = eiv.CurveRegressor(lambda x, a: a * np.sqrt(x), [1], y_error_variance=1)
    inverse = inverse_predict(root.fit(curves["X"], curves["root"]), 0.5)
    assert inverse.lower == 0 and inverse.estimate == pytest.approx((0.5 / root.coef_[0]) ** 2)


def test_the_inverse_of_a_parabola_needs_bounds_to_pick_a_side(curves):
    model = eiv.AdditiveEIVRegressor(degree=2).fit(curves["X"], curves["parabola"])
    with pytest.raises(ValueError, match=r"bounds=\(low, high\)"):
        inverse_predict(model, 25)
    sides = [inverse_predict(model, 25, bounds=side).estimate for side in ((0, 9), (11, None))]
    assert_allclose(model.predict(np.c_[sides]), 25)
    assert sides[0] < 9 < sides[1]


def test_inverse_intervals_cover_under_relative_errors():
    rng, limits, x = np.random.default_rng(0), [], np.array([3.0, 40])
    for _ in range(60):
        model = eiv.WeightedDemingRegressor().fit(*readings(rng, 50))
        found = inverse_predict(model, rng.normal(x, 0.05 * x))
        limits.append(np.c_[found.lower, found.upper])
    assert_calibrated(limits, x)
