"""Maximum likelihood for a line with error bars and scatter, and the scatter's profile."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.design import Design, unidentified
from ..._blocks.rows import Block, Rows
from ..._solvers.corrected_moments import Restate, is_positive_definite, no_room
from ..._solvers.error_bars import Frame, precisions, typical_moments
from ..._utils.linalg import Array, psd_inverse
from ..._utils.optimize import Minimum, minimise, not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .likelihood import Likelihood
from .wide import MAX_NEWTON_COLUMNS, WideFit, solve_wide

_TILTS = 4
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
    typical, relation = typical_moments(rows, frame).error, frame.to_user @ frame.least_squares()
    variance = design.residual_moment[0, 0] + frame.y_scale**2 * relation @ typical @ relation
    return Likelihood(rows, replace(frame, residual_scale=float(np.sqrt(variance)) or 1.0), typical)


def solve_scatter(
    likelihood: Likelihood, error_mean: Array, restate: Restate, max_iter: int, tol: float
) -> ScatterFit:
    """Maximise the likelihood, coming down from too much scatter.

    One very precise row can give the likelihood a spike at zero scatter, with the line through that
    row. The steps are kept short so as to stop at the broad maximum above it.
    """
    frame, design = likelihood.frame, likelihood.frame.design
    problem = unidentified(design)
    if problem is not None:
        return _least_squares(frame, problem)
    if not is_positive_definite(design, likelihood.typical[:-1, :-1]):
        raise no_room(design, error_mean[:-1, :-1], restate)
    to_user = frame.to_user[:, frame.n_exact :]
    error = to_user.T @ likelihood.typical @ to_user
    if not design.residual_root.any() and error[-1, -1] == 0:
        return _least_squares(frame, None)
    if len(error) > MAX_NEWTON_COLUMNS + 1:
        found = solve_wide(likelihood.rows, frame, max_iter, tol)
        if found is None:
            raise no_room(design, error_mean[:-1, :-1], restate)
        return _wide_solution(likelihood, found, error, max_iter)
    observed = np.eye(len(error))
    observed[-1, -1] = design.residual_moment[0, 0] / frame.y_scale**2
    # A shrunken covariance, positive definite, that is near observed - error for small errors.
    start = observed @ psd_inverse(observed + error) @ observed
    start[-1, -1] += 0.1
    point = likelihood.pack(np.zeros((frame.n_exact, len(error))), np.linalg.cholesky(start))
    best = minimise(likelihood, point, max_iter=max_iter, tol=tol, longest=_longest_step)
    for _ in range(_TILTS):
        if best.converged or abs(best.point[-1]) >= 1e-3:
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
    if abs(best.point[-1]) < 1e-3:
        # The covariance and the profile need those digits too.
        likelihood, point = _tilted(likelihood, best.point)
        best = replace(best, point=point)
        flat = np.append(best.point[:-1], 0.0)
        value = likelihood(flat)[0]
        if not best.converged and (np.isinf(value) or abs(best.point[-1]) < 1e-5):
            return _least_squares(
                frame, IdentificationWarning(cite("uneven-error-bars", _UNBOUNDED))
            )
        # The two frames round the likelihood differently.
        least = max(best.value, likelihood(best.point)[0])
        best = replace(best, point=flat) if value <= least + 10 * tol + 1e-14 else best
    return _solution(likelihood, best, max_iter)


def _tilted(likelihood: Likelihood, point: Array) -> tuple[Likelihood, Array]:
    """The same likelihood and point, in a frame where that point's slopes are zero."""
    frame, (mean, root) = likelihood.frame, likelihood.unpack(point)
    slopes = regression(root)
    tilt = frame.tilt + frame.y_scale * np.append(np.zeros(frame.design.n_exact), slopes)
    mean = np.column_stack([mean[:, :-1], mean @ np.append(-slopes, 1)])
    root[-1, :-1] = 0
    return replace(likelihood, frame=replace(frame, tilt=tilt)), likelihood.pack(mean, root)


