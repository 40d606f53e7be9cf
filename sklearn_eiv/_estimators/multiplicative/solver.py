"""Hwang (1986): the terms are observed as ``Z = X * U``, with ``E[U] = 1`` and ``M = E[UU']``.

The estimator (2.11) is the corrected solver with ``S = (Z'Z / n) * F`` elementwise, where
``F = 1 - 1/M`` is the share of each second moment that is noise. Additive errors in other
columns (section 5) add their covariance to S.
"""

from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._solvers.corrected_moments import CorrectedFit, Shrinkage, solve_corrected
from ..._solvers.multiplicative_moments import centred_columns, noise_moment, restate_noise
from ..._utils.linalg import Array, is_diagonal
from .term_errors import TermErrors


def solve_multiplicative(
    design: Design, errors: TermErrors, shrinkage: Shrinkage
) -> tuple[CorrectedFit, Array]:
    """Return the estimate (2.11) and S."""
    error_moment = noise_moment(design, errors.share) + errors.additive
    xy_error = np.zeros(len(error_moment))
    restate = partial(restate_noise, errors.share, errors.additive)
    fit = solve_corrected(design, error_moment, xy_error, restate, shrinkage)
    fit.notes.extend(centred_columns(design, errors.share))
    return fit, error_moment


def noise_correction(Z: Array, coef: Array, share: Array) -> Array:
    """Return each row's contribution to ``S b``, which is ``z * ((z * b) @ F)``."""
    if is_diagonal(share):
        return Z * (Z * (coef * share.diagonal()))
    return Z * ((Z * coef) @ share)
