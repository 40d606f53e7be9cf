"""The record of a logistic or Poisson model, and its predictions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._base.coefficients import Coefficients, critical_value
from ..._base.record import Record
from ..._base.relation import NewRows
from ..._solvers.calibration import Calibration, calibrate
from ..._solvers.glm_families import MAX_EXPONENT, Binomial, Poisson
from ..._utils.linalg import Array, quadratic_forms
from ...results import Summary


@dataclass(frozen=True, kw_only=True, eq=False)
class GlmRecord(Record):
    """A fitted GLM. It has one target, or one for each class if there are more than two."""

    coefficients: Coefficients
    method_: str
    n_iter_: int
    classes_: Array | None = None  # None for counts
    latent_mean_: Array
    latent_covariance_: Array
    observed_covariance: Array
    centre: Array  # at which the covariance's inner level lies
    naive_covariance: Array | None = None  # inner
    unbounded: Array  # (k,) bool: the parameters that separation has sent to infinity

    def _calibrated(self, rows: NewRows) -> tuple[Calibration, Array]:
        """Return the rows' expected true values, and the parameters that go with them."""
        table = self.coefficients
        std = rows.x_error_std
        if std is None or not std.any():
            params = table.naive if rows.observed and std is None else table.params
            return Calibration(rows.X, np.zeros((1, 1)), np.zeros((1, 1))), params
        moments = self.latent_mean_, self.latent_covariance_, self.observed_covariance
        return calibrate(rows.X, std, *moments, table.coef), table.params

    def _averaged(self, eta: Array, true: Calibration, rows: NewRows) -> Array:
        """Allow for the scatter of the true values round their estimates, taken as normal."""
        if self.classes_ is None:
            with np.errstate(divide="ignore"):
                offset = 0.0 if rows.exposure is None else np.log(rows.exposure)
            return eta + true.spread / 2 + offset
        # The variance of the difference between two classes' logits, averaged over the pairs.
        count = len(self.classes_)
        spread = true.spread.sum(axis=1, keepdims=True) * (1 if count == 2 else 2 / (count - 1))
        # By the probit approximation, a logistic curve averaged over a normal is a flatter one.
        return eta / np.sqrt(1 + np.pi / 8 * spread)

    def linear(self, rows: NewRows) -> Array:
        """Return the logits, or the logarithm of the mean: ``(rows, targets)``."""
        true, params = self._calibrated(rows)
        return self._averaged(self.coefficients.evaluate(true.latent, params), true, rows)

    def log_probabilities(self, rows: NewRows) -> Array:
        """Return the log of each class's probability, ``(rows, classes)``."""
        eta = self.linear(rows)
        if eta.shape[1] == 1:
            return special.log_expit(eta * [-1, 1])
        return special.log_softmax(eta, axis=1)

    def probabilities(self, rows: NewRows) -> Array:
        return np.exp(self.log_probabilities(rows))

    def mean(self, rows: NewRows) -> Array:
        """Return the expected counts."""
        return Poisson().inverse_link(np.minimum(self.linear(rows), 3 * MAX_EXPONENT))

    def limits(self, rows: NewRows, confidence_level: float) -> Array:
        """Return intervals for the mean, or for each class's probability: ``(rows, targets, 2)``.

        They are symmetric in the logarithm of the mean, or the logit of a class against the rest.
        """
        table = self.coefficients
        covariance = self.covariance()
        inner = covariance.inner
        true, params = self._calibrated(rows)
        if params is table.naive:
            assert self.naive_covariance is not None
            inner = self.naive_covariance
        eta = table.evaluate(true.latent, params)
        count = eta.shape[1]
        z = table.inner_rows(true.latent - self.centre, covariance.jacobian)
        critical = critical_value(
            table.row_dof(covariance, true.latent - self.centre), confidence_level
        )
        # A row has no interval if it depends on a coefficient that separation sent to infinity.
        first = int(table.has_intercept)
        undefined = self.unbounded[:first].any() | rows.X[:, self.unbounded[first:]].any(axis=1)
        limits = np.empty((*eta.shape, 2))
        for t in range(count):
            centre = eta[:, [t]]
            gradient = z
            if count > 1:
                rest = np.where(np.arange(count) == t, -np.inf, eta)
                centre = centre - special.logsumexp(rest, axis=1, keepdims=True)
                shares = np.eye(count)[t] - special.softmax(rest, axis=1)
                gradient = (shares[:, :, None] * z[:, None, :]).reshape(len(z), -1)
            half = critical * np.sqrt(np.maximum(quadratic_forms(gradient, inner), 0))
            half[undefined] = np.nan
            limits[:, t] = self._averaged(centre + half[:, None] * [-1, 1], true, rows)
        if self.classes_ is None:
            return Poisson().inverse_link(np.minimum(limits, 3 * MAX_EXPONENT))
        return Binomial().inverse_link(limits)

    def ratios(self, summary: Summary) -> Summary:
        """Return a summary of odds or rate ratios, whose standard errors are the delta method's."""
        scale = "rate ratios" if self.classes_ is None else "odds ratios"
        if len(self.coefficients.params) > 1:
            scale += ", of each class against the geometric mean of all"
        with np.errstate(over="ignore", invalid="ignore"):
            naive, coef, lower, upper = np.exp(
                [summary.naive, summary.coef, summary.lower, summary.upper]
            )
            stderr = coef * summary.stderr
        title = f"{summary.title}: {scale}"
        return replace(
            summary, title=title, naive=naive, coef=coef, stderr=stderr, lower=lower, upper=upper
        )
