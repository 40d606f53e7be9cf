import numpy as np
import pytest
from numpy.testing import assert_allclose
from odrpack import odr_fit
from reference import check, load_case, xy
from scipy import linalg, stats
from support import assert_calibrated, assert_covers, params, stderrs, with_ones

from sklearn_eiv import OrthogonalEIVRegressor
from sklearn_eiv.exceptions import IdentificationWarning

quiet = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")

B = np.array([[1.0, -0.5, 0.3], [0.4, 2.0, -1.0]])
# The first column is exact, and the other errors are all correlated.
SHAPE = np.pad(
    [[1, 0.2, 0.3, 0], [0.2, 0.5, -0.1, 0.1], [0.3, -0.1, 2, 0.4], [0, 0.1, 0.4, 1]], (1, 0)
)


def draw(rng, n, coef, shape=None, scale=0.2, spread=1.0):
    r, p = coef.shape
    true = rng.normal(size=(n, p))
    true -= true.mean(axis=0)
    true = 1 + spread * true @ np.linalg.inv(np.linalg.cholesky(true.T @ true / n)).T
    shape = np.eye(p + r) if shape is None else shape
    errors = rng.multivariate_normal(np.zeros(p + r), scale * shape, n)
    return true + errors[:, :p], 0.5 + true @ coef.T + errors[:, p:]


def shaped(shape, p, **options):
    return OrthogonalEIVRegressor(
        x_error_variance=shape[:p, :p],
        y_error_variance=shape[p:, p:],
        xy_error_covariance=shape[:p, p:],
        **options,
    )


@pytest.fixture(scope="module")
def gleser():
    """The model, X, Y, and the falling eigenvalues d and eigenvectors G of their scatter matrix."""
    X, Y = draw(np.random.default_rng(0), 80, B)
    Z = np.hstack([X, Y])
    centred = Z - Z.mean(axis=0)
    d, G = (a[..., ::-1] for a in np.linalg.eigh(centred.T @ centred))
    return OrthogonalEIVRegressor().fit(X, Y), X, Y, d, G


def test_the_coefficients_equal_both_of_glesers_methods(gleser):
    model, X, Y, _, G = gleser
    G11, G21, G12, G22 = G[:3, :3], G[3:, :3], G[:3, 3:], G[3:, 3:]
    assert_allclose(model.coef_, G21 @ np.linalg.inv(G11))
    assert_allclose(model.coef_, -np.linalg.inv(G22.T) @ G12.T)
    assert_allclose(model.intercept_, Y.mean(axis=0) - model.coef_ @ X.mean(axis=0))


def test_the_error_scale_and_the_true_values_equal_glesers(gleser):
    model, X, Y, d, G = gleser
    Z = np.hstack([X, Y])
    centred = Z - Z.mean(axis=0)
    G11 = G[:3, :3]
    scale = d[3:].sum() / (80 * 2)
    assert_allclose(model.error_scale_, scale)
    assert_allclose(model.estimate_latent(X, Y), X.mean(axis=0) + centred @ G[:, :3] @ G11.T)
    excess = np.diag(d[:3] - 80 * scale)  # the factor n is missing from (2.13) and (2.14)
    assert_allclose(model.latent_covariance_, G11 @ excess @ G11.T / 80)


def test_the_confidence_region_equals_glesers(gleser):
    model, _, _, d, G = gleser
    G11 = G[:3, :3]
    scale = d[3:].sum() / (80 * 2)
    excess = np.diag(d[:3] - 80 * scale)
    gap = model.coef_ - B
    outer = np.eye(2) + model.coef_ @ model.coef_.T
    statistic = np.trace(np.linalg.solve(outer, gap) @ G11 @ (excess**2 / d[:3]) @ G11.T @ gap.T)
    region = model.confidence_region(0.9)
    assert_allclose(region.statistic(B), statistic / scale)
    assert_allclose(region.cutoff, stats.chi2.ppf(0.9, 6))
    assert region.contains(model.coef_) and not region.contains(B + 1)


def test_equals_both_of_gallos_forms():
    shape = SHAPE[:4, :4]
    X, Y = draw(np.random.default_rng(0), 80, B[:1], shape)
    y, X1, C = Y[:, 0], with_ones(X[:, :1]), X[:, 1:]
    model = shaped(shape, 3).fit(X, y)
    R = np.eye(80) - X1 @ np.linalg.pinv(X1)
    W = np.column_stack([C, y]).T @ R @ np.column_stack([C, y])
    theta = linalg.eigh(W, shape[1:, 1:], eigvals_only=True)[0]
    noisy = np.linalg.solve(
        C.T @ R @ C - theta * shape[1:3, 1:3], C.T @ R @ y - theta * shape[1:3, 3]
    )
    assert_allclose(params(model), np.append(np.linalg.pinv(X1) @ (y - C @ noisy), noisy))
    H, padded = with_ones(np.column_stack([X, y])), np.pad(shape, (1, 0))
    theta = 1 / linalg.eigh(padded, H.T @ H, eigvals_only=True)[-1]
    corrected = H.T @ H - theta * padded
    assert_allclose(params(model), np.linalg.solve(corrected[:4, :4], corrected[:4, 4]))
    assert_allclose(model.x_error_variance_, theta / 80 * shape.diagonal()[:3])
    assert_allclose(model.y_error_variance_, theta / 80 * shape[3, 3])


