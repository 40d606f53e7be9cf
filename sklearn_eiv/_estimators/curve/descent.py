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

# Singular values below these shares of the largest are the noise of forward and central
# differences.
_NOISE = {False: 1e-7, True: 1e-10}
RANK_TOLERANCE = 1e-8  # and below this share, a direction counts as unseen
_CLOSE = 1e-5  # of chi-square: the gain below which differences become central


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


def _sizes(space: ParameterSpace, params: Array, natural: Array) -> Array:
    """A parameter's own size, unless a smaller change matters, or it is near zero by chance."""
    own, start = np.abs(params[space.free]), np.abs(space.start[space.free])
    floor = np.minimum(0.3 * natural, np.where(start > 0, start, 1))
    return np.maximum(np.minimum(own, natural), floor)


def _factor(problem: Problem, design: Array, misfit: Array) -> Array:
    """The triangular factor of the derivatives, with the misfits as a last column."""
    k, stacked = len(design), np.concatenate([design, misfit[None]])
    if problem.weight is not None:
        stacked *= np.sqrt(problem.weight)
    found = lapack.dgeqrf(stacked.reshape(k + 1, -1).T, overwrite_a=True)[0][: k + 1]
    factor = np.zeros((k + 1, k + 1))
    for i, row in enumerate(found):
        factor[i, i:] = row[i:]
    return factor[:k]


def _damped(
    matrix: Array, target: Array, scale: Array, moving: Array, radius: float, noise: float = 0.0
) -> tuple[Array, float]:
    """The least squares step in some parameters, of at most about this scaled length, and their
    condition number.
    """
    result, scale = np.zeros(len(scale)), scale[moving]
    if not len(scale):
        return result, 1.0
    left, values, right, _ = lapack.dgesvd(matrix[:, moving] / scale, full_matrices=False)
    pull, squares = (target @ left) * values * (values > noise * values[0]), values**2 + 1e-300
    step, damping = pull / squares, 0.0
    for _ in range(50):
        if not (length := _length(step)) > 1.1 * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (squares + damping)).sum()
        step = pull / (squares + damping)
    result[moving] = step @ right / scale
    return result, values[0] / values[-1]


