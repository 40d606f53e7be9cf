"""Levenberg-Marquardt steps for the parameters, with each row's true x eliminated.

The rows separate (Boggs, Byrd and Schnabel 1987): given the tangents, a step is a weighted least
squares problem of the size of the parameters. It is accepted on the true distances.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._utils.linalg import EPS, Array
from .problem import ParameterSpace, Problem, multiply_rows, parameter_derivatives
from .projections import Projections, evaluate_at, project, refine

# Singular values below these shares of the largest are the noise of the finite differences.
_FORWARD_NOISE = 1e-7
_CENTRAL_NOISE = 1e-10
RANK_TOLERANCE = 1e-8  # below this share, a direction counts as not identified

# Forward differences serve to the end, unless many digits are wanted or they are hard to get. Then
# differences become central once a step would gain less than _CLOSE of chi-square.
_FORWARD_MIN_TOL = 1e-12
_FORWARD_MAX_CONDITION = 1e3
_CLOSE = 1e-5

_RADIUS_SLACK = 1.1  # a step may pass the trust radius by a tenth, as in MINPACK
_MIN_GAIN_RATIO = 1e-4  # a step is accepted if it gains this share of what was predicted
_STEPS_BEFORE_BENDING = 10  # a longer descent is likely to be in a curved valley
_ROUNDING_MARGIN = 1e4  # a chi-square within this factor of its rounding error is zero


@dataclass(frozen=True)
class Descent:
    """Where it stopped. The points and derivatives are from before the last, negligible step."""

    params: Array
    projections: Projections
    chi2: float
    design: Array  # (free, q, rows) the derivatives of the rows' misfits
    factor: Array  # (free, free) R, with R'R their weighted cross-products
    sizes: Array  # of the free parameters, for differences
    n_iter: int
    converged: bool
    exact: bool  # whether the curve meets the rows to within rounding


def descend(
    problem: Problem,
    space: ParameterSpace,
    params: Array,
    u: Array | None,
    max_iter: int,
    tol: float,
    relative: float = 0.0,
) -> Descent:
    """Step until less than ``tol`` of chi-square is left to gain. ``u`` starts the rows' points.

    Steps are measured by their effect on the fit. If ``relative`` is above zero, they are measured
    against the parameters' own sizes instead, and none is longer than that.
    """
    projections = evaluate_at(problem, params, np.zeros(problem.x.shape) if u is None else u)
    if max_iter and problem.root is not None:
        rough_chi2 = problem.total(np.nan_to_num(projections.misfit[0] ** 2, posinf=0))
        projections = refine(problem, params, projections, 1e-3 * rough_chi2)
    state = _LevenbergMarquardt(problem, space, params, projections, tol, relative)
    state.central = not max_iter
    last_gain = np.inf
    while state.linearise():
        gain = state.gain
        chi2 = state.chi2
        is_precise = state.has_precise_derivatives()
        is_done = state.has_converged(last_gain)
        if is_done and is_precise:
            if max_iter and gain <= tol * chi2:
                state.params = state.moved(state.newton_step)
            return state.result(converged=True)
        if not is_done and state.n_iter != max_iter and state.advance():
            state.central = state.central or (gain <= _CLOSE * chi2 and not is_precise)
            last_gain = gain
            continue
        # No step was taken. Better points or better derivatives may yet allow one.
        last_gain = np.inf
        if not is_done and max_iter and state.tighten():
            continue
        if state.central:
            return state.result(converged=state.n_iter < max_iter and state.is_level())
        state.central = True
    return state.result(converged=False)


class _LevenbergMarquardt:
    """The state of a descent, in a trust region. `linearise` sets the fields that follow."""

    free_params: Array
    sizes: Array
    design: Array
    matrix: Array  # R of the design's QR factors,
    target: Array  # and Q' times the misfits
    norms: Array  # of the design's columns
    is_moving: Array  # the parameters that have an effect, and are not pressed against a bound
    newton_step: Array
    condition: float
    gain: float  # the fall in chi-square that the Gauss-Newton step predicts
    rounding: float  # the rounding error of chi-square, for a curve that fits exactly
    noise_floor: float  # a smaller gain cannot be told from rounding and the points' excess

    def __init__(
        self,
        problem: Problem,
        space: ParameterSpace,
        params: Array,
        projections: Projections,
        tol: float,
        relative: float,
    ) -> None:
        self.problem = problem
        self.space = space
        self.params = params
        self.projections = projections
        self.tol = tol
        self.relative = relative
        self.chi2 = problem.total(projections.distance)
        self.low = space.low[space.free]
        self.high = space.high[space.free]
        self.is_bounded = bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())
        # The excess of many rows averages out in the parameters, so each may keep some.
        self.excess_tol = 0.0 if problem.root is None else tol * max(len(problem) / 10, 1)
        # The change in each parameter that would move the curve by its own size.
        self.natural_sizes = np.full(len(self.low), np.inf)
        self.curve_size: float | None = None
        self.scale = np.zeros(len(self.low))  # of the trust region
        self.radius = 0.0  # 0 until it is set
        self.central = False
        self.n_iter = 0

    def linearise(self) -> bool:
        """Take the derivatives, and the Gauss-Newton step. Return False if they are not finite."""
        problem = self.problem
        at = self.projections
        self.free_params = self.params[self.space.free]
        self.sizes = _difference_sizes(self.space, self.params, self.natural_sizes)
        derivatives = parameter_derivatives(
            problem, self.space, self.params, at.X, at.fitted, self.sizes, self.central
        )
        self.design = multiply_rows(at.scale, problem.whitened(derivatives))
        factor = _triangular_factor(problem, self.design, at.misfit)
        self.matrix = factor[:, :-1]
        self.target = factor[:, -1]
        if self.curve_size is None or self.gain > 0.01 * self.chi2:
            self.curve_size = _curve_size(problem, at)
        self.rounding = (4 * EPS * self.curve_size) ** 2
        if not math.isfinite(self.chi2 + factor.sum()):
            return False

        self.norms = np.sqrt((self.matrix * self.matrix).sum(axis=0))
        if self.curve_size:
            self.natural_sizes = self.curve_size / self.norms
        self.is_moving = self.norms > 0
        if self.is_bounded:
            self.is_moving &= ~self._points_outward(self.target @ self.matrix)
        noise = _CENTRAL_NOISE if self.central else _FORWARD_NOISE
        self.newton_step, self.condition = _damped_step(
            self.matrix, self.target, self.norms, self.is_moving, np.inf, noise
        )
        change = self.matrix @ self.newton_step
        self.gain = float(change @ change)
        from_points = (1e-13 + self.excess_tol) * self.chi2
        self.noise_floor = from_points + math.sqrt(self.chi2 * self.rounding) + self.rounding
        return True

    def has_precise_derivatives(self) -> bool:
        """Tell whether the derivatives are good enough to stop on."""
        is_easy = self.tol > _FORWARD_MIN_TOL and self.condition < _FORWARD_MAX_CONDITION
        return self.central or is_easy

    def has_converged(self, last_gain: float) -> bool:
        """Tell whether the gain is within the tolerance, or has stopped falling in the noise."""
        if self.problem.root is not None and not last_gain <= self.noise_floor:
            excess = self.problem.total(self.projections.excess)
            if not excess <= self.excess_tol * self.chi2 + self.rounding:
                return False
        is_small = self.gain <= self.tol * self.chi2 + self.rounding / 10
        return is_small or last_gain <= self.gain <= self.noise_floor

    def moved(self, step: Array) -> Array:
        """Return all the parameters after a step in the free ones, within their bounds."""
        free = self.free_params + step
        params = self.params.copy()
        params[self.space.free] = np.clip(free, self.low, self.high) if self.is_bounded else free
        return params

    def advance(self) -> bool:
        """Take a step, shortened until it helps. Return False if none does."""
        total = self.problem.total
        self._set_trust_region()
        # If so, the fall in chi-square says nothing of the step, which is taken on trust.
        is_in_noise = self.gain <= self.noise_floor
        while True:
            step = self._propose()
            length = _length(self.scale * step)
            change = self.matrix @ (self.moved(step)[self.space.free] - self.free_params)
            predicted = float(change @ (2 * self.target - change))
            max_excess = max(0.1 * predicted, self.excess_tol * self.chi2, self.rounding)
            projections, predicted_misfit = self._try(step, max_excess)
            fall = self.chi2 - total(projections.distance)

            is_slow = self.n_iter > _STEPS_BEFORE_BENDING and not is_in_noise
            if is_slow and -np.inf < fall < 0.75 * predicted:
                bent = step + self._bend(projections.misfit - predicted_misfit, length)
                bent_projections, _ = self._try(bent, max_excess)
                bent_fall = self.chi2 - total(bent_projections.distance)
                if bent_fall > fall:
                    step = bent
                    projections = bent_projections
                    fall = bent_fall

            ratio = fall / predicted if predicted > 0 and math.isfinite(fall) else -1.0
            if not is_in_noise and not 0.25 <= ratio <= 0.75:
                self.radius = max(self.radius, 2 * length) if ratio > 0.75 else length / 4
            if ratio > _MIN_GAIN_RATIO or (is_in_noise and fall >= -10 * self.noise_floor):
                self.params = self.moved(step)
                self.projections = projections
                self.chi2 = total(projections.distance)
                self.n_iter += 1
                return True
            if is_in_noise or not length > 0 or 0 <= predicted <= self.noise_floor / 100:
                self.radius = 0.0
                return False

    def _set_trust_region(self) -> None:
        """Update the scale of each parameter, and set the radius if there is none."""
        if self.relative:
            start = self.space.start[self.space.free]
            least = np.minimum(1e-2 * self.natural_sizes, np.where(start, 1e-3 * np.abs(start), 1))
            self.scale = 1 / np.maximum(np.abs(self.free_params), least)
            self.radius = min(self.radius or 0.3, self.relative)
        else:
            self.scale = np.maximum(self.scale, self.norms)
            self.radius = self.radius or _length(self.scale * self.free_params) or np.inf

    def _points_outward(self, step: Array) -> Array:
        """Tell which parameters are at a bound that the step would cross."""
        below = (self.free_params <= self.low) & (step < 0)
        return below | ((self.free_params >= self.high) & (step > 0))

    def _propose(self) -> Array:
        """Return the best step within the trust region, in the parameters that can move."""
        step = self.newton_step
        is_too_long = _length(self.scale * step) > _RADIUS_SLACK * self.radius
        if self.gain > self.noise_floor and is_too_long:
            step, _ = _damped_step(
                self.matrix, self.target, self.scale, self.is_moving, self.radius
            )
        if self.is_bounded and (is_blocked := self._points_outward(step)).any():
            is_free = self.is_moving & ~is_blocked
            step, _ = _damped_step(self.matrix, self.target, self.scale, is_free, self.radius)
        return step

    def _try(self, step: Array, max_excess: float) -> tuple[Projections, Array]:
        """Return the rows' points after a step, and the misfits that the tangents predicted."""
        at = self.projections
        params = self.moved(step)
        design = self.design.reshape(len(step), at.misfit.size)
        change = (params[self.space.free] - self.free_params) @ design
        predicted_misfit = at.misfit - change.reshape(at.misfit.shape)
        u = at.u
        if self.problem.root is not None:
            u = u + at.step_size * at.move_to_tangent(predicted_misfit)
        return project(self.problem, params, u, max_excess, fallback=at.u), predicted_misfit

    def _bend(self, unpredicted: Array, length: float) -> Array:
        """Return the short step that undoes the misfit which a straight step did not predict.

        In a curved valley, this leads back to the valley's floor.
        """
        if self.problem.weight is not None:
            unpredicted = unpredicted * self.problem.weight
        gradient = (self.design * unpredicted).sum(axis=(1, 2))
        norms = np.maximum(self.norms, 1e-300)
        target = np.linalg.lstsq((self.matrix / norms).T, gradient / norms, rcond=None)[0]
        return _damped_step(self.matrix, target, self.scale, self.is_moving, length / 5)[0]

    def tighten(self) -> bool:
        """Refine the points of rows whose y is exact, as their tangents can understate distances.

        Return whether that removed most of their excess.
        """
        problem = self.problem
        if problem.root is None or problem.all_y_error:
            return False
        before = problem.total(self.projections.excess)
        max_excess = self.excess_tol * self.chi2 + self.rounding
        self.projections = refine(problem, self.params, self.projections, max_excess)
        self.chi2 = problem.total(self.projections.distance)
        return problem.total(self.projections.excess) < before / 2

    def is_level(self) -> bool:
        """Tell whether little is left to gain in the directions that are identified."""
        step, _ = _damped_step(
            self.matrix, self.target, self.norms, self.is_moving, np.inf, RANK_TOLERANCE
        )
        gain = _length(self.matrix @ step) ** 2
        return gain <= 1e-6 * self.chi2 + _ROUNDING_MARGIN * self.rounding

    def result(self, converged: bool) -> Descent:
        """Return the present state."""
        return Descent(
            params=self.params,
            projections=self.projections,
            chi2=self.chi2,
            design=self.design,
            factor=self.matrix,
            sizes=self.sizes,
            n_iter=self.n_iter,
            converged=converged,
            exact=self.chi2 <= _ROUNDING_MARGIN * self.rounding,
        )


