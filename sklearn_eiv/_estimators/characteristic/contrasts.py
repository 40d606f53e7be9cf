"""Spiegelman's (1979) contrast, as an integral and in a weighted form.

With phi the joint transform of standardised (x, y), and
``f(t1, t2) = phi(t1, t2) / (phi(t1, 0) phi(0, t2))``, the errors cancel from f, and

    psi(b, t1, t2) = f(t1, t2) - f(b t2, t1 / b)

vanishes everywhere at the true slope. It does so at no other unless true x is normal.

The weighted form takes psi, cleared of its denominators, on the lattice
``(i sqrt(b), j / sqrt(b)) * spacing``, where the second term is the first with i and j swapped.
Sums of lattice points are lattice points, so the covariance of psi comes from the same table.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._utils.linalg import Array
from .table import IMAGINARY, REAL, Table

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)

_HALF_SIDE = 3  # the lattice's points on each side of zero
_SIDE = np.arange(-_HALF_SIDE, _HALF_SIDE + 1)
_WIDE_SIDE = np.arange(-2 * _HALF_SIDE, 2 * _HALF_SIDE + 1)  # holds the sums of two points
# One of each pair of points that swapping and conjugation relate.
_PAIRS = np.array(
    [(i, j) for i in range(1, _HALF_SIDE + 1) for j in _SIDE if abs(j) > i or j == -i]
)
_RIDGE = 3e-3  # of each variance, as nearby points give nearly the same condition
_NEARBY = np.array([0.999, 1.001])  # factors of the slope, for central differences


def _ratio(table: Table, t1: Array, t2: Array) -> Array:
    """Return f on product grids."""
    zero = np.zeros((len(t1), 1))
    phi = table.at(np.hstack([zero, t1]), np.hstack([zero, t2]))
    return phi[..., 1:, 1:] / (phi[..., 1:, :1] * phi[..., :1, 1:])


def _mirrored(table: Table, slopes: Array, half_width: float) -> Array:
    """Return ``f(b t2, t1 / b)`` at the quadrature nodes."""
    t = half_width * _NODES
    return _ratio(table, slopes[:, None] * t, t / slopes[:, None]).swapaxes(-1, -2)


def _integral(values: Array, half_width: float) -> Array:
    """Return the integral of the squared modulus over the square."""
    return np.abs(values) ** 2 @ _WEIGHTS @ _WEIGHTS * half_width**2


def integral_contrast(table: Table, slopes: Array, half_width: float) -> Array:
    """Return the paper's ``F_n(b)`` over a square, ``(samples, slopes)``."""
    t = half_width * _NODES[None]
    return _integral(_ratio(table, t, t) - _mirrored(table, slopes, half_width), half_width)


def least_modulus(table: Table, bounds: tuple[float, float], half_widths: Array) -> Array:
    """Return the paper's C for each square: the least modulus of a denominator, for any slope.

    Moment generating functions are at least 1 and it is their size that does harm (Comment 1), so
    one over the largest takes its place.
    """
    middle = 200
    t = np.linspace(-table.reach, table.reach, 2 * middle + 1)[None]
    zero = np.zeros((1, 1))
    margins = np.abs([table.at(t, zero)[0, 0, :, 0], table.at(zero, t)[0, 0, 0]])
    if table.unit == REAL:
        margins = 1 / margins
    either_sign = np.minimum(margins[:, middle:], margins[:, middle::-1])
    least_of_x, least_of_y = np.minimum.accumulate(either_sign, axis=1)
    slopes = np.append(np.geomspace(*bounds, 9), 1.0)[:, None]
    in_x = np.interp(half_widths * slopes, t[0, middle:], least_of_x)
    in_y = np.interp(half_widths / slopes, t[0, middle:], least_of_y)
    return (in_x * in_y).min(axis=0)


def variance_bound(table: Table, slope: float, half_width: float, modulus: float) -> float:
    """Return the bound of Theorem 2' for one row: ``36 area / (C^2 integral |df/db|^2)``."""
    below, above = _mirrored(table.whole(), slope * _NEARBY, half_width)[0]
    information = _integral((above - below) / (0.002 * slope), half_width)
    return float(36 * 4 * half_width**2 / max(float(modulus**2 * information), 1e-300))


@dataclass(frozen=True)
class Conditions:
    """Real moment conditions, and the covariance of one row's influence on them."""

    value: Array  # (samples, slopes, conditions)
    covariance: Array

    def weight(self) -> Array:
        """Return the inverse of the covariance, with a ridge."""
        size = self.value.shape[-1]
        diagonal = np.einsum("...ii->...i", self.covariance)
        ridge = _RIDGE * np.abs(diagonal) + 1e-14 * np.abs(diagonal).max() + 1e-30
        return np.linalg.inv(self.covariance + ridge[..., None] * np.eye(size))

    def statistic(self) -> Array:
        """Return the quadratic form, for one row."""
        return np.einsum("...i,...ij,...j->...", self.value, self.weight(), self.value)


def _wide_lattice(table: Table, slopes: Array, spacing: float) -> Array:
    """Return phi on a lattice that holds the sums of the conditions' points."""
    steps = spacing * _WIDE_SIDE
    root = np.sqrt(slopes)[:, None]
    return table.at(steps * root, steps / root)