def test_equals_the_appendix_with_a_5_corrected():
    shape = SHAPE[1:, 1:]
    X, Y = draw(np.random.default_rng(0), 80, B[:, :2], shape)
    S11, S21 = shape[:2, :2], shape[2:, :2]
    T11 = np.linalg.inv(np.linalg.cholesky(S11))
    T22 = np.linalg.inv(np.linalg.cholesky(shape[2:, 2:] - S21 @ np.linalg.solve(S11, S21.T)))
    T21 = -T22 @ S21 @ np.linalg.inv(S11)
    T = np.block([[T11, np.zeros((2, 2))], [T21, T22]])
    assert_allclose(T @ shape @ T.T, np.eye(4), atol=1e-12)
    spherical = OrthogonalEIVRegressor().fit(X @ T11.T, X @ T21.T + Y @ T22.T)
    model = shaped(shape, 2).fit(X, Y)
    assert_allclose(model.coef_, np.linalg.solve(T22, spherical.coef_ @ T11 - T21))
    assert_allclose(model.error_scale_, spherical.error_scale_)


def test_exact_y_gives_the_reverse_regression():
    X, Y = draw(np.random.default_rng(0), 50, B[:1, :1])
    model = OrthogonalEIVRegressor(y_error_variance=0).fit(X, Y[:, 0])
    assert_allclose(model.coef_, 1 / stats.linregress(Y[:, 0], X[:, 0]).slope)
    assert model.confidence_region(calibrate=True, random_state=0).cutoff == pytest.approx(
        4, abs=0.4
    )


def test_agrees_with_odrpack():
    X, Y = draw(np.random.default_rng(0), 200, B[:1], np.diag([0.5, 1, 2, 0.7]))
    model = OrthogonalEIVRegressor(x_error_variance=[0.5, 1, 2], y_error_variance=0.7).fit(
        X, Y[:, 0]
    )
    peer = odr_fit(
        lambda x, b: b[0] + b[1:] @ x,
        X.T,
        Y[:, 0],
        np.append(model.naive_intercept_, model.naive_coef_),
        weight_x=1 / np.array([0.5, 1, 2]),
        weight_y=1 / 0.7,
        sstol=1e-15,
        partol=1e-15,
        diff_scheme="central",
    )
    assert_allclose(params(model), peer.beta, rtol=1e-5)
    assert_allclose(model.error_scale_ * 200, peer.sum_square, rtol=1e-9)
    assert_allclose(model.estimate_latent(X, Y[:, 0]), peer.xplusd.T, atol=1e-5)


@pytest.mark.parametrize("case_id", ["creatinine_deming_ratio_1", "creatinine_deming_ratio_4"])
def test_reference_deming(case_id):
    case, table = load_case(case_id)
    model = OrthogonalEIVRegressor(x_error_variance=case["errors"]["ratio"], cov_type="jackknife")
    model.fit(*xy(case, table))
    check(case, params=params(model), se_jackknife=stderrs(model), ci95_jackknife=model.conf_int())
    check(case["further_answers"][0], chi2=model.error_scale_ * len(table))


def test_reference_major_axes():
    case, table = load_case("eagle_rays_major_axes")
    X, y = xy(case, table)
    model = OrthogonalEIVRegressor().fit(X, y)
    check(case, params=params(model))
    [(low, high)], (peer_low, peer_high) = (
        model.slope_confidence_set(),
        case["expected"]["slope_ci95"],
    )
    assert 0.98 * peer_low < low < peer_low and peer_high < high < 1.02 * peer_high
    model = OrthogonalEIVRegressor(x_error_variance=X.var(), y_error_variance=y.var()).fit(X, y)
    check(case["further_answers"][0], params=params(model))


def test_reference_multivariate_tls():
    case, table = load_case("penguins_multivariate_tls")
    (X, Y), std = xy(case, table), case["errors"]["error_sd"]
    model = OrthogonalEIVRegressor(
        x_error_variance={name: std[name] ** 2 for name in X if name in std},
        y_error_variance={name: std[name] ** 2 for name in Y},
    ).fit(X, Y)
    # The peer's errors are the Gauss-Newton shortcut, which follows from our fitted values.
    Z, relation = with_ones(model.estimate_latent(X, Y)), np.vstack([-model.coef_.T, np.eye(2)])
    omega = np.diag(relation.T @ model.error_covariance_ @ relation) / model.error_scale_
    shortcut = np.sqrt(np.outer(omega, np.linalg.inv(Z.T @ Z).diagonal()))
    check(case, params=params(model), chi2=model.error_scale_ * 2 * len(X), se_unscaled=shortcut)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("r", [1, 2])
