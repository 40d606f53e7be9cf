"""The Berkson likelihood of a row: the integral over its true value u of two normal densities.

Where the curve is steep the integrand is a narrow spike, and there is one for each solution of
``f(u) = y``. So the axis is cut where f turns or flattens. On each monotone piece, the values of u
that are plausible for both the setting and y form an interval, which gets a Gauss-Legendre rule
and is halved until the integrand's high Legendre coefficients are negligible.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre, polynomial

from ..._utils.linalg import Array

N_NODES = 28
_NODES, _WEIGHTS = legendre.leggauss(N_NODES)
_ROUGHNESS = legendre.legvander(_NODES, N_NODES - 1)[:, -2:] * np.sqrt(N_NODES)
# Squared standard deviations beyond a row's best point at which the integrand is dropped.
_CUTOFF = 42.0
# No true value is sought further than this many standard deviations from every setting.
_REACH = 50.0


@dataclass(frozen=True)
class Posterior:
    """Nodes in panels, ``(panels, N_NODES)``. The masses of a row's panels add up to 1."""

    row: Array
    u: Array
    mass: Array
    x_score: Array  # (u - t) / x_std
    y_score: Array  # (y - f(u)) / y_std
    log_likelihood: Array  # (rows,)


def _horner(u: Array, coefficients: Array) -> Array:
    value = np.full_like(u, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value *= u
        value += coefficient
    return value


class _Branch:
    """A monotone piece of f, and its inverse."""

    def __init__(self, f: Array, low: float, high: float) -> None:
        self.f, self.slope, self.low, self.high = f, polynomial.polyder(f), low, high
        # Points crowd at the ends, where f is flat and its inverse steep.
        grid = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 257)) ** 2
        values = _horner(grid, f)
        self.grid = grid if values[-1] >= values[0] else grid[::-1]
        self.values = np.maximum.accumulate(values if values[-1] >= values[0] else values[::-1])

    def inverse(self, y: Array) -> Array:
        """The point of the piece where f is nearest to y."""
        y = np.clip(y, self.values[0], self.values[-1])
        u = np.interp(y, self.values, self.grid)
        for _ in range(2):
            slope = _horner(u, self.slope)
            step = np.divide(y - _horner(u, self.f), slope, out=np.zeros_like(u), where=slope != 0)
            limit = np.minimum(
                np.minimum(u - self.low, self.high - u), (self.high - self.low) / 100
            )
            u += np.clip(step, -limit, limit)
        return u


def _panels(t: Array, y: Array, f: Array, x_std: float, y_std: float) -> tuple[Array, Array, Array]:
    """Each interval's row, and its ends."""
    low, high = t.min() - _REACH * x_std, t.max() + _REACH * x_std
    turns = np.unique(np.roots(polynomial.polyder(f)[::-1]).real)
    edges = [low, *turns[(low < turns) & (turns < high)], high]
    branches = [_Branch(f, *ends) for ends in pairwise(edges)]
    best = ((y - _horner(t, f)) / y_std) ** 2
    for branch in branches:
        u = branch.inverse(y)
        np.minimum(best, ((u - t) / x_std) ** 2 + ((y - _horner(u, f)) / y_std) ** 2, out=best)
    radius = np.sqrt(best + _CUTOFF)
    pieces = []
    for branch in branches:
        start = np.maximum(t - radius * x_std, branch.low)
        stop = np.minimum(t + radius * x_std, branch.high)
        below, above = y - radius * y_std, y + radius * y_std
        row = np.flatnonzero(
            (start < stop) & (below < branch.values[-1]) & (above > branch.values[0])
        )
        ends = branch.inverse(below[row]), branch.inverse(above[row])
        start = np.maximum(start[row], np.minimum(*ends))
        stop = np.minimum(stop[row], np.maximum(*ends))
        pieces.append((row[start < stop], start[start < stop], stop[start < stop]))
    # Rounding can lose a row's only interval when its y lies absurdly far from the curve.
    lost = np.flatnonzero(
        np.bincount(np.concatenate([p[0] for p in pieces]), minlength=len(t)) == 0
    )
    pieces.append((lost, t[lost] - _REACH * x_std, t[lost] + _REACH * x_std))
    row, start, stop = map(np.concatenate, zip(*pieces, strict=True))
    return row, start, stop


def integrate(t: Array, y: Array, f: Array, x_std: float, y_std: float) -> Posterior:
    """Integrate each row's likelihood. Both standard deviations must be above zero."""
    row, start, stop = _panels(t, y, f, x_std, y_std)
    done: list[tuple[Array, ...]] = []
    settled = np.full(len(t), -np.inf)
    for depth in range(16):
        half = (stop - start) / 2
        u = (start + half)[:, None] + half[:, None] * _NODES
        x_score = (u - t[row, None]) / x_std
        y_score = (y[row, None] - _horner(u, f)) / y_std
        shape = x_score * x_score
        shape += y_score * y_score
        peak = shape.min(axis=1)
        shape -= peak[:, None]
        shape *= -0.5
        np.exp(shape, out=shape)
        shape *= _WEIGHTS
        total = shape.sum(axis=1)
        shape /= total[:, None]
        with np.errstate(divide="ignore"):
            log_mass = np.log(half * total) - peak / 2
        so_far = settled.copy()
        np.logaddexp.at(so_far, row, log_mass)
        # The rule's error is at most about the square of the last coefficients it can see.
        roughness = np.abs(shape @ _ROUGHNESS).sum(axis=1)
        rough = roughness**3 * np.exp(log_mass - so_far[row]) > 1e-7
        parts = row, u, shape, x_score, y_score, log_mass
        if depth == 15 or not rough.any():
            done.append(parts)
            break
        done.append(tuple(part[~rough] for part in parts))
        np.logaddexp.at(settled, row[~rough], log_mass[~rough])
        middle = (start + half)[rough]
        row = np.tile(row[rough], 2)
        start, stop = np.append(start[rough], middle), np.append(middle, stop[rough])
    row, u, mass, x_score, y_score, log_mass = (
        done[0] if len(done) == 1 else map(np.concatenate, zip(*done, strict=True))
    )
    mass *= np.exp(log_mass - so_far[row])[:, None]
    return Posterior(row, u, mass, x_score, y_score, so_far - np.log(2 * np.pi * x_std * y_std))


def log_likelihood(t: Array, y: Array, f: Array, x_variance: float, y_variance: float) -> Array:
    """Each row's log density of y at its setting."""
    if x_variance == 0:
        return -((y - _horner(t, f)) ** 2 / y_variance + np.log(2 * np.pi * y_variance)) / 2
    return integrate(t, y, f, np.sqrt(x_variance), np.sqrt(y_variance)).log_likelihood
