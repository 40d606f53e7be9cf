"""Fitting the mixture of experts through the noise, and blending mixtures of several sizes.

Each step is Fisher scoring with a component's mean precision. With constant errors that is the
closed M step: weighted least squares, then ``S = residual covariance - V``. With per-row errors it
converges in about as few steps, where the usual deconvolution step takes hundreds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.linalg import Array
from .mixture import Experts, Posterior, Readings, normalised

SEARCH_ROWS = 4500  # the number of components is chosen on this many rows
FIT_ROWS = 20_000  # more rows hardly improve a mixture
_MAX_COMPONENTS = 16
_ROWS_PER_COMPONENT = 40  # a mixture is not split further on fewer training rows
_FLOOR = 0.1  # of a component's variance in any direction, where the error's is about 1
_RIDGE = 5.0  # rows' worth of shrinkage of a component's slopes towards the single expert's
_LEAST_SHARE = 0.1  # a mixture with less of the blend is not worth its time
_TOL = 1e-3  # the gain in mean log-likelihood at which steps stop


class _Sums(NamedTuple):
    """Each component's sums over the rows, weighted by their membership of it."""

    gram: Array  # of c c'
    cross: Array  # of u c'
    squares: Array  # of u u'
    precision: Array  # of P
    diagonal_squares: Array  # of diag(P)^2


