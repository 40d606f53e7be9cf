"""The one solver of the multiplicative and additive models.

It solves ``(Z'Z - n S) b = Z'y - n s``: Hwang (2.11) and section 5, and Fuller's estimator in
Gallo's section 2. In inner coordinates ``Z'Z / n`` is the identity, S becomes a matrix H whose
eigenvalues are the shares of variance that the error claims, and ``(I - H) b = b_LS - h``.

The small-sample correction is Fuller's modification. With ``lambda`` the largest multiple of the
error that ``[X y]`` has room for, S and s are multiplied by
``min(1, lambda - 1/n) - (k + 2)/n``, so that the corrected matrix stays positive definite.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._blocks.design import Design, not_a_count, unidentified
from .._utils.linalg import Array, linked_groups, psd_inverse
from .._utils.params import check_flag
from .._utils.warnings import cite
from ..exceptions import ErrorModelError, ErrorModelWarning

# Words for the error of a column, and for a multiple of its entry in S, in the user's terms.
Restate = Callable[[int, float], tuple[str, str]]

_LINEAR_REMEDY = (
    "set small_sample_correction=True on AdditiveEIVRegressor or MultiplicativeEIVRegressor, use "
    "a penalised fit such as ElasticNetEIVRegressorCV"
)
_FULL = 1 - 1e-10


@dataclass(frozen=True)
class CorrectedFit:
    """A solution. ``identified`` is False when it is merely least squares."""

    slopes: Array  # (rank,) inner
    coef: Array  # (terms,) zero for dropped columns
    bread: Array  # (k, k) the inverse of the corrected moments, inner
    shrink: float  # the multiple of the stated error that was subtracted
    residual_variance: float  # Hwang (3.7)
    observed_variance: float  # the mean square of y - Z b
    r2: float  # Hwang's R*^2
    identified: bool
    notes: list[Warning]
    dof_change: Array | None = None  # of the slopes, had the degrees of freedom been allowed for


@dataclass(frozen=True)
class Shrinkage:
    """The estimator's options for subtracting less than all of the error."""

    small_sample_correction: bool = False  # Fuller's modification, which includes the next
    dof_correction: bool = False


def read_shrinkage(small_sample_correction: object, dof_correction: object) -> Shrinkage:
    """Return those options, checked."""
    return Shrinkage(
        check_flag(small_sample_correction, "small_sample_correction"),
        check_flag(dof_correction, "dof_correction"),
    )


def solve_corrected(
    design: Design,
    error: Array,
    xy_error: Array,
    restate: Restate,
    options: Shrinkage,
    n_exact: int | None = None,
) -> CorrectedFit:
    """Solve the corrected normal equations, for S = ``error`` and s = ``xy_error``."""
    least_squares = design.least_squares[:, 0]
    naive_variance = float(design.residual_moment[0, 0])
    share, cross = design.whiten.T @ error @ design.whiten, xy_error @ design.whiten
    problem = unidentified(design)
    notes: list[Warning] = [] if problem is None else [problem]
    shrink = 1.0 if problem is None else 0.0
    values, vectors = np.linalg.eigh(share)
    modified, left = options.small_sample_correction, None
    if problem is None and design.noisy.any():
        # Projecting out k exact columns leaves (n - k) / n of the error's sum of squares.
        n_exact = design.n_exact + design.fit_intercept if n_exact is None else n_exact
        if modified:
            shrink = _fuller_factor(design, share, cross, notes)
        elif not options.dof_correction:
            left = 1 - n_exact / design.n if design.dof > 0 else None
        elif unable := not_a_count(design, "dof_correction is not applied"):
            notes.append(unable)
        else:
            shrink = 1 - n_exact / design.n
    if shrink * values.max(initial=0) >= _FULL:
        advice = "" if modified else " small_sample_correction=True shrinks the correction instead."
        if left is not None and left * values.max() < _FULL and left < 0.95:
            raise ErrorModelError(
                cite(
                    "error-too-large",
                    f"The stated error leaves the noisy columns no variance of their own, but the "
                    f"exact columns, such as dummies, absorb {1 - left:.0%} of it. Set "
                    "dof_correction=True, which allows for that.",
                )
            )
        raise no_room(design, error, restate, advice)
    inverse = (vectors / (1 - shrink * values)) @ vectors.T
    pull = shrink * (share @ least_squares - cross)
    change = inverse @ pull
    slopes = least_squares + change
    observed_variance = naive_variance + float(change @ change)
    claimed = shrink * float(slopes @ share @ slopes - 2 * slopes @ cross)
    if claimed > observed_variance * (1 + 1e-9):
        notes.append(negative_variance(observed_variance - claimed))
    variance, total = (
        max(observed_variance - claimed, 0.0),
        float(design.moments.covariance[-1, -1]),
    )
    return CorrectedFit(
        slopes,
        design.whiten @ slopes,
        design.padded(inverse, 1.0),
        shrink,
        variance,
        observed_variance,
        1 - variance / total if total > 0 else float(variance == 0),
        problem is None,
        notes,
        None if left is None else vectors @ (left * pull @ vectors / (1 - left * values)) - change,
    )


