import numpy as np
import pytest
from numpy.testing import assert_allclose
from odrpack import odr_fit
from reference import check, error_bars, load_case, xy
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from support import assert_calibrated, params, stderrs

from sklearn_eiv import OrthogonalEIVRegressor, YorkRegressor
from sklearn_eiv.datasets import load_pearson_york, make_additive
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning

quiet = pytest.mark.filterwarnings(
    "ignore::sklearn_eiv.exceptions.IdentificationWarning",
    "ignore::sklearn_eiv.exceptions.ErrorModelWarning",
)


@pytest.mark.parametrize(
    "case_id", ["pearson_york", "arsenate_per_row", "re_os_correlated", "hogg_correlated"]
)
def test_reference_lines(case_id):
    case, table = load_case(case_id)
    model = YorkRegressor().fit(*xy(case, table), **error_bars(case, table))
    check(
        case,
        params=params(model),
        se_unscaled=stderrs(model),
        cov_intercept_slope=model.covariance_[0, 1],
        reduced_chi2=model.reduced_chi2_,
    )
    assert_allclose(model.pvalue_, stats.chi2.sf(model.chi2_, len(table) - 2))


@pytest.mark.parametrize(
    "case_id", ["fundamental_plane_per_row", "pearson_york", "arsenate_per_row"]
)
def test_reference_odrpack(case_id):
    case, table = load_case(case_id)
    absolute, relative = (
        YorkRegressor(absolute_errors=flag).fit(*xy(case, table), **error_bars(case, table))
        for flag in (True, False)
    )
    check(
        case if "odrpack" in case["peer"] else case["further_answers"][0],
        params=params(absolute),
        se_unscaled=stderrs(absolute),
        se_scaled=stderrs(relative),
        chi2=absolute.chi2_,
        reduced_chi2=absolute.reduced_chi2_,
    )


def test_pearson_york_points_are_the_published_ones():
    (_, table), points = load_case("pearson_york"), load_pearson_york()
    assert_allclose(np.column_stack([points.data, points.target]), table[["x", "y"]])
    assert_allclose(
        np.column_stack([points.x_error_std, points.y_error_std]) ** -2,
        table[["weight_x", "weight_y"]],
    )


def test_some_cells_exact():
    model = YorkRegressor().fit(
        np.c_[1:6],
        [2.2, 3.8, 6.1, 8.3, 9.7],
        x_error_std=[0.2, 0, 0.2, 0.3, 0],
        y_error_std=[0.3, 0.3, 0, 0.3, 0.3],
    )
    assert_allclose([*params(model), model.chi2_], [0.100191, 1.937972, 1.242608], atol=1e-6)


def test_two_minima():
    model = YorkRegressor().fit(
        np.c_[[2.5, 5.3, 6.8, 7.4, 8.7, 9]],
        [2.7, 6.6, 6.4, 7.2, 6.2, 7.4],
        x_error_std=[1, 3, 0.3, 0.1, 0.3, 3],
        y_error_std=[3, 0.1, 1, 1, 0.1, 0.3],
    )
    assert_allclose([*model.coef_, model.chi2_], [0.416604, 5.809865], atol=1e-6)


def test_nearly_vertical_far_from_the_origin():
    x = 512300 + np.array([0.71, 0.69, 0.68, 0.66, 0.63, 0.62])
    y = 5840200 + np.array([9.6, 9.1, 8.2, 7.9, 6.5, 6.4])
    model = YorkRegressor(x_error_variance=1, y_error_variance=1, absolute_errors=False)
    assert_allclose(model.fit(x[:, None], y).coef_, 37.867507, atol=1e-6)


def least_chi2(points, cov, directions):
    """By brute force, over relations that are given as unit vectors."""
    weight = 1 / np.einsum("gi,nij,gj->gn", directions, cov, directions, optimize=True)
    residual = directions @ points.T
    residual -= (weight * residual).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return (weight * residual**2).sum(axis=1).min()


def wild_problem(rng, n, p):
    std = 10 ** rng.uniform(-2.5, 1, size=(n, p + 1))
    corr = np.tile(np.eye(p + 1), (n, 1, 1))
    corr[:, 0, -1] = corr[:, -1, 0] = rng.choice([0, 0.7, 0.999]) * rng.choice([-1, 1], n)
    return rng.normal(size=(n, p + 1)), corr * std[:, :, None] * std[:, None, :]


@quiet
def test_never_above_a_dense_search_over_angles():
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 20_000)
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    for _ in range(300):
        points, cov = wild_problem(rng, rng.integers(3, 13), 1)
        model = YorkRegressor(cov_type=None).fit(points[:, :1], points[:, 1], error_cov=cov)
        assert model.chi2_ <= least_chi2(points, cov, directions) * (1 + 1e-9)


