"""Noise laws, and error sizes estimated from repeated readings or true values."""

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

from ._diagnostics.classical_error import (
    MIN_PAIRS,
    check_pairs,
    kind_of_error,
    too_few_pairs,
    variance_dof,
)
from ._input.errors.measured import MeasuredError, remember
from ._input.readings import read_pairs, read_replicates, text_names
from ._utils.linalg import Array
from ._utils.random import Seed, make_generator
from ._utils.statistics import nearest_covariance, pairwise_covariance
from ._utils.warnings import warn

__all__ = ["ClippedNormal", "Replicates", "Validation", "from_replicates", "from_validation"]

_MAX_Z = 12  # the normal density beyond this is below 1e-31, so integrals stop here
# A smaller divisor is zero but for rounding: the readings say nothing of that covariance.
_MIN_DIVISOR = 1e-9
_MIN_PAIRS_TO_ESTIMATE = 3  # a line through fewer pairs leaves no residual


def _register_normal_reducer() -> None:
    """Make copies of ``stats.Normal(mu=, sigma=)`` keep their parameters, if they do not already.

    Some versions of SciPy rebuild a copied or pickled law as the standard normal. Searches copy
    their candidates before any estimator sees them, so the repair must apply to the whole process.
    """
    normal = getattr(stats, "Normal", None)
    if normal is not None and type(copy(normal(mu=0.0, sigma=2.0))) is not normal:
        # This bypasses Normal.__new__, which returns the standard law when it has no arguments.
        rebuild = copyreg._reconstructor  # type: ignore[attr-defined]
        copyreg.pickle(normal, lambda law: (rebuild, (normal, object, None), vars(law)))


_register_normal_reducer()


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
        """Return the mean of an even power of the factor's deviation from 1."""
        low = (self.min_deviation / self.std) ** 2 / 2
        high = (self.max_deviation / self.std) ** 2 / 2
        # z^2 / 2 is gamma distributed, so the part between the limits is an incomplete gamma.
        shape = (order + 1) / 2
        unclipped = (self.std * sqrt(2)) ** order * exp(special.gammaln(shape)) / sqrt(pi)
        between = unclipped * (special.gammainc(shape, high) - special.gammainc(shape, low))
        # Draws outside the limits become point masses at them.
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
            # In the binomial expansion about 1, the odd central moments are zero by symmetry.
            even = range(2, int(order) + 1, 2)
            return 1.0 + sum(comb(int(order), j) * self._even_central_moment(j) for j in even)
        if not self.max_deviation < 1:
            raise ValueError(
                f"order must be an integer of at least 0, as the factor can reach 0; got {order!r}."
            )
        low, high = np.divide([self.min_deviation, self.max_deviation], self.std)

        def folded(z: float) -> float:
            """Return the sum of the factor's powers at z and at -z."""
            return (1 + self.std * z) ** order + (1 - self.std * z) ** order

        upper = max(min(high, _MAX_Z), low)
        between = quad(lambda z: folded(z) * exp(-z * z / 2), low, upper)[0]
        point_masses = folded(low) * (special.ndtr(low) - 0.5) + folded(high) * special.ndtr(-high)
        return float(between / sqrt(2 * pi) + point_masses)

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
    values = read_replicates(readings)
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
    j = counts[:, :, None]
    k = counts[:, None, :]
    divisor = (together * (1 - 1 / j - 1 / k + together / (j * k))).sum(axis=0)
    products = np.einsum("nrj,nrk->jk", deviations, deviations)
    covariance = np.divide(
        products, divisor, out=np.zeros_like(products), where=divisor > _MIN_DIVISOR
    )
    return Replicates(mean, np.sqrt(covariance.diagonal() / counts), covariance, int(dof.min()))


@dataclass(frozen=True, eq=False)
class Validation(MeasuredError):
    """What true values say about the errors of readings. Columns are those of the readings.

    It can be the value of an estimator's ``x_error_variance``, ``reliability`` or
    ``noise_variance``. Its columns are then matched by name, if both sides have names, and its
    degrees of freedom are used by an estimator that has ``error_dof``.

    Attributes
    ----------
    covariance : ndarray of shape (n_features, n_features)
        The covariance of reading less true value: the ``x_error_variance`` of the additive and
        Berkson models.
    reliability : ndarray of shape (n_features,)
        var(true) / (var(true) + var(error)), which is the ``reliability`` of an additive error.
    noise_variance : ndarray of shape (n_features,)
        The sum of squared errors over that of the true values: the ``noise_variance`` of a
        multiplicative error.
    dof : int
        The degrees of freedom, for ``error_dof``; the smallest, if they differ between features.
        They are fewer than the rows if the errors have heavy tails.
    kind : str
        The model that the pairs look like, which picks the estimator: "additive",
        "multiplicative", "berkson" (the true value scatters round the reading), or "biased" (none
        of those: use `~sklearn_eiv.ProxyEIVRegressor`). It is "mixed" if the columns that have
        errors differ in kind.
    kinds : list of str
        The same for each column, or "exact".
    """

    covariance: Array
    reliability: Array
    noise_variance: Array
    dof: int
    kind: str
    kinds: list[str]


