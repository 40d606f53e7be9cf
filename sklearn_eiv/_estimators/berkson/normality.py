"""A check that the setting's errors are normal, which every method needs for the true curve.

The standardised residuals' mean sine and cosine, which show skewness and kurtosis, are held against
what the fitted model implies. Terms in u and u^2 take out what fitting the mean and variance does.
"""

from functools import partial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ..._blocks.rows import Block, Rows
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .curve import Curve, Estimate, RowMoments

_NODES, _WEIGHTS = hermite_e.hermegauss(16)
_ROWS = 2000  # or a tenth of all, if that is more
_LIMIT = 3.0  # standard errors


def not_normal(rows: Rows, curve: Curve, estimate: Estimate) -> list[Warning]:
    """A warning, if the residuals are more skewed or heavier in their tails than the model's."""
    stride = min(curve.design.moments.count // _ROWS + 1, 10)
    sums, squares, count = rows.sum(partial(_sums, curve, estimate, stride))
    skew, tails = sums / np.sqrt(np.maximum(squares - sums**2 / count, 1e-300))
    if count < 20 or (abs(skew) < _LIMIT and tails < _LIMIT):
        return []
    found = "skewed" if abs(skew) > tails else "heavy-tailed"
    message = (
        f"The residuals are too {found} for normal errors ({max(abs(skew), tails):.1f} standard "
        "errors). If it is the setting's errors that are not normal, the true curve and the two "
        "variances are biased, and their intervals too narrow. The mean at a setting is sound."
    )
    return [ErrorModelWarning(cite("berkson-variances", message))]


def _sums(
    curve: Curve, estimate: Estimate, stride: int, block: Block
) -> tuple[Array, Array, float]:
    at = RowMoments(curve, estimate, block.select(np.arange(0, len(block.X), stride)))
    std = np.sqrt(at.variance)
    basis = hermite_e.hermevander(_NODES, curve.degree)[:, 1:]
    basis *= np.sqrt(at.variance_powers / special.factorial(at.orders))
    u, deviation = at.residual / std, basis @ at.slopes / std
    weights, damping = _WEIGHTS / _WEIGHTS.sum(), np.exp(-at.y_variance / at.variance / 2)
    odd = np.sin(u) - damping * (weights @ np.sin(deviation)) - u * np.exp(-0.5)
    even = np.cos(u) - damping * (weights @ np.cos(deviation)) + (u * u - 1) * np.exp(-0.5) / 2
    # The setting's error shows where the curve is steep, and skews y as the slope's sign says.
    share = at.slopes[0] * np.sqrt(estimate.x_variance) / std
    features = np.array([odd * share**3, even * share**4])
    return features @ at.counts, features**2 @ at.counts, float(at.counts.sum())
