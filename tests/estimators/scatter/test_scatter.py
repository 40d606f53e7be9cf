import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import check, error_bars, load_case, xy
from scipy import optimize, stats
from support import assert_calibrated, params

from sklearn_eiv import AdditiveEIVRegressor, IntrinsicScatterRegressor
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelError, ErrorModelWarning


@pytest.mark.parametrize("case_id", ["tully_fisher_scatter", "hogg_scatter_correlated"])
def test_reference(case_id):
    case, table = load_case(case_id)
    model = IntrinsicScatterRegressor().fit(*xy(case, table), **error_bars(case, table))
    check(
        case,
        params=params(model),
        scatter_sd=model.scatter_std_,
        true_x_mean=model.latent_mean_[0],
        true_x_sd=np.sqrt(model.latent_covariance_[0, 0]),
        log_likelihood=model.log_likelihood_,
    )


def draw(rng, n=500, scatter=0.7):
    true = rng.exponential(size=n)
    x_std, y_std = rng.uniform(0.2, 1, n), rng.uniform(0.1, 0.5, n)
    y = rng.normal(2 * true + rng.normal(0, scatter, n), y_std)
    return rng.normal(true, x_std)[:, None], y, {"x_error_std": x_std, "y_error_std": y_std}


def joint_normal(theta):
    """The mean and covariance of true (x0, x1, x2, y), from 14 plain parameters."""
    linear, root = np.column_stack([np.eye(3), theta[1:4]]), np.zeros((3, 3))
    root[np.tril_indices(3)] = theta[8:]
    return theta[5:8] @ linear + [0, 0, 0, theta[0]], linear.T @ root @ root.T @ linear + np.diag(
        [0, 0, 0, theta[4] ** 2]
    )


def row_likelihoods(theta, points, cov):
    mean, total = joint_normal(theta)
    solved = np.linalg.solve(total + cov, (points - mean)[:, :, None])[:, :, 0]
    return (
        -(((points - mean) * solved).sum(axis=1) + np.linalg.slogdet(2 * np.pi * (total + cov))[1])
        / 2
    )


@pytest.fixture(scope="module")
def plane():
    """A fit to three columns, its 14 plain parameters, the points, and their error covariances."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=(80, 3)) + rng.normal(size=(80, 1))
    roots = 0.25 * rng.normal(size=(80, 4, 4)) * [[1], [0], [1], [1]]
    cov = roots @ roots.swapaxes(1, 2)
    points = np.column_stack([true, 1 + true @ [1, -1, 2] + rng.normal(size=80)])
    points += (roots @ rng.normal(size=(80, 4, 1)))[:, :, 0]
    model = IntrinsicScatterRegressor().fit(points[:, :3], points[:, 3], error_cov=cov)
    root = np.linalg.cholesky(model.latent_covariance_)[np.tril_indices(3)]
    theta = np.concatenate([params(model), [model.scatter_std_], model.latent_mean_, root])
    return model, theta, points, cov


def row_scores(theta, points, cov):
    """The derivatives of each row's log likelihood by central differences, shaped (14, rows)."""
    differences = [
        row_likelihoods(theta + h, points, cov) - row_likelihoods(theta - h, points, cov)
        for h in 1e-4 * np.eye(14)
    ]
    return np.array(differences) / 2e-4


def test_the_fit_is_a_stationary_point_of_the_plain_likelihood(plane):
    model, theta, points, cov = plane
    assert_allclose(model.log_likelihood_, row_likelihoods(theta, points, cov).sum())
    assert_allclose(row_scores(theta, points, cov).sum(axis=1), 0, atol=1e-4)


def test_both_covariances_equal_numerical_derivatives_of_the_plain_likelihood(plane):
    model, theta, points, cov = plane
    differences = [
        (row_scores(theta + h, points, cov) - row_scores(theta - h, points, cov)).sum(axis=1)
        for h in 1e-4 * np.eye(14)
    ]
    inverse = np.linalg.inv(-np.array(differences) / 2e-4)
    assert_allclose(model.covariance_, inverse[:4, :4] * 80 / 76, rtol=1e-3, atol=1e-7)
    scores = row_scores(theta, points, cov)
    sandwich = inverse @ scores @ scores.T @ inverse
    robust = IntrinsicScatterRegressor(cov_type="robust")
    robust.fit(points[:, :3], points[:, 3], error_cov=cov)
    assert_allclose(robust.covariance_, sandwich[:4, :4] * 80 / 76, rtol=1e-3, atol=1e-7)


def test_the_estimated_true_values_are_the_posterior_means(plane):
    model, theta, points, cov = plane
    mean, total = joint_normal(theta)
    posterior = mean + (total @ np.linalg.solve(total + cov, (points - mean)[:, :, None]))[:, :, 0]
    latent = model.estimate_latent(points[:, :3], points[:, 3], error_cov=cov)
    assert_allclose(latent, posterior[:, :3], atol=1e-8)


def test_the_interval_of_the_scatter_is_that_of_the_profile_likelihood(plane):
    model, theta, points, cov = plane
    for end in model.scatter_conf_int():
        profile = optimize.minimize(
            lambda rest, end=end: -row_likelihoods(np.insert(rest, 4, end), points, cov).sum(),
            np.delete(theta, 4),
        )
        # The end is interpolated between a few points of the profile.
        assert_allclose(
            np.sqrt(2 * (profile.fun + model.log_likelihood_)), stats.t.ppf(0.975, 76), rtol=2e-3
        )