def test_jackknife_equals_explicit_refits(r, fit_intercept):
    shape = SHAPE[: 3 + r, : 3 + r]
    X, Y = draw(np.random.default_rng(0), 40, B[:r], shape, scale=0.05)
    model = shaped(shape, 3, fit_intercept=fit_intercept, cov_type=None)
    refits = [
        params(model.fit(np.delete(X, i, 0), np.delete(Y, i, 0)))[:, not fit_intercept :].ravel()
        for i in range(40)
    ]
    model.set_params(cov_type="jackknife").fit(X, Y)
    assert_allclose(model.covariance_, 39 * np.cov(np.transpose(refits), ddof=0), rtol=1e-6)


def test_sandwich_is_the_sum_of_squared_influences():
    X, Y = draw(np.random.default_rng(0), 40, B, SHAPE, scale=0.05)
    model, step = shaped(SHAPE, 3, cov_type=None), 1e-5
    influence = np.array(
        [
            (params(model.fit(X, Y, 1 + nudge)) - params(model.fit(X, Y, 1 - nudge))).ravel()
            for nudge in step * np.eye(40)
        ]
    ) / (2 * step)
    model.set_params(cov_type="robust").fit(X, Y)
    assert_allclose(model.covariance_, influence.T @ influence * 40 / 36, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["model", "robust", "jackknife"])
def test_intervals_cover(cov_type):
    rng, model = np.random.default_rng(0), shaped(SHAPE, 3, cov_type=cov_type)
    truth = np.column_stack([[0.5, 0.5], B])
    fits = (model.fit(*draw(rng, 300, B, SHAPE, scale=0.5)) for _ in range(500))
    assert_calibrated([fit.conf_int() for fit in fits], truth)


@pytest.mark.parametrize("size", [1, 2])
def test_region_covers_in_large_samples(size):
    rng, coef = np.random.default_rng(0), B[:size, :size]
    fits = (OrthogonalEIVRegressor().fit(*draw(rng, 1000, coef, scale=1)) for _ in range(1000))
    assert_covers([fit.confidence_region().contains(coef) for fit in fits])


@quiet
def test_exact_methods_hold_where_the_region_fails():
    rng, hits = np.random.default_rng(0), []
    for _ in range(2000):
        X, Y = draw(rng, 20, B[:1, :1], scale=1, spread=0.5**0.5)
        model = OrthogonalEIVRegressor().fit(X, Y[:, 0])
        in_set = any(low <= 1 <= high for low, high in model.slope_confidence_set())
        hits.append(
            [model.confidence_region().contains(1), model.exact_test(1).pvalue > 0.05, in_set]
        )
    region, test, sets = np.transpose(hits)
    assert_covers(region, 0.892)  # from 40,000 draws of this design in test_simulation.py
    assert_covers(test)
    assert_covers(sets)


@quiet
def test_exact_test_is_exact_with_exact_columns_and_correlated_errors():
    rng, model = np.random.default_rng(0), shaped(SHAPE[:4, :4], 3)
    fits = (model.fit(*draw(rng, 9, B[:1], SHAPE[:4, :4], scale=1)) for _ in range(1500))
    assert stats.kstest([fit.exact_test(B[0]).pvalue for fit in fits], "uniform").pvalue > 0.001


@quiet
def test_slope_set_ends_where_the_exact_test_rejects_and_may_be_unbounded():
    rng, kinds = np.random.default_rng(0), set()
    for _ in range(200):
        X, Y = draw(rng, 15, np.array([[2.0]]), scale=1, spread=0.6)
        model = OrthogonalEIVRegressor(xy_error_covariance=0.1).fit(X, Y[:, 0])
        pieces = model.slope_confidence_set()
        ends = [end for piece in pieces for end in piece if np.isfinite(end)]
        kinds.add((len(pieces), len(ends)))
        assert any(low <= model.coef_[0] <= high for low, high in pieces)
        assert_allclose([model.exact_test(end).pvalue for end in ends], [0.05] * len(ends))
        assert bool(model.warnings_) == ((len(pieces), len(ends)) != (1, 2))
    assert kinds == {(1, 2), (2, 2), (1, 0)}


