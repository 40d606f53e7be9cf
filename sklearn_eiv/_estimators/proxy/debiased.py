"""The fit to the gold rows, with the proxies as a control variate (Chen and Chen 2000).

Let g be the fit to the gold rows' true values, v the fit to their proxies, and f the fit to the
proxies of all rows. Whatever the proxies are, ``f - v`` estimates zero, so ``g + G (f - v)`` is
right for any G. The best G is the regression of the units' influences on g on those on ``v - f``.

With a noisy outcome, g is fitted to the gold y, and v and f to the recorded one. If rows were
checked with unequal probabilities, g and v are weighted by their reciprocals.

That regression has a coefficient for each pair of parameters, which few gold rows cannot bear. So
it starts from the form that G has when the scatter is even, and adds the rest by ridge regression
as far as leaving one unit out shows it to help. The covariance comes from those left-out errors.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._utils.linalg import Array, psd_inverse
from .fits import Estimate, Fit, Sample, alone, fewer_dof, fit_rows, sum_of_squares, with_params
from .rare_mistakes import one_hot_groups, unseen_covariance

_PENALTIES = 0.1, 0.3, 1.0, 3.0  # as multiples of the regressors' own sums of squares
_MOST_LEVERAGE = 0.9


def debias(sample: Sample, gold: Array, true: Array) -> Estimate:
    """``true`` is X in the ``gold`` rows, with the true values in place of the proxies."""
    if len(gold) == len(sample.y):
        return alone(fit_rows(sample.with_true_y(), true, gold))
    weighted = sample.standing_for_all(gold)
    exact = fit_rows(weighted.with_true_y(), true, gold, firth=True)
    proxy = fit_rows(weighted, sample.X[gold], gold, firth=True)
    whole = fit_rows(sample, sample.X, np.arange(len(sample.y)), proxy.design, firth=True)
    (influence, extra), control = exact.influence(), _control(proxy, whole)
    gap, even = (whole.found.params - proxy.found.params).ravel(), _even_gain(exact, proxy)
    if 0 < exact.n_clusters < 20 + 3 * len(gap):
        # So few clusters would be fitted too well. Any G is valid, so the rows choose it.
        apart = replace(sample, labels=None)
        own, *others = (
            replace(fit, sample=replace(fit.sample, labels=None)) for fit in (exact, proxy, whole)
        )
        gain = _regress(apart, own.influence()[0], _control(*others), gap, *even)[0]
        errors = influence - control @ gain
    else:
        gain, errors = _regress(sample, influence, control, gap, *even)
    fit = with_params(exact, exact.found.params + (gap @ gain).reshape(exact.found.params.shape))
    unseen = np.zeros_like(extra) + _unseen_mistakes(proxy, true, gain)
    covariance = sum_of_squares(sample, errors) + extra + unseen
    dof = alone(exact).dof
    if not sample.leverage:
        return Estimate(fit, covariance * exact.plain_factor(), dof)
    return Estimate(fit, covariance, fewer_dof(exact, errors, unseen, dof))


def _unseen_mistakes(proxy: Fit, true: Array, gain: Array) -> Array | float:
    """Return the covariance to add for each proxy, and for y, whose mistakes are rare."""
    sample, gold = proxy.sample, proxy.rows
    recorded = np.column_stack([sample.X[gold], sample.y[gold]])
    true = np.column_stack([true, sample.with_true_y().y[gold]])
    groups = one_hot_groups(np.vstack([recorded, true]), np.flatnonzero(sample.proxies).tolist())
    if sample.y_true is not None:
        groups.append([-1])
    before = proxy.influence_of(recorded[:, :-1], recorded[:, -1])

    def effect(group: list[int], values: Array) -> Array:
        changed = recorded.copy()
        changed[:, group] = values
        return (proxy.influence_of(changed[:, :-1], changed[:, -1]) - before) @ gain

    return sum(
        unseen_covariance(sample, gold, recorded[:, group], true[:, group], partial(effect, group))
        for group in groups
    )


def _control(proxy: Fit, whole: Fit) -> Array:
    """The units' influences on v - f."""
    return proxy.influence()[0] - whole.influence()[0]


def _even_gain(exact: Fit, proxy: Fit) -> tuple[Array, Array]:
    """G' under even scatter, up to a factor. Also, which slopes are those of proxies."""
    weighted = exact.z * (exact.precision * exact.sample.weight[exact.rows])
    gain, size = proxy.z @ weighted.T @ exact.roots[1] @ exact.roots[1], len(exact.residual)
    design = exact.design
    return np.kron(np.eye(size), gain), np.tile(
        np.arange(design.n_params) >= design.n_exact + design.fit_intercept, size
    )


def _regress(
    sample: Sample, influence: Array, control: Array, gap: Array, even: Array, of_proxies: Array
) -> tuple[Array, Array]:
    """G', and what is left of each unit's influence when it had no part in choosing that.

    The further ``gap = f - v`` is from zero, the more a unit also moves the answer through G.
    """
    copies, one = sample.copies, np.minimum(sample.copies, 1)
    gain, leverage, reach = np.zeros_like(even), np.zeros_like(influence), np.ones_like(influence)

    def left_out(errors: Array, leverage: Array) -> Array:
        return errors / (1 - np.minimum(leverage, _MOST_LEVERAGE))

    def loss(errors: Array) -> float:
        return float(copies @ (errors * errors).sum(axis=1))

    # The exact columns' slopes share one factor. Those of the proxies are free among themselves,
    # since mistakes that depend on y change that block alone.
    for block in ~of_proxies, of_proxies:
        own, target = control @ even[:, block], influence[:, block]
        if block is of_proxies:
            inverse = psd_inverse(sum_of_squares(sample, own))
            factor, share = inverse @ (own.T * copies) @ target, (own @ inverse * own).sum(axis=1)
        else:
            total = loss(own) or 1.0
            factor = np.eye(own.shape[1]) * (copies @ (own * target).sum(axis=1)) / total
            share = (own * own).sum(axis=1) / total
        share = (one * share)[:, None]
        if loss(left_out(target - own @ factor, share)) < loss(target):
            gain[:, block], leverage[:, block] = even[:, block] @ factor, share
            if block is of_proxies:
                reach[:, block] += (own @ inverse @ (gap @ even[:, block]))[:, None]
    rest, inverse = influence - control @ gain, psd_inverse(sum_of_squares(sample, control))
    more = inverse @ (control.T * copies) @ rest
    fitted, share = control @ more, (one * (control @ inverse * control).sum(axis=1))[:, None]
    # Influences sum to zero, so with few units even a left-out one would be fitted.
    enough = copies @ influence.any(axis=1) > 3 * len(gap)
    for block in (~of_proxies, of_proxies) if enough else ():
        parts = [0.0, *(1 / (1 + penalty) for penalty in _PENALTIES), 1.0]
        losses = [
            loss(left_out((rest - part * fitted)[:, block], leverage[:, block] + part * share))
            for part in parts
        ]
        part = parts[int(np.argmin(losses))]
        gain[:, block] += part * more[:, block]
        leverage[:, block] += part * share
        reach[:, block] += part * ((control @ inverse @ gap)[:, None] + 1 - reach[:, block])
    errors = influence - control @ gain
    return gain, reach * left_out(errors, leverage) if sample.leverage else errors
