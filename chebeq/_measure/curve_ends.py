"""Following a curve further than the survey could, toward the edge that it runs into or the end of the box."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from chebeq._discrete.axis import HARD, NATURAL, SOFT
from chebeq._discrete.curved import Curved
from chebeq._discrete.curves import Curves
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._solve.task import Task

_MOST_NARROWING = 0.2  # of a zone in one move, since the curve may bend
_LONGEST_MOVE = 0.7  # of the last segment on which the curve is followed
_SHORTEST_MOVE = 1e-4  # of that segment
_SHORTER_MOVE = 0.4  # of the full one, for when that fails
_TOWARD_A_FOLD = 0.6  # of the way, in one move
_NEAR_A_FOLD = 4.0  # a series converges slowly on a segment that is longer than so many times its distance from one
_WEDGES = (1e-4, 3e-2)  # the least and the most that is left of a zone, in typical ranges
_FADING = 3.0  # a kink fades toward a natural edge, so a wedge there may be this times the cube root of its error
_OUTSIDE = 0.64  # of the way from that edge to the region, which the wedge may take up
_WITHIN_LEAST = 0.7  # the share of the least room that a last move aims at, so that it need not be repeated
_OVERSHOT = 0.4  # of the least room. A wedge so narrow has the edge's singularity next to the zone behind it
_CLEAR_AHEAD = 1.3  # times a move, within which old breaks go, as one just beyond the tip would leave a sliver
_THIN = 6.0  # times the least room. Outside the region, a wedge that is this short along the base may stay


@dataclass(frozen=True)
class _Tip:
    """Where a curve stops being followed. Distances are along the base's coordinate, and outward."""

    curve: int
    side: int
    y: float
    place: float
    slope: float
    fold: float  # the distance at which a parabola through the tip turns back, if it does
    room: float  # across, up to the end or the curve that it is heading for
    segment: float  # the length of the last one on which it is followed
    least: Interval  # the room and the distance that a wedge may have here

    @property
    def outward(self) -> int:
        return 2 * self.side - 1

    def rise(self, distance: Array) -> Array:
        return 2 * self.slope * distance / (1 + np.sqrt(np.maximum(1 - distance / self.fold, 0)))

    def distance_for(self, rise: float) -> float:
        """To where the curve has moved this far, or to the fold if that comes first."""
        straight = rise / max(abs(self.slope), 1e-300)
        return self.fold if straight > 2 * self.fold else straight * (1 - straight / (4 * self.fold))


def extensions(task: Task, layout: Layout, problem: Curved, u: Array, falloff: Falloff) -> list[Layout]:
    """The layout with each curve followed further where that matters, by a full move and by a shorter one. Or none.

    The kink that is left beyond a tip fills a wedge, whose effect goes as the square of its width at most.
    """
    moves = [(tip, move) for tip in _tips(task, problem, u, falloff) if (move := _move(task, problem, tip))]
    if not moves:
        return []
    return [_extended(layout, problem.curves, moves, share) for share in (1, _SHORTER_MOVE)]


def _extended(layout: Layout, old: Curves, moves: list[tuple[_Tip, float]], share: float) -> Layout:
    curves = layout.curves
    assert curves and curves.guess
    base, followed = layout.box[curves.base], [list(ends) for ends in old.followed]
    breaks = set(base.breaks)
    for tip, full_move in moves:
        start, move = followed[tip.curve][tip.side], share * full_move
        others = [own for k, ends in enumerate(followed) for own in ends if k != tip.curve]
        if _NEAR_A_FOLD * tip.fold < tip.segment / 2:
            breaks.add(tip.y - tip.outward * _NEAR_A_FOLD * tip.fold)
        # A short segment would magnify the ripples that the tip leaves in the curve.
        if move < _LONGEST_MOVE * tip.segment / 2 and start not in others:
            breaks.discard(start)
        breaks -= {own for own in breaks if 0 < tip.outward * (own - start) < _CLEAR_AHEAD * move and own not in others}
        new = tip.y + tip.outward * move
        reaches_end = tip.outward * (base.y_bounds[tip.side] - new) < move / 2
        followed[tip.curve][tip.side] = tip.outward * np.inf if reaches_end else new
        breaks |= set() if reaches_end else {new}
    known = curves.guess

    def guess(y: Array) -> Array:
        found = np.array([known(np.clip(y, *ends))[k] for k, ends in enumerate(old.followed)])
        for tip, _ in moves:
            found[tip.curve] += tip.rise(np.maximum(tip.outward * (y - tip.y), 0))
        return found

    curves = replace(curves, followed=tuple((a, b) for a, b in followed), guess=guess)
    box = tuple(replace(axis, breaks=tuple(sorted(breaks))) if axis is base else axis for axis in layout.box)
    return replace(layout, box=box, curves=curves)


