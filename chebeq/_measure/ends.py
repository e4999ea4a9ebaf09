"""Truncation on a mesh: what lies beyond an artificial end is unknown, so it moves until that cannot matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import NATURAL, SOFT
from chebeq._discrete.box import closed_at
from chebeq._discrete.layout import Layout
from chebeq._discrete.line import Line
from chebeq._discrete.mesh import LINEAR
from chebeq._discrete.meshing import LAYERS_ACROSS, between, graded, spliced, toward, with_end
from chebeq._discrete.points import Points
from chebeq._discrete.powers import Tail
from chebeq._measure.end_effects import SHORTEST_MOVE, Response, depth_of, domain_end, response_to, room_for
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._model.expression import ZERO
from chebeq._model.program import Array
from chebeq._model.structure import is_steering
from chebeq._model.variables import Interval
from chebeq._solve.level import Level, Step
from chebeq._solve.solvers import Start
from chebeq._solve.survey import can_close
from chebeq._solve.task import Task

_SHARE = 1e-4  # of the tolerance that an end may move the unknowns by, since outputs hold derivatives
_LEAST = 1e-15
_MOST_GROWTH = 25.0  # in e-folds, of an unknown over one move of an end
_STEEP = 20.0  # a power at which an error dies out within a short move
_SHARES_OF_A_MOVE = (1.0, 0.3, 0.1)  # tried in turn
_ROUNDS_AT_THE_LIMIT = 6  # of bringing the power at an end that cannot move in line with the one further in


class Ends(Source):
    cause = Cause.ENDS

    def __init__(self, task: Task, cover: Interval) -> None:
        super().__init__(task)
        self._cover, self._goal = cover, max(_SHARE * (task.tol or task.method.default_tol), _LEAST)
        self._level: Level | None = None
        self._responses: dict[int, Response] = {}
        self._tried: dict[int, list[tuple[Array, Array]]] = {0: [], 1: []}  # powers used at a limit, and then measured
        self._seen: dict[int, list[tuple[float, float]]] = {0: [], 1: []}  # depths, and the effects at them
        self._stays = False
        self.artificial: list[float] = []

    def responses(self, level: Level) -> dict[int, Response]:
        if self._level is None or self._level.solved is not level.solved:
            axis = level.layout.box[0]
            self.artificial = [axis.bounds[side] for side in (0, 1) if axis.ends[side] == SOFT]
            self._level = level
            self._responses = {side: response_to(self.task, level, side) for side in (0, 1) if axis.ends[side] == SOFT}
        return self._responses

    def doubt(self, level: Level) -> Array:
        """By segment, the relative error that the ends leave."""
        worst = (response.relative.max(axis=1) for response in self.responses(level).values())
        return np.minimum(sum(worst, np.zeros(len(level.layout.segments))), 10)

    def stay(self) -> None:
        """From now on, move only if the error bar asks for it."""
        self._stays = True

    def repair(self, level: Level) -> Step | None:
        return None if self._stays else self._step(level)

    def _step(self, level: Level) -> Step | None:
        step = None
        for share in _SHARES_OF_A_MOVE[::-1]:
            if (layout := self._changed(level, share)) is None:
                return None
            step = Step(layout, Start(level.solved), otherwise=step)
        assert step is not None
        self.task.report("  ends at {:.4g} and {:.4g}".format(*step.layout.box[0].bounds))
        return step

    def _changed(self, level: Level, share: float) -> Layout | None:
        """The layout with every end that needs it moved by this share of what it needs."""
        layout = first = level.layout
        for side, response in self.responses(level).items():
            end, room = layout.ends[side], room_for(self.task, level, side)
            if share == 1 and end.singular and can_close(self.task.system, layout.box[0], side, response.tails):
                layout = _closed(layout, side)
            elif response.in_region > self._goal and (resolved := _with_layer(layout, side, response.tails)):
                layout = resolved
            elif (need := self._need(level, side, response)) > 0 and room >= SHORTEST_MOVE:
                layout = self._moved(layout, side, min(share * need, room), response.tails)
            elif need > 0 and (powers := self._better_powers(first, side, response.tails, record=share == 1)):
                layout = _with_powers(layout, side, powers)
        return None if layout is first and share == 1 else layout

    def _need(self, level: Level, side: int, response: Response) -> float:
        """How far an end must move, in the log of the distance."""
        anchor, depth = level.layout.ends[side].anchor, depth_of(self.task, level, side)
        is_singular = level.layout.ends[side].singular
        reached, need = domain_end(self.task, level, side, response), 0.0
        if (2 * side - 1) * (self._cover[side] - reached) > 0:
            need = SHORTEST_MOVE + abs(np.log(max(abs(self._cover[side] - anchor), 1e-300) / abs(reached - anchor)))
        if response.in_region > self._goal:
            # The error dies out at least as fast as it has on average so far, and maybe as fast as it does at the end.
            at_end = min(
                (tail.explosion - max(tail.growth, 0) for tail in response.tails if tail.a or tail.b), default=0
            )
            rate = max(-np.log(response.in_region) / max(depth, 1e-3), min(at_end, 1e3), 1e-3)
            if earlier := [seen for seen in self._seen[side] if seen[0] < depth - SHORTEST_MOVE / 2]:
                # Coupled unknowns may forget an end more slowly than any does by itself, as the last move has shown.
                rate = min(rate, max(np.log(earlier[-1][1] / response.in_region) / (depth - earlier[-1][0]), rate / 5))
            self._seen[side].append((depth, response.in_region))
            # No unknown grows faster than an error dies out, and the growth that was measured may be unresolved.
            steepest = max((tail.explosion for tail in response.tails if tail.explosion < np.inf), default=0)
            most = np.log1p(2 * _MOST_GROWTH / steepest) if steepest > _STEEP and not is_singular else np.inf
            need = max(need, SHORTEST_MOVE + min(1.1 * np.log(response.in_region / self._goal) / rate, most))
        growth = max(abs(tail.growth) for tail in response.tails)
        # Powers can be followed a long way at once. Where the motion is not geometric, they may be exponentials.
        is_plain = all(tail.explosion < _STEEP for tail in response.tails)
        is_plain &= is_singular or _is_geometric(level, side)
        return float(min(need, max(3 * depth, 8) if is_plain else max(depth, 1), _MOST_GROWTH / max(growth, 0.1)))

    def _kept_powers(self, layout: Layout, side: int, tails: list[Tail]) -> dict[str, float]:
        system, before = self.task.system, layout.ends[side].powers
        pairs = zip(system.equations, tails, strict=True)
        powers = {name: tail.kept_power(is_steering(system, name), before.get(name)) for name, tail in pairs}
        return {name: power for name, power in powers.items() if power is not None}

    def _moved(self, layout: Layout, side: int, length: float, tails: list[Tail]) -> Layout:
        [axis], end = layout.box, layout.ends[side]
        old, mesh = axis.bounds[side], layout.zones[-side].mesh
        new = end.anchor + (old - end.anchor) * np.exp(-length if end.singular else length)
        last = abs(np.log(abs((mesh.breaks[1 - 3 * side] - end.anchor) / (old - end.anchor))))
        added = graded(old, new, end.anchor, np.clip(1.5 * last, 2, 14), max(abs(tail.growth) for tail in tails))
        segments = [*mesh.segments, *added] if side else [*added, *mesh.segments]
        axis = replace(axis, bounds=(axis.bounds[0], float(new)) if side else (float(new), axis.bounds[1]))
        moved = replace(layout, box=(axis,), zones=with_end(layout.zones, side, segments))
        return _with_powers(moved, side, self._kept_powers(layout, side, tails))

    def _better_powers(self, layout: Layout, side: int, tails: list[Tail], record: bool) -> dict[str, float] | None:
        """A secant step toward the powers that come out as they go in."""
        measured, tried = self._kept_powers(layout, side, tails), self._tried[side]
        if len(tried) >= _ROUNDS_AT_THE_LIMIT or not measured:
            return None
        found = np.array(list(measured.values()))
        used = np.array([layout.ends[side].powers.get(name, 0.0) for name in measured])
        better = found
        if tried and tried[-1][0].shape == used.shape:
            slope = (found - tried[-1][1]) / (used - tried[-1][0])
            better = np.where((slope > 0) & (slope < 1), used + (found - used) / (1 - slope), found)
        if record:
            tried.append((used, found))
        return None if np.abs(better - used).max() < 1e-14 else dict(zip(measured, map(float, better), strict=True))

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        responses, domain = self.responses(level), list(level.layout.box[0].bounds)
        for side, response in responses.items():
            domain[side] = domain_end(self.task, level, side, response)
        moved = (level.problem.approximant(level.u + r.excess * r.change / so_far.safety) for r in responses.values())
        return replace(so_far.comparisons, truncated=tuple(moved), domain=((domain[0], domain[1]),))

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[1]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        self._tried = {0: [], 1: []}
        reached = max((response.in_region for response in self.responses(level).values()), default=0.0)
        self._goal = min(self._goal, reached * np.clip(0.03 * (self.task.tol or 0) / self.size(estimate), 1e-4, 0.03))
        return self._step(level) if self._goal > 1e-25 else None


def _is_geometric(level: Level, side: int) -> bool:
    """Whether any variance grows about as the square of the distance, over the last segment."""
    line, last = level.problem, level.layout.segments[-side]
    assert isinstance(line, Line)
    s = np.array([last.lower, last.upper])
    program = line.system.program([sum(line.system.space.each(line.system.variances[0]), ZERO)])
    [variance] = level.solved.evaluate(program, Points.scattered(level.layout.box, [s]))
    return not np.diff(np.log(variance)) / np.diff(np.log(np.abs(s - level.layout.ends[side].anchor))) < 1.5


def _with_powers(layout: Layout, side: int, powers: dict[str, float]) -> Layout:
    ends = list(layout.ends)
    ends[side] = replace(ends[side], powers=powers)
    return replace(layout, ends=tuple(ends))


def _with_layer(layout: Layout, side: int, tails: list[Tail]) -> Layout | None:
    """An error at the end dies out within a layer, but a segment too long for that layer would carry it all across."""
    segments, offset = layout.zones[-side].mesh.segments, layout.box[0].bounds[side] - layout.ends[side].anchor
    fastest = max((tail.explosion for tail in tails if tail.a > 0 and tail.explosion < np.inf), default=0.0)
    last, width = segments[-side], LAYERS_ACROSS * abs(offset) / max(fastest, 1e-9)
    if (
        fastest < LAYERS_ACROSS
        or last.upper - last.lower < 4 * width
        or len(parts := toward(last, side, width, 2)) == 1
    ):
        return None
    return replace(layout, zones=with_end(layout.zones, side, spliced(segments, side, parts)))


def _closed(layout: Layout, side: int) -> Layout:
    """The layout with one more segment, which runs to the edge."""
    edge, mesh = layout.ends[side].anchor, layout.zones[-side].mesh
    last = between(edge, mesh.breaks[-side], LINEAR, edge)
    zones = with_end(layout.zones, side, [*mesh.segments, last] if side else [last, *mesh.segments])
    return replace(layout, box=(closed_at(layout.box[0], side, NATURAL),), zones=zones)
