"""Fitting the mixture of experts through the noise, and blending mixtures of several sizes.

Each step is Fisher scoring with a component's mean precision. With constant errors that is the
closed M step: weighted least squares, then ``S = residual covariance - V``. With per-row errors it
converges in about as few steps, where the usual deconvolution step takes hundreds.
"""

from dataclasses import replace

import numpy as np

from ..._utils.linalg import Array
from .mixture import Experts, Posterior, Readings, normalised

SEARCH_ROWS = 4500
FIT_ROWS = 20_000
_FLOOR = 0.1  # of a component's variance in any direction, where the error's is about 1
_RIDGE = 5.0  # rows' worth of shrinkage of a component's slopes towards the single expert's
_LEAST_SHARE = 0.1
_TOL = 1e-3  # the gain in mean log-likelihood at which steps stop


def fit_mixture(rows: Readings, size: int | None, rng: np.random.Generator) -> list[Experts]:
    """Fit ``size`` components, or else a blend of 1, 2, 4, ... by held-out likelihood."""
    order = rng.permutation(np.flatnonzero(rows.weight))
    rows = rows.take(order if size == 1 else order[:FIT_ROWS])
    rows = replace(rows, weight=rows.weight / rows.weight.mean())
    single = _single(rows)
    if size is not None:
        experts = single
        while len(experts.gate) < size:
            experts = _grown(
                experts, single, rows, min(size - len(experts.gate), len(experts.gate))
            )
        return [experts]
    count = min(len(rows), SEARCH_ROWS)
    held, train = rows.take(slice(count // 3)), rows.take(slice(count // 3, count))
    if len(train) < 40:
        return [single]
    sizes = [_single(train)]
    densities = [_log_density(sizes[0], held)]
    while (k := len(sizes[-1].gate)) < 16 and len(train) >= 40 * k:
        best = int(np.argmax(densities @ held.weight))
        if len(sizes) - 1 - best >= (1 if k == 8 else 2):
            break
        sizes.append(_grown(sizes[-1], sizes[0], train, k))
        densities.append(_log_density(sizes[-1], held))
    shares = _shares(np.array(densities), held.weight)
    return [
        replace(single if len(own.gate) == 1 else _improved(own, single, rows, 6), share=share)
        for own, share in zip(sizes, shares.tolist(), strict=True)
        if share
    ]


def _log_density(experts: Experts, rows: Readings) -> Array:
    blocks = rows.blocks(len(experts.gate))
    return np.concatenate([Posterior([experts], block).log_density for _, block in blocks])


def _shares(log_densities: Array, weight: Array) -> Array:
    """The blend of highest likelihood, without the mixtures that add little."""
    densities, shares = normalised(log_densities)[0], np.ones(len(log_densities))
    for _ in range(50):
        shares = shares * (densities @ (weight / (shares @ densities)))
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    return shares / shares.sum()


def _single(rows: Readings) -> Experts:
    """One expert, from a start that is too wide."""
    (q, n), d = rows.w.shape, len(rows.c)
    spread = np.diag(rows.w**2 @ rows.weight / n + 1)
    start = Experts(np.zeros((1, d)), np.zeros((1, q, d)), spread[None])
    return _improved(start, None, rows, 1 if rows.variance is None else 30)


def _grown(experts: Experts, single: Experts, rows: Readings, count: int) -> Experts:
    """Split the heaviest components across the longest axes of their rows, and fit again."""
    parts = [Posterior([experts], block) for _, block in rows.blocks(len(experts.gate))]
    chance = np.hstack([part.chance for part in parts])
    values = np.hstack([part.expected(np.zeros(len(rows.w))) for part in parts])
    values /= values.std(axis=1, keepdims=True) + 1e-12
    chosen, halves = np.argsort(-chance @ rows.weight)[:count], []
    for k in chosen:
        weight = chance[k] * rows.weight
        centred = values - (values @ weight / weight.sum())[:, None]
        axis = np.linalg.eigh((centred * weight) @ centred.T)[1][:, -1]
        halves.append(chance[k] * np.where(axis @ centred > 0, 0.99, 0.01))
        chance[k] -= halves[-1]
    copies = np.append(np.arange(len(chance)), chosen)
    experts = Experts(experts.gate[copies], experts.slopes[copies], experts.spread[copies])
    return _improved(experts, single, rows, 25, np.vstack([chance, halves]))


def _improved(
    experts: Experts, single: Experts | None, rows: Readings, steps: int, start: Array | None = None
) -> Experts:
    """Take steps, the first from the given chances of the components if there are any."""
    weighted, previous, best = rows.c * rows.weight, -np.inf, experts
    bound = np.linalg.inv(weighted @ rows.c.T / 2 + np.eye(len(rows.c)))
    for step in range(steps):
        sums, chance, value = _expectations(experts, rows, start if step == 0 else None)
        if step > 3 and value < previous + _TOL:
            return experts if value > previous else best
        previous, best, gate = value, experts, experts.gate
        # Boehning's bound on the curvature makes each of these steps an ascent.
        for _ in range(3 if len(gate) > 1 else 0):
            gate = gate + ((chance - normalised(gate @ rows.c)[0]) @ weighted.T - gate) @ bound
        experts = Experts(gate, *_maximised(experts, single, *sums))
    return experts


def _expectations(
    experts: Experts, rows: Readings, given: Array | None
) -> tuple[list[Array], Array, float]:
    """Each component's sums, the rows' chances of it, and the mean log-likelihood."""
    chances, value = np.empty((len(experts.gate), len(rows))), 0.0
    sums = [np.zeros(1)] * 5
    for where, block in rows.blocks(len(experts.gate)):
        at = Posterior([experts], block)
        chances[:, where] = at.chance if given is None else given[:, where]
        weight = chances[:, where] * block.weight
        pull = at.pull * weight[:, None]
        products = (
            (block.c * weight[:, None]) @ block.c.T,
            pull @ block.c.T,
            pull @ at.pull.swapaxes(1, 2),
        )
        sums = list(map(np.add, sums, (*products, *at.precision.totals(weight))))
        value += float(at.log_density @ block.weight)
    return sums, chances, value / len(rows)


def _maximised(
    experts: Experts,
    single: Experts | None,
    gram: Array,
    cross: Array,
    squares: Array,
    precision: Array,
    diagonal_squares: Array,
) -> tuple[Array, Array]:
    """New slopes and spreads, from the sums of c c', u c', u u', P and ``diag(P)^2``."""
    count, (q, d) = gram[:, :1, :1], cross.shape[1:]
    # The ridge serves a column that is empty in all the rows of a component.
    lost = 1e-3 / np.einsum("kii->ki", experts.spread)[:, None] * np.eye(q)
    total = np.linalg.inv((precision + lost) / (count + 1e-3))
    # Uneven precisions curve the likelihood more than their mean does, so the step is cut.
    unevenness = count[:, 0] * diagonal_squares / np.einsum("kii->ki", precision + lost) ** 2
    rate = 1 / np.maximum(unevenness.max(axis=1), 1)[:, None, None]
    ridge = np.append(1e-3, np.full(d - 1, 0.1 if single is None else _RIDGE))
    target = 0 if single is None else single.slopes
    inverse, cross = np.linalg.inv(gram + np.diag(ridge)), total @ cross
    change = (cross + (target - experts.slopes) * ridge) @ inverse
    mixed = change @ cross.swapaxes(1, 2)
    excess = (
        total @ squares @ total
        - mixed
        - mixed.swapaxes(1, 2)
        + change @ gram @ change.swapaxes(1, 2)
    )
    # The slopes use up some of the rows, whose scatter is put back.
    excess -= total * np.maximum(count - np.einsum("kij,kji->k", gram, inverse)[:, None, None], 0)
    spread = experts.spread + rate * excess / np.maximum(count, 1)
    if single is not None:
        spread = (count * spread + single.spread) / (count + 1)
    values, vectors = np.linalg.eigh(spread)
    return experts.slopes + rate * change, (
        vectors * np.maximum(values, _FLOOR)[:, None]
    ) @ vectors.swapaxes(1, 2)
