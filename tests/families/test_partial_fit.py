import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, NAMES, answers, select
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from support import params

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelError, ErrorModelWarning

streaming = pytest.mark.parametrize(**select(lambda case: hasattr(case.build(1, 1), "partial_fit")))


def chunks_of(X, y, errors, cuts):
    return [
        (X[rows], y[rows], {name: value[rows] for name, value in errors.items()})
        for rows in np.split(np.arange(len(y)), cuts)
    ]


def stream(model, chunks):
    for X, y, errors in chunks:
        model.partial_fit(X, y, **errors)
    return model


@streaming
@pytest.mark.parametrize(
    "cuts", [[], [1, 2, 3, 5, 200], range(1, 400)], ids=["one", "uneven", "rows"]
)
@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_any_chunking_equals_fit(case, cuts, offset):
    X, y, errors = case.data()
    order = np.argsort(X[:, 0])
    X, y = X[order] + offset * np.array([case.x_origin, 1, 1]), y[order] + offset
    errors = {name: value[order] for name, value in errors.items()}
    errors["sample_weight"] = np.arange(400) % 3
    chunks = chunks_of(X, y, errors, list(cuts))
    whole, model = case.fit(X, y, **errors), stream(case.build(1, 1), chunks)
    assert_allclose(params(model), params(whole), rtol=1e-10)
    assert_allclose(model.latent_covariance_, whole.latent_covariance_, rtol=1e-9)
    assert model.n_samples_seen_ == 400
    assert_allclose(
        model.compute_covariance(reversed(chunks)).covariance_, whole.covariance_, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["orthogonal", "reliability"])
def test_model_covariances_need_no_second_pass(name):
    X, y, _ = CASES[name].data()
    model = CASES[name].fit(X[:100], y[:100])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[100:], y[100:])
    assert "Covariance: model" in str(model.summary())
    assert_allclose(
        answers(model), answers(CASES[name].build(1, 1).set_params(cov_type="model").fit(X, y))
    )
    assert model.fit(X[:50], y[:50]).n_samples_seen_ == 50


@pytest.mark.parametrize(
    "name", ["multiplicative", "multiplicative law", "additive", "orthogonal jackknife"]
)
def test_other_covariances_name_the_way(name):
    X, y, _ = CASES[name].data()
    model = CASES[name].build(1, 1).partial_fit(X, y)
    for request in model.conf_int, lambda: model.coef_stderr_:
        with pytest.raises(AttributeError, match=r"second pass.*compute_covariance"):
            request()
    assert "compute_covariance" in str(model.summary())
    with pytest.raises(ValueError, match="does not hold the rows"):
        model.compute_covariance([(X, y + X[:, 0])])
    with pytest.raises(ValueError, match="gave no rows"):
        model.compute_covariance(iter([]))


def test_it_is_the_request_for_results_that_raises():
    X, y = make_additive(300, random_state=0)
    order = np.argsort(X[:, 0])
    X, y, model = X[order], y[order], eiv.AdditiveEIVRegressor(x_error_variance=0.5)
    model.partial_fit(X[:1], y[:1])
    with pytest.raises(NotFittedError, match="2 rows"):
        model.predict(X)
    model.partial_fit(X[1:2], y[1:2])
    with pytest.raises(NotFittedError, match="Too few rows"):
        model.summary()
    model.partial_fit(X[2:100], y[2:100])
    assert not hasattr(model, "coef_")
    with pytest.raises(ErrorModelError, match="cannot be fitted yet"):
        model.predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X * np.nan, y)
    assert_allclose(
        model.partial_fit(X[100:], y[100:]).coef_,
        eiv.AdditiveEIVRegressor(x_error_variance=0.5).fit(X, y).coef_,
    )


def test_warnings_wait_for_the_request():
    X, y = make_additive(300, residual_variance=0, random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.8).partial_fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    with pytest.warns(ErrorModelWarning, match="negative"):
        assert model.residual_variance_ == 0


def test_polynomials_and_several_targets():
    X, y, _ = CASES["multiplicative"].data()
    for model, target in (
        (eiv.MultiplicativeEIVRegressor(noise=[(0, eiv.noise.ClippedNormal(0.05))], degree=2), y),
        (eiv.OrthogonalEIVRegressor(x_error_variance={0: 0.25}), np.c_[y, X[:, 0] - y + np.sin(y)]),
    ):
        streamed = params(stream(model, chunks_of(X[:, :2], target, {}, [3, 90])))
        assert_allclose(streamed, params(model.fit(X[:, :2], target)), rtol=1e-9)


def test_chunks_must_have_the_same_errors_and_columns():
    X, y, errors = CASES["york"].data()
    frame = pd.DataFrame(X, columns=NAMES)
    model = eiv.AdditiveEIVRegressor().partial_fit(frame, y, **errors)
    with pytest.raises(ValueError, match="same ones with every chunk"):
        model.partial_fit(frame, y)
    with pytest.raises(ValueError, match="same order"):
        model.partial_fit(frame[NAMES[::-1]], y, **errors)


def test_the_degree_may_not_change_between_chunks():
    X, y, _ = CASES["york"].data()
    model = eiv.MultiplicativeEIVRegressor().partial_fit(X, y)
    with pytest.raises(ValueError, match="has changed"):
        model.set_params(degree=2).partial_fit(X, y)
