"""Warnings about a scatter that is estimated near zero."""

from functools import partial

import numpy as np
from scipy import special

from ..._blocks.rows import Block
from ..._solvers.error_bars import Frame, precisions
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .likelihood import Likelihood

_SMALL_CHI2_LEVEL = 1e-3  # the errors are overstated if so small a chi-square is this unlikely


def check_small_scatter(likelihood: Likelihood, relation: Array, std: float) -> list[Warning]:
    """Return a warning if the cause is a few very precise rows, or errors that are overstated."""
    design = likelihood.frame.design
    task = partial(_precision_sums, likelihood.frame, relation, std)
    chi2, total, squares, relative_total, relative_squares = likelihood.rows.sum(task)
    # Bars that are a share of the values are uneven only in absolute terms, which does no harm.
    effective_rows = max(total**2 / squares, relative_total**2 / (relative_squares + 1e-300))
    if effective_rows < min(design.n_params + 1, design.n / 4):
        message = (
            "The scatter is estimated near 0 because the relation passes through a few rows that "
            "are far more precise than the rest. The estimate is biased and the intervals are too "
            "narrow. Check those rows' error bars, or use AdditiveEIVRegressor."
        )
        return [IdentificationWarning(cite("uneven-error-bars", message))]
    if std == 0 and design.dof > 0 and special.chdtr(design.dof, chi2) < _SMALL_CHI2_LEVEL:
        message = (
            "The scatter is estimated at 0, and the stated errors explain more scatter than the "
            f"data have (reduced chi-square {chi2 / design.dof:.3g}). They may be overstated."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    return []


def _precision_sums(frame: Frame, relation: Array, std: float, block: Block) -> Array:
    """Return chi-square, and the sums of the absolute and relative precisions and their squares."""
    precision = precisions(frame, relation, std**2, block)
    residual = relation @ frame.inner(frame.centred(block))
    relative = precision * (block.y[:, 0] / frame.y_scale) ** 2
    terms = [precision * residual**2, precision, precision**2, relative, relative**2]
    return np.array(terms) @ block.counts
