"""Collocation on a patchwork: a tensor grid whose axes are cut into segments, and which may follow curves.

An error stays near the patch that made it, so a patchwork suits kinks, singular corners and unknowns that grow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import SOFT
from chebeq._discrete.basis import Basis
from chebeq._discrete.edges import all_sides
from chebeq._discrete.layout import Layout
from chebeq._discrete.nodal import Condition, NodalProblem, Terms
from chebeq._discrete.patch_matrix import PatchMatrix
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import ChainRule, Orders, Points, along
from chebeq._discrete.problem import Linear, Operator, Problem
from chebeq._discrete.sweeps import Group, groups_of, rough_inverse
from chebeq._model.expression import ZERO, Expr, jet, state, substitute
from chebeq._model.program import Array
from chebeq._model.structure import signed_terms
from chebeq._model.system import Side, System
from chebeq._model.variables import Interval

_HAIR = 1e-13  # of a segment, by which its end nodes keep to their own side of a jump
_FAINT = 1e-7  # an implied drift this small beside the largest may be rounding
_CLEAR_DRIFT = 0.03  # a drift this small beside the largest is no reason to solve again


def inverted(system: System, by: str) -> frozenset[str]:
    """The unknowns whose slope or curvature along a state the equations divide by, or take a root or the log of."""

    def vanishes(term: Expr, name: str) -> bool:
        slopes = [jet(name, *own) for unknown, own in term.jets if unknown == name and by in own]
        return substitute([term], dict.fromkeys(slopes, ZERO))[0] is ZERO

    def find() -> frozenset[str]:
        return frozenset(name for name in system.equations for term in signed_terms(system) if vanishes(term, name))

    return system.remembered(("inverted", by), find)


class Patchwork(NodalProblem):
    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.lines = list[Piecewise]()
        for axis, n in zip(layout.box, layout.grid, strict=True):
            moving = layout.curves.breaks if layout.curves and layout.curves.across == len(self.lines) else ()
            stiff = tuple(map(axis.breaks.index, moving))
            self.lines.append(replace(Piecewise.of(axis, n), trusted=axis.trusted, stiff=stiff))
        super().__init__(system, layout.box, tuple(len(line.nodes) for line in self.lines), basis)
        # By axis, for each unknown and node: 1 if its slope looks across a join, as the drift leads that way.
        self.looks = [np.full(self.shape, 0.5) for _ in self.box]
        self._is_apart = False
        self.field_size = int(np.prod(self.shape))

    @cached_property
    def x(self) -> list[Array]:
        return [line.nodes for line in self.lines]

    @cached_property
    def chain(self) -> ChainRule:
        chain = ChainRule(self.box, self.points)
        for k, (axis, line) in enumerate(zip(self.box, self.lines, strict=True)):
            s = chain.states[axis.name].ravel()
            lengths = np.repeat(np.ptp(line.split(s), axis=1), line.n)
            hairs = np.maximum(_HAIR * lengths, 4 * np.spacing(np.abs(s)))
            chain.states[axis.name] = along(k, s - line.facing * hairs, len(self.box))
        return chain

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        is_plain = sum(orders) == max(orders) and not self._is_apart
        for k, (line, order) in enumerate(zip(self.lines, orders, strict=True)):
            if order:
                own = values.swapaxes(k, -1)
                result = line.curvature(own) if order == 2 and not self._is_apart else line.own_derivative(own, order)
                if order == 1 and is_plain and unknown < len(self.names):
                    result += self.looks[k][unknown].swapaxes(k, -1) * line.delta * line.jumps(own)
                values = result.swapaxes(k, -1)
        return values

    def start(self, previous: Approximant | None) -> Array:
        return self.fields_from(previous, self.points)

    def fields_from(self, previous: Approximant | None, points: Points) -> Array:
        s, y = (tuple(np.broadcast_to(own, self.grid).ravel() for own in part) for part in (points.s, points.y))
        flat = Points(s, y, self.box)
        known = previous.unknowns if previous else []
        program = self.system.program(jet(k) if k in known else e.guess for k, e in self.system.equations.items())
        if previous is None:
            states = {axis.name: axis.inside(s) for axis, s in zip(self.box, points.s, strict=True)}
            return self._stack(program(lambda leaf: states[leaf.args[0]])).ravel()
        if set(known) >= set(self.names):
            return previous.continued(self.names, flat).ravel()
        return previous.evaluate(program, flat).ravel()

    def choose_rows(self, u: Array) -> bool:
        changed, terms = super().choose_rows(u), self.terms_of(self.equations, u)
        looks = []
        for k, line in enumerate(self.lines):
            heading = self._drifts(terms, k) * along(k, line.facing, len(self.box))
            looks.append((heading > 0) * 1.0)
            sizes = np.abs(heading)
            is_clear = sizes > _CLEAR_DRIFT * sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True)
            changed |= bool(np.any(is_clear & (looks[k] != self.looks[k])))
        if changed:
            self.looks, self._latest = looks, None
        return changed

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        assert isinstance(like, Patchwork)
        self.looks = like.looks
        super().choose_rows_like(like, u)
        self.looks, self._latest = like.looks, None

    def _drifts(self, terms: Terms, axis: int) -> Array:
        """For each unknown, the drift along an axis that decides which side of a join depends on the other.

        An algebraic unknown goes with the states, unless its slope enters the algebraic equations.
        """
        level, zero = (0,) * len(self.box), np.zeros(self.grid)
        slope = tuple(int(k == axis) for k in range(len(self.box)))
        drifts = np.zeros(self.shape)
        for k, flow in self.flows.items():
            drifts[k] = flow.sign * terms.get((k, k, slope), zero)
        algebraic = [k for k in range(len(self.names)) if k not in self.flows]
        drifts[algebraic] = drifts[next(iter(self.flows), 0)]
        if any((row, k, slope) in terms for row in algebraic for k in algebraic):
            levels, slopes = (
                np.moveaxis(
                    np.array([[terms.get((i, j, own), zero) for j in algebraic] for i in algebraic]), (0, 1), (-2, -1)
                )
                for own in (level, slope)
            )
            at = (*[slice(None)] * axis, self.lines[axis].facing != 0)
            implied = -np.linalg.pinv(np.nan_to_num(levels[at])) @ np.nan_to_num(slopes[at])
            for k, own in zip(algebraic, np.einsum("...kk->k...", implied), strict=True):
                drifts[k][at] = np.where(np.abs(own) > _FAINT * np.abs(own).max(initial=0), own, drifts[k][at])
        return drifts

    def reflecting_rows(self, k: int) -> list[Condition]:
        """Where the drift returns from an artificial end, being bare is condition enough."""
        rows = super().reflecting_rows(k)
        for side in (side for side in all_sides(self.box) if self.box[side[0]].ends[side[1]] == SOFT):
            diffusion, outward = self.flows[k].in_coordinate(side)
            if (where := (outward > 0) | (diffusion > 0) & bool(inverted(self.system, self.box[side[0]].name))).any():
                rows.append((k, side, where, self.system.pointwise([self._far_condition(k, side)])))
        return rows

    def _far_condition(self, k: int, side: Side) -> Expr:
        """A zero slope, unless a control would divide by that. The elasticity is then constant instead."""
        name, axis = self.names[k], self.box[side[0]]
        level, slope, bend = (jet(name, *[axis.name] * order) for order in range(3))
        if name not in inverted(self.system, axis.name):
            return slope
        edges = [edge for edge in (axis.declared.lower, axis.declared.upper)[:: 1 - 2 * side[1]] if np.isfinite(edge)]
        distance = state(axis.name) - (edges[0] if edges else axis.typical[0])
        in_logs = bend * distance + slope
        return in_logs if self.system.equations[name].positive else in_logs - distance * slope**2 / level

    def leaking_walls(self) -> list[Side]:
        return []

    def reference_region(self, u: Array, region: Sequence[Interval]) -> Sequence[Interval]:
        """The least box of the grid's own lines that holds the region."""
        return region

    def evaluate_apart(self, formulas: list[Expr], u: Array) -> Array:
        """With each patch by itself, and so with no delta functions."""
        self._is_apart, self._latest = True, None
        try:
            return self.evaluate(formulas, u)
        finally:
            self._is_apart, self._latest = False, None

    def fields(self, u: Array) -> Array:
        return u[: self.field_size].reshape(self.shape)

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.fields(u), strict=True))

    def scale(self, u: Array) -> Array:
        """Each patch goes by its own size."""
        sizes = np.abs(self.fields(u))
        for k, line in enumerate(self.lines, 1):
            sizes = np.maximum.reduceat(sizes, np.arange(0, len(line.nodes), line.n), k).repeat(line.n, k)
        free = {
            name
            for axis in self.box
            for name in inverted(self.system, axis.name)
            if not self.system.equations[name].positive
        }
        least = [1e-200 if name in free else 1 for name in self.names]
        return np.maximum(sizes.T, least).T.ravel()

    def piece(self, u: Array) -> PatchedPiece:
        series = self.fields(u)
        for k, line in enumerate(self.lines, 1):
            series = line.series(series.swapaxes(k, -1)).swapaxes(k, -1)
        return PatchedPiece(self.box, self.basis, dict(zip(self.names, np.ascontiguousarray(series), strict=True)))

    def matrix(self) -> PatchMatrix:
        return PatchMatrix(self.lines, self.looks, {k: flow.sign for k, flow in self.flows.items()})

    def jacobian(self, u: Array) -> Any:
        return self.with_own_rows(self.matrix().assembled(self.terms(u), exact=range(len(self.box))))

    def with_own_rows(self, matrix: Any) -> Any:
        return matrix

    def columns(self, vector: Array) -> list[Array]:
        """The parts of a vector that the terms act on."""
        return list(self.fields(vector))

    def rows_of(self, values: Array, vector: Array) -> Array:
        """The rows of the problem, given every term's sum on the grid."""
        return values.ravel()

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        terms, scale = self.terms(u), self.scale(u)
        for k, diagonal in enumerate(() if shift is None else self.fields(shift)):
            key = (k, k, (0,) * len(self.grid))
            terms[key] = terms.get(key, 0) - diagonal

        def apply(vector: Array) -> Array:
            return self.rows_of(self.summed(terms, vector), vector)

        return Linear(reuse.inverse if reuse else self.rough_inverse(terms, u), apply, scale)

    def summed(self, terms: Terms, vector: Array) -> Array:
        """Each row's terms, applied to a vector."""
        columns, sums = self.columns(vector), np.zeros((1 + max(row for row, _, _ in terms), *self.grid))
        derivatives = {key: self.derivative(columns[key[0]], *key) for key in {key[1:] for key in terms}}
        for (row, column, orders), coefficient in terms.items():
            sums[row] += coefficient * derivatives[column, orders]
        return sums

    def rough_inverse(self, terms: Terms, u: Array) -> Operator:
        return self.inverse_of(self.stand_in(terms), u)

    def inverse_of(self, matrix: Any, u: Array) -> Operator:
        """Any entries after the fields count as one more algebraic unknown."""
        scale, count = self.scale(u), len(self.names)
        scaled, sizes = (matrix @ sparse.diags_array(scale)).tocsr(), [self.field_size // count] * count
        sizes += [u.size - self.field_size] * (u.size > self.field_size)
        owners = np.repeat(np.arange(len(sizes)), sizes)

        def part(rows: Group, columns: Group) -> Any:
            return scaled[np.isin(owners, rows)][:, np.isin(owners, columns)]

        inverse = rough_inverse(groups_of(len(sizes), self.flows), part, sizes)
        return lambda rhs: scale * inverse(rhs)

    def stand_in(self, terms: Terms) -> Any:
        """Three points stand in poorly for a first derivative, so an axis with no diffusion keeps its own."""
        exact = [k for k in range(len(self.box)) if not any(flow.diffusion[k].any() for flow in self.flows.values())]
        return self.matrix().assembled(terms, exact)
