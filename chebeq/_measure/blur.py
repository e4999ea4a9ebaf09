"""A stretch of a curve along which the kink is really a thin layer.

A price whose slope enters an algebraic equation carries information along characteristics. Where those run into the
curve from the free side, the price has a kink. Where they leave it toward that side, the price is smooth on the curve,
and turns within a layer. The patches hold a kink there too, which is right but for that layer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._measure.spread import size_of
from chebeq._model.expression import jet
from chebeq._model.program import Array, Pointwise, Program
from chebeq._model.silence import silently
from chebeq._model.variables import Interval

_SAFETY = 2.0  # on the layer's height and on its width, which are known only to first order
_REACH = 80.0  # widths from the curve, beyond which a layer is below rounding
_BESIDE = 1e-3  # widths from the curve, where each side's own limit is read
_PROBES = np.geomspace(0.5, _REACH, 25)  # the distances, in widths, at which its effect on the region is sampled


@dataclass(frozen=True, eq=False)
class Blur:
    """The arrays have an entry for each of the base's coordinates in `y`, which holds up to the next."""

    curve: int
    y: Array
    widths: Array  # in the state across, and zero where the kink is sharp
    normals: Array  # by state, the size of the derivative of a point's distance from the curve
    side: int  # on which the layer lies: 1 past the curve, −1 before it, and 0 if it has stretches of both kinds

    def cells(self, y: Array) -> Array:
        return np.maximum(self.y.searchsorted(y, "right") - 1, 0)

    def distances(self, solved: Approximant, points: Points) -> Array:
        """From the curve, in widths of the layer. Its other side is clear beyond the true curve."""
        curves = solved.pieces[0].laid_out
        assert curves and curves.guess
        y = curves.lines_through(points)
        with silently():
            past = (points.s[curves.across] - curves.guess(y)[self.curve]) / self.widths[self.cells(y)]
            return np.where(self.side * past < -_SAFETY, np.inf, np.abs(past))

    def bound(self, solved: Approximant, program: Program, points: Points) -> Array:
        """How far the layer may move each formula at scattered points."""
        curves, bound = solved.pieces[0].curves, np.zeros((len(program.formulas), *points.shape))
        distances = self.distances(solved, points)
        if not (curves and (near := distances < _REACH).any()):
            return bound
        cells = self.cells(curves.lines_through(points)[near])
        widths = self.widths[cells]
        normals = {axis.name: own[cells] for axis, own in zip(solved.axes, self.normals, strict=True)}
        clear = widths * np.maximum(distances[near] - 1, 0)  # the true curve is up to one width away
        fade = _SAFETY * np.exp(-clear / (_SAFETY * widths))
        nearby, kinks = points.select(near), dict[str, Array]()
        formulas = Pointwise(program.formulas, constants=program.constants)
        for row, leaf, slope in formulas.partials(solved.pieces[0].inputs(nearby)):
            name, by = leaf.args
            if name not in kinks:
                kinks[name] = self._kink_of(solved, name, nearby, widths, sum(normals.values()))
            # Toward its end a layer gets ever thinner, so higher derivatives are bounded by the distance alone.
            with silently():
                shape = ((len(by) - 1) / clear) ** (len(by) - 1) if len(by) > 1 else widths ** (1 - len(by))
                height = np.abs(slope) * kinks[name] * prod(normals[own] for own in by)
                bound[row, near] += np.where(height > 0, height * shape * fade, 0)
        return bound

    def _kink_of(self, solved: Approximant, name: str, points: Points, widths: Array, steepness: Array | int) -> Array:
        """The size of the jump in a function's slope across. A sensitivity jumps too, which a layer spreads out."""
        curves = solved.pieces[0].laid_out
        assert curves and curves.guess
        places = curves.guess(lines := curves.lines_through(points))[self.curve]
        program = Program([jet(name), *(jet(name, axis.name) for axis in solved.axes)])
        sides = (curves.points_on(solved.axes, lines, places + way * _BESIDE * widths) for way in (-1, 1))
        below, above = (solved.evaluate(program, own) for own in sides)
        jump, *kinks = np.abs(above - below)
        return sum(kinks) / steepness + jump / widths

    def above(
        self, tol: float, solved: Approximant, program: Program, region: Sequence[Interval]
    ) -> tuple[Points, float]:
        """Points of the region at which the layer may put a formula off by more than `tol`, and the share they fill."""
        curves = solved.pieces[0].laid_out
        assert curves and curves.guess
        across = curves.guess(self.y)[self.curve] + np.concatenate([-_PROBES[::-1], _PROBES])[:, None] * self.widths
        states, beside = (
            curves.points_on(solved.axes, y + 0 * across, across).s for y in (self.y, self.y + np.gradient(self.y))
        )
        inside = [(low <= s) & (s <= high) for s, (low, high) in zip(states, region, strict=True)]
        is_read = np.all(inside, axis=0) & (self.widths > 0)
        points = Points.scattered(solved.axes, [s[is_read] for s in states])
        is_above = np.any(self.bound(solved, program, points) > tol * size_of(solved.evaluate(program, points)), axis=0)
        areas = np.gradient(across, axis=0) * (beside[curves.base] - states[curves.base])
        return points.select(is_above), float(areas[is_read][is_above].sum() / np.ptp(region, axis=1).prod())

    def shift(self, y: Array, k: int) -> Array:
        """How far the true curve may be from the one that the patches follow, along one state."""
        widths, normals = self.widths[self.cells(y)], self.normals[k][self.cells(y)]
        with silently():
            return _SAFETY * np.where(widths == 0, 0, widths / normals)
