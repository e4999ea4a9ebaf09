"""The Chebyshev basis, on the Gauss-Lobatto nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from chebeq._discrete.basis import Basis, transform
from chebeq._discrete.points import Orders
from chebeq._model.program import Array

_MANY_POINTS = 600  # from which the recurrence's loop costs less than complex products


@lru_cache(maxsize=64)
def series_derivative(n: int, order: int) -> Array:
    """The matrix that takes n coefficients to those of a derivative."""
    return chebyshev.chebder(np.eye(n), order)


def _differentiated(coefficients: Array, axis: int, order: int) -> Array:
    return transform(series_derivative(coefficients.shape[axis], order), coefficients, axis) if order else coefficients


def polynomials(x: Array, n: int) -> Array:
    """The first n polynomials, one row for each x. The recurrence is faster only for many points."""
    return _by_rotation(x.tobytes(), n) if x.size < _MANY_POINTS else chebyshev.chebvander(x, n - 1)


@lru_cache(maxsize=32)
def _by_rotation(points: bytes, n: int) -> Array:
    """cos kθ, as the real part of the powers of exp iθ."""
    x = np.frombuffer(points)
    powers = np.empty((len(x), n), complex)
    powers[:, 0], powers[:, 1:] = 1, (x + 1j * np.sqrt(np.maximum((1 - x) * (1 + x), 0)))[:, None]
    return np.ascontiguousarray(powers.cumprod(axis=1).real)


@lru_cache(maxsize=128)
def _nodes(n: int) -> Array:
    return np.sin(np.pi / 2 * np.linspace(-1, 1, n))


@lru_cache(maxsize=64)
def to_series(n: int) -> Array:
    """The matrix that takes values at the n nodes to coefficients."""
    k, halved = np.arange(n), np.ones(n)
    halved[[0, -1]] = 0.5
    return np.cos(np.pi / (n - 1) * (np.outer(k, k[::-1]) % (2 * n - 2))) * np.outer(halved, halved) * (2 / (n - 1))


@lru_cache(maxsize=64)
def _differentiation(n: int, order: int) -> Array:
    """Barycentric formulas, with differences of nodes from sines and rows that sum to zero, for accuracy."""
    angle = np.pi * np.arange(n) / (2 * (n - 1))
    gap = 2 * np.sin(angle[:, None] + angle) * np.sin(angle[:, None] - angle) + np.eye(n)
    weight = (-1.0) ** np.arange(n)
    weight[[0, -1]] /= 2
    matrix = np.eye(n)
    for k in range(1, order + 1):
        matrix = k / gap * (weight / weight[:, None] * np.diag(matrix)[:, None] - matrix)
        np.fill_diagonal(matrix, 0)
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


@lru_cache(maxsize=64)
def end_curvature(n: int, terms: int, side: int) -> Array:
    """The weights on n values that give the second derivative of their series' first terms, on one end."""
    k = np.arange(terms)
    return (k**2 * (k**2 - 1) / 3 * (2.0 * side - 1) ** k) @ to_series(n)[:terms]


@lru_cache(maxsize=16)
def _root_integrals(n: int, edge: int) -> Array:
    columns = np.zeros((n + 2, n))
    for k in range(n):
        columns[: k + 3, k] = chebyshev.chebint(chebyshev.chebmul(np.eye(k + 1)[k], [0.5, -edge / 2]), lbnd=edge)
    return columns


@dataclass(frozen=True)
class Chebyshev(Basis):
    def nodes(self, n: int) -> Array:
        return _nodes(n)

    def coefficients(self, values: Array) -> Array:
        level = values.flat[values.size // 2]  # taken out, so that its rounding does not reach the derivatives
        series = values - level
        for axis, n in enumerate(values.shape):
            series = transform(to_series(n), series, axis)
        series.flat[0] += level
        return series

    def along(self, coefficients: Array, x: Array, axis: int, order: int) -> Array:
        coefficients = _differentiated(coefficients, axis, order)
        return transform(polynomials(x, coefficients.shape[axis]), coefficients, axis)

    def scattered(self, coefficients: Array, x: Sequence[Array], orders: Orders) -> Array:
        for axis, order in enumerate(orders):
            coefficients = _differentiated(coefficients, axis, order)
        first, *rest = (polynomials(line, n).T for line, n in zip(x, coefficients.shape, strict=True))
        values = (coefficients.reshape(len(first), -1).T @ first).reshape(*coefficients.shape[1:], first.shape[1])
        for own in rest:
            values = np.einsum("k...p,kp->...p", values, own)
        return values

    def differentiation(self, n: int, order: int) -> Array:
        return _differentiation(n, order)

    def design(self, x: Array, n: int, order: int) -> Array:
        if order >= n:
            return np.zeros((len(x), n))
        rows = chebyshev.chebvander(x, n - 1 - order)
        return rows @ series_derivative(n, order) if order else rows

    def inner_points(self, n: int) -> Array:
        return chebyshev.chebpts1(n)

    def root_integrals(self, x: Array, n: int, edge: int) -> Array:
        return chebyshev.chebvander(x, n + 1) @ _root_integrals(n, edge)
