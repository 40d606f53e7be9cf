"""Tests of hypotheses, and confidence regions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._utils.linalg import Array


@dataclass(frozen=True)
class TestResult:
    """The outcome of a test of hypothesis.

    Attributes
    ----------
    statistic : float
        An F statistic, or a chi-square one when `df_denominator` is infinite.
    df : int
        The number of restrictions tested.
    pvalue : float
        The chance of a larger statistic under the hypothesis.
    df_denominator : float
        The degrees of freedom of the estimated variance.
    """

    __test__ = False  # keeps pytest from collecting the class in users' tests

    statistic: float
    df: int
    pvalue: float
    df_denominator: float


def wald_result(chi_square: float, df: int, df_denominator: float) -> TestResult:
    """Return the F test of a quadratic form, or its chi-square test if the variance is known."""
    if np.isinf(df_denominator):
        return TestResult(float(chi_square), df, float(special.chdtrc(df, chi_square)), np.inf)
    statistic = float(chi_square / df)
    pvalue = float(special.fdtrc(df, df_denominator, statistic))
    return TestResult(statistic, df, pvalue, df_denominator)


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """An ellipsoid of coefficients, the intercept aside.

    Attributes
    ----------
    center : ndarray
        The estimate, shaped like ``coef_``.
    precision : ndarray of shape (center.size, center.size)
        The matrix of the quadratic form, target by target.
    cutoff : float
        The largest statistic inside the region.
    confidence_level : float
        The nominal coverage.
    """

    center: Array
    precision: Array
    cutoff: float
    confidence_level: float

    def statistic(self, coef: ArrayLike) -> float:
        """Measure how far coefficients lie from the estimate.

        Parameters
        ----------
        coef : array-like
            Coefficients, shaped like `center`.

        Returns
        -------
        float
            The quadratic form.
        """
        difference = (read_coefficients(coef, self.center.shape) - self.center).ravel()
        return float(difference @ self.precision @ difference)

    def contains(self, coef: ArrayLike) -> bool:
        """Tell whether coefficients lie in the region.

        Parameters
        ----------
        coef : array-like
            Coefficients, shaped like `center`.

        Returns
        -------
        bool
            Whether their statistic is at most the cutoff.
        """
        return self.statistic(coef) <= self.cutoff


def read_coefficients(coef: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return hypothesised coefficients in this shape. They may differ by axes of length one."""
    values = np.asarray(coef, dtype=np.float64)
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"coef has shape {values.shape}; it must be like coef_, {shape}.")
    if not np.isfinite(values).all():
        raise ValueError("coef contains NaN or infinity.")
    return values.reshape(shape)
