"""Slots: every unknown's value, slope and curvature, and the state itself, at each site of a mesh.

All terms of the equations are slots, and the slots are linear in the coefficients. So a row of the discrete problem
may draw on the sites of the next segment, as the joins do.
"""

from __future__ import annotations

from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.axis import NATURAL
from chebeq._discrete.basis import Basis
from chebeq._discrete.designs import ORDERS
from chebeq._discrete.layout import Layout
from chebeq._discrete.mesh import ROOT, Mesh
from chebeq._discrete.mesh_series import MeshSeries
from chebeq._discrete.sites import sites_of
from chebeq._model.expression import Expr, jet, state
from chebeq._model.program import Array
from chebeq._model.system import System

_STEP = 1e-40  # relative, for derivatives by a complex step, which has no rounding


class _Chain(NamedTuple):
    """By site: slope = first × d/dx, and curvature = second × d²/dx² + bend × d/dx. With roots, by unknown too."""

    s: Array
    first: Array
    second: Array
    bend: Array


def _kinds(system: System) -> dict[Expr, int]:
    [name] = system.states
    jets = [jet(unknown, *[name] * order) for order in range(ORDERS) for unknown in system.equations]
    return {leaf: kind for kind, leaf in enumerate([*jets, state(name)])}


class Slots:
    """Each segment's sites are its nodes, and then its lower and upper end.

    The slots are an array by kind and site. The kinds are the values, the slopes, the curvatures, and the state.
    """

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.names, zones, [n] = list(system.equations), layout.zones, layout.grid
        self.by_slope = frozenset(name for name, own in zip(self.names, system.differential, strict=True) if own)
        self.mesh, self._basis = Mesh.joined([zone.mesh for zone in zones]), basis
        count = len(self.mesh)
        self.shape, self.kinds = (count, len(self.names), n), ORDERS * len(self.names) + 1
        self._kinds = system.remembered("kinds of slot", partial(_kinds, system))
        self._starts = np.array(starts := [0, *accumulate(len(zone.mesh) for zone in zones)])
        self.spans = [slice(*ends) for ends in pairwise(starts)]
        self.sites = [slice(span.start * (n + 2), span.stop * (n + 2)) for span in self.spans]  # by zone
        self.places = self.mesh.breaks[self._starts]
        self.moving = sorted([*range(1, len(zones)), *(side * len(zones) for _, side in system.free_edges)])
        self.homes = tuple(max(starts[index] - 1, 0) for index in self.moving)
        self._limits = layout.box[0].declared.lower, layout.box[0].declared.upper
        # A zone stretches evenly when its ends move, and takes along the anchors that sit on them.
        units = np.eye(len(self.places))
        self._shares = np.array([np.interp(self.mesh.breaks, self.places, own) for own in units]).T
        self._anchored, self._anchors_at = (self.mesh.anchors[:, None] == self.places).nonzero()

        self._roots = (self.mesh.powers == ROOT).nonzero()[0].tolist()
        self._sloped = [k for k, name in enumerate(self.names) if name in self.by_slope] if self._roots else []
        low, high = (
            bool(layout.ends[side].singular or layout.box[0].ends[side] == NATURAL or self.mesh.powers[-side] == ROOT)
            for side in (0, 1)
        )
        roots = tuple((k, self.mesh.anchor_side(k)) for k in self._roots)
        self._sites = sites_of(basis, self.shape, (low, high), roots, tuple(self._sloped))
        self._meshes: tuple[bytes, Mesh] | None = None
        self._chains: tuple[bytes, _Chain] | None = None

    def end(self, segment: Any, side: int) -> Any:
        """The site on one end of a segment."""
        return segment % self.shape[0] * (self.shape[2] + 2) + self.shape[2] + side

    def kind(self, unknown: int, order: int) -> int:
        return order * len(self.names) + unknown

    def kind_of(self, leaf: Expr) -> int:
        return self._kinds[leaf]

    def by_node(self, values: Array) -> Array:
        """Values at the sites of whole segments, along the last axis, as values by segment and node."""
        return values.reshape(*values.shape[:-1], -1, self.shape[2] + 2)[..., :-2]

    def places_at(self, u: Array) -> Array:
        places, first = self.places.copy(), self.moving[0] if self.moving else 0
        places[first : first + len(self.moving)] = u[u.size - len(self.moving) :]
        return places

    def _moved(self, places: Array) -> Mesh:
        breaks, anchors = (
            self.mesh.breaks + self._shares @ (places - self.places),
            self.mesh.anchors.astype(places.dtype),
        )
        breaks[self._starts], anchors[self._anchored] = places, places[self._anchors_at]
        return Mesh(breaks, self.mesh.powers, anchors)

    def _key(self, u: Array) -> bytes:
        return u[u.size - len(self.moving) :].tobytes()

    def mesh_at(self, u: Array) -> Mesh:
        key, known = self._key(u), self._meshes
        if known is None or key != known[0]:
            mesh = self.mesh if key == self.places[self.moving].tobytes() else self._moved(self.places_at(u))
            known = self._meshes = key, mesh
        return known[1]

    def in_order(self, u: Array) -> bool:
        """Whether the places are still in order, inside the state's range and clear of the anchors."""
        mesh = self.mesh_at(u)
        return bool(self._limits[0] <= mesh.breaks[0] and mesh.breaks[-1] <= self._limits[1]) and mesh.is_sound

    def leeway(self, u: Array) -> Array:
        """For each place that moves, the distance against which its moves are measured."""
        places = [-np.inf, *self.places_at(u).tolist(), np.inf]
        around = (places[index : index + 3] for index in self.moving)
        return np.array([max(abs(place), min(place - before, after - place, 1.0)) for before, place, after in around])

    def _chain(self, mesh: Mesh) -> _Chain:
        sites = self._sites
        s = mesh.inner_states(sites.segments, sites.x)
        s.put(sites.on_ends, mesh.breaks[sites.end_breaks])
        first, bend = mesh.slopes(sites.segments, s, 2)
        factors = [first, first * first, bend]
        if self._sloped:
            factors = [np.repeat(factor[None], len(self.names), axis=0) for factor in factors]
            for k in self._roots:
                length = mesh.breaks[k + 1] - mesh.breaks[k]
                for factor, own in zip(factors, (1 / length, first[k] / length, 0), strict=True):
                    factor[self._sloped, k] = own
        return _Chain(s.ravel(), *[factor.reshape(-1, s.size) for factor in factors])

    def _chain_at(self, u: Array) -> _Chain:
        key, known = self._key(u), self._chains
        if known is None or key != known[0]:
            known = self._chains = key, self._chain(self.mesh_at(u))
        return known[1]

    def _by_position(self, rows: Array, u: Array) -> Array:
        """By order, unknown and site."""
        count, unknowns, n = self.shape
        series = u[: count * unknowns * n].reshape(self.shape).swapaxes(1, 2)
        sums = (rows.reshape(count, -1, n) @ series).reshape(len(rows), -1, ORDERS, unknowns)
        return (sums.diagonal(axis1=1, axis2=3) if self._sloped else sums[:, 0]).transpose(1, 2, 0)

    def _chained(self, chain: _Chain, by_position: Array) -> Array:
        z, count = np.empty((self.kinds, len(chain.s))), len(self.names)
        z[:-1].reshape(by_position.shape)[...], z[-1] = by_position, chain.s
        slope, curvature = z[count : 2 * count], z[2 * count : -1]
        curvature *= chain.second
        curvature += chain.bend * slope
        slope *= chain.first
        return z

    def values(self, u: Array) -> Array:
        return self._chained(self._chain_at(u), self._by_position(self._sites.rows, u))

    def magnitudes(self, u: Array) -> Array:
        """The sizes of the terms that each slot sums, which its rounding goes by."""
        return self._chained(_Chain(*map(abs, self._chain_at(u))), self._by_position(self._sites.row_sizes, abs(u)))

    def by_places(self, u: Array) -> Array:
        """The slots' derivatives by the places that move: by site, kind and place."""
        slopes = np.empty((self._sites.x.size, self.kinds, len(self.moving)))
        for k, (index, step) in enumerate(zip(self.moving, _STEP * self.leeway(u), strict=True)):
            places = self.places_at(u).astype(complex)
            places[index] += 1j * step
            change = _Chain(*(part.imag / step for part in self._chain(self._moved(places))))
            slopes[:, :, k] = self._chained(change, self._by_position(self._sites.rows, u)).T
        slopes[:, : len(self.names)] = 0  # values go with their sites
        return slopes

    def by_coefficients(self, u: Array, where: Array | slice, slopes: Array, out: Array) -> None:
        """Take rows' derivatives by the slots of their sites to those by that segment's coefficients.

        `slopes` is by site, row and kind, and `out` by site, row and coefficient.
        """
        (_, unknowns, n), (count, rows, _) = self.shape, slopes.shape
        first, second, bend = (factor.T[where, :, None] for factor in self._chain_at(u)[1:])
        value, slope, curvature = slopes[:, :, :-1].reshape(count, rows, ORDERS, unknowns).transpose(2, 0, 3, 1)
        weights = np.empty((count, unknowns, rows, ORDERS))
        weights[..., 0], weights[..., 1], weights[..., 2] = value, first * slope + bend * curvature, second * curvature
        designs, out = self._sites.rows[where], out.reshape(count, rows, unknowns, n).swapaxes(1, 2)
        if self._sloped:
            np.matmul(weights, designs, out)
        else:  # the unknowns share their rows, and each product has an overhead
            out[...] = (weights.reshape(count, unknowns * rows, ORDERS) @ designs[:, 0]).reshape(out.shape)

    def carried(self, u: Array, moves: Array, s: Array) -> Array:
        """How each unknown and its slope change at fixed states, as the places move."""
        mesh, moved = self.mesh_at(u), self._moved(self.places_at(u) + 1j * _STEP * moves)
        series = u[: u.size - len(self.moving)].reshape(self.shape)
        jets = MeshSeries(mesh, self._basis, self.names, series, self.by_slope).jets(s, ORDERS)
        k = mesh.owners(s)
        shifted = moved.states(k, mesh.positions(k, s))
        change = -jets[1:] * shifted.imag
        # A slope also changes as its segment stretches.
        factors = np.repeat(moved.slopes(k, shifted, 1), len(self.names), axis=0)
        for root in self._roots:
            factors[np.ix_(self._sloped, k == root)] = 1 / (moved.breaks[root + 1] - moved.breaks[root])
        change[1] += jets[1] * factors.imag / factors.real
        return change / _STEP
