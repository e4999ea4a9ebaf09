"""Turning the survey of several states into a patchwork, and solving that for the first time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import SOFT, Axis, coordinate
from chebeq._discrete.box import artificial_walls, covering, set_walls, shown, with_wall_at
from chebeq._discrete.curves import Curves
from chebeq._discrete.falloff import Approach, Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._solve.find_curves import find_curves, kink_depth, refitted, straight_kinks
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.several_states import Survey, sharpened
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

FIRST_DEGREE, _ROUGH = 7, Accuracy(1e-6)  # low and rough, since the layout will change several times
_LONGEST = 0.8  # of a first segment, in the position, which runs from −1 to 1
_MOST_TRAVEL = 0.15  # of a curve across, over one first segment of the base
FOLDS = 2.5  # the length of a first segment in a logarithm, over which a power of the state is resolved
_GROWTH = 100.0  # an unknown whose size changes by more along an axis needs even segments all the way
_KINK_ERROR = 1e-1  # what is left next to a kink that no break follows, unless many splits are paid for
_FIRST_DEPTH = 3.0  # of a curve's base. Farther out, a survey places the curve too poorly, so it is followed later
_PAST_THE_TURN = 1.3  # times the distance at which the drift turns back, where it has gained some strength
CAUTIOUS_MOVE = 1.15  # times an end's distance. Newton's method needs a close start out there
_SLIVER = 0.06  # no break is put this close to a needed one
_GRADING = 0.15  # of the segment next to a state constraint. From a survey, Newton's method fails on a shorter one


def ways_to_follow(task: Task, found: Survey) -> list[Curves | None]:
    """The curves that patches could follow, if any, the most promising first."""
    falloff = Falloff(found.problem, found.u, task.region)
    whole, broken = find_curves(found.problem, found.u, falloff, task.depth, task.region)
    is_remote = kink_depth(found.problem, found.u, falloff) > max(math.log(_KINK_ERROR / (task.tol or 1)), 1)
    return [None, *whole] if is_remote else [*whole, None, *broken[:1]]


def first_patches(task: Task, found: Survey, curves: Curves | None, near: Approximant | None) -> Level:
    """Newton's method needs a curve to within a small part of a segment, and the slopes beside it to a few digits.

    So a finer survey may have to place it, between shorter segments.
    """

    def solved(layout: Layout, start: Approximant | None) -> Level:
        task.report(f"patches: {shown(layout.box)}")
        return solve_level(task, layout, Start(start, may_be_crude=True, accuracy=_ROUGH))

    if curves and curves.fan and task.cover:  # far out, its curve is too steep to be started from a survey
        level = first_patches(replace(task, cover={}), found, curves, near)
        for layout in _toward_cover(level.layout, task.cover):
            level = solved(replace(layout, curves=level.layout.curves), level.solved)
        return level
    try:
        return solved(_patched(task, found, curves), near if found.failure else found.solved)
    except Breakdown:
        if curves is None or found.failure or (finer := sharpened(task, found, curves.across)) is found:
            raise
    curves = refitted(curves, finer.problem, finer.u, Falloff(finer.problem, finer.u, task.region), task.depth)
    return solved(_halved_beside_curves(_patched(task, found, curves)), finer.solved)


def _toward_cover(layout: Layout, cover: Mapping[str, Interval]) -> Iterator[Layout]:
    """The layout with its ends moved out in even steps, until they take in these ranges."""
    wide = covering(layout.box, cover)
    steps = math.ceil(math.log(bare_ends.longest_move(layout.box, wide), CAUTIOUS_MOVE))
    for step in range(1, steps + 1):
        axes = list(layout.box)
        for k, side in artificial_walls(wide):
            y = np.linspace(layout.box[k].y_bounds[side], wide[k].y_bounds[side], steps + 1)[step]
            axes[k] = with_wall_at(axes[k], side, float(y))
        yield replace(layout, box=tuple(axes))


def _halved_beside_curves(layout: Layout) -> Layout:
    assert layout.curves
    axis, on_curves = layout.box[layout.curves.across], layout.curves.breaks
    spans = (
        ends for ends in pairwise([axis.y_bounds[0], *axis.breaks, axis.y_bounds[1]]) if set(ends) & set(on_curves)
    )
    middles = (float(axis.from_unit(axis.unit(np.array(ends)).mean())) for ends in spans)
    finer = replace(axis, breaks=tuple(sorted({*axis.breaks, *middles})))
    return replace(layout, box=tuple(finer if own is axis else own for own in layout.box))


def _patched(task: Task, found: Survey, curves: Curves | None) -> Layout:
    problem, falloff = found.problem, Falloff(found.problem, found.u, task.region)
    axes = list(bare_ends.bared(set_walls(found.box, artificial_walls(found.box), SOFT)))
    for k, side in artificial_walls(found.box):
        depth = task.depth
        if curves and k == curves.base:
            depth = min(
                task.curve_depth, max(_FIRST_DEPTH, kink_depth(problem, found.u, falloff) + bare_ends.DEPTH_SLACK)
            )
        approach = falloff.approach(k, side)
        distance = max(bare_ends.distance_for(axes[k], side, approach, depth), _returning(approach))
        distance = min(distance, bare_ends.distance_of(axes[k], side))  # a start is poor beyond the survey
        if curves and k == curves.across:
            distance = max(distance, _beyond(curves, axes[k], axes[1 - k], side))
        axes[k] = bare_ends.at_distance(axes[k], side, distance)
    axes = list(covering(tuple(axes), task.cover))
    if curves:
        axes[curves.base] = _on_every_line(curves, axes[curves.base], axes[curves.across])
        curves = _without_slivers(curves, axes[curves.base])
    for k, axis in enumerate(axes):
        needed = [] if curves and k == curves.across else straight_kinks(problem, k)
        if curves:
            needed += list(curves.breaks) if k == curves.across else np.ravel(curves.followed).tolist()
        held = [side for (_, (own, side)), where in problem.held.items() if own == k and where.any()]
        wanted, longest = _landmarks(axis, _grows(found, k)), _LONGEST
        if len(axes) > 2:
            wanted, longest = coordinate(axis.declared, axis.declared.typical or axis.bounds), 2.0
        elif curves and curves.fan and k == curves.across and all(task.system.differential):
            # With no control to place it, a curve goes by the values' slopes, and needs more of their digits.
            wanted = _at_the_tip(curves, axis, wanted)
        elif curves and k == curves.base and not _grows(found, k):
            wanted, longest = wanted[~curves.follows(wanted).any(axis=0)], _base_length(curves, axes)
        axes[k] = _with_breaks(axis, needed, wanted, held, longest)
    if not any(axis.breaks for axis in axes):  # without a break, the layout would stand for one series
        axes[0] = _with_breaks(axes[0], [], np.zeros(0), [], 1.0)
    return Layout(bare_ends.trusting(tuple(axes), falloff, FIRST_DEGREE), (FIRST_DEGREE,) * len(axes), curves=curves)


def _returning(approach: Approach) -> float:
    """The distance beyond which the drift returns on every line, as a bare end needs, if the survey shows one."""
    last = approach.distances[approach.pulls <= 0].max(initial=0)
    return _PAST_THE_TURN * last if _PAST_THE_TURN * last < approach.distances[-1] else 0.0


def _at_the_tip(curves: Curves, axis: Axis, landmarks: Array) -> Array:
    """The zone behind a fan's curve ends up spanning the axis, so it needs all the landmarks too."""
    assert curves.fan
    s, origin = axis.state_at(landmarks), curves.fan.origin
    reference = min(curves.references(axis), key=lambda own: abs(own - origin))
    share = abs(reference - origin) / (axis.declared.upper - axis.declared.lower)
    ahead = s[abs(s - origin) > abs(reference - origin)]
    return coordinate(axis.declared, np.concatenate([origin + share * (s - origin), ahead]))


