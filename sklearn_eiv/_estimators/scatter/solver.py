"""Maximum likelihood for a line with error bars and scatter.

A *point* holds the likelihood's parameters. Its last entry is the scatter's standard deviation, in
units of the least-squares residual's.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.design import Design, unidentified
from ..._blocks.rows import Rows
from ..._solvers.corrected_moments import Restate, error_too_large, is_positive_definite
from ..._solvers.error_bars import Frame, typical_moments
from ..._utils.linalg import Array, psd_inverse
from ..._utils.optimize import Minimum, minimise, not_converged
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning
from .checks import check_small_scatter
from .likelihood import Likelihood
from .wide import MAX_NEWTON_COLUMNS, WideFit, solve_wide

_MAX_TILTS = 4  # changes of frame, in search of convergence
_SMALL_SCATTER = 0.2  # below this, the causes of a small scatter are checked
_TINY_SCATTER = 1e-3  # below this, the likelihood needs a tilted frame to keep its digits
_NO_SCATTER = 1e-5  # a search that is still going below this has met an unbounded likelihood
_MIN_LATENT_STD = 1e-4  # a true x with less spread than this, in inner units, has none
_UNBOUNDED = (
    "The likelihood is unbounded: with no scatter, the relation can pass exactly through the rows "
    "that have no error, or next to none. Give them error bars, or use YorkRegressor if there is "
    "no scatter. Bars that span more than about seven decades do the same: fit logarithms then. "
    "The coefficients are the uncorrected ones, with no standard errors."
)


@dataclass(frozen=True)
class ScatterFit:
    """A solution. With no ``point`` it is ``wide``, or least squares: exact, or not identified."""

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
    wide: WideFit | None = None
    likelihood: Likelihood | None = None  # in whose frame the point lies


def scatter_likelihood(rows: Rows, design: Design, constant: Array) -> Likelihood:
    """Set up the likelihood on the least-squares residual, which keeps very precise data exact."""
    frame = Frame(design, constant)
    typical = typical_moments(rows, frame).error
    relation = frame.to_user @ frame.least_squares()
    variance = design.residual_moment[0, 0] + frame.y_scale**2 * relation @ typical @ relation
    return Likelihood(rows, replace(frame, residual_scale=float(np.sqrt(variance)) or 1.0), typical)


def solve_scatter(
    likelihood: Likelihood, error_mean: Array, restate: Restate, max_iter: int, tol: float
) -> ScatterFit:
    """Return the fit of highest likelihood, or least squares if the data define none."""
    frame = likelihood.frame
    design = frame.design
    note = unidentified(design)
    if note is not None:
        return _least_squares(frame, note)
    if not is_positive_definite(design, likelihood.typical[:-1, :-1]):
        raise error_too_large(design, error_mean[:-1, :-1], restate)
    to_user = frame.to_user[:, frame.n_exact :]
    error = to_user.T @ likelihood.typical @ to_user
    is_exact_line = not design.residual_root.any() and error[-1, -1] == 0
    if is_exact_line:
        return _least_squares(frame, None)
    if len(error) > MAX_NEWTON_COLUMNS + 1:
        wide = solve_wide(likelihood.rows, frame, max_iter, tol)
        if wide is None:
            raise error_too_large(design, error_mean[:-1, :-1], restate)
        return _wide_solution(likelihood, wide, error, max_iter)

    likelihood, best = _maximise(likelihood, _start(likelihood, error), max_iter, tol)
    if abs(best.point[-1]) < _TINY_SCATTER:
        # The covariance and the profile need the tilted frame's digits too.
        likelihood, point = _tilted(likelihood, best.point)
        no_scatter = np.append(point[:-1], 0.0)
        value = likelihood(no_scatter)[0]
        if not best.converged and (np.isinf(value) or abs(point[-1]) < _NO_SCATTER):
            note = IdentificationWarning(cite("uneven-error-bars", _UNBOUNDED))
            return _least_squares(frame, note)
        # The two frames round the likelihood differently.
        least = max(best.value, likelihood(point)[0])
        best = replace(best, point=no_scatter if value <= least + 10 * tol + 1e-14 else point)
    return _solution(likelihood, best, max_iter)


def _start(likelihood: Likelihood, error: Array) -> Array:
    """Return a point near the moment estimate, with too much scatter."""
    frame = likelihood.frame
    observed = np.eye(len(error))
    observed[-1, -1] = frame.design.residual_moment[0, 0] / frame.y_scale**2
    # A shrunken covariance, positive definite, that is near observed - error for small errors.
    latent = observed @ psd_inverse(observed + error) @ observed
    latent[-1, -1] += 0.1
    return likelihood.pack(np.zeros((frame.n_exact, len(error))), np.linalg.cholesky(latent))


def _maximise(
    likelihood: Likelihood, start: Array, max_iter: int, tol: float
) -> tuple[Likelihood, Minimum]:
    """Return the maximum, and the likelihood in whose frame it lies.

    One very precise row can give the likelihood a spike at zero scatter, with the line through that
    row. The steps come down from too much scatter, and are kept short so as to stop at the broad
    maximum above it.
    """
    best = minimise(likelihood, start, max_iter=max_iter, tol=tol, longest=_longest_step)
    for _ in range(_MAX_TILTS):
        if best.converged or abs(best.point[-1]) >= _TINY_SCATTER:
            break
        if np.isinf(likelihood(np.append(best.point[:-1], 0.0))[0]):
            break
        # Very precise rows confine the fit to a narrow, bent valley, in which the Hessian loses
        # its digits. Measuring y from the current relation, and solving for the level at each
        # step, straightens it.
        likelihood, point = _tilted(likelihood, best.point)
        again = minimise(
            likelihood, point, max_iter=max_iter, tol=tol, project=likelihood.with_best_mean
        )
        best = replace(again, n_iter=best.n_iter + again.n_iter)
    return likelihood, best


def _tilted(likelihood: Likelihood, point: Array) -> tuple[Likelihood, Array]:
    """Return the same likelihood and point, in a frame where that point's slopes are zero."""
    frame = likelihood.frame
    mean, root = likelihood.unpack(point)
    slopes = regression(root)
    tilt = frame.tilt + frame.y_scale * np.append(np.zeros(frame.design.n_exact), slopes)
    mean = np.column_stack([mean[:, :-1], mean @ np.append(-slopes, 1)])
    root[-1, :-1] = 0
    return replace(likelihood, frame=replace(frame, tilt=tilt)), likelihood.pack(mean, root)


