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
# Takes the nodes' shares of a panel's integral to the size of its last two Legendre coefficients.
_ROUGHNESS = legendre.legvander(_NODES, N_NODES - 1)[:, -2:] * np.sqrt(N_NODES)
# Squared standard deviations beyond a row's best point at which the integrand is dropped.
_CUTOFF = 42.0
# No true value is sought further than this many standard deviations from every setting.
_REACH = 50.0
# A panel is halved while its estimated error passes this share of its row's integral,
_TOLERANCE = 1e-7
# but no more often than this.
_MAX_HALVINGS = 15


@dataclass(frozen=True)
class Posterior:
    """Nodes in panels, ``(panels, N_NODES)``. The masses of a row's panels add up to 1."""

    row: Array  # (panels,) the row that each panel belongs to
    true_value: Array  # u
    mass: Array
    x_error: Array  # (u - t) / x_std
    y_error: Array  # (y - f(u)) / y_std
    log_likelihood: Array  # (rows,)


def _horner(u: Array, coefficients: Array) -> Array:
    """Return a polynomial's values, with no temporary arrays."""
    value = np.full_like(u, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value *= u
        value += coefficient
    return value


class _Branch:
    """A monotone piece of f, and its inverse."""

    def __init__(self, f: Array, low: float, high: float) -> None:
        self.f = f
        self.slope = polynomial.polyder(f)
        self.low = low
        self.high = high
        # Points crowd at the ends, where f is flat and its inverse steep.
        grid = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 257)) ** 2
        values = _horner(grid, f)
        order = 1 if values[-1] >= values[0] else -1
        self.grid = grid[::order]
        # Interpolation needs rising values, which rounding can spoil where f is flat.
        self.values = np.maximum.accumulate(values[::order])

    def inverse(self, y: Array) -> Array:
        """Return the point of the piece where f is nearest to y."""
        y = np.clip(y, self.values[0], self.values[-1])
        u = np.interp(y, self.values, self.grid)
        # Newton's steps refine it. They are kept short and within the piece, since f may be flat.
        for _ in range(2):
            slope = _horner(u, self.slope)
            step = np.divide(y - _horner(u, self.f), slope, out=np.zeros_like(u), where=slope != 0)
            to_nearer_end = np.minimum(u - self.low, self.high - u)
            limit = np.minimum(to_nearer_end, (self.high - self.low) / 100)
            u += np.clip(step, -limit, limit)
        return u


def _branches(f: Array, low: float, high: float) -> list[_Branch]:
    """Return the monotone pieces of f between two limits."""
    # The real parts of complex roots are kept too: they are where f flattens without turning.
    turns = np.unique(np.roots(polynomial.polyder(f)[::-1]).real)
    edges = [low, *turns[(low < turns) & (turns < high)], high]
    return [_Branch(f, *ends) for ends in pairwise(edges)]


def _panels(t: Array, y: Array, f: Array, x_std: float, y_std: float) -> tuple[Array, Array, Array]:
    """Return the row, start and stop of each interval on which an integrand is not negligible."""
    branches = _branches(f, t.min() - _REACH * x_std, t.max() + _REACH * x_std)
    # Each row's least squared distance, among its setting and the points where f is nearest to y.
    least_distance = ((y - _horner(t, f)) / y_std) ** 2
    for branch in branches:
        u = branch.inverse(y)
        distance = ((u - t) / x_std) ** 2 + ((y - _horner(u, f)) / y_std) ** 2
        np.minimum(least_distance, distance, out=least_distance)
    radius = np.sqrt(least_distance + _CUTOFF)

    # On each branch, keep the true values at which both errors are within that radius.
    panels = []
    for branch in branches:
        start = np.maximum(t - radius * x_std, branch.low)
        stop = np.minimum(t + radius * x_std, branch.high)
        y_low = y - radius * y_std
        y_high = y + radius * y_std
        reaches_y = (y_low < branch.values[-1]) & (y_high > branch.values[0])
        row = np.flatnonzero((start < stop) & reaches_y)
        ends = branch.inverse(y_low[row]), branch.inverse(y_high[row])
        start = np.maximum(start[row], np.minimum(*ends))
        stop = np.minimum(stop[row], np.maximum(*ends))
        has_length = start < stop
        panels.append((row[has_length], start[has_length], stop[has_length]))

    # Rounding can lose a row's only interval when its y lies absurdly far from the curve.
    n_panels = np.bincount(np.concatenate([panel[0] for panel in panels]), minlength=len(t))
    lost = np.flatnonzero(n_panels == 0)
    panels.append((lost, t[lost] - _REACH * x_std, t[lost] + _REACH * x_std))
    row, start, stop = map(np.concatenate, zip(*panels, strict=True))
    return row, start, stop


