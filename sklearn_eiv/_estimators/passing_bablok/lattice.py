"""Decimal readings as whole numbers, so that ties and slopes of exactly -1 are seen."""

from collections.abc import Iterator

import numpy as np

from ..._utils.linalg import EPS, Array

_SINGLE = float(np.finfo(np.float32).eps)


def _whole(values: Array, scale: float, rounding: float) -> Array | None:
    """Return the values times the scale, or None unless those are whole to within rounding."""
    if not np.abs(values).max() * scale * rounding < 0.01:
        return None
    # A few values are enough to rule out most scales.
    for part in values[:64], values:
        scaled = part * scale
        whole = np.round(scaled)
        if not (np.abs(scaled - whole) <= rounding * np.abs(whole).max()).all():
            return None
    return whole


def _is_single(values: Array) -> bool:
    """Tell whether the values were stored as float32."""
    return bool(np.abs(values).max() < 1e38 and (values.astype(np.float32) == values).all())


def _scales(values: Array) -> Iterator[tuple[float, float]]:
    """Yield the scales to try, each with the relative rounding error that it allows."""
    size = np.abs(values).max()
    decimals = 10.0 ** np.arange(max(-np.floor(np.log10(size)), 0), 20 - np.log10(size))
    yield from ((scale, 4 * EPS) for scale in decimals)
    # Readings that were converted to other units are still multiples of one step.
    gaps = np.diff(np.sort(values[:: len(values) // 5000 + 1]))
    if len(gaps := gaps[gaps > 1e-9 * size]):
        yield np.round(size / gaps.min()) / size, 8 * EPS
    if any(map(_is_single, np.split(values, 2))):
        yield from ((scale, _SINGLE) for scale in decimals)


def on_lattice(x: Array, y: Array) -> tuple[Array, Array]:
    """Return x and y from new origins and in one new unit, which leaves every slope as it was.

    They are integers, whose products are exact, if the readings have at most nine digits.
    """
    both = np.concatenate([x, y])
    attempts = (_whole(both, *option) for option in _scales(both))
    whole = next((values for values in attempts if values is not None), None)
    parts = np.split(both if whole is None else whole, 2)
    # Subtraction is exact only for whole numbers, or values that are far from zero.
    parts = [
        part - part[0] if whole is not None or np.abs(part).min() > np.ptp(part) else part
        for part in parts
    ]
    kind = np.int64 if whole is not None and max(map(np.ptp, parts)) < 2**31 else np.float64
    return parts[0].astype(kind), parts[1].astype(kind)
