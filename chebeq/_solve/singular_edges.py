"""The finite edges of several states at which a model, as it is written, has no value or next to no motion."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from chebeq._discrete.axis import EDGE, NATURAL, SOFT, Axis, coordinate
from chebeq._discrete.box import Box, closed_at, farthest, logarithmic, with_end, with_wall_at
from chebeq._discrete.falloff import Falloff
from chebeq._model.system import Side, System
from chebeq._model.variables import Interval
from chebeq._solve.at_guess import at_guess
from chebeq._solve.task import Task

_SHARES = np.array([0, 1e-9, 1e-6, 1e-3, 0.1])  # of the way from an edge to the middle
_MULTIPLES = np.array([[1], [1.1]])  # of the guess
_DYING = 1e-3  # motion dies out toward an edge if it falls to this share over six orders of the distance
_SLOW, _CROWDING = 0.2, 4.0  # it is slow if the last tenth takes it to this share, and nodes then crowd so hard
_UNBOUNDED = 1.2  # a term that grows by more over the last three orders has no limit
_FIRST_DEPTH = 3.0  # how far below the typical range an end first stands, in the log of the distance
_REMOTE = 1.5  # times the depth that an artificial end needs
_REGION_INSET = 1e-3  # of the region, kept clear of an edge where nothing has a value


class Kind(Enum):
    UNBOUNDED = auto()  # a term such as 1/x or log x
    LIMIT = auto()  # a term such as x/x
    STILL = auto()  # the drift and the diffusion vanish, so the unknowns may go like powers of the distance
    SLOW = auto()  # they all but vanish, as with a small inflow of newborns, and the powers end in a thin layer


def singular_edges(system: System, box: Box) -> dict[Side, Kind]:
    """Judged at the guess, and at a multiple of it, since motion may die out by the guess's doing alone."""
    sides = [(k, side) for k, axis in enumerate(box) for side in (0, 1) if axis.ends[side] == EDGE]
    sides = [side for side in sides if side not in system.conditions and not box[side[0]].declared.edges[side[1]]]
    if not sides:
        return {}
    middles = [sum(axis.declared.typical or axis.bounds) / 2 for axis in box]
    s = {axis.name: np.full((len(sides), 2, len(_SHARES)), middle) for axis, middle in zip(box, middles, strict=True)}
    for row, (k, side) in enumerate(sides):
        s[box[k].name][row] = box[k].bounds[side] + _SHARES * (middles[k] - box[k].bounds[side])
    (sizes, paces), found = at_guess(system, s, _MULTIPLES), {}
    for row, (k, side) in enumerate(sides):
        (on_edge, nearest, near, *_), pace = sizes[:, row, 0].T, paces[k, row]
        if not np.isfinite(on_edge).all() and np.isfinite(nearest).all():
            found[k, side] = Kind.UNBOUNDED if np.any(nearest > _UNBOUNDED * near + 1e-6) else Kind.LIMIT
        elif (pace[:, 1] < _DYING * pace[:, 3]).all():
            found[k, side] = Kind.STILL
        elif np.all(pace[:, 1] < _SLOW * pace[:, 4]):
            found[k, side] = Kind.SLOW
    return found


def clear_region(region: tuple[Interval, ...], box: Box) -> tuple[Interval, ...]:
    """The region, kept clear of any edge that the box stops short of."""
    cleared = []
    for (low, high), axis in zip(region, box, strict=True):
        inset = _REGION_INSET * (high - low)
        cleared.append((low + inset * (low < axis.bounds[0]), high - inset * (high > axis.bounds[1])))
    return tuple(cleared)


def adapted_to(
    box: Box, edges: dict[Side, Kind], region: tuple[Interval, ...], wall: str = SOFT, stills: bool = False
) -> Box:
    """The box, stopping short of edges with unbounded terms, in the log of the distance.

    With `stills`, it runs out in that logarithm to the edges where all motion dies out.
    """
    axes = []
    for k, axis in enumerate(box):
        kinds = [edges.get((k, side)) for side in (0, 1)]
        logs = [kind is Kind.UNBOUNDED or (stills and kind in (Kind.LIMIT, Kind.STILL)) for kind in kinds]
        if Kind.SLOW in kinds and not any(logs):
            axis = replace(axis, cluster=(_CROWDING * (kinds[0] is Kind.SLOW), _CROWDING * (kinds[1] is Kind.SLOW)))
        for side in (side for side in (0, 1) if kinds[side] is Kind.LIMIT):
            axis = replace(axis, ends=with_end(axis.ends, side, NATURAL))
        if any(logs):
            axis = logarithmic(axis, logs)
        for side in (side for side in (0, 1) if logs[side]):
            # A state that moves in proportion to itself needs the same even spacing in its logarithm at both ends.
            is_geometric = axis.ends[1 - side] == wall and region[k][side] != axis.bounds[side]
            is_open = kinds[side] is Kind.UNBOUNDED or (kinds[side] is Kind.STILL and is_geometric)
            axis = _short_of(axis, side, region[k], wall) if is_open else closed_at(axis, side, NATURAL)
        axes.append(axis)
    return tuple(axes)


def _short_of(axis: Axis, side: int, region: Interval, wall: str, depth: float = _FIRST_DEPTH) -> Axis:
    outward, inset = 2 * side - 1, _REGION_INSET * (region[1] - region[0])
    inner = region[side] - outward * inset * (region[side] == axis.bounds[side])
    assert axis.declared.typical
    typical = with_end(axis.declared.typical, side, (min, max)[side](axis.declared.typical[side], inner))
    axis = replace(axis, declared=replace(axis.declared, typical=typical), ends=with_end(axis.ends, side, wall))
    return with_wall_at(axis, side, farthest(axis, float(coordinate(axis.declared, typical[side])) + outward * depth))


def retreated(task: Task, box: Box, falloff: Falloff) -> Box:
    """The box, stopping short of the finite edges that the states all but never get near, in the log of the distance.

    A corner there may be singular, and would cost nodes for nothing.
    """
    axes = list(box)
    for k, axis in enumerate(box):
        sides = [
            side for side in (0, 1) if axis.ends[side] in (EDGE, NATURAL) and (k, side) not in task.system.conditions
        ]
        places = {side: falloff.approach(k, side) for side in sides if task.region[k][side] != axis.bounds[side]}
        remote = [side for side, way in places.items() if way.depths[-1] > _REMOTE * task.depth]
        if not remote or axis.declared.coordinate != "linear":
            continue
        axes[k] = replace(logarithmic(axis, [side in remote for side in (0, 1)]), cluster=(0.0, 0.0), focus=None)
        for side in remote:
            axes[k] = _short_of(axes[k], side, task.region[k], SOFT, _FIRST_DEPTH / 2)
    return tuple(axes)
