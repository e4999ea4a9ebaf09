"""A patchwork that follows curves. Their places, at the nodes of the base, are unknowns after the fields."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import Axis, coordinate, from_coordinate
from chebeq._discrete.basis import Basis
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.curve_rows import curve_rows
from chebeq._discrete.edges import face
from chebeq._discrete.layout import Layout
from chebeq._discrete.nodal import Condition, Terms
from chebeq._discrete.patch_matrix import PatchMatrix
from chebeq._discrete.patched_piece import PatchedPiece
from chebeq._discrete.patchwork import Patchwork
from chebeq._discrete.points import Orders, Points, along
from chebeq._discrete.problem import Operator, followed_by
from chebeq._discrete.shear import FIELD, PLACE, Shear
from chebeq._discrete.steering import inverted
from chebeq._model.expression import Expr, Term, apply, jet, state, substitute
from chebeq._model.program import Array, Inputs, Pointwise
from chebeq._model.structure import order_in, roles_in
from chebeq._model.switches import Switch, taking
from chebeq._model.system import System

_PIN = "@pin {}"  # an input that holds a switch on (1) or off (−1), or leaves it free (0)
_REACH_BACK = 5.0  # a course is read over at most this part of the base


class Curved(Patchwork):
    most_steps = 16  # its starts are close, and a solve that takes more has all but always gone astray

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        super().__init__(system, layout, basis)
        assert layout.curves
        self.curves, self.is_frozen = layout.curves, False
        across, base = self.curves.across, self.curves.base
        regimes, line = self.curves.regimes, self.lines[across]
        self.switches = self.curves.switches(system)
        self.column_of |= {PLACE.format(k): len(self.names) + k for k in range(len(self.switches))}
        # For each curve, the last node before it, and the one on which its switch's margin is set to zero.
        self.before = [(self.box[across].breaks.index(y) + 1) * line.n - 1 for y in self.curves.breaks]
        self._sides = list(self.before)
        self._zones = np.searchsorted(self.curves.breaks, self._middles(across))
        self.followed = self.curves.follows(self._middles(base))
        pinned = {switch.key: switch for switch in self.switches}
        for key in pinned:
            is_on = np.array([key in regime for regime in regimes])[self._zones]
            is_pinned: Any = self.followed[[switch.key == key for switch in self.switches]].all(axis=0)
            is_pinned |= is_pinned[self.lines[base].twins]  # on a tip, the two branches would tie
            self.chain.states[_PIN.format(key)] = along(across, 2.0 * is_on - 1, 2) * along(base, is_pinned, 2)
        self._past_tips = np.zeros(self.grid, bool)
        for k in range(len(self.switches)):
            self._pin_past_tips(k)
        formulas = system.remembered(
            ("pinned", *(switch.key for switch in self.switches)), lambda: _pinned(system, self.switches)
        )
        self.equations = system.pointwise(formulas[: len(self.names)], by_states=True)
        self._margins = [system.pointwise([margin], by_states=True) for margin in formulas[len(self.names) :]]
        self._shear: tuple[Shear, Callable[[Expr], tuple[Pointwise, Inputs]]] | None = None

    def _pin_past_tips(self, k: int) -> None:
        """Past a tip, both nodes on the break are in the regime that the curve has left behind.

        Left to itself, the switch there would go by the stiff join's least mismatch.
        """
        assert self.curves.guess
        across, key, y = self.curves.across, self.switches[k].key, self.points.y[self.curves.base].ravel()
        pins, lines = self.chain.states[_PIN.format(key)].swapaxes(0, across), np.flatnonzero(self.followed[k])
        nodes = slice(self.before[k], self.before[k] + 2)
        for tip, inner in (lines[[0, 2]], lines[[-1, -3]]):
            is_past = ((np.arange(len(y)) - tip) * np.sign(tip - inner) > 0) & (pins[self.before[k]] == 0)
            at_tip, before_tip = self.curves.guess(y[[tip, inner]])[k]
            pins[nodes, is_past] = 1 if key in self.curves.regimes[k + int(at_tip < before_tip)] else -1
            self._past_tips.swapaxes(0, across)[nodes, is_past] = True

    def branch_with_slopes(self, switch: Switch) -> Term:
        own = super().branch_with_slopes(switch)
        return _choice(switch, own) if switch in self.switches else own

    def _middles(self, k: int) -> Array:
        """For each node of an axis, the coordinate in the middle of its segment."""
        return self.box[k].from_unit(self.lines[k].at(np.zeros(self.lines[k].n)))

    @cached_property
    def _shares(self) -> list[list[Array]]:
        """Of each curve's move at the nodes, with its slope and the delta function in its curvature."""
        across, axis = self.curves.across, self.box[self.curves.across]
        origins, slopes = (table[self._zones].T for table in self.curves.shares(axis))
        line, [(_, stretch)] = self.lines[across], self.chain.expand((axis.name,))
        kinks = line.delta_of_kink * line.jumps(slopes)
        kinks = np.where(kinks == 0, 0, kinks * np.ravel(stretch))
        shares = slopes * (axis.inside(self.points.s[across]).ravel() - origins)
        return [[along(across, row, 2) for row in part] for part in (shares, slopes, kinks)]

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Meanwhile, the curves stay where they are."""
        self.is_frozen, self.latest_linear = True, None
        try:
            yield
        finally:
            self.is_frozen, self.latest_linear = False, None

    def places(self, u: Array) -> Array:
        return u[self.field_size :].reshape(self.followed.shape)

    def moved_nodes(self, u: Array) -> Points:
        return Points.scattered(self.box, list(self.evaluate([state(axis.name) for axis in self.box], u)))

    def columns(self, vector: Array) -> list[Array]:
        return [*self.fields(vector), *(along(self.curves.base, row, 2) for row in self.places(vector))]

    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        result, base, k = super().derivative(values, unknown, orders), self.curves.base, unknown - len(self.names)
        if k < 0 or orders[base] != 1 or self._is_apart:
            return result
        # On the ends of the base, a curve's slope looks outward if that of any unknown on it does.
        looks = self.looks[base].take(self._sides[k], 1 + self.curves.across).max(axis=0) * (
            self.lines[base].facing == 0
        )
        return result + along(base, looks * self.lines[base].lifts(values.ravel()), 2)

    def leaves(self, u: Array) -> Inputs:
        columns = self.columns(u)
        reference = self.chain.inputs(lambda name, by: self.derivative(columns[k := self.column_of[name]], k, by))
        shear = Shear(self.curves, self.box, reference, self._shares[: 2 if self._is_apart else 3])
        inputs, metric = shear.inputs()
        self._shear = shear, metric
        return inputs

    def start(self, previous: Approximant | None) -> Array:
        """Beyond an earlier solution's base, the curves keep their course, and the fields go along with them."""
        across, base, y = self.box[self.curves.across], self.box[self.curves.base], self.points.y[self.curves.base]
        if previous is None or not previous.pieces[0].curves or inverted(self.system, base.name):
            return self._started_on(y, previous)
        low, high = previous.axes[self.curves.base].y_bounds
        if not (beyond := y - np.clip(y, low, high)).any():
            return self._started_on(y, previous)
        shortened = beyond / max(1, _REACH_BACK * np.abs(beyond).max() / (high - low))
        near, far = (self._started_on(y - beyond - k * shortened, previous) for k in (0, 1))
        times = np.divide(beyond, shortened, out=np.zeros(y.shape), where=beyond != 0)
        fields = _carried_on(self.fields(near), self.fields(far), times)
        here, there = (coordinate(across.declared, self.places(own)) for own in (near, far))
        places = from_coordinate(across.declared, here + times.ravel() * (here - there))
        return np.concatenate([fields.ravel(), places.ravel()])

    def _started_on(self, y: Array, previous: Approximant | None) -> Array:
        """With each line of nodes moved to this coordinate of the base."""
        assert self.curves.guess
        places = [self.curves.guess(np.clip(y.ravel(), *ends))[k] for k, ends in enumerate(self.curves.followed)]
        u = np.concatenate([np.zeros(self.field_size), *places])
        points = self.curves.points_on(self.box, y, self.inputs(u)(state(self.box[self.curves.across].name)))
        points = replace(points, s=tuple(map(Axis.inside, self.box, points.s)))
        return np.concatenate([self.fields_from(previous, points), *places])

    def choose_rows(self, u: Array) -> bool:
        changed, before = self._releases_pins(u) | super().choose_rows(u), self._sides
        self._sides = [self.before[k] + self._deciding_side(k) for k in range(len(self.switches))]
        return changed or before != self._sides

    def nodes_on_curves(self, axis: int) -> list[tuple[int, Array]]:
        pairs = zip(self.before, self.followed, strict=True) if axis == self.curves.across else ()
        return [(node + side, lines) for node, lines in pairs for side in (0, 1)]

    def _releases_pins(self, u: Array) -> bool:
        """A switch may flip back further on. It is then left free, in every patch that does not touch its curve."""
        if self.is_frozen or not self._has_chosen:
            return False
        across, states, changed = self.curves.across, self.chain.states, False
        segments = np.arange(self.grid[across]) // self.lines[across].n
        is_clear = along(across, ~np.isin(segments, segments[[*self.before, *np.add(self.before, 1)]]), 2)
        for signs, switch in zip(super().switch_signs(u), self.system.switches, strict=True):
            for side in artificial_walls(self.box):  # where the curvature is made up
                signs[face(side)] = 0
            if (key := _PIN.format(switch.key)) in states:
                [is_wrong] = self.by_patch((signs * states[key] < 0)[None]) & is_clear
                is_wrong |= self._past_tips & (signs * states[key] < 0)
                states[key], changed = states[key] * ~is_wrong, changed or bool(is_wrong.any())
        self._latest = None if changed else self._latest
        return changed

    def switch_signs(self, u: Array) -> Array:
        signs = super().switch_signs(u)
        for own, switch in zip(signs, self.system.switches, strict=True):
            own *= self.chain.states.get(_PIN.format(switch.key), 0) == 0
        return signs

    def choose_rows_like(self, like: Any, u: Array) -> None:
        self.chain.states |= {key: like.chain.states[key] for key in (_PIN.format(own.key) for own in self.switches)}
        self._latest = None
        super().choose_rows_like(like, u)
        self._sides = like._sides

    def reflecting_rows(self, k: int) -> list[Condition]:
        """Where a curve meets an end of the base, its two nodes keep the equations that join them.

        A value could not be flat on such an end and meet its payoff too. If the end is straight, that is enough.
        """
        base = self.curves.base
        straight = [(base, side) for side in self.lines[base].bends if (k, base) in self.would_diffuse]
        apart = ~np.isin(np.arange(self.grid[self.curves.across]), [*self.before, *np.add(self.before, 1)])
        return [
            (k, side, where & along(self.curves.across, apart, 2) if side[0] == self.curves.base else where, condition)
            for _, side, where, condition in super().reflecting_rows(k)
            if side not in straight
        ]

    def _orders(self, k: int) -> list[tuple[int, int]]:
        """Of each unknown's highest derivative, below a curve and above it."""
        below, above = (
            {role.column: role.order for role in roles_in(self.system, regime)}
            for regime in self.curves.regimes[k : k + 2]
        )
        return [(below.get(unknown, 0), above.get(unknown, 0)) for unknown in range(len(self.names))]

    def _deciding_side(self, k: int) -> int:
        """The side on which a zero margin says something that the equations do not say already.

        A value that meets a payoff does so where it is free to leave. A limit on the slope, or a payoff toward which
        the state drifts, fixes the free side's slope as well, and then the equation must just hold on the other.
        """
        switch = self.switches[k]
        for unknown, (name, (below, above)) in enumerate(zip(self.names, self._orders(k), strict=True)):
            if below != above and (switch.key == name or order_in(switch.margin, name) >= max(below, above)):
                free = int(above > below)
                looks = self.looks[self.curves.across][unknown].take(self.before[k] + free, self.curves.across)
                is_fixed = min(below, above) == 1 or (max(below, above) == 1 and looks[self.followed[k]].mean() > 0.5)
                return free ^ bool(is_fixed)
        return switch.continuous_side(self.curves.regimes[k])

    def _on_side(self, u: Array, k: int) -> Inputs:
        inputs, across = self.inputs(u), self.curves.across
        return lambda leaf: np.broadcast_to(inputs(leaf), self.grid).take(self._sides[k], across)

    @cached_property
    def _own_rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Where a value meets a payoff, the margin is that value's boundary condition, and may not miss."""
        may_miss = [
            all(below == above for below, above in compress(self._orders(k), self.system.differential))
            for k in range(len(self.switches))
        ]
        return curve_rows(self.lines[self.curves.base], self.followed, may_miss)

    def _curve_rows(self, margins: Array, places: Array) -> Array:
        return self._own_rows[0] @ margins + self._own_rows[1] @ places

    def residual(self, u: Array) -> Array:
        places = self.places(u)
        if not np.all(self.curves.room(self.box[self.curves.across], places) > 0):
            return np.full(u.size, np.nan)
        rows = np.zeros(places.shape)
        if not self.is_frozen:
            for k, margin in enumerate(self._margins):
                rows[k] = np.where(self.followed[k], margin.values(self._on_side(u, k))[0], 0)
            rows = self._curve_rows(rows.ravel(), places.ravel())
        return np.concatenate([super().residual(u), rows.ravel()])

    def linear_terms(self, slopes: list[tuple[int, Expr, Any]], u: Array) -> Terms:
        """From derivatives by the true jets, to those by the reference jets and the places, and on to the nodes."""
        self.inputs(u)
        assert self._shear
        (shear, metric), found = self._shear, dict[tuple[int, Expr], Any]()
        inner: dict[Expr, list[tuple[Expr, Any]]] = {state(self.box[self.curves.across].name): shear.moves(())}
        if self.curves.fan:
            inner[state(self.box[self.curves.base].name)] = [(own, w * shear.lean) for own, w in shear.moves(())]
        for row, leaf, slope in slopes:
            if leaf.op == "jet" and leaf not in inner:
                formula, inputs = metric(leaf)
                inner[leaf] = []
                for _, own, factor in formula.partials(inputs):
                    is_field = own.args[0] == FIELD
                    parts = [(shear.field(leaf.args[0], own), 1)] if is_field else shear.moves(own.args[1])
                    inner[leaf] += [(part, factor * share) for part, share in parts]
            for part, factor in inner.get(leaf, ()):
                term = slope * factor
                if part.args[0] not in self.names:  # an edge that stays put may have no slope by the state
                    term = np.where(np.isfinite(term), term, 0)
                found[row, part] = found.get((row, part), 0) + term
        return super().linear_terms([(row, leaf, slope) for (row, leaf), slope in found.items()], u)

    def terms(self, u: Array) -> Terms:
        terms, across = super().terms(u), self.curves.across
        for k, margin in enumerate(() if self.is_frozen else self._margins):
            on_side = along(across, np.arange(self.grid[across]) == self._sides[k], 2)
            where, row = on_side & along(self.curves.base, self.followed[k], 2), len(self.names) + k
            slopes = margin.partials(self._on_side(u, k))
            own = self.linear_terms([(row, leaf, along(self.curves.base, s, 2)) for _, leaf, s in slopes], u)
            terms |= {key: np.where(where, coefficient, 0) for key, coefficient in own.items()}
        return terms

    def _margins_in(self, sums: Array) -> Array:
        return sums[len(self.names) :].sum(axis=1 + self.curves.across).ravel()

    def rows_of(self, values: Array, vector: Array) -> Array:
        places = vector[self.field_size :]
        own = places if self.is_frozen else self._curve_rows(self._margins_in(values), places)
        return np.concatenate([values[: len(self.names)].ravel(), own])

    def matrix(self) -> PatchMatrix:
        return replace(super().matrix(), across=self.curves.across, places=self.followed.size)

    def with_own_rows(self, matrix: Any) -> Any:
        """A matrix of the terms, with the curves' rows as `rows_of` makes them."""
        fields, places = sparse.eye_array(self.field_size), sparse.eye_array(self.followed.size)
        mixing, ties = (places, places) if self.is_frozen else self._own_rows
        return sparse.block_diag([fields, mixing], "csr") @ matrix + sparse.block_diag([0 * fields, ties], "csr")

    def mass(self, u: Array) -> Array:
        return np.concatenate([super().mass(u), np.zeros(self.followed.size)])

    def scale(self, u: Array) -> Array:
        axis = self.box[self.curves.across]
        room, typical = self.curves.room(axis, self.places(u)), np.ptp(axis.declared.typical or axis.bounds)
        sizes = np.minimum(np.maximum(room[:-1], room[1:]), np.maximum(typical, np.abs(self.places(u))))
        return np.concatenate([super().scale(u), sizes.ravel()])

    def piece(self, u: Array) -> PatchedPiece:
        places = self.lines[self.curves.base].series(self.places(u))
        return replace(super().piece(u), curves=replace(self.curves, guess=None), places=places)

    def _carried(self, u: Array) -> Array:
        """For each curve, how the values at the nodes change when it moves by 1 and the functions stay put."""
        inputs, across, base = self.inputs(u), self.box[self.curves.across].name, self.box[self.curves.base].name
        slopes = np.array([inputs(jet(name, across)) for name in self.names])
        assert self._shear
        if self.curves.fan:
            slopes += self._shear[0].lean * np.array([inputs(jet(name, base)) for name in self.names])
        return np.nan_to_num([slopes * share for _, share in self._shear[0].moves(())], posinf=0, neginf=0)

    def _with_carried(self, vector: Array, carried: Array) -> Array:
        moves = np.expand_dims(self.places(vector), (1, 2 + self.curves.across))
        return np.concatenate(
            [(self.fields(vector) + (carried * moves).sum(axis=0)).ravel(), vector[self.field_size :]]
        )

    def rough_inverse(self, terms: Terms, u: Array) -> Operator:
        """It solves for the change in the functions, and not in the values at the moving nodes.

        A curve's move then enters only on its own line. Otherwise its slope and curvature would enter everywhere, in
        terms that cancel exactly, and so not at all under three-point differences.
        """
        carried, count = self._carried(u), self.followed.shape[1]
        fixed = self.stand_in({key: value for key, value in terms.items() if key[1] < len(self.names)})
        lines = np.broadcast_to(along(self.curves.base, np.arange(count), 2), self.shape)
        lines = np.concatenate([lines.ravel(), np.tile(np.arange(count), len(carried))])
        for k in () if self.is_frozen else range(len(carried)):
            move = np.zeros(u.size)
            self.places(move)[k] = 1
            sums = self.summed(terms, self._with_carried(move, carried))
            column = np.concatenate([sums[: len(self.names)].ravel(), self._margins_in(sums)])
            fixed += sparse.csc_array((column, (np.arange(u.size), self.field_size + k * count + lines)), fixed.shape)
        return followed_by(self.inverse_of(self.with_own_rows(fixed), u), partial(self._with_carried, carried=carried))

    def tangent(self, u: Array, change: Array) -> Approximant:
        return self.approximant(self._with_carried(change, -self._carried(u)))


def _carried_on(last: Array, before: Array, steps: Array) -> Array:
    """So many more steps of the same change, which counts in proportion where the values are large."""
    return np.sinh(np.arcsinh(last) + steps * (np.arcsinh(last) - np.arcsinh(before)))


def _pinned(system: System, switches: Sequence[Switch]) -> list[Expr]:
    """The residuals and then these switches' margins, with inputs that can hold each switch on or off."""
    formulas = [*system.residuals(), *(switch.margin for switch in switches)]
    formulas = taking(formulas, {switch.inequality: _choice(switch, switch.inequality) for switch in switches})
    # A slack's weight only helps to choose the branch. Where that is settled, it would just add nonlinearity.
    weights = {}
    for key in (switch.key for switch in switches if switch.key in system.equations):
        if (weight := system.equations[key].weight) is not None:
            weights[weight] = apply("where", apply("equal", state(_PIN.format(key)), 0), weight, 1)
    return substitute(formulas, weights)


def _choice(switch: Switch, if_free: Term) -> Expr:
    pin = state(_PIN.format(switch.key))
    return apply("where", apply("equal", pin, 0), if_free, (pin + 1) / 2)
