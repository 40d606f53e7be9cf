"""Berkson estimates that regress a square on its model mean.

The paper's methods regress y^2, whose mean is ``m^2 + W``:

- "moments" (section 2) fits a free polynomial of twice the degree, and reads s off one
  coefficient (2.8) and tau off the constant (2.5).
- "profile" (section 3) minimises ``S_n`` over s (3.2), and takes tau from (3.3).
- "irls" (section 4) repeats that with the weights 1/W (4.1) and 1/U (4.2).

"quasi" regresses the squared residual on W instead, which does not depend on the origin of y. Rows
are weighted by the variance of that square, and tau is kept from going below zero.

Each criterion is a polynomial in s, so its global minimum is found among the roots of another.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.rows import Block, Rows, factor_of_rows
from ..._utils.linalg import Array, invert_triangular, psd_inverse
from .curve import Curve, Estimate, RowMoments
from .polynomials import stationary_points, unstandardising


@dataclass(frozen=True)
class Solution:
    """An estimate, and how the iteration went."""

    estimate: Estimate
    n_iter: int = 1
    converged: bool = True


def least_squares(curve: Curve, x_variance: float = 0.0) -> Estimate:
    """The unweighted fit of the mean at a setting."""
    design = curve.design
    inner = np.append(0.0, design.least_squares[:, 0])
    return Estimate(inner, x_variance, float(design.residual_moment[0, 0]))


def _excess_square(at: RowMoments) -> Array:
    """``y^2 - m^2``, without the cancellation."""
    return at.residual * (2 * at.mean + at.residual)


def _features(at: RowMoments, response: Array) -> Array:
    """A constant, the coefficient of each power of s in W, and a response."""
    return np.concatenate([at.powers[:1], at.squares, response[None]])


def _candidates(gram: Array, level: Array, known: float | None) -> tuple[Array, Array, Array]:
    """Possible minima in s of the sum of squares of ``response - W``, with their tau and sum.

    ``gram`` is over `_features`, and tau is ``level`` times the features' coefficients.
    """
    size = len(gram) - 1
    # Columns are powers of s; rows are the coefficients of the features.
    residual = np.zeros((size + 1, size))
    residual[-1, 0], residual[1:-1, 1:] = 1, -np.eye(size - 1)
    residual[0] = -level @ residual
    form = residual.T @ gram @ residual
    criterion = np.bincount((np.arange(size) + np.arange(size)[:, None]).ravel(), form.ravel())
    points = stationary_points(criterion) if known is None else np.array([known])
    with np.errstate(over="ignore", invalid="ignore"):
        powers = points[:, None] ** np.arange(len(criterion))
        return (
            points,
            -powers[:, :size] @ residual[0],
            np.nan_to_num(powers @ criterion, nan=np.inf),
        )


def _square_sums(
    curve: Curve, estimate: Estimate, weights_at: Estimate | None, block: Block
) -> tuple[Array, Array]:
    at = RowMoments(curve, estimate, block)
    features, weight = _features(at, _excess_square(at)), at.counts
    if weights_at is not None:
        weight = weight / RowMoments(curve, weights_at, block).variance_of_square
    return (features * weight) @ features.T, np.append(
        features @ at.counts, at.residual**2 @ at.counts
    )


def _profile(
    rows: Rows, curve: Curve, estimate: Estimate, known: float | None, weights_at: Estimate | None
) -> Estimate:
    """Minimise (3.2) or (4.2), which centre on unweighted means, and apply (3.3)."""
    gram, sums = rows.sum(partial(_square_sums, curve, estimate, weights_at))
    means = sums / sums[0]
    points, _, values = _candidates(gram, means[:-1], known)
    s = float(points[values.argmin()])
    tau = means[-1] - means[1:-2] @ s ** np.arange(1, curve.degree + 1)
    return Estimate(estimate.inner, s, max(float(tau), 0.0))


def solve_profile(rows: Rows, curve: Curve, known: float | None) -> Solution:
    """Section 3."""
    return Solution(_profile(rows, curve, least_squares(curve), known, None))


def _weighted_mean_sums(at: RowMoments) -> tuple[Array, Array]:
    weighted = at.z * (at.counts / at.variance)
    return weighted @ at.z.T, weighted @ at.residual


def _mean_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array]:
    return _weighted_mean_sums(RowMoments(curve, estimate, block))


def solve_irls(
    rows: Rows, curve: Curve, known: float | None, max_iter: int, tol: float
) -> Solution:
    """Section 4, steps 1 to 5. The unweighted start is iteration 1, as in the paper's tables."""
    estimate = solve_profile(rows, curve, known).estimate
    for iteration in range(2, max_iter + 1):
        information, score = rows.sum(partial(_mean_sums, curve, estimate))
        moved = replace(estimate, inner=estimate.inner + psd_inverse(information) @ score)
        previous, estimate = estimate, _profile(rows, curve, moved, known, estimate)
        if np.abs(_vector(estimate) - _vector(previous)) @ _metric(curve, estimate) <= tol:
            return Solution(estimate, iteration)
    return Solution(estimate, max_iter, converged=False)


