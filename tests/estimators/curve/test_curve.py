import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import CASES, answers, plane
from designs.curves import CURVES, by_odrpack, draw, from_text, growth, nist, peak
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import FOLDER
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support import assert_calibrated, covers

from sklearn_eiv import AdditiveEIVRegressor, CurveRegressor, ImplicitCurve, YorkRegressor
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.inspection import FitDisplay, ResidualDisplay

FLAT = {"Lanczos1", "Lanczos2", "Lanczos3", "Bennett5", "MGH09", "ENSO"}
RING_ERROR = np.array([[0.1, 0.03], [0.03, 0.08]])
bent = pytest.mark.filterwarnings("ignore:The curve bends")


def from_reference(name, key, label):
    if not (FOLDER / name).exists():
        return [
            pytest.param(
                None, marks=pytest.mark.skip("the reference data is not in ../shared/reference")
            )
        ]
    return [
        pytest.param(own, id=own[label]) for own in json.loads((FOLDER / name).read_text())[key]
    ]


def circle(x, a, b, radius):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2 - radius**2


@pytest.mark.parametrize("problem", from_reference("nist_nonlinear.json", "problems", "name"))
def test_nist(problem):
    function, X, y = nist(problem)
    for start in problem["starts"]:
        model = CurveRegressor(function, start).fit(X, y)
        assert_allclose(
            model.coef_, problem["certified_values"], rtol=1e-5 if problem["name"] in FLAT else 1e-6
        )
        if problem["name"] != "Lanczos1":  # its residuals are rounding errors
            assert_allclose(model.coef_stderr_, problem["certified_std"], rtol=1e-4)


@pytest.mark.parametrize("case", from_reference("curves.json", "cases", "id"))
def test_reference_cases(case):
    data, names, expected, own = case["data"], case["predictors"], case["expected"], {}
    stated = {name: value for name, value in case["errors"].items() if name != "meaning"}
    if "y_sd" in data:
        own = {
            "x_error_std": np.column_stack([data[f"{name}_sd"] for name in names]),
            "y_error_std": data["y_sd"],
            "xy_error_corr": data.get("error_corr"),
        }
    kind, function = (
        CurveRegressor if "y" in data else ImplicitCurve,
        from_text(case["model"], names, list(case["initial"])),
    )
    model = kind(
        function, case["initial"], fixed=case.get("fixed"), bounds=case.get("bounds"), **stated
    )
    rows = np.column_stack([data[name] for name in names]), data.get("y")
    if "bounds" in case:
        with pytest.warns(IdentificationWarning, match="'b' on a bound"):
            assert np.isnan(model.fit(*rows).coef_stderr_[1])
    else:
        assert_allclose(
            model.set_params(absolute_errors=False).fit(*rows, **own).coef_stderr_,
            expected["se_scaled"],
            rtol=1e-5,
        )
        assert_allclose(
            model.set_params(absolute_errors=True).fit(*rows, **own).covariance_,
            expected["cov_unscaled"],
            rtol=3e-5,
        )
    assert_allclose(model.coef_, expected["params"], rtol=1e-6)
    assert_allclose(model.chi2_, expected["chi2"], rtol=1e-8)


