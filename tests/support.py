"""Helpers shared by the tests."""

import numpy as np
from scipy import stats

# The Monte Carlo standard errors allowed. A right answer fails about one check in 2,000, but one
# in 300 for a coverage of 95% from 50 runs, whose law is skewed.
SIGMAS = 3.5


def params(model):
    """The intercept and the coefficients, with one row for each target if there are several."""
    return np.concatenate([np.asarray(model.intercept_)[..., None], model.coef_], axis=-1)


def stderrs(model):
    return np.concatenate([np.asarray(model.intercept_stderr_)[..., None], model.coef_stderr_], -1)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def covers(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


def coverage_slack(level, runs):
    return SIGMAS * np.sqrt(level * (1 - level) / runs)


def assert_covers(hits, level=0.95):
    """Require that the share of hits is the level. For intervals, use assert_calibrated."""
    slack = coverage_slack(level, len(hits))
    if not slack < min(level, 1 - level):
        raise ValueError(f"With {len(hits)} runs, a coverage of {level} can fail on one side only.")
    coverage = np.mean(hits, axis=0)
    assert (np.abs(coverage - level) <= slack).all(), f"coverage {coverage}"


def assert_calibrated(limits, truth):
    """Require 95% intervals, shaped (runs, ..., 2), to cover and to be as wide as the errors ask.

    Coverage says little about intervals that are too wide, and nothing under 233 runs. So each
    error is also taken in the standard errors that its interval implies, where it should have
    the mean size of a standard normal variable.
    """
    limits = np.asarray(limits)
    runs = len(limits)
    if runs < 40:
        raise ValueError(f"{runs} runs cannot be relied on to show a width that is off by 2.")
    coverage = covers(limits, truth).mean(axis=0)
    assert (np.abs(coverage - 0.95) <= coverage_slack(0.95, runs)).all(), f"coverage {coverage}"
    stderr = (limits[..., 1] - limits[..., 0]) / (2 * stats.norm.ppf(0.975))
    size = np.abs((limits.mean(axis=-1) - truth) / stderr).mean(axis=0) / stats.halfnorm.mean()
    slack = SIGMAS * stats.halfnorm.std() / stats.halfnorm.mean() / np.sqrt(runs)
    assert ((np.exp(-slack) <= size) & (size <= np.exp(slack))).all(), f"errors / widths {size}"
