"""Polynomials of a normal variable. Coefficients run from the constant up."""

from functools import cache
from math import comb, factorial, perm

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from ..._utils.linalg import Array


def expected_powers(t: Array, degree: int, variance: Array | float = 0.0) -> Array:
    """Return ``E[(t + z)^j]`` for j up to the degree, as rows, where z is normal with mean 0.

    The recurrence also holds for a negative variance, which undoes the smoothing by a positive one.
    """
    powers = np.empty((degree + 1, len(t)))
    powers[0] = 1
    for j in range(1, degree + 1):
        np.multiply(powers[j - 1], t, out=powers[j])
        if j > 1 and np.any(variance):
            powers[j] += (j - 1) * variance * powers[j - 2]
    return powers


def smoothing(degree: int, variance: float) -> Array:
    """Return the matrix of ``exp(variance / 2 * d^2/dt^2)``, which takes f to ``E[f(t + z)]``."""
    matrix = np.zeros((degree + 1, degree + 1))
    for i in range(degree // 2 + 1):
        matrix += (variance / 2) ** i / factorial(i) * derivative(degree, 2 * i)
    return matrix


@cache
def derivative(degree: int, order: int) -> Array:
    """Return the matrix that takes a polynomial to its derivative of this order."""
    matrix = np.zeros((degree + 1, degree + 1))
    for j in range(order, degree + 1):
        matrix[j - order, j] = perm(j, order)
    return matrix


@cache
def hermite_operators(degree: int) -> Array:
    """Return the matrices that take m to ``m^(k) / sqrt(k!)``, for k from 1.

    If m is f smoothed with variance s, then ``f(t + z) - m(t)`` is the sum over k of
    ``s^(k/2) m^(k)(t) / sqrt(k!)`` times orthonormal Hermite polynomials of ``z / sqrt(s)``.
    """
    return np.stack([derivative(degree, k) / np.sqrt(factorial(k)) for k in range(1, degree + 1)])


@cache
def hermite_rule(degree: int) -> tuple[Array, Array]:
    """Return those Hermite polynomials at Gauss nodes, and weights exact for fourth powers."""
    nodes, weights = hermite_e.hermegauss(2 * degree + 1)
    norms = np.sqrt([factorial(k) for k in range(degree + 1)])
    return (hermite_e.hermevander(nodes, degree) / norms)[:, 1:], weights / weights.sum()


def unstandardising(degree: int, centre: float, scale: float) -> Array:
    """Return the matrix that takes a polynomial in ``(x - centre) / scale`` to one in x."""
    matrix = np.zeros((degree + 1, degree + 1))
    for j in range(degree + 1):
        for i in range(j + 1):
            matrix[i, j] = comb(j, i) * (-centre / scale) ** (j - i) / scale**i
    return matrix


def stationary_points(coefficients: Array) -> Array:
    """Return zero, and every point above it where a polynomial could have a minimum."""
    slope = coefficients[1:] * np.arange(1, len(coefficients))
    points = np.roots(slope[::-1]).real
    points = points[points > 0]
    curvature = slope[1:] * np.arange(1, len(slope))
    # Eigenvalues lose the small roots of a badly scaled polynomial, and Newton's steps find them.
    n_steps = 2 if len(slope) > 4 else 0
    with np.errstate(all="ignore"):
        for _ in range(n_steps):
            step = polynomial.polyval(points, slope) / polynomial.polyval(points, curvature)
            moved = points - step
            # A step as long as the point itself is no refinement, and could pass below zero.
            points = np.where(np.abs(moved - points) < points, moved, points)
    return np.append(0.0, points)
