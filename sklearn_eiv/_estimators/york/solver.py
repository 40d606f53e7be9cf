"""York's fit: the relation nearest to all rows, each measured by its own error covariance.

`objective` has the chi-square and its derivatives, and `search` the starting points. `stiff` takes
over when some rows are so precise that sums of products lose the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.design import Design, unidentified
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Partition, Rows
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.error_bars import ErrorBarSummary, Frame
from ..._utils.linalg import Array, is_diagonal
from ..._utils.optimize import Minimum, inverse_information, minimise, not_converged
from .diagnostics import (
    check_nearly_vertical,
    is_weakly_identified,
    vertical_warning,
    weak_warning,
)
from .objective import chi_square, chi_square_sums, normalise, tangent_derivatives
from .search import is_void, search_sample, starting_relations
from .stiff import polish, stiff_sums, york_sandwich

# Information whose eigenvalues are in this ratio has lost half its digits.
_STIFF_RATIO = 1e-8
# A relation of length 1 is vertical if y's coefficient is zero to half the digits.
_VERTICAL_Y_COEF = 1e-8
# If the bars and the weights each span less than this factor, a plain sample of rows is tried.
_SIMILAR_RANGE = 30
# The floor under a residual's variance only prevents division by zero.
_VARIANCE_FLOOR = 1e-40
# This raises the floor to 1e-7 of the mean error variance, at which no row is too precise.
_SOFTENING = 1e33

# Minima on a sample are rough, since all rows will refine them.
_SAMPLE_TOL = 1e-4
# Sampling error can reorder minima, so all within this factor of the best are refined.
_RIVAL_FACTOR = 3
_SAME_MINIMUM_COSINE = 1 - 1e-4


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
    n_void: float  # the rows that every line fits, and that so add no degree of freedom
    sandwich: Callable[[], CovarianceEstimate] | None  # if it must allow for leverage or clusters
    sample: Partition  # on which the search ran


def york_frame(design: Design, bars: ErrorBarSummary) -> Frame:
    """Return the frame of coordinates for rows with these errors."""
    to_user = Frame(design, bars.constant).to_user
    mean_variance = float(np.trace(to_user.T @ bars.mean @ to_user)) or float(bars.mean.any())
    # Only standard deviations have ranges, so any other per-row error is a correlated one.
    independent = is_diagonal(bars.constant) and set(bars.per_row) <= set(bars.ranges)
    has_narrow_ranges = all(high < _SIMILAR_RANGE * low for low, high in bars.ranges.values())
    return Frame(
        design,
        bars.constant,
        independent=independent,
        similar_rows=independent and mean_variance > 0 and has_narrow_ranges,
        variance_floor=_VARIANCE_FLOOR * min(mean_variance, 1),
    )


def solve_york(
    rows: Rows, frame: Frame, max_iter: int, tol: float, is_absolute: bool, cov_type: str | None
) -> YorkFit:
    """Return the global minimum of the chi-square, with its covariance and any warnings."""
    design = frame.design
    sample = search_sample(rows, frame)
    best, failure = _find_relation(rows, sample, frame, max_iter, tol)
    identified = failure is None

    # With y's own coefficient at 1 in the user's units, the sums are in those of the parameters.
    relation = best.point / best.point[-1] * frame.y_scale
    rescaled = replace(frame, variance_floor=frame.variance_floor * frame.y_scale**2)
    sums = chi_square_sums(rows, rescaled, relation, n_extra=2 if cov_type == "robust" else 1)
    chi2, gradient, full_hessian, information = sums[:4]

    # Change to the basis in which York's information, sum z z' / v at the estimated true values,
    # is the identity. The meat is used only for cov_type="robust".
    values, vectors = np.linalg.eigh(information)
    is_well_conditioned = values.min(initial=np.inf) > _STIFF_RATIO * values.max(initial=0)
    is_stiff = identified and not is_well_conditioned
    if is_stiff:
        best = _stiff_search(rows, sample, rescaled, relation, max_iter, tol)
        relation = best.point
        basis, chi2, hessian, meat = stiff_sums(rows, rescaled, relation)
    else:
        basis = vectors / np.sqrt(np.maximum(values, 1e-300))
        hessian = basis.T @ full_hessian[:-1, :-1] @ basis
        meat = basis.T @ sums[-1] @ basis

    notes: list[Warning] = [] if failure is None else [failure]
    if not best.converged:
        notes.append(not_converged(best.n_iter, max_iter))
    covariance = np.eye(len(basis))
    sandwich = None
    if identified:
        steepness_notes: list[Warning] = []
        if design.dof > 0 and not is_stiff:
            error_scale = max(chi2 / design.dof, float(is_absolute))
            _, curvature = tangent_derivatives(frame, relation, gradient, full_hessian)
            steepness_notes = check_nearly_vertical(frame, relation, error_scale, curvature)
        notes += steepness_notes
        is_weak = is_weakly_identified(design, hessian, is_absolute)
        if is_weak and not steepness_notes:
            notes.append(weak_warning())
        covariance = basis @ _covariance_in_basis(hessian, meat, cov_type, is_weak) @ basis.T
        if cov_type and (design.leverage or design.clustered):
            sandwich = partial(york_sandwich, rows, rescaled, relation, basis, hessian)

    level, slopes = frame.parameters(-best.point[:-1] / best.point[-1])
    return YorkFit(
        level=level,
        slopes=slopes,
        chi2=float(chi2) if design.residual_root.any() else 0.0,
        covariance=covariance,
        n_iter=best.n_iter,
        identified=identified,
        notes=notes,
        n_void=0.0 if design.fit_intercept else float(rows.sum(partial(_count_void, frame))),
        sandwich=sandwich,
        sample=sample,
    )


def _find_relation(
    rows: Rows, sample: Partition, frame: Frame, max_iter: int, tol: float
) -> tuple[Minimum, Warning | None]:
    """Return the best relation and None, or else least squares and the reason why."""
    failure = unidentified(frame.design)
    best = Minimum(frame.least_squares(), 0.0, 1, True)
    # If least squares leaves no residual, it is the minimum already.
    if failure is None and frame.design.residual_root.any():
        best = _global_search(rows, sample, frame, max_iter, tol)
    if abs(normalise(frame, best.point)[-1]) < _VERTICAL_Y_COEF:
        return replace(best, point=frame.least_squares(), converged=True), vertical_warning()
    return best, failure


def _covariance_in_basis(hessian: Array, meat: Array, cov_type: str | None, is_weak: bool) -> Array:
    """Return the parameters' covariance in the basis in which York's own is the identity."""
    if cov_type != "robust" and not is_weak:
        return np.eye(len(hessian))
    bread = inverse_information(hessian)
    if cov_type == "robust":
        return bread @ meat @ bread
    # A weak fit gets a sandwich too, with York's information for its meat.
    return bread @ bread


def _count_void(frame: Frame, block: Block) -> float:
    """Return the total weight of the rows that lie at the origin and have no error."""
    is_exact = ~row_errors(block, frame.constant).diagonal().any(axis=0)
    return float(block.counts @ (is_void(frame, block) & is_exact))


def _stiff_search(
    rows: Rows, sample: Partition, frame: Frame, relation: Array, max_iter: int, tol: float
) -> Minimum:
    """Return the better of two polished minima.

    One starts from ``relation``, and the other from a search in which no row is too precise.
    """
    starts = [relation]
    if frame.design.residual_root.any():
        floor = frame.variance_floor / frame.y_scale**2 * _SOFTENING
        softened = replace(frame, variance_floor=floor)
        other = _global_search(rows, sample, softened, max_iter, tol).point
        if abs(other[-1]) > _VERTICAL_Y_COEF:
            starts.append(other / other[-1] * frame.y_scale)
    minima = [polish(rows, frame, start, max_iter, tol) for start in starts]
    return min(minima, key=lambda minimum: minimum.value)


def _global_search(
    rows: Rows, sample: Partition, frame: Frame, max_iter: int, tol: float
) -> Minimum:
    """Return the lowest minimum: descend on the sample from each start, then on all rows."""
    descend = partial(minimise, max_iter=max_iter, relative=True, project=partial(normalise, frame))
    on_sample = partial(chi_square, sample, frame)
    has_all_rows = len(sample) == frame.design.moments.count
    minima = [
        descend(on_sample, start, tol=tol if has_all_rows else _SAMPLE_TOL)
        for start in starting_relations(sample, frame)
    ]
    minima.sort(key=lambda minimum: minimum.value)
    if has_all_rows:
        return minima[0]
    rivals: list[Array] = []
    for minimum in minima:
        direction = minimum.point[frame.n_exact :]
        cosines = (abs(direction @ rival[frame.n_exact :]) for rival in rivals)
        is_new = all(cosine < _SAME_MINIMUM_COSINE for cosine in cosines)
        if is_new and minimum.value <= _RIVAL_FACTOR * minima[0].value:
            rivals.append(minimum.point)
    refined = (descend(partial(chi_square, rows, frame), start, tol=tol) for start in rivals)
    return min(refined, key=lambda minimum: minimum.value)
