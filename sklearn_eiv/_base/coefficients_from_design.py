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
CovarianceSource: TypeAlias = Callable[[], Array | CovarianceEstimate] | str | None

NOT_REQUESTED = "the model was fitted with cov_type=None. Fit again with a cov_type."
UNDETERMINED = "the data leave some parameter undetermined, or would without one of the rows."
_SHIFT_TOLERANCE = 1e-9  # a smaller relative change of the intercept is only rounding


def checked_covariance(
    design: Design,
    cov_type: str | None,
    compute: CovarianceSource,
    size: int,
    notes: list[Warning],
    failure: str = UNDETERMINED,
) -> CovarianceEstimate | str:
    """Return the inner covariance, or the reason that there is none. Warnings go to ``notes``.

    A covariance that is wanted, but that these data do not determine, is NaN.
    """
    if cov_type is None:
        return NOT_REQUESTED
    if compute is None:
        return _undefined(size)
    too_few_rows = not_a_count(design, "there are no standard errors")
    if too_few_rows is not None:
        notes.append(too_few_rows)
        return _undefined(size)
    if not (design.clustered or is_count(design.n, design.moments.count)):
        notes.append(_weights_are_not_counts(design))

    estimate = compute if isinstance(compute, str) else compute()
    if isinstance(estimate, str):
        return estimate
    if not isinstance(estimate, CovarianceEstimate):
        estimate = CovarianceEstimate(estimate)
    if not np.isfinite(estimate.matrix).all():
        message = f"There are no standard errors: {failure}"
        notes.append(IdentificationWarning(cite("no-standard-errors", message)))
        return _undefined(size)
    notes.extend(few_clusters(estimate.clusters) or _check_clusters_per_parameter(design, estimate))
    return estimate


def _undefined(size: int) -> CovarianceEstimate:
    return CovarianceEstimate(np.full((size, size), np.nan))


def _check_clusters_per_parameter(design: Design, estimate: CovarianceEstimate) -> list[Warning]:
    """Return a warning if the plain sandwich has no more clusters than parameters."""
    is_plain = not design.leverage and estimate.tails is None
    if not (is_plain and 0 < estimate.clusters <= design.n_params):
        return []
    message = (
        f"There are {estimate.clusters} clusters for {design.n_params} parameters. The plain "
        "sandwich gives far too small a standard error to a column that lies within one cluster, "
        "as its dummy does. cov_type='hc3' allows for that."
    )
    return [IdentificationWarning(cite("few-clusters", message))]


def _weights_are_not_counts(design: Design) -> InputWarning:
    """Return the warning for weights that are read as counts, and do not look like them."""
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
    """Return the Jacobian from inner parameters to the user's, and the latter's null space."""
    jacobian = design.to_parameters()
    null = design.null
    if not design.fit_intercept:
        return jacobian, null
    if not null.size:
        return jacobian, np.zeros((len(jacobian), 0))
    shift = -design.centre @ null  # how far the intercept moves along each null direction
    # A constant column gets the coefficient 0, which leaves the intercept as it would be.
    constant = np.count_nonzero(null, axis=0) == 1
    rounding = _SHIFT_TOLERANCE * (np.abs(design.centre) + design.spread) @ np.abs(null)
    shift[constant | (np.abs(shift) <= rounding)] = 0
    return jacobian, np.vstack([shift, null])


def inner_parameters(design: Design, slopes: Array, level: Array | float = 0.0) -> Array:
    """Return each target's inner parameters as a row."""
    return design.with_level(design.y_centre + level, slopes.T)


def naive_covariance(design: Design, rows: Rows | None) -> Array:
    """Return the inner covariance of least squares: HC1 if rows are given, NaN if too few."""
    if design.dof > 0:
        return least_squares_covariance(design, rows)
    return np.full((len(design.y_centre) * design.n_params,) * 2, np.nan)


def naive_stderr(jacobian: Array, covariance: Array) -> Array:
    """Return the standard errors of the user's parameters, ``(targets, k)``."""
    k = jacobian.shape[1]
    blocks = [covariance[i : i + k, i : i + k] for i in range(0, len(covariance), k or 1)]
    return np.sqrt(np.abs([quadratic_forms(jacobian, block) for block in blocks]))


def common_statistics(
    design: Design, cov_type: str | None, estimate: CovarianceEstimate | str
) -> dict[str, float | str | None]:
    """Return the figures that open every summary's footer."""
    details = []
    if design.sampling:
        details.append("sampling weights")
    if not isinstance(estimate, str) and estimate.clusters:
        details.append(f"{estimate.clusters} clusters")
    described = f"{cov_type} ({', '.join(details)})" if details and cov_type else cov_type
    return {"Observations": f"{design.n:.12g}", "Covariance": described}
