import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from designs.real_tables import add_noise, load
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from sklearn_eiv import Denoiser
from sklearn_eiv._solvers.true_values.mixture import Experts, Posterior, Readings
from sklearn_eiv.exceptions import ErrorModelError

LATENT = np.array([[1.0, 0.6, 0.3], [0.6, 2.0, -0.5], [0.3, -0.5, 1.5]])


def normal_rows(n, rng):
    return rng.multivariate_normal([1, 2, 3], LATENT, n)


def best(X, variance):
    """The posterior means under the true normal law, for each row's error covariance."""
    return [1, 2, 3] + np.linalg.solve(LATENT + variance, (X - [1, 2, 3])[:, :, None])[
        :, :, 0
    ] @ LATENT


@pytest.mark.parametrize("by_row", [False, True])
def test_the_posterior_is_the_literal_one(by_row):
    rng = np.random.default_rng(0)
    experts = Experts(
        rng.normal(size=(2, 2)), rng.normal(size=(2, 3, 2)), np.array([LATENT, 2 * np.eye(3)])
    )
    c, own = np.vstack([np.ones(4), rng.normal(size=4)]), rng.uniform(0, 2, (3, 4)) * by_row
    rows = Readings(
        rng.normal(size=(3, 4)), c, 0.5 * np.eye(3) + 0.1, own if by_row else None, np.ones(4)
    )
    at = Posterior([experts], rows)
    draws = at.draws(rng.random((20_000, 4)), rng.normal(size=(20_000, 3, 4)))
    for i in range(4):
        total, prior = experts.spread + rows.constant + np.diag(own[:, i]), experts.slopes @ c[:, i]
        chance = np.exp(experts.gate @ c[:, i])
        chance *= [
            stats.multivariate_normal(*law).pdf(rows.w[:, i])
            for law in zip(prior, total, strict=True)
        ]
        chance, gain = chance / chance.sum(), experts.spread @ np.linalg.inv(total)
        means = prior + np.einsum("kij,kj->ki", gain, rows.w[:, i] - prior)
        assert_allclose(at.expected(np.zeros(3))[:, i], chance @ means)
        spread = np.tensordot(chance, experts.spread - gain @ experts.spread, 1)
        between = np.cov(means.T, aweights=chance, ddof=0)
        assert_allclose(np.cov(draws[:, :, i].T), spread + between, atol=0.05)


@pytest.mark.parametrize(
    "form", ["variances", "correlated", "reliability", "per row", "empty cells"]
)
def test_normal_values_get_the_best_linear_estimate(form):
    rng = np.random.default_rng(0)
    true, covariance = normal_rows(8000, rng), np.diag([0.5, 1.0, 0.0])
    covariance[0, 1] = covariance[1, 0] = 0.4 * (form == "correlated")
    X, options, bars = (
        true + rng.multivariate_normal([0] * 3, covariance, 8000),
        {"x_error_variance": covariance},
        {},
    )
    given = X.copy()
    if form == "reliability":
        options = {"reliability": [2 / 3, 2 / 3, 1]}
    elif form == "per row":
        std = rng.lognormal(-0.5, 0.8, X.shape) * (rng.random(X.shape) < 0.8)
        given = X = rng.normal(true, std)
        options, bars, covariance = {}, {"x_error_std": std}, std[:, :, None] ** 2 * np.eye(3)
    elif form == "empty cells":
        empty = rng.random(X.shape) < 0.3
        given[empty], covariance = np.nan, covariance + 1e12 * empty[:, :, None] * np.eye(3)
    found = Denoiser(**options, random_state=0).fit_transform(given, **bars)
    assert np.sqrt(np.mean((found - best(X, covariance)) ** 2)) < 0.04
    exact = np.broadcast_to(np.einsum("...ii->...i", covariance) == 0, X.shape)
    assert_array_equal(found[exact], X[exact])


def test_two_clusters_get_nearly_the_bayes_risk():
    rng = np.random.default_rng(0)
    true = rng.normal(rng.choice([-2, 2], (5000, 1)), 0.5)
    X = rng.normal(true, 1)
    bayes = X + (2 * np.tanh(2 * X / 1.25) - X) / 1.25
    risks = [
        np.mean(
            (Denoiser(x_error_variance=1, n_components=k, random_state=0).fit_transform(X) - true)
            ** 2
        )
        for k in ("auto", 2, 1)
    ]
    assert max(risks[:2]) < 1.03 * np.mean((bayes - true) ** 2) < 0.75 * risks[2]


def test_multiplicative_noise_with_zeros_and_signs():
    rng = np.random.default_rng(0)
    true = rng.lognormal(size=(8000, 1))
    X = true * rng.lognormal(-0.25, 0.5**0.5, true.shape)
    bayes, sign = np.exp((np.log(X) + 0.25) / 1.5 + 1 / 6), rng.choice([1, 1, 0, -1], true.shape)
    found = Denoiser(noise_variance=np.expm1(0.5), random_state=0).fit_transform(X * sign)
    assert_array_equal(np.sign(found), sign)
    assert np.median(np.abs(found / bayes - sign)[sign != 0]) < 0.03


def test_draws_have_the_law_of_the_true_values():
    rng = np.random.default_rng(0)
    true = normal_rows(4000, rng)
    X = rng.normal(true, [0.7, 1, 0])
    model = Denoiser(x_error_variance=[0.49, 1, 0], random_state=0).fit(X)
    draws = model.sample(X, 19)
    assert_array_equal(draws, model.sample(X, 19, random_state=0))
    assert_allclose(np.cov(draws[0].T), LATENT, atol=0.15)
    assert_allclose(draws.mean(axis=0), model.transform(X), atol=0.25)
    assert_allclose(
        draws.var(axis=0).mean(axis=0),
        np.mean((model.transform(X) - true) ** 2, axis=0),
        rtol=0.08,
        atol=1e-20,
    )
    assert_array_equal(model.sample(X[:3], 2, x_error_std=0), [X[:3]] * 2)