def _lattice(wide: Array) -> tuple[Array, Array]:
    """Return phi at the conditions' points, flattened, and the mean products of its rows' terms."""
    i = np.repeat(_SIDE, len(_SIDE)) + _HALF_SIDE
    j = np.tile(_SIDE, len(_SIDE)) + _HALF_SIDE
    return wide[..., i + _HALF_SIDE, j + _HALF_SIDE], wide[..., i + i[:, None], j + j[:, None]]


def _point(i: Array, j: Array) -> Array:
    """Return the position of a lattice point in the flattened lattice."""
    return (i + _HALF_SIDE) * len(_SIDE) + j + _HALF_SIDE


def _real_conditions(
    unit: complex, phi: Array, products: Array, value: Array, gradient: Array, kept: Array
) -> Conditions:
    """Return the even and odd parts of conditions that are listed at t, then at -t."""
    half = value.shape[-1] // 2
    combine = np.kron([[1, 1], [1 / unit, -1 / unit]], np.eye(half))[kept] / 2
    gradient = combine @ gradient
    mean = gradient @ phi[..., None]
    covariance = gradient @ products @ gradient.swapaxes(-1, -2) - mean * mean.swapaxes(-1, -2)
    return Conditions((value @ combine.T).real, covariance.real)


def largest_spacing(table: Table, slopes: Array) -> float:
    """Return the spacing of the lattice, made smaller if the table does not reach."""
    stretch = np.sqrt(np.maximum(slopes, 1 / slopes).max())
    return float(min(0.15 if table.unit == REAL else 0.3, table.reach / (2 * _HALF_SIDE * stretch)))


def lattice_conditions(table: Table, slopes: Array, spacing: float) -> Conditions:
    """Return psi, cleared of its denominators, at a few points."""
    phi, products = _lattice(_wide_lattice(table, slopes, spacing))
    i, j = np.vstack([_PAIRS, -_PAIRS]).T
    value = 0
    gradient = np.zeros((*phi.shape[:2], len(i), phi.shape[-1]), dtype=phi.dtype)
    for sign, (a, b) in (1, (i, j)), (-1, (j, i)):
        points = _point(a, b), _point(b, 0 * a), _point(0 * a, a)
        first, second, third = (phi[..., point] for point in points)
        value = value + sign * first * second * third
        for point, rest in zip(
            points, (second * third, first * third, first * second), strict=True
        ):
            gradient[..., np.arange(len(i)), point] += sign * rest
    # Where j = -i, swapping is conjugation, and the even part is identically zero.
    kept = np.append(_PAIRS.sum(axis=1) != 0, np.ones(len(_PAIRS), bool))
    return _real_conditions(table.unit, phi, products, np.asarray(value), gradient, kept)


def _pvalue(conditions: Conditions, direction: Array, n: float) -> float:
    """Test that the conditions are a multiple of ``direction``.

    The ridge makes the statistic a weighted sum of chi-squares, matched here in mean and variance.
    """
    value = conditions.value[0, 0]
    covariance = conditions.covariance[0, 0]
    weight = conditions.weight()[0, 0]
    along = weight @ direction
    weight = weight - np.outer(along, along) / max(direction @ along, 1e-300)
    product = weight @ covariance
    mean = np.trace(product)
    half_variance = np.sum(product * product.T)
    if not (mean > 0 and half_variance > 0):
        return 1.0
    statistic = max(n * value @ weight @ value, 0) * mean / half_variance
    return float(special.chdtrc(mean**2 / half_variance, statistic))


def lack_of_fit_pvalue(table: Table, slope: float, spacing: float) -> float:
    """Test that psi is zero, at or near this slope."""
    whole = table.whole()
    below, above = lattice_conditions(whole, slope * _NEARBY, spacing).value[0]
    return _pvalue(
        lattice_conditions(whole, np.array([slope]), spacing), above - below, table.weight
    )


def normality_pvalue(table: Table, correlation: float) -> float:
    """Test that true x is normal, whatever the errors' laws: log f is then a multiple of t1 t2.

    The covariance is the one that this hypothesis implies. The sample's own is inflated by the very
    tails that the test should detect.
    """
    spacing = 0.2
    wide = _wide_lattice(table.whole(), np.ones(1), spacing)
    t = spacing * _WIDE_SIDE
    zero = 2 * _HALF_SIDE
    implied = (
        wide[..., zero, None] * wide[..., zero, None, :] * np.exp(-correlation * np.outer(t, t))
    )
    phi, _ = _lattice(wide)
    null, products = _lattice(implied)
    i = np.append(np.arange(1, _HALF_SIDE + 1), -np.arange(1, _HALF_SIDE + 1))
    joint = _point(i, i)
    first = _point(i, 0 * i)
    second = _point(0 * i, i)
    gradient = np.zeros((1, 1, len(i), phi.shape[-1]), dtype=complex)
    for sign, point in (1, joint), (-1, first), (-1, second):
        gradient[..., np.arange(len(i)), point] = sign / null[..., point]
    value = np.log(phi[..., joint] / (phi[..., first] * phi[..., second]))
    conditions = _real_conditions(IMAGINARY, null, products, value, gradient, np.ones(len(i), bool))
    return _pvalue(conditions, np.append(i[:_HALF_SIDE] ** 2, np.zeros(_HALF_SIDE)), table.weight)


def has_light_tails(table: Table, correlation: float) -> bool:
    """Tell whether the characteristic function of x + y falls faster than a normal one's."""
    t = np.array([[0.5]])
    return bool(abs(table.whole().at(t, t).item()) < np.exp(-0.25 * (1 + correlation)))