def _on_every_line(curves: Curves, base: Axis, across: Axis) -> Axis:
    """The base with its ends moved so that no part of a fan falls short of them."""
    if curves.fan is None:
        return base
    for side, pick in enumerate((np.min, np.max)):
        base = with_wall_at(base, side, float(pick(curves.fan.line(base.y_bounds[side], np.array(across.bounds)))))
    return base


def _without_slivers(curves: Curves, base: Axis) -> Curves:
    """A curve that stops just short of an end of the base is followed all the way."""
    low, high = base.from_unit((1 - 2 * _SLIVER) * np.array([-1, 1]))
    ends = ((a if a > low else -np.inf, b if b < high else np.inf) for a, b in curves.followed)
    return replace(curves, followed=tuple(ends))


def _beyond(curves: Curves, axis: Axis, base: Axis, side: int) -> float:
    """How far out an end must be to leave room beside the curves."""
    assert curves.guess
    outward, y = 2 * side - 1, coordinate(axis.declared, curves.guess(base.from_unit(np.linspace(-1, 1, 30))))
    centre, half = axis.typical
    if axis.declared.coordinate == "linear":
        return float(np.max(outward * (y - centre)) + half / 2)
    # In a logarithm the end moves with the nearest curve, and must stay clear of the typical range on every line.
    retreat = np.max(outward * (curves.breaks[-side] - y[-side]))
    return float(max(outward * (curves.breaks[-side] - centre), half) + retreat + half)


