"""Slots: every unknown's value, slope and curvature, and the state itself, at each site of a mesh.

All terms of the equations are slots, and the slots are linear in the coefficients. So a row of the discrete problem
may draw on any sites that it likes, as the joins do.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.axis import NATURAL
from chebeq._discrete.basis import Basis
from chebeq._discrete.layout import Layout
from chebeq._discrete.mesh import LINEAR, ROOT, Mesh, Sites
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.system import System

_ORDERS = 3
_INSET = 0.3  # of the way to the next node, where the equations are enforced in place of a singular edge
_STEP = 1e-40  # relative, for derivatives by a complex step, which has no rounding


class Slots:
    """Each segment's sites are its nodes, and then its lower and upper end."""

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.names, zones, [n] = list(system.equations), layout.zones, layout.grid
        self.by_slope = frozenset(name for name, own in zip(self.names, system.differential, strict=True) if own)
        self.mesh = Mesh.of(layout.segments)
        self.shape = (len(self.mesh), len(self.names), n)
        starts = np.cumsum([0, *(len(zone.mesh) for zone in zones)])
        self.spans = [slice(int(starts[k]), int(starts[k + 1])) for k in range(len(zones))]
        self._starts, self.places = starts, self.mesh.breaks[starts]
        self.moving = sorted([*range(1, len(zones)), *(side * len(zones) for _, side in system.free_edges)])
        self._limits = layout.box[0].declared.lower, layout.box[0].declared.upper
        # A zone stretches evenly when its ends move, and takes along the anchors that sit on them.
        self._shares = np.transpose([np.interp(self.mesh.breaks, self.places, own) for own in np.eye(len(starts))])
        self._anchored = (self.mesh.anchors[:, None] == self.places) * 1.0

        x = np.tile([*basis.nodes(n), -1.0, 1.0], (len(self.mesh), 1))
        for side, inward in enumerate((1, -1)):
            if layout.ends[side].singular or layout.box[0].ends[side] == NATURAL or self.mesh.powers[-side] == ROOT:
                x[-side, side * (n - 1)] += inward * _INSET * (x[0, 1] + 1)
        self._sites = Sites(basis, n, np.repeat(np.arange(len(self.mesh)), n + 2), x.ravel())
        self._first_state = x.size * len(self.names) * _ORDERS
        self.size = self._first_state + x.size
        self._nodes = np.arange(x.size).reshape(x.shape)[:, :n]
        self._geometry: tuple[Array, Array, Array] | None = None

    def end(self, segment: Array | int, side: int) -> Array:
        """The site on one end of a segment."""
        return self._nodes[segment, -1] + 1 + side

    def index(self, site: Array | int, unknown: str, order: int) -> Any:
        return (site * len(self.names) + self.names.index(unknown)) * _ORDERS + order

    def at_site(self, site: Array | int, leaf: Expr) -> Any:
        return self._first_state + site if leaf.op == "state" else self.index(site, leaf.args[0], len(leaf.args[1]))

    def at_nodes(self, zone: int, leaf: Expr) -> Array:
        return self.at_site(self._nodes[self.spans[zone]], leaf)

    def node_states(self, z: Array) -> Array:
        return z[self._first_state + self._nodes]

    def places_at(self, u: Array) -> Array:
        places = self.places.copy()
        places[self.moving] = u[u.size - len(self.moving) :]
        return places

    def _moved(self, places: Array) -> Mesh:
        breaks = self.mesh.breaks + self._shares @ (places - self.places)
        breaks[self._starts] = places
        anchors = np.where(self._anchored.any(axis=1), self._anchored @ places, self.mesh.anchors)
        return Mesh(breaks, self.mesh.powers, anchors)

    def mesh_at(self, u: Array) -> Mesh:
        return self._moved(self.places_at(u)) if self.moving else self.mesh

    def in_order(self, u: Array) -> bool:
        """Whether the places are still in order, inside the state's range and clear of the anchors."""
        mesh = self.mesh_at(u)
        clear = (mesh.powers == LINEAR) | (mesh.anchors <= mesh.breaks[:-1]) | (mesh.anchors >= mesh.breaks[1:])
        inside = self._limits[0] <= mesh.breaks[0] and mesh.breaks[-1] <= self._limits[1]
        return bool(inside and clear.all() and np.all(np.diff(mesh.breaks) > 0))

    def leeway(self, u: Array) -> Array:
        """For each place that moves, the distance against which its moves are measured."""
        places = self.places_at(u)
        nearest = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
        return np.maximum(np.abs(places), np.minimum(nearest, 1))[self.moving]

    def _rows(self, mesh: Mesh, sites: Sites, s: Array) -> Array:
        """By site, unknown and order."""
        has_roots = bool((mesh.powers == ROOT).any())
        kinds = [has_roots and name in self.by_slope for name in self.names]
        rows = {kind: np.stack([sites.rows(mesh, s, k, kind) for k in range(_ORDERS)], axis=1) for kind in set(kinds)}
        return np.stack([rows[kind] for kind in kinds], axis=1)

    def _at(self, u: Array) -> tuple[Array, Array]:
        places = self.places_at(u)
        if self._geometry is None or not np.array_equal(self._geometry[0], places):
            mesh = self.mesh_at(u)
            s = mesh.states(self._sites.segments, self._sites.x)
            self._geometry = places, s, self._rows(mesh, self._sites, s)
        return self._geometry[1:]

    def _applied(self, rows: Array, u: Array, segments: Array) -> Array:
        return np.einsum("pkon,pkn->pko", rows, u[: u.size - len(self.moving)].reshape(self.shape)[segments])

    def values(self, u: Array) -> Array:
        s, rows = self._at(u)
        return np.concatenate([self._applied(rows, u, self._sites.segments).ravel(), s])

    def magnitudes(self, u: Array) -> Array:
        """The sizes of the terms that each slot sums, which its rounding goes by."""
        s, rows = self._at(u)
        return np.concatenate([self._applied(np.abs(rows), np.abs(u), self._sites.segments).ravel(), np.abs(s)])

    def operator(self, u: Array) -> sparse.csr_array:
        """The slots' derivatives by the coefficients."""
        rows, n = self._at(u)[1], self.shape[2]
        numbers = np.arange(np.prod(self.shape), dtype=np.int32).reshape(self.shape)
        columns = np.broadcast_to(numbers[self._sites.segments, :, None], rows.shape)
        starts = n * np.minimum(np.arange(self.size + 1, dtype=np.int32), self._first_state)
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), shape=(self.size, numbers.size))

    def by_places(self, u: Array) -> Array:
        """The slots' derivatives by the places that move, one column for each."""
        columns = []
        for index, step in zip(self.moving, _STEP * self.leeway(u), strict=True):
            mesh = self._moved(self.places_at(u) + 1j * step * (np.arange(len(self.places)) == index))
            s = mesh.states(self._sites.segments, self._sites.x)
            jets = self._applied(self._rows(mesh, self._sites, s).imag, u, self._sites.segments)
            columns.append(np.concatenate([jets.ravel(), s.imag]) / step)
        return np.transpose(columns)

    def carried(self, u: Array, moves: Array, s: Array, order: int) -> Array:
        """How each unknown (order 0) or its slope (1) changes at fixed states, as the places move."""
        mesh, moved = self.mesh_at(u), self._moved(self.places_at(u) + 1j * _STEP * moves)
        segments = mesh.owners(s)
        sites = Sites(self._sites.basis, self.shape[2], segments, mesh.positions(segments, s))
        shifted = moved.states(segments, sites.x)
        jets = self._applied(self._rows(moved, sites, shifted), u, segments)
        return (jets[:, :, order].imag - jets[:, :, order + 1].real * shifted.imag[:, None]).T / _STEP
