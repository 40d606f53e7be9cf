"""Grid searches over the size of an error, on simulated rows and on real tables."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_eiv as eiv
from designs.real_tables import load_regression
from sklearn_eiv.metrics import error_model_is_identified, make_error_model_scorer

N = 5000
STEPS = np.linspace(0, 2, 5)
ADDITIVE = eiv.AdditiveEIVRegressor(cov_type=None)
MULTIPLICATIVE = eiv.MultiplicativeEIVRegressor(cov_type=None)


class Design(NamedTuple):
    """The middle candidate is right. ``blind`` says that the search cannot know it."""

    model: Any
    parameter: str
    candidates: list
    draw: Callable
    blind: bool = False
    even_scatter: bool = True


def additive(latent, kind=eiv.AdditiveEIVRegressor):
    def draw(rng):
        return eiv.datasets.make_additive(
            N, latent=latent, latent_covariance=1.44, random_state=rng
        )

    return Design(kind(cov_type=None), "x_error_variance", 0.5 * STEPS, draw, latent == "normal")


def multiplicative(law, blind=False, scatter=np.ones_like):
    def draw(rng):
        true = law(rng)
        return (true * rng.gamma(10, 0.1, N))[:, None], rng.normal(2 * true, scatter(true))

    return Design(MULTIPLICATIVE, "noise_variance", 0.1 * STEPS, draw, blind)


def gamma_x(error=lambda rng: rng.normal(size=N), scatter=np.ones_like, **options):
    def draw(rng):
        true = rng.gamma(2, 0.85, N)
        return (true + np.sqrt(0.5) * error(rng))[:, None], rng.normal(2 * true, scatter(true))

    return Design(ADDITIVE, "x_error_variance", 0.5 * STEPS, draw, **options)


def two_columns(second, blind):
    def draw(rng):
        true = np.column_stack([rng.exponential(1.2, N), second(rng)])
        return rng.normal(true, np.sqrt(0.5)), rng.normal(2 * true.sum(axis=1))

    grid = [list(pair) for pair in product([0.25, 0.5, 0.75], repeat=2)]
    return Design(ADDITIVE, "x_error_variance", grid, draw, blind)


def shifted(rng):
    return 1 + rng.exponential(1.2, N)


DESIGNS = {
    "additive, exponential X": additive("exponential"),
    "additive, uniform X": additive("uniform"),
    "additive, normal X": additive("normal"),
    "multiplicative, 1 + exponential X": multiplicative(shifted),
    "multiplicative, uniform X": multiplicative(lambda rng: rng.uniform(1, 5, N)),
    "multiplicative, gamma X": multiplicative(lambda rng: rng.gamma(3, 0.7, N), blind=True),
    "orthogonal, exponential X": additive("exponential", eiv.OrthogonalEIVRegressor),
    "Berkson, quadratic": Design(
        eiv.BerksonPolynomialRegressor(cov_type=None),
        "x_error_variance",
        0.5 * STEPS,
        lambda rng: eiv.datasets.make_berkson(N, random_state=rng),
    ),
    "Laplace errors": gamma_x(lambda rng: rng.laplace(0, np.sqrt(0.5), N)),
    "skewed errors": gamma_x(lambda rng: rng.exponential(size=N) - 1, blind=True),
    "scatter as the root of x": gamma_x(scatter=np.sqrt, blind=True),
    "scatter as x": gamma_x(scatter=lambda x: 0.3 + 0.4 * x, blind=True),
    "the root, even_scatter=False": gamma_x(scatter=np.sqrt, even_scatter=False),
    "as x, even_scatter=False": gamma_x(scatter=lambda x: 0.3 + 0.4 * x, even_scatter=False),
    "multiplicative, scatter as the root": multiplicative(shifted, True, np.sqrt),
    "multiplicative, scatter as x": multiplicative(shifted, True, lambda x: 0.4 * x),
    "two skewed columns": two_columns(lambda rng: rng.exponential(1.2, N), False),
    "a normal column beside a skewed one": two_columns(lambda rng: rng.normal(0, 1.2, N), True),
}


def outcome(design, seed):
    """Whether the search picked the truth, and the verdicts with the rows and without."""
    X, y = design.draw(np.random.default_rng(seed))
    scorer, grid = (
        make_error_model_scorer(design.even_scatter),
        {design.parameter: design.candidates},
    )
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(design.model, grid, scoring=scorer, cv=folds, refit=False)
    with warnings.catch_warnings(action="ignore"):
        search.fit(X, y)
        verdicts = error_model_is_identified(search, X, y), error_model_is_identified(search)
    return search.best_index_ == len(design.candidates) // 2, *verdicts


def run_search(name, seed):
    return outcome(DESIGNS[name], seed)


def run_real(name, seed, kind):
    """Noise is added to a table's first column: for odd seeds, with its other columns beside it."""
    X, y = load_regression(name)
    X, reliability = X[:, : None if seed % 2 else 1], (0.85, 0.7)[seed // 2 % 2]
    variance = X[:, 0].var() * (1 / reliability - 1)
    if kind == "multiplicative":
        variance /= np.mean(X[:, 0] ** 2)

    def draw(rng):
        factor, error = rng.gamma(1 / variance, variance, len(y)), rng.normal(size=len(y))
        noisy = X[:, 0] * factor if kind == "multiplicative" else X[:, 0] + variance**0.5 * error
        return np.column_stack([noisy, X[:, 1:]]), y

    model = (ADDITIVE, "x_error_variance")
    model = (MULTIPLICATIVE, "noise_variance") if kind == "multiplicative" else model
    grid = [{0: value} for value in variance * STEPS]
    return outcome(Design(*model, grid, draw, even_scatter=kind != "even_scatter=False"), seed)
