import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_eiv import CurveRegressor

X = np.arange(1.0, 7)[:, None]
Y = np.array([6.1, 3.6, 2.3, 1.3, 0.85, 0.48])
ERRORS = {"x_error_variance": 0.05**2, "y_error_variance": 0.1**2}


def decay(x, a, k):
    return a * np.exp(-k * x)


def all_keywords(x, *, a, k, scale=1.0):
    return scale * decay(x, a, k)


def one_keyword(x, a, *, k):
    return decay(x, a, k)


def after_a_fixed_one(x, a, scale, k):
    return scale * decay(x, a, k)


@pytest.mark.parametrize(
    "function", [all_keywords, one_keyword, partial(after_a_fixed_one, scale=1)]
)
@pytest.mark.parametrize("initial", [(8, 0.4), {"k": 0.4, "a": 8}])
def test_keyword_only_arguments_are_parameters(function, initial):
    expected = CurveRegressor(decay, (8, 0.4), **ERRORS).fit(X, Y)
    model = pickle.loads(pickle.dumps(CurveRegressor(function, initial, **ERRORS).fit(X, Y)))
    assert_allclose(model.coef_, expected.coef_)
    assert_allclose(model.predict_interval(X), expected.predict_interval(X))


def test_one_with_a_default_is_an_option():
    with pytest.raises(ValueError, match="is an option"):
        CurveRegressor(all_keywords, {"a": 8, "k": 0.4, "scale": 1}, **ERRORS).fit(X, Y)
