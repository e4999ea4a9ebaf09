"""Evaluating a Chebyshev series on a grid of points, by one matrix for each axis and order of derivative."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from chebeq._discrete.axis import Axis
from chebeq._discrete.basis import transform
from chebeq._discrete.chebyshev import polynomials, series_derivative
from chebeq._discrete.points import Points
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.silence import silently

_KEPT_LINES = 48  # a solve comes back to about twenty, and the next point of a sweep to the same ones
_KEPT_ENTRIES = 16_000  # in one matrix. Larger ones would hold much memory, and their products outweigh making them


class _Line:
    """Fixed points along one axis, for a series of n terms."""

    def __init__(self, axis: Axis, n: int, s: bytes, y: bytes) -> None:
        self._axis, self._y, self.states = axis, np.frombuffer(y), axis.inside(np.frombuffer(s))
        self._matrices = {0: polynomials(axis.unit(self._y), n)}

    def matrix(self, order: int) -> Array:
        """It takes the terms to this derivative by the state."""
        if order not in self._matrices:
            values = self._matrices[0]
            n, total = values.shape[1], np.zeros(values.shape)
            with silently():
                for j, factor in self._axis.chain(self.states, self._y, order).items():
                    if j < n:
                        total += np.asarray(factor)[..., None] * (values[:, : n - j] @ series_derivative(n, j))
            self._matrices[order] = total
        return self._matrices[order]


_kept_line = lru_cache(_KEPT_LINES)(_Line)


class GridValues:
    """The leaves' values on a grid, whose coordinates are those of these axes. A single point is a grid too."""

    def __init__(self, axes: Sequence[Axis], coefficients: Mapping[str, Array], points: Points) -> None:
        shape, self._names = next(iter(coefficients.values())).shape, [axis.name for axis in axes]
        self._coefficients, self._points = coefficients, points
        self._lines = [
            (_kept_line if n * y.size <= _KEPT_ENTRIES else _Line)(axis, n, *keys)
            for axis, n, y, keys in zip(axes, shape, points.y, points.keys, strict=True)
        ]
        *self._first, self._last = sorted(range(len(axes)), key=shape.__getitem__, reverse=True)  # the shortest last
        self._sums: dict[tuple[str | int, ...], Array] = {}  # along the first few axes, which derivatives share

    def __call__(self, leaf: Expr, rows: slice = slice(None)) -> Array:
        """On these rows along the first axis, so that a large grid can be taken in parts that stay in cache."""
        lines, names, last = self._lines, self._names, self._last
        if leaf.op == "state":
            k = names.index(leaf.args[0])
            return lines[k].states.reshape(self._points.s[k].shape)[slice(None) if k else rows]
        name, by = leaf.args
        values = self._coefficients[name]
        key: tuple[str | int, ...] = (name,)
        for k in self._first:
            key += (order := by.count(names[k]),)
            if key not in self._sums:
                self._sums[key] = transform(lines[k].matrix(order), values, k)
            values = self._sums[key]
        matrix = lines[last].matrix(by.count(names[last]))
        values = transform(matrix, values[rows], last) if last else transform(matrix[rows], values, 0)
        return values if self._points.y[0].ndim > 1 else values.ravel()
