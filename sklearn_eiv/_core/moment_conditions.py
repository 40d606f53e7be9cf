"""A test of the error model from third and fourth moments, on held-out rows.

Every assumed error fits the second moments, so they cannot choose among errors. With x, y and the
residual r centred, let ``e = x r + S b - s`` be a row's corrected score. If the error model is
right, the equation error's variance does not depend on x, and the errors' third moments do not tie
x to y, then

    E[y e] = 0   and   E[(y^2 - var y) e] = 2 cov(r, y) cov(x, y).

A wrong model breaks the first if true x is skewed, and the second if its kurtosis is not normal.
The held-out mean of e shows the error in the training coefficients, and its effect on both
conditions is taken out. That makes the statistic chi-square, and much more powerful.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .linalg import Array, unit_diagonal
from .residuals import Residuals


def _influence(parts: Sequence[Residuals], target: int, share: Array) -> tuple[Array, Array]:
    """One target's conditions, and each row's influence on them."""
    x = np.concatenate([part.block.X for part in parts])
    y = np.concatenate([part.block.y[:, target] for part in parts])[:, None]
    r = np.concatenate([part.residual for part in parts])[:, None]
    x, y, r = (values - values[0] - share @ (values - values[0]) for values in (x, y, r))
    score = x * r + np.concatenate([part.pull for part in parts])
    square, ry, xy = y * y - share @ (y * y), share @ (r * y), share @ (x * y)
    first = share @ score
    third = share @ (y * score)
    fourth = share @ (square * score) - 2 * ry * xy
    score -= first
    on_third = y * score - x * ry - r * xy
    on_fourth = square * score - 2 * y * third - 2 * y * (r * xy + x * ry)
    on_fourth -= x * (share @ (y * y * r)) + r * (share @ (y * y * x))
    edges = np.cumsum([len(part.residual) for part in parts])[:-1]

    def derivative(weight: Array) -> Array:
        errors = (
            part.error_total(own)
            for part, own in zip(parts, np.split(weight, edges), strict=True)
            if part.error_total is not None
        )
        return (x.T * weight) @ x - sum(errors)

    latent, scale = unit_diagonal(derivative(share))
    inverse = np.linalg.pinv(latent, 1e-10, hermitian=True) / scale / scale[:, None]
    effect = inverse @ np.hstack(
        [derivative(share * y[:, 0]), derivative(share * square[:, 0]) - 2 * np.outer(xy, xy)]
    )
    return np.append(third, fourth) - first @ effect, np.hstack(
        [on_third, on_fourth]
    ) - score @ effect


def twice_log_pvalue(by_target: Sequence[Sequence[Residuals]], sampling: bool) -> float:
    """Twice the log p-value of the GMM statistic: minus the statistic, for one column."""
    counts = np.concatenate([part.block.counts for part in by_target[0]])
    share = counts / counts.sum()
    pieces = [_influence(parts, target, share) for target, parts in enumerate(by_target)]
    value, influence = map(np.hstack, zip(*pieces, strict=True))
    influence -= share @ influence
    weight = share * (share if sampling else 1 / counts.sum())
    covariance, scale = unit_diagonal((influence.T * weight) @ influence)
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    if not kept.any():
        return 0.0
    half = float(((value / scale @ vectors[:, kept]) ** 2 / values[kept]).sum()) / 2
    shape = kept.sum() / 2
    pvalue = special.gammaincc(shape, half)
    if pvalue > 1e-290:
        return float(2 * np.log(pvalue))
    # The leading terms of the tail, where the p-value underflows.
    tail = (shape - 1) * np.log(half) - half - special.gammaln(shape)
    return float(2 * (tail - np.log1p((1 - shape) / half)))
