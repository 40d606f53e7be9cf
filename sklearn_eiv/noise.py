"""Noise laws, and error sizes estimated from repeated readings."""

import copyreg
from copy import copy
from dataclasses import dataclass
from math import comb, exp, isfinite, pi, sqrt
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.integrate import quad

from ._core.linalg import Array
from ._core.random import Seed, make_generator

__all__ = ["ClippedNormal", "Replicates", "from_replicates"]


def _keep_normal_laws_whole() -> None:
    """SciPy rebuilds a copied or pickled ``stats.Normal(mu=, sigma=)`` as the standard normal.

    Searches copy their candidates before any estimator sees them, so it is mended at the source.
    """
    kind = getattr(stats, "Normal", None)
    if kind is not None and type(copy(kind(mu=0.0, sigma=2.0))) is not kind:
        rebuild = copyreg._reconstructor  # type: ignore[attr-defined]
        copyreg.pickle(kind, lambda law: (rebuild, (kind, object, None), vars(law)))


_keep_normal_laws_whole()


@dataclass(frozen=True)
class ClippedNormal:
    """The factor ``1 + sign(z) * clip(|z|, min_deviation, max_deviation)``, z normal.

    The US Department of Energy masked its 1980 household survey with such factors (Hwang 1986,
    section 4). Draws outside the limits are moved to them, not drawn again, so the law has
    point masses there.

    Parameters
    ----------
    std : float
        The standard deviation of z, before clipping.
    min_deviation : float, default=0.0
        The least distance of the factor from 1.
    max_deviation : float, default=inf
        The greatest distance of the factor from 1.

    Examples
    --------
    >>> from sklearn_eiv.noise import ClippedNormal
    >>> round(ClippedNormal(0.15, 0.01, 0.6).moment(2), 10)
    1.0225008332
    """

    std: float
    min_deviation: float = 0.0
    max_deviation: float = float("inf")

    def __post_init__(self) -> None:
        if not (isfinite(self.std) and self.std > 0):
            raise ValueError(f"std must be a finite number above 0; got {self.std!r}.")
        if not (isfinite(self.min_deviation) and 0 <= self.min_deviation <= self.max_deviation):
            raise ValueError(
                "The limits must satisfy 0 <= min_deviation <= max_deviation; got "
                f"{self.min_deviation!r} and {self.max_deviation!r}."
            )

    def _even_central_moment(self, order: int) -> float:
        low, high = (
            (self.min_deviation / self.std) ** 2 / 2,
            (self.max_deviation / self.std) ** 2 / 2,
        )
        # z^2 / 2 is gamma distributed, so the part between the limits is an incomplete gamma.
        shape = (order + 1) / 2
        whole = (self.std * sqrt(2)) ** order * exp(special.gammaln(shape)) / sqrt(pi)
        between = whole * (special.gammainc(shape, high) - special.gammainc(shape, low))
        below = self.min_deviation**order * special.gammainc(0.5, low)
        above = self.max_deviation**order * special.gammaincc(0.5, high) if isfinite(high) else 0.0
        return float(below + between + above)

    def moment(self, order: float) -> float:
        """Give a moment about zero.

        Parameters
        ----------
        order : float
            The power. Unless it is an integer of at least 0, `max_deviation` must be below 1.

        Returns
        -------
        float
            The mean of the factor to that power.
        """
        if isinstance(order, Integral) and order >= 0:
            even = range(2, int(order) + 1, 2)
            return 1.0 + sum(comb(int(order), j) * self._even_central_moment(j) for j in even)
        if not self.max_deviation < 1:
            raise ValueError(
                f"order must be an integer of at least 0, as the factor can reach 0; got {order!r}."
            )
        low, high = np.divide([self.min_deviation, self.max_deviation], self.std)

        def both(z: float) -> float:
            return (1 + self.std * z) ** order + (1 - self.std * z) ** order

        between = quad(lambda z: both(z) * exp(-z * z / 2), low, max(min(high, 12), low))[0]
        ends = both(low) * (special.ndtr(low) - 0.5) + both(high) * special.ndtr(-high)
        return float(between / sqrt(2 * pi) + ends)

    def mean(self) -> float:
        """Give the mean.

        Returns
        -------
        float
            Always 1.
        """
        return 1.0

    def var(self) -> float:
        """Give the variance, after clipping.

        Returns
        -------
        float
            The factor's variance.
        """
        return self._even_central_moment(2)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw factors.

        Parameters
        ----------
        size : int or tuple of int, default=None
            The shape of the result; None gives one number.
        random_state : int, Generator, RandomState or None, default=None
            The source of randomness.

        Returns
        -------
        ndarray or float
            The factors.
        """
        z = make_generator(random_state).normal(0, self.std, size)
        return 1 + np.copysign(np.clip(np.abs(z), self.min_deviation, self.max_deviation), z)


class Replicates(NamedTuple):
    """What repeated readings say about the values and their errors.

    Attributes
    ----------
    mean : ndarray of shape (n_samples, n_features)
        Each row's mean reading: the X to fit.
    error_std : ndarray of shape (n_samples, n_features)
        The standard deviations of the errors of those means, from the pooled variances.
    covariance : ndarray of shape (n_features, n_features)
        The pooled covariance of the errors of *one* reading.
    dof : int
        Its degrees of freedom; the smallest, if they differ between features.
    """

    mean: Array
    error_std: Array
    covariance: Array
    dof: int


def from_replicates(readings: ArrayLike) -> Replicates:
    """Estimate values and their errors from repeated readings.

    Parameters
    ----------
    readings : array-like of shape (n_samples, n_readings) or (n_samples, n_readings, n_features)
        Independent readings of each row's true value. Pad short rows with NaN, or mask them.

    Returns
    -------
    Replicates
        The row means, their error standard deviations, the pooled covariance and its degrees
        of freedom.

    Notes
    -----
    ``error_std`` leaves out correlation between the errors of different features. With k readings
    in every row, ``x_error_variance=covariance / k`` carries it too.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv.noise import from_replicates
    >>> result = from_replicates([[1.0, 3.0], [5.0, 7.0], [4.0, np.nan]])
    >>> result.mean.ravel(), result.covariance, result.dof
    (array([2., 6., 4.]), array([[2.]]), 2)
    """
    values = _read_readings(readings)
    present = ~np.isnan(values)
    counts = present.sum(axis=1)
    if not counts.all():
        row, feature = np.argwhere(counts == 0)[0]
        raise ValueError(f"Row {row} of readings has no reading of feature {feature}.")
    dof = (counts - 1).sum(axis=0)
    if not dof.all():
        raise ValueError(
            f"No row of readings has two readings of feature {dof.argmin()}, so its error cannot "
            "be estimated."
        )
    mean = np.nanmean(values, axis=1)
    deviations = np.where(present, values - mean[:, None], 0.0)
    # Two features read together m times in a row, out of j and k, contribute m (1 - 1/j - 1/k +
    # m / (j k)) times their covariance: m - 1 when they are always read together.
    together = np.einsum("nrj,nrk->njk", present, present, dtype=float)
    j, k = counts[:, :, None], counts[:, None, :]
    divisor = (together * (1 - 1 / j - 1 / k + together / (j * k))).sum(axis=0)
    products = np.einsum("nrj,nrk->jk", deviations, deviations)
    covariance = np.divide(products, divisor, out=np.zeros_like(products), where=divisor > 1e-9)
    return Replicates(mean, np.sqrt(covariance.diagonal() / counts), covariance, int(dof.min()))


def _read_readings(readings: Any) -> Array:
    try:
        if hasattr(readings, "iloc"):
            readings = readings.to_numpy(dtype=float, na_value=np.nan)
        values: Array = np.ma.filled(np.ma.asarray(readings, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"readings must be numbers, with short rows padded with NaN ({error})."
        ) from None
    if values.ndim not in (2, 3) or values.size == 0:
        raise ValueError(
            f"readings has shape {values.shape}; (rows, readings) or (rows, readings, features) "
            "is wanted."
        )
    if np.isinf(values).any():
        raise ValueError("readings contains infinity.")
    return np.atleast_3d(values)
