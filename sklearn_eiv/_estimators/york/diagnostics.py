"""Checks that the data bound York's slopes, and that the stated errors suit the data."""

import numpy as np
from scipy import special

from ..._blocks.design import Design
from ..._solvers.corrected_moments import is_positive_definite
from ..._solvers.error_bars import Frame
from ..._utils.linalg import Array
from ..._utils.optimize import inverse_information
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .objective import normalise

_CHI2_95 = 3.84  # the 95% point of chi-square with one degree of freedom
# A relation of length 1 is steep if y's coefficient is at most this. That is a slope of about 5,
# with x and y in units of their spreads.
_STEEP_Y_COEF = 0.2


def vertical_warning() -> IdentificationWarning:
    """Return the warning for a best fit that is vertical."""
    message = (
        "The best fit is vertical: it gives y no part in the relation. The coefficients are the "
        "uncorrected ones, with no standard errors."
    )
    return IdentificationWarning(cite("slope-not-bounded", message))


def weak_warning() -> IdentificationWarning:
    """Return the warning for a fit that `is_weakly_identified`."""
    message = (
        "The errors could account for nearly all the spread of the noisy columns, so the data do "
        "not bound the slope at the 95% level. Do not rely on the estimate. Its standard errors "
        "are widened for this, and even they may be too small."
    )
    return IdentificationWarning(cite("slope-not-bounded", message))


def is_weakly_identified(design: Design, hessian: Array, is_absolute: bool) -> bool:
    """Tell whether Creasy's test would accept every slope in some direction.

    The Hessian is in the basis in which York's information is the identity. Its least eigenvalue is
    then the share of the estimated true values' spread that is real.
    """
    if design.rank == design.n_exact or design.dof <= 0 or not design.residual_root.any():
        return False
    share = float(np.linalg.eigvalsh(hessian)[0])
    if is_absolute:
        critical = _CHI2_95 / design.n
    else:
        critical = special.stdtrit(design.dof, 0.975) ** 2 / design.dof
    return bool(share**2 < 4 * (1 - share) * critical)


def check_nearly_vertical(
    frame: Frame, relation: Array, error_scale: float, hessian: Array
) -> list[Warning]:
    """Return a warning if the fit is steep, and y's coefficient does not differ from zero.

    ``hessian`` is half that of the chi-square, among relations of one length.
    """
    if abs(normalise(frame, relation)[-1]) > _STEEP_Y_COEF:
        return []
    if relation[-1] ** 2 > _CHI2_95 * error_scale * inverse_information(hessian)[-1, -1]:
        return []
    message = (
        "A vertical fit is nearly as good as this one, so the data do not bound the coefficients "
        "at the 95% level. Do not rely on the estimate or its standard errors."
    )
    return [IdentificationWarning(cite("slope-not-bounded", message))]


def check_error_size(design: Design, typical_error: Array) -> list[Warning]:
    """Return a warning if a typical row's errors exceed the variance of X in some direction.

    It is not an error, because York's line needs only the ratios of the errors.
    """
    if is_positive_definite(design, typical_error[:-1, :-1]):
        return []
    error_shares = typical_error.diagonal()[:-1] * (design.whiten**2).sum(axis=1)
    worst = design.names[int(error_shares.argmax())]
    message = (
        f"The stated errors use up the whole variance of column {worst!r}. Check that a standard "
        "deviation was not squared twice, and that X was not scaled after the error was stated. If "
        "only the errors' ratios are known, set absolute_errors=False."
    )
    return [ErrorModelWarning(cite("error-too-large", message))]
