"""A saved model holds summaries of its training rows, and not the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import sklearn_eiv as eiv

N_ROWS = 613  # no other size in a model equals this prime


def saved_values(value, seen):
    """Yield every array and every scalar in an object's saved state."""
    if id(value) in seen or isinstance(value, type) or callable(value):
        return
    seen[id(value)] = value
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield value
    elif isinstance(value, float | str):
        yield np.array(value)
    elif isinstance(value, dict | list | tuple | np.ndarray):
        items = value.values() if isinstance(value, dict) else value
        for item in value.ravel() if isinstance(value, np.ndarray) else items:
            yield from saved_values(item, seen)
    elif hasattr(value, "__dict__"):
        yield from saved_values(value.__getstate__(), seen)


def saved_arrays(model):
    return list(saved_values(pickle.loads(pickle.dumps(model)), {}))


def saved_floats(model):
    return np.concatenate(
        [array.ravel() for array in saved_arrays(model) if array.dtype.kind == "f"]
    )


@pytest.mark.parametrize("name", CASES)
def test_it_does_not_grow_with_the_rows_or_hold_their_values(name):
    case = CASES[name]
    X, y, errors = case.data(n=N_ROWS)
    model = case.build(1, 1).fit(X, y, **errors)
    assert not [array.shape for array in saved_arrays(model) if N_ROWS in array.shape]
    saved = saved_floats(model)
    gold = [value for key, value in errors.items() if key in ("x_true", "x_repeat")]
    for column in *X.T, y, *(np.asarray(table, float)[:, 0] for table in gold):
        if np.asarray(column).dtype.kind == "f" and (column % 1 > 0).any():
            # The ends of a column's range, and a few knots or quantiles, may be values of it.
            assert np.isin(column, saved).sum() <= 12


@pytest.mark.parametrize(
    "model", [eiv.ElasticNetEIVRegressor(0.1), eiv.ElasticNetEIVRegressorCV(alphas=[0.5, 0.2])]
)
def test_a_wide_fit_holds_only_the_cross_products(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 1200))
    y = X[:, 0] + rng.normal(size=30)
    model.set_params(x_error_variance=0.1, predict_from="observed")

    def loadings(rows):
        return [array for array in saved_arrays(model.fit(rows, y)) if array.shape == X.shape]

    # These other rows have the same means and cross-products, and no row in common with X.
    basis = np.linalg.qr(np.column_stack([np.ones(30), rng.normal(size=(30, 29))]))[0][:, 1:]
    other = X.mean(axis=0) + basis @ np.linalg.qr(rng.normal(size=(29, 29)))[0] @ basis.T @ X
    (first,), (second,) = loadings(X), loadings(other)
    # Shrinkage depends on fourth moments too, and scales the loadings.
    assert_allclose(first / np.linalg.norm(first), second / np.linalg.norm(second), atol=1e-8)


@pytest.mark.parametrize("wrapper", [eiv.EIVRegressor, eiv.SimexRegressor])
@pytest.mark.parametrize("nested", [False, True])
def test_it_holds_nothing_of_a_column_that_is_dropped(wrapper, nested):
    rng = np.random.default_rng(0)
    person = np.arange(600) // 6
    true = rng.normal(size=100)[person]
    X = pd.DataFrame(
        {"w": rng.normal(true, 0.5), "name": [f"secret {k}" for k in person], "pin": 7654321.0}
    )
    base = make_pipeline(make_column_transformer(("passthrough", ["w"])), Ridge())
    base = TransformedTargetRegressor(base) if nested else base
    model = wrapper(base, x_error_variance={"w": 0.25}, random_state=0)
    model.set_params(**{"n_repeats": 2} if wrapper is eiv.SimexRegressor else {})
    model.fit(X, rng.normal(true))
    assert b"secret" not in pickle.dumps(model)
    assert not np.isclose(saved_floats(model), 7654321.0).any()


def test_a_stream_does_not_keep_its_first_row():
    X, y, _ = CASES["additive"].data()
    model = CASES["additive"].build(1, 1).partial_fit(X[:1], y[:1]).partial_fit(X[1:], y[1:])
    assert not np.isin([X[0, 0], y[0]], saved_floats(model)).any()
