"""The methods of every estimator that has coefficients."""

import numpy as np
from numpy.typing import ArrayLike

from .._input.errors.constant import read_numbers
from .._input.tables import check_finite, column_names
from .._utils.linalg import Array
from .._utils.warnings import warn_if_undefined
from ..results import Summary, TestResult
from .coefficients import Coefficients
from .estimator import Estimator, R


class CoefficientEstimator(Estimator[R]):
    """Intervals, tests and a summary, all from the record's `Coefficients`."""

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Give a confidence interval for each parameter.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage of each interval.

        Returns
        -------
        ndarray of shape (k, 2) or (n_targets, k, 2)
            Lower and upper limits, the intercept first if one is fitted. They are NaN where
            the standard error is.
        """
        record = self._fitted()
        limits = record.intervals(confidence_level)
        return limits if record.table().targets is not None else limits[0]

    def wald_test(self, R: ArrayLike, value: ArrayLike = 0) -> TestResult:
        """Test the linear hypothesis ``R @ parameters = value``.

        Parameters
        ----------
        R : array-like of shape (n_restrictions, n_parameters) or (n_parameters,)
            One row for each restriction, with columns ordered as ``covariance_``, or labelled with
            the names in ``summary``.
        value : float or array-like of shape (n_restrictions,), default=0
            The hypothesised values.

        Returns
        -------
        TestResult
            An F test where intervals use Student's t, and a chi-square test otherwise.
        """
        record = self._fitted()
        covariance = record.covariance()
        table = record.table()
        rows, target = _read_hypothesis(R, value, table)
        result = table.wald_test(covariance, rows, target)
        warn_if_undefined(covariance.inner, record.notes)
        return result

    def summary(self, confidence_level: float = 0.95) -> Summary:
        """Set the uncorrected and corrected coefficients side by side.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage of the intervals.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call its ``to_frame``.
        """
        return self._fitted().summary(type(self).__name__, confidence_level)


def _read_hypothesis(R: ArrayLike, value: ArrayLike, table: Coefficients) -> tuple[Array, Array]:
    """Return the restrictions as a matrix in the parameters' order, and their values."""
    rows = np.atleast_2d(read_numbers(R, "R"))
    target = read_numbers(value, "value")
    # The labels are a frame's columns, or the index of a Series.
    labels = column_names(R) or list(getattr(R, "keys", list)())
    if len(labels) == table.params.size and set(labels) == set(table.names):
        rows = rows[:, [labels.index(name) for name in table.names]]
    if rows.shape[1:] != (table.params.size,) or not len(rows):
        raise ValueError(
            f"R has shape {rows.shape}. It needs {table.params.size} columns, ordered as "
            f"covariance_: {table.names} for each target."
        )
    if target.shape not in ((), (len(rows),)):
        raise ValueError(f"value has shape {target.shape}; R has {len(rows)} row(s).")
    check_finite(rows, "R")
    check_finite(np.atleast_1d(target), "value")
    return rows, target
