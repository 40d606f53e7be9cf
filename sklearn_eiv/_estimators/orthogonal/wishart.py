"""Gleser's section 3: orthogonal fits drawn from their sufficient statistics.

With unit error variance, W is noncentral Wishart. A rotation of the rows puts all of the signal
in p of them, and Bartlett's decomposition stands for the rest, so no cost grows with n.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ..._utils.linalg import Array


@dataclass(frozen=True)
class Draws:
    """A batch of fits, by Gleser's method 1."""

    leading: Array  # (draws, p + r, p) the eigenvectors (2.4)
    latent_values: Array  # (draws, p) D_max / n - sigma^2
    error_scale: Array  # (draws,) (2.8)
    statistic: Array  # (draws,) (2.14) at the true coefficients


def draw_fits(
    coef: Array,
    latent_root: Array,
    n: float,
    n_free: float,
    size: int,
    rng: np.random.Generator,
    n_exact: int = 0,
) -> Draws:
    """Draw fits of ``(r, p)`` slopes with ``Delta = R'R``; W has ``n_free`` degrees of freedom.

    The slopes of ``n_exact`` exact columns err by an independent mean of residuals each, and the
    statistic counts them too.
    """
    r, p = coef.shape
    d = p + r
    central = min(d, ceil(n_free - p))
    rows = rng.standard_normal((size, p + central, d))
    rows[:, :p] += np.sqrt(n) * latent_root @ np.hstack([np.eye(p), coef.T])
    for i in range(central):
        rows[:, p + i, :i] = 0
        rows[:, p + i, i] = np.sqrt(rng.chisquare(n_free - p - i, size))
    values, vectors = np.linalg.eigh(rows.swapaxes(1, 2) @ rows)
    error_scale = values[:, :r].mean(axis=1) / n
    leading = vectors[:, :, r:]
    largest = values[:, r:]
    excess = largest - n * error_scale[:, None]
    # (I + B B')^-1 = G22 G22' and (estimate - B) G11 = G21 - B G11, so nothing is inverted.
    g22 = vectors[:, p:, :r].swapaxes(1, 2)
    relation = np.hstack([-coef, np.eye(r)])
    total = ((g22 @ (relation @ leading)) ** 2 * (excess**2 / largest)[:, None]).sum(axis=(1, 2))
    if n_exact:
        total += ((g22 @ relation @ rng.standard_normal((size, d, n_exact))) ** 2).sum(axis=(1, 2))
    return Draws(leading, excess / n, error_scale, total / error_scale)
