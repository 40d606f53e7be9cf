"""From a design and its inner parameters to what users see, for every kind of estimator."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._blocks.design import Design, is_count, not_a_count
from .._blocks.rows import Rows
from .._covariance.clusters import few_clusters
from .._covariance.sandwich import least_squares_covariance
from .._covariance.satterthwaite import CovarianceEstimate
from .._utils.linalg import Array, quadratic_forms
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning, InputWarning

# Gives an inner covariance, or says why there is none. None if the fit is not identified.
Compute: TypeAlias = Callable[[], Array | CovarianceEstimate] | str | None

NOT_REQUESTED = "the model was fitted with cov_type=None. Fit again with a cov_type."
UNDETERMINED = "the data leave some parameter undetermined, or would without one of the rows."


def checked_covariance(
    design: Design,
    cov_type: str | None,
    compute: Compute,
    size: int,
    notes: list[Warning],
    failure: str = UNDETERMINED,
) -> CovarianceEstimate | str:
    """Compute a covariance if it is wanted and exists. What does not exist is NaN."""
    if cov_type is None:
        return NOT_REQUESTED
    if compute is not None:
        problem = not_a_count(design, "there are no standard errors")
        if problem is None:
            if not (design.clustered or is_count(design.n, design.moments.count)):
                notes.append(_not_counts(design))
            covariance = compute if isinstance(compute, str) else compute()
            if isinstance(covariance, str):
                return covariance
            found = (
                covariance
                if isinstance(covariance, CovarianceEstimate)
                else CovarianceEstimate(covariance)
            )
            if np.isfinite(found.matrix).all():
                notes.extend(few_clusters(found.clusters) or _nested(design, found))
                return found
            problem = IdentificationWarning(
                cite("no-standard-errors", f"There are no standard errors: {failure}")
            )
        notes.append(problem)
    return CovarianceEstimate(np.full((size, size), np.nan))


def _nested(design: Design, found: CovarianceEstimate) -> list[Warning]:
    message = (
        f"There are {found.clusters} clusters for {design.n_params} parameters. The plain sandwich "
        "gives far too small a standard error to a column that lies within one cluster, as its "
        "dummy does. cov_type='hc3' allows for that."
    )
    too_many = not design.leverage and found.tails is None and 0 < found.clusters <= design.n_params
    return [IdentificationWarning(cite("few-clusters", message))] * too_many


def _not_counts(design: Design) -> InputWarning:
    return InputWarning(
        cite(
            "weights-are-counts",
            f"sample_weight is read as counts, so standard errors are those of {design.n:.6g} "
            f"rows, not {design.moments.count}. These weights are not whole numbers. For survey "
            "weights, exposures or precisions set weight_type='sampling' where the estimator has "
            "it, or state precisions as y_error_std.",
        )
    )


def parameter_maps(design: Design) -> tuple[Array, Array]:
    """The Jacobian from inner parameters to the user's, and the null space of the latter."""
    jacobian, null = design.to_parameters(), design.null
    if not design.fit_intercept:
        return jacobian, null
    if not null.size:
        return jacobian, np.zeros((len(jacobian), 0))
    shift = -design.centre @ null
    # A constant column gets the coefficient 0, which leaves the intercept as it would be.
    constant = np.count_nonzero(null, axis=0) == 1
    rounding = 1e-9 * (np.abs(design.centre) + design.spread) @ np.abs(null)
    shift[constant | (np.abs(shift) <= rounding)] = 0
    return jacobian, np.vstack([shift, null])


def inner_parameters(design: Design, slopes: Array, level: Array | float = 0.0) -> Array:
    """Each target's inner parameters as a row."""
    return design.with_level(design.y_centre + level, slopes.T)


def naive_covariance(design: Design, rows: Rows | None) -> Array:
    """The inner covariance of least squares: HC1 if the rows are given, NaN if they are too few."""
    if design.dof > 0:
        return least_squares_covariance(design, rows)
    return np.full((len(design.y_centre) * design.n_params,) * 2, np.nan)


def naive_stderr(jacobian: Array, covariance: Array) -> Array:
    """The standard errors of the user's parameters, ``(targets, k)``."""
    k = jacobian.shape[1]
    blocks = [covariance[i : i + k, i : i + k] for i in range(0, len(covariance), k or 1)]
    return np.sqrt(np.abs([quadratic_forms(jacobian, block) for block in blocks]))


def common_statistics(
    design: Design, cov_type: str | None, found: CovarianceEstimate | str
) -> dict[str, float | str | None]:
    """The figures that open every summary's footer."""
    count = 0 if isinstance(found, str) else found.clusters
    details = ["sampling weights"] * design.sampling + [f"{count} clusters"] * bool(count)
    used = f"{cov_type} ({', '.join(details)})" if details and cov_type else cov_type
    return {"Observations": f"{design.n:.12g}", "Covariance": used}
