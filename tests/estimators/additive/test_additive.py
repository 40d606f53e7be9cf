from functools import partial

import numpy as np
import pytest
from bces.bces import bces
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from support import assert_calibrated, covers, params, stderrs, with_ones

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelError, ErrorModelWarning, IdentificationWarning
from sklearn_eiv.noise import from_replicates

quiet = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")


# The other tools give the plain sandwich.
ROBUST = partial(AdditiveEIVRegressor, cov_type="robust")


def check_eivtools(answer, model, n):
    """The peer leaves n / (n - k) out of its sandwich, and puts it into the residual variance."""
    factor = n / (n - len(params(model)))
    check(
        answer,
        params=params(model),
        se_sandwich=stderrs(model) / np.sqrt(factor),
        latent_residual_variance=model.residual_variance_ * factor,
    )


def test_reference_known_variance():
    case, table = load_case("fuller_corn_known_variance")
    model = ROBUST(x_error_variance=case["errors"]["error_variance"])
    check_eivtools(case["further_answers"][0], model.fit(*xy(case, table)), 11)
    # Subtracting from a covariance with divisor n - 1 is subtracting (n - 1) / n as much.
    model.set_params(x_error_variance=57 * 10 / 11, cov_type="model").fit(*xy(case, table))
    check(case, params=params(model))
    lavaan = case["for_information"][0]["values"]["slope_se"]
    assert_allclose(model.coef_stderr_, lavaan * np.sqrt(10 / 9), rtol=1e-6)


@pytest.mark.parametrize("case_id", ["auto_reliability_one", "auto_reliability_two"])
def test_reference_reliability(case_id):
    case, table = load_case(case_id)
    model = ROBUST(reliability=case["errors"]["reliability"]).fit(*xy(case, table))
    check_eivtools(case, model, len(table))


def test_reference_known_covariance():
    case, table = load_case("recs_error_covariance")
    model = ROBUST(x_error_variance=case["errors"]["error_covariance"])
    check_eivtools(case, model.fit(*xy(case, table)), len(table))


def test_reference_bces():
    case, table = load_case("tully_fisher_bces")
    model = ROBUST().fit(
        *xy(case, table), x_error_std=table["logv_sd"], y_error_std=table["mag_k_sd"]
    )
    check(case, params=params(model), se=stderrs(model) * np.sqrt(53 / 55))


@quiet
def test_reference_bces_with_correlated_errors():
    case, table = load_case("hogg_correlated")
    model = ROBUST().fit(
        *xy(case, table),
        x_error_std=table["x_sd"],
        y_error_std=table["y_sd"],
        xy_error_corr=table["error_corr"],
    )
    check(case["further_answers"][0], params=params(model))
    # The case's note gives these, for an influence function that has the error covariance in it.
    assert_allclose(stderrs(model) * np.sqrt(14 / 16), [27.565634697345526, 0.16007930470813997])


def per_row_data(rng, n=400, p=1, corr=0.0):
    true = rng.normal(1, 1.5, size=(n, p))
    x_std, y_std = rng.uniform(0.2, 1, size=(n, p)), rng.uniform(0.1, 0.8, n)
    u = rng.normal(size=(n, p))
    y_error = y_std * (corr * u.sum(axis=1) + np.sqrt(1 - p * corr**2) * rng.normal(size=n))
    y = 1 + 2 * true.sum(axis=1) + rng.normal(size=n) + y_error
    errors = {"x_error_std": x_std, "y_error_std": y_std, "xy_error_corr": np.full(n, corr)}
    return true + x_std * u, y, errors


def test_agrees_with_the_bces_package():
    X, y, errors = per_row_data(np.random.default_rng(0))
    model = ROBUST().fit(X, y, **errors)
    x_std, y_std = errors["x_error_std"][:, 0], errors["y_error_std"]
    slope, intercept, slope_se, intercept_se, _ = bces(X[:, 0], x_std, y, y_std, 0 * y)
    assert_allclose(params(model), [intercept[0], slope[0]], rtol=1e-10)
    assert_allclose(stderrs(model) * np.sqrt(398 / 400), [intercept_se[0], slope_se[0]], rtol=1e-9)


