"""What an error at one artificial end of a mesh does.

The value there is taken to be wrong by its whole size, and the linearized equations carry that error inward.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from chebeq._discrete.line import Line
from chebeq._discrete.meshing import least_length
from chebeq._discrete.powers import Tail
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._solve.level import Level
from chebeq._solve.task import Task

_FARTHEST = 1e50  # times the typical distance, or its inverse. Beyond that, a power is trusted to go on
_LARGEST = 1e100  # no end moves further once an unknown is this large there, or its inverse
_MARGIN = 1e6  # on the size of an unknown that vanishes, which rounding may have left with no digits
_TRUSTED = 1e-2  # the domain stops where an end's relative effect passes this
_LEAST_FORGETTING = 1e-6  # stands for an end that is not forgotten at all
SHORTEST_MOVE = 0.25  # in the log of the distance


@dataclass(frozen=True, eq=False)
class Response:
    """What an error at one end does."""

    change: Array  # in the vector
    relative: Array  # by segment and node, the largest over the unknowns
    in_region: float
    tails: list[Tail]  # by unknown
    excess: float  # how many times its computed size the value at the end may be


def response_to(task: Task, level: Level, side: int) -> Response:
    line, u = level.problem, level.u
    assert isinstance(line, Line) and line.rows is not None
    moves, sizes = dict[int, Array](), line.sizes(u)
    for count, (unknown, row) in enumerate((k, row) for own, k, row in line.rows.far if own == side):
        move = line.linear_at(u).inverse(np.eye(1, u.size, row)[0])
        # Unequal weights keep the unknowns' errors from cancelling in an output.
        at_end = line.at_nodes(move)[-side, unknown, -side]
        moves[unknown] = (1 + count / np.pi) * sizes[-side, unknown] * move / at_end
    for unknown, move in _from_beyond(line, u, side).items():
        moves[unknown] = moves.get(unknown, 0) + move
    change, at_limit = sum(moves.values(), np.zeros_like(u)), room_for(task, level, side) < SHORTEST_MOVE
    relative, in_region = _felt(task, level, change)
    tails = line.tails(u, side, fifths=int(at_limit))
    forgetting = max(-np.log(in_region) / depth_of(task, level, side), _LEAST_FORGETTING)
    if at_limit and (shares := _mismatches(task, level, side, tails, forgetting, moves)).max() < 1:
        change = sum((shares[k] * move for k, move in moves.items()), np.zeros_like(u))
        return Response(change, *_felt(task, level, change), tails, 1.0)
    # An unknown that grows nearly as fast as its end is forgotten gets most of its value from far beyond that end.
    return Response(change, relative, in_region, tails, 1 + max(0, *(tail.growth for tail in tails)) / forgetting)


def _from_beyond(line: Line, u: Array, side: int) -> dict[int, Array]:
    """By unknown, what it does if every value that is taken from beyond the end is wrong by its whole size."""
    if line.system.is_local:
        return {}
    solved, sizes, rows = line.approximant(u), line.sizes(u)[-side], dict[int, Array]()
    for link in line.links(u):
        for s in link.targets:
            if (beyond := (2 * side - 1) * (s - solved.axes[0].bounds[side]) > 0).any():
                k = line.names.index(link.leaf.args[0])
                errors = np.maximum(sizes[k], np.abs(solved.elsewhere(link.leaf, s[beyond])))
                np.add.at(rows.setdefault(k, np.zeros(u.size)), link.rows[beyond], link.slopes[beyond] * errors)
    return {k: -(1 + count / np.pi) * line.linear_at(u).inverse(own) for count, (k, own) in enumerate(rows.items())}


def _felt(task: Task, level: Level, change: Array) -> tuple[Array, float]:
    """A change's relative size by segment and node, and its largest in the region or at a free boundary."""
    line, u = level.problem, level.u
    assert isinstance(line, Line)
    relative = (np.abs(line.at_nodes(change)) / line.sizes(u)[:, :, None]).max(axis=1)
    s, (low, high) = line.node_states(u), _hull(task, level)
    beside = np.arange(s.size)[max(np.searchsorted(s.ravel(), low) - 1, 0) : np.searchsorted(s.ravel(), high) + 1]
    places = np.abs(change / line.scale(u))[line.series(u).size :]
    return relative, float(np.nan_to_num(max([*relative.ravel()[beside], *places]), nan=1.0))


def _hull(task: Task, level: Level) -> Interval:
    """The region, and the free boundaries."""
    inside = [*np.clip(task.region[0], *level.layout.box[0].bounds), *level.layout.places]
    return min(inside), max(inside)


def _mismatches(
    task: Task, level: Level, side: int, tails: list[Tail], forgetting: float, unknowns: Iterable[int]
) -> Array:
    """At an end that cannot move, each unknown's relative error if the power that is measured inside goes on."""
    line, powers, shares = level.problem, level.layout.ends[side].powers, np.zeros(len(tails))
    assert isinstance(line, Line) and line.rows is not None
    further_in, depth = line.tails(level.u, side, fifths=2), depth_of(task, level, side) / 5
    for k in unknowns:
        used, near, far = powers.get(line.names[k]), tails[k].power, further_in[k].power
        gap = min(tails[k].explosion - tails[k].growth, forgetting)
        if used is None or near is None or far is None or not gap > 0:
            shares[k] = 1
        else:
            shares[k] = 4 * (abs(used - near) + abs(near - far) + 1e-14) / (gap * min(1, gap * depth))
    # What has all but vanished so far out is not taken to be wrong by 1.
    return np.minimum(shares, _MARGIN * np.abs(line.series(level.u)[-side]).max(axis=1) / line.sizes(level.u)[-side])


def depth_of(task: Task, level: Level, side: int) -> float:
    """How far an end is from the region, in the log of the distance from its anchor."""
    anchor, (low, high) = level.layout.ends[side].anchor, task.region[0]
    start = abs((low, high)[side] - anchor) or high - low
    return abs(float(np.log(abs(level.layout.box[0].bounds[side] - anchor) / start)))


def room_for(task: Task, level: Level, side: int) -> float:
    """How much further an end can move, in the log of the distance."""
    line, end, bound = level.problem, level.layout.ends[side], level.layout.box[0].bounds[side]
    assert isinstance(line, Line)
    if np.abs(np.log(line.sizes(level.u)[-side])).max() > np.log(_LARGEST):
        return 0.0
    room = np.log(_FARTHEST) - depth_of(task, level, side)
    for k, tail in enumerate(line.tails(level.u, side)):
        if task.system.equations[line.names[k]].positive and tail.growth > 0:  # or its level would overflow
            room = min(room, np.log(np.log(_LARGEST) / line.sizes(level.u)[-side, k]) / tail.growth)
    return float(min(room, np.log(abs(bound - end.anchor) / least_length(end.anchor))) if end.singular else room)


def domain_end(task: Task, level: Level, side: int, response: Response) -> float:
    line, (low, high) = level.problem, _hull(task, level)
    assert isinstance(line, Line)
    s, relative = (a.ravel()[:: 2 * side - 1] for a in (line.node_states(level.u), response.relative))
    beyond = (2 * side - 1) * (s - (low, high)[side]) > 0
    spoilt = np.flatnonzero(beyond & ~(relative < _TRUSTED))
    end = s[spoilt[0] - 1] if spoilt.size else level.layout.box[0].bounds[side]
    return float(max(end, high) if side else min(end, low))