@quiet
def test_never_above_a_dense_search_with_independent_errors():
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 20_000)
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    for _ in range(200):
        points, cov = wild_problem(rng, rng.integers(3, 13), 1)
        x_std, y_std = np.sqrt([cov[:, 0, 0], cov[:, 1, 1]])
        model = YorkRegressor(cov_type=None)
        model.fit(points[:, :1], points[:, 1], x_error_std=x_std, y_error_std=y_std)
        assert model.chi2_ <= least_chi2(points, cov * np.eye(2), directions) * (1 + 1e-9)


@quiet
def test_never_above_a_dense_search_over_planes():
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(20_000, 3))
    for _ in range(60):
        points, cov = wild_problem(rng, rng.integers(5, 13), 2)
        model = YorkRegressor(cov_type=None).fit(points[:, :2], points[:, 2], error_cov=cov)
        assert model.chi2_ <= least_chi2(points, cov, directions) * (1 + 1e-9)


@quiet
def test_search_on_a_sample_keeps_the_rows_that_rule_the_fit():
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 500)
    for _ in range(10):
        points, cov = wild_problem(rng, 5000, 1)
        cov[6:] = 300 * np.eye(2)
        order = rng.permutation(5000)
        model = YorkRegressor(cov_type=None).fit(
            points[order, :1], points[order, 1], error_cov=cov[order]
        )
        assert model.chi2_ <= least_chi2(
            points, cov, np.column_stack([np.sin(angles), np.cos(angles)])
        )


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n", [50, 5000])
def test_equal_errors_give_orthogonal_regression(n, fit_intercept):
    X, y = make_additive(n, coef=[1, -2, 3], x_error_variance=[0.2, 0, 0.1], random_state=0)
    options = {"x_error_variance": [0.2, 0, 0.1], "y_error_variance": 1, "cov_type": "robust"}
    york, orthogonal = (
        kind(fit_intercept=fit_intercept, **options).fit(X + 1, y)
        for kind in (YorkRegressor, OrthogonalEIVRegressor)
    )
    assert_allclose(params(york), params(orthogonal), rtol=1e-8)
    assert_allclose(york.covariance_, orthogonal.covariance_, rtol=1e-6)
    assert_allclose(york.estimate_latent(X, y), orthogonal.estimate_latent(X, y), atol=1e-8)


def bars(rng, n, p=1, size=0.3):
    true = rng.normal(size=(n, p))
    x_std, y_std = size * rng.uniform(0.3, 1.7, (n, p)), size * rng.uniform(0.3, 1.7, n)
    errors = {"x_error_std": x_std, "y_error_std": y_std}
    return rng.normal(true, x_std), rng.normal(1 + 2 * true.sum(axis=1), y_std), errors


def test_swapping_x_and_y_inverts_the_slope():
    X, y, errors = bars(np.random.default_rng(0), 30)
    forward = YorkRegressor().fit(X, y, xy_error_corr=0.4, **errors)
    reverse = YorkRegressor().fit(
        y[:, None],
        X[:, 0],
        x_error_std=errors["y_error_std"],
        y_error_std=errors["x_error_std"],
        xy_error_corr=0.4,
    )
    assert_allclose([1 / reverse.coef_[0], reverse.chi2_], [forward.coef_[0], forward.chi2_])


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("n", [30, 40_000])
def test_the_fast_path_for_a_line_equals_the_general_one(n, cov_type):
    X, y, errors = bars(np.random.default_rng(0), n)
    cov = np.column_stack(list(errors.values()))[:, None] ** 2 * np.eye(2)
    fast, general = (
        YorkRegressor(cov_type=cov_type).fit(X, y, 1 + np.arange(n) % 3, **form)
        for form in (errors, {"error_cov": cov})
    )
    assert_allclose([*params(fast), fast.chi2_], [*params(general), general.chi2_], rtol=1e-9)
    assert_allclose(fast.covariance_, general.covariance_, rtol=1e-7)


def test_agrees_with_odrpack():
    X, y, errors = bars(np.random.default_rng(0), 3000, p=3)
    model = YorkRegressor(absolute_errors=False).fit(X, y, **errors)
    peer = odr_fit(
        lambda x, b: b[0] + b[1:] @ x,
        X.T,
        y,
        np.append(model.naive_intercept_, model.naive_coef_),
        weight_x=errors["x_error_std"].T ** -2,
        weight_y=errors["y_error_std"] ** -2,
        sstol=1e-15,
        diff_scheme="central",
    )
    assert_allclose(params(model), peer.beta, rtol=1e-6)
    assert_allclose(stderrs(model), peer.sd_beta, rtol=1e-5)
    assert_allclose(model.estimate_latent(X, y, **errors), peer.xplusd.T, atol=1e-5)
    assert_allclose((model.standardized_residuals(X, y, **errors) ** 2).sum(), 3000 - 4)
    with pytest.raises(ValueError, match="x_error_std and y_error_std"):
        model.estimate_latent(X, y)


