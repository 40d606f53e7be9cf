"""What multiplicative noise does to second moments. ``share`` is ``1 - 1 / E[UU']``."""

import numpy as np

from .._blocks.design import Design
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning
from .corrected_moments import restate_variance


def noise_moment(design: Design, share: Array) -> Array:
    """Return S, the part of ``Z'Z / n`` that the factors contribute."""
    mean = design.moments.mean[:-1]
    return (design.moments.covariance[:-1, :-1] + np.outer(mean, mean)) * share


def centred_columns(design: Design, share: Array) -> list[Warning]:
    """A warning, if a column with multiplicative noise has had its mean taken out."""
    mean = design.moments.mean[:-1]
    factor = design.moments.factor[:, :-1]
    variance = np.einsum("ij,ij->j", factor, factor) / design.moments.weight
    centred = np.flatnonzero((share.diagonal() > 0) & (mean * mean < 1e-12 * variance))
    if not centred.size:
        return []
    return [
        ErrorModelWarning(
            cite(
                "processed-columns",
                f"Noisy column {design.names[centred[0]]!r} looks centred. Multiplicative noise is "
                "tied to the origin of X, so centring (by StandardScaler, say) makes the "
                "correction wrong. Fit the columns as they were recorded.",
            )
        )
    ]


def restate_noise(share: Array, additive: Array, column: int, multiple: float) -> tuple[str, str]:
    """A `Restate` for either kind of error, once the first two arguments are bound."""
    stated = share[column, column]
    if stated == 0:
        return restate_variance("x_error_variance", additive, column, multiple)
    largest = multiple * stated
    return (
        f"its noise variance is {stated / (1 - stated):.6g}",
        f"the largest value that would fit is just under {largest / (1 - largest):.6g}",
    )
