"""Collocation on a mesh, for one state. The free boundaries are unknowns too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.approximant import Approximant, MeshPiece
from chebeq._discrete.axis import JOIN
from chebeq._discrete.basis import Basis
from chebeq._discrete.designs import ORDERS
from chebeq._discrete.fitting import fitted, kept_series, sharpened, starting_source
from chebeq._discrete.joins import OTHER, Joins, Rows
from chebeq._discrete.layout import Layout
from chebeq._discrete.mesh import LOG, ROOT, Mesh
from chebeq._discrete.mesh_elsewhere import Link, links_of, matrix_of
from chebeq._discrete.mesh_series import MeshSeries
from chebeq._discrete.noise import Noise
from chebeq._discrete.powers import Tail
from chebeq._discrete.problem import Linear, Problem, factorize_linked
from chebeq._discrete.slots import Slots
from chebeq._discrete.staircase import Staircase
from chebeq._discrete.zone_equations import Elsewhere, ZoneEquations
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Inputs, Pointwise, with_functions
from chebeq._model.silence import silently
from chebeq._model.structure import is_scale_free
from chebeq._model.system import System

_STEEPEST_FALL = 1e-4  # of a scale-free unknown's size from one segment to the next. A smaller one counts as zero
_NEAR = 0.3  # the share by which slopes may differ from those behind a factorization that is borrowed
_SAME_JACOBIAN = 1e-5  # a relative change that leaves the Jacobian as good as exact


@dataclass(eq=False)
class _Point:
    """What is known at one vector."""

    key: bytes
    z: Array
    elsewhere: Elsewhere
    slopes: Array | None = None
    residual: tuple[Rows | None, Array] | None = None  # with the rows that it is of
    stands_for: bytes = b""  # another vector, which was found to be as good as this one


class _Slopes(NamedTuple):
    """The residual's derivatives by the slots."""

    equations: Array  # by site, equation and kind
    others: Array  # by entry, an axis of length 1, and kind
    rows: Array  # for each of those entries, the row that it is added to
    sites: Array  # and its site


