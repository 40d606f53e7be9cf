"""York's fit: the relation nearest to all rows, each measured by its own error covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.design import Design, unidentified
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Partition, Rows
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.corrected_moments import is_positive_definite
from ..._solvers.error_bars import Frame, StatedErrors
from ..._utils.linalg import Array, is_diagonal
from ..._utils.optimize import Minimum, inverse_information, minimise, not_converged
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .objective import across, chi_square, chi_square_sums, normalise
from .search import is_void, search_sample, starting_relations
from .stiff import polish, stiff_sums, york_sandwich

# Information whose eigenvalues are in this ratio has lost half its digits.
_STIFF = 1e-8
_WEAK = (
    "The errors could account for nearly all the spread of the noisy columns, so the data do not "
    "bound the slope at the 95% level. Do not rely on the estimate. Its standard errors are "
    "widened for this, and even they may be too small."
)


@dataclass(frozen=True)
class YorkFit:
    """A solution. ``identified`` is False when it is merely least squares."""

    level: float
    slopes: Array
    chi2: float
    covariance: Array  # for errors as stated, with no allowance for degrees of freedom
    n_iter: int
    identified: bool
    notes: list[Warning]
    void: float  # the rows that every line fits, and that so add no degree of freedom
    sandwich: Callable[[], CovarianceEstimate] | None  # if it must allow for leverage or clusters
    sample: Partition  # on which the search ran


def york_frame(design: Design, errors: StatedErrors) -> Frame:
    """The frame for these errors."""
    to_user = Frame(design, errors.constant).to_user
    size = float(np.trace(to_user.T @ errors.mean @ to_user)) or float(errors.mean.any())
    independent = is_diagonal(errors.constant) and set(errors.per_row) <= set(errors.ranges)
    even = independent and size > 0 and all(high < 30 * low for low, high in errors.ranges.values())
    return Frame(design, errors.constant, independent, even, least_variance=1e-40 * min(size, 1))


def solve_york(
    rows: Rows, frame: Frame, max_iter: int, tol: float, absolute: bool, cov_type: str | None
) -> YorkFit:
    """Find the global minimum."""
    design = frame.design
    sample = search_sample(rows, frame)
    problem = unidentified(design)
    best = Minimum(frame.least_squares(), 0.0, 1, True)
    if problem is None and design.residual_root.any():
        best = _search(rows, sample, frame, max_iter, tol)
    if abs(normalise(frame, best.point)[-1]) < 1e-8:
        problem = IdentificationWarning(
            cite(
                "slope-not-bounded",
                "The best fit is vertical: it gives y no part in the relation. The coefficients "
                "are the uncorrected ones, with no standard errors.",
            )
        )
        best = replace(best, point=frame.least_squares(), converged=True)
    # With y's own coefficient at 1, the sums are in the units of the inner parameters.
    relation = best.point / best.point[-1] * frame.y_scale
    final = replace(frame, least_variance=frame.least_variance * frame.y_scale**2)
    sums = chi_square_sums(rows, final, relation, 2 if cov_type == "robust" else 1)
    chi2, gradient, whole, information, meat = *sums[:4], sums[-1]
    values, vectors = np.linalg.eigh(information)
    if stiff := not values.min(initial=np.inf) > _STIFF * values.max(initial=0) and problem is None:
        best = _stiff_search(rows, sample, final, relation, max_iter, tol)
        relation = best.point
        basis, chi2, hessian, meat = stiff_sums(rows, final, relation)
    else:
        basis = vectors / np.sqrt(np.maximum(values, 1e-300))
        hessian, meat = basis.T @ whole[:-1, :-1] @ basis, basis.T @ meat @ basis
    # In that basis York's information, sum z z' / v at the estimated true values, is I.
    notes: list[Warning] = [] if best.converged else [not_converged(best.n_iter, max_iter)]
    if problem is None and design.dof > 0 and not stiff:
        scale = max(chi2 / design.dof, float(absolute))
        notes += _nearly_vertical(
            frame, relation, scale, across(frame, relation, gradient, whole)[1]
        )
    weak = problem is None and _is_weak(design, hessian, absolute)
    inner, sandwich = np.eye(len(basis)), None
    if problem is None and cov_type and (design.leverage or design.clustered):
        sandwich = partial(york_sandwich, rows, final, relation, basis, hessian)
    if problem is None and (weak or cov_type == "robust"):
        bread = inverse_information(hessian)
        inner = bread @ meat @ bread if cov_type == "robust" else bread @ bread
    if weak and not any(isinstance(note, IdentificationWarning) for note in notes):
        notes.append(IdentificationWarning(cite("slope-not-bounded", _WEAK)))
    return YorkFit(
        *frame.parameters(-best.point[:-1] / best.point[-1]),
        float(chi2) if design.residual_root.any() else 0.0,
        basis @ inner @ basis.T if problem is None else inner,
        best.n_iter,
        problem is None,
        notes if problem is None else [problem, *notes],
        0.0 if design.fit_intercept else float(rows.sum(partial(_void_weight, frame))),
        sandwich,
        sample,
    )


def _void_weight(frame: Frame, block: Block) -> float:
    exact = ~row_errors(block, frame.constant).diagonal().any(axis=0)
    return float(block.counts @ (is_void(frame, block) & exact))


def _is_weak(design: Design, hessian: Array, absolute: bool) -> bool:
    """Whether Creasy's test would accept every slope in some direction.

    The Hessian's least eigenvalue is the share of the estimated true values' spread that is real.
    """
    if design.rank == design.n_exact or design.dof <= 0 or not design.residual_root.any():
        return False
    share = float(np.linalg.eigvalsh(hessian)[0])
    critical = 3.84 / design.n if absolute else special.stdtrit(design.dof, 0.975) ** 2 / design.dof
    return bool(share**2 < 4 * (1 - share) * critical)


def _stiff_search(
    rows: Rows, sample: Partition, frame: Frame, relation: Array, max_iter: int, tol: float
) -> Minimum:
    """Polish what the plain search found, and what it finds once no row is too precise for it."""
    starts = [relation]
    if frame.design.residual_root.any():
        softened = replace(frame, least_variance=frame.least_variance / frame.y_scale**2 * 1e33)
        other = _search(rows, sample, softened, max_iter, tol).point
        starts += [other / other[-1] * frame.y_scale] if abs(other[-1]) > 1e-8 else []
    found = [polish(rows, frame, start, max_iter, tol) for start in starts]
    return min(found, key=lambda minimum: minimum.value)


def _search(rows: Rows, sample: Partition, frame: Frame, max_iter: int, tol: float) -> Minimum:
    descend = partial(minimise, max_iter=max_iter, relative=True, project=partial(normalise, frame))
    on_sample = partial(chi_square, sample, frame)
    whole = len(sample) == frame.design.moments.count
    found = [
        descend(on_sample, start, tol=tol if whole else 1e-4)
        for start in starting_relations(sample, frame)
    ]
    found.sort(key=lambda minimum: minimum.value)
    if whole:
        return found[0]
    # Sampling error can change the order of minima that are close in value.
    rivals: list[Array] = []
    for minimum in found:
        direction = minimum.point[frame.n_exact :]
        is_new = all(abs(direction @ other[frame.n_exact :]) < 1 - 1e-4 for other in rivals)
        if is_new and minimum.value <= 3 * found[0].value:
            rivals.append(minimum.point)
    polished = (descend(partial(chi_square, rows, frame), start, tol=tol) for start in rivals)
    return min(polished, key=lambda minimum: minimum.value)


def _nearly_vertical(frame: Frame, relation: Array, scale: float, hessian: Array) -> list[Warning]:
    """A warning, if the fit is very steep and its sign is in doubt."""
    if abs(normalise(frame, relation)[-1]) > 0.2:
        return []
    if relation[-1] ** 2 > 3.84 * scale * inverse_information(hessian)[-1, -1]:
        return []
    return [
        IdentificationWarning(
            cite(
                "slope-not-bounded",
                "A vertical fit is nearly as good as this one, so the data do not bound the "
                "coefficients at the 95% level. Do not rely on the estimate or its standard "
                "errors.",
            )
        )
    ]


def too_large(design: Design, typical: Array) -> list[Warning]:
    """York's line needs only the errors' ratios, so errors that are too large do not stop it."""
    if is_positive_definite(design, typical[:-1, :-1]):
        return []
    worst = int((typical.diagonal()[:-1] * (design.whiten**2).sum(axis=1)).argmax())
    return [
        ErrorModelWarning(
            cite(
                "error-too-large",
                f"The stated errors use up the whole variance of column {design.names[worst]!r}. "
                "Check that a standard deviation was not squared twice, and that X was not scaled "
                "after the error was stated. If only the errors' ratios are known, set "
                "absolute_errors=False.",
            )
        )
    ]
