"""Hwang's equations, with each row weighted by a negative power of its noisy columns.

Unweighted, they give most weight to the rows with most noise. Let a row have the weight ``t^-k``,
let p_j be the power of t in term j, and ``m(r) = E[U^r]``. Dividing the (j, l) cross-product by
``m(p_j - k + p_l) / m(p_j - k)`` keeps the equations unbiased for every k, and k = 0 is Hwang's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance.sandwich import OfBlock, influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._input.errors.noise_laws import group_laws, shifted_moments
from ..._utils.linalg import Array
from .term_errors import TermErrors

# Gives a group's m(r) for r = -k, 1 - k, ... 2 degree - k; NaN if the fit could not use them.
ShiftedMoments = Callable[[int, float], Array]


@dataclass(frozen=True)
class WeightedEquations:
    """The equations for given exponents. They are linear in the inner parameters."""

    design: Design
    exponents: Array  # (columns,) the columns are the first terms
    share: Array  # (1 + terms, terms) of each weighted cross-product that is noise
    additive: Array  # (terms, terms) the covariance of the additive errors

    @property
    def exist(self) -> bool:
        """Whether the noise has the moments that these exponents need."""
        return bool(np.isfinite(self.share).all())

    def weights(self, block: Block) -> Array:
        """Return each row's weight, scaled to be 1 at the columns' means."""
        used = np.flatnonzero(self.exponents)
        log_ratios = np.log(block.X[:, used] / self.design.moments.mean[used])
        return np.exp(-log_ratios @ self.exponents[used])

    def solve(self, rows: Rows) -> tuple[Array, Callable[[], CovarianceEstimate]]:
        """Return the parameters of `influence`, and a function that computes their sandwich."""
        params, influence = self.influence(rows)
        return params, partial(influence_sandwich, rows, self.design, influence, self.weights)

    def influence(self, rows: Rows) -> tuple[Array, OfBlock]:
        """Return the inner parameters, with the level less the mean of y, and their influence."""
        derivative, y_moments = rows.sum(self._sums, width=3 * len(self.share))
        bread = np.linalg.inv(derivative)
        params = bread @ y_moments
        return params, partial(self._block_influence, params, bread)

    def _sums(self, block: Block) -> tuple[Array, Array]:
        """Return a block's weighted sums of ``z z'``, less the errors' part, and of ``z y``."""
        design = self.design
        weight = self.weights(block) * block.counts
        z = design.inner_columns(block.X)
        error = np.vstack([weight, block.X.T * weight]) @ block.X * self.share
        error[1:] += weight.sum() * self.additive
        derivative = (z * weight) @ z.T
        derivative[:, int(design.fit_intercept) :] -= self._to_inner(error.T).T @ design.whiten
        return derivative, z @ (weight * (block.y[:, 0] - design.y_centre[0]))

    def _block_influence(self, params: Array, bread: Array, block: Block) -> Array:
        """Return each row's influence on the inner parameters."""
        design = self.design
        z = design.inner_columns(block.X)
        coef = design.whiten @ params[int(design.fit_intercept) :]
        correction = (block.X * coef) @ self.share.T
        correction[:, 1:] = correction[:, 1:] * block.X + self.additive @ coef
        residual = block.y[:, 0] - design.y_centre[0] - params @ z
        score = (z * residual).T + self._to_inner(correction)
        return score * self.weights(block)[:, None] @ bread.T

    def _to_inner(self, rows: Array) -> Array:
        """Return rows over the constant and the terms as rows over the inner parameters."""
        slopes = (rows[:, 1:] - rows[:, :1] * self.design.centre) @ self.design.whiten
        return self.design.with_level(rows[:, 0], slopes)


@dataclass(frozen=True)
class EquationFamily:
    """The equations for any exponents."""

    design: Design
    group: Array  # (columns,) -1 where exact
    orders: Array  # (groups, terms) the power of each group's factor
    moments: ShiftedMoments
    shrink: float  # the multiple of the errors that is subtracted
    additive: Array

    def at(self, exponents: Array) -> WeightedEquations:
        """Return the equations for these exponents of the columns."""
        n_terms = len(self.additive)
        signal_share = np.ones((n_terms + 1, n_terms))
        for group, order in enumerate(self.orders):
            unshifted = self.moments(group, 0.0)
            shifted = self.moments(group, float(exponents[self.group == group].sum()))
            row_order = np.append(0, order)[:, None]
            # Term l was divided by the mean of its factor, which ``unshifted`` puts back.
            signal_share *= shifted[row_order] * unshifted[order] / shifted[row_order + order]
        share = self.shrink * (1 - signal_share)
        return WeightedEquations(self.design, exponents, share, self.shrink * self.additive)


def make_family(design: Design, errors: TermErrors, shrink: float) -> EquationFamily:
    """Return the equations for any exponents. The errors must come from a noise law."""
    factors = errors.factors
    assert factors is not None
    laws = group_laws(errors.spec.stated["noise"], len(factors.group))
    # Each set of moments costs a quadrature, and groups often have the same law.
    cache: dict[tuple[int, float], Array] = {}

    def moments(group: int, shift: float) -> Array:
        key = id(laws[group]), shift
        if key not in cache:
            cache[key] = shifted_moments(laws[group], shift, 2 * errors.degree + 1)
        return cache[key]

    orders = factors.orders(errors.degree)
    return EquationFamily(design, factors.group, orders, moments, shrink, errors.additive)