@pytest.mark.parametrize("errors", ["bars", "correlated", "covariances", "constant", "exact y"])
def test_a_plane_is_yorks(errors):
    X, y, own = CASES["york"].data(n=60)
    root, stated = np.random.default_rng(0).normal(0, 0.3, (60, 4, 4)) * [[1], [1], [0], [1]], {}
    if errors == "correlated":
        own["xy_error_corr"] = np.linspace(-0.8, 0.8, 60)
    elif errors == "covariances":
        own = {"error_cov": root @ root.swapaxes(1, 2)}
    elif errors == "constant":
        own, stated = {}, {"x_error_variance": (root[0] @ root[0].T)[:3, :3], "y_error_variance": 1}
    elif errors == "exact y":
        del own["y_error_std"]
    weight = 1 + np.arange(60) % 3
    ours, york = (
        model.fit(X, y, weight, **own)
        for model in (CurveRegressor(plane, [0, 1, 0, 0], **stated), YorkRegressor(**stated))
    )
    assert_allclose([ours.coef_, ours.coef_stderr_], answers(york), rtol=1e-5)
    assert_allclose([ours.chi2_, ours.pvalue_], [york.chi2_, york.pvalue_], rtol=1e-6)
    for method in "estimate_latent", "standardized_residuals":
        assert_allclose(*(getattr(model, method)(X, y, **own) for model in (ours, york)), atol=1e-5)
    assert_allclose(
        *(model.predict_interval(X, kind="observation") for model in (ours, york)), atol=1e-4
    )
    assert_allclose(*(model.predict(X, x_error_std=[1, 0, 0]) for model in (ours, york)), atol=1e-4)
    for model in ours, york:
        model.set_params(cov_type="robust").fit(X, y, clusters=np.arange(60) // 3, **own)
    assert_allclose(ours.covariance_, york.covariance_, rtol=1e-3)


def test_hc3_with_exact_x_is_that_of_least_squares():
    X, y, _ = CASES["york"].data(n=60)
    for own in {}, {"clusters": np.arange(60) // 3}:
        ours, peer = CurveRegressor(plane, [0] * 4, cov_type="hc3"), AdditiveEIVRegressor()
        assert_allclose(
            ours.fit(X, y, **own).covariance_, peer.fit(X, y, **own).covariance_, rtol=1e-5
        )


@bent
@pytest.mark.parametrize(
    ("name", "n"), [("peak", 1000), ("exponential", 20_000), ("parabola", 200)]
)
def test_against_odrpack_and_curve_fit(name, n):
    model, X, y = draw(name, n, np.random.default_rng(0))
    weights = {"weight_x": 1 / model.x_error_variance, "weight_y": 1 / model.y_error_variance}
    peer = by_odrpack(model.function, X, y, model.initial, sstol=1e-14, **weights)
    assert model.fit(X, y).chi2_ <= peer.sum_square * (1 + 1e-8)
    assert (np.abs(model.coef_ - peer.beta) < 0.02 * peer.sd_beta).all()
    coef, covariance = optimize.curve_fit(model.function, X[:, 0], y, model.initial)
    assert_allclose(model.naive_coef_, coef, rtol=1e-4)
    model.set_params(x_error_variance=None, y_error_variance=None).fit(X, y)
    assert_allclose(model.covariance_, covariance, rtol=1e-3, atol=1e-4 * covariance.max())


@bent
def test_each_row_gets_its_nearest_branch():
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 4, 150)
    X, y = rng.normal(true, 0.15)[:, None], rng.normal(peak(true, 20, 2, 0.1, 1), 0.2)
    model = CurveRegressor(
        peak, [15, 2.05, 0.2, 0], x_error_variance=0.15**2, y_error_variance=0.04
    ).fit(X, y)
    grid = np.linspace(-1, 5, 60_001)
    least = (((X - grid) / 0.15) ** 2 + ((y[:, None] - peak(grid, *model.coef_)) / 0.2) ** 2).min(
        axis=1
    )
    assert (model.standardized_residuals(X, y) ** 2 < least + 1e-6).all()
    assert_allclose(model.chi2_, least.sum(), rtol=1e-3)


def test_the_bias_is_warned_of_and_removed():
    model, X, y = draw("exponential", 50_000, np.random.default_rng(0))
    with pytest.warns(ErrorModelWarning, match="biases 'a' by about"):
        plain = model.fit(X, y).coef_
    assert_allclose(model.bias_, [-0.0142, 0.0037], rtol=0.1)
    assert not covers(model.conf_int(), [1, 0.6]).any()
    assert covers(model.set_params(bias_correction=True).fit(X, y).conf_int(0.99), [1, 0.6]).all()
    assert_allclose(plain - model.bias_, model.coef_)


@pytest.mark.parametrize(
    ("name", "correct"), [("exponential", True), ("exponential, small errors", False)]
)
def test_intervals_and_bands_cover(name, correct):
    rng, limits, bands, pvalues = np.random.default_rng(0), [], [], []
    for _ in range(100):
        model, X, y = draw(name, 400, rng, bias_correction=correct)
        limits.append(model.fit(X, y).conf_int())
        bands.append(
            [
                model.predict_interval([[3.0]])[0],
                model.predict_interval([[3.0]], kind="observation")[0],
            ]
        )
        pvalues.append(model.pvalue_)
    assert_calibrated(limits, [1, 0.6])
    assert_calibrated(bands, rng.normal(growth(3, 1, 0.6), [0, CURVES[name][4][1]], (100, 2)))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.fixture(scope="module")
def ring():
    """Points round a circle with the centre (1, 2) and the radius 3, with errors of sd 0.3."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 20_000)
    return rng.normal(np.column_stack([1 + 3 * np.cos(angle), 2 + 3 * np.sin(angle)]), 0.3)


@pytest.fixture(scope="module")
def fitted_circle(ring):
    with pytest.warns(ErrorModelWarning, match="biases 'radius'"):
        return pickle.loads(pickle.dumps(ImplicitCurve(circle, [0, 0, 1]).fit(ring)))


def test_a_circle_minimises_the_squared_distances(ring, fitted_circle):
    X, model = ring, fitted_circle
    peer = optimize.least_squares(lambda p: np.hypot(*(X - p[:2]).T) - p[2], [0, 0, 1], xtol=1e-12)
    assert_allclose(model.coef_, peer.x, rtol=1e-6)
    assert_allclose(model.standardized_residuals(X) * model.reduced_chi2_**0.5, peer.fun, atol=1e-5)
    assert_allclose(model.score(X), -np.mean(peer.fun**2))


def test_the_estimated_true_points_lie_on_the_circle(ring, fitted_circle):
    latent = fitted_circle.estimate_latent(ring)
    assert_allclose(circle(latent.T, *fitted_circle.coef_), 0, atol=1e-6)


def test_the_bias_of_a_radius_is_the_error_variance_over_the_diameter(fitted_circle):
    # The fit estimates that variance, to 1% from these rows.
    assert_allclose(fitted_circle.bias_[2], 0.3**2 / 6, rtol=0.05)


@bent
def test_a_circle_that_is_corrected_for_bias_covers(ring):
    model = ImplicitCurve(circle, [0, 0, 1], bias_correction=True).fit(ring)
    assert covers(model.conf_int(0.99), [1, 2, 3]).all()


@bent
def test_a_circles_error_covariance_may_be_given_once_or_for_each_row(ring):
    X = ring[:100]
    per_row = ImplicitCurve(circle, [0, 0, 1]).fit(X, error_cov=np.tile(RING_ERROR, (100, 1, 1)))
    once = ImplicitCurve(circle, [0, 0, 1], x_error_variance=RING_ERROR).fit(X)
    assert_allclose(once.covariance_, per_row.covariance_, rtol=1e-5)


@bent
def test_the_bootstrap_of_a_circle_agrees_with_its_standard_errors(ring):
    X = ring[:100]
    model = ImplicitCurve(circle, [0, 0, 1]).fit(X, error_cov=np.tile(RING_ERROR, (100, 1, 1)))
    result = bootstrap(
        ImplicitCurve(circle, [0, 0, 1]), X, n_resamples=60, method="percentile", random_state=0
    )
    assert_allclose(result.stderr, model.coef_stderr_, rtol=0.35)


def shifted(x, a, b, c=0.0):
    return growth(x, a, b) + c


def shifted_jacobian(x, a, b, c):
    return np.column_stack([growth(x, 1, b), x * growth(x, a, b), 1 + 0 * x])


HELD_AT_ZERO = {"initial": [2, 0.4, 5], "fixed": {"c": 0}, "bounds": ([0, 0, -1], np.inf)}


@pytest.fixture
def small_errors():
    """An unfitted model of exponential growth, X and y."""
    return draw("exponential, small errors", 100, np.random.default_rng(0))


@pytest.mark.parametrize(
    "options",
    [
        {"initial": [2, 0.4]},
        {"initial": {"b": 0.4, "a": 2}, "jacobian": shifted_jacobian},
        {**HELD_AT_ZERO, "jacobian": shifted_jacobian},
    ],
    ids=["default", "default, by name", "fixed"],
)
def test_a_parameter_that_is_fixed_or_left_at_its_default_is_not_fitted(small_errors, options):
    model, X, y = small_errors
    expected = np.append(model.fit(X, y).coef_, 0)
    model.set_params(function=shifted, **options).fit(X, y)
    assert_allclose(model.coef_, expected, rtol=1e-7)


def test_a_fixed_parameter_is_listed_without_a_test(small_errors):
    model, X, y = small_errors
    model.set_params(function=shifted, jacobian=shifted_jacobian, **HELD_AT_ZERO)
    table = model.fit(X, y).summary().to_frame()
    assert list(table.index) == list("abc")
    assert table["stderr"]["c"] == 0
    assert np.isnan(table["pvalue"]["c"])


def test_a_wrong_derivative_is_named(small_errors):
    model, X, y = small_errors
    model.set_params(function=shifted, **HELD_AT_ZERO)
    with pytest.raises(ValueError, match="derivative in 'b'"):
        model.set_params(jacobian=lambda *args: shifted_jacobian(*args) * [1, 1.1, 1]).fit(X, y)


def test_every_parameter_may_be_fixed(small_errors):
    model, X, y = small_errors
    model.set_params(function=shifted, **HELD_AT_ZERO)
    assert model.set_params(fixed={"a": 1, "b": 0.6, "c": 0}).fit(X, y).chi2_ > 50


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1.7e9)])
def test_units_and_origins(unit, origin):
    model, X, y = draw("peak", 200, np.random.default_rng(0))
    expected, stderr, scale = (
        model.fit(X, y).coef_,
        model.coef_stderr_,
        np.array([1, unit, unit, 1]),
    )
    shift = np.array([0, origin, 0, 0])
    model.set_params(initial=model.initial * scale + shift, x_error_variance=(0.05 * unit) ** 2)
    model.fit(X * unit + origin, y)
    assert (np.abs((model.coef_ - shift) / scale - expected) < 1e-2 * stderr).all()
    assert_allclose(model.coef_stderr_ / scale, stderr, rtol=1e-2)


@pytest.fixture(scope="module")
def doses():
    """A fitted model of exponential growth, X as a frame, and y."""
    model, X, y = draw("exponential, small errors", 150, np.random.default_rng(0))
    X = pd.DataFrame(X, columns=["dose"])
    return model.fit(X, y), X, y


@pytest.fixture(scope="module")
def search_over_functions(doses):
    model, X, y = doses
    grid = {"curveregressor__function": [lambda x, a, b: a + b * x, growth]}
    return GridSearchCV(make_pipeline(FunctionTransformer(), model), grid, cv=KFold(3)).fit(X, y)


def test_a_search_picks_the_true_function(search_over_functions):
    assert search_over_functions.best_index_ == 1


def test_the_fit_display_draws_the_curve_of_a_pipeline(doses, search_over_functions):
    model, X, y = doses
    pipeline = search_over_functions.best_estimator_
    shown = FitDisplay.from_estimator(pipeline, X, y, ax=Figure().subplots())
    assert_allclose(shown.corrected, growth(shown.grid, *model.coef_))


def test_residuals_are_drawn_against_the_estimated_true_values(doses):
    model, X, y = doses
    shown = ResidualDisplay.from_estimator(model, X, y, ax=Figure().subplots())
    assert_allclose(shown.latent, model.estimate_latent(X, y)[:, 0])


def test_the_bootstrap_agrees_with_the_standard_errors(doses):
    model, X, y = doses
    result = bootstrap(model, X, y, n_resamples=60, method="percentile", random_state=0)
    assert result.names == ["a", "b"]
    assert_allclose(result.stderr, model.coef_stderr_, rtol=0.35)


def test_bad_functions_and_parameters_are_named():
    _, X, y = draw("exponential", 30, np.random.default_rng(0))
    for options, message in [
        ({"function": lambda x, a, b: {}[a]}, r"start \(a=1, b=1\).* raised KeyError"),
        ({"function": lambda x, a, b: np.log(x - a - b)}, "returned NaN"),
        ({"function": lambda x, a, b: x[1:] * a * b}, r"shape \(29,\).*\(30,\)"),
        ({"function": lambda x, a, b: a + b * (x - x.mean())}, "other rows"),
        ({"function": lambda beta, x: x}, r"initial has 2 value.*first argument is taken for x"),
        ({"function": "growth"}, "function must be callable"),
        ({"initial": {"a": 1, "c": 1}}, "initial names the parameter 'c'"),
        ({"initial": {"a": 1}}, "no value for the parameter 'b'"),
        ({"initial": [1, np.nan]}, "'b' must be a finite"),
        ({"fixed": {"c": 1}}, "fixed names the parameter 'c'"),
        ({"bounds": {"c": (0, 1)}}, "bounds names the parameter 'c'"),
        ({"bounds": {"b": (None, 0.5)}}, "'b' starts at 1, outside its bounds"),
        ({"bounds": {"b": 3}}, r"bounds of 'b' must be \(low, high\)"),
        ({"x_error_variance": 0}, "no error in x or y"),
    ]:
        with pytest.raises(ValueError, match=message):
            CurveRegressor(**{"function": growth, "initial": [1, 1], **options}).fit(X, y)


def test_only_the_redundant_parameters_lose_their_standard_errors():
    _, X, y = draw("exponential", 80, np.random.default_rng(0))
    with pytest.warns(IdentificationWarning, match="'a', 'b' cannot be told apart"):
        model = CurveRegressor(lambda x, a, b, c: a * b * x + c, [1, 2, 0]).fit(X, y)
    assert_allclose(model.coef_stderr_[2], stats.linregress(X[:, 0], y).intercept_stderr, rtol=1e-6)
    assert np.isnan(model.coef_stderr_[:2]).all()


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [([1, 99, 1, 0], {}, "has not moved"), ([4, 1, 1, 0], {"max_iter": 1}, "max_iter")],
)
def test_a_fit_that_has_not_converged_says_why(start, options, message):
    _, X, y = draw("peak", 80, np.random.default_rng(0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert not CurveRegressor(peak, start, **options).fit(X, y).converged_
    assert caught[0].category is ConvergenceWarning and message in str(caught[0].message)


def test_as_many_rows_as_parameters_are_interpolated_with_a_warning():
    with pytest.warns(IdentificationWarning, match="Too few rows"):
        model = CurveRegressor(growth, [1, 1]).fit([[0], [1]], [2, 6])
    assert_allclose(model.coef_, [2, np.log(3)])


def test_trial_points_may_leave_the_domain():
    rng = np.random.default_rng(0)
    true = rng.uniform(1.02, 3, 100)
    X, y = (
        np.maximum(rng.normal(true, 0.02), 1.001)[:, None],
        rng.normal(2 * np.sqrt(true - 1), 0.05),
    )
    model = CurveRegressor(
        lambda x, a, b: a * np.sqrt(x - b), [9, -5], x_error_variance=4e-4, y_error_variance=25e-4
    )
    assert covers(model.fit(X, y).conf_int(0.999), [2, 1]).all()
    with pytest.warns(InputWarning, match="NaN or infinite"):
        assert np.isnan(model.predict([[0.0]]))


def test_functions_that_mix_or_hold_rows():
    X, y = np.c_[[1.0, 1, 2, 2, 3, 3]], np.array([1.1, 0.9, 2.1, 1.8, 3.2, 3])
    for function, start in (
        (lambda x, a: a * x / x.max(), [1]),
        (lambda x, a, b: a * np.exp(b * (x - x.min())), [1, 0]),
    ):
        with pytest.raises(ValueError, match="depends on the other rows"):
            CurveRegressor(function, start).fit(X, y)
    group = np.arange(6) % 2
    model = CurveRegressor(lambda x, a, b: (a + b * group) * x, [1, 0])
    assert_allclose(
        model.fit(X, y).coef_, np.linalg.lstsq(X * np.c_[[1] * 6, group], y, rcond=None)[0]
    )
    with pytest.raises(ValueError, match="Pass it as a column of X"):
        bootstrap(model, X, y)


def test_a_false_minimum_is_warned_of():
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = np.random.default_rng(0).normal(210 * x / (0.06 + x), 10)
    with pytest.warns(ErrorModelWarning, match="worse than a constant"):
        CurveRegressor(lambda x, top, half: top * x / (half + x), [200, -0.1]).fit(x[:, None], y)


@pytest.mark.parametrize("start", [[0, 0, 5, 2, 0], [1, 2, 4, 4, 0.5], [1, 2, 3, 3, 0]], ids=str)
def test_an_ellipse_from_rough_starts(start):
    def ellipse(x, a, b, p, q, angle):
        u, v, cos, sin = x[0] - a, x[1] - b, np.cos(angle), np.sin(angle)
        return ((u * cos + v * sin) / p) ** 2 + ((v * cos - u * sin) / q) ** 2 - 1

    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 40)
    X = rng.normal([1, 2] + 3 * np.c_[np.cos(angle), np.sin(angle)], 0.1) * [2, 0.7]
    X = X @ [[0.8, 0.6], [-0.6, 0.8]]
    model = ImplicitCurve(ellipse, start).fit(X)
    assert_allclose(model.chi2_, ImplicitCurve(ellipse, [0.8, 2.3, 6, 2, 0.6]).fit(X).chi2_)
    assert np.abs(model.coef_).max() < 20
    with pytest.raises(TypeError, match="implicit curve"):
        FitDisplay.from_estimator(model, X, None)