def _wide_solution(likelihood: Likelihood, fit: WideFit, error: Array, max_iter: int) -> ScatterFit:
    """Return the solution of a wide fit. The likelihood is taken at X's corrected moments."""
    frame = likelihood.frame
    k = frame.n_exact
    q = len(error) - 1
    noisy_covariance = np.eye(q) - error[:-1, :-1]
    with_y = np.column_stack([np.eye(q), fit.ratio[k:]])
    psi = with_y.T @ noisy_covariance @ with_y
    psi[-1, -1] = psi[-1, -1] + fit.scatter + 1e-12
    mean = np.zeros((k, q + 1))
    mean[:, -1] = fit.ratio[:k]
    latent_covariance = np.eye(frame.design.rank)
    latent_covariance[-q:, -q:] = noisy_covariance
    level, slopes = frame.parameters(fit.ratio)
    return ScatterFit(
        level=level,
        slopes=slopes,
        scatter_variance=fit.scatter * frame.y_scale**2,
        log_likelihood=_user_log_likelihood(frame, likelihood.value(mean, psi)),
        latent_mean=np.zeros(len(latent_covariance)),
        latent_covariance=latent_covariance,
        point=None,
        n_iter=fit.n_iter,
        identified=True,
        notes=[] if fit.converged else [not_converged(fit.n_iter, max_iter)],
        wide=fit,
    )