class _LevenbergMarquardt:
    """The state of a descent. Steps are measured by their effect on the fit or, if ``relative``
    is above zero, against the parameters' own sizes, and then none is longer than that.
    """

    def __init__(
        self,
        problem: Problem,
        space: ParameterSpace,
        params: Array,
        projections: Projections,
        tol: float,
        relative: float,
    ) -> None:
        self.problem, self.space, self.params, self.projections = (
            problem,
            space,
            params,
            projections,
        )
        self.tol, self.relative, self.chi2 = tol, relative, problem.total(projections.distance)
        self.low, self.high = space.low[space.free], space.high[space.free]
        self.bounded = bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())
        # The slack of many rows averages out in the parameters.
        self.floor = tol * max(len(problem) / 10, 1) * (problem.root is not None)
        self.natural, self.scale = np.full(len(self.low), np.inf), np.zeros(len(self.low))
        self.radius, self.central, self.n_iter, self.size = 0.0, False, 0, -1.0

    def linearise(self) -> bool:
        """Take the derivatives, and the whole Gauss-Newton step. False if they are not finite."""
        problem, projections, self.own = (
            self.problem,
            self.projections,
            self.params[self.space.free],
        )
        self.sizes = _sizes(self.space, self.params, self.natural)
        found = parameter_derivatives(
            problem,
            self.space,
            self.params,
            projections.X,
            projections.fitted,
            self.sizes,
            self.central,
        )
        self.design = multiply_rows(projections.scale, problem.whitened(found))
        factor = _factor(problem, self.design, projections.misfit)
        self.size = (
            _size(problem, projections)
            if self.size < 0 or self.gain > 0.01 * self.chi2
            else self.size
        )
        self.matrix, self.target, self.rounding = (
            factor[:, :-1],
            factor[:, -1],
            (4 * EPS * self.size) ** 2,
        )
        if not math.isfinite(self.chi2 + factor.sum()):
            return False
        self.norms = norms = np.sqrt((self.matrix * self.matrix).sum(axis=0))
        self.natural, self.moving = self.size / norms if self.size else self.natural, norms > 0
        if self.bounded:
            self.moving &= ~self._outward(self.target @ self.matrix)
        self.whole, self.condition = _damped(
            self.matrix, self.target, norms, self.moving, np.inf, _NOISE[self.central]
        )
        self.gain: float = float((change := self.matrix @ self.whole) @ change)
        # Below this, rounding and the points' slack hide whether a step has helped.
        self.noise_floor = (
            (1e-13 + self.floor) * self.chi2 + math.sqrt(self.chi2 * self.rounding) + self.rounding
        )
        return True

    def _outward(self, step: Array) -> Array:
        return ((self.own <= self.low) & (step < 0)) | ((self.own >= self.high) & (step > 0))

    def moved(self, step: Array) -> Array:
        params, own = self.params.copy(), self.own + step
        params[self.space.free] = np.clip(own, self.low, self.high) if self.bounded else own
        return params

    def _propose(self) -> Array:
        step = self.whole
        if self.gain > self.noise_floor and _length(self.scale * step) > 1.1 * self.radius:
            step = _damped(self.matrix, self.target, self.scale, self.moving, self.radius)[0]
        if self.bounded and (out := self._outward(step)).any():
            step = _damped(self.matrix, self.target, self.scale, self.moving & ~out, self.radius)[0]
        return step

    def _try(self, step: Array, enough: float) -> tuple[Projections, Array]:
        """The rows' points after a step, and the misfits that the tangents foretold."""
        projections, params = self.projections, self.moved(step)
        change = (params[self.space.free] - self.own) @ self.design.reshape(
            len(step), projections.misfit.size
        )
        expected = projections.misfit - change.reshape(projections.misfit.shape)
        u = (
            projections.u
            if self.problem.root is None
            else projections.u + projections.step_size * projections.move_to_tangent(expected)
        )
        return project(self.problem, params, u, enough, projections.u), expected

    def _back_to_floor(self, surprise: Array, length: float) -> Array:
        """In a curved valley, the short step that undoes what a straight one did not foresee."""
        weight, norms = self.problem.weight, np.maximum(self.norms, 1e-300)
        pull = (self.design * (surprise if weight is None else surprise * weight)).sum(axis=(1, 2))
        target = np.linalg.lstsq((self.matrix / norms).T, pull / norms, rcond=None)[0]
        return _damped(self.matrix, target, self.scale, self.moving, length / 5)[0]

    def advance(self) -> bool:
        """Shorten the step until it helps. False if none does."""
        total, start = self.problem.total, self.space.start[self.space.free]
        if self.relative:
            least = np.minimum(1e-2 * self.natural, np.where(start, 1e-3 * np.abs(start), 1))
            self.scale = 1 / np.maximum(np.abs(self.own), least)
        else:
            self.scale = np.maximum(self.scale, self.norms)
        self.radius = self.radius or (
            0.3 if self.relative else _length(self.scale * self.own) or np.inf
        )
        self.radius = min(self.radius, self.relative or np.inf)
        while True:
            step = self._propose()
            length, change = (
                _length(self.scale * step),
                self.matrix @ (self.moved(step)[self.space.free] - self.own),
            )
            hoped = float(change @ (2 * self.target - change))
            enough = max(0.1 * hoped, self.floor * self.chi2, self.rounding)
            projections, expected = self._try(step, enough)
            fall, is_blind = self.chi2 - total(projections.distance), self.gain <= self.noise_floor
            if self.n_iter > 10 and not is_blind and -np.inf < fall < 0.75 * hoped:
                bent = step + self._back_to_floor(projections.misfit - expected, length)
                other = self._try(bent, enough)[0]
                if self.chi2 - total(other.distance) > fall:
                    step, projections, fall = bent, other, self.chi2 - total(other.distance)
            ratio = fall / hoped if hoped > 0 and math.isfinite(fall) else -1.0
            if not is_blind and not 0.25 <= ratio <= 0.75:
                self.radius = max(self.radius, 2 * length) if ratio > 0.75 else length / 4
            if ratio > 1e-4 or (is_blind and fall >= -10 * self.noise_floor):
                self.params, self.projections, self.chi2 = (
                    self.moved(step),
                    projections,
                    total(projections.distance),
                )
                self.n_iter += 1
                return True
            if is_blind or not length > 0 or 0 <= hoped <= self.noise_floor / 100:
                self.radius = 0.0
                return False

    def tighten(self) -> bool:
        """Settle points that are off the curve, whose tangents can understate their distances.

        False if they had little slack, or keep it.
        """
        problem, enough = self.problem, self.floor * self.chi2 + self.rounding
        if problem.root is None or problem.all_y_error:
            return False
        before = problem.total(self.projections.excess)
        self.projections = refine(problem, self.params, self.projections, enough)
        self.chi2 = problem.total(self.projections.distance)
        return problem.total(self.projections.excess) < before / 2

    def is_level(self) -> bool:
        """Whether a walk that cannot go on has little left to gain in the directions it can see."""
        step = _damped(self.matrix, self.target, self.norms, self.moving, np.inf, RANK_TOLERANCE)[0]
        return _length(self.matrix @ step) ** 2 <= 1e-6 * self.chi2 + 1e4 * self.rounding

    def result(self, converged: bool) -> Descent:
        exact = self.chi2 <= 1e4 * self.rounding
        return Descent(
            self.params,
            self.projections,
            self.chi2,
            self.design,
            self.matrix,
            self.sizes,
            self.n_iter,
            converged,
            exact,
        )


