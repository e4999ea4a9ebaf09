"""Collocation on a mesh, for one state. The free boundaries are unknowns too."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.approximant import Approximant, MeshPiece
from chebeq._discrete.axis import JOIN
from chebeq._discrete.basis import Basis
from chebeq._discrete.fitting import fitted, sharpened, starting_source
from chebeq._discrete.joins import OTHER, Joins, Rows
from chebeq._discrete.layout import Layout
from chebeq._discrete.mesh import LOG, ROOT, Mesh
from chebeq._discrete.powers import Tail
from chebeq._discrete.problem import Linear, Problem, factorize
from chebeq._discrete.slots import Slots
from chebeq._model.calculus import partials
from chebeq._model.expression import Expr, apply, jet
from chebeq._model.program import Array, Inputs, Pointwise
from chebeq._model.structure import is_scale_free
from chebeq._model.switches import Regime
from chebeq._model.system import System

_DENSE_LIMIT = 150  # the number of values up to which a dense LU is faster than a sparse one
_STEEPEST_FALL = 1e-4  # of a scale-free unknown's size from one segment to the next. A smaller one counts as zero
_EPS = float(np.finfo(float).eps)


def _per_unit(system: System, regime: Regime) -> list[Expr]:
    """An equation in levels for an unknown in logs is divided by that level, which Newton's method would chase."""
    residuals = []
    for (name, equation), residual in zip(system.equations.items(), system.residuals(regime), strict=True):
        level = apply("exp", jet(name))
        # That shows in the rate of change, which is then its own derivative by the logarithm.
        is_in_levels = equation.positive and partials([equation.mass], [jet(name)])[0].get(jet(name)) is equation.mass
        residuals.append(residual / level if is_in_levels else residual)
    return residuals


