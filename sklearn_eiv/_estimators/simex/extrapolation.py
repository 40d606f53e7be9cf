"""Extrapolation from levels of added noise to level -1, where there is no error at all."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning

EXTRAPOLANTS = ("linear", "quadratic", "rational")


@dataclass(frozen=True)
class Extrapolation:
    """Fitted curves ``a + b u + c u^2``, where ``u = level / (1 + bend * level)``."""

    terms: Array  # (3, outputs)
    bend: Array  # (outputs,) not zero for the rational extrapolant only
    pole: Array  # (outputs,) bool: the rational fit had a pole in the way, and is a quadratic
    shape: tuple[int, ...]

    def at(self, level: float = -1.0) -> Array:
        u = level / (1 + self.bend * level)
        return (self.terms[0] + u * (self.terms[1] + u * self.terms[2])).reshape(self.shape)


def extrapolate(levels: Array, values: Array, extrapolant: str) -> Extrapolation:
    """Fit each output by least squares. ``values`` has one entry for each level, 0 first."""
    flat = values.reshape(len(levels), -1)
    change, degree = flat - flat[0], 1 if extrapolant == "linear" else 2
    terms = np.zeros((3, flat.shape[1]))
    terms[: degree + 1] = np.linalg.pinv(np.vander(levels, degree + 1, increasing=True)) @ change
    bend, pole = np.zeros(flat.shape[1]), np.zeros(flat.shape[1], bool)
    if extrapolant == "rational":
        best = _best_bend(levels, change)
        moving = np.abs(change).max(axis=0) > 1e-12 * np.abs(flat).max(axis=0)
        pole = moving & ((best > 0.98) | (best < -0.98 / levels.max()))
        rational = moving & ~pole
        bend[rational] = best[rational]
        terms[:2, rational], terms[2, rational] = _line(levels, change, best)[:2, rational], 0
    terms[0] += flat[0]
    return Extrapolation(terms, bend, pole, values.shape[1:])


def _line(levels: Array, change: Array, bend: Array) -> Array:
    """Regress each output on its u: rows of intercepts, slopes and residual sums of squares."""
    u = levels[:, None] / (1 + bend * levels[:, None])
    centred = u - u.mean(axis=0)
    slope = (centred * change).sum(axis=0) / (centred**2).sum(axis=0)
    intercept = (change - slope * u).mean(axis=0)
    return np.array([intercept, slope, ((change - intercept - slope * u) ** 2).sum(axis=0)])


def _best_bend(levels: Array, change: Array) -> Array:
    """Search the bends whose pole, at ``-1 / bend``, is not among the levels or on the way."""
    low, high = np.full(change.shape[1], -0.999 / levels.max()), np.ones(change.shape[1])
    for _ in range(12):
        grid = np.linspace(low, high, 12)
        best = np.argmin([_line(levels, change, bend)[2] for bend in grid], axis=0)
        columns = np.arange(len(best))
        low, high = grid[np.maximum(best - 1, 0), columns], grid[np.minimum(best + 1, 11), columns]
    return (low + high) / 2


def monte_carlo_error(levels: Array, naive: Array, pairs: Array, extrapolant: str) -> Array:
    """The standard error that finitely many draws leave, by a jackknife over antithetic pairs.

    ``pairs`` is ``(pairs, levels above 0, ...)``.
    """
    groups = np.array_split(pairs, min(len(pairs), 200))
    if len(groups) < 2:
        return np.full(naive.shape, np.nan)
    total = pairs.sum(axis=0)
    rest = np.array([(total - group.sum(axis=0)) / (len(pairs) - len(group)) for group in groups])
    paths = np.concatenate(
        [np.broadcast_to(naive, (1, len(rest), *naive.shape)), rest.swapaxes(0, 1)]
    )
    return np.sqrt(len(groups) - 1) * extrapolate(levels, paths, extrapolant).at().std(axis=0)


def pole_warning(subject: str) -> IdentificationWarning:
    """The warning for a rational fit that cannot be followed to level -1."""
    return IdentificationWarning(
        cite(
            "unsuited-method",
            f"The rational extrapolant has a pole in the way for {subject}, so the quadratic is "
            "used there. The stated error may be too large, or the trend lost in Monte Carlo "
            "error.",
        )
    )
