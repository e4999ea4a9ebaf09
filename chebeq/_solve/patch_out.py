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

FIRST_DEGREE = 7
_LONGEST = 0.8  # of a first segment, in the position, which runs from −1 to 1
_MOST_TRAVEL = 0.15  # of a curve across, over one first segment of the base
_SLIVER = 0.06  # no break is put this close to a needed one
_GRADING, _FIRST_LAYERS = 0.15, 4  # toward a state constraint


def patched(task: Task, found: Survey) -> Layout:
    problem, depth = found.problem, task.depth
    falloff = Falloff(problem, found.u, task.region)
    curves = find_curves(problem, found.u, falloff, depth, task.region)
    axes = list(bare_ends.bared(set_walls(found.box, artificial_walls(found.box), SOFT)))
    for k, side in artificial_walls(found.box):
        distance = bare_ends.distance_for(axes[k], side, falloff.approach(k, side), depth)
        if curves and k == curves.base:  # a curve's place is not known beyond the survey
            distance = min(distance, bare_ends.distance_of(axes[k], side))
        elif curves:
            distance = max(distance, _beyond(curves, axes[k], axes[1 - k], side))
        axes[k] = bare_ends.at_distance(axes[k], side, distance)
    axes = list(covering(tuple(axes), task.cover))
    if curves:
        low, high = axes[curves.base].y_bounds
        margin = _SLIVER * min(high - low, 100)
        ends = ((a if a > low + margin else -np.inf, b if b < high - margin else np.inf) for a, b in curves.followed)
        curves = replace(curves, followed=tuple(ends))
    for k, axis in enumerate(axes):
        needed = [] if curves and k == curves.across else straight_kinks(problem, k)
        if curves:
            needed += list(curves.zone_breaks(axis)) if k == curves.across else np.ravel(curves.followed).tolist()
        held = [side for (_, (own, side)), where in problem.held.items() if own == k and where.any()]
        is_base = curves and k == curves.base
        axes[k] = _with_breaks(axis, needed, held, _base_length(curves, axes) if curves and is_base else None)
    return Layout(bare_ends.trusting(tuple(axes), falloff, FIRST_DEGREE), (FIRST_DEGREE,) * len(axes), curves=curves)


def _beyond(curves: Curves, axis: Axis, base: Axis, side: int) -> float:
    """How far out an end must be to leave room beside the curves."""
    assert curves.guess
    y = coordinate(axis.declared, curves.guess(base.from_unit(np.linspace(-1, 1, 30))))
    return float(np.max((2 * side - 1) * (y - axis.typical[0])) + axis.typical[1] / 2)


def _base_length(curves: Curves, axes: Sequence[Axis]) -> float:
    """The farther the curves move, the shorter the base's segments must be."""
    assert curves.guess
    across, y = axes[curves.across], axes[curves.base].from_unit(np.linspace(-1, 1, 30))
    travel = np.abs(np.diff(across.unit(coordinate(across.declared, curves.guess(y))))).sum(axis=1).max()
    return float(np.clip(2 * _MOST_TRAVEL / max(travel, 1e-9), _LONGEST, 2))


def _with_breaks(axis: Axis, needed: Sequence[float], held: Sequence[int], longest: float | None) -> Axis:
    """Unless the segments' length is given, the ends of the typical range are breaks too."""
    breaks = {y for y in needed if axis.y_bounds[0] < y < axis.y_bounds[1]}
    x = [-1.0, *axis.unit(np.array(sorted(breaks))), 1.0]
    for own in axis.unit(coordinate(axis.declared, axis.declared.typical or axis.bounds)):
        if longest is None and np.abs(np.subtract(x, own)).min() > 2 * _SLIVER:
            x.append(own)
    given = set(map(float, axis.unit(np.array(sorted(breaks)))))
    x = [
        own
        for low, high in pairwise(sorted(x))
        for own in np.linspace(low, high, 1 + int(np.ceil((high - low) / (longest or _LONGEST))))[1:]
    ][:-1]
    for side in set(held):
        edge = 2.0 * side - 1
        x += list(edge + (min(x, key=lambda own: abs(own - edge)) - edge) * _GRADING ** np.arange(1, _FIRST_LAYERS + 1))
    others = axis.from_unit(np.array([own for own in x if min((abs(own - g) for g in given), default=1) > 1e-12]))
    return replace(axis, breaks=tuple(sorted({*breaks, *map(float, others)})))
