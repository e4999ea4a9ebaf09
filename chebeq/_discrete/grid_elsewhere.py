"""Values at other points of a tensor grid, as linear maps of the values at the nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from chebeq._discrete.basis import Basis
from chebeq._discrete.box import Box
from chebeq._discrete.continuation import continued
from chebeq._discrete.layout import End
from chebeq._discrete.points import ChainRule, Points
from chebeq._model.expression import Expr
from chebeq._model.program import Array

# From an axis, positions on it and an order of derivative to the nodes that each position uses, and their weights.
Interpolation = Callable[[int, Array, int], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Sampling:
    """`matrix` takes an unknown's values at the nodes to the targets, which have this shape."""

    matrix: sparse.csr_array
    shape: tuple[int, ...]

    def __call__(self, values: Array) -> Array:
        return (self.matrix @ values.ravel()).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Link:
    """At each node, an equation holds this slope times a sampling of an unknown."""

    equation: int
    unknown: int
    slopes: Array
    sampling: Sampling
    targets: Sequence[Any]  # none for a scalar


def by_series(basis: Basis, x: Array, n: int, order: int) -> tuple[Array, Array]:
    return np.broadcast_to(np.arange(n), (len(x), n)), basis.design(x, n, order) @ _to_series(basis, n)


@lru_cache(maxsize=16)
def _to_series(basis: Basis, n: int) -> Array:
    return np.transpose([basis.coefficients(unit) for unit in np.eye(n)])


def by_cubics(x: Array, n: int, order: int) -> tuple[Array, Array]:
    """Through the four nearest of evenly spaced nodes. Its error is far below that of upwind differences.

    A derivative is taken at the nodes first. A cubic's own would jump at each node, where a scalar could find no root.
    """
    nodes, weights = _through((x + 1) * (n - 1) / 2, n, 4, 0)
    if not order:
        return nodes, weights
    neighbours, differences = _through(nodes.ravel(), n, 5, order)
    shape = len(x), nodes.shape[1] * neighbours.shape[1]
    return neighbours.reshape(shape), (weights.reshape(-1, 1) * differences).reshape(shape)


def _through(places: Array, n: int, count: int, order: int) -> tuple[Array, Array]:
    """A derivative of the polynomial through so many nodes, at places that are counted in nodes."""
    count = min(count, n)
    first = np.clip(np.nan_to_num(places).astype(int) - (count - 1) // 2, 0, n - count)
    cardinal = polynomial.polyder(np.linalg.inv(np.vander(np.arange(count), increasing=True)), order, (n - 1) / 2)
    return first[:, None] + np.arange(count), polynomial.polyval(places - first, cardinal).T


def sampling_of(
    box: Box,
    grid: tuple[int, ...],
    ends: Sequence[End],
    leaf: Expr,
    targets: Sequence[Any],
    stays: Sequence[bool],
    interpolation: Interpolation,
) -> Sampling:
    """`stays` marks the states whose targets are the nodes themselves."""
    nearest, parts = continued(box, ends, leaf, targets)
    shape = np.broadcast_shapes(*map(np.shape, nearest))
    points = Points.scattered(box, [np.broadcast_to(s, shape).ravel() for s in nearest])
    chain, count = ChainRule(box, points), prod(shape)
    matrix = sparse.csr_array((count, prod(grid)))
    for by, weight in parts.items():
        weights = np.broadcast_to(weight, shape).ravel()
        [rows] = weights.nonzero()
        for orders, factor in chain.expand(by):
            columns, values = np.zeros((len(rows), 1), int), (weights * factor)[rows, None]
            for k, (axis, n, order) in enumerate(zip(box, grid, orders, strict=True)):
                if stays[k] and not order:
                    nodes = np.broadcast_to(np.arange(n).reshape(np.shape(targets[k])), shape).reshape(-1, 1)[rows]
                    shares = np.ones(nodes.shape)
                else:
                    nodes, shares = interpolation(k, axis.unit(points.y[k][rows]), order)
                width = columns.shape[1] * nodes.shape[1]
                columns = (n * columns[:, :, None] + nodes[:, None]).reshape(-1, width)
                values = (values[:, :, None] * shares[:, None]).reshape(-1, width)
            matrix += sparse.csr_array((values.ravel(), (rows.repeat(width), columns.ravel())), shape=matrix.shape)
    return Sampling(matrix, shape)


def matrix_of(links: Sequence[Link], shape: tuple[int, ...]) -> sparse.csr_array:
    """`shape` is by unknown, and then the grid's."""
    size, total = prod(shape[1:]), prod(shape)
    matrix = sparse.csr_array((total, total))
    for link in links:
        targets = np.broadcast_to(np.arange(link.sampling.matrix.shape[0]).reshape(link.sampling.shape), shape[1:])
        [rows] = link.slopes.ravel().nonzero()
        block = link.sampling.matrix[targets.ravel()[rows]].tocoo()
        places = link.equation * size + rows[block.row], link.unknown * size + block.col
        matrix += sparse.csr_array((block.data * link.slopes.ravel()[rows[block.row]], places), shape=matrix.shape)
    return matrix


def applied(links: Sequence[Link], values: Array) -> Array:
    """The same matrix times values by unknown, which needs far less memory."""
    rows = np.zeros(values.shape)
    for link in links:
        rows[link.equation] += link.slopes * link.sampling(values[link.unknown])
    return rows.ravel()
