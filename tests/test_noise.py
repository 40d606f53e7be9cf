import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_eiv.noise import ClippedNormal, from_replicates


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
