"""Tests of the error model from higher moments.

Every assumed error fits the second moments, so they cannot choose among errors. With x, y and the
residual r centred, let ``e = x r + S b - s`` be a row's corrected score, and w a column less what
the others explain of it. If the error model is right, these hold:

    EVEN         E[y e] = 0   and   E[(y^2 - var y) e] = 2 cov(r, y) cov(x, y)
    INDEPENDENT  E[e g] E[g] = E[x g] E[r g],   g = exp(i t y)
    SYMMETRIC    E[w^2 r] = 0
    STRAIGHT     E[r cos tw] E[cos tw] + E[r sin tw] E[sin tw] = 0

The first two kinds need even scatter: an equation error that is independent of x. The others allow
any scatter, and need symmetric additive errors, whose characteristic function is real. A wrong
error breaks the third moments if true x is skewed, and the fourth if its kurtosis is not normal.
The conditions on characteristic functions test the same things with bounded terms, so a few wild
rows cannot dominate them.

The mean of e shows the error in the coefficients, and its effect on each condition is taken out.
That makes the statistic chi-square on training and held-out rows alike, and much more powerful.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._blocks.residuals import Residuals
from .._covariance.clusters import group_rows
from .._utils.linalg import Array, psd_inverse, unit_diagonal

EVEN, SYMMETRIC, STRAIGHT, INDEPENDENT = range(4)
Y_FREQUENCIES = 1.0, 3.0  # t, times the standard deviation of y
FREQUENCIES = 1.0, 2.0  # and times that of w


@dataclass(frozen=True)
class ChiSquare:
    """A statistic and its degrees of freedom."""

    statistic: float
    dof: int

    @property
    def twice_log_pvalue(self) -> float:
        """Twice the log of the p-value. With two degrees of freedom it is minus the statistic."""
        half = self.statistic / 2
        shape = self.dof / 2
        pvalue = special.gammaincc(shape, half) if self.dof else 1.0
        if pvalue > 1e-290:
            return float(2 * np.log(pvalue))
        # The leading terms of the tail, where the p-value underflows.
        tail = (shape - 1) * np.log(half) - half - special.gammaln(shape)
        return float(2 * (tail - np.log1p((1 - shape) / half)))

    @property
    def pvalue(self) -> float:
        return float(np.exp(self.twice_log_pvalue / 2))


@dataclass(frozen=True)
class Conditions:
    """The values of moment conditions on some rows, and the covariance of those values."""

    value: Array
    covariance: Array
    kind: Array
    term: Array  # the column of the design that each is about

    def gap(self, rival: "Conditions") -> float:
        """Return by how much a rival's statistic is larger, when both use this covariance."""
        return replace(self, value=rival.value).test().statistic - self.test().statistic

    def test(self, kinds: Collection[int] = range(4), term: int | None = None) -> ChiSquare:
        """Return the GMM statistic of the conditions of these kinds, on one term or on all."""
        chosen = np.isin(self.kind, list(kinds)) & (term is None or self.term == term)
        covariance, scale = unit_diagonal(self.covariance[np.ix_(chosen, chosen)])
        values, vectors = np.linalg.eigh(covariance)
        kept = values > 1e-10 * values.max(initial=0)
        gaps = self.value[chosen] / scale @ vectors[:, kept]
        return ChiSquare(float((gaps**2 / values[kept]).sum()), int(kept.sum()))


class _Part(NamedTuple):
    """Some conditions, before the error in the coefficients is taken out of them."""

    value: Array  # (conditions,)
    influence: Array  # (rows, conditions)
    derivative: Array  # (terms, conditions) minus their derivatives in the slopes


def _joined(parts: Iterable[_Part]) -> _Part:
    """Return the conditions of all parts, side by side."""
    return _Part(*(np.hstack(field) for field in zip(*parts, strict=True)))


