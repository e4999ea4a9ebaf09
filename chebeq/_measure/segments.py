"""Resolution on a mesh: segments are split until their series have died out, and then checked at a higher degree."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from chebeq._discrete.axis import NATURAL, WALL
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.line import Line
from chebeq._discrete.mesh import LOG, Mesh
from chebeq._discrete.meshing import Segments as SegmentList
from chebeq._discrete.meshing import between, cut, divided, least_length, spliced, split_zone, toward, with_end
from chebeq._discrete.points import Points
from chebeq._discrete.problem import Problem
from chebeq._measure.ends import Ends
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_TAIL_SHARE = 1e-3  # of the tolerance, for a series' last terms, since outputs hold derivatives
_LEAST_TAIL = 3e-16
_MOST_VALUES = 12_000
_DEEPER = 1e-3  # how much shorter the checking solve makes a last segment that a power law leaves unresolved
_WORSE = 4.0  # how many times the error a longer last segment should have
_SHALLOWER, _SHALLOWEST = 16.0, 1e4  # the least and the most that it is lengthened for that
_SETTLED = 1e-13  # a relative change that may be rounding
_BESIDE_TRUNCATION = 1e-3  # nothing is gained by resolving a segment far better than an artificial end lets it be right
_ATTEMPTS = 3  # at halving the error, before it counts as having stopped falling


def degree_for(tol: float) -> int:
    """Nodes on each segment. More digits pay for longer series, and splitting does the rest."""
    return int(np.clip(6 - 1.5 * np.log10(tol), 14, 24))


class Earlier(NamedTuple):
    """The comparison that was made at nearby parameters."""

    finer: Level
    level: Level | None = None  # a level at these parameters, with the vector that its own comparison should have
    vector: Array | None = None


def finer_level(task: Task, level: Level, n: int, like: Problem | None = None, earlier: Earlier | None = None) -> Level:
    """The same problem at a higher degree, which also goes deeper toward edges, where a degree gains little."""
    layout = level.layout
    for side in (0, 1):
        segments = layout.zones[-side].mesh.segments
        last = segments[-side]
        if _is_graded_edge(layout, side):
            parts = toward(last, side, _DEEPER * (last.upper - last.lower), width=3)
            layout = replace(layout, zones=with_end(layout.zones, side, spliced(segments, side, parts)))
    layout = replace(layout, grid=(n,))
    vector = earlier.vector if earlier and earlier.level is level and _is_alike(layout, earlier.finer.asked) else None
    return solve_level(replace(task, solver="auto"), layout, Start(level.solved, like=like, vector=vector))


def _is_alike(first: Layout, second: Layout) -> bool:
    """Whether a vector means much the same on both."""

    def form(layout: Layout) -> tuple[Grid, list[bytes]]:
        return layout.grid, [zone.mesh.powers.tobytes() for zone in layout.zones]

    return form(first) == form(second)


def _is_graded_edge(layout: Layout, side: int) -> bool:
    mesh, edge = layout.zones[-side].mesh, layout.box[0].bounds[side]
    beside = 1 - 3 * side
    return layout.ends[side].singular and len(mesh) > 1 and (mesh.powers[beside], mesh.anchors[beside]) == (LOG, edge)


def _is_at_limit(layout: Layout, side: int) -> bool:
    """Whether floating point keeps a graded edge from going deeper."""
    last, edge = layout.segments[-side], layout.box[0].bounds[side]
    return _is_graded_edge(layout, side) and _DEEPER * (last.upper - last.lower) < least_length(edge)


def _has_carried_kinks(level: Level) -> bool:
    """Whether jumps copy a free boundary's kink, or a wall's, into the middle of other segments."""
    line, layout = level.problem, level.layout
    assert isinstance(line, Line)
    if line.system.is_local or not (len(layout.zones) > 1 or WALL in layout.box[0].ends):
        return False
    return any(np.ptp(s) > 0 for link in line.links(level.u) for s in link.targets)


def _least_power(task: Task, level: Level, side: int) -> float:
    """The lowest power of the distance that an unknown goes by, a little before the last segment."""
    last, [axis], system = level.layout.segments[-side], level.layout.box, task.system
    s = axis.bounds[side] + (1 - 2 * side) * (last.upper - last.lower) * np.array([1e1, 1e2, 1e3])
    values = level.solved.evaluate(system.program(map(jet, system.equations)), Points.scattered((axis,), [s]))
    near, far = np.abs(np.diff(values)).T
    return float(np.log10(far / near).min(where=near > _SETTLED * np.abs(values[:, 0]), initial=1))


def _shallower(task: Task, level: Level, layout: Layout, side: int) -> Layout:
    """The layout with a last segment so much longer that even a small power of the distance shows the change."""
    segments, edge = layout.zones[-side].mesh.segments, layout.box[0].bounds[side]
    other, length = (segments[-1].upper, segments[0].lower)[side], segments[-side].upper - segments[-side].lower
    power = max(_least_power(task, level, side), np.log(_WORSE) / np.log(_SHALLOWEST))
    inner = edge + (1 - 2 * side) * min(max(_WORSE ** (1 / power), _SHALLOWER) * length, abs(other - edge) / 2)
    rest, last = cut(segments, *sorted((inner, other))), between(edge, inner, anchor=edge)
    return replace(layout, zones=with_end(layout.zones, side, [*rest, last] if side else [last, *rest]))


def _gain_by_halving(series: Array) -> float:
    """By what factor the last terms would shrink on half the segment, if they come from a singularity beyond its end.

    Terms that fall by ρ each put it at cosh log ρ half-lengths from the middle (Bernstein's ellipse).
    """
    earlier, later = np.abs(series[-9:-6]).max(), np.abs(series[-3:]).max()
    fall = max(np.log(earlier / later) / 6, 0)
    return float(np.exp((np.arccosh(2 * np.cosh(fall) - 1) - fall) * (len(series) - 3)))


class Segments(Source):
    cause = Cause.SLOW

    def __init__(self, task: Task, ends: Ends, earlier: Earlier | None = None) -> None:
        super().__init__(task)
        self._earlier, self.comparison = earlier, earlier.finer if earlier else None
        self._ends, self._goal = ends, max(_TAIL_SHARE * (task.tol or 0), _LEAST_TAIL)
        self._errors: list[float] = []
        self._singular: list[float] = []
        self._resolved: Level | None = None  # the latest level in which no segment had to be split

    def _excess(self, level: Level) -> Array:
        """By segment and unknown, the last coefficients over what they may be."""
        line = level.problem
        assert isinstance(line, Line)
        sizes = line.sizes(level.u)
        lasts = np.abs([line.series(v)[:, :, -3:] for v in (level.u, *level.noise)]).max(axis=3) / sizes
        tails, noise = lasts[0], lasts[1:].max(axis=0)
        # A segment that dwarfs its neighbour must keep some digits where they meet, or it would act as the end.
        beside = np.minimum(np.vstack([sizes[1:], sizes[-1:]]), np.vstack([sizes[:1], sizes[:-1]])) / sizes
        allowed = np.maximum(self._goal, _BESIDE_TRUNCATION * np.minimum(self._ends.doubt(level)[:, None], beside))
        for side in (side for side in (0, 1) if level.layout.box[0].ends[side] == NATURAL):
            tails[-side] *= np.minimum(sizes[-side], 1)  # a power that vanishes there looks alike at every scale
        return tails / np.maximum(allowed, 10 * noise)

    def split(self, level: Level, excess: Array) -> Step | None:
        """Split the segments whose excess is above 1."""
        if not (excess > 1).any():
            return None
        line, layout, zones = level.problem, level.layout, []
        assert isinstance(line, Line)
        series, self._singular = line.series(level.u), [end.anchor for end in layout.ends if end.singular]
        for zone, span in zip(layout.zones, line.slots.spans, strict=True):
            parts = list[SegmentList]()
            for k, (segment, over) in enumerate(zip(zone.mesh.segments, excess[span], strict=True)):
                own = series[span.start + k, over.argmax()]
                parts.append(self._parts(zone.mesh, k, own, over.max()) if over.max() > 1 else [segment])
            zones.append(split_zone(zone, parts))
        finer = replace(layout, zones=tuple(zones))
        count = len(finer.segments)
        if count == len(layout.segments) or count * series[0].size > _MOST_VALUES:
            return None
        self.task.report(f"  {count} segments of {level.grid[0]} nodes")
        return Step(finer, Start(level.solved))

    def _parts(self, mesh: Mesh, k: int, series: Array, excess: float) -> SegmentList:
        """Terms of one sign come from trouble at the upper end, and alternating ones from the lower."""
        segment, last, n = mesh.segments[k], series[-9:-3], len(series)
        pattern = np.sign(last[1:] * last[:-1]).sum()
        side, length = int(pattern > 0), segment.upper - segment.lower
        is_slow = np.abs(last).max() > 1e-3 * np.abs(series[n // 3 : n // 3 + 2]).max()
        if edges := [side for side in (0, 1) if mesh.breaks[k + side] in self._singular]:
            pattern, side = (pattern, side) if len(edges) == 2 else (len(last), edges[0])
        elif _gain_by_halving(series) > excess:  # but only a graded edge shows what a power leaves beyond the nodes
            is_slow = False
        if abs(pattern) >= 3 and is_slow and k == side * (len(mesh) - 1) and not self._is_far(mesh, k, side):
            # A power of the distance falls by about as much as that distance, or far less. The next round tells.
            beside = k + 1 - 2 * side
            is_graded = len(mesh) > 1 and mesh.anchors[beside] == mesh.breaks[k + side]
            parts = toward(segment, side, length / np.clip(excess if is_graded else excess**0.3, 10, 1e12))
            if len(parts) > 1 or segment.power != LOG:
                return parts
        return divided(segment, 2 if excess < 2.0**n else 3)

    def _is_far(self, mesh: Mesh, k: int, side: int) -> bool:
        return bool(mesh.breaks[k + side] in self._ends.artificial)

    def repair(self, level: Level) -> Step | None:
        excess = self._excess(level)
        self._resolved = None if (excess > 1).any() else level
        return None if self._resolved else self.split(level, excess)

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        [n], task = level.grid, replace(self.task, solver="auto")
        # An old factorization could understate the difference, unless this level's own was just seen to serve.
        is_near = isinstance(level.problem, Line) and not level.problem.has_own_linear
        like = self.comparison.problem if self.comparison and is_near else None
        self.comparison = finer_level(task, level, n + n // 3, like, self._earlier)
        found = replace(so_far.comparisons, finer=self.comparison.solved)
        at_limit = [side for side in (0, 1) if _is_at_limit(level.layout, side)]
        if at_limit:
            layout = reduce(partial(_shallower, task, level), at_limit, level.layout)
            shallower = solve_level(task, layout, Start(level.solved))
            found = replace(found, perturbed=(*found.perturbed, shallower.solved))
        if self._has_unresolved(level, at_limit) or _has_carried_kinks(level):
            # What could not be split converges slowly, and lower degrees show how slowly.
            coarser = (
                solve_level(task, replace(level.layout, grid=(m,)), Start(level.solved)) for m in (3 * n // 4, n // 2)
            )
            return replace(found, coarser=tuple(other.solved for other in coarser))
        return found

    def _has_unresolved(self, level: Level, at_limit: list[int]) -> bool:
        """Whether a segment's series has not died out, other than the last ones on these sides."""
        if level is self._resolved:
            return False
        return bool(np.delete((self._excess(level) > 1).any(axis=1), [-side for side in at_limit]).any())

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        """The error may have been made anywhere, so ask more of all segments, and split the one where it is largest."""
        error, tol = self.size(estimate), self.task.tol or 0
        self._errors.append(error)
        rounding = estimate.with_comparisons(Comparisons(perturbed=estimate.comparisons.perturbed))
        self.cause = Cause.ROUNDING if error < max(30 * self.size(rounding), 1e-12) else Cause.SLOW
        if len(self._errors) > _ATTEMPTS and error > 0.5 * min(self._errors[:-_ATTEMPTS]):
            return None
        self._goal = max(self._goal * np.clip(0.1 * tol / error, 1e-3, 0.1), _LEAST_TAIL)
        excess, spread = self._excess(level), estimate.spread(self.outputs)
        if self.cause is Cause.SLOW:
            worst = spread.points.s[0][(spread.resolution / spread.size).max(axis=0).argmax()]
            excess[Mesh.of(level.layout.segments).owners(worst)] += 10 * min(error / tol, 1e6)
        return self.split(level, excess)
