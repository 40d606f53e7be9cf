"""The polynomial Berkson model of Huwang and Huang (2000), and its moments at each row.

A setting is standardised to t. The true value is ``t + delta`` with variance s, and
``y = f(t + delta) + covariates + epsilon`` with variance tau. The mean at a setting is f smoothed
(2.3), a polynomial m of the same degree, and the variance there is

    W(t) = tau + sum_k s^k m^(k)(t)^2 / k!,

which is a polynomial in s once m is fixed. Estimates hold m, not f, in inner coordinates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._blocks.design import Design
from ..._blocks.moments import Moments
from ..._blocks.rows import Block
from ..._utils.linalg import Array
from .polynomials import expected_powers, hermite_operators, hermite_rule

# Settings whose standard deviation is at most this many rounding errors are taken as constant.
_ROUNDING_ERRORS = 4
# In weights, tau is at least this share of the mean squared residual, so that none is infinite.
_MIN_Y_VARIANCE = 1e-14


@dataclass(frozen=True)
class SettingColumn:
    """The column of settings, and how it is standardised to t."""

    feature: int
    centre: float
    scale: float
    degree: int

    @classmethod
    def from_moments(cls, moments: Moments, feature: int, degree: int) -> "SettingColumn":
        """Return the column, standardised by its mean and standard deviation."""
        centre = float(moments.mean[feature])
        std = float(np.sqrt(moments.covariance[feature, feature]))
        varies = std > _ROUNDING_ERRORS * np.spacing(abs(centre))
        return cls(feature, centre, std if varies else max(abs(centre), 1.0), degree)

    def standardise(self, X: Array) -> Array:
        """Return each row's t."""
        return (X[:, self.feature] - self.centre) / self.scale

    def term_names(self, labels: list[str]) -> list[str]:
        """Return the names of the `terms`, given those of the columns."""
        covariates = labels.copy()
        label = covariates.pop(self.feature)
        return [label, *(f"{label}^{j}" for j in range(2, self.degree + 1)), *covariates]

    def terms(self, X: Array) -> Array:
        """Return the powers 1..degree of t, then the other columns."""
        j = self.feature
        powers = expected_powers(self.standardise(X), self.degree)[1:]
        if X.shape[1] == 1:
            return powers.T
        return np.concatenate([powers, X[:, :j].T, X[:, j + 1 :].T]).T


@dataclass(frozen=True)
class Estimate:
    """The mean at a setting, as inner parameters about the mean of y, and both variances."""

    inner: Array
    x_variance: float  # s
    y_variance: float  # tau


@dataclass(frozen=True)
class Curve:
    """A design whose first terms are the powers of t."""

    design: Design
    degree: int

    @cached_property
    def to_polynomial(self) -> Array:
        """The map from inner parameters to m at the covariates' mean, less the mean of y."""
        powers = self.design.whiten[: self.degree]
        matrix = self.design.padded(powers, 1.0)
        matrix[0, 1:] = -self.design.centre[: self.degree] @ powers
        return matrix

    @cached_property
    def from_polynomial(self) -> Array:
        """The map from a change of that polynomial to the change of the inner parameters."""
        matrix = self.design.padded(self.design.loadings()[:, : self.degree], 1.0)
        matrix[0, 1:] = self.design.centre[: self.degree]
        return matrix

    def free_parameters(self, is_stated: bool) -> Array:
        """Return which of (inner parameters, s, tau) are estimated, given whether s is stated."""
        return np.append(np.ones(self.design.n_params, bool), [not is_stated, True])


class RowMoments:
    """The model's moments in a block, at an estimate. Rows lie on the last axis."""

    def __init__(self, curve: Curve, estimate: Estimate, block: Block) -> None:
        self.curve = curve
        self.estimate = estimate
        self.counts = block.counts
        self.z = curve.design.inner_columns(block.X)
        self.residual = block.y[:, 0] - curve.design.y_centre[0] - estimate.inner @ self.z
        self.powers = expected_powers(block.X[:, 0], curve.degree)  # t^0 to t^degree
        self.polynomial = curve.to_polynomial @ estimate.inner
        # These have a row for each order k from 1: m^(k)(t) / sqrt(k!), its square, k, and s^k.
        self.slopes = hermite_operators(curve.degree) @ self.polynomial @ self.powers
        self.squared_slopes = self.slopes**2
        self.orders = np.arange(1, curve.degree + 1)
        self.variance_powers = estimate.x_variance**self.orders

    @cached_property
    def mean(self) -> Array:
        """The mean m(t), about y's own origin and at the covariates' mean."""
        return self.polynomial @ self.powers + self.curve.design.y_centre[0]

    @cached_property
    def y_variance(self) -> float:
        """The variance tau, kept just above zero so that no row can get an infinite weight."""
        floor = _MIN_Y_VARIANCE * self.curve.design.residual_moment[0, 0]
        return max(self.estimate.y_variance, floor)

    @cached_property
    def variance(self) -> Array:
        """The variance W of y at each setting."""
        return self.variance_powers @ self.squared_slopes + self.y_variance

    @cached_property
    def _deviations(self) -> tuple[Array, Array]:
        """``f(t + delta) - m(t)`` at Gauss nodes of delta, and the nodes' weights."""
        hermite, weights = hermite_rule(self.curve.degree)
        return (hermite * np.sqrt(self.variance_powers)) @ self.slopes, weights

    @cached_property
    def third_moment(self) -> Array:
        """The third moment of the residual, to which the normal error of y adds nothing."""
        deviation, weights = self._deviations
        return weights @ (deviation * deviation * deviation)

    @cached_property
    def variance_of_squared_residual(self) -> Array:
        """The fourth moment of the residual, less W^2."""
        deviation, weights = self._deviations
        fourth = deviation * deviation
        fourth *= fourth
        tau = self.y_variance
        from_setting = self.variance - tau
        # With d the deviation, E(d + epsilon)^4 = E d^4 + 6 tau E d^2 + 3 tau^2.
        return weights @ fourth + from_setting * (4 * tau - from_setting) + 2 * tau * tau

    @cached_property
    def variance_of_square(self) -> Array:
        """The variance U of y^2 (4.3)."""
        mixed = 4 * self.mean * (self.mean * self.variance + self.third_moment)
        return mixed + self.variance_of_squared_residual

    @property
    def variance_slope(self) -> Array:
        """The derivative of W in s."""
        return (self.orders * self.estimate.x_variance ** (self.orders - 1)) @ self.squared_slopes

    def variance_gradient(self) -> Array:
        """Return the derivative of W in the inner parameters, s and tau: ``(k + 2, rows)``."""
        operators = hermite_operators(self.curve.degree) @ self.curve.to_polynomial
        gradient = np.zeros((len(self.z) + 2, len(self.residual)))
        for power, slope, operator in zip(
            self.variance_powers, self.slopes, operators, strict=True
        ):
            gradient[:-2] += (2 * power * operator.T) @ self.powers * slope
        gradient[-2] = self.variance_slope
        gradient[-1] = 1
        return gradient
