"""Maximum likelihood for a line with error bars and scatter, and the scatter's profile."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._core.design import unidentified
from .._core.linalg import Array, psd_inverse
from .._core.newton import inverse_information, minimise, not_converged
from ..exceptions import IdentificationWarning
from .corrected import Restate, has_room, no_room
from .frame import Frame, typical_error
from .scatter_likelihood import Likelihood


@dataclass(frozen=True)
class ScatterFit:
    """A solution. With no ``point`` it is least squares: an exact fit, or not identified."""

    level: float
    slopes: Array
    scatter_variance: float
    log_likelihood: float
    latent_mean: Array  # inner
    latent_covariance: Array  # inner
    point: Array | None
    n_iter: int
    identified: bool
    notes: list[Warning]


def solve_scatter(
    likelihood: Likelihood, error_mean: Array, restate: Restate, max_iter: int, tol: float
) -> ScatterFit:
    """Maximise the likelihood."""
    rows, frame, design = likelihood.rows, likelihood.frame, likelihood.frame.design
    problem = unidentified(design)
    if problem is not None:
        return _least_squares(frame, problem)
    typical = typical_error(rows, frame)
    if not has_room(design, typical[:-1, :-1]):
        raise no_room(design, error_mean[:-1, :-1], restate)
    to_user, k = frame.to_user[:, frame.n_exact :], frame.n_exact
    error, relation = to_user.T @ typical @ to_user, frame.least_squares()[k:]
    if not design.residual_root.any() and relation @ error @ relation == 0:
        return _least_squares(frame, None)
    observed = np.eye(len(error))
    observed[-1, :-1] = observed[:-1, -1] = -relation[:-1]
    # A shrunken covariance, positive definite, that is near observed - error for small errors.
    start = observed @ psd_inverse(observed + error) @ observed
    start[-1, -1] += 0.1 * relation @ (observed + error) @ relation + 1e-15
    point = likelihood.pack(np.zeros((k, len(error))), np.linalg.cholesky(start))
    best = minimise(likelihood, point, max_iter=max_iter, tol=tol)
    if design.moments.count <= 1000 and error.any():
        # Uneven error bars in a small sample can give a second maximum at less scatter.
        point = best.point * np.append(np.ones(len(point) - 1), 0.03)
        other = minimise(likelihood, point, max_iter=max_iter, tol=tol)
        best = other if other.converged and other.value < best.value - 10 * tol else best
    return _solution(likelihood, best.point, best.value, best.n_iter, best.converged, error)


def _user_log_likelihood(frame: Frame, value: float) -> float:
    """Add the normal density of the exact columns, and change to the user's units."""
    design = frame.design
    units = np.log(np.abs(design.whiten[design.kept].diagonal())).sum() - np.log(frame.y_scale)
    return float(design.n * (units - value - design.n_exact * (1 + np.log(2 * np.pi)) / 2))


def _least_squares(frame: Frame, problem: IdentificationWarning | None) -> ScatterFit:
    design = frame.design
    variance, size = float(design.residual_moment[0, 0]), design.rank - design.n_exact + 1
    log_variance = np.log(variance / frame.y_scale**2) if variance else -np.inf
    value = _user_log_likelihood(frame, (log_variance + size * (1 + np.log(2 * np.pi))) / 2)
    latent = np.zeros(design.rank), np.eye(design.rank)
    notes: list[Warning] = [] if problem is None else [problem]
    return ScatterFit(
        0.0, design.least_squares[:, 0], variance, value, *latent, None, 1, not notes, notes
    )


def _solution(
    likelihood: Likelihood, point: Array, value: float, n_iter: int, converged: bool, error: Array
) -> ScatterFit:
    frame = likelihood.frame
    mean, root = likelihood.unpack(point)
    latent_root = root[:-1, :-1]
    if np.linalg.svd(latent_root, compute_uv=False).min(initial=1) < 1e-4:
        problem = IdentificationWarning(
            "The errors account for all the spread of the noisy columns, so the best fit is "
            "vertical. The coefficients are the uncorrected ones, with no standard errors."
        )
        return _least_squares(frame, problem)
    slopes = np.linalg.solve(latent_root.T, root[-1, :-1])
    relation, point = np.append(-slopes, 1), point.copy()
    if point[-1] ** 2 < 1e-10 * relation @ error @ relation:
        point[-1] = 0
    linear = np.hstack([np.eye(len(mean) - 1), mean[1:, :-1]])
    latent = linear.T @ linear
    latent[len(linear) :, len(linear) :] += latent_root @ latent_root.T
    return ScatterFit(
        *frame.parameters(np.append(mean @ relation, slopes)),
        float(point[-1] * frame.y_scale) ** 2,
        _user_log_likelihood(frame, value),
        np.append(np.zeros(len(linear)), mean[0, :-1]),
        latent,
        point,
        n_iter,
        True,
        [] if converged else [not_converged(n_iter)],
    )


def scatter_covariance(likelihood: Likelihood, point: Array, robust: bool) -> tuple[Array, float]:
    """The covariance of the inner parameters, by the delta method.

    Also return the factor by which the sandwich widens the scatter's standard error.
    """
    frame, (mean, root) = likelihood.frame, likelihood.unpack(point)
    if not np.isfinite(likelihood(point)[0]):
        return np.full((frame.design.n_params,) * 2, np.nan), 1.0
    _, _, hessian, meat = likelihood.sums(point, robust)
    inverse = inverse_information(hessian)
    covariance = inverse @ meat @ inverse if robust else inverse
    slopes = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
    relation, columns = np.append(-slopes, 1), []
    for change in np.eye(len(point)):
        d_mean, d_root = likelihood.unpack(change)
        d_slopes = np.linalg.solve(root[:-1, :-1].T, relation @ d_root[:, :-1])
        columns.append(np.append(d_mean @ relation - mean[:, :-1] @ d_slopes, d_slopes))
    jacobian = frame.y_scale * np.transpose(columns)
    widening = np.sqrt(covariance[-1, -1] / inverse[-1, -1]) if point[-1] else 1.0
    return jacobian @ covariance @ jacobian.T / frame.design.dof, float(widening)


def scatter_profile(likelihood: Likelihood, point: Array, error_mean: Array) -> tuple[Array, float]:
    """Trace the signed root of the likelihood ratio along the scatter's variance.

    Return rows of roots and of ``log(variance + offset)``, in the user's units, and the offset. It
    is near the errors' own variance, which makes the curve nearly straight.
    """
    frame, n, root = likelihood.frame, likelihood.frame.design.n, likelihood.unpack(point)[1]
    relation = np.append(-np.linalg.solve(root[:-1, :-1].T, root[-1, :-1]), 1)
    user = frame.to_user[:, frame.n_exact :] @ relation
    offset = max(0.5 * float(user @ error_mean @ user), 1e-12 * point[-1] ** 2)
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
    return curve, offset * frame.y_scale**2


def profile_interval(curve: Array, offset: float, critical: float) -> tuple[float, float]:
    """The standard deviations at which the signed root reaches plus and minus a value."""
    roots, logs = curve
    if len(roots) < 2:
        return 0.0, np.inf
    wanted = np.array([-critical, critical])
    inside = np.clip(wanted, roots[0], roots[-1])
    slopes = (np.diff(logs) / np.diff(roots))[[0, -1]]
    ends = np.exp(PchipInterpolator(roots, logs)(inside) + slopes * (wanted - inside)) - offset
    low, high = np.sqrt(np.where(ends > 1e-12 * offset, ends, 0))
    return float(low), float(high)