@quiet
@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_per_row_intervals_cover(cov_type):
    rng, limits, variances = np.random.default_rng(0), [], []
    for _ in range(500):
        X, y, errors = per_row_data(rng, n=1000, p=2, corr=0.5)
        model = AdditiveEIVRegressor(cov_type=cov_type).fit(X, y, **errors)
        limits.append(model.conf_int())
        variances.append(model.residual_variance_)
    assert_calibrated(limits, [1, 2, 2])
    assert_allclose(np.mean(variances), 1, atol=0.05)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_every_description_of_one_error_gives_one_answer(cov_type):
    X, y = make_additive(300, coef=[1, -2], x_error_variance=[0.25, 0.04], random_state=0)
    cov = np.array([[0.25, 0, 0.05], [0, 0.04, -0.02], [0.05, -0.02, 0.25]])
    base = AdditiveEIVRegressor(
        x_error_variance=[0.25, 0.04], xy_error_covariance=[0.05, -0.02], cov_type=cov_type
    ).fit(X, y)
    Z = with_ones(X)
    literal = np.linalg.solve(Z.T @ Z - 300 * np.diag([0, 0.25, 0.04]), Z.T @ y - [0, 15, -6])
    assert_allclose(params(base), literal)
    for errors in (
        {"error_cov": np.tile(cov, (300, 1, 1))},
        {
            "x_error_std": np.tile([0.5, 0.2], (300, 1)),
            "y_error_std": 0.5,
            "xy_error_corr": np.tile([0.2, -0.2], (300, 1)),
        },
    ):
        model = AdditiveEIVRegressor(cov_type=cov_type).fit(X, y, **errors)
        assert_allclose(params(model), params(base))
        assert_allclose(model.covariance_, base.covariance_)
        assert_allclose(model.residual_variance_, base.residual_variance_ - 0.25)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_reliability_intervals_allow_for_the_estimated_variance(cov_type):
    rng, limits = np.random.default_rng(0), []
    model = AdditiveEIVRegressor(reliability=[2 / 3, 0.8], cov_type=cov_type)
    for _ in range(800):
        X, y = make_additive(
            1000,
            coef=[2, -1],
            x_error_variance=[0.5, 0.25],
            latent_covariance=[[1, 0.4], [0.4, 1]],
            random_state=rng,
        )
        limits.append(model.fit(X, y).conf_int())
    assert_calibrated(limits, [0, 2, -1])


@quiet
def test_error_dof_restores_coverage():
    rng, limits = np.random.default_rng(0), []
    for _ in range(600):
        true = rng.normal(size=1500)
        readings = true[:, None] + rng.normal(0, 0.5, size=(1500, 3))
        readings[75:, 1:] = np.nan
        y, found = 2 * true + rng.normal(size=1500), from_replicates(readings)
        fits = [
            AdditiveEIVRegressor(error_dof=dof).fit(found.mean, y, x_error_std=found.error_std)
            for dof in (found.dof, None)
        ]
        limits.append([fit.conf_int()[1] for fit in fits])
    estimated, taken_as_known = np.swapaxes(limits, 0, 1)
    assert_calibrated(estimated, 2)
    assert covers(taken_as_known, 2).mean() < 0.85


@quiet
def test_fullers_modification_by_its_formula():
    for seed in range(20):
        X, y = make_additive(25, x_error_variance=0.8, random_state=seed)
        (xx, xy_), (_, yy) = np.cov(X[:, 0], y, ddof=0)
        room = (xx - xy_**2 / yy) / 0.8
        factor = min(1, room - 1 / 25) - 4 / 25
        model = AdditiveEIVRegressor(x_error_variance=0.8, small_sample_correction=True).fit(X, y)
        assert_allclose(model.coef_, xy_ / (xx - factor * 0.8))


