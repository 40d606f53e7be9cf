import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import load_table
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from support import assert_calibrated, params, with_ones

from sklearn_eiv import AdditiveEIVRegressor, MultiplicativeEIVRegressor
from sklearn_eiv.datasets import make_energy_survey
from sklearn_eiv.exceptions import ErrorModelError, ErrorModelWarning, PreprocessingWarning
from sklearn_eiv.noise import ClippedNormal

LAW = ClippedNormal(0.15, 0.01, 0.6)


class TwoPoint:
    """A skewed law whose expectations are finite sums."""

    def __init__(self, low, high, chance):
        self.values, self.chances = np.array([low, high]), np.array([1 - chance, chance])

    def moment(self, k):
        return self.chances @ self.values**k


def masked(noise, n=400, p=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.gamma(3, 1, size=(n, p)) + rng.gamma(1, 1, size=(n, 1))
    y = 1 + X @ np.linspace(1, -2, p) + 2 * rng.normal(size=n)
    for columns, law in noise:
        X[:, columns] *= rng.choice(law.values, p=law.chances, size=(n, 1))
    return X, y


def outcomes(noise, p):
    """Every value of the vector (1, U), with its probability."""
    for picks in product([0, 1], repeat=len(noise)):
        u, chance = np.ones(p + 1), 1.0
        for (columns, law), pick in zip(noise, picks, strict=True):
            u[1:][columns] = law.values[pick]
            chance *= law.chances[pick]
        yield u, chance


def literal(X, y, noise):
    """Equations 2.11, 3.7 and 3.11 to 3.13, with Kronecker products as printed."""
    Z, n, k = with_ones(X), len(X), X.shape[1] + 1
    law = list(outcomes(noise, k - 1))
    M = sum(c * np.outer(u, u) for u, c in law)
    A = Z.T @ Z / M / n
    beta = np.linalg.solve(A, Z.T @ y / n)
    variance = max(0, (y @ y - beta @ Z.T @ y) / n)
    V = [((u[:, None] - np.outer(u, u) / M).ravel(), c) for u, c in law]
    Q = sum(c * np.outer(v, v) for v, c in V)
    Q /= sum(c * np.outer(np.kron(u, u), np.kron(u, u)) for u, c in law)
    fourth = sum(np.outer(np.kron(z, z), np.kron(z, z)) for z in Z) / n
    left = np.kron(np.eye(k), beta)
    sigma_2 = left @ (Q * fourth) @ left.T
    scores = np.array([z * t - (np.outer(z, z) / M) @ beta for z, t in zip(Z, y, strict=True)])
    bread = np.linalg.inv(A)
    return {
        "beta": beta,
        "variance": variance,
        "A": A,
        "sigma_2": sigma_2,
        "model": bread @ (variance * Z.T @ Z / n + sigma_2) @ bread / (n - k),
        "robust": bread @ (scores.T @ scores / n) @ bread / (n - k),
    }


A, B, C = TwoPoint(0.9, 1.3, 0.25), TwoPoint(0.7, 1.2, 0.6), TwoPoint(0.85, 1.15, 0.5)
GROUPINGS = {
    "one shared": [([2, 3, 4], A)],
    "independent": [([0], A), ([2], B), ([4], C)],
    "shared and independent": [([0, 3], A), ([1, 4], B), ([2], C)],
}


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("noise", GROUPINGS.values(), ids=GROUPINGS)
def test_equals_the_literal_formulas(noise, cov_type):
    X, y = masked(noise)
    paper = literal(X, y, noise)
    assert np.linalg.eigvalsh(paper["sigma_2"]).min() > 0
    model = MultiplicativeEIVRegressor(noise=noise, cov_type=cov_type).fit(X, y)
    assert_allclose(params(model), paper["beta"], rtol=1e-10)
    assert_allclose(model.covariance_, paper[cov_type], rtol=1e-8)
    assert_allclose(model.residual_variance_, paper["variance"], rtol=1e-9)
    assert_allclose(model.corrected_r2_, 1 - paper["variance"] / y.var(), rtol=1e-9)
    mean = X.mean(axis=0)
    assert_allclose(model.latent_covariance_, paper["A"][1:, 1:] - np.outer(mean, mean), rtol=1e-9)


def test_one_shared_factor_gives_theorem_4_1():
    X, y = masked(GROUPINGS["one shared"])
    model = MultiplicativeEIVRegressor(noise=GROUPINGS["one shared"], cov_type="model").fit(X, y)
    Z, n, (m2, m3, m4) = with_ones(X), len(X), map(A.moment, (2, 3, 4))
    k = np.array([(m2 - 1) / m2, 1 / m2 - m2 / m3, m2 / m4 - 2 * m3 / (m2 * m4) + m2**-2])
    noisy = np.array([0, 0, 0, 1, 1, 1])
    sigma_2 = k[noisy + noisy[:, None]] * ((Z.T * (Z @ (noisy * params(model))) ** 2) @ Z) / n
    bread = np.linalg.inv(Z.T @ Z / n / np.where(np.outer(noisy, noisy), m2, 1))
    meat = model.residual_variance_ * Z.T @ Z / n + sigma_2
    assert_allclose(model.covariance_, bread @ meat @ bread / (n - 6), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
def test_positive_part_of_sigma_2_does_not_depend_on_units():
    noise, indefinite = GROUPINGS["one shared"], 0
    for seed in range(40):
        X, y = masked(noise, n=12, seed=seed)
        paper = literal(X, y, noise)
        if np.linalg.eigvalsh(paper["sigma_2"])[0] > 0 or np.linalg.eigvalsh(paper["A"])[0] < 0:
            continue
        indefinite += 1
        model = MultiplicativeEIVRegressor(noise=noise, cov_type="model")
        covariance, units = model.fit(X, y).covariance_, np.array([1, 1e3, 1, 1e-4, 7, 1])
        added = np.linalg.eigvalsh(covariance - paper["model"])
        assert added[0] > -1e-9 * np.abs(covariance).max()
        assert added[-1] > 1e-9 * np.abs(covariance).max()
        assert_allclose(
            model.fit(X * units[1:], y).covariance_ * np.outer(units, units), covariance
        )
    assert indefinite


def test_model_covariance_at_200_columns():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 5, size=(6000, 200))
    y = X.sum(axis=1) + 5 * rng.normal(size=len(X))
    X *= LAW.rvs(X.shape, rng)
    model, robust = (
        MultiplicativeEIVRegressor(noise=LAW, cov_type=kind).fit(X, y)
        for kind in ("model", "robust")
    )
    assert_allclose(np.mean(model.coef_stderr_ / robust.coef_stderr_), 1, atol=0.03)


def test_correlated_factors():
    X, y = masked(GROUPINGS["independent"])
    covariance = np.zeros((5, 5))
    covariance[:3, :3] = [[0.02, 0.01, 0], [0.01, 0.03, -0.005], [0, -0.005, 0.01]]
    Z, M = with_ones(X), 1 + np.pad(covariance, (1, 0))
    model = MultiplicativeEIVRegressor(noise_variance=covariance).fit(X, y)
    assert_allclose(params(model), np.linalg.solve(Z.T @ Z / M, Z.T @ y), rtol=1e-10)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("mean", [3.0, -0.5])
def test_laws_are_rescaled_to_mean_one(mean, cov_type):
    X, y = masked([([1], A)])
    plain = MultiplicativeEIVRegressor(noise=[([1], A)], cov_type=cov_type).fit(X, y)
    X[:, 1] *= mean
    law = TwoPoint(*A.values * mean, 0.25)
    model = MultiplicativeEIVRegressor(noise=[([1], law)], cov_type=cov_type).fit(X, y)
    assert_allclose(params(model), params(plain))
    assert_allclose(model.covariance_, plain.covariance_)
    model.set_params(predict_from="observed")
    assert_allclose(model.predict(X), LinearRegression().fit(X, y).predict(X))


def test_least_squares_can_lengthen_the_coefficients():
    """The claim after Theorem 2.3 fails once there are two predictors."""
    rng = np.random.default_rng(0)
    true = rng.uniform(1, 2, size=(50_000, 1)) * [10, 1] + rng.normal(0, 0.05, size=(50_000, 2))
    X = true * np.column_stack([LAW.rvs(50_000, rng), np.ones(50_000)])
    y = true[:, 0] + rng.normal(size=50_000)
    model = MultiplicativeEIVRegressor(noise=[(0, LAW)], small_sample_correction=True).fit(X, y)
    assert np.linalg.norm(model.naive_coef_) > 5


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_intervals_cover_on_the_synthetic_survey(cov_type):
    rng, limits, truths = np.random.default_rng(0), [], []
    for _ in range(400):
        X, y, truth = make_energy_survey(return_truth=True, random_state=rng)
        model = MultiplicativeEIVRegressor(noise=truth.noise, cov_type=cov_type).fit(X, y)
        limits.append(model.conf_int())
        truths.append(np.append(truth.intercept, truth.coef))
    assert_calibrated(limits, truths)


@pytest.mark.parametrize("weighted", [False, True])
def test_masked_degree_days_of_the_real_survey(weighted):
    table = load_table("recs2015")
    X, y = table[["sqft", "hdd65", "cdd65"]].to_numpy(float), table["total_kbtu"]
    weight = table["weight"] if weighted else None
    unmasked = LinearRegression().fit(X, y, weight).coef_
    model = MultiplicativeEIVRegressor(noise=[([1, 2], LAW)], weight_type="sampling", cov_type=None)
    rng, fits = np.random.default_rng(0), []
    for _ in range(400):
        model.fit(X * np.where([0, 1, 1], LAW.rvs((len(X), 1), rng), 1), y, weight)
        fits.append([model.coef_, model.naive_coef_])
    corrected, naive = np.abs(np.mean(fits, axis=0) - unmasked) / (np.std(fits, axis=0) / 20)
    assert (corrected < 3.5).all()
    assert (naive[1:] > 50).all()


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_multiplicative_and_additive_errors_together(cov_type):
    rng, limits, law = np.random.default_rng(0), [], ClippedNormal(0.2)
    model = MultiplicativeEIVRegressor(
        noise=[(0, law)], x_error_variance={1: 0.5}, cov_type=cov_type
    )
    estimates, covariances = [], []
    for _ in range(600):
        true = rng.uniform(1, 6, size=(1500, 3)) + rng.uniform(0, 1, size=(1500, 1))
        y = 1 + true @ [2, -3, 1] + 2 * rng.normal(size=1500)
        X = true.copy()
        X[:, 0] *= law.rvs(1500, rng)
        X[:, 1] += rng.normal(0, 0.5**0.5, 1500)
        limits.append(model.fit(X, y).conf_int())
        estimates.append(params(model))
        covariances.append(model.covariance_)
    assert_calibrated(limits, [1, 2, -3, 1])
    root = np.linalg.inv(np.linalg.cholesky(np.mean(covariances, axis=0)))
    assert_allclose(root @ np.cov(np.transpose(estimates)) @ root.T, np.eye(4), atol=0.2)
    Z, M = with_ones(X), 1 + np.diag([0, 0.04, 0, 0])
    section_5 = np.linalg.solve((Z.T @ Z - 1500 * np.diag([0, 0, 0.5, 0])) / M, Z.T @ y)
    assert_allclose(params(model), section_5, rtol=1e-10)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_additive_errors_alone_give_the_additive_estimator(cov_type):
    X, y = masked([])
    ours, theirs = (
        kind(x_error_variance=0.2, cov_type=cov_type).fit(X, y)
        for kind in (MultiplicativeEIVRegressor, AdditiveEIVRegressor)
    )
    assert_allclose(params(ours), params(theirs))
    assert_allclose(ours.covariance_, theirs.covariance_)


@pytest.mark.parametrize("noise", [[([0], A), ([1], B)], [([0, 1], A)], [([1], B)]])
def test_polynomial_is_exact_when_every_masking_is_present(noise):
    """Weighting each possible masking by its chance removes all sampling error."""
    rng = np.random.default_rng(0)
    true = rng.uniform(1, 3, size=(60, 2))
    y = rng.normal(size=60) + true[:, 0] ** 3
    expand = PolynomialFeatures(3, include_bias=False).fit(true)
    peer = LinearRegression().fit(expand.transform(true), y)
    law = list(outcomes(noise, 2))
    X, weight = np.vstack([true * u[1:] for u, _ in law]), np.repeat([c for _, c in law], 60)
    model = MultiplicativeEIVRegressor(noise=noise, degree=3).fit(X, np.tile(y, len(law)), weight)
    assert_allclose(params(model), params(peer), rtol=1e-6)
    assert list(model.term_names_) == list(expand.get_feature_names_out())
    assert_allclose(model.predict(true), peer.predict(expand.transform(true)), rtol=1e-7)
    naive = LinearRegression().fit(expand.transform(X), np.tile(y, len(law)), weight)
    assert_allclose(model.naive_coef_, naive.coef_, rtol=1e-6)
    with pytest.raises(ValueError, match="x_error_std"):
        model.predict(true, x_error_std=0.1)


def test_polynomial_intervals_cover():
    rng, limits = np.random.default_rng(0), []
    for _ in range(400):
        true = rng.uniform(-1, 3, size=(3000, 1))
        y = 1 + true[:, 0] - true[:, 0] ** 2 + rng.normal(size=3000)
        model = MultiplicativeEIVRegressor(noise=LAW, degree=2).fit(
            true * LAW.rvs((3000, 1), rng), y
        )
        limits.append(model.conf_int())
    assert_calibrated(limits, [1, 1, -1])


def test_too_much_noise_names_the_largest_value_that_fits():
    X, y = masked([])
    with pytest.raises(ErrorModelError, match=r"'x3'.*small_sample_correction") as caught:
        MultiplicativeEIVRegressor(noise_variance={1: 0.01, 3: 2.0}).fit(X, y)
    limit = float(str(caught.value).split("just under ")[1].split(". ")[0])
    with pytest.warns(ErrorModelWarning, match="negative"):
        model = MultiplicativeEIVRegressor(noise_variance={1: 0.01, 3: limit * 0.999}).fit(X, y)
    assert model.residual_variance_ == 0
    with pytest.raises(ErrorModelError):
        MultiplicativeEIVRegressor(noise_variance={1: 0.01, 3: limit * 1.001}).fit(X, y)
    with pytest.warns(ErrorModelWarning, match="subtracted only"):
        model = MultiplicativeEIVRegressor(noise_variance=2.0, small_sample_correction=True).fit(
            X, y
        )
    assert np.linalg.eigvalsh(model.latent_covariance_)[0] > 0


def test_centred_columns_are_reported():
    X, y = masked([])
    with (
        pytest.warns(ErrorModelWarning, match="looks centred"),
        pytest.warns(PreprocessingWarning, match="looks standardised"),
    ):
        make_pipeline(StandardScaler(), MultiplicativeEIVRegressor(noise=LAW)).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_variance": 0.01, "cov_type": "model"}, "fourth moments"),
        ({"noise_variance": 0.01, "degree": 2}, "noise law"),
        ({"noise": [(0, LAW)], "x_error_variance": {1: 0.1}, "degree": 2}, "noise law"),
        ({"noise": LAW, "degree": 9, "cov_type": "model"}, "limit is 40"),
        ({"noise": LAW, "noise_variance": 0.01}, "noise_variance and noise"),
        ({"noise": LAW, "x_error_variance": {1: 0.1}}, "noise and x_error_variance"),
        ({"noise": [([0, 1], LAW), ([1], LAW)]}, "more than once"),
        ({"noise": 0.1}, "noise must be"),
        ({"noise": stats.gamma}, "noise must be"),
        ({"noise": stats.norm(0, 0.1)}, "mean 0"),
        ({"noise": stats.t(3, 1, 0.1), "cov_type": "model"}, "not finite"),
        ({"degree": 11}, "from 1 to 10"),
    ],
)
def test_impossible_requests_say_why(options, message):
    with pytest.raises(ValueError, match=message):
        MultiplicativeEIVRegressor(**options).fit(*masked([]))


def test_too_many_terms_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match="5000"):
        MultiplicativeEIVRegressor(degree=10).fit(np.ones((3, 100)), np.ones(3))


@pytest.mark.parametrize("law", [LAW, stats.lognorm(0.1)], ids=["clipped", "scipy"])
def test_laws_survive_clone_pickle_and_search(law):
    X, y = make_energy_survey(1000, random_state=0)
    model = MultiplicativeEIVRegressor(noise=[([3, 4], law)]).fit(X, y)
    assert_allclose(clone(model).fit(X, y).coef_, model.coef_)
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(X, y).coef_, model.coef_)
    grid = {"multiplicativeeivregressor__fit_intercept": [False, True]}
    search = GridSearchCV(make_pipeline(FunctionTransformer(), model), grid, error_score="raise")
    assert_allclose(search.fit(X, y).best_estimator_[-1].coef_, model.coef_)