def descend(
    problem: Problem,
    space: ParameterSpace,
    params: Array,
    u: Array | None,
    max_iter: int,
    tol: float,
    relative: float = 0.0,
) -> Descent:
    """Step until less than ``tol`` of chi-square is left to gain. ``u`` starts the rows' points."""
    projections = evaluate_at(problem, params, np.zeros(problem.x.shape) if u is None else u)
    if max_iter and problem.root is not None:
        projections = refine(
            problem,
            params,
            projections,
            1e-3 * problem.total(np.nan_to_num(projections.misfit[0] ** 2, posinf=0)),
        )
    walk, last = _LevenbergMarquardt(problem, space, params, projections, tol, relative), np.inf
    walk.central = not max_iter
    while walk.linearise():
        gain, chi2 = walk.gain, walk.chi2
        # Forward differences serve to the end, unless many digits are wanted or hard to get.
        precise = walk.central or (tol > 1e-12 and walk.condition < 1e3)
        settled = (
            last <= walk.noise_floor
            or problem.total(walk.projections.excess) <= walk.floor * chi2 + walk.rounding
            if problem.root is not None
            else True
        )
        done = settled and (
            gain <= tol * chi2 + walk.rounding / 10 or last <= gain <= walk.noise_floor
        )
        if done and precise:
            walk.params = walk.moved(walk.whole) if max_iter and gain <= tol * chi2 else walk.params
            return walk.result(True)
        if done or walk.n_iter == max_iter or not walk.advance():
            if not done and max_iter and walk.tighten():
                last = np.inf
                continue
            if walk.central:
                return walk.result(walk.n_iter < max_iter and walk.is_level())
            walk.central, last = True, np.inf
        else:
            walk.central, last = walk.central or (gain <= _CLOSE * chi2 and not precise), gain
    return walk.result(False)


def _length(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def _size(problem: Problem, projections: Projections) -> float:
    """The root sum of squares of the curve's values, in standard units: what rounding is a share
    of.
    """
    values = multiply_rows(projections.scale, problem.whitened(projections.fitted))
    total = problem.total((values * values).sum(axis=0))
    if problem.root is not None and not problem.all_y_error:
        # An implicit curve's value is a difference of terms like its slope times x.
        std = (
            np.abs(problem.root)
            if problem.root.ndim == 2
            else np.sqrt((problem.root**2).sum(axis=1))
        )
        reach = np.where(std > 0, np.abs(problem.spread) / std, np.inf).min(axis=0)  # type: ignore[arg-type]
        total += problem.total(np.where(np.isfinite(reach), reach**2, 0) + np.zeros(len(problem)))
    return float(np.sqrt(total))
