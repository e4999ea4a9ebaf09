"""The unknowns as functions: one tensor series for each piece of the domain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np

from chebeq._discrete.axis import Axis, coordinate
from chebeq._discrete.basis import Basis
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.continuation import continued
from chebeq._discrete.curves import Curves
from chebeq._discrete.grid_values import GridValues
from chebeq._discrete.layout import End, Layout, Zone
from chebeq._discrete.mesh import Mesh
from chebeq._discrete.mesh_series import MeshSeries, orders_in
from chebeq._discrete.points import ChainRule, Orders, Points, along
from chebeq._model.expression import Expr, jet
from chebeq._model.program import Array, Inputs, Program, with_functions
from chebeq._model.switches import Regime
from chebeq._model.variables import Interval

T = TypeVar("T")
_WAVE = 9
_LEAST_SAMPLES = 14  # along each state, for a box that holds few nodes
_KEPT_GRIDS = 8  # results of each kind of work on the nodes. A solve needs two or three
_MOST_CONTINUED = 2.0  # lengths of an axis, over which a slope is kept beyond its end
_CHUNK = 4096  # points at a time, so that the work stays in cache
_MESH_CHUNK = 8192  # a mesh has more to set up for each chunk


@dataclass(frozen=True, eq=False)
class Piece:
    axes: tuple[Axis, ...]
    basis: Basis
    coefficients: dict[str, Array]
    regime: Regime | None = None
    curves: Curves | None = None

    @property
    def laid_out(self) -> Curves | None:
        """The curves, with where they came out as their guess."""
        return None

    @property
    def bounds(self) -> tuple[Interval, ...]:
        return tuple(axis.bounds for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.coefficients.values())).shape

    def ends_at(self, points: Points) -> Sequence[Any]:
        """Each state's two ends on the lines through these points."""
        return self.bounds

    def inputs(self, points: Points) -> Inputs:
        points = points.on(self.axes)
        is_grid = points.y[0].ndim > 1 or points.y[0].size == 1 < len(self.axes)
        if is_grid and isinstance(self.basis, Chebyshev):
            return GridValues(self.axes, self.coefficients, points)
        x = [axis.unit(y) for axis, y in zip(self.axes, points.y, strict=True)]
        partial_sums: dict[tuple[str, Orders], Array] = {}  # along the first axes, which derivatives share

        def derivative(name: str, orders: Orders) -> Array:
            values = self.coefficients[name]
            if x[0].ndim < len(x):
                return self.basis.scattered(values, x, orders)
            for k, order in enumerate(orders):
                if (key := (name, orders[: k + 1])) not in partial_sums:
                    partial_sums[key] = self.basis.along(values, x[k].ravel(), k, order)
                values = partial_sums[key]
            return values

        return ChainRule(self.axes, points).inputs(derivative)

    def constant(self, value: float) -> Array:
        return self.basis.coefficients(np.full(self.shape, float(value)))

    def with_series(self, more: dict[str, Array], like: dict[str, str]) -> Piece:
        """The piece with more functions. `like` names the unknown whose kind of series each has, if any."""
        return replace(self, coefficients=self.coefficients | more)

    def nodes(self) -> Points:
        lines = (axis.from_unit(self.basis.nodes(n)) for axis, n in zip(self.axes, self.shape, strict=True))
        return Points.grid(self.axes, list(lines))

    def samples(self, index: int) -> Array:
        """Two coordinates between each pair of neighbouring nodes along an axis."""
        return self.axes[index].from_unit(between_nodes(self.basis.nodes(self.shape[index])))


@dataclass(frozen=True, eq=False)
class MeshPiece(Piece):
    """A piece of one state that is cut into segments. Each unknown has one row of coefficients for each of them."""

    mesh: Mesh = field(kw_only=True)
    by_slope: frozenset[str] = field(kw_only=True)  # the unknowns whose slopes are expanded, on root segments

    @property
    def shape(self) -> tuple[int, ...]:
        return super().shape[1:]

    @cached_property
    def series(self) -> MeshSeries:
        return MeshSeries.of(self.mesh, self.basis, self.coefficients, self.by_slope)

    def inputs(self, points: Points) -> Inputs:
        s = _on_axis(self.axes[0], points.s[0])
        return lambda leaf: self.series.inputs(s, [leaf])(leaf)

    def constant(self, value: float) -> Array:
        return np.tile(super().constant(value), (len(self.mesh), 1))

    def with_series(self, more: dict[str, Array], like: dict[str, str]) -> Piece:
        by_slope = self.by_slope | {name for name, own in like.items() if own in self.by_slope}
        return replace(self, coefficients=self.coefficients | more, by_slope=by_slope)

    def nodes(self) -> Points:
        return Points.scattered(self.axes, [self.mesh.on_each(self.basis.nodes(self.shape[0]))])


