"""The profile likelihood of the scatter, from which its interval comes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._utils.linalg import Array
from ..._utils.optimize import minimise
from .likelihood import Likelihood
from .solver import error_variance

_MAX_POINTS = 40  # tried on each side of the maximum
_MAX_ROOT = 4.0  # the trace stops at this signed root, which is past any usual confidence level


@dataclass(frozen=True, eq=False)
class Profile:
    """The signed root of the likelihood ratio along the scatter's variance, in the user's units."""

    curve: Array  # rows of roots, and of log(variance + offset)
    offset: float  # near the errors' own variance, which makes the curve nearly straight
    widening: float  # of the scatter's standard error, by the sandwich

    def interval(self, critical: Array) -> tuple[float, float]:
        """Return the standard deviations at which the signed root is plus and minus a value."""
        roots, logs = self.curve
        offset = self.offset
        if len(roots) < 2:
            return 0.0, np.inf
        wanted = critical * self.widening * np.array([-1, 1])
        inside = np.clip(wanted, roots[0], roots[-1])
        # Beyond the traced part, the curve goes on straight.
        slopes = (np.diff(logs) / np.diff(roots))[[0, -1]]
        ends = np.exp(PchipInterpolator(roots, logs)(inside) + slopes * (wanted - inside)) - offset
        low, high = np.sqrt(np.where(ends > 1e-12 * offset, ends, 0))
        return float(low), float(high)


def normal_profile(variance: float, stderr: float) -> Profile:
    """Return the profile of a variance whose estimate is normal."""
    roots = np.linspace(-8, 8, 33)
    return Profile(np.array([roots, np.log(variance + (roots + 10) * stderr)]), 10 * stderr, 1.0)


def scatter_profile(likelihood: Likelihood, point: Array, widening: float) -> Profile:
    """Return the profile, traced outwards from the maximum at ``point``."""
    y_scale = likelihood.frame.y_scale
    offset = max(0.5 * error_variance(likelihood, point) / y_scale**2, 1e-12 * point[-1] ** 2)
    centre = np.log(point[-1] ** 2 + offset)
    least = likelihood(point)[0]
    trace = [(0.0, centre)]
    for sign in (1, -1) if point[-1] else (1,):
        trace += _trace_side(likelihood, point[:-1], least, centre, offset, sign)
    curve = np.array(sorted(trace)).T
    curve[1] += 2 * np.log(y_scale)
    return Profile(curve, offset * y_scale**2, widening)


def _trace_side(
    likelihood: Likelihood, others: Array, least: float, position: float, offset: float, sign: int
) -> list[tuple[float, float]]:
    """Return pairs of a signed root and a position, ``log(variance + offset)``, on one side.

    ``others`` holds the other parameters at the maximum, where the value is ``least``.
    """
    n = likelihood.frame.design.n
    # The rise of the root that each step aims at. With many rows the curve is nearly straight.
    stride = 0.6 if n < 2000 else 2.0
    step = stride * np.sqrt(2 / n)
    root = 0.0
    trace = []
    for _ in range(_MAX_POINTS):
        trial = max(position + sign * step, np.log(offset))
        std = np.sqrt(max(np.exp(trial) - offset, 0))
        best = minimise(partial(_given_scatter, likelihood, std), others, max_iter=20, tol=1e-2 / n)
        rise = np.sqrt(2 * n * max(best.value - least, 0)) - root
        if rise > 2 * stride:
            step = abs(trial - position) / 3
            continue
        others = best.point
        position = trial
        step *= np.clip(stride / max(rise, 1e-9), 0.5, 3)
        if rise > 1e-9:
            root += rise
            trace.append((sign * root, position))
        if root > _MAX_ROOT or position <= np.log(offset):
            break
    return trace


def _given_scatter(likelihood: Likelihood, std: float, others: Array) -> tuple[float, Array, Array]:
    """Return the value, and the derivatives in the other parameters."""
    value, gradient, hessian = likelihood(np.append(others, std))
    return value, gradient[:-1], hessian[:-1, :-1]
