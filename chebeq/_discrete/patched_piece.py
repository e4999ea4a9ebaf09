"""The unknowns as functions on a patchwork."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant, Piece, between_nodes
from chebeq._discrete.axis import HARD, SOFT, coordinate
from chebeq._discrete.basis import transform
from chebeq._discrete.curves import Curves
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import ChainRule, Orders, Points
from chebeq._discrete.shear import PLACE, Shear, moved
from chebeq._model.expression import jet
from chebeq._model.program import Array, Inputs, Program
from chebeq._model.variables import Interval

_MOST_NODES = 100_000  # of the one series that stands for a patchwork
_HAIR = 1e-14  # keeps a point on its own side of a curve


@dataclass(frozen=True, eq=False)
class PatchedPiece(Piece):
    """Along each axis, the coefficients are those of the first segment, then of the second, and so on."""

    places: Array | None = field(default=None, kw_only=True)  # each curve's series along the base

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n // (len(axis.breaks) + 1) for n, axis in zip(super().shape, self.axes, strict=True))

    @cached_property
    def lines(self) -> list[Piecewise]:
        return list(map(Piecewise.of, self.axes, self.shape))

    def places_at(self, y: Array, order: int = 0) -> Array:
        """The curves' places, or a derivative by the position, given the base's coordinate."""
        assert self.curves and self.places is not None
        base = self.curves.base
        return self.places @ self.lines[base].design(self.axes[base].unit(y), order).T

    def normal(self, k: int, lines: Array) -> Array:
        """On a curve, by each true state, the derivative of how far past it a point lies along its own line."""
        assert self.curves
        base, fan, places = self.axes[self.curves.base], self.curves.fan, self.places_at(lines)[k]
        slopes = self.places_at(lines, 1)[k] * base.position_slope(lines) / (fan.spread(places) if fan else 1)
        s = self.curves.points_on(self.axes, lines, places).s[self.curves.base]
        across = 1 + slopes * (fan.lean(lines) if fan else 0)
        return np.array(self.curves.in_order(across, -slopes * base.coordinate_slope(s, 1)))

    @property
    def laid_out(self) -> Curves | None:
        return self.curves and replace(self.curves, guess=self.places_at)

    @cached_property
    def bounds(self) -> tuple[Interval, ...]:
        """An artificial end may move with a curve, and the box is then what all the lines cover."""
        return tuple((float(np.max(lower)), float(np.min(upper))) for lower, upper in self.ends_at(self.nodes()))

    def ends_at(self, points: Points) -> Sequence[Any]:
        ends: list[Any] = [axis.bounds for axis in self.axes]
        if self.curves:
            axis, y = self.axes[self.curves.across], self.curves.lines_through(points)
            moves = self.places_at(y.ravel()).T - self.curves.references(axis)
            origins, slopes = (table[[0, -1]] for table in self.curves.shares(axis))
            ends[self.curves.across] = [
                end + (moves @ (slopes[side] * (end - origins[side]))).reshape(y.shape) * (kind in (SOFT, HARD))
                for side, (end, kind) in enumerate(zip(axis.bounds, axis.ends, strict=True))
            ]
            if self.curves.fan:
                lines, s = np.array(self.axes[self.curves.base].y_bounds), points.s[self.curves.across]
                ends[self.curves.base] = [self.curves.points_on(self.axes, y, s).s[self.curves.base] for y in lines]
        return ends

    def inputs(self, points: Points) -> Inputs:
        points = points.on(self.axes)
        if self.curves:
            return self._sheared_inputs(points, self.curves)
        x = [axis.unit(y).ravel() for axis, y in zip(self.axes, points.y, strict=True)]
        design = cache(lambda k, order: self.lines[k].design(x[k], order))

        def derivative(name: str, orders: Orders) -> Array:
            values = self.coefficients[name]
            for k, order in enumerate(orders):
                if len(points.shape) > 1 or k == 0:
                    values = transform(design(k, order), values, k)
                else:
                    values = np.einsum("pk...,pk->p...", values, design(k, order))
            return values

        return ChainRule(self.axes, points).inputs(derivative)

    def _sheared_inputs(self, points: Points, curves: Curves) -> Inputs:
        assert self.places is not None
        across, base, axis = curves.across, curves.base, self.axes[curves.across]
        s, y_base, series = axis.inside(points.s[across]), curves.lines_through(points), self.places
        s_base = self.axes[base].state_at(y_base) if curves.fan else points.s[base]
        base_rows = cache(lambda order: self.lines[base].rows(self.axes[base].unit(y_base), order))

        def on_lines(own: Array, order: int) -> Array:
            columns, weights = base_rows(order)
            return np.einsum("...n,...n->...", own[columns], weights)

        places, straight = np.array([on_lines(own, 0) for own in series]), curves.references(axis)
        zones = (s > places).sum(axis=0)
        origins, slopes = (np.moveaxis(table[zones], -1, 0) for table in curves.shares(axis))
        stretches = slopes * (places.T - straight).T
        reference, rounding = moved(axis, s, -(stretches * (s - origins)).sum(axis=0) / (1 + stretches.sum(axis=0)))
        reference = np.clip(reference, *axis.bounds)
        y = coordinate(axis.declared, reference)
        if isinstance(rounding, np.ndarray):  # the coordinate keeps the digits that the state loses
            y += np.where(zones == 0, -1, 1) * np.log(rounding) + (points.y[across] - coordinate(axis.declared, s))
        own = np.array([-2, *axis.unit(np.array(curves.breaks)), 2])
        x = np.clip(axis.unit(y), own[zones] + _HAIR, own[zones + 1] - _HAIR)
        rows = cache(lambda order: self.lines[across].rows(x, order))

        @cache
        def summed_along_base(name: str, order: int) -> Array:
            return _on_patches(self.coefficients[name].swapaxes(0, base), *base_rows(order), rows(0)[0])

        def derivative(name: str, orders: Orders) -> Array:
            if name not in self.coefficients:
                return on_lines(series[[PLACE.format(k) for k in range(len(series))].index(name)], orders[base])
            return np.einsum("...n,...n->...", summed_along_base(name, orders[base]), rows(orders[across])[1])

        straightened = Points(curves.in_order(reference, s_base), curves.in_order(y, y_base), self.axes)
        inputs = ChainRule(self.axes, straightened).inputs(derivative)
        return Shear(curves, self.axes, inputs, [slopes * (reference - origins), slopes]).inputs()[0]

    def constant(self, value: float) -> Array:
        return np.tile(super().constant(value), [len(line) for line in self.lines])

    def nodes(self) -> Points:
        """Without the stretch that follows the curves."""
        return Points.grid(self.axes, [a.from_unit(line.nodes) for a, line in zip(self.axes, self.lines, strict=True)])

    def samples(self, index: int) -> Array:
        return self.axes[index].from_unit(self.lines[index].at(between_nodes(self.basis.nodes(self.shape[index]))))


def _on_patches(coefficients: Array, rows: Array, weights: Array, columns: Array) -> Array:
    """For each point, its weights times its own patch's block of the coefficients."""
    weights = np.broadcast_to(weights, (*columns.shape[:-1], weights.shape[-1])).reshape(-1, weights.shape[-1])
    corners = (rows[..., 0] * coefficients.shape[1] + columns[..., 0]).ravel()
    sums, order = np.empty((len(corners), columns.shape[-1])), np.argsort(corners, kind="stable")
    for members in np.split(order, 1 + np.flatnonzero(np.diff(corners[order]))) if len(order) else ():
        i, j = divmod(corners[members[0]], coefficients.shape[1])
        sums[members] = weights[members] @ coefficients[i : i + weights.shape[1], j : j + sums.shape[1]]
    return sums.reshape(columns.shape)


def one_series(solved: Approximant, domain: Sequence[Interval]) -> Piece:
    """The tensor series through a patchwork's values on twice as many nodes. A kink leaves it far less accurate."""
    axes = tuple(replace(axis, bounds=ends, breaks=()) for axis, ends in zip(solved.axes, domain, strict=True))
    most = round(_MOST_NODES ** (1 / len(axes)))
    lines = [
        axis.from_unit(solved.basis.nodes(min(2 * n, most))) for axis, n in zip(axes, solved.layout.nodes, strict=True)
    ]
    values = solved.evaluate(Program(map(jet, solved.unknowns)), Points.grid(axes, lines))
    return Piece(axes, solved.basis, dict(zip(solved.unknowns, map(solved.basis.coefficients, values), strict=True)))
