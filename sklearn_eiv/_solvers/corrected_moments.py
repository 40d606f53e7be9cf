"""The one solver of the multiplicative and additive models.

It solves ``(Z'Z - n S) b = Z'y - n s``: Hwang (2.11) and section 5, and Fuller's estimator in
Gallo's section 2. In inner coordinates ``Z'Z / n`` is the identity, S becomes a matrix H whose
eigenvalues are the shares of variance that the error claims, and ``(I - H) b = b_LS - h``.

The small-sample correction is Fuller's modification. With ``lambda`` the largest multiple of the
error that the moments of ``[X y]`` allow, S and s are multiplied by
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
_FULL = 1 - 1e-10  # an error that claims this share of a variance leaves only rounding
_NOTABLE_LOSS_OF_DOF = 0.95  # exact columns that leave less of the error are worth mentioning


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
    inner_error = design.whiten.T @ error @ design.whiten  # H
    inner_xy_error = xy_error @ design.whiten  # h
    error_shares, directions = np.linalg.eigh(inner_error)

    problem = unidentified(design)
    notes: list[Warning] = []
    shrink = 1.0
    dof_factor = None  # what dof_correction would have made of shrink
    if problem is not None:
        notes.append(problem)
        shrink = 0.0
    elif design.noisy.any():
        if n_exact is None:
            n_exact = design.n_exact + design.fit_intercept
        # Projecting out k exact columns leaves (n - k) / n of the error's sum of squares.
        if options.small_sample_correction:
            shrink = _fuller_factor(design, inner_error, inner_xy_error, notes)
        elif not options.dof_correction:
            dof_factor = 1 - n_exact / design.n if design.dof > 0 else None
        elif weights_warning := not_a_count(design, "dof_correction is not applied"):
            notes.append(weights_warning)
        else:
            shrink = 1 - n_exact / design.n

    largest_share = error_shares.max(initial=0)
    if shrink * largest_share >= _FULL:
        if dof_factor is not None:
            _raise_if_dof_correction_helps(dof_factor, largest_share)
        advice = " small_sample_correction=True shrinks the correction instead."
        raise error_too_large(
            design, error, restate, "" if options.small_sample_correction else advice
        )

    # Solving for the change from least squares keeps the digits of a small correction.
    least_squares = design.least_squares[:, 0]
    inverse = (directions / (1 - shrink * error_shares)) @ directions.T
    pull = shrink * (inner_error @ least_squares - inner_xy_error)
    change = inverse @ pull
    slopes = least_squares + change
    dof_change = None
    if dof_factor is not None:
        along_directions = dof_factor * pull @ directions / (1 - dof_factor * error_shares)
        dof_change = directions @ along_directions - change

    observed_variance = float(design.residual_moment[0, 0]) + float(change @ change)
    from_errors = shrink * float(slopes @ inner_error @ slopes - 2 * slopes @ inner_xy_error)
    if from_errors > observed_variance * (1 + 1e-9):
        notes.append(negative_variance(observed_variance - from_errors))
    residual_variance = max(observed_variance - from_errors, 0.0)
    y_variance = float(design.moments.covariance[-1, -1])
    return CorrectedFit(
        slopes=slopes,
        coef=design.whiten @ slopes,
        bread=design.padded(inverse, 1.0),
        shrink=shrink,
        residual_variance=residual_variance,
        observed_variance=observed_variance,
        r2=1 - residual_variance / y_variance if y_variance > 0 else float(residual_variance == 0),
        identified=problem is None,
        notes=notes,
        dof_change=dof_change,
    )


def _raise_if_dof_correction_helps(dof_factor: float, largest_share: float) -> None:
    """Raise if the error is too large only because the exact columns absorb much of it."""
    if dof_factor * largest_share < _FULL and dof_factor < _NOTABLE_LOSS_OF_DOF:
        message = (
            "The stated error leaves the noisy columns no variance of their own, but the exact "
            f"columns, such as dummies, absorb {1 - dof_factor:.0%} of it. Set "
            "dof_correction=True, which allows for that."
        )
        raise ErrorModelError(cite("error-too-large", message))


def negative_variance(value: float) -> ErrorModelWarning:
    """Return the warning for a residual variance that is set to zero."""
    return ErrorModelWarning(
        cite(
            "error-too-large",
            f"The corrected residual variance is negative ({value:.4g}) and is set to 0: the "
            "stated errors explain more scatter than the data have. They may be overstated, or y "
            "may have almost no scatter of its own.",
        )
    )


def _fuller_factor(design: Design, error: Array, xy_error: Array, notes: list[Warning]) -> float:
    """Return the multiple of the inner errors that Fuller's modification subtracts."""
    problem = not_a_count(design, "small_sample_correction is not applied")
    if problem is not None:
        notes.append(problem)
        return 1.0
    # Build the error covariance of the inner columns and the least-squares residual. Here y is
    # given the least error variance that its covariance with the x errors allows.
    b = design.least_squares[:, 0]
    y_error = xy_error @ psd_inverse(error) @ xy_error if xy_error.any() else 0.0
    with_residual = xy_error - error @ b
    of_residual = y_error - (xy_error + with_residual) @ b
    residual_std = abs(float(design.residual_root[0, 0]))
    residual_std = max(residual_std, 1e-12 * float(np.linalg.norm(b))) or 1.0
    border = with_residual / residual_std
    joint = np.block([[error, border[:, None]], [border, of_residual / residual_std**2]])
    largest_multiple = 1 / max(np.linalg.eigvalsh(joint)[-1], 1e-300) - 1 / design.n
    shrink = max(min(1.0, largest_multiple) - (design.n_params + 2) / design.n, 0.0)
    if largest_multiple < 1:
        message = (
            "The stated error is about as large as the data allow, or larger, so "
            f"small_sample_correction subtracted only {shrink:.1%} of it."
        )
        notes.append(ErrorModelWarning(cite("error-too-large", message)))
    return shrink


def is_positive_definite(design: Design, error: Array) -> bool:
    """Tell whether the columns keep some variance once the error is taken out."""
    return np.linalg.eigvalsh(design.whiten.T @ error @ design.whiten).max(initial=0) < _FULL


def error_too_large(
    design: Design, error: Array, restate: Restate, advice: str = "", remedy: str = _LINEAR_REMEDY
) -> ErrorModelError:
    """Return an error that names the worst column, and the largest value that the data allow."""
    whiten = design.whiten
    values, vectors = np.linalg.eigh(whiten.T @ error @ whiten)
    direction = whiten @ vectors[:, -1]
    column = int(np.argmax(direction * (error @ direction)))
    groups = linked_groups(error)
    others = error * (groups != groups[column])
    if is_positive_definite(design, others):
        # The other groups of errors can stay as they are, and only this one need shrink.
        left = np.eye(design.rank) - whiten.T @ others @ whiten
        root = whiten @ np.linalg.inv(np.linalg.cholesky(left)).T
        multiple = 1 / np.linalg.eigvalsh(root.T @ (error - others) @ root)[-1]
        alone = np.count_nonzero(groups == groups[column]) == 1
    else:
        multiple = 1 / values[-1]
        alone = False
    stated, limit = restate(column, float(multiple))
    company = "" if alone else ", with other columns' errors reduced in proportion"
    cause = (
        "Check that a standard deviation was not squared twice, and that X was not scaled after "
        "the error was stated."
    )
    if error[column, column] < design.spread[column] ** 2:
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