@cache
def _orders_of_kinds(unknowns: int) -> Array:
    """By kind of slot and order of derivative, 1 where they match."""
    return np.eye(ORDERS + 1)[np.arange(ORDERS * unknowns + 1) // unknowns, :ORDERS]


class Line(Problem):
    """The vector holds the coefficients, by segment and unknown, and then the places that move.

    Coefficients keep the relative precision of every derivative on the shortest segment, which values would lose.
    The residual is pointwise in the slots, which are linear in the coefficients, so the Jacobian is a product.
    """

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.system, self.layout, self.basis, self.names = system, layout, basis, list(system.equations)
        self.slots = Slots(system, layout, basis)
        self.shape = self.slots.shape
        self._size = prod(self.shape)
        self._equations = ZoneEquations(system, layout, self.slots)
        self.rows: Rows | None = None
        self._chosen_at: Array | None = None
        self._latest: _Point | None = None
        self._linearized: tuple[Array, Linear] | None = None
        self._behind_linear: _Slopes | None = None  # what the latest factorization was made from, here or elsewhere
        self._like: Line | None = None  # the same layout at nearby parameters, until the rows are chosen
        self._scale_free = [k for k, name in enumerate(self.names) if is_scale_free(system, name)]

    def _at(self, u: Array) -> _Point:
        key, point = u.tobytes(), self._latest
        if point is None or point.key != key:
            elsewhere = None if self.system.is_local else self.approximant(u).elsewhere
            point = self._latest = _Point(key, self.slots.values(u), elsewhere)
        return point

    def _near(self, u: Array) -> _Point:
        """For a look at a solution. Newton's method evaluated the point before it, which is mostly as good."""
        key, point = u.tobytes(), self._latest
        if point and key not in (point.key, point.stands_for) and self._is_same_point(u, np.frombuffer(point.key)):
            point.stands_for = key
        return point if point and point.stands_for == key else self._at(u)

    def _at_sites(self, z: Array, sites: tuple[int, int], elsewhere: Elsewhere) -> Inputs:
        def value(leaf: Expr) -> Any:
            kind, site = self._slot_of(leaf, sites)
            return z[kind].T[site]

        return with_functions(value, elsewhere) if elsewhere else value

    def _slopes(self, u: Array) -> Array:
        point = self._at(u)
        if point.slopes is None:
            point.slopes = self._equations.slopes(point.z, point.elsewhere)
        return point.slopes

    def _slot_of(self, leaf: Expr, sites: tuple[int, int]) -> tuple[int, int]:
        name = leaf.args[0]
        if name.endswith(OTHER):
            return self.slots.kind(self.names.index(name.removesuffix(OTHER)), len(leaf.args[1])), sites[1]
        return self.slots.kind_of(leaf), sites[0]

    def start(self, previous: Approximant | None) -> Array:
        mesh = self.slots.mesh
        series, is_missing = kept_series(self.names, mesh, self.basis, self.shape[2], previous)
        if is_missing.any():
            source = starting_source(self.system, previous)
            if previous and not previous.is_split:
                source = sharpened(
                    source, previous.pieces[0].nodes().s[0], self.slots.places, mesh.powers[[0, -1]] == ROOT
                )
            series[is_missing] = fitted(self.system, mesh, self.basis, self.shape[2], source, is_missing)
        return np.concatenate([series.ravel(), self.slots.places[self.slots.moving]])

    def vector_of(self, solved: Approximant) -> Array:
        series = [np.stack([piece.coefficients[name] for name in self.names], axis=1) for piece in solved.pieces]
        places = np.array([solved.axes[0].bounds[0], *solved.breaks, solved.axes[0].bounds[1]])
        return np.concatenate([np.concatenate(series).ravel(), places[self.slots.moving]])

    def _joins(self, u: Array) -> Joins:
        point = self._at(u)
        masses = self._equations.masses(point.z, point.elsewhere)
        return Joins(self.system, self.layout, self.slots, point.z, self._slopes(u), masses)

    def choose_rows(self, u: Array) -> bool:
        if self._chosen_at is not None and self._is_same_point(u, self._chosen_at):
            return False
        before, self.rows, self._chosen_at = self.rows, self._joins(u).rows(), u.copy()
        like, self._like = self._like, None
        if like and like.rows and like.rows.choices == self.rows.choices and self._is_near(u, like._behind_linear):
            self.latest_linear, self._behind_linear = like.latest_linear, like._behind_linear
        return before is None or before.choices != self.rows.choices

    def borrow(self, like: Problem) -> None:
        """Its factorization serves only if the same rows are chosen here, and have nearly the same slopes."""
        if isinstance(like, Line) and (like.shape, like.slots.homes) == (self.shape, self.slots.homes):
            self._like = like

    def _is_near(self, u: Array, old: _Slopes | None) -> bool:
        """The factorization of rows on another scale would make any start look converged."""
        new = self._by_slots(u)
        if old is None or not self.system.is_local or old.others.shape != new.others.shape:
            return False
        # One unknown's slope may vanish at the solution, so each order of derivative counts as a whole.
        orders, (count, _, n) = _orders_of_kinds(len(self.names)), self.shape
        excess = abs(new.equations - old.equations) - _NEAR * abs(old.equations)
        by_segment = (np.ones(n) @ excess.reshape(count, n + 2, -1)[:, :n]).reshape(-1, len(orders)) @ orders
        by_entry = (abs(new.others - old.others) - _NEAR * abs(old.others))[:, 0] @ orders
        by_row = np.bincount((new.rows[:, None] * ORDERS + np.arange(ORDERS)).ravel(), by_entry.ravel())
        return bool(by_segment.max() <= 0 and by_row.max(initial=0) <= 0)

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        assert isinstance(like, Line)
        self.rows, self._chosen_at = self._joins(u).rows(like.rows), None

    def residual(self, u: Array) -> Array:
        if not self.slots.in_order(u):
            return np.full(u.size, np.nan)
        return self._residual_at(self._at(u)).copy()

    def _residual_at(self, point: _Point) -> Array:
        if (known := point.residual) is None or known[0] is not self.rows:
            known = point.residual = self.rows, self._residual(point.z, point.elsewhere)
        return known[1]

    def _residual(self, z: Array, elsewhere: Elsewhere, noise: Noise | None = None) -> Array:
        """With noise, the slots are by kind, draw and site, and the rows by draw."""
        assert self.rows is not None
        draws, added = z.shape[1:-1], self.rows.added
        rows = np.zeros((self._size + len(self.slots.moving), *draws))
        by_node = self.slots.by_node(self._equations.values(z, elsewhere, noise))
        rows[: self._size].reshape(*self.shape, *draws)[...] = by_node.transpose((2, 0, 3, 1) if draws else (1, 0, 2))
        rows[self.rows.dropped] = 0
        np.add.at(rows, added.rows, (added.weights * z[added.kinds, ..., added.sites].T).T)
        for term in self.rows.terms:
            [value] = self._compiled(term.formula).values(self._at_sites(z, term.sites, elsewhere), noise)
            rows[term.row] += term.weight * value
        return rows.T

    def _compiled(self, formula: Expr) -> Pointwise:
        return self.system.pointwise([formula], bool(self.slots.moving))

    def _by_slots(self, u: Array) -> _Slopes:
        assert self.rows is not None
        z, slots, added = self._at(u).z, self.slots, self.rows.added
        elsewhere = self._at(u).elsewhere
        equations = self._slopes(u).transpose(2, 0, 1).copy()
        segment, equation, node = np.unravel_index(self.rows.dropped, self.shape)
        equations[segment * (self.shape[2] + 2) + node, equation] = 0
        more = [
            (term.row, *self._slot_of(leaf, term.sites), term.weight * slope)
            for term in self.rows.terms
            for _, leaf, slope in self._compiled(term.formula).partials(self._at_sites(z, term.sites, elsewhere))
        ]
        rows, kinds, at, weights = map(np.append, added, zip(*more, strict=True)) if more else added
        others = np.zeros((len(rows), 1, slots.kinds))
        others[np.arange(len(rows)), 0, kinds] = weights
        for by_state in (equations[:, :, -1], others[:, :, -1]):
            by_state[~np.isfinite(by_state)] = 0  # as a root has no slope on an edge, which does not move
        return _Slopes(equations, others, rows, at)

    def _staircase(self, u: Array, by_slots: _Slopes) -> Staircase:
        (count, unknowns, n), slots = self.shape, self.slots
        equations, others, rows, sites = by_slots
        by_places = slots.by_places(u)

        def by_vector(where: Array | slice, slopes: Array) -> Array:
            entries = np.empty((*slopes.shape[:2], unknowns * n + len(slots.moving)))
            slots.by_coefficients(u, where, slopes, entries[:, :, : unknowns * n])
            entries[:, :, unknowns * n :] = slopes @ by_places[where]
            return entries

        with silently():
            blocks = by_vector(slice(None), equations).reshape(count, n + 2, unknowns, -1)[:, :n]
            return Staircase(blocks, rows, sites // (n + 2), by_vector(sites, others)[:, 0], slots.homes)

    def jacobian(self, u: Array) -> Any:
        matrix = self._staircase(u, self._by_slots(u)).matrix()
        return matrix if self.system.is_local else matrix + matrix_of(self.links(u), self.slots, self.approximant(u), u)

    def links(self, u: Array) -> list[Link]:
        """How the rows depend on values at other points."""
        assert self.rows is not None
        point, links, (count, unknowns, n) = self._at(u), list[Link](), self.shape
        rows, weights = np.zeros((2, unknowns, count, n + 2), int)  # by site. Those on a segment's ends have no row
        rows[..., :n] = np.arange(self._size).reshape(self.shape).swapaxes(0, 1)
        weights[..., :n] = ~np.isin(rows[..., :n], self.rows.dropped)
        for zone, sites in zip(self.layout.zones, self.slots.sites, strict=True):
            inputs = self._equations.inputs(point.z, sites, point.elsewhere)
            for k, formula in enumerate(self._equations.formulas(zone.regime)):
                links += links_of(self.system, formula, inputs, rows[k].ravel()[sites], weights[k].ravel()[sites])
        for term in self.rows.terms:
            inputs = self._at_sites(point.z, term.sites, point.elsewhere)
            links += links_of(self.system, term.formula, inputs, np.array([term.row]), np.array([term.weight]))
        return links

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        assert shift is None
        if self.system.is_local:
            self._behind_linear = self._by_slots(u)
            inverse = self._staircase(u, self._behind_linear).inverse(self.scale(u))
        else:
            inverse = factorize_linked(self.jacobian(u), self.scale(u))
        self._linearized = u.copy(), Linear(inverse)
        return self._linearized[1]

    def linear_at(self, u: Array) -> Linear:
        """Newton's method may have finished with an older Jacobian, in which an error would die out at another rate."""
        if self._linearized and (abs(u - self._linearized[0]) < _SAME_JACOBIAN * self.scale(u)).all():
            return self._linearized[1]
        return self.linearize(u)

    @property
    def has_own_linear(self) -> bool:
        return self._linearized is not None

    def rounding(self, u: Array, random: np.random.Generator, draws: int) -> list[Array]:
        noise, point = Noise(random), self._near(u)
        sizes = np.repeat(self.slots.magnitudes(np.frombuffer(point.key))[:, None], draws, axis=1)
        noisy = self._residual(point.z[:, None] + (noise(sizes) - sizes), point.elsewhere, noise)
        return list((noisy - self._residual_at(point)) / 2)

    def series(self, u: Array) -> Array:
        """The coefficients, by segment and unknown."""
        return u[: self._size].reshape(self.shape)

    def at_nodes(self, u: Array) -> Array:
        """The values, by segment and unknown. On a root segment, only their size is right."""
        return self.series(u) @ self.basis.design(self.basis.nodes(self.shape[2]), self.shape[2], 0).T

    def node_states(self, u: Array) -> Array:
        return self.slots.by_node(self._at(u).z[-1])

    def tails(self, u: Array, side: int, fifths: int = 0) -> list[Tail]:
        """How each unknown goes toward an end, where the last segment begins, or some fifths of the way back."""
        assert self.rows is not None
        z, mesh, anchor = self._near(u).z, self.slots.mesh_at(u), self.layout.ends[side].anchor
        inward = np.arange(len(mesh))[self.slots.spans[-side]][:: 1 - 2 * side]
        alike = np.cumprod((mesh.anchors[inward] == anchor) & (mesh.powers[inward] == LOG)).sum()
        site, inner = self.slots.end(inward[0], 1 - side), mesh.breaks[inward[0] + 1 - side] - anchor
        window = np.minimum([fifths * alike // 5, (fifths + 1) * alike // 5 + 1], alike - 1)
        back = inward[window] if fifths and alike > 2 else None
        offset, tails = self.slots.by_node(z[-1])[-side, -side] - anchor, []
        for k in range(len(self.names)):
            own = self.rows.coefficients[-side].get(k)
            a, b, c = (part[-side, -side] for part in (own.a, own.b, own.c)) if own else (0.0, 0.0, 0.0)
            if back is None:
                tails.append(Tail.at(inner, z[k : -1 : len(self.names), site], offset, a, b, c))
            else:
                slopes, offsets = (
                    z[self.slots.kind(k, 1), self.slots.end(back, side)],
                    mesh.breaks[back + side] - anchor,
                )
                power = 1 + np.log(slopes[0] / slopes[1]) / np.log(offsets[0] / offsets[1])
                tails.append(Tail.of(power, inner, offset, a, b, c))
        return tails

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.series(u).swapaxes(0, 1), strict=True))

    def sizes(self, u: Array) -> Array:
        """Each unknown's size on each segment. Errors count against 1 unless controls hang on its relative slope."""
        largest = abs(self.series(u)).max(axis=2)
        sizes = np.maximum(largest, 1)
        for k in self._scale_free:
            if largest[:, k].max() > 1e-8:
                fall = _STEEPEST_FALL ** np.abs(np.subtract.outer(*[np.arange(len(sizes))] * 2))
                sizes[:, k] = np.maximum((fall * largest[:, k]).max(axis=1), 1e-200)
        return sizes

    def scale(self, u: Array) -> Array:
        return np.concatenate([self.sizes(u).repeat(self.shape[2]), self.slots.leeway(u)])

    def approximant(self, u: Array) -> Approximant:
        return self._approximant(
            self.slots.mesh_at(u), self.series(u).copy(), self._boundaries(self.slots.places_at(u))
        )

    def _approximant(self, mesh: Mesh, series: Array, boundaries: dict[str, tuple[float, ...]]) -> Approximant:
        [axis], pieces, last = self.layout.box, [], len(self.layout.zones) - 1
        for k, (zone, span) in enumerate(zip(self.layout.zones, self.slots.spans, strict=True)):
            own = Mesh(mesh.breaks[span.start : span.stop + 1], mesh.powers[span], mesh.anchors[span])
            ends = (axis.ends[0] if k == 0 else JOIN, axis.ends[1] if k == last else JOIN)
            axes = (replace(axis, bounds=(float(own.breaks[0]), float(own.breaks[-1])), ends=ends),)
            coefficients = dict(zip(self.names, series[span].swapaxes(0, 1).copy(), strict=True))
            pieces.append(
                MeshPiece(axes, self.basis, coefficients, zone.regime, mesh=own, by_slope=self.slots.by_slope)
            )
        whole = MeshSeries(mesh, self.basis, self.names, series, self.slots.by_slope)
        return Approximant(tuple(pieces), boundaries, self.layout.ends).cut_from(whole)

    def _boundaries(self, places: Array) -> dict[str, tuple[float, ...]]:
        system, zones = self.system, self.layout.zones
        found: dict[str, list[float]] = {switch.name: [] for switch in system.switches if switch.declared}
        for index in self.slots.moving:
            names = list(system.states)
            if 0 < index < len(zones):
                names = [switch.name for switch in system.flipping(zones[index - 1].regime, zones[index].regime)]
                names = names or ["Skiba point"]
            for name in dict.fromkeys(names):
                found.setdefault(name, []).append(float(places[index]))
        return {name: tuple(own) for name, own in found.items()}

    def tangent(self, u: Array, change: Array) -> Approximant:
        """The segments move with the free boundaries, and that part of the change is not the functions'."""
        mesh, moves = self.slots.mesh_at(u), np.zeros(len(self.slots.places))
        moves[self.slots.moving] = change[self._size :]
        series = self.series(change)
        if self.slots.moving:
            carried = partial(self.slots.carried, u, moves)
            series = series + fitted(self.system, mesh, self.basis, self.shape[2], carried)
        return self._approximant(mesh, series, self._boundaries(moves))