def negative_variance(value: float) -> ErrorModelWarning:
    """The warning for a residual variance that is set to zero."""
    return ErrorModelWarning(
        cite(
            "error-too-large",
            f"The corrected residual variance is negative ({value:.4g}) and is set to 0: the "
            "stated errors explain more scatter than the data have. They may be overstated, or y "
            "may have almost no scatter of its own.",
        )
    )


def _fuller_factor(design: Design, share: Array, cross: Array, notes: list[Warning]) -> float:
    problem = not_a_count(design, "small_sample_correction is not applied")
    if problem is not None:
        notes.append(problem)
        return 1.0
    # The error covariance of the inner columns and the least-squares residual, giving y the least
    # error variance that its covariance with the x errors allows.
    b, size = design.least_squares[:, 0], float(design.residual_root[0, 0])
    mixed = cross - share @ b
    own = (cross @ psd_inverse(share) @ cross if cross.any() else 0.0) - (cross + mixed) @ b
    size = max(abs(size), 1e-12 * float(np.linalg.norm(b))) or 1.0
    joint = np.block([[share, mixed[:, None] / size], [mixed / size, own / size**2]])
    room = 1 / max(np.linalg.eigvalsh(joint)[-1], 1e-300) - 1 / design.n
    shrink = max(min(1.0, room) - (design.n_params + 2) / design.n, 0.0)
    if room < 1:
        notes.append(
            ErrorModelWarning(
                cite(
                    "error-too-large",
                    "The stated error is about as large as the data allow, or larger, so "
                    f"small_sample_correction subtracted only {shrink:.1%} of it.",
                )
            )
        )
    return shrink


def is_positive_definite(design: Design, error: Array) -> bool:
    """Tell whether the columns keep some variance once the error is taken out."""
    return np.linalg.eigvalsh(design.whiten.T @ error @ design.whiten).max(initial=0) < _FULL


def no_room(
    design: Design, error: Array, restate: Restate, advice: str = "", remedy: str = _LINEAR_REMEDY
) -> ErrorModelError:
    """The error that names the worst column and the largest value that would fit."""
    whiten = design.whiten
    values, vectors = np.linalg.eigh(whiten.T @ error @ whiten)
    direction = whiten @ vectors[:, -1]
    column = int(np.argmax(direction * (error @ direction)))
    groups = linked_groups(error)
    others = error * (groups != groups[column])
    if is_positive_definite(design, others):
        left = np.eye(design.rank) - whiten.T @ others @ whiten
        root = whiten @ np.linalg.inv(np.linalg.cholesky(left)).T
        multiple = 1 / np.linalg.eigvalsh(root.T @ (error - others) @ root)[-1]
        alone = np.count_nonzero(groups == groups[column]) == 1
    else:
        multiple, alone = 1 / values[-1], False
    stated, limit = restate(column, float(multiple))
    company = "" if alone else ", with other columns' errors reduced in proportion"
    cause = (
        "Check that a standard deviation was not squared twice, and that X was not scaled after "
        "the error was stated."
    )
    spread = design.spread[column] ** 2
    if error[column, column] < spread:
        cause = (
            "The column alone has room for its error, but the other columns explain nearly all of "
            "the rest. With columns this correlated a correct statement can do that by chance, as "
            f"the data hardly tell their effects apart. To fit all the same, {remedy}, or drop "
            "one of them."
        )
    else:
        cause += advice
    return ErrorModelError(
        cite(
            "error-too-large",
            f"The stated error leaves column {design.names[column]!r} no variance of its own: "
            f"{stated}, and {limit}{company}. {cause}",
        )
    )


def restate_variance(name: str, error: Array, column: int, multiple: float) -> tuple[str, str]:
    """A `Restate` for an additive error, once the first two arguments are bound."""
    variance = error[column, column]
    return (
        f"{name} is {variance:.6g}",
        f"the largest value that would fit is just under {variance * multiple:.6g}",
    )
