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
The waves are those moments' bounded kin, which a few wild rows cannot drown.

The mean of e shows the error in the coefficients, and its effect on each condition is taken out.
That makes the statistic chi-square on training and held-out rows alike, and much more powerful.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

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
        """Minus the statistic, if there are two degrees of freedom."""
        half, shape = self.statistic / 2, self.dof / 2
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
    """Their values on some rows, and the covariance of those."""

    value: Array
    covariance: Array
    kind: Array
    term: Array  # the one that each is about

    def gap(self, rival: "Conditions") -> float:
        """By how much a rival's statistic is larger, if the covariance is taken to be this one."""
        return replace(self, value=rival.value).test().statistic - self.test().statistic

    def test(self, kinds: Collection[int] = range(4), term: int | None = None) -> ChiSquare:
        """The GMM statistic of some of them."""
        chosen = np.isin(self.kind, list(kinds)) & (term is None or self.term == term)
        covariance, scale = unit_diagonal(self.covariance[np.ix_(chosen, chosen)])
        values, vectors = np.linalg.eigh(covariance)
        kept = values > 1e-10 * values.max(initial=0)
        gaps = self.value[chosen] / scale @ vectors[:, kept]
        return ChiSquare(float((gaps**2 / values[kept]).sum()), int(kept.sum()))


# Conditions' values, the rows' influence on them, and minus their derivatives in the slopes.
_Part = tuple[Array, Array, Array]


class _Target:
    """One target's rows, centred."""

    def __init__(self, parts: Sequence[Residuals], target: int, share: Array) -> None:
        x = np.concatenate([part.block.X for part in parts])
        y = np.concatenate([part.block.y[:, target] for part in parts])[:, None]
        r = np.concatenate([part.residual for part in parts])[:, None]
        self.x, self.y, self.r = (v - v[0] - share @ (v - v[0]) for v in (x, y, r))
        self.pull = np.concatenate([part.pull for part in parts])
        self.parts, self.share, self.score = parts, share, self.x * self.r + self.pull

    def error_total(self, weight: Array) -> Array:
        edges = np.cumsum([len(part.residual) for part in self.parts])[:-1]
        totals = (
            part.error_total(own)
            for part, own in zip(self.parts, np.split(weight, edges), strict=True)
            if part.error_total is not None
        )
        return sum(totals, np.zeros((self.x.shape[1],) * 2))

    def derivative(self, weight: Array) -> Array:
        return (self.x.T * weight) @ self.x - self.error_total(weight)

    def even(self) -> _Part:
        x, y, r, share = self.x, self.y, self.r, self.share
        square, ry, xy = y * y - share @ (y * y), share @ (r * y), share @ (x * y)
        third = share @ (y * self.score)
        fourth = share @ (square * self.score) - 2 * ry * xy
        score = self.score - share @ self.score
        on_third = y * score - x * ry - r * xy
        on_fourth = square * score - 2 * y * third - 2 * y * (r * xy + x * ry)
        on_fourth -= x * (share @ (y * y * r)) + r * (share @ (y * y * x))
        slopes = [
            self.derivative(share * y[:, 0]),
            self.derivative(share * square[:, 0]) - 2 * np.outer(xy, xy),
        ]
        return np.append(third, fourth), np.hstack([on_third, on_fourth]), np.hstack(slopes)

    def independent(self) -> _Part:
        x, r, share, parts = self.x, self.r, self.share, []
        y = self.y / (np.sqrt(share @ self.y**2) or 1.0)
        for t in Y_FREQUENCIES:
            g = np.exp(1j * t * y)
            weight = share * g[:, 0]
            of_g, of_score, of_x, of_r = weight.sum(), weight @ self.score, weight @ x, weight @ r
            rows = g * (self.score * of_g + of_score - x * of_r - r * of_x)
            slopes = (self.derivative(weight.real) + 1j * self.derivative(weight.imag)) * of_g
            own = of_score * of_g - of_x * of_r, rows, slopes - np.outer(of_x, of_x)
            parts += [[part.real for part in own], [part.imag for part in own]]
        value, influence, slopes = map(np.hstack, zip(*parts, strict=True))
        return value, influence, slopes

    def own_parts(self) -> tuple[Array, Array]:
        """The terms that have more than two values, and the map to their standardised w."""
        x = self.x
        varied = np.flatnonzero(((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0))
        partial = psd_inverse((x.T * self.share) @ x)[:, varied]
        return varied, partial / np.sqrt(self.share @ (x @ partial) ** 2)

    def symmetric(self, partial: Array) -> _Part:
        # The second term is zero on average, unless rows have errors of their own.
        w, pull, share = self.x @ partial, self.pull @ partial, self.share
        rows = (w * w - 1) * self.r + 2 * w * (pull - share @ pull)
        slopes = (self.x.T * share) @ (w * w)
        for j, column in enumerate(w.T):
            slopes[:, j] -= 2 * self.error_total(share * column) @ partial[:, j]
        return share @ rows, rows, slopes

    def straight(self, partial: Array) -> _Part:
        w, share = self.x @ partial, self.share
        wave = np.exp(1j * np.hstack([t * w for t in FREQUENCIES]))
        aligned = (wave * (share @ wave).conj()).real
        rows = self.r * (aligned - share @ aligned)
        through_mean = (wave * (share @ (self.r * wave)).conj()).real
        return share @ rows, rows + through_mean, (self.x.T * share) @ aligned

    def conditions(self, kinds: Collection[int]) -> tuple[Array, Array, Array, Array]:
        """Values, influences, kinds and terms."""
        found: dict[int, tuple[_Part, Array]] = {}
        if EVEN in kinds:
            found[EVEN] = self.even(), np.tile(np.arange(self.x.shape[1]), 2)
        if INDEPENDENT in kinds:
            terms = np.tile(np.arange(self.x.shape[1]), 2 * len(Y_FREQUENCIES))
            found[INDEPENDENT] = self.independent(), terms
        if SYMMETRIC in kinds:
            varied, partial = self.own_parts()
            found[SYMMETRIC] = self.symmetric(partial), varied
            if STRAIGHT in kinds:
                found[STRAIGHT] = self.straight(partial), np.tile(varied, len(FREQUENCIES))
        parts, about = zip(*found.values(), strict=True)
        value, influence, slopes = map(np.hstack, zip(*parts, strict=True))
        latent, scale = unit_diagonal(self.derivative(self.share))
        effect = np.linalg.pinv(latent, 1e-10, hermitian=True) / scale / scale[:, None] @ slopes
        return (
            value - self.share @ self.score @ effect,
            influence - self.score @ effect,
            np.repeat(list(found), list(map(len, about))),
            np.concatenate(about),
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
    """The score of an error model."""
    return moment_conditions(by_target, sampling, [kind]).test().twice_log_pvalue
