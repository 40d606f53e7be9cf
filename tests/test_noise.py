import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.utils import Bunch

from sklearn_eiv import AdditiveEIVRegressor
from sklearn_eiv.noise import ClippedNormal, from_replicates, from_validation


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((0.15, 0.01, 0.6), (1.0225008332, 1.0675024997, 1.1365215645)),
        ((0.1, 0.1, 0.4), (1.0148382094, 1.0445146283, 1.0893858637)),
    ],
)
def test_moments_of_the_energy_survey_laws(arguments, expected):
    law = ClippedNormal(*arguments)
    assert_allclose([law.moment(k) for k in range(5)], (1, 1, *expected), atol=1e-10, rtol=0)


@pytest.mark.parametrize("order", [5, 12, 20])
def test_high_moments_match_quadrature(order):
    def integrand(z):
        deviation = np.clip(z, 0.1, 0.4)
        return ((1 + deviation) ** order + (1 - deviation) ** order) * stats.norm.pdf(z, 0, 0.2)

    expected = integrate.quad(integrand, 0, 3, points=[0.1, 0.4])[0]
    assert_allclose(ClippedNormal(0.2, 0.1, 0.4).moment(order), expected, rtol=1e-10)
    assert_allclose(ClippedNormal(0.2).moment(order), stats.norm(1, 0.2).moment(order), rtol=1e-8)


def test_draws_are_clipped_not_truncated():
    law = ClippedNormal(0.1, 0.1, 0.2)
    deviation = np.abs(law.rvs(200_000, random_state=0) - 1)
    assert_allclose([deviation.min(), deviation.max()], [0.1, 0.2])
    assert_allclose(np.isclose(deviation, 0.1).mean(), 2 * stats.norm.cdf(1) - 1, atol=0.005)
    assert_allclose((deviation**2).mean(), law.var(), rtol=0.01)


@pytest.mark.parametrize("arguments", [(0,), (-1,), (np.nan,), (1, -0.1), (1, 0.5, 0.2)])
def test_impossible_laws_are_refused(arguments):
    with pytest.raises(ValueError, match=r"std|min_deviation"):
        ClippedNormal(*arguments)


def test_ragged_replicates():
    readings = np.array([[1.0, 2, 6], [4, 8, np.nan], [np.nan, 5, np.nan]])
    for form in readings, np.ma.masked_invalid(readings), pd.DataFrame(readings).astype("Float64"):
        result = from_replicates(form)
        pooled = (14 + 8) / 3
        assert_allclose(result.mean, [[3], [6], [5]])
        assert_allclose(result.error_std, np.sqrt(pooled / np.array([[3], [2], [1]])))
        assert_allclose(result.covariance, [[pooled]])
        assert result.dof == 3


def test_pooled_covariance_is_unbiased_when_features_are_missing_apart():
    rng = np.random.default_rng(0)
    error = np.array([[1.0, 0.6], [0.6, 2.0]])
    readings = rng.normal(size=(50_000, 1, 2)) + rng.multivariate_normal([0, 0], error, (50_000, 4))
    readings[:, 1:][rng.random((50_000, 3, 2)) < 0.4] = np.nan
    assert_allclose(from_replicates(readings).covariance, error, atol=0.03)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ([[1.0], [2.0]], "two readings"),
        ([[1.0, 2.0], [np.nan, np.nan]], "Row 1"),
        ([[1.0, np.inf]], "infinity"),
        ([1.0, 2.0], "shape"),
        ([[1.0, 2.0], [1.0]], "padded"),
    ],
)
def test_bad_replicates_are_refused(readings, message):
    with pytest.raises(ValueError, match=message):
        from_replicates(readings)


KINDS = {
    "additive": lambda x, rng: (rng.normal(x, 0.7), x),
    "multiplicative": lambda x, rng: (x * rng.gamma(25, 0.04, len(x)), x),
    "berkson": lambda x, rng: (x, rng.normal(x, 0.7)),
    "biased": lambda x, rng: (rng.normal(0.5 + 1.3 * x, 0.5), x),
}


by_chance = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")


@by_chance
@pytest.mark.parametrize("kind", KINDS)
def test_validation_tells_the_kind(kind):
    rng = np.random.default_rng(0)
    found = [from_validation(*KINDS[kind](rng.gamma(4, 0.7, 200), rng)).kind for _ in range(100)]
    assert found.count(kind) >= 95


@pytest.fixture(scope="module")
def study():
    """Three columns, of which "a" and "c" are noisy and have gold values where "b" is above 3.

    In ``X`` both errors are additive. In ``mixed_X`` that of "c" is multiplicative.
    """
    rng = np.random.default_rng(0)
    true = pd.DataFrame(rng.gamma(4, 0.7, (3000, 3)), columns=["a", "b", "c"])
    error = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 3000)
    X = true + np.insert(error, 1, 0, axis=1)
    y = rng.normal(true.sum(axis=1))
    mixed_X = X.assign(c=true["c"] * rng.gamma(25, 0.04, 3000))
    gold = true[["c", "a"]].where(true["b"] > 3)
    return Bunch(true=true, X=X, y=y, mixed_X=mixed_X, gold=gold, checked=gold["a"].notna())


@by_chance
def test_validation_measures_additive_errors(study):
    result = from_validation(study.X, study.gold)
    errors = (study.X - study.true)[study.checked]
    assert_allclose(result.covariance, np.cov(errors.T), atol=1e-12)
    assert_allclose(result.reliability, study.true.var() / study.X.var(), rtol=0.03)
    assert result.kind == "additive" and result.kinds[1] == "exact"
    # For normal errors the estimated degrees of freedom have a relative error of about 0.1 here.
    assert 0.7 * study.checked.sum() < result.dof < study.checked.sum()


@by_chance
def test_validation_is_ready_to_pass_on(study):
    result = from_validation(study.X, study.gold)
    for stated in {"x_error_variance": result.covariance}, {"reliability": result.reliability}:
        model = AdditiveEIVRegressor(error_dof=result.dof, **stated).fit(study.X, study.y)
        assert_allclose(model.coef_, 1, atol=0.12 if "reliability" in stated else 0.06)


@by_chance
def test_validation_finds_a_multiplicative_column_beside_an_additive_one(study):
    result = from_validation(study.mixed_X, study.gold)
    assert result.kind == "mixed" and result.noise_variance[2] == pytest.approx(0.04, rel=0.15)


@by_chance
def test_errors_in_labels_are_biased():
    assert from_validation([0, 1, 1, 0, 1], [0, 1, 0, 0, 1]).kind == "biased"


@by_chance
def test_bad_gold_values_are_refused(study):
    gold = study.gold
    for bad, message in [
        (gold.rename(columns={"a": "d"}), "'d'"),
        (gold[:100], "same rows"),
        (gold[::-1], "indexes"),
        (gold.to_numpy(), "same columns"),
        (gold * np.nan, "at least 3"),
        (gold * np.inf, "infinity"),
        (gold.assign(a="high"), "must be numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_validation(study.mixed_X, bad)


def test_an_error_that_depends_on_another_column_is_biased():
    rng = np.random.default_rng(0)
    true = np.column_stack([rng.normal(size=300), rng.choice([-0.5, 0.5], 300)])
    X = true + np.outer(rng.normal(true[:, 1]), [1, 0])
    with pytest.warns(UserWarning, match="related to column 1"):
        assert from_validation(X, true).kinds == ["biased", "exact"]
    with pytest.warns(UserWarning, match="copy the reading"):
        from_validation(X, np.vstack([true[:50], X[50:]]))
