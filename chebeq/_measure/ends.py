"""Truncation on a mesh: what lies beyond an artificial end is unknown, so it must not matter.

The value at that end is taken to be wrong by its whole size, and the linearized equations carry that error inward.
The end moves out until what reaches the region is negligible.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from chebeq._discrete.axis import NATURAL, SOFT
from chebeq._discrete.box import closed_at
from chebeq._discrete.layout import Layout
from chebeq._discrete.line import Line
from chebeq._discrete.mesh import LINEAR
from chebeq._discrete.meshing import LAYERS_ACROSS, between, graded, least_length, spliced, toward, with_end
from chebeq._discrete.powers import Tail
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.source import Cause, Source
from chebeq._model.program import Array
from chebeq._model.structure import is_steering
from chebeq._model.variables import Interval
from chebeq._solve.level import Level, Step
from chebeq._solve.solvers import Start
from chebeq._solve.survey import can_close
from chebeq._solve.task import Task

_SHARE = 1e-4  # of the tolerance that an end may move the unknowns by, since outputs hold derivatives
_LEAST = 1e-15
_FARTHEST = 1e50  # times the typical distance, or its inverse. Beyond that, a power is trusted to go on
_LARGEST = 1e100  # no end moves further once an unknown is this large there, or its inverse
_MOST_GROWTH = 25.0  # in e-folds, of an unknown over one move of an end
_TRUSTED = 1e-2  # the domain stops where an end's relative effect passes this
_LEAST_FORGETTING = 1e-6  # stands for an end that is not forgotten at all
_STEEP = 20.0  # a power at which an error dies out within a short move
_SHORTEST_MOVE = 0.25  # in the log of the distance
_SHARES_OF_A_MOVE = (1.0, 0.3, 0.1)  # tried in turn
_ROUNDS_AT_THE_LIMIT = 6  # of bringing the power at an end that cannot move in line with the one further in


@dataclass(frozen=True, eq=False)
class _Response:
    """What an error at one end does."""

    change: Array  # in the vector
    relative: Array  # by segment and node, the largest over the unknowns
    in_region: float
    tails: list[Tail]  # by unknown
    excess: float  # how many times its computed size the value at the end may be


class Ends(Source):
    cause = Cause.ENDS

    def __init__(self, task: Task, cover: Interval) -> None:
        super().__init__(task)
        self._cover, self._goal = cover, max(_SHARE * (task.tol or task.method.default_tol), _LEAST)
        self._level: Level | None = None
        self._responses: dict[int, _Response] = {}
        self._tried: dict[int, list[tuple[Array, Array]]] = {0: [], 1: []}  # powers used at a limit, and then measured
        self._seen: dict[int, list[tuple[float, float]]] = {0: [], 1: []}  # depths, and the effects at them
        self._stays = False
        self.artificial: list[float] = []

    def responses(self, level: Level) -> dict[int, _Response]:
        if self._level is None or self._level.solved is not level.solved:
            axis = level.layout.box[0]
            self.artificial = [axis.bounds[side] for side in (0, 1) if axis.ends[side] == SOFT]
            self._level = level
            self._responses = {side: self._response(level, side) for side in (0, 1) if axis.ends[side] == SOFT}
        return self._responses

    def doubt(self, level: Level) -> Array:
        """By segment, the relative error that the ends leave."""
        worst = (response.relative.max(axis=1) for response in self.responses(level).values())
        return np.minimum(sum(worst, np.zeros(len(level.layout.segments))), 10)

    def _response(self, level: Level, side: int) -> _Response:
        line, u = level.problem, level.u
        assert isinstance(line, Line) and line.rows is not None
        moves, sizes = dict[int, Array](), line.sizes(u)
        for count, (unknown, row) in enumerate((k, row) for own, k, row in line.rows.far if own == side):
            move = level.linear.inverse(np.eye(1, u.size, row)[0])
            # Unequal weights keep the unknowns' errors from cancelling in an output.
            at_end = line.at_nodes(move)[-side, unknown, -side]
            moves[unknown] = (1 + count / np.pi) * sizes[-side, unknown] * move / at_end
        change, at_limit = sum(moves.values(), np.zeros_like(u)), self._room(level, side) < _SHORTEST_MOVE
        relative, in_region = self._felt(level, change)
        tails = line.tails(u, side, fifths=int(at_limit))
        forgetting = max(-np.log(in_region) / self._depth(level, side), _LEAST_FORGETTING)
        if at_limit and (shares := self._mismatches(level, side, tails, forgetting)).max() < 1:
            change = sum((shares[k] * move for k, move in moves.items()), np.zeros_like(u))
            return _Response(change, *self._felt(level, change), tails, 1.0)
        # An unknown that grows nearly as fast as its end is forgotten gets most of its value from far beyond that end.
        return _Response(change, relative, in_region, tails, 1 + max(0, *(tail.growth for tail in tails)) / forgetting)

    def _felt(self, level: Level, change: Array) -> tuple[Array, float]:
        """A change's relative size by segment and node, and its largest in the region or at a free boundary."""
        line, u = level.problem, level.u
        assert isinstance(line, Line)
        relative = (np.abs(line.at_nodes(change)) / line.sizes(u)[:, :, None]).max(axis=1)
        s, (low, high) = line.node_states(u), self._hull(level)
        beside = np.arange(s.size)[max(np.searchsorted(s.ravel(), low) - 1, 0) : np.searchsorted(s.ravel(), high) + 1]
        places = np.abs(change / line.scale(u))[line.series(u).size :]
        return relative, float(np.nan_to_num(max([*relative.ravel()[beside], *places]), nan=1.0))

    def _hull(self, level: Level) -> Interval:
        """The region, and the free boundaries."""
        inside = [*np.clip(self.task.region[0], *level.layout.box[0].bounds), *level.layout.places]
        return min(inside), max(inside)

    def _mismatches(self, level: Level, side: int, tails: list[Tail], forgetting: float) -> Array:
        """At an end that cannot move, each unknown's relative error if the power that is measured inside goes on."""
        line, powers, shares = level.problem, level.layout.ends[side].powers, np.zeros(len(tails))
        assert isinstance(line, Line) and line.rows is not None
        further_in, depth = line.tails(level.u, side, fifths=2), self._depth(level, side) / 5
        for k in (k for own, k, _ in line.rows.far if own == side):
            used, near, far = powers.get(line.names[k]), tails[k].power, further_in[k].power
            gap = min(tails[k].explosion - tails[k].growth, forgetting)
            if used is None or near is None or far is None or not gap > 0:
                shares[k] = 1
            else:
                shares[k] = 4 * (abs(used - near) + abs(near - far) + 1e-14) / (gap * min(1, gap * depth))
        return shares

    def _depth(self, level: Level, side: int) -> float:
        """How far an end is from the region, in the log of the distance from its anchor."""
        anchor, (low, high) = level.layout.ends[side].anchor, self.task.region[0]
        start = abs((low, high)[side] - anchor) or high - low
        return abs(float(np.log(abs(level.layout.box[0].bounds[side] - anchor) / start)))

    def _room(self, level: Level, side: int) -> float:
        """How much further an end can move, in the log of the distance."""
        line, end, bound = level.problem, level.layout.ends[side], level.layout.box[0].bounds[side]
        assert isinstance(line, Line)
        if np.abs(np.log(line.sizes(level.u)[-side])).max() > np.log(_LARGEST):
            return 0.0
        room = np.log(_FARTHEST) - self._depth(level, side)
        for k, tail in enumerate(line.tails(level.u, side)):
            if self.task.system.equations[line.names[k]].positive and tail.growth > 0:  # or its level would overflow
                room = min(room, np.log(np.log(_LARGEST) / line.sizes(level.u)[-side, k]) / tail.growth)
        return float(min(room, np.log(abs(bound - end.anchor) / least_length(end.anchor))) if end.singular else room)

    def _domain_end(self, level: Level, side: int, response: _Response) -> float:
        line, (low, high) = level.problem, self._hull(level)
        assert isinstance(line, Line)
        s, relative = (a.ravel()[:: 2 * side - 1] for a in (line.node_states(level.u), response.relative))
        beyond = (2 * side - 1) * (s - (low, high)[side]) > 0
        spoilt = np.flatnonzero(beyond & ~(relative < _TRUSTED))
        end = s[spoilt[0] - 1] if spoilt.size else level.layout.box[0].bounds[side]
        return float(max(end, high) if side else min(end, low))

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
            end, room = layout.ends[side], self._room(level, side)
            if share == 1 and end.singular and can_close(self.task.system, layout.box[0], side, response.tails):
                layout = _closed(layout, side)
            elif response.in_region > self._goal and (resolved := _with_layer(layout, side, response.tails)):
                layout = resolved
            elif (need := self._need(level, side, response)) > 0 and room >= _SHORTEST_MOVE:
                layout = self._moved(layout, side, min(share * need, room), response.tails)
            elif need > 0 and (powers := self._better_powers(first, side, response.tails, record=share == 1)):
                layout = _with_powers(layout, side, powers)
        return None if layout is first and share == 1 else layout

    def _need(self, level: Level, side: int, response: _Response) -> float:
        """How far an end must move, in the log of the distance."""
        anchor, depth = level.layout.ends[side].anchor, self._depth(level, side)
        is_singular = level.layout.ends[side].singular
        reached, need = self._domain_end(level, side, response), 0.0
        if (2 * side - 1) * (self._cover[side] - reached) > 0:
            need = _SHORTEST_MOVE + abs(np.log(max(abs(self._cover[side] - anchor), 1e-300) / abs(reached - anchor)))
        if response.in_region > self._goal:
            # The error dies out at least as fast as it has on average so far, and maybe as fast as it does at the end.
            at_end = min(
                (tail.explosion - max(tail.growth, 0) for tail in response.tails if tail.a or tail.b), default=0
            )
            rate = max(-np.log(response.in_region) / max(depth, 1e-3), min(at_end, 1e3), 1e-3)
            if earlier := [seen for seen in self._seen[side] if seen[0] < depth - _SHORTEST_MOVE / 2]:
                # Coupled unknowns may forget an end more slowly than any does by itself, as the last move has shown.
                rate = min(rate, max(np.log(earlier[-1][1] / response.in_region) / (depth - earlier[-1][0]), rate / 5))
            self._seen[side].append((depth, response.in_region))
            # No unknown grows faster than an error dies out, and the growth that was measured may be unresolved.
            steepest = max((tail.explosion for tail in response.tails if tail.explosion < np.inf), default=0)
            most = np.log1p(2 * _MOST_GROWTH / steepest) if steepest > _STEEP and not is_singular else np.inf
            need = max(need, _SHORTEST_MOVE + min(1.1 * np.log(response.in_region / self._goal) / rate, most))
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
            domain[side] = self._domain_end(level, side, response)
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
    """Whether any diffusion grows about as the square of the distance, over the last segment."""
    line = level.problem
    assert isinstance(line, Line) and line.rows is not None
    distances = np.log(np.abs(line.node_states(level.u)[-side, [0, -1]] - level.layout.ends[side].anchor))
    diffusions = (own.a[-side, [0, -1]] for own in line.rows.coefficients[-side].values())
    return not any(np.diff(np.log(a)) / np.diff(distances) < 1.5 for a in diffusions)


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
