"""Warnings about what a Berkson fit cannot tell, and about errors that are not normal."""

from functools import partial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ..._blocks.rows import Block, Partition, Rows
from ..._utils.linalg import Array, psd_inverse
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from ...results import p_clause
from .curve import Curve, Estimate, RowMoments

# Only curvature separates the two variances, so a line must be rejected at this level.
_CURVATURE_LEVEL = 0.01

# The check of normality thins the rows to about this many, but keeps at least one in _MAX_STRIDE.
_NORMALITY_ROWS = 2000
_MAX_STRIDE = 10
_MIN_NORMALITY_ROWS = 20  # its statistics are normal only in large samples
# A standard normal statistic passes this, in either direction, with probability 0.003.
_MAX_NORMALITY_Z = 3.0
_NODES, _WEIGHTS = hermite_e.hermegauss(16)


def too_few_settings(
    rows: Rows, curve: Curve, method: str, stated: float | None
) -> IdentificationWarning | None:
    """Return a warning if the distinct settings are too few for the method's polynomial."""
    # "moments" also fits y^2, by a polynomial of twice the degree.
    fits_squares = method == "moments" and curve.degree > 1 and stated != 0
    if not fits_squares and not curve.design.null.size:
        return None
    needed = 2 * curve.degree + 1 if fits_squares else curve.degree + 1
    n_distinct = len(rows.reduce(partial(_distinct_settings, needed), np.union1d))
    if n_distinct >= needed:
        return None
    message = (
        f"Too few distinct settings: method={method!r} needs {needed} for degree {curve.degree}, "
        f"and there are {n_distinct}. The coefficients are the uncorrected minimum-norm ones, with "
        "no standard errors."
    )
    return IdentificationWarning(cite("too-few-rows", message))


def _distinct_settings(limit: int, rows: Partition) -> Array:
    """Return up to ``limit`` distinct settings, reading no more blocks than that takes."""
    distinct = np.empty(0)
    for block in rows.blocks():
        distinct = np.union1d(distinct, block.X[:, 0])[:limit]
        if len(distinct) == limit:
            break
    return distinct


def check_curvature(rows: Rows, curve: Curve, estimate: Estimate) -> list[Warning]:
    """Return a warning if a straight line fits as well as the curve."""
    pvalue = _curvature_pvalue(rows, curve, estimate)
    if pvalue > _CURVATURE_LEVEL:
        message = (
            "The curve is too flat to identify x_error_variance: a straight line fits too "
            f"({p_clause(pvalue)}), and on a line the two variances cannot be told apart. "
            "Do not rely on them or on the true curve; the mean at a setting is sound. "
            "State x_error_variance if you know it."
        )
        return [IdentificationWarning(cite("berkson-variances", message))]
    return []


def _curvature_pvalue(rows: Rows, curve: Curve, estimate: Estimate) -> float:
    """Return the p-value of a Wald test that the mean at a setting is a line.

    The sandwich keeps it valid whatever the true variance of y is.
    """
    design = curve.design
    if design.dof <= 0:
        return 0.0
    information, score, meat = rows.sum(partial(_curvature_sums, curve, estimate))
    inverse = psd_inverse(information)
    to_higher_powers = curve.to_polynomial[2:]
    # One scoring step takes any method's estimate to the fit with the weights 1/W.
    higher = to_higher_powers @ (estimate.inner + inverse @ score)
    bread = to_higher_powers @ inverse
    statistic = higher @ psd_inverse(bread @ meat @ bread.T) @ higher * design.dof / design.n
    return float(special.fdtrc(len(higher), design.dof, statistic / len(higher)))


def _curvature_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array, Array]:
    """Return a block's information, score and squared scores, for the fit with the weights 1/W."""
    model = RowMoments(curve, estimate, block)
    weighted = model.z / model.variance
    scores = weighted * model.residual
    information = (weighted * model.counts) @ model.z.T
    return information, scores @ model.counts, (scores * model.counts) @ scores.T


def check_boundary(names: list[str]) -> list[Warning]:
    """Return a warning for each of the named variances, which were estimated at 0."""
    notes: list[Warning] = []
    for name in names:
        message = (
            f"{name} is estimated at 0, on the boundary of its range, where a standard error "
            "does not give a valid interval for it."
        )
        notes.append(ErrorModelWarning(cite("berkson-variances", message)))
    return notes


def check_normality(rows: Rows, curve: Curve, estimate: Estimate) -> list[Warning]:
    """Return a warning if the residuals are more skewed or heavy-tailed than the model's.

    Every method needs normal errors of the setting for the true curve. The standardised residuals'
    mean sine and cosine, which show skewness and kurtosis, are compared with those that the fitted
    model implies.
    """
    stride = min(curve.design.moments.count // _NORMALITY_ROWS + 1, _MAX_STRIDE)
    sums, squares, count = rows.sum(partial(_normality_sums, curve, estimate, stride))
    skew_z, tails_z = sums / np.sqrt(np.maximum(squares - sums**2 / count, 1e-300))
    looks_normal = abs(skew_z) < _MAX_NORMALITY_Z and tails_z < _MAX_NORMALITY_Z
    if count < _MIN_NORMALITY_ROWS or looks_normal:
        return []
    shape = "skewed" if abs(skew_z) > tails_z else "heavy-tailed"
    message = (
        f"The residuals are too {shape} for normal errors ({max(abs(skew_z), tails_z):.1f} "
        "standard errors). If it is the setting's errors that are not normal, the true curve and "
        "the two variances are biased, and their intervals too narrow. The mean at a setting is "
        "sound."
    )
    return [ErrorModelWarning(cite("berkson-variances", message))]


def _normality_sums(
    curve: Curve, estimate: Estimate, stride: int, block: Block
) -> tuple[Array, Array, float]:
    """Return the sums of the rows' terms for skewness and tails, of their squares, and a count."""
    model = RowMoments(curve, estimate, block.select(np.arange(0, len(block.X), stride)))
    std = np.sqrt(model.variance)
    u = model.residual / std
    # The part of u that the setting's error makes, at Gauss nodes of that error.
    basis = hermite_e.hermevander(_NODES, curve.degree)[:, 1:]
    basis *= np.sqrt(model.variance_powers / special.factorial(model.orders))
    deviation = basis @ model.slopes / std
    weights = _WEIGHTS / _WEIGHTS.sum()
    # Adding a normal error of variance v multiplies a mean sine or cosine by exp(-v / 2).
    damping = np.exp(-model.y_variance / model.variance / 2)
    # The terms in u and u^2 take out what fitting the mean and the variance does.
    odd = np.sin(u) - damping * (weights @ np.sin(deviation)) - u * np.exp(-0.5)
    even = np.cos(u) - damping * (weights @ np.cos(deviation)) + (u * u - 1) * np.exp(-0.5) / 2
    # The setting's error shows where the curve is steep, and skews y as the slope's sign says.
    share = model.slopes[0] * np.sqrt(estimate.x_variance) / std
    terms = np.array([odd * share**3, even * share**4])
    return terms @ model.counts, terms**2 @ model.counts, float(model.counts.sum())
