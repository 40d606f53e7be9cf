"""The longer simulations of the linear estimators that doc/figures.rst quotes.

Usage: python benchmarks/studies.py
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_table import with_bars

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive, make_energy_survey
from sklearn_eiv.simulation import monte_carlo, simulate_orthogonal

SURVEY = Path(__file__).resolve().parents[2] / "shared" / "reference" / "data" / "recs2015.csv"
study = partial(monte_carlo, random_state=0, n_jobs=-1)


def synthetic_survey():
    truth = make_energy_survey(1, return_truth=True)[2]
    print("Synthetic survey, n = 5,979, 4000 runs: least and greatest coverage of 7 parameters")
    models = {
        kind: eiv.MultiplicativeEIVRegressor(noise=truth.noise, cov_type=kind)
        for kind in ("model", "robust")
    }
    for label, model in {**models, "least squares": eiv.MultiplicativeEIVRegressor()}.items():
        coverage = study(
            model, make_energy_survey, truth.coef, truth.intercept, n_replications=4000
        ).coverage
        print(f"  {label:14}{coverage.min():.3f} {coverage.max():.3f}")


def real_survey():
    if not SURVEY.exists():
        print("The real survey is skipped: ../shared/reference is absent.")
        return
    table, law = pd.read_csv(SURVEY), eiv.noise.ClippedNormal(0.15, 0.01, 0.6)
    X, y = table[["sqft", "hdd65", "cdd65"]].to_numpy(float), table["total_kbtu"]

    def mask(random_state):
        return X * np.where([0, 1, 1], law.rvs((len(X), 1), random_state), 1), y

    plain = eiv.MultiplicativeEIVRegressor(cov_type=None)
    unmasked = plain.fit(X, y).coef_
    print("2015 energy survey, degree days masked 4000 times: mean of area, heating and cooling")
    print("  unmasked     ", unmasked.round(3))
    for label, noise in ("corrected", [([1, 2], law)]), ("least squares", None):
        result = study(plain.set_params(noise=noise), mask, unmasked, n_replications=4000)
        print(
            f"  {label:13}",
            result.estimates.mean(axis=0)[1:].round(3),
            "+-",
            (result.std[1:] / 4000**0.5).round(3),
        )


def orthogonal_sets():
    for size in 1, 2:
        result = simulate_orthogonal(np.eye(size), 1, 1000, n_replications=200_000, random_state=0)
        print(f"Region, n = 1000, p = r = {size}: {result.coverage():.3f}")
    rng, hits = np.random.default_rng(0), []
    for run in range(10_000):
        X, y = make_additive(
            20, coef=[1], x_error_variance=1, latent_covariance=0.5, random_state=rng
        )
        model = eiv.OrthogonalEIVRegressor().fit(X, y)
        calibrated = (
            model.confidence_region(calibrate=True, random_state=rng).contains(1)
            if run < 2000
            else np.nan
        )
        in_set = any(low <= 1 <= high for low, high in model.slope_confidence_set())
        hits.append(
            [
                model.confidence_region().contains(1),
                calibrated,
                model.exact_test(1).pvalue > 0.05,
                in_set,
            ]
        )
    line = "n = 20, Delta = 0.5: region {:.3f}, calibrated {:.3f}, exact test {:.3f}, set {:.3f}"
    print(line.format(*np.nanmean(hits, axis=0)))


def scatter():
    print("Error bars and scatter 0.7, exponential x, n = 500, 2000 runs: slope, sd, coverage")
    for model in (
        eiv.YorkRegressor(),
        eiv.AdditiveEIVRegressor(),
        eiv.IntrinsicScatterRegressor(cov_type="robust"),
    ):
        result = study(model, partial(with_bars, 0.7, 500), [2], 0, n_replications=2000)
        figures = 2 + result.bias[1], result.std[1], result.coverage[1]
        print(f"  {type(model).__name__:27}", *(f"{value:.3f}" for value in figures))


def berkson_degrees():
    print("Berkson with a covariate, n = 50,000, 20 runs: largest RMSE of a coefficient")
    for coef in [1, -1, 0.5], [1, -2, 0.3, 0.4]:

        def make(random_state, coef=coef):
            rng = np.random.default_rng(random_state)
            x = rng.uniform(-2, 2, 50_000)
            covariate = rng.normal(x)
            curve = np.polynomial.Polynomial([2, *coef])(rng.normal(x, 0.3))
            return np.column_stack([x, covariate]), rng.normal(curve + 1.5 * covariate)

        for method in "quasi", "ml", "irls", "profile", "moments":
            model = eiv.BerksonPolynomialRegressor(degree=len(coef), method=method, cov_type=None)
            result = study(model, make, [*coef, 1.5], 2, n_replications=20)
            print(f"  degree {len(coef)}, {method:8}{result.rmse.max():.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for section in synthetic_survey, real_survey, orthogonal_sets, scatter, berkson_degrees:
        section()
