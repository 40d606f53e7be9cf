"""Extrapolation from levels of added noise to level -1, where there is no error at all."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning

EXTRAPOLANTS = ("linear", "quadratic", "rational")

# An output that changes by less than this share of its size is constant, up to rounding.
_ROUNDING = 1e-12
# A best bend beyond this share of the way to either end of its range has run up against a pole.
_POLE_SHARE = 0.98
# Each grid spans two cells of the last, so that the search narrows by a factor of 5.5 ** 12.
_N_GRIDS = 12
_GRID_POINTS = 12
_MAX_JACKKNIFE_GROUPS = 200  # each costs an extrapolation of every parameter


@dataclass(frozen=True)
class Extrapolation:
    """Fitted curves ``a + b u + c u^2``, where ``u = level / (1 + bend * level)``.

    The rational curve has ``c = 0``, and a pole at the level ``-1 / bend``.
    """

    terms: Array  # (3, outputs) a, b and c
    bend: Array  # (outputs,) not zero for the rational extrapolant only
    pole: Array  # (outputs,) bool: the rational fit had a pole in the way, and is a quadratic
    shape: tuple[int, ...]

    def at(self, level: float = -1.0) -> Array:
        """Return the curves' values at a level."""
        u = level / (1 + self.bend * level)
        return (self.terms[0] + u * (self.terms[1] + u * self.terms[2])).reshape(self.shape)


def extrapolate(levels: Array, values: Array, extrapolant: str) -> Extrapolation:
    """Return each output's least-squares curve. ``values`` has an entry for each level, 0 first."""
    outputs = values.reshape(len(levels), -1)
    n_outputs = outputs.shape[1]
    # Fitting the changes from level 0 returns an output that never changes exactly as it is.
    change = outputs - outputs[0]
    degree = 1 if extrapolant == "linear" else 2
    terms = np.zeros((3, n_outputs))
    terms[: degree + 1] = np.linalg.pinv(np.vander(levels, degree + 1, increasing=True)) @ change
    bend = np.zeros(n_outputs)
    pole = np.zeros(n_outputs, bool)
    if extrapolant == "rational":
        best = _best_bend(levels, change)
        varies = np.abs(change).max(axis=0) > _ROUNDING * np.abs(outputs).max(axis=0)
        pole = varies & ((best > _POLE_SHARE) | (best < -_POLE_SHARE / levels.max()))
        is_rational = varies & ~pole
        bend[is_rational] = best[is_rational]
        terms[:2, is_rational] = _regress_on_u(levels, change, best)[:2, is_rational]
        terms[2, is_rational] = 0
    terms[0] += outputs[0]
    return Extrapolation(terms, bend, pole, values.shape[1:])


def _regress_on_u(levels: Array, change: Array, bend: Array) -> Array:
    """Return each output's intercept, slope and residual sum of squares, as three rows."""
    u = levels[:, None] / (1 + bend * levels[:, None])
    centred = u - u.mean(axis=0)
    slope = (centred * change).sum(axis=0) / (centred**2).sum(axis=0)
    intercept = (change - slope * u).mean(axis=0)
    squares = ((change - intercept - slope * u) ** 2).sum(axis=0)
    return np.array([intercept, slope, squares])


def _best_bend(levels: Array, change: Array) -> Array:
    """Return each output's best bend, of those with no pole between -1 and the last level."""
    outputs = np.arange(change.shape[1])
    low = np.full(len(outputs), -0.999 / levels.max())  # just short of a pole at the last level
    high = np.ones(len(outputs))
    for _ in range(_N_GRIDS):
        grid = np.linspace(low, high, _GRID_POINTS)
        best = np.argmin([_regress_on_u(levels, change, bend)[2] for bend in grid], axis=0)
        low = grid[np.maximum(best - 1, 0), outputs]
        high = grid[np.minimum(best + 1, _GRID_POINTS - 1), outputs]
    return (low + high) / 2


def monte_carlo_error(levels: Array, naive: Array, pairs: Array, extrapolant: str) -> Array:
    """Return the standard error due to the random draws, by a jackknife over antithetic pairs.

    ``pairs`` holds each pair's mean, and is ``(pairs, levels above 0, ...)``.
    """
    groups = np.array_split(pairs, min(len(pairs), _MAX_JACKKNIFE_GROUPS))
    if len(groups) < 2:
        return np.full(naive.shape, np.nan)
    total = pairs.sum(axis=0)
    means_of_rest = np.array(
        [(total - group.sum(axis=0)) / (len(pairs) - len(group)) for group in groups]
    )
    at_zero = np.broadcast_to(naive, (1, len(groups), *naive.shape))
    paths = np.concatenate([at_zero, means_of_rest.swapaxes(0, 1)])
    return np.sqrt(len(groups) - 1) * extrapolate(levels, paths, extrapolant).at().std(axis=0)


def pole_warning(subject: str) -> IdentificationWarning:
    """Return the warning for a rational fit that cannot be followed to level -1."""
    return IdentificationWarning(
        cite(
            "unsuited-method",
            f"The rational extrapolant has a pole in the way for {subject}, so the quadratic is "
            "used there. The stated error may be too large, or the trend lost in Monte Carlo "
            "error.",
        )
    )
