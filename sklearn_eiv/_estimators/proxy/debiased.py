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

from ..._covariance.in_memory import sum_of_squares
from ..._utils.linalg import Array, psd_inverse
from .fits import (
    Estimate,
    Fit,
    Sample,
    fewer_dof,
    fit_rows,
    with_params,
    with_sandwich,
)
from .rare_mistakes import one_hot_groups, unseen_covariance

_PENALTIES = 0.1, 0.3, 1.0, 3.0  # as multiples of the regressors' own sums of squares
_MAX_LEVERAGE = 0.9  # keeps a left-out error finite
# G is chosen from whole clusters only if they number this many, and this many more for each
# parameter.
_MIN_CLUSTERS = 20
_UNITS_PER_PARAMETER = 3


def debias(sample: Sample, gold: Array, true: Array) -> Estimate:
    """Return the debiased fit. ``true`` is X in the ``gold`` rows, with their true values."""
    if len(gold) == len(sample.y):
        return with_sandwich(fit_rows(sample.with_true_y(), true, gold))
    weighted = sample.standing_for_all(gold)
    exact = fit_rows(weighted.with_true_y(), true, gold, firth=True)  # g
    proxy = fit_rows(weighted, sample.X[gold], gold, firth=True)  # v
    whole = fit_rows(sample, sample.X, np.arange(len(sample.y)), proxy.design, firth=True)  # f

    influence, extra = exact.influence()
    control = _control(proxy, whole)
    gap = (whole.solution.params - proxy.solution.params).ravel()
    even_gain = _even_gain(exact, proxy)
    if 0 < exact.n_clusters < _MIN_CLUSTERS + _UNITS_PER_PARAMETER * len(gap):
        # So few clusters would be fitted too well. Any G is valid, so the rows choose it.
        exact_rows, *proxy_rows = map(_without_clusters, (exact, proxy, whole))
        by_row = exact_rows.influence()[0], _control(*proxy_rows)
        gain = _regress(replace(sample, labels=None), *by_row, gap, *even_gain)[0]
        errors = influence - control @ gain
    else:
        gain, errors = _regress(sample, influence, control, gap, *even_gain)

    params = exact.solution.params
    fit = with_params(exact, params + (gap @ gain).reshape(params.shape))
    unseen = np.zeros_like(extra) + _unseen_mistakes(proxy, true, gain)
    covariance = sum_of_squares(sample, errors) + extra + unseen
    dof = with_sandwich(exact).dof
    if not sample.leverage:
        return Estimate(fit, covariance * exact.plain_factor(), dof)
    return Estimate(fit, covariance, fewer_dof(exact, errors, unseen, dof))


def _without_clusters(fit: Fit) -> Fit:
    return replace(fit, sample=replace(fit.sample, labels=None))


def _unseen_mistakes(proxy: Fit, true: Array, gain: Array) -> Array | float:
    """Return the covariance to add for each proxy, and for y, whose mistakes are rare."""
    sample = proxy.sample
    gold = proxy.rows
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
    """Return the units' influences on v - f."""
    return proxy.influence()[0] - whole.influence()[0]


def _even_gain(exact: Fit, proxy: Fit) -> tuple[Array, Array]:
    """Return G' under even scatter, up to a factor, and which parameters are proxies' slopes."""
    weighted = exact.z * (exact.precision * exact.sample.weight[exact.rows])
    gain = proxy.z @ weighted.T @ exact.roots[1] @ exact.roots[1]
    design = exact.design
    is_proxy = np.arange(design.n_params) >= design.n_exact + design.fit_intercept
    size = len(exact.residual)
    return np.kron(np.eye(size), gain), np.tile(is_proxy, size)


def _left_out(errors: Array, leverage: Array) -> Array:
    return errors / (1 - np.minimum(leverage, _MAX_LEVERAGE))


def _regress(
    sample: Sample, influence: Array, control: Array, gap: Array, even_gain: Array, is_proxy: Array
) -> tuple[Array, Array]:
    """Return G', and what is left of each unit's influence when it had no part in choosing that.

    The further ``gap = f - v`` is from zero, the more a unit also moves the answer through G.
    ``inflation`` is the factor by which that raises its influence.
    """
    copies = sample.copies
    one_copy = np.minimum(copies, 1)
    gain = np.zeros_like(even_gain)
    leverage = np.zeros_like(influence)
    inflation = np.ones_like(influence)

    def loss(errors: Array) -> float:
        return float(copies @ (errors * errors).sum(axis=1))

    # First come multiples of the even gain. The exact columns' slopes share one factor. Those of
    # the proxies are free among themselves, since mistakes that depend on y change that block
    # alone.
    for block, is_free in (~is_proxy, False), (is_proxy, True):
        regressors = control @ even_gain[:, block]
        target = influence[:, block]
        if is_free:
            inverse = psd_inverse(sum_of_squares(sample, regressors))
            factor = inverse @ (regressors.T * copies) @ target
            share = (regressors @ inverse * regressors).sum(axis=1)
        else:
            total = loss(regressors) or 1.0
            product = copies @ (regressors * target).sum(axis=1)
            factor = np.eye(regressors.shape[1]) * product / total
            share = (regressors * regressors).sum(axis=1) / total
        share = (one_copy * share)[:, None]
        if loss(_left_out(target - regressors @ factor, share)) < loss(target):
            gain[:, block] = even_gain[:, block] @ factor
            leverage[:, block] = share
            if is_free:
                inflation[:, block] += (regressors @ inverse @ (gap @ even_gain[:, block]))[:, None]

    # Then comes a share of the full regression of what those leave.
    residual = influence - control @ gain
    inverse = psd_inverse(sum_of_squares(sample, control))
    full_gain = inverse @ (control.T * copies) @ residual
    fitted = control @ full_gain
    share = (one_copy * (control @ inverse * control).sum(axis=1))[:, None]
    # Influences sum to zero, so with few units even a left-out one would be fitted.
    if copies @ influence.any(axis=1) > _UNITS_PER_PARAMETER * len(gap):
        parts = [0.0, *(1 / (1 + penalty) for penalty in _PENALTIES), 1.0]
        full_inflation = (control @ inverse @ gap)[:, None] + 1
        for block in ~is_proxy, is_proxy:
            losses = [
                loss(
                    _left_out(
                        (residual - part * fitted)[:, block], leverage[:, block] + part * share
                    )
                )
                for part in parts
            ]
            part = parts[int(np.argmin(losses))]
            gain[:, block] += part * full_gain[:, block]
            leverage[:, block] += part * share
            inflation[:, block] += part * (full_inflation - inflation[:, block])
    errors = influence - control @ gain
    return gain, inflation * _left_out(errors, leverage) if sample.leverage else errors
