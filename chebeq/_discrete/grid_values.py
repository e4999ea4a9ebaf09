"""Evaluating a Chebyshev series on a grid of points, by one matrix for each axis and order of derivative."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from chebeq._discrete.axis import Axis
from chebeq._discrete.basis import transform
from chebeq._discrete.chebyshev import polynomials, series_derivative
from chebeq._discrete.points import Orders, Points, along
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.silence import silently

_KEPT_LINES = 48  # a solve comes back to about twenty, and the next point of a sweep to the same ones
_KEPT_FRAMES = 16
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


class _Frame:
    """Fixed points along every axis, for series of one shape."""

    def __init__(
        self, axes: tuple[Axis, ...], shape: Orders, keys: tuple[tuple[bytes, bytes], ...], is_grid: bool
    ) -> None:
        self.is_grid, self._names = is_grid, [axis.name for axis in axes]
        self._lines = [
            (_kept_line if n * len(y) <= 8 * _KEPT_ENTRIES else _Line)(axis, n, s, y)
            for axis, n, (s, y) in zip(axes, shape, keys, strict=True)
        ]
        self._order = sorted(range(len(axes)), key=shape.__getitem__, reverse=True)  # the shortest last
        self.states = {
            name: (k, along(k, line.states, len(axes)) if is_grid else line.states)
            for k, (name, line) in enumerate(zip(self._names, self._lines, strict=True))
        }
        self._steps: dict[tuple[str, ...], list[tuple[int, int, Array]]] = {}

    def steps(self, by: tuple[str, ...]) -> list[tuple[int, int, Array]]:
        """For a derivative, each axis in its turn, with the order along it and the matrix for that."""
        if by not in self._steps:
            orders = [by.count(name) for name in self._names]
            self._steps[by] = [(k, orders[k], self._lines[k].matrix(orders[k])) for k in self._order]
        return self._steps[by]


_kept_frame = lru_cache(_KEPT_FRAMES)(_Frame)


class GridValues:
    """The leaves' values on a grid, whose coordinates are those of these axes. A single point is a grid too."""

    def __init__(self, axes: Sequence[Axis], coefficients: Mapping[str, Array], points: Points) -> None:
        shape, keys = next(iter(coefficients.values())).shape, tuple(points.keys)
        is_small = max(shape) * max([y.size for y in points.y]) <= _KEPT_ENTRIES
        frame = (_kept_frame if is_small else _Frame)(tuple(axes), shape, keys, points.y[0].ndim > 1)
        self._coefficients, self._frame = coefficients, frame
        self._sums: dict[tuple[str | int, ...], Array] = {}  # along the first few axes, which derivatives share

    def __call__(self, leaf: Expr, rows: slice = slice(None)) -> Array:
        """On these rows along the first axis, so that a large grid can be taken in parts that stay in cache."""
        if leaf.op == "state":
            k, states = self._frame.states[leaf.args[0]]
            return states if k else states[rows]
        name, by = leaf.args
        *first, (last, _, matrix) = self._frame.steps(by)
        values = self._coefficients[name]
        key: tuple[str | int, ...] = (name,)
        for k, order, own in first:
            key += (order,)
            if key not in self._sums:
                self._sums[key] = transform(own, values, k)
            values = self._sums[key]
        values = transform(matrix, values[rows], last) if last else transform(matrix[rows], values, 0)
        return values if self._frame.is_grid else values.ravel()
