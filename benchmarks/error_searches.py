"""How often GridSearchCV with error_model_scorer picks the true error from five values.

Usage: python benchmarks/error_searches.py [seeds]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import GridSearchCV

import sklearn_eiv as eiv
from sklearn_eiv.metrics import error_model_is_identified, error_model_scorer

N = 5000


class Design(NamedTuple):
    """The middle of five values, from 0 to twice the truth, is right."""

    model: Any
    parameter: str
    truth: float
    draw: Callable
    blind: bool = False


def additive(latent, kind=eiv.AdditiveEIVRegressor):
    def draw(rng):
        return eiv.datasets.make_additive(
            N, latent=latent, latent_covariance=1.44, random_state=rng
        )

    return Design(kind(cov_type=None), "x_error_variance", 0.5, draw, latent == "normal")


def multiplicative(law, blind=False):
    def draw(rng):
        true = law(rng)
        return (true * rng.gamma(10, 0.1, N))[:, None], rng.normal(2 * true)

    return Design(eiv.MultiplicativeEIVRegressor(cov_type=None), "noise_variance", 0.1, draw, blind)


DESIGNS = {
    "additive, exponential X": additive("exponential"),
    "additive, uniform X": additive("uniform"),
    "additive, normal X": additive("normal"),
    "multiplicative, 1 + exponential X": multiplicative(lambda rng: 1 + rng.exponential(1.2, N)),
    "multiplicative, uniform X": multiplicative(lambda rng: rng.uniform(1, 5, N)),
    "multiplicative, gamma X": multiplicative(lambda rng: rng.gamma(3, 0.7, N), blind=True),
    "orthogonal, exponential X": additive("exponential", eiv.OrthogonalEIVRegressor),
    "Berkson, quadratic": Design(
        eiv.BerksonPolynomialRegressor(cov_type=None),
        "x_error_variance",
        0.5,
        lambda rng: eiv.datasets.make_berkson(N, random_state=rng),
    ),
}


def run_search(name, seed):
    """Return whether the search picked the truth, and whether it was called identified."""
    design = DESIGNS[name]
    grid = {design.parameter: np.linspace(0, 2 * design.truth, 5)}
    search = GridSearchCV(design.model, grid, scoring=error_model_scorer, cv=5, refit=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        search.fit(*design.draw(np.random.default_rng(seed)))
        return search.best_index_ == 2, error_model_is_identified(search)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(f"{f'n = {N}, {count} seeds':36}picks the truth  called identified")
    for name in DESIGNS:
        outcomes = Parallel(-1)(delayed(run_search)(name, seed) for seed in range(count))
        print("{:36}{:15.3f}{:19.3f}".format(name, *np.mean(outcomes, axis=0)))
