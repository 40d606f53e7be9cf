"""What a multiplicative fit keeps, and how its noise enters predictions and residuals."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.partial_fit_state import Running
from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._families.linear.record import LinearRecord
from ..._solvers.calibration import reading_variance
from ..._utils.linalg import Array
from ..._utils.monomials import monomials
from .solver import noise_correction


@dataclass(frozen=True, kw_only=True, eq=False)
class MultiplicativeRecord(LinearRecord):
    """The errors that `LinearRecord` treats row by row are the additive ones alone."""

    running: Running  # the sums that ``partial_fit`` continues
    residual_variance_: float
    corrected_r2_: float
    degree: int
    term_mean: Array | None  # of the terms' factors, unless all are 1
    noise_share: Array  # 1 - 1/M over the terms, as subtracted
    weighting_: Array | None = None
    uneven: bool = False  # whether intervals for noisy rows follow their noise; not in format 1

    def attributes(self) -> dict[str, object]:
        return {**super().attributes(), "n_samples_seen_": self.running.scan.n_rows}

    @property
    def errors_are_additive(self) -> bool:
        return False

    def terms(self, X: Array, observed: bool = False) -> Array:
        return monomials(X, self.degree, self.term_mean if observed else None)

    def naive_scatter(self, X: Array, mean: Array) -> Array:
        """Return the variance of y about least squares on these noisy rows.

        It has three parts: the scatter of y, the noise in the row, and the gap between the
        corrected and the uncorrected relation there.
        """
        if not (self.uneven and self.noise_share.any()):
            return mean
        table = self.coefficients
        terms = self.terms(X, observed=True)
        naive_coef = table.naive[0, int(table.has_intercept) :]
        if self.term_mean is not None:
            naive_coef = naive_coef * self.term_mean

        # Given the reading, a true value has the error's variance times the reliability. The
        # naive slope is the corrected one times that reliability, so each slope enters once.
        # The first factor allows for readings that fell short of their true values.
        largest_share = self.noise_share.diagonal()[: X.shape[1]].max()
        noise = np.full(len(X), (1 - largest_share) ** -2)
        for coef in naive_coef, table.coef[0]:
            correction = noise_correction(terms, coef, self.noise_share)
            correction += self.error_constant[:-1, :-1] @ coef
            noise *= np.sqrt(np.maximum(correction @ coef, 0))

        gap = table.evaluate(terms, table.params) - self.naive_mean(X)
        scatter = reading_variance(
            self.scatter_variance * self.inflation, self.scatter_stderr, np.zeros(1)
        )
        return scatter + noise[:, None] + gap**2

    def check_own_errors(self) -> None:
        if self.degree > 1:
            raise ValueError(
                "x_error_std is an additive error, which a polynomial in multiplicative noise "
                "cannot allow for. Use predict_from='true' or 'observed'."
            )

    def constant_beside(self, errors: Collection[str], strict: bool) -> Array:
        if errors:
            raise ValueError(
                f"MultiplicativeEIVRegressor takes no per-row errors; got {list(errors)}."
            )
        return self.error_constant

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        coef = self.coefficients.coef[0]
        terms = replace(rows, expand=partial(self.terms, observed=True))
        for additive in super().residuals(terms, target, strict):
            correction = noise_correction(additive.block.X, coef, self.noise_share)
            noise_variance = correction @ coef
            yield replace(
                additive,
                pull=additive.pull + correction,
                excess=additive.excess + noise_variance,
                variance=additive.variance + noise_variance,
                error_total=partial(_error_total, additive, self.noise_share),
            )

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = super().point_errors(block, feature, target)
        errors[:, 0, 0] += self.noise_share[feature, feature] * block.X[:, feature] ** 2
        return errors


def _error_total(additive: Residuals, share: Array, weight: Array) -> Array:
    """Return the weighted sum of the terms' error covariances, of both kinds."""
    terms = additive.block.X
    assert additive.error_total is not None
    return additive.error_total(weight) + (terms.T * weight) @ terms * share