@quiet
def test_calibrated_cutoff_matches_refits_of_simulated_rows():
    rng, shape = np.random.default_rng(0), SHAPE[:4, :4]
    X, Y = draw(rng, 25, B[:1], shape, scale=0.3)
    model = shaped(shape, 3).fit(X, Y)
    cutoff = model.confidence_region(0.9, calibrate=True, random_state=0).cutoff
    assert cutoff > 1.1 * model.confidence_region(0.9).cutoff
    white = np.linalg.qr(X - X.mean(axis=0))[0] * 5
    true, hits = white @ np.linalg.cholesky(model.latent_covariance_).T, []
    for _ in range(1500):
        errors = rng.multivariate_normal(np.zeros(4), model.error_covariance_, 25)
        refit = shaped(shape, 3).fit(true + errors[:, :3], true @ model.coef_.T + errors[:, 3:])
        hits.append(refit.confidence_region().statistic(model.coef_) <= cutoff)
    assert_covers(hits, 0.9)


def test_nearly_vertical_far_from_the_origin():
    x = 512300 + np.array([0.71, 0.69, 0.68, 0.66, 0.63, 0.62])
    y = 5840200 + np.array([9.6, 9.1, 8.2, 7.9, 6.5, 6.4])
    assert_allclose(OrthogonalEIVRegressor().fit(x[:, None], y).coef_, 37.867507, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, -1, 0, 0], [0, 0, 1, -1], "tied"),
        ([1, -1, 1, -1], [5, 5, -5, -5], "vertical"),
        ([2, 2, 2, 2], [1, 2, 3, 5], "constant"),
    ],
)
def test_degenerate_fits_warn_and_stay_small(x, y, message):
    with pytest.warns(IdentificationWarning, match=message):
        model = OrthogonalEIVRegressor().fit(np.c_[x], y)
    assert_allclose(model.coef_, 0, atol=1e-12)
    assert np.isnan(model.coef_stderr_).all()
    with pytest.raises(ValueError, match=message):
        model.confidence_region()


def test_a_huge_slope_from_unrelated_data_is_not_silent():
    X, y = np.random.default_rng(0).normal(size=(2, 500)) * [[1], [3]]
    with pytest.warns(IdentificationWarning, match="vertical"):
        OrthogonalEIVRegressor().fit(X[:, None], y)


def test_shapes_follow_y():
    X, Y = draw(np.random.default_rng(0), 50, B)
    for y, r in (Y, (2,)), (Y[:, :1], (1,)), (Y[:, 0], ()):
        model = OrthogonalEIVRegressor().fit(X, y)
        assert model.coef_.shape == model.coef_stderr_.shape == (*r, 3)
        assert np.shape(model.intercept_) == np.shape(model.y_error_variance_) == r
        assert model.conf_int().shape == (*r, 4, 2)
        assert model.predict(X).shape == model.predict(X, x_error_std=0.1).shape == y.shape
        assert model.predict_interval(X, kind="observation").shape == (*y.shape, 2)
        assert len(model.summary().to_frame()) == len(model.covariance_) == 4 * np.prod(r)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"x_error_variance": 0, "y_error_variance": 0}, "zero error"),
        ({"xy_error_covariance": 0.9}, "positive semi-definite"),
    ],
)
def test_impossible_errors_are_refused(errors, message):
    with pytest.raises(ValueError, match=message):
        OrthogonalEIVRegressor(**errors).fit(*draw(np.random.default_rng(0), 50, B))


def test_the_exact_test_needs_one_target():
    X, Y = draw(np.random.default_rng(0), 50, B)
    with pytest.raises(ValueError, match="one target"):
        OrthogonalEIVRegressor().fit(X, Y).exact_test(B)


def test_the_slope_set_needs_one_noisy_column():
    X, Y = draw(np.random.default_rng(0), 50, B)
    with pytest.raises(ValueError, match="one noisy column"):
        OrthogonalEIVRegressor().fit(X, Y[:, 0]).slope_confidence_set()


def test_the_region_refuses_coefficients_of_another_shape():
    X, Y = draw(np.random.default_rng(0), 50, B)
    with pytest.raises(ValueError, match="like coef_"):
        OrthogonalEIVRegressor().fit(X, Y).confidence_region().contains(B.T)


def test_there_is_no_region_with_sampling_weights():
    X, Y = draw(np.random.default_rng(0), 50, B)
    with pytest.raises(ValueError, match="sampling weights"):
        OrthogonalEIVRegressor(weight_type="sampling").fit(X, Y).confidence_region()


@pytest.mark.parametrize("factor", [1e-8, 1e-12])
def test_a_target_that_is_almost_all_error_leaves_the_other_alone(factor):
    X, Y = draw(np.random.default_rng(0), 200, B[:, :1])
    joint = OrthogonalEIVRegressor().fit(X, Y[:, ::-1] * [factor, 1])
    assert_allclose(joint.coef_[1], OrthogonalEIVRegressor().fit(X, Y[:, 0]).coef_, rtol=1e-7)
