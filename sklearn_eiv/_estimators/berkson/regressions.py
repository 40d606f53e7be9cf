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

# "quasi" starts s no higher than this share of the settings' variance.
_MAX_START_VARIANCE = 0.25
# Anderson's acceleration mixes this many of the latest steps. It extrapolates linearly, so it waits
# until a step is below _ANDERSON_REACH in the parameters' natural units.
_ANDERSON_MEMORY = 4
_ANDERSON_REACH = 0.3
# Whenever a step is longer than the last, later steps are shortened by this factor, to a limit.
_DAMPING_FACTOR = 0.7
_MIN_DAMPING = 0.2


@dataclass(frozen=True)
class Solution:
    """An estimate, and how the iteration went."""

    estimate: Estimate
    n_iter: int = 1
    converged: bool = True


def least_squares(curve: Curve, x_variance: float = 0.0) -> Estimate:
    """Return the unweighted fit of the mean at a setting, with all the scatter put down to y."""
    design = curve.design
    inner = np.append(0.0, design.least_squares[:, 0])
    return Estimate(inner, x_variance, float(design.residual_moment[0, 0]))


def _excess_square(model: RowMoments) -> Array:
    """Return ``y^2 - m^2``, without the cancellation."""
    return model.residual * (2 * model.mean + model.residual)


def _variance_terms(model: RowMoments, response: Array) -> Array:
    """Return a constant, the coefficient of each power of s in W, and a response, as rows."""
    return np.concatenate([model.powers[:1], model.squared_slopes, response[None]])


def _candidate_minima(
    gram: Array, means: Array, stated: float | None
) -> tuple[Array, Array, Array]:
    """Return the values of s that may minimise ``sum (response - W)^2``, with their tau and sum.

    ``gram`` holds the cross-products of the `_variance_terms`. At each s, tau is the mean of
    ``response - (W - tau)``, given those terms' ``means``. Means of zero hold tau at zero.
    """
    size = len(gram) - 1
    # This is response - W, with a row for each of the terms and a column for each power of s.
    residual = np.zeros((size + 1, size))
    residual[-1, 0] = 1
    residual[1:-1, 1:] = -np.eye(size - 1)
    residual[0] = -means @ residual
    # Entry (i, j) of the quadratic form multiplies s^(i + j).
    form = residual.T @ gram @ residual
    exponents = np.arange(size) + np.arange(size)[:, None]
    criterion = np.bincount(exponents.ravel(), form.ravel())
    s = stationary_points(criterion) if stated is None else np.array([stated])
    with np.errstate(over="ignore", invalid="ignore"):
        powers = s[:, None] ** np.arange(len(criterion))
        tau = -powers[:, :size] @ residual[0]
        return s, tau, np.nan_to_num(powers @ criterion, nan=np.inf)


def solve_profile(rows: Rows, curve: Curve, stated: float | None) -> Solution:
    """Return the estimate of section 3: least squares for m, and then for s."""
    return Solution(_profile_variances(rows, curve, least_squares(curve), stated, None))


def _profile_variances(
    rows: Rows, curve: Curve, estimate: Estimate, stated: float | None, weights_at: Estimate | None
) -> Estimate:
    """Return the estimate with s from (3.2), or from (4.2) if there are weights, and tau from
    (3.3).

    Both criteria centre on unweighted means.
    """
    gram, sums = rows.sum(partial(_profile_sums, curve, estimate, weights_at))
    means = sums / sums[0]
    candidates, _, criterion = _candidate_minima(gram, means[:-1], stated)
    s = float(candidates[criterion.argmin()])
    tau = means[-1] - means[1:-2] @ s ** np.arange(1, curve.degree + 1)
    return Estimate(estimate.inner, s, max(float(tau), 0.0))