def _on_rows(inputs: Inputs, rows: slice) -> Inputs:
    """The leaves on some rows of a grid. One may be the same on all of them."""
    if isinstance(inputs, GridValues):
        return partial(inputs, rows=rows)
    return lambda leaf: values[rows] if len(values := inputs(leaf)) > 1 else values


def _on_axis(axis: Axis, s: Array) -> Array:
    return axis.inside(np.minimum(np.maximum(s, axis.bounds[0]), axis.bounds[1]))


def between_nodes(nodes: Array) -> Array:
    return (nodes[:-1, None] + np.diff(nodes)[:, None] * [0.2, 0.7]).ravel()


def once_per_grid(work: Callable[..., T]) -> Callable[..., T]:
    """For work(approximant, *hashable) that needs only the nodes. All tensor series on the same nodes share it."""

    @lru_cache(_KEPT_GRIDS)
    def on_blank(axes: tuple[Axis, ...], basis: Basis, shape: tuple[int, ...], *args: Any) -> T:
        return work(Approximant((Piece(axes, basis, {"": np.broadcast_to(np.nan, shape)}),)), *args)

    def shared(solved: Approximant, *args: Any) -> T:
        piece, *others = solved.pieces
        is_one_series = type(piece) is Piece and not others
        return on_blank(piece.axes, piece.basis, piece.shape, *args) if is_one_series else work(solved, *args)

    return shared


