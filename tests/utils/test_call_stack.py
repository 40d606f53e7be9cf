"""These fail when scikit-learn changes the details that ``_utils/call_stack.py`` rests on."""

import inspect
import warnings

import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor
from sklearn.feature_selection import RFE, SequentialFeatureSelector
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score, permutation_test_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_eiv._utils.call_stack import calling_estimators, is_in_permutation_test
from sklearn_eiv._utils.warnings import warn

X = np.random.default_rng(0).normal(size=(20, 3))
Y = X.sum(axis=1)


def spy(look):
    """A regressor that calls ``look`` in each fit, and the list of what that returned."""
    seen = []

    class Spy(LinearRegression):
        def fit(self, X, y):
            seen.append(look())
            return super().fit(X, y)

    return Spy(), seen


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: BaggingRegressor(model, n_estimators=2),
        TransformedTargetRegressor,
        RFE,
        SequentialFeatureSelector,
    ],
    ids=["Pipeline", "Bagging", "TransformedTarget", "RFE", "SequentialFeatureSelector"],
)
def test_the_calling_meta_estimator_is_found(wrap):
    model, seen = spy(lambda: list(calling_estimators()))
    outer = wrap(model).fit(X, Y)
    assert seen and all(outer in callers for callers in seen)


@pytest.mark.parametrize(
    ("tool", "expected"), [(permutation_test_score, True), (cross_val_score, False)]
)
def test_a_permutation_test_is_told_from_cross_validation(tool, expected):
    model, seen = spy(is_in_permutation_test)
    tool(model, X, Y, cv=2)
    assert set(seen) == {expected}


def test_without_frames_nothing_is_found_and_warnings_still_come(monkeypatch):
    monkeypatch.setattr(inspect, "currentframe", lambda: None)
    model, seen = spy(lambda: (list(calling_estimators()), is_in_permutation_test()))
    make_pipeline(StandardScaler(), model).fit(X, Y)
    assert seen == [([], False)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn(UserWarning("still here"))
    assert len(caught) == 1
