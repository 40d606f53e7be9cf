"""Hwang's equations, with each row weighted by a negative power of its noisy columns.

His give most weight to the rows with most noise. Let a row have the weight ``t^-k``, let p_j be
the power of t in term j, and ``m(r) = E[U^r]``. Dividing the (j, l) cross-product by
``m(p_j - k + p_l) / m(p_j - k)`` keeps the equations unbiased for every k, and k = 0 is Hwang's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.design import Design
from ..._blocks.rows import Block, Partition, Rows
from ..._covariance.sandwich import OfBlock, influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._utils.linalg import Array, quadratic_forms

# Gives a group's m(r) for r = -k, 1 - k, ... 2 degree - k; NaN if the fit could not use them.
ShiftedMoments = Callable[[int, float], Array]

_EXPONENTS = 0.25, 0.5, 0.75, 1.0, 1.5  # as multiples of the degree
_SEARCH_ROWS = 20_000
_SEARCH_COLUMNS = 10
# A choice must shorten the intervals by this share, so that chance alone does not make it.
_LEAST_GAIN = 0.06
# A false alarm costs most where Hwang's estimate is furthest off, so the test is strict.
_LEVEL = 5e-4


@dataclass(frozen=True)
class Weighted:
    """The equations for given exponents."""

    design: Design
    exponents: Array  # (columns,) of the first terms
    share: Array  # (1 + terms, terms) of each weighted cross-product that is noise
    additive: Array

    def weights(self, block: Block) -> Array:
        used = np.flatnonzero(self.exponents)
        return np.exp(
            -np.log(block.X[:, used] / self.design.moments.mean[used]) @ self.exponents[used]
        )

    def _inner(self, pull: Array) -> Array:
        """Rows over the constant and the terms, as rows over the inner parameters."""
        slopes = (pull[:, 1:] - pull[:, :1] * self.design.centre) @ self.design.whiten
        return self.design.with_level(pull[:, 0], slopes)

    def _sums(self, block: Block) -> tuple[Array, Array]:
        design, weight = self.design, self.weights(block) * block.counts
        z = design.inner_columns(block.X)
        noise = np.vstack([weight, block.X.T * weight]) @ block.X * self.share
        noise[1:] += weight.sum() * self.additive
        derivative = (z * weight) @ z.T
        derivative[:, int(design.fit_intercept) :] -= self._inner(noise.T).T @ design.whiten
        return derivative, z @ (weight * (block.y[:, 0] - design.y_centre[0]))

    def _influence(self, inner: Array, bread: Array, block: Block) -> Array:
        design, X = self.design, block.X
        z, coef = design.inner_columns(X), design.whiten @ inner[int(design.fit_intercept) :]
        pull = (X * coef) @ self.share.T
        pull[:, 1:] = pull[:, 1:] * X + self.additive @ coef
        score = (z * (block.y[:, 0] - design.y_centre[0] - inner @ z)).T + self._inner(pull)
        return score * self.weights(block)[:, None] @ bread.T

    def influence(self, rows: Rows) -> tuple[Array, OfBlock]:
        """The inner parameters, with the level less the mean of y, and the rows' influence."""
        derivative, moment = rows.sum(self._sums, width=3 * len(self.share))
        bread = np.linalg.inv(derivative)
        return bread @ moment, partial(self._influence, bread @ moment, bread)

    def solve(self, rows: Rows) -> tuple[Array, Callable[[], CovarianceEstimate]]:
        """The same parameters, and their sandwich."""
        inner, influence = self.influence(rows)
        return inner, partial(influence_sandwich, rows, self.design, influence, self.weights)


@dataclass(frozen=True)
class Family:
    """The equations for any exponents."""

    design: Design
    group: Array  # (columns,) -1 where exact
    orders: Array  # (groups, terms) the power of each group's factor
    moments: ShiftedMoments
    shrink: float
    additive: Array

    def at(self, exponents: Array) -> Weighted:
        kept = np.ones((len(self.additive) + 1, len(self.additive)))
        for g, order in enumerate(self.orders):
            plain, left = self.moments(g, 0.0), np.append(0, order)[:, None]
            shifted = self.moments(g, float(exponents[self.group == g].sum()))
            kept *= shifted[left] * plain[order] / shifted[left + order]
        return Weighted(
            self.design, exponents, self.shrink * (1 - kept), self.shrink * self.additive
        )