class Line(Problem):
    """The vector holds the coefficients, by segment and unknown, and then the places that move.

    Coefficients keep the relative precision of every derivative on the shortest segment, which values would lose.
    The residual is pointwise in the slots, which are linear in the coefficients, so the Jacobian is a product.
    """

    def __init__(self, system: System, layout: Layout, basis: Basis) -> None:
        self.system, self.layout, self.basis, self.names = system, layout, basis, list(system.equations)
        self.slots = Slots(system, layout, basis)
        self.shape = self.slots.shape
        self._size = int(np.prod(self.shape))
        moves = bool(self.slots.moving)
        residuals = (
            system.remembered(("per unit", z.regime), partial(_per_unit, system, z.regime)) for z in layout.zones
        )
        self._equations = [system.pointwise(own, moves) for own in residuals]
        self.rows: Rows | None = None
        self._latest: tuple[Array, Array, list[Any]] | None = None

    def _values(self, u: Array) -> Array:
        if self._latest is None or not np.array_equal(self._latest[0], u):
            self._latest = u.copy(), self.slots.values(u), []
        return self._latest[1]

    def _at_nodes(self, z: Array, zone: int) -> Inputs:
        return lambda leaf: z[self.slots.at_nodes(zone, leaf)]

    def _at_sites(self, z: Array, sites: tuple[int, int]) -> Inputs:
        return lambda leaf: z[self._slot_of(leaf, sites)]

    def _partials(self, u: Array) -> list[list[tuple[int, Expr, Any]]]:
        z = self._values(u)
        assert self._latest is not None
        if not self._latest[2]:
            self._latest[2].extend(f.partials(self._at_nodes(z, k)) for k, f in enumerate(self._equations))
        return self._latest[2]

    def _slot_of(self, leaf: Expr, sites: tuple[int, int]) -> Any:
        name = leaf.args[0]
        if name.endswith(OTHER):
            return self.slots.index(sites[1], name.removesuffix(OTHER), len(leaf.args[1]))
        return self.slots.at_site(sites[0], leaf)

    def start(self, previous: Approximant | None) -> Array:
        source = starting_source(self.system, previous)
        if previous and not previous.is_split:
            source = sharpened(
                source, previous.pieces[0].nodes().s[0], self.slots.places, self.slots.mesh.powers[[0, -1]] == ROOT
            )
        series = fitted(self.system, self.slots.mesh, self.basis, self.shape[2], source)
        return np.concatenate([series.ravel(), self.slots.places[self.slots.moving]])

    def vector_of(self, solved: Approximant) -> Array:
        series = [np.stack([piece.coefficients[name] for name in self.names], axis=1) for piece in solved.pieces]
        places = np.array([solved.axes[0].bounds[0], *solved.breaks, solved.axes[0].bounds[1]])
        return np.concatenate([np.concatenate(series).ravel(), places[self.slots.moving]])

    def _joins(self, u: Array) -> Joins:
        z = self._values(u)
        masses = self.system.program(equation.mass for equation in self.system.equations.values())
        by_zone = [masses(self._at_nodes(z, k)) for k in range(len(self.layout.zones))]
        return Joins(self.system, self.layout, self.slots, z, self._partials(u), by_zone)

    def choose_rows(self, u: Array) -> bool:
        before, self.rows = self.rows, self._joins(u).rows()
        return before is None or before.choices != self.rows.choices

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        assert isinstance(like, Line)
        self.rows = self._joins(u).rows(like.rows)

    def residual(self, u: Array, noise: Any = None) -> Array:
        assert self.rows is not None
        if not self.slots.in_order(u):
            return np.full(u.size, np.nan)
        z, rows = self._values(u), np.zeros(u.size)
        if noise:
            sizes = self.slots.magnitudes(u)
            z = z + (noise(sizes) - sizes)
        at_nodes = rows[: self._size].reshape(self.shape)
        for zone, equations in enumerate(self._equations):
            for k, values in enumerate(equations.values(self._at_nodes(z, zone), noise)):
                at_nodes[self.slots.spans[zone], k] = values
        rows = np.where(self.rows.kept, rows, 0) + self.rows.linear @ z
        for term in self.rows.terms:
            [value] = self._compiled(term.formula).values(self._at_sites(z, term.sites), noise)
            rows[term.row] += term.weight * value
        return rows

    def _compiled(self, formula: Expr) -> Pointwise:
        return self.system.pointwise([formula], bool(self.slots.moving))

    def _by_slots(self, u: Array) -> sparse.csr_array:
        """The residual's derivatives by the slots."""
        assert self.rows is not None
        z, entries = self._values(u), list[tuple[Any, Any, Any]]()
        numbers = np.arange(self._size).reshape(self.shape)
        for zone, slopes in enumerate(self._partials(u)):
            for k, leaf, slope in slopes:
                rows = numbers[self.slots.spans[zone], k]
                # A formula such as a root may have no slope by the state on an edge, which does not move.
                slope = np.where(np.isfinite(slope), slope, 0) if leaf.op == "state" else slope
                entries.append((np.where(self.rows.kept[rows], slope, 0), rows, self.slots.at_nodes(zone, leaf)))
        for term in self.rows.terms:
            for _, leaf, slope in self._compiled(term.formula).partials(self._at_sites(z, term.sites)):
                slope = 0.0 if leaf.op == "state" and not np.isfinite(slope) else slope
                entries.append((term.weight * slope, term.row, self._slot_of(leaf, term.sites)))
        values, rows, columns = (np.concatenate([np.ravel(a) for a in part]) for part in zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(u.size, z.size)) + self.rows.linear

    def jacobian(self, u: Array) -> Any:
        by_slots = self._by_slots(u)
        matrix = by_slots @ self.slots.operator(u)
        if self.slots.moving:
            matrix = sparse.hstack([matrix, sparse.csr_array(by_slots @ self.slots.by_places(u))], format="csr")
        return matrix.toarray() if u.size <= _DENSE_LIMIT else matrix

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        """The columns are scaled, so that pivoting cannot mix a large segment's rounding into a small one."""
        assert shift is None
        scale, matrix = self.scale(u), self.jacobian(u)
        inverse = factorize(matrix @ sparse.diags_array(scale) if sparse.issparse(matrix) else matrix * scale)
        return Linear(lambda rows: scale * inverse(rows))

    def rounding(self, u: Array, random: np.random.Generator, draws: int) -> list[Array]:
        def noise(value: Any) -> Any:
            return value * ((1 - 4 * _EPS) + 8 * _EPS * random.random(np.shape(value)))

        clean = self.residual(u)
        return [(self.residual(u, noise) - clean) / 2 for _ in range(draws)]

    def series(self, u: Array) -> Array:
        """The coefficients, by segment and unknown."""
        return u[: self._size].reshape(self.shape)

    def at_nodes(self, u: Array) -> Array:
        """The values, by segment and unknown. On a root segment, only their size is right."""
        return self.series(u) @ self.basis.design(self.basis.nodes(self.shape[2]), self.shape[2], 0).T

    def node_states(self, u: Array) -> Array:
        return self.slots.node_states(self._values(u))

    def tails(self, u: Array, side: int, fifths: int = 0) -> list[Tail]:
        """How each unknown goes toward an end, where the last segment begins, or some fifths of the way back."""
        assert self.rows is not None
        z, mesh, anchor = self._values(u), self.slots.mesh_at(u), self.layout.ends[side].anchor
        inward = np.arange(len(mesh))[self.slots.spans[-side]][:: 1 - 2 * side]
        alike = np.cumprod((mesh.anchors[inward] == anchor) & (mesh.powers[inward] == LOG)).sum()
        site, inner = self.slots.end(inward[0], 1 - side), mesh.breaks[inward[0] + 1 - side] - anchor
        window = np.minimum([fifths * alike // 5, (fifths + 1) * alike // 5 + 1], alike - 1)
        back = inward[window] if fifths and alike > 2 else None
        offset, tails = self.node_states(u)[-side, -side] - anchor, []
        for k, name in enumerate(self.names):
            own = self.rows.coefficients[-side].get(k)
            a, b, c = (part[-side, -side] for part in (own.a, own.b, own.c)) if own else (0.0, 0.0, 0.0)
            if back is None:
                tails.append(Tail.at(inner, z[self.slots.index(site, name, 0) + np.arange(3)], offset, a, b, c))
            else:
                slopes, offsets = (
                    z[self.slots.index(self.slots.end(back, side), name, 1)],
                    mesh.breaks[back + side] - anchor,
                )
                power = 1 + np.log(slopes[0] / slopes[1]) / np.log(offsets[0] / offsets[1])
                tails.append(Tail.of(power, inner, offset, a, b, c))
        return tails

    def by_unknown(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.series(u).swapaxes(0, 1), strict=True))

    def sizes(self, u: Array) -> Array:
        """Each unknown's size on each segment. Errors count against 1 unless controls hang on its relative slope."""
        sizes = np.abs(self.series(u)).max(axis=2)
        fall = _STEEPEST_FALL ** np.abs(np.subtract.outer(*[np.arange(len(sizes))] * 2))
        for k, name in enumerate(self.names):
            own = is_scale_free(self.system, name) and sizes[:, k].max() > 1e-8
            sizes[:, k] = np.maximum((fall * sizes[:, k]).max(axis=1), 1e-200) if own else np.maximum(sizes[:, k], 1)
        return sizes

    def scale(self, u: Array) -> Array:
        return np.concatenate([np.repeat(self.sizes(u).ravel(), self.shape[2]), self.slots.leeway(u)])

    def approximant(self, u: Array) -> Approximant:
        return self._approximant(self.slots.mesh_at(u), self.series(u), self._boundaries(self.slots.places_at(u)))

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
        return Approximant(tuple(pieces), boundaries, self.layout.ends)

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
