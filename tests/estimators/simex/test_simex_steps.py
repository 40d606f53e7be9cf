"""Steps that work in place, or whose fit_transform is not their transform."""

import numpy as np
import pandas as pd
import pytest
from cases import LOGISTIC
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import NMF
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    Normalizer,
    OneHotEncoder,
    PolynomialFeatures,
    TargetEncoder,
)

from sklearn_eiv import SimexClassifier, SimexRegressor


def sites(n=600):
    """Three rows a site, so that an encoding that has seen a row's own y overfits badly."""
    rng = np.random.default_rng(0)
    site, true = rng.integers(0, n // 3, n), rng.normal(size=n)
    X = pd.DataFrame({"site": site.astype(str), "x": rng.normal(true, 0.3), "arm": site % 20})
    return X, 2 * true + rng.normal(size=n)[site] + rng.normal(size=n)


def encoder(output):
    # The same folds in every fit. Newer versions take a splitter in place of a seed.
    seeded = TargetEncoder().random_state is None
    target = TargetEncoder(random_state=0) if seeded else TargetEncoder(cv=KFold())
    parts = [(target, ["site"]), ("passthrough", ["x"])]
    if output == "sparse":
        return make_column_transformer((OneHotEncoder(drop="first"), ["arm"]), *parts)
    return make_column_transformer(*parts).set_output(transform=output)


@pytest.mark.parametrize("output", ["default", "pandas", "polars", "sparse"])
@pytest.mark.parametrize("last", [LinearRegression(), Ridge(tol=1e-12), LOGISTIC], ids=repr)
def test_cross_fitted_columns_stay_so(last, output):
    """The same as SIMEX on the table that the last step was first fitted to."""
    (X, y), options = sites(), {"n_repeats": 4, "random_state": 0}
    kind, y = (SimexClassifier, y > 0) if is_classifier(last) else (SimexRegressor, y)
    whole = kind(make_pipeline(encoder(output), last), x_error_variance={"x": 0.09}, **options)
    terms = clone(whole.fit(X, y).naive_estimator_[0]).fit_transform(X, y)
    terms = terms.toarray() if output == "sparse" else np.asarray(terms)
    plain = kind(last, x_error_variance={terms.shape[1] - 1: 0.09}, **options).fit(terms, y)
    assert_allclose(whole.coef_, plain.coef_, atol=1e-7)
    if not isinstance(last, Ridge):
        assert_allclose(whole.coef_stderr_, plain.coef_stderr_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:SIMEX often makes trees")
def test_a_vanishing_error_leaves_predictions_alone():
    X, y = sites()
    X = X.assign(arm=X["arm"].where(X["arm"] > 2))
    base = make_pipeline(
        encoder("default").set_params(remainder="passthrough"),
        HistGradientBoostingRegressor(max_iter=5),
    )
    model = SimexRegressor(base, x_error_variance={"x": 1e-40}, n_repeats=2, random_state=0)
    assert_allclose(model.fit(X, y).predict(X), model.naive_estimator_.predict(X), atol=1e-8)


def test_a_step_that_draws_anew_gets_no_gap():
    """Adding the gap between two draws to a third would treble their variance."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    jitter = FunctionTransformer(lambda X: X + rng.normal(size=X.shape) * [0, 1])
    base = make_pipeline(jitter, LinearRegression())
    model = SimexRegressor(base, x_error_variance={0: 1e-10}, n_repeats=4, random_state=0)
    assert_allclose(model.fit(X, X.sum(axis=1)).coef_path_[:, 1], 0.5, atol=0.02)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("step", [PolynomialFeatures(include_bias=False), Normalizer()], ids=repr)
def test_later_steps_mix_the_cross_fitted_values_with_the_noise(step, nested):
    (X, y), options = sites(), {"n_repeats": 4, "random_state": 0}
    steps = [make_pipeline(encoder("default"), step)] if nested else [encoder("default"), step]
    whole = SimexRegressor(make_pipeline(*steps, Ridge()), x_error_variance={"x": 0.09}, **options)
    plain = SimexRegressor(make_pipeline(step, Ridge()), x_error_variance={1: 0.09}, **options)
    plain.fit(encoder("default").fit_transform(X, y), y)
    assert_allclose(whole.fit(X, y).coef_, plain.coef_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_gap_does_not_make_counts_negative():
    rng = np.random.default_rng(3)
    X = rng.gamma(1, size=(300, 3)) @ rng.gamma(0.5, size=(3, 8)) + rng.gamma(1, 0.1, (300, 8))
    y, base = X[:, 0] > np.median(X[:, 0]), make_pipeline(NMF(3, random_state=0), MultinomialNB())
    model = SimexClassifier(base, noise_variance={0: 0.02}, n_repeats=10, random_state=0)
    assert model.fit(X, y).score(X, y) > 0.6


@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_a_base_that_overwrites_x_and_y(form):
    X = np.random.default_rng(0).normal(3, size=(200, 3))
    given, y = form(X.copy()), X[:, 0] + 5
    options = {"x_error_variance": {0: 0.01}, "n_repeats": 4, "random_state": 0}
    safe, in_place = (
        SimexRegressor(make_pipeline(PLSRegression(copy=copy)), **options).fit(given, y)
        for copy in (True, False)
    )
    assert_allclose(in_place.intercept_, safe.intercept_)
    assert_allclose(in_place.coef_, safe.coef_)
    assert_array_equal(given, X)
    assert_array_equal(y, X[:, 0] + 5)
