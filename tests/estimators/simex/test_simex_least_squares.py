"""SIMEX solves a LinearRegression from moments. That must be what its own solver would give."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import answers
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, SplineTransformer
from support import params

from sklearn_eiv import SimexRegressor
from sklearn_eiv._estimators.simex.simulation import row_order
from sklearn_eiv._families.step_probes.chains import PLAIN_STEPS
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import IdentificationWarning


class OwnSolver(LinearRegression):
    """A subclass is refitted like any other base."""


def simex(base, **options):
    options = options or {"x_error_variance": {0: 0.1}}
    return SimexRegressor(base, n_repeats=4, random_state=0, **options)


def data(n=300):
    X, y = make_additive(n, coef=[2, -1], x_error_variance=[0.1, 0], random_state=0)
    return X + 4, y


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    "kind", ["plain", "factors", "per row", "weights", "redundant", "polynomial", "sparse"]
)
def test_refits_match_the_bases_own(kind, fit_intercept):
    (X, y), rng = data(), np.random.default_rng(1)
    options, given, steps = {}, {}, []
    if kind == "factors":
        options = {"noise_variance": {0: 0.005}}
    elif kind == "per row":
        options, given = {"levels": (1, 2)}, {"x_error_std": rng.uniform(0, 0.5, X.shape)}
    elif kind == "weights":
        given = {"sample_weight": rng.uniform(0, 3, len(y)) * (rng.random(len(y)) < 0.9)}
    elif kind == "redundant":
        X = np.column_stack([X, 10 * X[:, 1], np.eye(3)[np.arange(len(y)) % 3], np.ones(len(y))])
    elif kind == "polynomial":
        steps = [PolynomialFeatures(include_bias=False)]
    elif kind == "sparse":
        steps = [FunctionTransformer(sparse.coo_matrix)]
    bases = [base(fit_intercept=fit_intercept) for base in (LinearRegression, OwnSolver)]
    ours, own = (
        simex(make_pipeline(*steps, base) if steps else base, **options).fit(X, y, **given)
        for base in bases
    )
    for name in "coef_path_", "intercept_path_", "coef_mc_stderr_":
        assert_allclose(getattr(ours, name), getattr(own, name), rtol=1e-8, atol=1e-9)
    assert_allclose(ours.predict(X), own.predict(X), atol=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_chunks_of_rows_give_the_answer_of_whole_tables(fit_intercept):
    """Alone it is read in three chunks; after a function, or as a subclass, all at once."""
    (X, y), rng = data(90_000), np.random.default_rng(1)
    X = np.column_stack([X, X[:, 0] > 4.5, np.ones(len(y))])  # constant within a chunk
    given = {
        "sample_weight": rng.uniform(0.1, 1, len(y)),
        "x_error_std": rng.uniform(0, 0.3, X.shape) * [0, 1, 0, 0],
    }
    alone, piped, own = (
        simex(base, noise_variance={0: 0.002}, levels=(1, 2)).fit(X, y, **given)
        for base in (
            LinearRegression(fit_intercept=fit_intercept),
            make_pipeline(FunctionTransformer(), LinearRegression(fit_intercept=fit_intercept)),
            OwnSolver(fit_intercept=fit_intercept),
        )
    )
    assert_allclose(params(alone), params(own), atol=1e-8)
    assert_allclose(alone.coef_stderr_[:3], piped.coef_stderr_[:3], equal_nan=False)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_rows", [2, 300])
@pytest.mark.filterwarnings("ignore:Too few rows")
def test_the_naive_estimator_is_whole(fit_intercept, n_rows):
    X, y = make_additive(n_rows, coef=[1, 2, 3], random_state=0)
    X, weight = pd.DataFrame(X, columns=list("abc")), np.arange(n_rows) + 0.5
    base = make_pipeline(LinearRegression(fit_intercept=fit_intercept))
    naive = SimexRegressor(base).fit(X, y, weight).naive_estimator_[-1]
    expected = vars(base[-1].fit(X, y, weight))
    assert vars(naive).keys() == expected.keys()
    assert list(naive.feature_names_in_) == list("abc")
    for name in "coef_", "intercept_", "rank_", "singular_", "n_features_in_":
        assert_allclose(getattr(naive, name), expected[name], atol=1e-10)


def test_a_column_in_small_units_is_kept():
    X, y = data()
    plain, scaled = (simex(LinearRegression()).fit(X * [1, unit], y) for unit in (1, 1e15))
    assert_allclose(answers(scaled) * [1, 1, 1e15], answers(plain))
    assert_allclose(
        scaled.naive_estimator_.predict(X * [1, 1e15]), plain.naive_estimator_.predict(X)
    )


@pytest.mark.parametrize("kind", ["shares", "spline"])
def test_columns_that_are_redundant_but_for_float32_rounding(kind):
    (X, y), base = data(), LinearRegression()
    if kind == "shares":
        X = np.column_stack([X, np.random.default_rng(1).dirichlet([2, 2, 2], len(y))])
    else:
        base = make_pipeline(SplineTransformer(), base)
    single, double = (simex(base).fit(X.astype(dtype), y) for dtype in ("float32", "float64"))
    assert_allclose(params(single), params(double), atol=1e-3)


def test_noise_that_separates_duplicate_columns_is_reported():
    X, y = data()
    with pytest.warns(IdentificationWarning, match="collinear with others"):
        simex(LinearRegression()).fit(X[:, [0, 0, 1]], y)


@pytest.mark.parametrize("setting", [{"positive": True}, {"tol": 0.99}], ids=str)
def test_a_constrained_base_fits_itself(setting):
    if not setting.keys() <= LinearRegression().get_params().keys():
        pytest.skip("This scikit-learn's LinearRegression has no tol.")
    ours, own = (simex(base(**setting)).fit(*data()) for base in (LinearRegression, OwnSolver))
    assert_allclose(params(ours), params(own))
    with pytest.raises(AttributeError, match="unpenalised"):
        ours.conf_int()


def test_the_bases_parameters_are_still_checked():
    with pytest.raises(ValueError, match="'fit_intercept' parameter"):
        simex(LinearRegression(fit_intercept="no")).fit(*data())


@pytest.mark.filterwarnings("ignore:invalid value encountered in log")
def test_noise_that_an_earlier_step_cannot_take():
    X, y = data()
    base = make_pipeline(FunctionTransformer(np.log), LinearRegression())
    with pytest.raises(ValueError, match=r"added noise.*NaN.*noise_variance"):
        simex(base, x_error_variance=0.5).fit(X - X.min(axis=0) + 0.01, y)


@pytest.mark.parametrize("form", [np.asfortranarray, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("kind", PLAIN_STEPS)
def test_steps_that_go_by_row_may_get_chunks(kind, form):
    X, y = data(45_000)
    ours, own = (
        simex(make_pipeline(kind(), base()), x_error_variance=[0.1, 0], levels=(1, 2)).fit(
            form(X), y
        )
        for base in (LinearRegression, OwnSolver)
    )
    assert_allclose(params(ours), params(own), atol=1e-7)


def test_other_steps_get_all_rows_in_their_order():
    lag = FunctionTransformer(lambda X: np.hstack([X, np.roll(X, 1, axis=0)]))
    ours, own = (
        simex(make_pipeline(lag, base())).fit(*data()) for base in (LinearRegression, OwnSolver)
    )
    assert_allclose(params(ours), params(own))


@pytest.mark.parametrize("kind", ["plain", "far", "outlier", "ties", "zeros"])
def test_rows_are_ordered_by_their_values(kind):
    first, last = np.random.default_rng(0).normal(size=(2, 4096))
    last = {
        "plain": last,
        "far": 1.7e9 + last,
        "outlier": np.append(last[1:], -1e17),
        "ties": last.round(1),
        "zeros": np.append([0.0, -0.0], np.abs(last[2:])),
    }[kind]
    assert_array_equal(row_order([first, last]), np.lexsort([first, last]))