def _profile_sums(
    curve: Curve, estimate: Estimate, weights_at: Estimate | None, block: Block
) -> tuple[Array, Array]:
    """Return the terms' weighted cross-products, and plain sums of them and of ``(y - m)^2``."""
    model = RowMoments(curve, estimate, block)
    terms = _variance_terms(model, _excess_square(model))
    weight = model.counts
    if weights_at is not None:
        weight = weight / RowMoments(curve, weights_at, block).variance_of_square
    sums = np.append(terms @ model.counts, model.residual**2 @ model.counts)
    return (terms * weight) @ terms.T, sums


def solve_irls(
    rows: Rows, curve: Curve, stated: float | None, max_iter: int, tol: float
) -> Solution:
    """Return the estimate of section 4, by its steps 1 to 5.

    The unweighted start is iteration 1, as in the paper's tables.
    """
    estimate = solve_profile(rows, curve, stated).estimate
    for iteration in range(2, max_iter + 1):
        previous = estimate
        information, score = rows.sum(partial(_mean_sums, curve, previous))
        new_mean = replace(previous, inner=previous.inner + psd_inverse(information) @ score)
        estimate = _profile_variances(rows, curve, new_mean, stated, previous)
        change = np.abs(_as_vector(estimate) - _as_vector(previous))
        if change @ _inverse_units(curve, estimate) <= tol:
            return Solution(estimate, iteration)
    return Solution(estimate, max_iter, converged=False)


def _information_and_score(model: RowMoments) -> tuple[Array, Array]:
    """Return the information and the score of the mean's parameters, with the weights 1/W."""
    weighted = model.z * (model.counts / model.variance)
    return weighted @ model.z.T, weighted @ model.residual


def _mean_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array]:
    return _information_and_score(RowMoments(curve, estimate, block))


def _as_vector(estimate: Estimate) -> Array:
    return np.append(estimate.inner, [estimate.x_variance, estimate.y_variance])


def _inverse_units(curve: Curve, estimate: Estimate) -> Array:
    """Return one over a natural unit of each parameter, in which its changes are measured."""
    scatter = curve.design.residual_moment[0, 0]
    unexplained_share = scatter / curve.design.moments.covariance[-1, -1]
    mean_units = np.full(len(estimate.inner), np.sqrt(scatter))
    return 1 / np.append(mean_units, [max(estimate.x_variance, unexplained_share), scatter])


def solve_quasi(
    rows: Rows, curve: Curve, stated: float | None, max_iter: int, tol: float
) -> Solution:
    """Return the fixed point of reweighting, by Anderson's acceleration, which damps cycles."""
    estimate = _quasi_start(curve, stated)
    inverse_units = _inverse_units(curve, estimate)
    updates: list[Array] = []  # the latest results of reweighting
    steps: list[Array] = []  # how far each of them moved, in natural units
    damping = 1.0
    for iteration in range(1, max_iter + 1):
        update = _quasi_update(rows, curve, estimate, stated)
        step = (_as_vector(update) - _as_vector(estimate)) * inverse_units
        step_size = np.abs(step).max()
        if step_size <= tol:
            return Solution(update, iteration)
        if steps and step_size > np.abs(steps[-1]).max():
            updates.clear()
            steps.clear()
            damping = max(_DAMPING_FACTOR * damping, _MIN_DAMPING)
        updates = [*updates, _as_vector(update)][-_ANDERSON_MEMORY:]
        steps = [*steps, step][-_ANDERSON_MEMORY:]

        point = updates[-1] - (1 - damping) * step / inverse_units
        if len(steps) > 1 and step_size < _ANDERSON_REACH:
            # Take the combination of the updates whose steps come nearest to cancelling.
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, step, rcond=1e-10)[0]
            accelerated = updates[-1] - mix @ np.diff(updates, axis=0)
            has_negative_variance = (accelerated[-2:] < 0).any()
            if not has_negative_variance:
                point = accelerated
        x_variance = float(point[-2]) if stated is None else stated
        estimate = Estimate(point[:-2], x_variance, float(point[-1]))
    return Solution(update, max_iter, converged=False)


