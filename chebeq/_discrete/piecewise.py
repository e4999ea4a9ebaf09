"""A one-state problem split at free boundaries, whose positions are unknowns too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import JOIN, Axis
from chebeq._discrete.basis import Basis
from chebeq._discrete.collocation import Collocation
from chebeq._discrete.problem import Problem
from chebeq._model.calculus import partials
from chebeq._model.expression import Expr, apply, jet, substitute
from chebeq._model.program import Array
from chebeq._model.switches import Regime
from chebeq._model.system import Side, System

# A condition is a sum of signed formulas, each at one end of one piece: (sign, piece, end, formula).
Condition = list[tuple[int, int, int, Expr]]


class Piecewise(Problem):
    """The vector holds each piece's values, then the points that move.

    `breaks` runs from the lower edge to the upper, and `regimes` says which constraints bind between them.
    """

    def __init__(
        self, system: System, axis: Axis, n: int, basis: Basis, breaks: Sequence[float], regimes: Sequence[Regime]
    ) -> None:
        self.system, self._axis, self._n, self._basis, self._regimes = system, axis, n, basis, regimes
        self._breaks, self._size = np.array(breaks), n * len(system.equations)
        self._moving = sorted([*range(1, len(regimes)), *(side * len(regimes) for _, side in system.free_edges)])
        self._pieces = [self._piece(k, breaks[k], breaks[k + 1]) for k in range(len(regimes))]
        self._conditions: dict[int, Condition] = {}  # by the row that each one fills

    def _piece(self, k: int, lower: float, upper: float) -> Collocation:
        first, last = k == 0, k == len(self._regimes) - 1
        ends = (self._axis.ends[0] if first else JOIN, self._axis.ends[1] if last else JOIN)
        cluster = (self._axis.cluster[0] * first, self._axis.cluster[1] * last)
        axis = replace(self._axis, bounds=(float(lower), float(upper)), ends=ends, cluster=cluster)
        return Collocation(self.system, (axis,), (self._n,), self._basis, self._regimes[k])

    def _all_breaks(self, u: Array) -> Array:
        breaks = self._breaks.copy()
        breaks[self._moving] = u[len(self._pieces) * self._size :]
        return breaks

    def _unpack(self, u: Array) -> list[tuple[Collocation, Array]]:
        """Each piece, moved to where the vector puts it, with its values."""
        for k, ends in enumerate(pairwise(self._all_breaks(u))):
            old = self._pieces[k]
            if old.box[0].bounds != ends:
                new = self._pieces[k] = self._piece(k, *ends)
                new.flows, new.conditions = old.flows, old.conditions
        return [(piece, u[k * self._size : (k + 1) * self._size]) for k, piece in enumerate(self._pieces)]

    def start(self, previous: Approximant | None) -> Array:
        # An unknown may jump at a split, so a piece starts from its own predecessor where there is one.
        matching = previous and [piece.regime for piece in previous.pieces] == list(self._regimes)
        sources = (
            [Approximant((p,)) for p in previous.pieces] if previous and matching else [previous] * len(self._pieces)
        )
        values = [piece.start(source) for piece, source in zip(self._pieces, sources, strict=True)]
        return np.concatenate([*values, self._breaks[self._moving]])

    def settle(self, u: Array) -> bool:
        changed = [piece.settle(values) for piece, values in self._unpack(u)]
        before, self._conditions = self._conditions, {}
        for row, index in enumerate(self._moving, len(self._pieces) * self._size):
            if 0 < index < len(self._pieces):
                self._join(index, row)
            else:
                end = int(index > 0)
                self._conditions[row] = [(1, index - end, end, self.system.free_edges[0, end].condition)]
        for condition in self._conditions.values():
            condition[:] = [(sign, p, end, self._with_exact_curvature(f, p)) for sign, p, end, f in condition]
        return any(changed) or before.keys() != self._conditions.keys()

    def _with_exact_curvature(self, formula: Expr, p: int) -> Expr:
        """A series' second derivative at its end loses digits to rounding, so take it from the equation instead."""
        if all(len(by) < 2 for _, by in formula.jets):
            return formula
        exact = {}
        for name, residual in zip(self.system.equations, self.system.residuals(self._regimes[p]), strict=True):
            curvature = jet(name, self._axis.name, self._axis.name)
            if all(len(by) < 2 for _, by in residual.jets):
                residual = residual.d(self._axis.name)  # a first-order equation gives the curvature once differentiated
            if (weight := partials([residual], [curvature])[0].get(curvature)) is not None:
                exact[curvature] = curvature - apply("where", weight != 0, residual / weight, 0)
        return substitute([formula], exact)[0]

    def _join(self, right: int, own_row: int) -> None:
        """An unknown has as many continuous derivatives as the two sides need conditions.

        The split itself is where the slack runs out or, if the constraint replaces a differential equation, where
        one more derivative is continuous (smooth pasting).
        """
        left, names = right - 1, list(self.system.equations)
        switching = min(self._regimes[left] ^ self._regimes[right])

        def continuity(name: str, order: int) -> Condition:
            derivative = jet(name, *[self._axis.name] * order)
            return [(1, left, 1, derivative), (-1, right, 0, derivative)]

        slack = self.system.equations[switching].slack
        assert slack is not None
        loose = (right, 0) if switching in self._regimes[left] else (left, 1)
        self._conditions[own_row] = [(1, *loose, slack)]
        for k in self._pieces[left].flows:
            ends = [(p, end) for p, end in ((left, 1), (right, 0)) if self._pieces[p].flows[k].reaches((0, end)).all()]
            for order, (p, end) in enumerate(ends):
                self._conditions[p * self._size + k * self._n + end * (self._n - 1)] = continuity(names[k], order)
            if names[k] == switching:
                self._conditions[own_row] = continuity(switching, len(ends))

    def residual(self, u: Array) -> Array:
        breaks, declared = self._all_breaks(u), self._axis.declared
        if breaks[0] < declared.lower or breaks[-1] > declared.upper or not np.all(np.diff(breaks) > 0):
            return np.full(u.size, np.nan)
        parts = self._unpack(u)
        rows = np.concatenate([*(piece.residual(values) for piece, values in parts), np.zeros(len(self._moving))])
        for row, condition in self._conditions.items():
            rows[row] = sum(sign * parts[p][0].evaluate([f], parts[p][1])[0, -end] for sign, p, end, f in condition)
        return rows

    def jacobian(self, u: Array) -> Array:
        """The columns of the moving points come from differences. They steer Newton's method and not its limit."""
        parts, matrix = self._unpack(u), np.zeros((u.size, u.size))
        blocks = [slice(k * self._size, (k + 1) * self._size) for k in range(len(parts))]
        for block, (piece, values) in zip(blocks, parts, strict=True):
            matrix[block, block] = piece.jacobian(values)
        for row, condition in self._conditions.items():
            matrix[row] = 0
            for sign, p, end, formula in condition:
                piece, values = parts[p]
                terms = piece.terms_of(self.system.pointwise([formula]), values)
                matrix[row, blocks[p]] += sign * piece.dense(terms, 1)[-end]
        rows, pieces = self.residual(u), list(self._pieces)
        for column, index in enumerate(self._moving, blocks[-1].stop):
            moved = u.copy()
            moved[column] += 1e-7 * self._reach(index)
            matrix[:, column] = (self.residual(moved) - rows) / (moved[column] - u[column])
            self._pieces = list(pieces)
        return matrix

    def _reach(self, index: int) -> float:
        """The distance over which moving a break changes much."""
        neighbours = [(k, side) for k, side in ((index - 1, 1), (index, 0)) if 0 <= k < len(self._pieces)]
        return min(self._pieces[k].box[0].length_at(side) for k, side in neighbours)

    def mass(self, u: Array) -> Array:
        masses = np.concatenate(
            [*(piece.mass(values) for piece, values in self._unpack(u)), np.zeros(len(self._moving))]
        )
        masses[list(self._conditions)] = 0
        return masses

    def by_unknown(self, u: Array) -> dict[str, Array]:
        values = u[: len(self._pieces) * self._size].reshape(len(self._pieces), -1, self._n)
        return {name: values[:, k] for k, name in enumerate(self.system.equations)}

    def scale(self, u: Array) -> Array:
        sizes = np.repeat([max(1, np.abs(values).max()) for values in self.by_unknown(u).values()], self._n)
        return np.concatenate(
            [np.tile(sizes, len(self._pieces)), np.maximum(1, np.abs(self._all_breaks(u)[self._moving]))]
        )

    def approximant(self, u: Array) -> Approximant:
        breaks = self._all_breaks(u)
        found: dict[str, list[float]] = {self.system.equations[name].boundary: [] for name in self.system.constraints}
        for index in self._moving:
            inside = 0 < index < len(self._pieces)
            name = (
                self.system.equations[min(self._regimes[index - 1] ^ self._regimes[index])].boundary if inside else ""
            )
            found.setdefault(name or self._axis.name, []).append(float(breaks[index]))
        pieces = tuple(piece.piece(values) for piece, values in self._unpack(u))
        return Approximant(pieces, {name: tuple(places) for name, places in found.items()})

    def tangent(self, u: Array, change: Array) -> Approximant:
        """The nodes move with the splits, and that part of the change is not the functions'."""
        moves = zip(self._moving, change[len(self._pieces) * self._size :], strict=True)
        step = 1e-6 / max([1e-3, *(abs(move) / self._reach(index) for index, move in moves)])
        ahead, behind = ([piece.points.s[0] for piece, _ in self._unpack(u + sign * step * change)] for sign in (1, -1))
        slopes, pieces = [jet(name, self._axis.name) for name in self.system.equations], []
        for k, (piece, values) in enumerate(self._unpack(u)):
            carried = piece.evaluate(slopes, values) * (ahead[k] - behind[k]) / (2 * step)
            pieces.append(piece.piece(change[k * self._size : (k + 1) * self._size] - carried.ravel()))
        return Approximant(tuple(pieces))

    def check_edges(self, u: Array) -> None:
        for piece, values in self._unpack(u):
            piece.check_edges(values)

    def leaking_walls(self) -> list[Side]:
        return [side for piece in self._pieces for side in piece.leaking_walls()]

    def layers(self) -> dict[Side, float]:
        return {side: sharpness for piece in self._pieces for side, sharpness in piece.layers().items()}