def _vector(estimate: Estimate) -> Array:
    return np.append(estimate.inner, [estimate.x_variance, estimate.y_variance])


def _metric(curve: Curve, estimate: Estimate) -> Array:
    """One over a natural unit of each parameter."""
    total = curve.design.residual_moment[0, 0]
    per_setting = max(estimate.x_variance, total / curve.design.moments.covariance[-1, -1])
    return 1 / np.append(np.full(len(estimate.inner), np.sqrt(total)), [per_setting, total])


def _quasi_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array, Array]:
    at = RowMoments(curve, estimate, block)
    features = _features(at, at.residual**2)
    weight = at.counts / at.variance_of_squared_residual
    return *_weighted_mean_sums(at), (features * weight) @ features.T


def _quasi_step(rows: Rows, curve: Curve, estimate: Estimate, known: float | None) -> Estimate:
    information, score, gram = rows.sum(partial(_quasi_sums, curve, estimate))
    s, tau, values = _candidates(gram, gram[0] / gram[0, 0], known)
    if tau[values.argmin()] < 0:
        edge = _candidates(gram, np.zeros(len(gram)), known)
        s, tau, values = (
            np.append(own[tau >= 0], other)
            for own, other in zip((s, tau, values), edge, strict=True)
        )
    best = values.argmin()
    inner = estimate.inner + psd_inverse(information) @ score
    return Estimate(inner, float(s[best]), abs(float(tau[best])))


def solve_quasi(
    rows: Rows, curve: Curve, known: float | None, max_iter: int, tol: float
) -> Solution:
    """Reweight to a fixed point, with Anderson's acceleration, which also damps cycles."""
    estimate = least_squares(curve)
    # Start with half the scatter on the setting: equal weights would let steep rows decide.
    slope = curve.to_polynomial[1:] @ estimate.inner
    start = (
        min(estimate.y_variance / 2 / max(slope @ slope, 1e-300), 0.25) if known is None else known
    )
    estimate = Estimate(estimate.inner, start, estimate.y_variance / 2)
    metric = _metric(curve, estimate)
    images: list[Array] = []
    gaps: list[Array] = []
    damping = 1.0
    for iteration in range(1, max_iter + 1):
        image = _quasi_step(rows, curve, estimate, known)
        gap = (_vector(image) - _vector(estimate)) * metric
        size = np.abs(gap).max()
        if size <= tol:
            return Solution(image, iteration)
        if gaps and size > np.abs(gaps[-1]).max():
            images, gaps, damping = [], [], max(0.7 * damping, 0.2)
        images, gaps = [*images[-3:], _vector(image)], [*gaps[-3:], gap]
        point = images[-1] - (1 - damping) * gap / metric
        if len(gaps) > 1 and size < 0.3:
            mix = np.linalg.lstsq(np.diff(gaps, axis=0).T, gap, rcond=1e-10)[0]
            mixed = images[-1] - mix @ np.diff(images, axis=0)
            point = point if (mixed[-2:] < 0).any() else mixed
        estimate = Estimate(
            point[:-2], float(point[-2]) if known is None else known, float(point[-1])
        )
    return Solution(image, max_iter, converged=False)


def high_powers(at: RowMoments) -> Array:
    """Powers of t up to twice the degree."""
    return np.concatenate([at.powers, at.powers[1:] * at.powers[-1]])


def _moment_rows(curve: Curve, estimate: Estimate, block: Block) -> Array:
    at = RowMoments(curve, estimate, block)
    return (
        np.concatenate([high_powers(at), at.squares, [_excess_square(at)]]) * np.sqrt(at.counts)
    ).T


def solve_moments(
    rows: Rows, curve: Curve, known: float | None, origin: float
) -> tuple[Solution, Array]:
    """Section 2, with the polynomial of y^2 expanded about ``t = origin``.

    Also return the two combinations of `high_powers` whose sums with ``y^2 - m^2 - W`` are zero.
    """
    estimate, size = least_squares(curve), 2 * curve.degree + 1
    factor = factor_of_rows(rows, partial(_moment_rows, curve, estimate))
    inverse = invert_triangular(factor[:size, :size])
    # Rows give the coefficient 2p - 2 and the constant, of a polynomial in t - origin.
    picks = unstandardising(size - 1, -origin, 1.0)[[size - 3, 0]] @ inverse
    high, constant = picks @ factor[:size, size:]
    # Only the first power of s reaches degree 2p - 2, with the coefficient p^2 beta_p^2 (2.8).
    s = known if known is not None else max(float(high[-1] / high[0]), 0.0) if high[0] > 0 else 0.0
    tau = constant[-1] - constant[:-1] @ s ** np.arange(1, curve.degree + 1)
    return Solution(Estimate(estimate.inner, s, max(float(tau), 0.0))), picks @ inverse.T
