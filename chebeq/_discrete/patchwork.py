"""Collocation on a patchwork: a tensor grid whose axes are cut into segments, and which may follow curves.

An error stays near the patch that made it, so a patchwork suits kinks, singular corners and unknowns that grow.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import SOFT, Axis
from chebeq._discrete.bare_ends import FEWEST_TERMS
from chebeq._discrete.basis import Basis
from chebeq._discrete.chebyshev import to_series
from chebeq._discrete.damping import damping
from chebeq._discrete.edges import all_sides, face
from chebeq._discrete.grid_elsewhere import applied, matrix_of
from chebeq._discrete.implied_drift import with_implied
from chebeq._discrete.layout import Layout
from chebeq._discrete.nodal import Condition, NodalProblem, Terms
from chebeq._discrete.patch_matrix import PatchMatrix
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import ChainRule, Orders, Points, along
from chebeq._discrete.problem import Linear, Operator, Problem
from chebeq._discrete.regimes import margins
from chebeq._discrete.steering import continued, far_condition, inverted, kept_on
from chebeq._discrete.sweeps import swept_inverse
from chebeq._model.expression import ZERO, Expr, Term, jet
from chebeq._model.program import Array, Pointwise
from chebeq._model.structure import staying_condition
from chebeq._model.switches import Switch, taking
from chebeq._model.system import Side, System

_HAIR = 1e-13  # of a segment, by which its end nodes keep to their own side of a jump
_CLEAR_OF_EDGE = 1e-3  # of a state's size. Closer to an edge than this, nodes take no such hair
_CLEAR_DRIFT = 0.03  # a drift this small beside the largest is no reason to solve again


def _line(system: System, layout: Layout, k: int) -> Piecewise:
    axis, curves, trusted = layout.box[k], layout.curves, layout.box[k].trusted
    if inverted(system, axis.name):  # those ends have a condition
        trusted = (0, 0)
    elif system.constraints and len(layout.box) > 2:  # a kink crosses the ends' large patches, and spoils their series
        trusted = (FEWEST_TERMS * (axis.ends[0] == SOFT), FEWEST_TERMS * (axis.ends[1] == SOFT))
    line = replace(Piecewise.of(axis, layout.grid[k]), trusted=trusted, is_sheared=bool(curves))
    if curves is None:
        return line
    if k == curves.across:
        return replace(line, stiff=tuple(map(axis.breaks.index, curves.stiff_breaks(system))))
    return replace(line, bends={side: _straight(axis, side) for side in (0, 1) if trusted[side] == FEWEST_TERMS})


def _straight(axis: Axis, side: int) -> float:
    """The curvature over the slope, both by the position, of what is linear in the state on one end."""
    factors = axis.chain(np.array(axis.bounds[side]), np.array(axis.y_bounds[side]), 2)
    return float(-factors.get(1, 0) / factors[2])


class Patchwork(NodalProblem):
    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.lines = [_line(system, layout, k) for k in range(len(layout.box))]
        super().__init__(system, layout.box, tuple(len(line.nodes) for line in self.lines), basis)
        # By axis, for each unknown and node: 1 if its slope looks across a join, as the drift leads that way.
        self.looks = [self._both_ways(k) for k in range(len(self.box))]
        self._is_apart, self._has_chosen, self._has_curves = False, False, bool(layout.curves)
        self._damping: Any = None
        self._conditioned = set[tuple[int, Side]]()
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
            # Next to an edge, even the last digit of a state may be much of its distance from there.
            is_clear = np.minimum(s - axis.declared.lower, axis.declared.upper - s) > _CLEAR_OF_EDGE * np.abs(s)
            hairs = np.maximum(_HAIR * lengths, 4 * np.spacing(np.abs(s))) * is_clear
            chain.states[axis.name] = along(k, s - line.facing * hairs, len(self.box))
        return chain

    def _both_ways(self, axis: int) -> Array:
        return np.zeros(self.shape) + along(axis, np.abs(self.lines[axis].facing) / 2, len(self.box))

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        is_plain = sum(orders) == max(orders) and not self._is_apart
        for k, (line, order) in enumerate(zip(self.lines, orders, strict=True)):
            if order:
                own = values.swapaxes(k, -1)
                result = line.curvature(own) if order == 2 and not self._is_apart else line.own_derivative(own, order)
                if order == 1 and is_plain and unknown < len(self.names):
                    looks = self.looks[k][unknown].swapaxes(k, -1)[..., line.ends]
                    result[..., line.ends] += looks * line.lifts_on_ends(own)
                values = result.swapaxes(k, -1)
        return values

    def interpolation(self, axis: int, x: Array, order: int) -> tuple[Array, Array]:
        if self._has_curves:  # they move the nodes
            return super().interpolation(axis, x, order)
        nodes, weights = self.lines[axis].rows(x, order)
        return nodes, weights @ to_series(self.lines[axis].n)

    def start(self, previous: Approximant | None) -> Array:
        return self.fields_from(previous, self.points)

    def fields_from(self, previous: Approximant | None, points: Points) -> Array:
        flat, known = points.flat(), previous.unknowns if previous else []
        program = self.system.program(jet(k) if k in known else e.guess for k, e in self.system.equations.items())
        if previous is None:
            states = {axis.name: axis.inside(s) for axis, s in zip(self.box, points.s, strict=True)}
            return self._stack(program(lambda leaf: states[leaf.args[0]])).ravel()
        if set(known) >= set(self.names):
            return continued(self.system, previous, flat).ravel()
        return previous.evaluate(program, flat).ravel()

    def choose_rows(self, u: Array) -> bool:
        with self.apart():  # a start's jumps would distort the drifts
            changed, terms = super().choose_rows(u), self.terms_of(self.equations, u)
            free, kinked = terms, np.zeros(self.grid, bool)
            if self.system.switches and not all(self.system.differential):
                free, kinked = self.terms_of(self._with_slopes, u), self.kinked(u)
        looks = []
        for k, line in enumerate(self.lines):
            heading = self._drifts(terms, free, k, kinked) * along(k, line.outward, len(self.box))
            looks.append((heading > 0) * 1.0)
            for unknown in self._steered(k):
                looks[k][unknown], heading[unknown] = self._both_ways(k)[unknown], 0
            sizes = np.abs(heading)
            is_clear = sizes > _CLEAR_DRIFT * sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True)
            changed |= bool(np.any(is_clear & (looks[k] != self.looks[k])))
        if changed := changed or not self._has_chosen:
            self._has_chosen = True
            self.looks, self._latest, self._damping = looks, None, self._damping_for(terms, u.size)
        return changed

    @cached_property
    def _with_slopes(self) -> Pointwise:
        """The algebraic equations on the branches that hold slopes, which decide where a switch flips."""
        choices = {switch.inequality: self.branch_with_slopes(switch) for switch in self.system.switches}
        algebraic = (
            ZERO if own else f for f, own in zip(self.system.residuals(), self.system.differential, strict=True)
        )
        return self.system.pointwise(taking(algebraic, choices), by_states=self._has_curves)

    def branch_with_slopes(self, switch: Switch) -> Term:
        return float(switch.continuous_side(frozenset()))

    def _steered(self, axis: int) -> list[int]:
        """The unknowns whose controls steer this state, if it does not diffuse."""
        by = self.box[axis].name
        return [
            k
            for k, flow in self.flows.items()
            if not flow.diffusion[axis].any() and staying_condition(self.system, flow.name, by) is not None
        ]

    def _damping_for(self, terms: Terms, size: int) -> Any:
        blocks = [sparse.csr_array((self.field_size // len(self.names),) * 2) for _ in self.names]
        for axis in range(len(self.box)):
            for k in self._steered(axis):
                drift = terms[k, k, tuple(int(own == axis) for own in range(len(self.box)))]
                [speeds] = self.by_patch(np.nan_to_num(np.abs([drift]), posinf=0))
                blocks[k] += self.flows[k].sign * damping(self.lines, axis, speeds)
        if not any(block.nnz for block in blocks):
            return None
        is_equation = (self._row_owners() == 0) * 1.0
        matrix = sparse.diags_array(is_equation.ravel()) @ sparse.block_diag(blocks, "csr")
        matrix.resize(size, size)
        return matrix

    def _damped(self, rows: Array, vector: Array) -> Array:
        return rows if self._damping is None else rows + (self._damping @ vector)[: len(rows)]

    def residual(self, u: Array) -> Array:
        return self._damped(super().residual(u), u)

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        assert isinstance(like, Patchwork)
        self.looks, self._conditioned = like.looks, set(like._conditioned)
        super().choose_rows_like(like, u)
        self.looks, self._latest, self._damping = like.looks, None, like._damping

    def _drifts(self, terms: Terms, free: Terms, axis: int, kinked: Array) -> Array:
        """For each unknown, the drift along an axis that decides which side of a join depends on the other.

        An algebraic unknown goes with the states, unless its slope enters the algebraic equations.
        """
        slope, zero = tuple(int(k == axis) for k in range(len(self.box))), np.zeros(self.grid)
        drifts = np.zeros(self.shape)
        for k, flow in self.flows.items():
            drifts[k] = flow.sign * terms.get((k, k, slope), zero)
        algebraic = [k for k in range(len(self.names)) if k not in self.flows]
        drifts[algebraic] = drifts[next(iter(self.flows), 0)]
        drifts.swapaxes(axis + 1, -1)[..., [0, -1]] = 0  # the states' motion has its own conditions on the ends
        # On a curve, diffusion ties the two sides by itself, and the jumps of a curve that is still off are large.
        on_curve = along(axis, self.lines[axis].is_stiff, len(self.box))
        diffuses = [self.flows[k].diffusion[axis] > 0 if k in self.flows else True for k in range(len(self.names))]
        for own, where in zip(drifts, diffuses, strict=True):
            own[np.broadcast_to(on_curve & where, self.grid)] = 0
        if (implied := with_implied(drifts, free, algebraic, self.lines[axis], axis, kinked)) is not None:
            # A curve has one rule all along, so where only a part of it leads across, none does.
            for own, (node, lines) in product(implied, self.nodes_on_curves(axis)):
                on_node = own.swapaxes(axis, 0)[node]
                on_node[lines] *= np.mean(on_node[lines] * self.lines[axis].facing[node] > 0) > 0.5
            drifts[algebraic] = implied
        return drifts

    def nodes_on_curves(self, axis: int) -> list[tuple[int, Array]]:
        """Those along this axis, each with the lines on which its curve is followed."""
        return []

    def reflecting_rows(self, k: int) -> list[Condition]:
        """Where the drift returns from an artificial end, being bare is condition enough.

        An end that needs a condition anywhere takes it all along, and keeps it, since it turns the drift back.
        """
        rows = super().reflecting_rows(k)
        for side in (side for side in all_sides(self.box) if self.box[side[0]].ends[side[1]] == SOFT):
            (diffusion, outward), by = self.flows[k].in_coordinate(side), self.box[side[0]].name
            if np.any((outward > 0) & (diffusion > 0)) or inverted(self.system, by):
                self._conditioned.add((k, side))
            if (where := (outward > 0) | (diffusion > 0) & ((k, side) in self._conditioned)).any():
                rows.append((k, side, where, self.system.pointwise([far_condition(self.system, self.names[k], by)])))
            # A curve could not run into a condition that allows for stopping, so an end that one meets does without.
            may_stop = (k, 0) in self.would_diffuse and not (self._has_curves or inverted(self.system, by))
            if may_stop and (k, side) in self._conditioned:
                rows.append((k, side, self.would_diffuse[k, side[0]][face(side)], self.flat_or_stopped(k, side)))
        return rows

    def _staying_rows(self, k: int) -> list[Condition]:
        """Where the drift would leave, the equation holds with the control that keeps the state on the edge.

        Setting the drift to zero in its place would often leave the nodes next to the edge with no root.
        """
        rows, name, is_free = super()._staying_rows(k), self.names[k], np.ones(self.grid, bool)
        for _, side, where, _ in self.reflecting_rows(k):
            is_free[face(side)] &= ~where
        for side in (side for side in all_sides(self.box) if (k, side) in self.held):
            if (kept := kept_on(self.system, name, self.box[side[0]].name, side[1], self.flows[k].sign)) is not None:
                rows = [row for row in rows if row[1] != side]
                rows.append((k, side, is_free[face(side)], self.system.pointwise([kept])))
        return rows

    def leaking_walls(self) -> list[Side]:
        return []

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Meanwhile each patch is by itself, and so there are no delta functions."""
        self._is_apart, self._latest = True, None
        try:
            yield
        finally:
            self._is_apart, self._latest = False, None

    def evaluate_apart(self, formulas: list[Expr], u: Array) -> Array:
        with self.apart():
            return self.evaluate(formulas, u)

    def fields(self, u: Array) -> Array:
        return u[: self.field_size].reshape(self.shape)

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.fields(u), strict=True))

    def by_patch(self, values: Array) -> Array:
        """At each node, the largest of each field's values on its patch."""
        for k, line in enumerate(self.lines, 1):
            values = np.maximum.reduceat(values, np.arange(0, len(line.nodes), line.n), k).repeat(line.n, k)
        return values

    def switch_signs(self, u: Array) -> Array:
        return np.sign(margins(self.system, partial(self.evaluate, u=u))).reshape(-1, *self.grid)

    def kinked(self, u: Array) -> Array:
        """The nodes of the patches that a kink runs through."""
        signs = self.switch_signs(u)
        return np.any((self.by_patch(signs) > 0) & (self.by_patch(-signs) > 0), axis=0)

    def scale(self, u: Array) -> Array:
        """Each patch goes by its own size."""
        sizes = self.by_patch(np.abs(self.fields(u)))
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
        matrix = self.with_own_rows(self._assembled(self.terms(u), range(len(self.box))))
        return matrix + matrix_of(links, self.shape) if (links := self.links(u)) else matrix

    def with_own_rows(self, matrix: Any) -> Any:
        return matrix

    def columns(self, vector: Array) -> list[Array]:
        """The parts of a vector that the terms act on."""
        return list(self.fields(vector))

    def rows_of(self, values: Array, vector: Array) -> Array:
        """The rows of the problem, given every term's sum on the grid."""
        return values.ravel()

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        terms, scale, links = self.terms(u), self.scale(u), self.links(u)
        for k, diagonal in enumerate(() if shift is None else self.fields(shift)):
            key = (k, k, (0,) * len(self.grid))
            terms[key] = terms.get(key, 0) - diagonal

        def apply(vector: Array) -> Array:
            rows = self._damped(self.rows_of(self.summed(terms, vector), vector), vector)
            return rows + applied(links, self.fields(vector)) if links else rows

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
        sizes = [self.field_size // len(self.names)] * len(self.names)
        sizes += [u.size - self.field_size] * (u.size > self.field_size)
        return swept_inverse(matrix, sizes, self.flows, self.scale(u))

    def stand_in(self, terms: Terms) -> Any:
        """Three points stand in poorly for a first derivative, so an axis with no diffusion keeps its own."""
        exact = [k for k in range(len(self.box)) if not any(flow.diffusion[k].any() for flow in self.flows.values())]
        return self._assembled(terms, exact)

    def _assembled(self, terms: Terms, exact: Sequence[int]) -> Any:
        matrix = self.matrix().assembled(terms, exact)
        return matrix if self._damping is None else matrix + self._damping
