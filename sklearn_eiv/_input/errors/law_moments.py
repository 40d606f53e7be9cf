"""Moments of a law from its density, with a check that they exist."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._utils.linalg import Array

_DOUBLINGS = 250


@cache
def _gauss_legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(20)


def density_moments(
    log_density: Callable[[Array], Array],
    quantiles: Array,
    support: tuple[float, float],
    orders: Array,
) -> Array | None:
    """Return ``E[u^k]`` for each order, infinite if it does not exist, or None if mass is missed.

    Panels double in width from the ``quantiles`` outwards, and halve towards a finite end.
    """
    low, high = support
    steps = 2.0 ** np.arange(-6, _DOUBLINGS)
    width = quantiles[-1] - quantiles[0]
    if not width > 0:
        return None
    edges = [quantiles, quantiles[0] - width * steps, quantiles[-1] + width * steps]
    for end, near in (low, quantiles[0]), (high, quantiles[-1]):
        if np.isfinite(end):
            # Only next to zero can floats resolve more than about 45 halvings.
            edges.append(end + (near - end) / steps[6 : None if end == 0 else 50])
    points = np.unique(np.concatenate(edges))
    points = points[(low < points) & (points < high)]
    nodes, weights = _gauss_legendre()
    half = np.diff(points)[:, None] / 2
    u = points[:-1, None] + half * (1 + nodes)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(u), nan=-np.inf, neginf=-np.inf) + np.log(half * weights)
        if not abs(np.exp(logs).sum() - 1) < 1e-6:
            return None
        powers = orders[:, None, None]
        terms = np.exp(logs + powers * np.log(np.abs(u))) * np.where(u < 0, (-1.0) ** powers, 1)
        panels = terms.sum(axis=2)
        sizes = np.abs(terms).sum(axis=2)
        # A moment exists if the outermost panels no longer add to it.
        exists = np.isfinite(sizes).all(axis=1) & (
            sizes[:, [0, -1]].max(axis=1) <= 1e-7 * sizes.sum(axis=1)
        )
        return np.where(exists, panels.sum(axis=1) / np.exp(logs).sum(), np.inf)
