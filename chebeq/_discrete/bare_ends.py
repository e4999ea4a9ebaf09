"""Artificial ends with neither a condition nor a fade, where the equation itself is collocated.

That works where the drift returns so strongly that no polynomial of the grid's degree can follow the equation's
other solution, which explodes outward. With n nodes, errors on the end grow by about exp(n²/2P), where P is the inward
drift over the diffusion there, in units of half the axis. So the box widens with the degree. Where it would have to
widen much, only the series' first terms are trusted for the curvature on the end, and their number takes the place
of n. That leaves a boundary layer, but one no larger than the terms that are left out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import SOFT, Axis
from chebeq._discrete.box import INNER_SHARE, Box, artificial_walls, farthest, with_wall_at
from chebeq._discrete.falloff import Approach, Falloff

DEPTH_SLACK = 4.0  # what an end may lack of the depth that it should have
LEAST_REACH = 1.25  # in half-widths of the typical range, from that range to an artificial end
_AMPLIFICATION, _STILL_SOUND = 7.0, 10.0  # the log of that growth: the most that is planned for, and tolerated
_WARY = 3.0  # for ends that are reached from a poor start
_MILD = 2.0  # for an end that stays close, where more would slow GMRES
FEWEST_TERMS = 2  # which have no curvature at all
_STEP = 1.15  # by which an end moves out
_STEPS_TO_BE_BARE, _STEPS_TO_RETURN = 3, 12  # the most of those, for each purpose
_DEEPEST = 50.0  # the depth beyond which no end moves to be bare
# In a logarithm. Depths go by the worst line, so where they call for more, an end's effect is better measured.
_MOST_FOLDS = 16.0
_LONG_WAY = 10.0  # in half-widths. Beyond this, the far part of the axis is compressed
_FARTHER, _FARTHER_IN_A_HEAVY_TAIL = 2.5, 30.0  # the most that one move multiplies the distance by


def distance_of(axis: Axis, side: int) -> float:
    return abs(axis.y_bounds[side] - axis.typical[0])


def longest_move(old: Box, new: Box) -> float:
    """The largest factor on the distance of an artificial end."""
    return max((distance_of(new[k], side) / distance_of(old[k], side) for k, side in artificial_walls(old)), default=1)


def bared(box: Box) -> Box:
    """The box with every soft end bare, and no compression unless an end is far."""
    axes = []
    for axis in box:
        if SOFT in axis.ends and axis.compression[0] != "rational":
            axis = _compressed(replace(axis, focus=axis.focus or (axis.typical[0], math.inf)))
        axes.append(replace(axis, bare=(axis.ends[0] == SOFT, axis.ends[1] == SOFT)))
    return tuple(axes)


def faded(box: Box) -> Box:
    return tuple(replace(axis, bare=(False, False)) for axis in box)


def _compressed(axis: Axis) -> Axis:
    widest = _LONG_WAY * axis.typical[1]
    if axis.focus and axis.focus[1] > widest and axis.y_bounds[1] - axis.y_bounds[0] > 2 * widest:
        return replace(axis, focus=(axis.focus[0], widest))
    return axis


def at_distance(axis: Axis, side: int, distance: float) -> Axis:
    return _compressed(with_wall_at(axis, side, farthest(axis, axis.typical[0] + (2 * side - 1) * distance)))


def distance_for(axis: Axis, side: int, approach: Approach, depth: float) -> float:
    """Where an end should be to lie this deep, as far as one move can be trusted to get it there."""
    most = _FARTHER if approach.power > -0.5 else _FARTHER_IN_A_HEAVY_TAIL
    now, half = distance_of(axis, side), axis.typical[1]
    # Toward a finite edge, an end's effect may fall with its distance from there alone, and so must a closer wall's.
    is_finite = math.isfinite((axis.declared.lower, axis.declared.upper)[side])
    folds = max(_MOST_FOLDS, is_finite * (depth - DEPTH_SLACK) / INNER_SHARE)
    limit = math.inf if axis.declared.coordinate == "linear" else max(half + folds, now)
    return max(min(approach.distance_for(depth), most * now, limit), (1 + LEAST_REACH) * half)


def amplification(axis: Axis, side: int, approach: Approach, n: int) -> float:
    """The most by which the log of a polynomial of this degree outgrows that of the other solution, beyond the end."""
    last = 1 - (2 * side - 1) * float(axis.unit(np.array(axis.breaks[-side]))) if axis.breaks else 2
    pull = approach.pull_at(distance_of(axis, side)) * axis.end_stretches[side] * last / 2
    return n * math.asinh(n / pull) - math.hypot(n, pull) + pull if pull > 0 else math.inf


def is_sound(axis: Axis, side: int, approach: Approach, n: int) -> bool:
    return amplification(axis, side, approach, min(axis.trusted[side] or n, n)) < _STILL_SOUND


def trusted_terms(axis: Axis, side: int, approach: Approach, n: int, most: float) -> int:
    """The most terms whose amplification is within this limit, or 0 for all."""
    terms = next((m for m in range(n, FEWEST_TERMS, -1) if amplification(axis, side, approach, m) <= most), None)
    return 0 if terms == n else terms or FEWEST_TERMS


def fitted(axis: Axis, approaches: Mapping[int, Approach], n: int, may_widen: bool, is_wary: bool = False) -> Axis:
    """The axis with these ends bare for n nodes. One from which the drift never returns gets a fade.

    An end also magnifies the errors of a poor start, which can lead Newton's method astray unless it `is_wary`.
    """
    returning = {}
    for side, approach in approaches.items():
        # The drift must return from the comparison's closer end too.
        distances = (distance_of(axis, side) * _STEP**steps for steps in range(_STEPS_TO_RETURN))
        if found := next((own for own in distances if approach.pull_at(own / _STEP) > 0), None):
            axis, returning[side] = (
                at_distance(axis, side, found) if found > distance_of(axis, side) else axis,
                approach,
            )
    most = (_WARY if is_wary else _AMPLIFICATION) if may_widen else _MILD
    axis = _moved_out(replace(axis, bare=(0 in returning, 1 in returning)), returning if may_widen else {}, n, most)
    lower, upper = (trusted_terms(axis, side, returning[side], n, most) if side in returning else 0 for side in (0, 1))
    return replace(axis, trusted=(lower, upper))


def _moved_out(axis: Axis, approaches: Mapping[int, Approach], n: int, most: float) -> Axis:
    """The axis with those ends moved that can then trust all terms, if a short move does it."""
    moved, steps = axis, dict.fromkeys(approaches, 0)
    while approaches:
        sizes = {side: amplification(moved, side, approach, n) for side, approach in approaches.items()}
        if sizes[side := max(sizes, key=sizes.__getitem__)] <= most:
            break
        is_far = distance_of(moved, side) * _STEP > approaches[side].distance_for(_DEEPEST)
        if steps[side] == _STEPS_TO_BE_BARE or axis.trusted[side] or is_far:
            return _moved_out(axis, {own: way for own, way in approaches.items() if own != side}, n, most)
        moved, steps[side] = at_distance(moved, side, _STEP * distance_of(moved, side)), steps[side] + 1
    return moved


def trusting(box: Box, falloff: Falloff, n: int) -> Box:
    """For a patchwork, whose ends stay where they are, since a layer disturbs only the last segment."""
    axes = []
    for k, axis in enumerate(box):
        lower, upper = (
            trusted_terms(axis, side, falloff.approach(k, side), n, _AMPLIFICATION / 2)
            if axis.ends[side] == SOFT
            else 0
            for side in (0, 1)
        )
        axes.append(replace(axis, trusted=(lower, upper)))
    return tuple(axes)
