from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression
from support import assert_covers, covers

from sklearn_eiv import AdditiveEIVRegressor, OrthogonalEIVRegressor
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.simulation import canonical_form, monte_carlo, simulate_orthogonal

B = np.array([[1.0, -0.5], [0.4, 2.0]])
DELTA = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")
@pytest.mark.parametrize("n", [5, 15])
def test_draws_have_the_law_of_fits_to_rows(n):
    rng, fits = np.random.default_rng(0), []
    true = rng.normal(size=(n, 2))
    true = np.linalg.qr(true - true.mean(axis=0))[0] @ np.linalg.cholesky(n * DELTA).T + [1, 2]
    for _ in range(1000):
        errors = rng.normal(0, 0.5, size=(n, 4))
        fit = OrthogonalEIVRegressor().fit(true + errors[:, :2], 3 + true @ B.T + errors[:, 2:])
        statistic = fit.confidence_region().statistic(B)
        fits.append(
            [
                fit.coef_[1, 0],
                fit.intercept_[1],
                fit.error_scale_,
                fit.latent_covariance_[0, 1],
                statistic,
            ]
        )
    drawn = simulate_orthogonal(
        B, DELTA, n, error_scale=0.25, intercept=3, latent_mean=[1, 2], random_state=0
    )
    ours = (
        drawn.coef[:, 1, 0],
        drawn.intercept[:, 1],
        drawn.error_scale,
        drawn.latent_covariance[:, 0, 1],
    )
    for rows, direct in zip(np.transpose(fits), [*ours, drawn.statistic], strict=True):
        assert stats.ks_2samp(rows, direct).pvalue > 0.001


@pytest.mark.parametrize(("coef", "latent"), [([1.0], 1.0), (B, DELTA)])
def test_region_covers_at_a_thousand_rows(coef, latent):
    result = simulate_orthogonal(coef, latent, 1000, n_replications=40_000, random_state=0)
    assert 0.94 <= result.coverage(0.95) <= 0.96


def test_region_is_too_small_at_twenty_rows():
    result = simulate_orthogonal([1.0], 0.5, 20, n_replications=40_000, random_state=0)
    # True X is fixed here. Drawing it afresh for each fit gives 0.88.
    assert result.coverage(0.95) == pytest.approx(0.892, abs=0.006)
    # A quantile covers its own draws whatever they are, so the cutoff is tried on others.
    fresh = simulate_orthogonal([1.0], 0.5, 20, n_replications=4000, random_state=1)
    for level in 0.5, 0.95:
        assert_covers(fresh.statistic <= result.cutoff(level), level)
    assert result.coef.shape == (40_000, 1)


@pytest.mark.parametrize("coef", [B, B[0], np.vstack([B, [3, 1]])], ids=["square", "wide", "tall"])
def test_canonical_form_leaves_coverage_unchanged(coef):
    reduced = canonical_form(coef, DELTA, error_scale=0.7)
    assert_array_equal(np.tril(np.atleast_2d(reduced.coef), -1), 0)
    assert_allclose(reduced.latent_covariance, np.diag(np.linalg.eigvalsh(DELTA)[::-1]) / 0.7)
    first = simulate_orthogonal(
        coef, DELTA, 15, error_scale=0.7, n_replications=50_000, random_state=0
    )
    second = simulate_orthogonal(*reduced, 15, n_replications=50_000, random_state=1)
    assert first.coverage() == pytest.approx(second.coverage(), abs=0.008)
    assert stats.ks_2samp(first.statistic, second.statistic).pvalue > 0.001


def test_results_do_not_depend_on_n_jobs():
    serial, parallel = (
        simulate_orthogonal(B, DELTA, 10**12, n_replications=12_000, random_state=0, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert_array_equal(serial.coef, parallel.coef)
    model, make = AdditiveEIVRegressor(x_error_variance=0.5), partial(make_additive, 500)
    serial, parallel = (
        monte_carlo(model, make, [2], n_replications=20, random_state=0, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert_array_equal(serial.estimates, parallel.estimates)


def test_monte_carlo_finds_the_attenuation_of_least_squares():
    make = partial(make_additive, 1000, intercept=1)
    options = {"n_replications": 300, "random_state": 0}
    naive = monte_carlo(LinearRegression(), make, [2], 1, **options)
    assert_allclose(naive.bias, [0, 2 / 1.5 - 2], atol=0.01)
    assert np.isnan(naive.coverage).all()
    corrected = monte_carlo(AdditiveEIVRegressor(x_error_variance=0.5), make, [2], 1, **options)
    assert corrected.names == ["intercept", "x0"]
    assert_allclose(corrected.bias, 0, atol=0.02)
    assert_allclose(corrected.rmse**2, corrected.bias**2 + corrected.std**2 * 299 / 300)


@pytest.mark.parametrize("options", [{}, {"confidence_level": 0.5}], ids=["default", "half"])
def test_monte_carlo_coverage_is_that_of_the_fits(options):
    model, tables = AdditiveEIVRegressor(x_error_variance=0.5), []

    def make(random_state):
        tables.append(make_additive(1000, intercept=1, random_state=random_state))
        return tables[-1]

    result = monte_carlo(model, make, [2], 1, n_replications=300, random_state=0, **options)
    fits = [clone(model).fit(*table) for table in tables]
    hits = [covers(fit.conf_int(**options), [1, 2]) for fit in fits]
    assert_array_equal(result.coverage, np.mean(hits, axis=0))
    assert_covers(hits, options.get("confidence_level", 0.95))


def test_monte_carlo_counts_failures():
    model, make = AdditiveEIVRegressor(x_error_variance=1.4), partial(make_additive, 30)
    with pytest.warns(FitFailedWarning, match="ErrorModelError"):
        result = monte_carlo(model, make, [2], n_replications=40, random_state=0)
    assert result.n_failed == 40 - len(result.estimates) > 0
    assert result.n_warned > 0