def test_constant_errors_give_the_moment_estimator():
    X, y = make_additive(300, coef=[1, -2], x_error_variance=[0.3, 0.1], random_state=0)
    model = IntrinsicScatterRegressor(x_error_variance=[0.3, 0.1], y_error_variance=0.2).fit(X, y)
    moments = AdditiveEIVRegressor(x_error_variance=[0.3, 0.1]).fit(X, y)
    assert_allclose(params(model), params(moments), rtol=1e-8)
    assert_allclose(model.scatter_std_**2, moments.residual_variance_ - 0.2, rtol=1e-8)


def test_unbiased_and_covering_with_skewed_true_x():
    rng, slopes, limits = np.random.default_rng(0), [], []
    for _ in range(200):
        X, y, errors = draw(rng)
        model = IntrinsicScatterRegressor(cov_type="robust").fit(X, y, **errors)
        slopes.append(model.coef_[0])
        limits.append(np.vstack([model.conf_int(), model.scatter_conf_int()]))
    assert np.mean(slopes) == pytest.approx(2, abs=0.02)
    assert_calibrated(limits, [0, 2, 0.7])


def test_scatter_interval_behaves_at_zero():
    rng, found = np.random.default_rng(0), []
    tables = [draw(rng, n=100, scatter=0) for _ in range(100)]
    for X, y, errors in tables:
        model = IntrinsicScatterRegressor().fit(X, y, **errors)
        found.append([model.scatter_std_, *model.scatter_conf_int(), model.coef_stderr_[0]])
    estimate, low, high, stderr = np.transpose(found)
    assert 0.3 < np.mean(estimate == 0) < 0.8
    assert np.mean(low == 0) > 0.92
    assert ((low <= estimate) & (estimate < high) & (high < 1.2) & (stderr > 0)).all()
    # Coverage cannot judge the upper end, since any will do when the truth is zero.
    X, y, errors = tables[np.argmin(estimate)]
    points = np.column_stack([X, y])
    bars = np.column_stack([errors["x_error_std"], errors["y_error_std"]])[:, None] ** 2 * np.eye(2)

    def deviance(theta, scatter):
        intercept, slope, mean, std = theta
        total = bars + std**2 * np.outer([1, slope], [1, slope]) + np.diag([0, scatter**2])
        gaps = (points - [mean, intercept + slope * mean])[:, :, None]
        return (gaps * np.linalg.solve(total, gaps)).sum() + np.linalg.slogdet(total)[1].sum()

    at_zero, at_end = (
        optimize.minimize(deviance, [0, 2, 1, 1], args=(scatter,)).fun
        for scatter in (0, high[np.argmin(estimate)])
    )
    # The end is interpolated between a few points of the profile.
    assert_allclose(np.sqrt(at_end - at_zero), stats.t.ppf(0.975, 98), rtol=0.01)


def test_a_few_useless_readings_of_x_change_little():
    X, y, errors = draw(np.random.default_rng(0))
    before = IntrinsicScatterRegressor().fit(X, y, **errors).coef_
    errors["x_error_std"][:5] = 1000
    assert_allclose(IntrinsicScatterRegressor().fit(X, y, **errors).coef_, before, atol=0.03)


def test_impossible_bars_are_refused():
    X, y, _ = draw(np.random.default_rng(0))
    with pytest.raises(ErrorModelError, match="'x0'"):
        IntrinsicScatterRegressor(x_error_variance=4).fit(X, y)


@pytest.mark.parametrize("precise", [1e-3, 0])
def test_one_precise_row_does_not_collapse_the_scatter(precise):
    rng, limits = np.random.default_rng(0), []
    for _ in range(40):
        true, std = rng.normal(size=100), np.append(precise, np.full(99, 0.3))
        X, y = rng.normal(true, std)[:, None], rng.normal(2 * true, np.hypot(std, 0.6))
        model = IntrinsicScatterRegressor().fit(X, y, x_error_std=std, y_error_std=std)
        limits.append(model.scatter_conf_int())
    assert_calibrated(limits, 0.6)


def test_a_useless_reading_of_y_changes_little():
    X, y, errors = draw(np.random.default_rng(0))
    clean = IntrinsicScatterRegressor().fit(X, y, **errors)
    errors["y_error_std"][0] = 999999
    model = IntrinsicScatterRegressor().fit(X, y, **errors)
    assert_allclose(model.scatter_conf_int(), clean.scatter_conf_int(), atol=0.01)


@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-10])
def test_very_precise_data(size):
    rng = np.random.default_rng(0)
    true = rng.normal(size=400)
    X, y = rng.normal(true, size)[:, None], rng.normal(2 * true, size * 10**0.5)
    model = IntrinsicScatterRegressor(x_error_variance=size**2, y_error_variance=size**2).fit(X, y)
    assert_allclose(
        [model.scatter_std_, model.coef_stderr_[0]], [3 * size, size * 14**0.5 / 20], rtol=0.15
    )


def test_overstated_errors_are_reported():
    X, y = make_additive(300, x_error_variance=0.1, residual_variance=0.1, random_state=0)
    with pytest.warns(ErrorModelWarning, match="overstated"):
        assert IntrinsicScatterRegressor(x_error_variance=0.3).fit(X, y).scatter_std_ == 0


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")
@pytest.mark.parametrize("precise", [1e-3, 0])
def test_a_collapse_in_a_small_sample_is_never_silent(precise):
    rng, collapsed = np.random.default_rng(0), 0
    for _ in range(20):
        true, std = rng.normal(size=30), np.append(precise, np.full(29, 0.3))
        X, y = rng.normal(true, std)[:, None], rng.normal(2 * true, np.hypot(std, 0.4))
        model = IntrinsicScatterRegressor(cov_type=None).fit(X, y, x_error_std=std, y_error_std=std)
        collapsed += bool(model.warnings_)
        assert model.warnings_ or model.scatter_std_ > 0.05
    assert collapsed