@quiet
def test_fullers_modification_tames_small_samples():
    rng, plain, modified = np.random.default_rng(0), [], []
    for _ in range(1000):
        X, y = make_additive(30, x_error_variance=0.7, random_state=rng)
        model = AdditiveEIVRegressor(x_error_variance=0.7, small_sample_correction=True)
        modified.append(model.fit(X, y).coef_[0] - 2)
        plain.append(np.cov(X[:, 0], y, ddof=0)[0, 1] / (X.var() - 0.7) - 2)
    assert np.abs(modified).max() < 3 < np.abs(plain).max()
    assert np.mean(np.square(modified)) < 0.3 * np.mean(np.square(plain))


def test_fullers_modification_needs_weights_that_are_counts():
    X, y = make_additive(200, random_state=0)
    model = AdditiveEIVRegressor(x_error_variance=0.5, small_sample_correction=True, cov_type=None)
    with pytest.warns(IdentificationWarning, match="weight_type"):
        model.fit(X, y, np.full(200, 1 / 200))


def test_too_much_error_names_the_limit():
    X, y = make_additive(200, coef=[1, 1], latent_covariance=[[1, 0.9], [0.9, 1]], random_state=0)
    own = 1 / np.linalg.inv(np.cov(X.T, ddof=0))[1, 1]
    with pytest.raises(ErrorModelError, match=f"'x1'.*{own:.6g}.*small_sample_correction"):
        AdditiveEIVRegressor(x_error_variance=[0, 5]).fit(X, y)
    with pytest.raises(ErrorModelError, match=f"'x1'.*{1 - own / X[:, 1].var():.6g}"):
        AdditiveEIVRegressor(reliability=[1, 0.1]).fit(X, y)
    with pytest.warns(ErrorModelWarning, match="subtracted only"):
        model = AdditiveEIVRegressor(x_error_variance=[0, 5], small_sample_correction=True).fit(
            X, y
        )
    assert np.isfinite(stderrs(model)).all()


@pytest.mark.parametrize(
    ("options", "errors", "message"),
    [
        ({"x_error_variance": 0.1, "reliability": 0.9}, {}, "x_error_variance and reliability"),
        ({"reliability": 0.9}, {"x_error_std": 0.1}, "reliability and x_error_std"),
        ({"reliability": 0.0}, {}, r"\(0, 1\]"),
        ({"reliability": 1.1}, {}, r"\(0, 1\]"),
        ({"xy_error_covariance": 0.1}, {}, "no error"),
        ({"x_error_variance": 0.1, "error_dof": 0}, {}, "error_dof"),
        (
            {"xy_error_covariance": 0.1},
            {"x_error_std": 0.5, "y_error_std": 0.5, "xy_error_corr": 0.1},
            "xy_error_covariance and xy_error_corr",
        ),
    ],
)
def test_impossible_requests_say_why(options, errors, message):
    with pytest.raises(ValueError, match=message):
        AdditiveEIVRegressor(**options).fit(*make_additive(50, random_state=0), **errors)


def test_one_estimated_variance_for_all_columns_is_one_estimate():
    X, y = make_additive(3000, coef=[1, 1, 1], x_error_variance=0.25, random_state=0)
    known, estimated, above, below = (
        AdditiveEIVRegressor(x_error_variance=variance, error_dof=dof).fit(X, y)
        for variance, dof in [(0.25, None), (0.25, 100), (0.2501, None), (0.2499, None)]
    )
    slope = (params(above) - params(below)) / 0.0002
    expected = np.outer(slope, slope) * 2 * 0.25**2 / 100
    assert_allclose(estimated.covariance_ - known.covariance_, expected, rtol=1e-5)


def test_an_x_y_covariance_must_leave_room_in_y():
    X, y = make_additive(300, x_error_variance=0.09, random_state=0)
    with pytest.raises(ErrorModelError, match="xy_error_covariance"):
        AdditiveEIVRegressor(x_error_variance=0.09, xy_error_covariance=3).fit(X, y)
    with pytest.warns(ErrorModelWarning, match="negative"):
        AdditiveEIVRegressor(x_error_variance=0.09, xy_error_covariance=0.6).fit(X, y)
