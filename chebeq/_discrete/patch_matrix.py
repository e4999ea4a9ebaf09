"""A patchwork's linearization as a sparse matrix, with three-point differences in place of some derivatives."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from math import prod

import numpy as np
from scipy import sparse

from chebeq._discrete.nodal import Terms
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import along
from chebeq._discrete.preconditioner import lean_for
from chebeq._model.program import Array

OWN, LEAN, JUMP, CURVATURE = "own", "lean", "jump", "curvature"  # the operators along one axis, beside none


def _differences(line: Piecewise, values: Array, order: int, lean: bool = False) -> Array:
    """Central, and one-sided on a segment's ends. With `lean`, it is what a forward difference adds to that."""
    own, gaps = line.split(values), np.diff(line.split(line.nodes))
    slopes, result = np.diff(own) / gaps, np.zeros(own.shape)
    if order == 2 or lean:
        result[..., 1:-1] = np.diff(slopes) * (0.5 if lean else 2 / (gaps[:, 1:] + gaps[:, :-1]))
    else:
        result[..., 1:-1], result[..., [0, -1]] = (slopes[..., 1:] + slopes[..., :-1]) / 2, slopes[..., [0, -1]]
    return result.reshape(values.shape)


def _operator(line: Piecewise, kind: str | None, is_exact: bool) -> sparse.coo_array:
    unit, derivative = np.eye(len(line.nodes)), line.own_derivative if is_exact else partial(_differences, line)
    if kind == OWN:
        unit = derivative(unit, 1)
    elif kind == LEAN:
        unit = _differences(line, unit, 1, lean=True)
    elif kind == JUMP:
        unit = line.lifts(unit)
    elif kind == CURVATURE:
        unit = line.curvature(unit, None if is_exact else derivative)
    return sparse.coo_array(unit.T)


@dataclass(frozen=True, eq=False)
class PatchMatrix:
    """Rows and columns beyond the unknowns' are those of curves, which have one entry for each node of the base."""

    lines: Sequence[Piecewise]
    looks: Sequence[Array]
    signs: Mapping[int, float]
    across: int | None = None
    places: int = 0  # how many such entries there are

    def assembled(self, terms: Terms, exact: Collection[int]) -> sparse.csc_array:
        grid, unknowns = tuple(len(line.nodes) for line in self.lines), len(self.looks[0])
        size, operator = prod(grid), cache(lambda k, kind: _operator(self.lines[k], kind, k in exact))
        line_of = np.indices(grid)[1 - (self.across or 0)].ravel()

        @cache
        def pattern(kinds: tuple[str | None, ...]) -> sparse.coo_array:
            return reduce(partial(sparse.kron, format="coo"), map(operator, range(len(grid)), kinds))

        def numbered(block: int, nodes: Array) -> Array:
            if block < unknowns:
                return block * size + nodes
            return unknowns * size + (block - unknowns) * (line_of[-1] + 1) + line_of[nodes]

        entries = []
        for (row, column, kinds), coefficient in self._by_operator(terms, exact).items():
            own = pattern(kinds)
            values = coefficient.ravel()[own.row] * own.data
            kept = np.flatnonzero(values)
            entries.append((values[kept], numbered(row, own.row[kept]), numbered(column, own.col[kept])))
        total = unknowns * size + self.places
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values, (rows, columns)), shape=(total, total))

    def _by_operator(
        self, terms: Terms, exact: Collection[int]
    ) -> dict[tuple[int, int, tuple[str | None, ...]], Array]:
        found: dict[tuple[int, int, tuple[str | None, ...]], Array] = defaultdict(lambda: np.zeros(1))
        lean = cache(partial(self._lean, terms))
        for (row, column, orders), coefficient in terms.items():
            parts = {tuple((None, OWN, CURVATURE)[order] for order in orders): coefficient}
            if sum(orders) == 1:
                axis = orders.index(1)
                if column < len(self.looks[axis]):
                    parts[tuple(JUMP if order else None for order in orders)] = coefficient * self.looks[axis][column]
                if axis not in exact:
                    parts[tuple(LEAN if order else None for order in orders)] = coefficient * lean(row, column, axis)
            for kinds, part in parts.items():
                found[row, column, kinds] = found[row, column, kinds] + part
        return found

    def _lean(self, terms: Terms, row: int, column: int, axis: int) -> Array | float:
        """A differential equation leans with its drift. An algebraic one leans as its unknown's joins do."""
        line, dimensions = self.lines[axis], len(self.lines)
        if row in self.signs:
            drift, diffusion = (
                self.signs[row] * terms.get((row, row, tuple(order * (k == axis) for k in range(dimensions))), 0.0)
                for order in (1, 2)
            )
            gaps = np.gradient(line.split(line.nodes), axis=1)
            return lean_for(drift, diffusion, along(axis, 1 / gaps.ravel(), dimensions))
        if column >= len(self.looks[axis]) or len(line) == 1:
            return 0.0
        heading = line.split(self.looks[axis][column].swapaxes(axis, -1) * line.facing).sum(axis=-1)
        return lean_for(np.repeat(heading, line.n, axis=-1).swapaxes(axis, -1), 0.0, 1.0)
