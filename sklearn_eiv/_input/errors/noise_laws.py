"""The ``noise`` and ``noise_variance`` of multiplicative errors."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from ..._utils.linalg import Array
from ..columns import Columns
from .law_moments import density_moments

_FORMS = "one law with a moment(k) method, or a list of (columns, law) pairs"


def read_laws(noise: Any, columns: Columns, max_order: int) -> tuple[Array, Array, Array]:
    """Return each column's group (-1 if exact), and the groups' rescaled moments and means."""
    if hasattr(noise, "moment"):
        moments, mean = _law_moments(noise, max_order)
        p = columns.count
        return np.arange(p), np.tile(moments, (p, 1)), np.full(p, mean)
    pairs = list(noise.items()) if isinstance(noise, Mapping) else noise
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 and hasattr(pair[1], "moment")
        for pair in pairs
    ):
        raise ValueError(f"noise must be {_FORMS}; got {noise!r}. A variance is noise_variance.")
    members = [
        [keys] if isinstance(keys, str | Integral) or not np.iterable(keys) else list(keys)
        for keys, _ in pairs
    ]
    positions = columns.positions([key for keys in members for key in keys], "noise")
    group = np.full(columns.count, -1)
    group[positions] = [g for g, keys in enumerate(members) for _ in keys]
    distinct = {id(law): law for _, law in pairs}
    known = {key: _law_moments(law, max_order) for key, law in distinct.items()}
    laws = [known[id(law)] for _, law in pairs]
    table = np.array([moments for moments, _ in laws]).reshape(len(laws), max_order + 1)
    return group, table, np.array([mean for _, mean in laws])


def group_laws(noise: Any, n_columns: int) -> list[Any]:
    """Return the law of each group, for a ``noise`` that `read_laws` has accepted."""
    if hasattr(noise, "moment"):
        return [noise] * n_columns
    return [law for _, law in (noise.items() if isinstance(noise, Mapping) else noise)]


def shifted_moments(law: Any, shift: float, count: int) -> Array:
    """Return ``E[u^(j - shift)]`` for j below ``count``, of the factor rescaled to mean one.

    All are NaN unless they exist, and that of order ``-2 shift`` too, which a variance needs.
    """
    if shift == 0:
        return _law_moments(law, count - 1)[0]
    orders = np.append(np.arange(count) - shift, -2 * shift)
    moments = np.full(len(orders), np.nan)
    least = law.support()[0] if hasattr(law, "support") else 1
    with suppress(TypeError, ValueError, ArithmeticError), np.errstate(all="ignore"):
        if hasattr(law, "expect") and hasattr(getattr(law, "dist", law), "pmf"):
            moments = np.array([law.expect(lambda u, r=r: (1.0 * u) ** r) for r in orders])
        elif least >= 0:
            moments = raw_moments(law, orders)
    if not np.isfinite(moments).all():
        return np.full(count, np.nan)
    return (moments / float(law.moment(1)) ** orders)[:-1]


def raw_moments(law: Any, orders: Array) -> Array:
    """Return ``E[u^k]``. SciPy's high moments are inexact, and finite even where none exists."""
    quantile = getattr(law, "ppf", getattr(law, "icdf", None))
    moments = None
    continuous = hasattr(law, "logpdf") and not hasattr(getattr(law, "dist", None), "pmf")
    if quantile is not None and continuous and hasattr(law, "support"):
        quantiles = np.ravel(quantile(np.linspace(0.02, 0.98, 25)))
        moments = density_moments(law.logpdf, quantiles, tuple(map(float, law.support())), orders)  # type: ignore[arg-type]
    if moments is None:
        return np.array([float(law.moment(order)) for order in orders.tolist()])
    # The first two are closed forms, which are exact where they agree.
    for i in np.flatnonzero(np.isfinite(moments) & np.isin(orders, (1, 2))):
        closed_form = float(law.moment(int(orders[i])))
        if abs(closed_form - moments[i]) <= 1e-6 * (1 + abs(closed_form)):
            moments[i] = closed_form
    return moments


def _law_moments(law: Any, max_order: int) -> tuple[Array, float]:
    """Return the moments from order 0 of the factor rescaled to mean one, and its mean."""
    try:
        raw = np.append(1.0, raw_moments(law, np.arange(1, max_order + 1)))
    except TypeError as error:
        raise ValueError(
            f"noise must be {_FORMS}, each of one variable with its parameters set: {error}"
        ) from error
    if np.isnan(getattr(law, "support", tuple)()).any():
        raise ValueError("The noise law's parameters are not valid, as a negative scale is not.")
    if not np.isfinite(raw).all():
        raise ValueError(
            f"This fit needs moments of the noise law up to order {max_order}, but moment "
            f"{np.isfinite(raw).argmin()} is not finite: the law's tails are too heavy."
        )
    if abs(raw[1]) <= 1e-8 * np.sqrt(abs(raw[2])):
        raise ValueError(
            "The noise law has mean 0, which erases X. It is the law of the whole factor, such as "
            "scipy.stats.norm(1, 0.1), not of its deviation from 1."
        )
    moments = raw / raw[1] ** np.arange(max_order + 1)
    if moments[2] < 1 - 1e-12:
        raise ValueError("The noise law has a negative variance: moment(k) must be E[u^k].")
    moments[2] = max(moments[2], 1.0)
    return moments, float(raw[1])
