"""The basis of scipy's B-splines, with not-a-knot ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from chebeq._discrete.basis import Basis
from chebeq._discrete.points import Orders
from chebeq._model.program import Array


@dataclass(frozen=True)
class Spline(Basis):
    degree: int  # odd
    grading: float = 0.0  # from evenly spaced nodes (0) to Chebyshev's (1)

    def nodes(self, n: int) -> Array:
        even = np.linspace(-1, 1, n)
        return even + self.grading * (np.sin(np.pi * even / 2) - even)

    def degree_with(self, n: int) -> int:
        return min(self.degree, n - 1)

    def _knots(self, n: int) -> tuple[Array, int]:
        degree = self.degree_with(n)
        inner = self.nodes(n)[(degree + 1) // 2 :][: n - degree - 1]
        return np.concatenate([[-1.0] * (degree + 1), inner, [1.0] * (degree + 1)]), degree

    def coefficients(self, values: Array) -> Array:
        for axis, n in enumerate(values.shape if self.degree > 1 else ()):  # straight lines' are the values themselves
            knots, degree = self._knots(n)
            spline = scipy.interpolate.make_interp_spline(
                self.nodes(n), values, degree, knots, axis=axis, check_finite=False
            )
            values = np.moveaxis(spline.c, 0, axis)
        return np.array(values, order="C")

    def along(self, coefficients: Array, x: Array, axis: int, order: int) -> Array:
        knots, degree = self._knots(coefficients.shape[axis])
        return scipy.interpolate.BSpline(knots, coefficients, degree, axis=axis)(x, order)

    def scattered(self, coefficients: Array, x: Sequence[Array], orders: Orders) -> Array:
        knots, degrees = zip(*map(self._knots, coefficients.shape), strict=True)
        return scipy.interpolate.NdBSpline(knots, coefficients, degrees)(np.stack(x, axis=-1), nu=orders)

    def differentiation(self, n: int, order: int) -> Array:
        return _differentiation(self, n, order)

    def design(self, x: Array, n: int, order: int) -> Array:
        return self.along(np.eye(n), x, 0, order)

    def root_integrals(self, x: Array, n: int, edge: int) -> Array:
        knots, degree = self._knots(n)
        once, twice = (scipy.interpolate.BSpline(knots, np.eye(n), degree).antiderivative(k) for k in (1, 2))
        return (np.abs(x - edge)[:, None] * once(x) + edge * (twice(x) - twice(edge))) / 2  # by parts

    def inner_points(self, n: int) -> Array:
        return self.nodes(n) * (1 - 1e-6)


@lru_cache(maxsize=32)
def _differentiation(basis: Spline, n: int, order: int) -> Array:
    knots, degree = basis._knots(n)
    return (
        scipy.interpolate.make_interp_spline(basis.nodes(n), np.eye(n), degree, knots)(basis.nodes(n), order)
        if order
        else np.eye(n)
    )
