"""The cubic spline of a survey, which is evaluated a few times and then dropped, so it must be quick to set up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgtsv

from chebeq._discrete.points import Orders
from chebeq._discrete.spline import Spline
from chebeq._model.program import Array

_KEPT = 32  # the values and slopes of all unknowns, which each fit of a mesh asks for again


@dataclass(frozen=True)
class EvenCubic(Spline):
    """A not-a-knot spline along one state, on at least six even nodes. Its coefficients are its values there."""

    degree: int = 3

    def coefficients(self, values: Array) -> Array:
        return values.copy()

    def along(self, coefficients: Array, x: Array, axis: int, order: int) -> Array:
        cells = len(coefficients) - 1
        place = (x + 1) * (cells / 2)
        cell = np.minimum(place.astype(int), cells - 1)
        powers = _powers(coefficients.tobytes(), order).take(cell, axis=1, mode="clip")
        values, share = np.zeros(len(x)), place - cell
        for own in powers[::-1]:
            values = values * share + own
        return values

    def scattered(self, coefficients: Array, x: Sequence[Array], orders: Orders) -> Array:
        return self.along(coefficients, x[0], 0, orders[0])


@lru_cache(_KEPT)
def _powers(at_nodes: bytes, order: int) -> Array:
    """A derivative on each cell, as the coefficients of the powers of the share of the way across it."""
    values = np.frombuffer(at_nodes)
    if order:
        lower = _powers(at_nodes, order - 1)
        return (np.arange(1, len(lower)) * ((len(values) - 1) / 2))[:, None] * lower[1:]
    bends = _bends(values)
    slopes = values[1:] - values[:-1] - (2 * bends[:-1] + bends[1:]) / 6
    return np.array([values[:-1], slopes, bends[:-1] / 2, (bends[1:] - bends[:-1]) / 6])


def _bends(values: Array) -> Array:
    """The second derivatives at the nodes, by the node's number. Beside each end, one cubic spans two cells."""
    steps = values[1:] - values[:-1]
    count, bends = len(values) - 2, np.empty(len(values))
    below, middle, above = np.ones(count - 1), np.full(count, 4.0), np.ones(count - 1)
    middle[0] = middle[-1] = 6
    above[0] = below[-1] = 0
    bends[1:-1] = dgtsv(below, middle, above, 6 * (steps[1:] - steps[:-1]))[3]
    bends[0], bends[-1] = 2 * bends[1] - bends[2], 2 * bends[-2] - bends[-3]
    return bends