def fit_mixture(rows: Readings, size: int | None, rng: np.random.Generator) -> list[Experts]:
    """Fit ``size`` components, or else a blend of 1, 2, 4, ... by held-out likelihood."""
    order = rng.permutation(np.flatnonzero(rows.weight))
    rows = rows.take(order if size == 1 else order[:FIT_ROWS])
    rows = replace(rows, weight=rows.weight / rows.weight.mean())
    single = _fit_single(rows)
    if size is not None:
        experts = single
        while len(experts.gate) < size:
            n_splits = min(size - len(experts.gate), len(experts.gate))
            experts = _split(experts, single, rows, n_splits)
        return [experts]

    n_search = min(len(rows), SEARCH_ROWS)
    held_out = rows.take(slice(n_search // 3))
    train = rows.take(slice(n_search // 3, n_search))
    if len(train) < _ROWS_PER_COMPONENT:
        return [single]
    candidates, log_densities = _double_while_it_helps(train, held_out)
    shares = _blend_shares(log_densities, held_out.weight)
    blend = []
    for candidate, share in zip(candidates, shares.tolist(), strict=True):
        if share:
            refitted = single if len(candidate.gate) == 1 else _improve(candidate, single, rows, 6)
            blend.append(replace(refitted, share=share))
    return blend


def _double_while_it_helps(train: Readings, held_out: Readings) -> tuple[list[Experts], Array]:
    """Return mixtures of 1, 2, 4, ... components, and their log densities of the held-out rows."""
    candidates = [_fit_single(train)]
    log_densities = [_log_density(candidates[0], held_out)]
    size = 1
    while size < _MAX_COMPONENTS and len(train) >= _ROWS_PER_COMPONENT * size:
        best = int(np.argmax(log_densities @ held_out.weight))
        doublings_without_gain = len(candidates) - 1 - best
        # The last doubling costs the most, so it is tried only if the one before it helped.
        if doublings_without_gain >= (1 if 2 * size == _MAX_COMPONENTS else 2):
            break
        candidates.append(_split(candidates[-1], candidates[0], train, size))
        log_densities.append(_log_density(candidates[-1], held_out))
        size *= 2
    return candidates, np.array(log_densities)


def _log_density(experts: Experts, rows: Readings) -> Array:
    blocks = rows.blocks(len(experts.gate))
    return np.concatenate([Posterior([experts], block).log_density for _, block in blocks])


def _blend_shares(log_densities: Array, weight: Array) -> Array:
    """Return the blend of highest likelihood, without the mixtures that add little."""
    densities = normalised(log_densities)[0]
    shares = np.ones(len(log_densities))
    for _ in range(50):  # steps of EM
        shares = shares * (densities @ (weight / (shares @ densities)))
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    return shares / shares.sum()


def _fit_single(rows: Readings) -> Experts:
    """Return one expert, fitted from a start that is too wide."""
    q = len(rows.w)
    d = len(rows.c)
    spread = np.diag(rows.w**2 @ rows.weight / len(rows) + 1)
    start = Experts(np.zeros((1, d)), np.zeros((1, q, d)), spread[None])
    # With constant errors the first step is exact.
    return _improve(start, None, rows, 1 if rows.variance is None else 30)


def _split(experts: Experts, single: Experts, rows: Readings, n_splits: int) -> Experts:
    """Split the heaviest components across the longest axes of their rows, and fit again."""
    posteriors = [Posterior([experts], block) for _, block in rows.blocks(len(experts.gate))]
    membership = np.hstack([posterior.membership for posterior in posteriors])
    values = np.hstack([posterior.expected(np.zeros(len(rows.w))) for posterior in posteriors])
    values /= values.std(axis=1, keepdims=True) + 1e-12
    heaviest = np.argsort(-membership @ rows.weight)[:n_splits]
    halves = []
    for k in heaviest:
        weight = membership[k] * rows.weight
        centred = values - (values @ weight / weight.sum())[:, None]
        axis = np.linalg.eigh((centred * weight) @ centred.T)[1][:, -1]
        halves.append(membership[k] * np.where(axis @ centred > 0, 0.99, 0.01))
        membership[k] -= halves[-1]
    parents = np.append(np.arange(len(membership)), heaviest)
    experts = Experts(experts.gate[parents], experts.slopes[parents], experts.spread[parents])
    return _improve(experts, single, rows, 25, np.vstack([membership, halves]))


def _improve(
    experts: Experts, single: Experts | None, rows: Readings, steps: int, start: Array | None = None
) -> Experts:
    """Return the mixture after some steps. ``start`` gives the memberships for the first."""
    weighted = rows.c * rows.weight
    # Boehning's bound on the curvature makes each step of the gate an ascent.
    bound = np.linalg.inv(weighted @ rows.c.T / 2 + np.eye(len(rows.c)))
    previous = experts
    previous_likelihood = -np.inf
    for step in range(steps):
        sums, membership, likelihood = _expectations(experts, rows, start if step == 0 else None)
        if step > 3 and likelihood < previous_likelihood + _TOL:
            return experts if likelihood > previous_likelihood else previous
        previous = experts
        previous_likelihood = likelihood
        gate = experts.gate
        if len(gate) > 1:
            for _ in range(3):
                gradient = (membership - normalised(gate @ rows.c)[0]) @ weighted.T - gate
                gate = gate + gradient @ bound
        experts = Experts(gate, *_scoring_step(experts, single, sums))
    return experts


def _expectations(
    experts: Experts, rows: Readings, given: Array | None
) -> tuple[_Sums, Array, float]:
    """Return each component's sums, the rows' memberships, and the mean log-likelihood."""
    membership = np.empty((len(experts.gate), len(rows)))
    log_likelihood = 0.0
    sums = _Sums(*[np.zeros(1)] * len(_Sums._fields))
    for where, block in rows.blocks(len(experts.gate)):
        posterior = Posterior([experts], block)
        membership[:, where] = posterior.membership if given is None else given[:, where]
        weight = membership[:, where] * block.weight
        pull = posterior.pull * weight[:, None]
        block_sums = _Sums(
            (block.c * weight[:, None]) @ block.c.T,
            pull @ block.c.T,
            pull @ posterior.pull.swapaxes(1, 2),
            *posterior.precision.totals(weight),
        )
        sums = _Sums(*map(np.add, sums, block_sums))
        log_likelihood += float(posterior.log_density @ block.weight)
    return sums, membership, log_likelihood / len(rows)


def _scoring_step(experts: Experts, single: Experts | None, sums: _Sums) -> tuple[Array, Array]:
    """Return the components' new slopes and covariances."""
    gram = sums.gram
    count = gram[:, :1, :1]
    q, d = sums.cross.shape[1:]
    # This small addition serves a column that is empty in all the rows of a component.
    precision = sums.precision + 1e-3 / np.einsum("kii->ki", experts.spread)[:, None] * np.eye(q)
    total_covariance = np.linalg.inv(precision / (count + 1e-3))
    # Uneven precisions curve the likelihood more than their mean does, so the step is cut.
    unevenness = count[:, 0] * sums.diagonal_squares / np.einsum("kii->ki", precision) ** 2
    step_size = 1 / np.maximum(unevenness.max(axis=1), 1)[:, None, None]

    ridge = np.append(1e-3, np.full(d - 1, 0.1 if single is None else _RIDGE))
    prior_slopes = 0 if single is None else single.slopes
    inverse = np.linalg.inv(gram + np.diag(ridge))
    cross = total_covariance @ sums.cross
    change = (cross + (prior_slopes - experts.slopes) * ridge) @ inverse

    # The excess is the residuals' sum of squares after that change, less what the model expects.
    mixed = change @ cross.swapaxes(1, 2)
    excess = (
        total_covariance @ sums.squares @ total_covariance
        - mixed
        - mixed.swapaxes(1, 2)
        + change @ gram @ change.swapaxes(1, 2)
    )
    used_by_slopes = np.einsum("kij,kji->k", gram, inverse)[:, None, None]
    excess -= total_covariance * np.maximum(count - used_by_slopes, 0)
    spread = experts.spread + step_size * excess / np.maximum(count, 1)
    if single is not None:
        spread = (count * spread + single.spread) / (count + 1)
    variances, axes = np.linalg.eigh(spread)
    spread = (axes * np.maximum(variances, _FLOOR)[:, None]) @ axes.swapaxes(1, 2)
    return experts.slopes + step_size * change, spread