def _node_shares(x_error: Array, y_error: Array, half_width: Array) -> tuple[Array, Array]:
    """Return each node's share of its panel's integral, and the logarithms of those integrals."""
    # One array is reused: it holds the squared distances, then the integrand, then the shares.
    shares = x_error * x_error
    shares += y_error * y_error
    # Measuring from each panel's peak keeps the exponentials from underflowing.
    least_distance = shares.min(axis=1)
    shares -= least_distance[:, None]
    shares *= -0.5
    np.exp(shares, out=shares)
    shares *= _WEIGHTS
    total = shares.sum(axis=1)
    shares /= total[:, None]
    with np.errstate(divide="ignore"):
        return shares, np.log(half_width * total) - least_distance / 2


def integrate(t: Array, y: Array, f: Array, x_std: float, y_std: float) -> Posterior:
    """Integrate each row's likelihood. Both standard deviations must be above zero."""
    row, start, stop = _panels(t, y, f, x_std, y_std)
    accepted: list[tuple[Array, ...]] = []
    log_accepted = np.full(len(t), -np.inf)  # each row's integral over its accepted panels
    for n_halvings in range(_MAX_HALVINGS + 1):
        half_width = (stop - start) / 2
        middle = start + half_width
        u = middle[:, None] + half_width[:, None] * _NODES
        x_error = (u - t[row, None]) / x_std
        y_error = (y[row, None] - _horner(u, f)) / y_std
        shares, log_mass = _node_shares(x_error, y_error, half_width)
        log_total = log_accepted.copy()
        np.logaddexp.at(log_total, row, log_mass)

        # The rule is exact to twice the degree of the last coefficients that it can see, so its
        # error falls much faster than they do. Their cube stands for it.
        roughness = np.abs(shares @ _ROUGHNESS).sum(axis=1)
        is_rough = roughness**3 * np.exp(log_mass - log_total[row]) > _TOLERANCE
        parts = row, u, shares, x_error, y_error, log_mass
        if n_halvings == _MAX_HALVINGS or not is_rough.any():
            accepted.append(parts)
            break
        accepted.append(tuple(part[~is_rough] for part in parts))
        np.logaddexp.at(log_accepted, row[~is_rough], log_mass[~is_rough])
        row = np.tile(row[is_rough], 2)
        start = np.append(start[is_rough], middle[is_rough])
        stop = np.append(middle[is_rough], stop[is_rough])

    if len(accepted) > 1:
        accepted = [tuple(map(np.concatenate, zip(*accepted, strict=True)))]
    row, u, mass, x_error, y_error, log_mass = accepted[0]
    mass *= np.exp(log_mass - log_total[row])[:, None]
    return Posterior(row, u, mass, x_error, y_error, log_total - np.log(2 * np.pi * x_std * y_std))


def log_likelihood(t: Array, y: Array, f: Array, x_variance: float, y_variance: float) -> Array:
    """Return each row's log density of y at its setting."""
    if x_variance == 0:
        return -((y - _horner(t, f)) ** 2 / y_variance + np.log(2 * np.pi * y_variance)) / 2
    return integrate(t, y, f, np.sqrt(x_variance), np.sqrt(y_variance)).log_likelihood