def test_new_rows_may_have_errors_and_gaps_in_columns_that_had_none():
    rng = np.random.default_rng(0)
    model = Denoiser(x_error_variance={0: 0.5}, random_state=0).fit(
        rng.normal(normal_rows(8000, rng), [0.5**0.5, 0, 0])
    )
    X = normal_rows(50, rng)
    assert_allclose(
        model.transform(X, x_error_std=[0, 1, 0]), best(X, np.diag([0, 1, 0])), atol=0.1
    )
    empty = np.where([0, 0, 1], np.nan, X)
    assert_allclose(
        model.transform(empty, x_error_std=0), best(X, np.diag([0, 0, 1e12])), atol=0.15
    )


@pytest.mark.parametrize("n_levels", [5, 400])
def test_labels_inform_the_estimate(n_levels):
    rng = np.random.default_rng(0)
    group, effect = rng.integers(n_levels, size=4000), 2 * rng.normal(size=n_levels)
    true = rng.normal(effect[group], 0.5)
    X = pd.DataFrame(
        {"x": rng.normal(true), "group": group.astype(str), "id": np.arange(4000).astype(str)}
    )
    model = Denoiser(x_error_variance={"x": 1}, random_state=0).set_output(transform="pandas")
    found = model.fit(X[:3000]).transform(X[3000:])
    # Knowing the groups' means leaves 0.2, and ignoring the groups about 0.8.
    assert np.mean((found["x"] - true[3000:]) ** 2) < (0.22 if n_levels == 5 else 0.35)
    pd.testing.assert_frame_equal(found[["group", "id"]], X[["group", "id"]][3000:])


def test_many_exact_columns_do_not_absorb_the_noise():
    rng = np.random.default_rng(0)
    exact = rng.normal(size=(600, 150))
    true = rng.normal(exact.sum(axis=1) / 10, 0.7)
    X = np.column_stack([rng.normal(true), exact])
    model = Denoiser(x_error_variance={0: 1}, random_state=0).fit(X[:400])
    assert np.mean((model.transform(X[400:])[:, 0] - true[400:]) ** 2) < 0.6  # alone: 0.67


def test_a_real_table():
    true = load("concrete")[0]
    X, stated, _ = add_noise(true, list(true), "additive", 0.7, np.random.default_rng(0))
    left = (Denoiser(**stated, random_state=0).fit_transform(X) - true) ** 2
    assert (left.mean() / pd.Series(stated["x_error_variance"])).mean() < 0.55  # alone: 0.7


def test_weights_nearly_equal_repeats():
    X = normal_rows(900, np.random.default_rng(0))
    weight = np.arange(900) % 3
    model = Denoiser(x_error_variance=[0.3, 0.3, 0], n_components=1)
    expected = model.fit(np.repeat(X, weight, axis=0)).transform(X[1::3])
    # Only the allowance for degrees of freedom, of order 1 / n, tells them apart.
    assert_allclose(model.fit(X, None, 1e-5 * weight).transform(X[1::3]), expected, atol=0.01)


@pytest.fixture(scope="module")
def denoised():
    """X, and its denoised values."""
    X = normal_rows(900, np.random.default_rng(0))
    return X, Denoiser(x_error_variance=[0.3, 0.3, 0], random_state=0).fit_transform(X)


def test_containers_do_not_matter(denoised):
    X, expected = denoised
    model = Denoiser(x_error_variance=[0.3, 0.3, 0], random_state=0)
    for form in X.tolist(), pd.DataFrame(X).astype("Float64"), pl.DataFrame(X):
        assert_allclose(model.fit_transform(form), expected)


def test_units_and_origins_do_not_matter(denoised):
    X, expected = denoised
    model = Denoiser(x_error_variance=[0.3e-18, 0.3e18, 0], random_state=0)
    scale = np.array([1e-9, 1e9, 1e5])
    assert_allclose(model.fit_transform((X + 1e4) * scale) / scale - 1e4, expected, atol=1e-6)


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_output_containers_and_names(check):
    getattr(estimator_checks, check)("Denoiser", Denoiser(reliability=0.9, random_state=0))


def test_per_row_errors_are_routed_through_a_pipeline():
    rng = np.random.default_rng(0)
    true, std = rng.normal(size=(4000, 1)), rng.uniform(0.1, 1.5, (4000, 1))
    X, y = rng.normal(true, std), rng.normal(2 * true[:, 0])
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(Denoiser(random_state=0), LinearRegression()).fit(
            X, y, x_error_std=std
        )
        assert_allclose(model.predict(X, x_error_std=0 * std), model[-1].predict(X))
    assert_allclose(model[-1].coef_, 2, atol=0.12)


def test_bad_input():
    X = pd.DataFrame({"x": np.arange(20.0) ** 0.5, "name": "a"})
    for model, rows, kind, message in [
        (Denoiser(x_error_variance={"name": 1}), X, ValueError, "'name', which holds text"),
        (Denoiser(x_error_variance={"x": 9}), X, ErrorModelError, "'x' no variance"),
        (Denoiser(noise_variance={"x": 9}), X, ErrorModelError, "noise_variance is 9"),
        (Denoiser(n_components=0), X, ValueError, "n_components"),
        (Denoiser(), X.assign(x=np.nan), ValueError, "'x' is all NaN"),
        (Denoiser(), X.assign(x=np.inf), ValueError, "infinity in column 'x'"),
    ]:
        with pytest.raises(kind, match=message):
            model.fit(rows)
        assert not hasattr(model, "n_features_in_")
