"""The covariance of the scatter model's inner parameters, by the delta method."""

from functools import partial

import numpy as np

from ..._blocks.rows import Block
from ..._covariance.sandwich import influence_sandwich
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.error_bars import precisions
from ..._utils.linalg import Array
from ..._utils.optimize import inverse_information
from .likelihood import Likelihood, row_scores
from .solver import regression


def scatter_covariance(
    likelihood: Likelihood, point: Array, robust: bool
) -> tuple[CovarianceEstimate, float]:
    """Return the covariance, and the sandwich's factor on the scatter's standard error."""
    frame = likelihood.frame
    design = frame.design
    mean, root = likelihood.unpack(point)
    slopes = regression(root)
    inverse = inverse_information(likelihood.sums(point)[2])
    relation = np.append(-slopes, 1)
    # The derivatives of the coefficients in each of the likelihood's parameters.
    columns = []
    for change in np.eye(len(point)):
        d_mean, d_root = likelihood.unpack(change)
        d_slopes = np.linalg.solve(root[:-1, :-1].T, relation @ d_root[:, :-1])
        columns.append(np.append(d_mean @ relation - mean[:, :-1] @ d_slopes, d_slopes))
    jacobian = frame.y_scale * np.transpose(columns)
    if not robust or np.isnan(inverse).any():
        return CovarianceEstimate(jacobian @ inverse @ jacobian.T / design.dof), 1.0
    bread = np.vstack([jacobian @ inverse, inverse[-1]]) / design.n
    influence = partial(_influence, partial(row_scores, frame, mean, root), bread)
    line = np.append(-mean @ relation, relation)
    precision = partial(precisions, frame, line, point[-1] ** 2)
    sandwich = influence_sandwich(likelihood.rows, design, influence, precision, len(root) ** 2)
    widening = np.sqrt(sandwich.matrix[-1, -1] * design.dof / inverse[-1, -1]) if point[-1] else 1.0
    return sandwich.leading(-1), float(widening)


def _influence(scores: partial[Array], bread: Array, block: Block) -> Array:
    """Return each row's influence on the coefficients and on the scatter."""
    return scores(block) @ bread.T