def _base_length(curves: Curves, axes: Sequence[Axis]) -> float:
    """The farther the curves move, the shorter the base's segments must be."""
    assert curves.guess
    across, y = axes[curves.across], axes[curves.base].from_unit(np.linspace(-1, 1, 30))
    travel = np.abs(np.diff(across.unit(coordinate(across.declared, curves.guess(y))))).sum(axis=1).max()
    return float(np.clip(2 * _MOST_TRAVEL / max(travel, 1e-9), _LONGEST, 2))


def _landmarks(axis: Axis, grows: bool) -> Array:
    """The ends of the typical range, and in a logarithm more places. Those thin out, unless an unknown grows."""
    centre, half = axis.typical
    ends = centre + half * np.array([-1.0, 1.0])
    if axis.declared.coordinate == "linear":
        return ends
    inside = np.linspace(ends[0], ends[1], 1 + math.ceil(2 * half / FOLDS))
    places = list(inside)
    for side, outward in enumerate((-1, 1)):
        steps = np.arange(1, 12) if grows else np.array([1, 3, 7] if axis.ends[side] == SOFT else [])
        own = ends[side] + outward * FOLDS * steps
        places += list(own[outward * (axis.y_bounds[side] - own) > FOLDS])
    return np.array(places)


def _grows(found: Survey, k: int) -> bool:
    """Whether a value's size changes by orders of magnitude along an axis. A control's may, with nothing behind it."""
    values = list(found.problem.flows) or slice(None)
    sizes = np.abs(found.u.reshape(found.problem.shape)[values]).swapaxes(k + 1, -1)
    return bool(np.any(sizes.max(axis=-1) > _GROWTH * np.maximum(sizes.min(axis=-1), 1)))


def _with_breaks(axis: Axis, needed: Sequence[float], wanted: Array, held: Sequence[int], longest: float) -> Axis:
    """The needed breaks are kept to the last digit. The others are in the position, and may be left out."""
    breaks = sorted({y for y in needed if axis.y_bounds[0] < y < axis.y_bounds[1]})
    given = list(axis.unit(np.array(breaks)))
    x = [-1.0, 1.0, *given]
    for own in axis.unit(wanted):
        x += [own] * bool(np.abs(np.subtract(x, own)).min() > _SLIVER)
    for low, high in pairwise(sorted(x)):
        x += list(np.linspace(low, high, 1 + math.ceil((high - low) / longest))[1:-1])
    for side in set(held):
        edge, nearest = sorted(x, reverse=bool(side))[:2]
        x.append(edge + _GRADING * (nearest - edge))
    return replace(axis, breaks=tuple(sorted({*breaks, *map(float, axis.from_unit(np.array(x[2 + len(given) :])))})))
