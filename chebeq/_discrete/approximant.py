"""The unknowns as functions: one tensor series for each piece of the domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from chebeq._discrete.axis import Axis
from chebeq._discrete.basis import Basis
from chebeq._discrete.points import ChainRule, Orders, Points
from chebeq._model.expression import jet
from chebeq._model.program import Array, Inputs, Program
from chebeq._model.switches import Regime
from chebeq._model.variables import Interval

_CHUNK = 4096  # scattered points at a time, so that the work stays in cache


@dataclass(frozen=True, eq=False)
class Piece:
    axes: tuple[Axis, ...]
    basis: Basis
    coefficients: dict[str, Array]
    regime: Regime | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.coefficients.values())).shape

    def inputs(self, points: Points) -> Inputs:
        points = points.on(self.axes)
        x = [axis.unit(y) for axis, y in zip(self.axes, points.y, strict=True)]

        def derivative(name: str, orders: Orders) -> Array:
            values = self.coefficients[name]
            if x[0].ndim < len(x):
                return self.basis.scattered(values, x, orders)
            for axis, order in enumerate(orders):
                values = self.basis.along(values, x[axis].ravel(), axis, order)
            return values

        return ChainRule(self.axes, points).inputs(derivative)

    def nodes(self) -> Points:
        lines = (axis.from_unit(self.basis.nodes(n)) for axis, n in zip(self.axes, self.shape, strict=True))
        return Points.grid(self.axes, list(lines))

    def samples(self, index: int) -> Array:
        """Two coordinates between each pair of neighbouring nodes along an axis."""
        x = self.basis.nodes(self.shape[index])
        return self.axes[index].from_unit((x[:-1, None] + np.diff(x)[:, None] * [0.2, 0.7]).ravel())


@dataclass(frozen=True, eq=False)
class Approximant:
    """Several pieces, in increasing order, occur only with one state."""

    pieces: tuple[Piece, ...]
    boundaries: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @property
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

    def _owners(self, first_state: Array) -> Array:
        return np.searchsorted(self.breaks, first_state)

    def unit(self, states: Sequence[Array]) -> list[Array]:
        """Each state's position in [−1, 1] on its own piece."""
        y, owners = Points.scattered(self.axes, states).y, self._owners(states[0])
        return [np.choose(owners, [piece.axes[k].unit(line) for piece in self.pieces]) for k, line in enumerate(y)]

    def evaluate(self, program: Program, points: Points) -> Array:
        """The program's formulas at the points, stacked. Points beyond the domain count as on its edge."""
        values = np.empty((len(program.formulas), *points.shape))
        if values.ndim > 2:
            parts: list[tuple[Piece, slice | Array]] = [(self.pieces[0], slice(None))]
        elif len(self.pieces) == 1:
            parts = [(self.pieces[0], slice(i, i + _CHUNK)) for i in range(0, values.shape[1], _CHUNK)]
        else:
            owner = self._owners(points.s[0])
            members = [np.flatnonzero(owner == k) for k in range(len(self.pieces))]
            parts = [
                (piece, which[i : i + _CHUNK])
                for piece, which in zip(self.pieces, members, strict=True)
                for i in range(0, len(which), _CHUNK)
            ]
        for piece, which in parts:
            for row, value in zip(values, program(piece.inputs(points.select(which))), strict=True):
                row[which] = value
        return values

    def sample_grid(self, box: Sequence[Interval]) -> Points:
        """A grid over a box, with its edges, that is fine enough to show every wiggle of the series."""
        lines = []
        for index, (axis, ends) in enumerate(zip(self.axes, box, strict=True)):
            y_ends = Points.scattered([axis], [np.array(ends)]).y[0]
            even = axis.from_unit(axis.evenly(y_ends, 14)[1:-1])
            y = np.concatenate([piece.samples(index) for piece in self.pieces])
            y = y[(y > y_ends[0]) & (y < y_ends[1])]
            lines.append(np.unique(np.concatenate([y_ends, y if len(y) >= len(even) else even])))
        return Points.grid(self.axes, lines)

    def boundary_slack(self, name: str) -> Array:
        """How far each free boundary may be from where it is reported, if it was only read off between nodes."""
        places, piece = np.array(self.boundaries[name]), self.pieces[0]
        if piece.regime is not None:
            return np.zeros_like(places)
        nodes = piece.nodes().s[0]
        return np.interp(places, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))

    def shifted(self, new: Approximant, old: Approximant) -> Approximant:
        """This solution plus new − old, as a starting point."""
        if len(self.pieces) > 1:
            return new
        piece, program = self.pieces[0], Program(map(jet, self.unknowns))
        nodes = piece.nodes()
        moves = map(piece.basis.coefficients, new.evaluate(program, nodes) - old.evaluate(program, nodes))
        series = {name: c + move for (name, c), move in zip(piece.coefficients.items(), moves, strict=True)}
        return replace(self, pieces=(replace(piece, coefficients=series),))

    def with_margin(self, margin: float) -> Approximant:
        pieces = (replace(p, axes=tuple(replace(axis, margin=margin) for axis in p.axes)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))
