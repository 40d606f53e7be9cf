"""Newton's method with exact Hessians, for objectives that cost a pass over the rows.

SciPy's trust-region methods stop on the size of the gradient, which depends on units, and ask for
value, gradient and Hessian apart. Here one pass gives all three and the test is invariant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .linalg import Array, unit_diagonal
from .warnings import cite

Objective = Callable[[Array], tuple[float, Array, Array]]


@dataclass(frozen=True)
class Minimum:
    """Where the search stopped, and the value that the last step predicted."""

    point: Array
    value: float
    n_iter: int
    converged: bool


def minimise(
    objective: Objective,
    start: Array,
    *,
    max_iter: int,
    tol: float,
    relative: bool = False,
    project: Callable[[Array], Array] = np.asarray,
    longest: Callable[[Array, Array], float] | None = None,
) -> Minimum:
    """Descend until a step gains less than ``tol`` (times the value, if relative).

    That last step is still taken, so the error left in the parameters is of order ``tol``.
    ``project`` maps a trial point to a valid one, and ``longest`` caps the share of a step to try.
    """
    point = project(start)
    value, gradient, hessian = objective(point)
    previous = 0.0
    for iteration in range(1, max_iter + 1):
        scaled, scale = unit_diagonal(hessian)
        values, vectors = np.linalg.eigh(scaled)
        # Absolute eigenvalues turn a saddle's attraction into descent.
        curvature = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-300)
        step = -(vectors @ ((gradient / scale) @ vectors / curvature)) / scale
        gain = -float(gradient @ step)
        enough = tol * (abs(value) if relative else 1.0)
        # Gains fall quadratically, so two of them foretell the next, which can save a pass.
        foretold = gain < 1e-3 * previous and gain * (gain / previous) ** 2 < 1e-7 * enough
        if (gain <= enough or foretold) and values[0] > -1e-6:
            return Minimum(project(point + step), value - gain / 2, iteration, True)
        if gain <= enough:
            # On a saddle itself the gradient is no guide.
            size = np.sqrt(1e-2 * (abs(value) if relative else 1.0) / -values[0])
            step = np.copysign(size, step * scale @ vectors[:, 0]) * vectors[:, 0] / scale
        length = 1.0 if longest is None else longest(point, step)
        for _ in range(40):
            trial = project(point + length * step)
            outcome = objective(trial)
            if outcome[0] < value:
                break
            length *= 0.3
            if length * gain < 1e-3 * enough < gain:
                # What is left to gain is below the objective's own rounding.
                return Minimum(point, value, iteration, gain <= 1e3 * enough)
        else:
            return Minimum(point, value, iteration, gain <= 1e3 * enough)
        point = trial
        value, gradient, hessian = outcome
        previous = gain if length == 1 else 0.0
    return Minimum(point, value, max_iter, False)


def not_converged(n_iter: int, max_iter: int) -> ConvergenceWarning:
    """The warning for any iteration that stopped early."""
    advice = "Raise max_iter, or tol." if n_iter >= max_iter else "No step would improve it."
    return ConvergenceWarning(
        cite("not-converged", f"The fit had not converged after {n_iter} iteration(s). {advice}")
    )


def inverse_information(hessian: Array) -> Array:
    """Invert a Hessian; all NaN if it is not that of a strict minimum."""
    scaled, scale = unit_diagonal(hessian)
    values, vectors = np.linalg.eigh(scaled)
    if not values[0] > 1e-13 * values[-1]:
        return np.full_like(hessian, np.nan)
    root = vectors / np.sqrt(values) / scale[:, None]
    return root @ root.T