def _quasi_start(curve: Curve, stated: float | None) -> Estimate:
    """Return least squares with half the scatter put down to the setting's error.

    With none of it there the weights would be equal, and the steep rows would decide.
    """
    estimate = least_squares(curve)
    half_scatter = estimate.y_variance / 2
    if stated is not None:
        return Estimate(estimate.inner, stated, half_scatter)
    coef = curve.to_polynomial[1:] @ estimate.inner
    x_variance = min(half_scatter / max(coef @ coef, 1e-300), _MAX_START_VARIANCE)
    return Estimate(estimate.inner, x_variance, half_scatter)


def _quasi_update(rows: Rows, curve: Curve, estimate: Estimate, stated: float | None) -> Estimate:
    """Return the mean and the variances refitted, with the weights that an estimate gives."""
    information, score, gram = rows.sum(partial(_quasi_sums, curve, estimate))
    s, tau, criterion = _candidate_minima(gram, gram[0] / gram[0, 0], stated)
    if tau[criterion.argmin()] < 0:
        # The constrained minimum is another stationary point, or lies on the edge tau = 0.
        edge_s, edge_tau, edge_criterion = _candidate_minima(gram, np.zeros(len(gram)), stated)
        allowed = tau >= 0
        s = np.append(s[allowed], edge_s)
        tau = np.append(tau[allowed], edge_tau)
        criterion = np.append(criterion[allowed], edge_criterion)
    best = criterion.argmin()
    inner = estimate.inner + psd_inverse(information) @ score
    # On the edge tau may be -0.0.
    return Estimate(inner, float(s[best]), abs(float(tau[best])))


def _quasi_sums(curve: Curve, estimate: Estimate, block: Block) -> tuple[Array, Array, Array]:
    """Return the mean's information and score, and the weighted cross-products for W."""
    model = RowMoments(curve, estimate, block)
    terms = _variance_terms(model, model.residual**2)
    weight = model.counts / model.variance_of_squared_residual
    return *_information_and_score(model), (terms * weight) @ terms.T


def solve_moments(
    rows: Rows, curve: Curve, stated: float | None, origin: float
) -> tuple[Solution, Array]:
    """Return the estimate of section 2, with the polynomial of y^2 expanded about ``t = origin``.

    Also return the two combinations of `high_powers` whose sums with ``y^2 - m^2 - W`` are zero.
    """
    estimate = least_squares(curve)
    size = 2 * curve.degree + 1
    # One triangular factor regresses each term of W, and y^2 - m^2, on the powers of t.
    factor = factor_of_rows(rows, partial(_moment_rows, curve, estimate))
    inverse = invert_triangular(factor[:size, :size])
    # For degree p, these rows give the coefficient 2p - 2 and the constant, in powers of t -
    # origin.
    to_coefficients = unstandardising(size - 1, -origin, 1.0)[[size - 3, 0]] @ inverse
    leading, constant = to_coefficients @ factor[:size, size:]
    if stated is not None:
        s = stated
    elif leading[0] > 0:
        # Only the first power of s reaches degree 2p - 2, with the coefficient p^2 beta_p^2 (2.8).
        s = max(float(leading[-1] / leading[0]), 0.0)
    else:
        s = 0.0
    tau = constant[-1] - constant[:-1] @ s ** np.arange(1, curve.degree + 1)
    solution = Solution(Estimate(estimate.inner, s, max(float(tau), 0.0)))
    return solution, to_coefficients @ inverse.T


def high_powers(model: RowMoments) -> Array:
    """Return the powers of t up to twice the degree, as rows."""
    return np.concatenate([model.powers, model.powers[1:] * model.powers[-1]])


def _moment_rows(curve: Curve, estimate: Estimate, block: Block) -> Array:
    """Return a block's weighted rows of `high_powers`, the terms of W, and ``y^2 - m^2``."""
    model = RowMoments(curve, estimate, block)
    columns = np.concatenate([high_powers(model), model.squared_slopes, [_excess_square(model)]])
    columns *= np.sqrt(model.counts)
    return columns.T
