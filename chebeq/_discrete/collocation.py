"""Collocation: the equations hold at the nodes, with derivatives from the basis."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, reduce
from itertools import groupby
from operator import itemgetter
from string import ascii_lowercase

import numpy as np

from chebeq._discrete.basis import transform
from chebeq._discrete.chebyshev import end_curvature
from chebeq._discrete.grid_elsewhere import applied, by_series, matrix_of
from chebeq._discrete.nodal import NodalProblem, Terms
from chebeq._discrete.points import Orders
from chebeq._discrete.preconditioner import ThreePoint
from chebeq._discrete.problem import Linear, Operator, Problem
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Inputs

DENSE_LIMIT = 520  # the number of values up to which a dense LU is faster than GMRES

# A bare end magnifies errors in a layer, which three-point differences do not see. Unless GMRES goes this much further,
# it leaves that layer in a solution, and a comparison that starts from it then has the same one and hides it.
_AT_A_BARE_END = 30.0
# With more than two states, GMRES gains a digit in about twenty iterations however often it starts again, and a new
# Newton step costs only about two. So short steps lose little, and none solves for what the next would change.
_SHORT_STEP = 2e-2


class Collocation(NodalProblem):
    _chosen_at: Array | None = None
    _linearized: tuple[Array, Linear] | None = None

    def choose_rows(self, u: Array) -> bool:
        """State constraints are chosen in the light of the last choice, so they may change at the same point."""
        is_held = any(where.any() for where in self.held.values())
        if self._chosen_at is not None and not is_held and self._is_same_point(u, self._chosen_at):
            return False
        if self._latest and not is_held and self._is_same_point(u, self._latest[0]):
            u = self._latest[0]  # where the derivatives are at hand
        self._chosen_at, self._linearized = u.copy(), None
        return super().choose_rows(u)

    @cached_property
    def _curvatures(self) -> list[Array]:
        matrices = []
        for axis, n in zip(self.box, self.grid, strict=True):
            matrices.append(self.basis.differentiation(n, 2).copy())
            for side in (side for side in (0, 1) if axis.bare[side] and 0 < axis.trusted[side] < n):
                matrices[-1][-side] = end_curvature(n, axis.trusted[side], side)
        return matrices

    def _differentiation(self, axis: int, order: int) -> Array:
        is_own = order == 2 and any(self.box[axis].trusted)
        return self._curvatures[axis] if is_own else self.basis.differentiation(self.grid[axis], order)

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        if not any(orders):
            return values
        values = values - values.flat[values.size // 2]  # a constant adds nothing but rounding
        for axis, order in enumerate(orders):
            if order:
                values = transform(self._differentiation(axis, order), values, axis)
        return values

    def borrow(self, like: Problem) -> None:
        super().borrow(like)
        if isinstance(like, Collocation) and vars(self).get("chain") is like.chain:
            self._by_state = like._by_state

    @cached_property
    def _by_state(self) -> dict[tuple[str, ...], tuple[Array, int]]:
        """For the first two derivatives by each state, its axis and a matrix that has the chain rule in it."""
        matrices: dict[tuple[str, ...], tuple[Array, int]] = {}
        for k, axis in enumerate(self.box):
            for by in ((axis.name,), (axis.name, axis.name)):
                parts = (np.reshape(f, (-1, 1)) * self._differentiation(k, own[k]) for own, f in self.chain.expand(by))
                matrices[by] = reduce(np.add, parts), k
        return matrices

    def leaves(self, u: Array) -> Inputs:
        general, columns, matrices, known = super().leaves(u), self.column_of, self._by_state, dict[Expr, Array]()
        rows = u.reshape(len(self.names), -1)
        varying = (rows - rows[:, rows.shape[1] // 2, None]).reshape(self.shape)  # as in `derivative`

        def value(leaf: Expr) -> Array:
            if leaf.op != "jet" or leaf.args[1] not in matrices:
                return general(leaf)
            if leaf not in known:
                matrix, axis = matrices[leaf.args[1]]
                known[leaf] = transform(matrix, varying[columns[leaf.args[0]]], axis)
            return known[leaf]

        return value

    def interpolation(self, axis: int, x: Array, order: int) -> tuple[Array, Array]:
        return by_series(self.basis, x, self.grid[axis], order)

    def _stacked_derivatives(self, needed: Mapping[Orders, tuple[int, ...]]) -> Operator:
        """It gives each of these derivatives of the unknowns that it lists. They share their first steps."""
        groups = list(dict.fromkeys(needed.values()))
        places: dict[tuple[tuple[int, ...], Orders], int] = {(own, ()): k for k, own in enumerate(groups)}
        steps, wanted = list[tuple[int, Array, int]](), list[int]()
        for orders, columns in needed.items():
            place = places[columns, ()]
            for axis in (axis for axis, order in enumerate(orders) if order):
                if (key := (columns, orders[: axis + 1])) not in places:
                    places[key] = len(places)
                    steps.append((place, self._differentiation(axis, orders[axis]), axis + 1))
                place = places[key]
            wanted.append(place)

        def stacked(values: Array) -> Array:
            parts = [values if len(own) == len(values) else values.take(own, axis=0) for own in groups]
            for source, matrix, axis in steps:
                parts.append(transform(matrix, parts[source], axis))
            return np.concatenate([parts[k] for k in wanted])

        return stacked

    def dense(self, terms: Terms, rows: int) -> Array:
        grid, letters = self.grid, ascii_lowercase[: len(self.grid)]
        matrix = np.zeros((rows, *grid, len(self.names), *grid))
        for (row, column, orders), coefficient in terms.items():
            axes = [k for k, order in enumerate(orders) if order]
            columns = "".join(letter.upper() if k in axes else letter for k, letter in enumerate(letters))
            block = np.moveaxis(matrix[row], len(grid), 0)[column]
            # A view of the entries that link nodes which differ only along these axes.
            entries = np.einsum(f"{letters}{columns}->{letters}{''.join(letters[k].upper() for k in axes)}", block)
            term = coefficient.reshape(grid + (1,) * len(axes))
            for place, k in enumerate(axes):
                shape = [1] * term.ndim
                shape[k] = shape[len(grid) + place] = grid[k]
                term = term * self._differentiation(k, orders[k]).reshape(shape)
            entries += term
        return matrix.reshape(rows * int(np.prod(grid)), -1)

    def jacobian(self, u: Array) -> Array:
        matrix, links = self.dense(self.terms(u), len(self.names)), self.links(u)
        return matrix + matrix_of(links, self.shape).toarray() if links else matrix

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        if len(self.grid) == 1 or (u.size <= DENSE_LIMIT and not reuse):
            return super().linearize(u, shift)
        known = self._linearized
        if known and known[1] is reuse and shift is None and self._is_same_point(u, known[0]):
            return reuse
        terms, links = self.terms(u), self.links(u)
        if shift is not None:
            for k, diagonal in enumerate(shift.reshape(self.shape)):
                key = (k, k, (0,) * len(self.grid))
                terms[key] = terms.get(key, 0) - diagonal

        # One product of stacked arrays costs far less than a loop over the terms.
        pairs = sorted({(orders, column) for _, column, orders in terms})
        needed = {orders: tuple(column for _, column in group) for orders, group in groupby(pairs, itemgetter(0))}
        stacked = self._stacked_derivatives(needed)
        table = np.zeros((len(self.names), len(pairs), u.size // len(self.names)))
        for (row, column, orders), coefficient in terms.items():
            table[row, pairs.index((orders, column))] = coefficient.ravel()

        def apply(vector: Array) -> Array:
            derivatives = stacked(vector.reshape(self.shape))
            rows = np.einsum("ikn,kn->in", table, derivatives.reshape(table.shape[1:])).ravel()
            return rows + applied(links, vector.reshape(self.shape)) if links else rows

        signs = {k: flow.sign for k, flow in self.flows.items()}
        inverse = reuse.inverse if reuse else ThreePoint(terms, self.x, signs).inverse()
        has_bare_end = any(any(axis.bare) for axis in self.box)
        understatement, step_rtol = _AT_A_BARE_END if has_bare_end else 1.0, _SHORT_STEP if len(self.grid) > 2 else 0.0
        linear = Linear(inverse, apply, understatement=understatement, step_rtol=step_rtol)
        self._linearized = (u.copy(), linear) if shift is None else None
        return linear