def from_validation(observed: ArrayLike, true: ArrayLike) -> Validation:
    """Estimate the errors of readings from rows whose true values are known too.

    Parameters
    ----------
    observed : array-like of shape (n_samples,) or (n_samples, n_features)
        The readings. Give all the columns of X, so that the result can be passed on as it is.
    true : array-like of the same shape, or a frame or Series of some of its columns by name
        The true values, with NaN where they are unknown. A column that has none is exact. The
        rows that have them should be a random sample.

    Returns
    -------
    Validation
        The errors' covariance, reliabilities, degrees of freedom and kind.

    Warns
    -----
    ErrorModelWarning
        If the error is not classical, so that stating its variance could do harm. About 6% of
        samples with a classical error get this warning too.
    IdentificationWarning
        If there are fewer than 30 pairs, which is too few to tell.
    InputWarning
        If one wild pair makes most of the variance, or the unknown values look filled in.

    Notes
    -----
    It does not see y, so it cannot tell whether the error is related to y. Giving the true values
    to an estimator's ``fit`` as ``x_true`` assumes nothing about the error, and is safer.

    Examples
    --------
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.noise import from_validation
    >>> X, y, truth = make_additive(5000, x_error_variance=0.5, return_truth=True, random_state=0)
    >>> error = from_validation(X[:2000], truth.X[:2000])
    >>> error.kind, error.covariance.round(1)
    ('additive', array([[0.5]]))
    >>> model = AdditiveEIVRegressor(x_error_variance=error).fit(X, y)
    """
    readings, true_values, labels = read_pairs(observed, true)
    result, notes = _estimate_errors(readings, true_values, labels)
    remember(result, text_names(observed), notes)
    for note in notes:
        warn(note)
    return result


def _estimate_errors(
    readings: Array, true_values: Array, labels: list[str] | list[int]
) -> tuple[Validation, list[Warning]]:
    """Return what the pairs of readings and true values say of the errors, and any warnings."""
    errors = readings - true_values
    n_pairs = np.count_nonzero(~np.isnan(errors), axis=0)
    paired = np.flatnonzero(~np.isnan(true_values).all(axis=0)).tolist()
    if not paired or n_pairs[paired].min() < _MIN_PAIRS_TO_ESTIMATE:
        j = min(paired or [0], key=n_pairs.item)
        raise ValueError(
            f"Column {labels[j]!r} has both a reading and a true value in {n_pairs[j]} row(s), and "
            f"at least {_MIN_PAIRS_TO_ESTIMATE} are needed."
        )
    noisy = [j for j in paired if np.nansum(np.abs(errors[:, j])) > 0]
    # The complete columns without error serve as covariates when an error's kind is judged.
    is_covariate = np.asarray(~np.isnan(readings).any(axis=0))
    is_covariate[noisy] = False

    # These are the values for an exact column.
    n_features = len(labels)
    covariance = np.zeros((n_features, n_features))
    reliability = np.ones(n_features)
    noise_variance = np.zeros(n_features)
    kinds = ["exact"] * n_features

    notes: list[Warning] = []
    fewest_pairs = int(n_pairs[noisy or paired].min())
    dof = fewest_pairs - 1
    for j in noisy:
        rows = ~np.isnan(errors[:, j])
        true = true_values[rows, j]
        error = errors[rows, j]
        kinds[j] = kind_of_error(readings[rows, j], true, readings[rows][:, is_covariate])
        reliability[j] = true.var() / ((true.var() + error.var()) or 1.0)
        noise_variance[j] = (error**2).sum() / (true**2).sum() if true.any() else np.nan
        dof = min(dof, variance_dof(error))
        notes += check_pairs(readings, true_values, labels, noisy, j, kinds[j])
    if not noisy and fewest_pairs < MIN_PAIRS:
        notes.append(too_few_pairs(labels[paired[0]], fewest_pairs))
    # Covariances that come from different rows need not form a positive semidefinite matrix.
    covariance[np.ix_(noisy, noisy)] = nearest_covariance(pairwise_covariance(errors[:, noisy]))
    result = Validation(covariance, reliability, noise_variance, dof, _common_kind(kinds), kinds)
    return result, notes


def _common_kind(kinds: list[str]) -> str:
    """Return the kind of error that the noisy columns share, or "mixed" if they differ."""
    distinct = set(kinds) - {"exact"}
    if not distinct:
        return "additive"
    return distinct.pop() if len(distinct) == 1 else "mixed"