def positive_columns(rows: Rows, count: int) -> Array:
    """Which of the first terms are above zero in every row."""
    return rows.sum(partial(_not_positive, count)) == 0


def _not_positive(count: int, block: Block) -> Array:
    return (block.X[:, :count] <= 0).sum(axis=0)


def best_exponents(rows: Rows, family: Family, columns: Array, degree: int) -> Array:
    """Choose each column's in turn, by the widths of the slopes' intervals on a sample of rows."""
    design = replace(family.design, leverage=True, clustered=False)
    sample = rows.reduce(partial(_sample, design.moments.count // _SEARCH_ROWS + 1), list.__add__)
    X, y, weight = map(np.concatenate, zip(*sample, strict=True))
    some, family = Partition(X, y, weight[:, None]), replace(family, design=design)
    slopes = design.to_parameters()[int(design.fit_intercept) :]

    def log_widths(exponents: Array) -> Array:
        equations = family.at(exponents)
        if not np.isfinite(equations.share).all():
            return np.full(len(slopes), np.inf)
        spread = equations.solve(some)[1]()
        assert spread.tails is not None
        variance = np.maximum(quadratic_forms(slopes, spread.matrix), 1e-300)
        return np.log(special.stdtrit(spread.tails.dof(slopes), 0.975) * np.sqrt(variance))

    best = np.zeros(len(family.group))
    start, least = log_widths(best), 0.0
    # The columns whose noise adds most to the residuals have most to gain.
    added = (
        np.abs(design.whiten @ design.least_squares[:, 0])[: len(best)]
        * design.moments.mean[: len(best)]
    )
    noisy = family.orders.any(axis=0)
    for j in columns[np.argsort(-added[columns], kind="stable")][:_SEARCH_COLUMNS]:
        chosen, needed = 0.0, least - _LEAST_GAIN
        for exponent in np.multiply(_EXPONENTS, degree):
            best[j] = exponent
            change = log_widths(best) - start
            if change.max() < 0.02 and change[noisy].mean() < needed:
                chosen, least = exponent, float(change[noisy].mean())
                needed = least - _LEAST_GAIN / 2
        best[j] = chosen
    return best


def bends(rows: Rows, family: Family, exponents: Array) -> bool:
    """Whether the slopes change with the weights, as they do if the relation has the wrong shape.

    This is Hausman's test, against no weights and against steeper ones.
    """
    design, own = replace(family.design, leverage=True), family.at(exponents)
    slopes = design.to_parameters()[int(design.fit_intercept) :][family.orders.any(axis=0)]
    inner, influence = own.influence(rows)
    for other in map(family.at, (0 * exponents, 1.5 * exponents)):
        if not np.isfinite(other.share).all():
            continue
        rival, its_influence = other.influence(rows)
        gap = partial(_difference, influence, its_influence)
        spread = influence_sandwich(rows, design, gap, own.weights)
        assert spread.tails is not None
        limit = special.stdtrit(spread.tails.dof(slopes), 1 - _LEVEL / 2 / len(slopes))
        if (
            (slopes @ (inner - rival)) ** 2 > limit**2 * quadratic_forms(slopes, spread.matrix)
        ).any():
            return True
    return False


def _difference(first: OfBlock, second: OfBlock, block: Block) -> Array:
    return first(block) - second(block)


def least_exponent(degree: int) -> float:
    """The first that the search tries."""
    return _EXPONENTS[0] * degree


def _sample(stride: int, rows: Partition) -> list[tuple[Array, Array, Array]]:
    return [(b.X[::stride].copy(), b.y[::stride].copy(), b.counts[::stride]) for b in rows.blocks()]
