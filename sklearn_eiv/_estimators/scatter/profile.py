"""The profile likelihood of the scatter, from which its interval comes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._utils.linalg import Array
from ..._utils.optimize import minimise
from .likelihood import Likelihood
from .solver import error_variance


@dataclass(frozen=True, eq=False)
class Profile:
    """The signed root of the likelihood ratio along the scatter's variance, in the user's units."""

    curve: Array  # rows of roots, and of log(variance + offset)
    offset: float  # near the errors' own variance, which makes the curve nearly straight
    widening: float  # of the scatter's standard error, by the sandwich

    def interval(self, critical: Array) -> tuple[float, float]:
        """The standard deviations at which the signed root reaches plus and minus a value."""
        (roots, logs), offset = self.curve, self.offset
        if len(roots) < 2:
            return 0.0, np.inf
        wanted = critical * self.widening * np.array([-1, 1])
        inside = np.clip(wanted, roots[0], roots[-1])
        slopes = (np.diff(logs) / np.diff(roots))[[0, -1]]
        ends = np.exp(PchipInterpolator(roots, logs)(inside) + slopes * (wanted - inside)) - offset
        low, high = np.sqrt(np.where(ends > 1e-12 * offset, ends, 0))
        return float(low), float(high)


def normal_profile(variance: float, stderr: float) -> Profile:
    """The curve of a variance whose estimate is normal."""
    roots = np.linspace(-8, 8, 33)
    return Profile(np.array([roots, np.log(variance + (roots + 10) * stderr)]), 10 * stderr, 1.0)


def scatter_profile(likelihood: Likelihood, point: Array, widening: float) -> Profile:
    """Trace the profile outwards from the maximum."""
    frame, n = likelihood.frame, likelihood.frame.design.n
    offset = max(0.5 * error_variance(likelihood, point) / frame.y_scale**2, 1e-12 * point[-1] ** 2)
    least, centre = likelihood(point)[0], np.log(point[-1] ** 2 + offset)
    stride, trace = 0.6 if n < 2000 else 2.0, [(0.0, centre)]

    def rest(std: float, others: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = likelihood(np.append(others, std))
        return value, gradient[:-1], hessian[:-1, :-1]

    for sign in (1, -1) if point[-1] else (1,):
        others, position, reached, step = point[:-1], centre, 0.0, stride * np.sqrt(2 / n)
        for _ in range(40):
            trial = max(position + sign * step, np.log(offset))
            std = np.sqrt(max(np.exp(trial) - offset, 0))
            found = minimise(partial(rest, std), others, max_iter=20, tol=1e-2 / n)
            rise = np.sqrt(2 * n * max(found.value - least, 0)) - reached
            if rise > 2 * stride:
                step = abs(trial - position) / 3
                continue
            others, position = found.point, trial
            step *= np.clip(stride / max(rise, 1e-9), 0.5, 3)
            if rise > 1e-9:
                reached += rise
                trace.append((sign * reached, position))
            if reached > 4 or position <= np.log(offset):
                break
    curve = np.array(sorted(trace)).T
    curve[1] += 2 * np.log(frame.y_scale)
    return Profile(curve, offset * frame.y_scale**2, widening)