def _difference_sizes(space: ParameterSpace, params: Array, natural_sizes: Array) -> Array:
    """Return the size of each free parameter, of which a difference's step is a share.

    It is the parameter's magnitude, unless a smaller change matters, or it is near zero by chance.
    """
    start = np.abs(space.start[space.free])
    floor = np.minimum(0.3 * natural_sizes, np.where(start > 0, start, 1))
    return np.maximum(np.minimum(np.abs(params[space.free]), natural_sizes), floor)


def _triangular_factor(problem: Problem, design: Array, misfit: Array) -> Array:
    """Return R of the weighted derivatives' QR factors, with the misfits as a last column."""
    k = len(design)
    stacked = np.concatenate([design, misfit[None]])
    if problem.weight is not None:
        stacked *= np.sqrt(problem.weight)
    packed = lapack.dgeqrf(stacked.reshape(k + 1, -1).T, overwrite_a=True)[0][: k + 1]
    # There may be fewer rows than parameters. This is also quicker than np.triu on small arrays.
    factor = np.zeros((k + 1, k + 1))
    for i, row in enumerate(packed):
        factor[i, i:] = row[i:]
    return factor[:k]


def _damped_step(
    matrix: Array, target: Array, scale: Array, is_moving: Array, radius: float, noise: float = 0.0
) -> tuple[Array, float]:
    """Return the least squares step in the moving parameters, and their condition number.

    The step's scaled length is at most about ``radius``. It leaves out the directions whose
    singular values are below ``noise`` times the largest.
    """
    result = np.zeros(len(scale))
    scale = scale[is_moving]
    if not len(scale):
        return result, 1.0
    left, values, right, _ = lapack.dgesvd(matrix[:, is_moving] / scale, full_matrices=False)
    gradient = (target @ left) * values * (values > noise * values[0])
    squares = values**2 + 1e-300
    step = gradient / squares
    damping = 0.0
    # Newton's method on 1 / length, which is nearly linear in the damping (More 1978).
    for _ in range(50):
        length = _length(step)
        if not length > _RADIUS_SLACK * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (squares + damping)).sum()
        step = gradient / (squares + damping)
    result[is_moving] = step @ right / scale
    return result, values[0] / values[-1]


def _length(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def _curve_size(problem: Problem, projections: Projections) -> float:
    """Return the norm of the curve's values in standard units, of which rounding is a share."""
    values = multiply_rows(projections.scale, problem.whitened(projections.fitted))
    total = problem.total((values * values).sum(axis=0))
    if problem.root is not None and not problem.all_y_error:
        assert problem.spread is not None
        # An implicit curve's value is a difference of terms like its slope times x.
        root = problem.root
        std = np.abs(root) if root.ndim == 2 else np.sqrt((root**2).sum(axis=1))
        terms = np.where(std > 0, np.abs(problem.spread) / std, np.inf).min(axis=0)
        total += problem.total(np.where(np.isfinite(terms), terms**2, 0) + np.zeros(len(problem)))
    return float(np.sqrt(total))