def _longest_step(point: Array, step: Array) -> float:
    """Return the share of a step to take: the scatter may at most halve, until it is negligible."""
    fall = -step[-1] / point[-1] if abs(point[-1]) > 0.02 else 0.0
    return 0.5 / max(fall, 0.5)


def _user_log_likelihood(frame: Frame, value: float) -> float:
    """Return the log-likelihood in the user's units, with the exact columns' normal density."""
    design = frame.design
    units = np.log(np.abs(design.whiten[design.kept].diagonal())).sum() - np.log(frame.y_scale)
    return float(design.n * (units - value - design.n_exact * (1 + np.log(2 * np.pi)) / 2))


def _least_squares(frame: Frame, note: IdentificationWarning | None) -> ScatterFit:
    """Return the uncorrected fit. It is exact, unless the note says why nothing else is found."""
    design = frame.design
    variance = float(design.residual_moment[0, 0])
    size = design.rank - design.n_exact + 1
    log_variance = np.log(variance / frame.y_scale**2) if variance else -np.inf
    value = (log_variance + size * (1 + np.log(2 * np.pi))) / 2
    return ScatterFit(
        level=0.0,
        slopes=design.least_squares[:, 0],
        scatter_variance=variance,
        log_likelihood=_user_log_likelihood(frame, value),
        latent_mean=np.zeros(design.rank),
        latent_covariance=np.eye(design.rank),
        point=None,
        n_iter=1,
        identified=note is None,
        notes=[] if note is None else [note],
    )


def regression(root: Array) -> Array:
    """Return the slopes of true y on true x, from the Cholesky factor of their covariance."""
    return np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])


def _solution(likelihood: Likelihood, best: Minimum, max_iter: int) -> ScatterFit:
    """Return the fit at the maximum, or least squares if its relation is vertical."""
    frame = likelihood.frame
    scatter_std = best.point[-1]
    mean, root = likelihood.unpack(best.point)
    latent_root = root[:-1, :-1]
    if np.linalg.svd(latent_root, compute_uv=False).min(initial=1) < _MIN_LATENT_STD:
        message = (
            "The errors account for all the spread of the noisy columns, so the best fit is "
            "vertical. The coefficients are the uncorrected ones, with no standard errors."
        )
        return _least_squares(frame, IdentificationWarning(cite("slope-not-bounded", message)))
    noisy_slopes = regression(root)
    coefficients = np.append(mean @ np.append(-noisy_slopes, 1), noisy_slopes)
    notes: list[Warning] = [] if best.converged else [not_converged(best.n_iter, max_iter)]
    if abs(scatter_std) < _SMALL_SCATTER:
        notes += check_small_scatter(likelihood, np.append(-coefficients, 1), scatter_std)

    # True X is the exact columns, and a regression on them with a covariance of its own.
    on_exact = np.hstack([np.eye(len(mean) - 1), mean[1:, :-1]])
    latent_covariance = on_exact.T @ on_exact
    latent_covariance[len(on_exact) :, len(on_exact) :] += latent_root @ latent_root.T
    level, slopes = frame.parameters(coefficients)
    return ScatterFit(
        level=level,
        slopes=slopes,
        scatter_variance=float(scatter_std * frame.y_scale) ** 2,
        log_likelihood=_user_log_likelihood(frame, best.value),
        latent_mean=np.append(np.zeros(len(on_exact)), mean[0, :-1]),
        latent_covariance=latent_covariance,
        point=best.point,
        n_iter=best.n_iter,
        identified=True,
        notes=notes,
        likelihood=likelihood,
    )


def error_variance(likelihood: Likelihood, point: Array) -> float:
    """Return what a typical row's errors add to its residual's variance, in the user's units."""
    frame = likelihood.frame
    _, root = likelihood.unpack(point)
    relation = np.append(-regression(root), 1)
    user = frame.y_scale * frame.to_user[:, frame.n_exact :] @ relation
    return float(user @ likelihood.typical @ user)