class _Target:
    """One target's rows, centred. ``share`` is each row's weight, and sums to 1."""

    def __init__(self, parts: Sequence[Residuals], target: int, share: Array) -> None:
        self.parts = parts
        self.share = share
        self.x = self._centred([part.block.X for part in parts])
        self.y = self._centred([part.block.y[:, [target]] for part in parts])
        self.r = self._centred([part.residual[:, None] for part in parts])
        self.pull = np.concatenate([part.pull for part in parts])  # S b - s, for each row
        self.score = self.x * self.r + self.pull

    def _centred(self, blocks: list[Array]) -> Array:
        # Taking the first row out first makes a constant column exactly zero.
        values = np.concatenate(blocks)
        shifted = values - values[0]
        return shifted - self.share @ shifted

    def error_total(self, weight: Array) -> Array:
        """Return the weighted sum of the rows' error covariances."""
        edges = np.cumsum([len(part.residual) for part in self.parts])[:-1]
        totals = (
            part.error_total(part_weight)
            for part, part_weight in zip(self.parts, np.split(weight, edges), strict=True)
            if part.error_total is not None
        )
        return sum(totals, np.zeros((self.x.shape[1],) * 2))

    def derivative(self, weight: Array) -> Array:
        """Return minus the derivative of the weighted sum of scores in the slopes."""
        return (self.x.T * weight) @ self.x - self.error_total(weight)

    def even(self) -> _Part:
        """Return the conditions on the third moments, and then those on the fourth."""
        x = self.x
        y = self.y
        r = self.r
        share = self.share
        y_squared = y * y - share @ (y * y)
        cov_ry = share @ (r * y)
        cov_xy = share @ (x * y)
        third = share @ (y * self.score)
        fourth = share @ (y_squared * self.score) - 2 * cov_ry * cov_xy
        # The influences allow for the means and covariances being estimated from the same rows.
        score = self.score - share @ self.score
        on_third = y * score - x * cov_ry - r * cov_xy
        on_fourth = y_squared * score - 2 * y * third - 2 * y * (r * cov_xy + x * cov_ry)
        on_fourth -= x * (share @ (y * y * r)) + r * (share @ (y * y * x))
        third_derivative = self.derivative(share * y[:, 0])
        fourth_derivative = self.derivative(share * y_squared[:, 0]) - 2 * np.outer(cov_xy, cov_xy)
        return _joined(
            [_Part(third, on_third, third_derivative), _Part(fourth, on_fourth, fourth_derivative)]
        )

    def independent(self) -> _Part:
        """Return the real and the imaginary part of the condition at each frequency."""
        standard_y = self.y / (np.sqrt(self.share @ self.y**2) or 1.0)
        parts = []
        for frequency in Y_FREQUENCIES:
            g = np.exp(1j * frequency * standard_y)
            weight = self.share * g[:, 0]
            mean_g = weight.sum()
            mean_score_g = weight @ self.score
            mean_xg = weight @ self.x
            mean_rg = weight @ self.r
            value = mean_score_g * mean_g - mean_xg * mean_rg
            influence = g * (
                self.score * mean_g + mean_score_g - self.x * mean_rg - self.r * mean_xg
            )
            derivative = (self.derivative(weight.real) + 1j * self.derivative(weight.imag)) * mean_g
            derivative -= np.outer(mean_xg, mean_xg)
            parts.append(_Part(value.real, influence.real, derivative.real))
            parts.append(_Part(value.imag, influence.imag, derivative.imag))
        return _joined(parts)

    def partial_columns(self) -> tuple[Array, Array]:
        """Return the terms that have more than two values, and the map to their standardised w."""
        x = self.x
        varied = np.flatnonzero(((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0))
        to_w = psd_inverse((x.T * self.share) @ x)[:, varied]
        return varied, to_w / np.sqrt(self.share @ (x @ to_w) ** 2)

    def symmetric(self, to_w: Array) -> _Part:
        """Return the condition on the third moment of each w."""
        w = self.x @ to_w
        pull = self.pull @ to_w
        # The second term is zero on average, unless rows have errors of their own.
        by_row = (w * w - 1) * self.r + 2 * w * (pull - self.share @ pull)
        derivative = (self.x.T * self.share) @ (w * w)
        for j, column in enumerate(w.T):
            derivative[:, j] -= 2 * self.error_total(self.share * column) @ to_w[:, j]
        return _Part(self.share @ by_row, by_row, derivative)

    def straight(self, to_w: Array) -> _Part:
        """Return the condition on each w at each frequency."""
        share = self.share
        w = self.x @ to_w
        wave = np.exp(1j * np.hstack([t * w for t in FREQUENCIES]))
        aligned = (wave * (share @ wave).conj()).real
        by_row = self.r * (aligned - share @ aligned)
        through_mean = (wave * (share @ (self.r * wave)).conj()).real
        return _Part(share @ by_row, by_row + through_mean, (self.x.T * share) @ aligned)

    def conditions(self, kinds: Collection[int]) -> tuple[Array, Array, Array, Array]:
        """Return the values, influences, kinds and terms of the conditions of these kinds."""
        all_terms = np.arange(self.x.shape[1])
        parts = {}
        terms = {}
        if EVEN in kinds:
            parts[EVEN] = self.even()
            terms[EVEN] = np.tile(all_terms, 2)
        if INDEPENDENT in kinds:
            parts[INDEPENDENT] = self.independent()
            terms[INDEPENDENT] = np.tile(all_terms, 2 * len(Y_FREQUENCIES))
        if SYMMETRIC in kinds:
            varied, to_w = self.partial_columns()
            parts[SYMMETRIC] = self.symmetric(to_w)
            terms[SYMMETRIC] = varied
            if STRAIGHT in kinds:
                parts[STRAIGHT] = self.straight(to_w)
                terms[STRAIGHT] = np.tile(varied, len(FREQUENCIES))
        joined = _joined(parts.values())

        # The mean score shows the error in the coefficients. Its effect is taken out.
        latent, scale = unit_diagonal(self.derivative(self.share))
        inverse = np.linalg.pinv(latent, 1e-10, hermitian=True) / scale / scale[:, None]
        effect = inverse @ joined.derivative
        return (
            joined.value - self.share @ self.score @ effect,
            joined.influence - self.score @ effect,
            np.repeat(list(terms), [len(columns) for columns in terms.values()]),
            np.concatenate(list(terms.values())),
        )


def moment_conditions(
    by_target: Sequence[Sequence[Residuals]],
    sampling: bool,
    kinds: Collection[int],
    clusters: Array | None = None,
) -> Conditions:
    """Evaluate the conditions of these kinds, for every target."""
    counts = np.concatenate([part.block.counts for part in by_target[0]])
    share = counts / counts.sum()
    pieces = [_Target(parts, t, share).conditions(kinds) for t, parts in enumerate(by_target)]
    value, influence, kind, term = map(np.hstack, zip(*pieces, strict=True))
    influence -= share @ influence
    if clusters is not None:
        sums = group_rows(clusters, influence * share[:, None], influence[:, :0]).scores
        return Conditions(value, sums.T @ sums, kind, term)
    weight = share * (share if sampling else 1 / counts.sum())
    return Conditions(value, (influence.T * weight) @ influence, kind, term)


def twice_log_pvalue(
    by_target: Sequence[Sequence[Residuals]], sampling: bool, kind: int = EVEN
) -> float:
    """Return the score of an error model: twice the log of its conditions' p-value."""
    return moment_conditions(by_target, sampling, [kind]).test().twice_log_pvalue
