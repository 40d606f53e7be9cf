"""What a multiplicative fit keeps, and how its noise enters predictions and residuals."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.residuals import Residuals
from ..._blocks.rows import Block, Partition
from ..._families.linear.streaming import MomentRecord
from ..._solvers.calibration import reading_variance
from ..._utils.linalg import Array
from ..._utils.monomials import monomials
from .solver import noise_pull


@dataclass(frozen=True, kw_only=True, eq=False)
class MultiplicativeRecord(MomentRecord):
    residual_variance_: float
    corrected_r2_: float
    degree: int
    term_mean: Array | None  # of the terms' factors, unless all are 1
    noise_share: Array  # 1 - 1/M over the terms, as subtracted
    weighting_: Array | None = None
    uneven: bool = False  # whether intervals for noisy rows follow their noise; not in format 1

    @property
    def errors_are_additive(self) -> bool:
        return False

    def terms(self, X: Array, observed: bool = False) -> Array:
        return monomials(X, self.degree, self.term_mean if observed else None)

    def naive_scatter(self, X: Array, mean: Array) -> Array:
        """y's own scatter, the noise in the row, and the gap between the two relations there."""
        if not (self.uneven and self.noise_share.any()):
            return mean
        table, terms = self.coefficients, self.terms(X, observed=True)
        naive = table.naive[0, int(table.has_intercept) :] * (
            1 if self.term_mean is None else self.term_mean
        )
        # Given the reading, a true value has the error's variance times the reliability.
        # The factor that it starts with allows for readings that fell short of their true values.
        noise = np.full(len(X), (1 - self.noise_share.diagonal()[: X.shape[1]].max()) ** -2)
        for coef in naive, table.coef[0]:
            added = noise_pull(terms, coef, self.noise_share) + self.error_constant[:-1, :-1] @ coef
            noise *= np.sqrt(np.maximum(added @ coef, 0))
        gap = table.evaluate(terms, table.params) - self.naive_mean(X)
        own = reading_variance(
            self.scatter_variance * self.inflation, self.scatter_stderr, np.zeros(1)
        )
        return own + noise[:, None] + gap**2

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
        for part in super().residuals(terms, target, strict):
            pull = noise_pull(part.block.X, coef, self.noise_share)
            added = pull @ coef
            yield replace(
                part,
                pull=part.pull + pull,
                excess=part.excess + added,
                variance=part.variance + added,
                error_total=partial(_error_total, part, self.noise_share),
            )

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = super().point_errors(block, feature, target)
        errors[:, 0, 0] += self.noise_share[feature, feature] * block.X[:, feature] ** 2
        return errors


def _error_total(additive: Residuals, share: Array, weight: Array) -> Array:
    terms = additive.block.X
    assert additive.error_total is not None
    return additive.error_total(weight) + (terms.T * weight) @ terms * share
