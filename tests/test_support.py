"""The checks of coverage must be able to fail, on either side."""

import numpy as np
import pytest
from scipy import stats
from support import assert_calibrated, assert_covers


def intervals(runs, factor):
    """Intervals for a truth of zero, whose errors are evenly spaced quantiles of the normal law."""
    errors = stats.norm.ppf((np.arange(runs) + 0.5) / runs)
    return errors[:, None] + factor * np.array([-1.96, 1.96])


@pytest.mark.parametrize("runs", [40, 1000])
def test_only_the_right_width_passes(runs):
    assert_calibrated(intervals(runs, 1), 0)
    for factor in 0.5, 2, 100, np.nan:
        with pytest.raises(AssertionError):
            assert_calibrated(intervals(runs, factor), 0)


def test_too_few_runs_are_refused():
    with pytest.raises(ValueError, match="39 runs"):
        assert_calibrated(intervals(39, 1), 0)
    with pytest.raises(ValueError, match="one side only"):
        assert_covers([True] * 232)
    with pytest.raises(AssertionError):
        assert_covers([True] * 233)
