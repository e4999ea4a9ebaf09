"""Turning the survey of several states into a patchwork, and solving that for the first time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.axis import SOFT, Axis, coordinate
from chebeq._discrete.box import artificial_walls, covering, set_walls
from chebeq._discrete.curves import Curves
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._solve.find_curves import find_curves, straight_kinks
from chebeq._solve.several_states import Survey
from chebeq._solve.task import Task

FIRST_DEGREE = 6
_LONGEST = 0.6  # of a first segment, in the position, which runs from −1 to 1
_SLIVER = 0.06  # no break is put this close to a needed one
_GRADING, _FIRST_LAYERS = 0.15, 4  # toward a state constraint


def patched(task: Task, found: Survey) -> Layout:
    problem, depth = found.problem, task.depth
    falloff = Falloff(problem, found.u, task.region)
    curves = find_curves(problem, found.u, falloff, depth, task.region)
    axes = list(bare_ends.bared(set_walls(found.box, artificial_walls(found.box), SOFT)))
    for k, side in artificial_walls(found.box):
        distance = bare_ends.distance_for(axes[k], side, falloff.approach(k, side), depth)
        if curves and k == curves.across:
            distance = max(distance, _beyond(curves, axes[k], side))
        axes[k] = bare_ends.at_distance(axes[k], side, distance)
    axes = list(covering(tuple(axes), task.cover))
    if curves:
        curves = replace(curves, followed=tuple(_inside(ends, axes[curves.base]) for ends in curves.followed))
    for k, axis in enumerate(axes):
        needed = [] if curves and k == curves.across else straight_kinks(problem, k)
        if curves:
            needed += list(curves.zone_breaks(axis)) if k == curves.across else np.ravel(curves.followed).tolist()
        held = [side for (_, (own, side)), where in problem.held.items() if own == k and where.any()]
        axes[k] = _with_breaks(axis, needed, held)
    return Layout(tuple(axes), (FIRST_DEGREE,) * len(axes), curves=curves)


def _beyond(curves: Curves, axis: Axis, side: int) -> float:
    """How far out an end must be to leave room beside the curves."""
    assert curves.guess
    y = coordinate(axis.declared, curves.guess(np.linspace(np.min(curves.followed), np.max(curves.followed), 30)))
    return float(np.max((2 * side - 1) * (y - axis.typical[0])) + axis.typical[1] / 2)


def _inside(followed: Sequence[float], base: Axis) -> tuple[float, float]:
    """A curve that comes close to an end of the base is followed to that end, wherever it goes."""
    low, high = base.unit(np.array(followed))
    return followed[0] if low > 3 * _SLIVER - 1 else -np.inf, followed[1] if high < 1 - 3 * _SLIVER else np.inf


def _with_breaks(axis: Axis, needed: Sequence[float], held: Sequence[int]) -> Axis:
    breaks = {y for y in needed if axis.y_bounds[0] < y < axis.y_bounds[1]}
    x = [-1.0, *axis.unit(np.array(sorted(breaks))), 1.0]
    for own in axis.unit(coordinate(axis.declared, axis.declared.typical or axis.bounds)):
        if np.abs(np.subtract(x, own)).min() > 2 * _SLIVER:
            x.append(own)
    given = set(map(float, axis.unit(np.array(sorted(breaks)))))
    x = [
        own
        for low, high in pairwise(sorted(x))
        for own in np.linspace(low, high, 1 + int(np.ceil((high - low) / _LONGEST)))[1:]
    ][:-1]
    for side in set(held):
        edge = 2.0 * side - 1
        x += list(edge + (min(x, key=lambda own: abs(own - edge)) - edge) * _GRADING ** np.arange(1, _FIRST_LAYERS + 1))
    others = axis.from_unit(np.array([own for own in x if min((abs(own - g) for g in given), default=1) > 1e-12]))
    return replace(axis, breaks=tuple(sorted({*breaks, *map(float, others)})))