def test_exact_x_gives_weighted_least_squares():
    X, y, errors = bars(np.random.default_rng(0), 30)
    model = YorkRegressor().fit(X, y, y_error_std=errors["y_error_std"])
    line, cov = optimize.curve_fit(
        lambda x, a, b: a + b * x, X[:, 0], y, sigma=errors["y_error_std"], absolute_sigma=True
    )
    assert_allclose(params(model), line, rtol=1e-6)
    assert_allclose(model.covariance_, cov, rtol=1e-5)


@pytest.mark.parametrize(("cov_type", "size"), [("model", 0.2), ("robust", 0.8)])
def test_intervals_cover(cov_type, size):
    rng, limits = np.random.default_rng(0), []
    for _ in range(400):
        X, y, errors = bars(rng, 300, size=size)
        limits.append(YorkRegressor(cov_type=cov_type).fit(X, y, **errors).conf_int())
    assert_calibrated(limits, [1, 2])


def test_a_poor_fit_points_to_intrinsic_scatter():
    rng = np.random.default_rng(0)
    X, y, errors = bars(rng, 200)
    assert "IntrinsicScatterRegressor" not in str(YorkRegressor().fit(X, y, **errors).summary())
    model = YorkRegressor().fit(X, y + rng.normal(size=200), **errors)
    assert "IntrinsicScatterRegressor" in str(model.summary())


def test_too_few_iterations_are_warned_of():
    X, y, errors = bars(np.random.default_rng(0), 20)
    with pytest.warns(ConvergenceWarning):
        YorkRegressor(max_iter=1, tol=1e-30).fit(X, y, **errors)


def test_an_error_that_uses_up_the_column_is_warned_of():
    X, y, _ = bars(np.random.default_rng(0), 20)
    with pytest.warns(ErrorModelWarning, match="whole variance of column 'x0'"):
        YorkRegressor(x_error_variance=5, y_error_variance=5).fit(X, y)


def test_a_vertical_line_is_warned_of_and_gets_no_slope():
    with pytest.warns(IdentificationWarning, match="vertical"):
        model = YorkRegressor().fit(
            np.c_[[1, -1, 1, -1]], [5, 5, -5, -5], x_error_std=0.5, y_error_std=0.5
        )
    assert_allclose(model.coef_, 0, atol=1e-12)


def test_a_row_without_error_is_refused_unless_its_weight_is_zero():
    X, y, errors = bars(np.random.default_rng(0), 20)
    errors["x_error_std"][3] = errors["y_error_std"][3] = 0
    with pytest.raises(ValueError, match="all zero"):
        YorkRegressor().fit(X, y, **errors)
    assert np.isfinite(YorkRegressor().fit(X, y, np.arange(20) != 3, **errors).chi2_)


@quiet
def test_search_on_a_sample_keeps_outliers():
    rng, angles, n = np.random.default_rng(0), np.linspace(0, np.pi, 300), 3000
    for _ in range(40):
        true, std = rng.normal(size=(n, 1)), rng.uniform(0.1, 1, (n, 2))
        points = rng.normal(true * [1, 0.1], std)
        points[rng.integers(n, size=3)] = 40 * rng.normal(size=(3, 2))
        model = YorkRegressor(cov_type=None)
        model.fit(points[:, :1], points[:, 1], x_error_std=std[:, 0], y_error_std=std[:, 1])
        directions = np.column_stack([np.sin(angles), np.cos(angles)])
        assert model.chi2_ <= least_chi2(points, std[:, None] ** 2 * np.eye(2), directions)


def test_a_useless_row_does_not_spoil_predictions():
    X, y, errors = bars(np.random.default_rng(0), 100)
    clean = YorkRegressor().fit(X, y, **errors).predict([[1], [-1]], x_error_std=0.3)
    X[0], errors["x_error_std"][0] = 30, 100
    model = YorkRegressor().fit(X, y, **errors)
    assert_allclose(model.predict([[1], [-1]], x_error_std=0.3), clean, atol=0.03)


def test_relative_errors_are_relative_in_prediction_too():
    X, y, errors = bars(np.random.default_rng(0), 100)
    limits = []
    for factor in 1, 0.01:
        scaled = {name: factor * value for name, value in errors.items()}
        model = YorkRegressor(absolute_errors=False).fit(X, y, **scaled)
        limits.append(model.predict_interval(X, kind="observation", **scaled))
    assert_allclose(*limits, rtol=1e-6)


def test_a_constant_noisy_column():
    with pytest.warns(IdentificationWarning, match="constant"):
        model = YorkRegressor(x_error_variance=0.1).fit(np.ones((9, 1)), np.arange(9))
    assert_allclose(params(model), [4, 0])