@dataclass(frozen=True, eq=False)
class Approximant:
    """Several pieces, in increasing order, occur only with one state."""

    pieces: tuple[Piece, ...]
    boundaries: dict[str, tuple[float, ...]] = field(default_factory=dict)
    ends: tuple[End, ...] = ()
    whole: Approximant | None = None  # which gives the values elsewhere, if this is only some of its pieces

    @cached_property
    def meshed(self) -> list[MeshPiece]:
        return [piece for piece in self.pieces if isinstance(piece, MeshPiece)]

    @cached_property
    def layout(self) -> Layout:
        """The layout that it solves, with the free boundaries where they came out."""
        zones = tuple(Zone(piece.mesh, piece.regime or frozenset()) for piece in self.meshed)
        return Layout(self.axes, self.grid, self.ends, zones, self.pieces[0].laid_out)

    @cached_property
    def _series(self) -> MeshSeries:
        return MeshSeries.joined([piece.series for piece in self.meshed])

    def cut_from(self, series: MeshSeries) -> Approximant:
        """Tell it the series that its pieces are parts of, which spares joining them again."""
        vars(self)["_series"] = series
        return self

    @property
    def mesh(self) -> Mesh:
        """The meshes of all the pieces, as one."""
        return self._series.mesh

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the whole domain."""
        first, last = self.pieces[0].axes, self.pieces[-1].axes[0]
        if len(self.pieces) == 1:
            return first
        return (replace(last, bounds=(first[0].bounds[0], last.bounds[1]), ends=(first[0].ends[0], last.ends[1])),)

    @property
    def unknowns(self) -> list[str]:
        return list(self.pieces[0].coefficients)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of nodes along each state, on each piece."""
        return self.pieces[0].shape

    @property
    def breaks(self) -> tuple[float, ...]:
        """Where the pieces meet, and the unknowns may have kinks or jumps."""
        return tuple(piece.axes[0].bounds[1] for piece in self.pieces[:-1])

    @property
    def basis(self) -> Basis:
        return self.pieces[0].basis

    @property
    def is_split(self) -> bool:
        """Whether the free boundaries were solved for, and not read off between nodes."""
        return self.pieces[0].regime is not None

    def _owners(self, first_state: Array) -> Array:
        return np.searchsorted(self.breaks, first_state)

    def unit(self, states: Sequence[Array]) -> list[Array]:
        """Each state's position in [−1, 1] on its own piece."""
        y, owners = Points.scattered(self.axes, states).y, self._owners(states[0])
        return [np.choose(owners, [piece.axes[k].unit(line) for piece in self.pieces]) for k, line in enumerate(y)]

    def evaluate(self, program: Program, points: Points) -> Array:
        """The program's formulas at the points, stacked. Points beyond the domain count as on its edge."""
        values = np.empty((len(program.formulas), *points.shape))

        def run(inputs: Inputs) -> list[Any]:
            return program(with_functions(inputs, self.elsewhere) if program.looks_elsewhere else inputs)

        if isinstance(self.pieces[0], MeshPiece):
            for i in range(0, values.shape[1], _MESH_CHUNK):
                s = _on_axis(self.axes[0], points.s[0][i : i + _MESH_CHUNK])
                for k, value in enumerate(run(self._series.inputs(s, program.leaves))):
                    values[k, i : i + _MESH_CHUNK] = value
            return values
        if values.ndim > 2:
            inputs, chunks = self.pieces[0].inputs(points), max(round(prod(points.shape) / (2 * _CHUNK)), 1)
            rows = max(ceil(points.shape[0] / chunks), 1)
            for chunk in (slice(i, i + rows) for i in range(0, points.shape[0], rows)):
                own = inputs if rows >= points.shape[0] else _on_rows(inputs, chunk)
                for k, value in enumerate(run(own)):
                    values[k, chunk] = value
            return values
        if len(self.pieces) == 1:
            parts: list[tuple[Piece, slice | Array]] = [
                (self.pieces[0], slice(i, i + _CHUNK)) for i in range(0, values.shape[1], _CHUNK)
            ]
        else:
            owner = self._owners(points.s[0])
            members = [np.flatnonzero(owner == k) for k in range(len(self.pieces))]
            parts = [
                (piece, which[i : i + _CHUNK])
                for piece, which in zip(self.pieces, members, strict=True)
                for i in range(0, len(which), _CHUNK)
            ]
        for piece, which in parts:
            for k, value in enumerate(run(piece.inputs(points.select(which)))):
                values[k, which] = value
        return values

    def on_parts(self, s: Array, positions: Array | None = None) -> Callable[[Program, slice], Array]:
        """`evaluate` on a mesh, for any parts of these states. They share one sum of the series.

        It is quicker if the states are known to be at the same `positions` on every segment.
        """
        s, series, jets = _on_axis(self.axes[0], s), self._series, np.empty(0)

        def evaluate(program: Program, part: slice) -> Array:
            nonlocal jets
            if len(jets) < (orders := orders_in(program.leaves)):
                jets = series.jets(s, orders) if positions is None else series.jets_on_each(positions, s, orders)
            inputs, values = (
                series.inputs_from(s[part], np.ascontiguousarray(jets[..., part])),
                np.empty((len(program.formulas), len(s[part]))),
            )
            for k, value in enumerate(program(with_functions(inputs, self.elsewhere))):
                values[k] = value
            return values

        return evaluate

    def elsewhere(self, leaf: Expr, *targets: Any) -> Array:
        """A "function" leaf at any states, which may lie beyond the box."""
        if self.whole:
            return self.whole.elsewhere(leaf, *targets)
        nearest, parts = continued(self.axes, self.ends, leaf, targets)
        shape, count = np.broadcast_shapes(*map(np.shape, nearest)), len(nearest)
        is_grid = len(shape) == count > 1 and all(s.size == s.shape[k] for k, s in enumerate(nearest) if s.ndim)
        states = [along(k, s, count) if is_grid else np.broadcast_to(s, shape).ravel() for k, s in enumerate(nearest)]
        values = self.evaluate(Program(jet(leaf.args[0], *by) for by in parts), Points.scattered(self.axes, states))
        terms = (np.where(w == 0, 0, w * own.reshape(shape)) for w, own in zip(parts.values(), values, strict=True))
        return sum(terms, np.zeros(shape))

    def continued(self, names: Sequence[str], points: Points) -> Array:
        """These unknowns on a grid. Beyond the box they keep their slopes by the coordinates, to start a solve."""
        points = points.on(self.axes)
        inputs = self.pieces[0].inputs(points)
        values = np.array([inputs(jet(name)) for name in names])
        for axis, ends, s, y in zip(self.axes, self.pieces[0].ends_at(points), points.s, points.y, strict=True):
            if np.any((s < ends[0]) | (s > ends[1])):
                farthest = _MOST_CONTINUED * min(axis.y_bounds[1] - axis.y_bounds[0], 100)
                beyond = np.clip(y - np.clip(y, *coordinate(axis.declared, ends)), -farthest, farthest)
                step = np.where(beyond == 0, 0, beyond / axis.coordinate_slope(s, 1))
                values += np.nan_to_num([inputs(jet(name, axis.name)) * step for name in names], posinf=0, neginf=0)
        return values

    def kept_level(self, names: Sequence[str], grid: Points) -> Array:
        """The same, but beyond the box they keep the values that they have on its edge."""
        lines = [np.clip(y.ravel(), *axis.y_bounds) for y, axis in zip(grid.y, self.axes, strict=True)]
        return self.continued(names, Points.grid(grid.axes, lines))

    def sample_grid(self, box: Sequence[Interval]) -> Points:
        """A grid over a box, with its edges, that is fine enough to show every wiggle of the series."""
        return self._sample_grid(tuple((lower, upper) for lower, upper in box))

    @once_per_grid
    def _sample_grid(self, box: tuple[Interval, ...]) -> Points:
        lines = []
        for index, (axis, ends) in enumerate(zip(self.axes, box, strict=True)):
            y_ends = coordinate(axis.declared, ends)
            if self.meshed:
                y = coordinate(axis.declared, self.mesh.on_each(between_nodes(self.basis.nodes(self.grid[0]))))
            else:
                y = np.concatenate([piece.samples(index) for piece in self.pieces])
            y = y[(y > y_ends[0]) & (y < y_ends[1])]
            if len(y) < _LEAST_SAMPLES - 2 and self.meshed:
                y = np.linspace(y_ends[0], y_ends[1], _LEAST_SAMPLES)[1:-1]
            elif len(y) < _LEAST_SAMPLES - 2:
                y = axis.from_unit(axis.evenly(y_ends, _LEAST_SAMPLES)[1:-1])
            lines.append(np.unique(np.concatenate([y_ends, y])))
        return Points.grid(self.axes, lines)

    def sample_window(self, points: Points, is_local: bool) -> tuple[int, ...]:
        """How many sample points count as nearby: more than one wave of the error, and part of a series' range.

        Where a box holds few nodes, its samples are closer than usual, and all of them lie within about one wave.
        Files of version 1, whose bars are not local, keep the bars that they were saved with.
        """
        if self.layout.zones:
            return (max(_WAVE, self.grid[0] // 4),)
        return tuple(2 * n if is_local and n <= _LEAST_SAMPLES else max(_WAVE, n // 8) for n in points.shape)

    def boundary_slack(self, name: str) -> Array:
        """How far each free boundary may be from where it is reported, if it was only read off between nodes."""
        places = np.array(self.boundaries[name])
        if self.is_split:
            return np.zeros_like(places)
        [piece] = self.pieces
        nodes = piece.nodes().s[0]
        return np.interp(places, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))

    def shifted(self, new: Approximant, old: Approximant) -> Approximant:
        """This solution plus new − old, as a starting point."""
        if self.layout.zones or self.layout.is_patched or len(self.pieces) > 1:
            return new
        piece, after, before = self.pieces[0], new.pieces[0], old.pieces[0]
        if (piece.axes, piece.shape) == (after.axes, after.shape) == (before.axes, before.shape):
            moves = [after.coefficients[name] - before.coefficients[name] for name in self.unknowns]
        else:
            if (after.axes, after.shape) == (before.axes, before.shape):
                change = {name: c - before.coefficients[name] for name, c in after.coefficients.items()}
                values = Approximant((replace(after, coefficients=change),)).continued(self.unknowns, piece.nodes())
            else:
                values = new.continued(self.unknowns, piece.nodes()) - old.continued(self.unknowns, piece.nodes())
            moves = list(map(piece.basis.coefficients, values))
        series = {name: c + move for (name, c), move in zip(piece.coefficients.items(), moves, strict=True)}
        return replace(self, pieces=(replace(piece, coefficients=series),))

    def with_margin(self, margin: float) -> Approximant:
        pieces = (replace(p, axes=tuple(replace(axis, margin=margin) for axis in p.axes)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))


def evaluate_all(solutions: Sequence[Approximant], program: Program, points: Points) -> list[Array]:
    """Each one's `evaluate`. On a mesh, a few hundred points cost little beside the pass, so one pass serves all."""
    first, count = solutions[0], points.s[0].size
    if not (
        1 < count <= _MESH_CHUNK / len(solutions)
        and all(own.meshed and own._series.kind == first._series.kind for own in solutions)
        and isinstance(first.basis, Chebyshev)
        and not program.looks_elsewhere
    ):
        return [own.evaluate(program, points) for own in solutions]
    states = [_on_axis(own.axes[0], points.s[0]) for own in solutions]
    inputs = MeshSeries.inputs_of_all([own._series for own in solutions], states, program.leaves)
    values = np.empty((len(program.formulas), len(solutions) * count))
    for k, value in enumerate(program(inputs)):
        values[k] = value
    return list(np.ascontiguousarray(values.reshape(len(values), -1, count).swapaxes(0, 1)))