def _tips(task: Task, problem: Curved, u: Array, falloff: Falloff) -> list[_Tip]:
    """Those that are near enough to matter."""
    curves, places, tips = problem.curves, problem.places(u), []
    base, across, line = problem.box[curves.base], problem.box[curves.across], problem.lines[curves.base]
    y = problem.points.y[curves.base].ravel()
    for k, side in np.argwhere(np.isfinite(curves.followed)).tolist():
        node, outward = np.flatnonzero(problem.followed[k])[-side], 2 * side - 1
        depth = falloff.nearby.take(node, curves.base)[problem.before[k]]
        if depth > task.curve_depth:
            continue
        inner = node - outward * (line.n // 3)
        slope, before = (outward * line.own_derivative(places[k], 1)[j] / base.stretch_at(y[j]) for j in (node, inner))
        # On a parabola, the inverse square of the slope is linear, and zero at the fold.
        steepening = (slope / before) ** 2 - 1 if slope * before > 0 else 0
        fold = abs(y[node] - y[inner]) / steepening if steepening > 0 else math.inf
        toward = int(slope > 0)
        room = curves.room(across, places)[k + toward, node]
        is_end = k + toward in (0, len(places))
        if is_end and across.ends[toward] in (SOFT, HARD) and across.declared.coordinate == "linear":
            room -= across.typical[1] / 2
        segment = abs(y[node] - y[node - outward * (line.n - 1)])
        allowed, typical = (task.tol or 0) * math.exp(depth), np.ptp(across.declared.typical or across.bounds)
        share = np.clip(math.sqrt(allowed), *_WEDGES)
        if is_end and across.ends[toward] == NATURAL:
            outside = _OUTSIDE * abs(across.bounds[toward] - task.region[curves.across][toward])
            share = max(share, min(_FADING * np.cbrt(allowed), outside / typical))
        least = share * typical, share * 2 * base.typical[1]
        tips.append(_Tip(k, side, float(y[node]), places[k, node], slope, float(fold), room, segment, least))
    return tips


def _move(task: Task, problem: Curved, tip: _Tip) -> float:
    """How much further to follow a curve, or zero. On a fan it goes back if a move has left far too little room."""
    (least, shortest), (low, high) = tip.least, task.region[problem.curves.across]
    is_outside = not low - tip.room / 2 < tip.place < high + tip.room / 2
    if problem.curves.fan and tip.room < _OVERSHOT * least:
        return -min((_WITHIN_LEAST * least - tip.room) / abs(tip.slope), _LONGEST_MOVE * tip.segment / 2)
    if tip.room < least or tip.fold < shortest / 4 or (is_outside and tip.distance_for(tip.room) < _THIN * shortest):
        return 0.0
    rise = tip.room - max(_MOST_NARROWING * tip.room, _WITHIN_LEAST * least)
    move = min(tip.distance_for(rise), _TOWARD_A_FOLD * tip.fold, _LONGEST_MOVE * tip.segment)
    return float(move) if move >= _SHORTEST_MOVE * tip.segment else 0.0