def _wide_solution(likelihood: Likelihood, fit: WideFit, error: Array, max_iter: int) -> ScatterFit:
    """True X gets its corrected moments, at which the likelihood is then evaluated."""
    frame, k, q = likelihood.frame, likelihood.frame.n_exact, len(error) - 1
    latent, linear = np.eye(q) - error[:-1, :-1], np.column_stack([np.eye(q), fit.ratio[k:]])
    psi, mean = linear.T @ latent @ linear, np.zeros((k, q + 1))
    psi[-1, -1], mean[:, -1] = psi[-1, -1] + fit.scatter + 1e-12, fit.ratio[:k]
    whole = np.eye(frame.design.rank)
    whole[-q:, -q:] = latent
    return ScatterFit(
        *frame.parameters(fit.ratio),
        fit.scatter * frame.y_scale**2,
        _user_log_likelihood(frame, likelihood.value(mean, psi)),
        np.zeros(len(whole)),
        whole,
        None,
        fit.n_iter,
        True,
        [] if fit.converged else [not_converged(fit.n_iter, max_iter)],
        fit,
    )


def _longest_step(point: Array, step: Array) -> float:
    """The scatter may fall by half at most, until it is negligible."""
    fall = -step[-1] / point[-1] if abs(point[-1]) > 0.02 else 0.0
    return 0.5 / max(fall, 0.5)


def _doubts_near_zero(likelihood: Likelihood, relation: Array, std: float) -> list[Warning]:
    """A scatter near zero may come from overstated errors, or from a few very precise rows."""
    frame, design = likelihood.frame, likelihood.frame.design
    chi2, *sums = likelihood.rows.sum(partial(_precision_sums, frame, relation, std))
    # Bars that are a share of the values are uneven only in absolute terms, which does no harm.
    effective = max(sums[0] ** 2 / sums[1], sums[2] ** 2 / (sums[3] + 1e-300))
    if effective < min(design.n_params + 1, design.n / 4):
        message = (
            "The scatter is estimated near 0 because the relation passes through a few rows that "
            "are far more precise than the rest. The estimate is biased and the intervals are too "
            "narrow. Check those rows' error bars, or use AdditiveEIVRegressor."
        )
        return [IdentificationWarning(cite("uneven-error-bars", message))]
    if std == 0 and design.dof > 0 and special.chdtr(design.dof, chi2) < 1e-3:
        message = (
            "The scatter is estimated at 0, and the stated errors explain more scatter than the "
            f"data have (reduced chi-square {chi2 / design.dof:.3g}). They may be overstated."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    return []


def _precision_sums(frame: Frame, relation: Array, std: float, block: Block) -> Array:
    precision = precisions(frame, relation, std**2, block)
    residual = relation @ frame.inner(frame.centred(block))
    relative = precision * (block.y[:, 0] / frame.y_scale) ** 2
    return (
        np.array([precision * residual**2, precision, precision**2, relative, relative**2])
        @ block.counts
    )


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


def regression(root: Array) -> Array:
    """The regression of true y on true x, from the Cholesky factor of their covariance."""
    return np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])


def _solution(likelihood: Likelihood, best: Minimum, max_iter: int) -> ScatterFit:
    frame, point = likelihood.frame, best.point
    mean, root = likelihood.unpack(point)
    latent_root = root[:-1, :-1]
    if np.linalg.svd(latent_root, compute_uv=False).min(initial=1) < 1e-4:
        problem = IdentificationWarning(
            cite(
                "slope-not-bounded",
                "The errors account for all the spread of the noisy columns, so the best fit is "
                "vertical. The coefficients are the uncorrected ones, with no standard errors.",
            )
        )
        return _least_squares(frame, problem)
    slopes = regression(root)
    ratio = np.append(mean @ np.append(-slopes, 1), slopes)
    notes: list[Warning] = [] if best.converged else [not_converged(best.n_iter, max_iter)]
    if abs(point[-1]) < 0.2:
        notes += _doubts_near_zero(likelihood, np.append(-ratio, 1), point[-1])
    linear = np.hstack([np.eye(len(mean) - 1), mean[1:, :-1]])
    latent = linear.T @ linear
    latent[len(linear) :, len(linear) :] += latent_root @ latent_root.T
    return ScatterFit(
        *frame.parameters(ratio),
        float(point[-1] * frame.y_scale) ** 2,
        _user_log_likelihood(frame, best.value),
        np.append(np.zeros(len(linear)), mean[0, :-1]),
        latent,
        point,
        best.n_iter,
        True,
        notes,
        likelihood=likelihood,
    )


def error_variance(likelihood: Likelihood, point: Array) -> float:
    """What a typical row's errors add to the variance of its residual, in the user's units."""
    frame, root = likelihood.frame, likelihood.unpack(point)[1]
    relation = np.append(-regression(root), 1)
    user = frame.y_scale * frame.to_user[:, frame.n_exact :] @ relation
    return float(user @ likelihood.typical @ user)
