"""Helpers shared by the tests."""

import numpy as np


def params(model):
    """The intercept and the coefficients, with one row for each target if there are several."""
    return np.concatenate([np.asarray(model.intercept_)[..., None], model.coef_], axis=-1)


def stderrs(model):
    return np.concatenate([np.asarray(model.intercept_stderr_)[..., None], model.coef_stderr_], -1)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def assert_covers(hits, low=0.95, high=0.95):
    """Require a coverage from low to high, give or take 3.5 Monte Carlo standard errors."""
    hits = np.asarray(hits)
    slack = 3.5 * np.sqrt(low * (1 - low) / len(hits))
    coverage = hits.mean(axis=0)
    assert ((low - slack <= coverage) & (coverage <= high + slack)).all(), coverage


def covers(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])
