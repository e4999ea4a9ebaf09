"""Following a curve further than the survey could, toward the edge that it runs into or the end of the box."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import HARD, SOFT, coordinate
from chebeq._discrete.curved import Curved
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._model.program import Array
from chebeq._solve.task import Task

_MOST_NARROWING = 0.2  # of a zone in one move, since the curve may bend
_LONGEST_MOVE = 0.7  # of the last segment on which the curve is followed
_SHORTEST_MOVE = 1e-4  # in the position
_STEEPEST = 12.0  # in positions. A curve that gets this steep is about to turn back


def extended(task: Task, layout: Layout, problem: Curved, u: Array, falloff: Falloff) -> Layout | None:
    """The layout with each curve followed a step further where that matters, along its tangent.

    The kink that is left beyond its end fills a wedge, whose effect goes as the square of its width.
    """
    curves, old = layout.curves, problem.curves
    assert curves and curves.guess
    base, across, line = layout.box[curves.base], problem.box[curves.across], problem.lines[curves.base]
    places, y, y_ends = problem.places(u), problem.points.y[curves.base].ravel(), base.y_bounds
    least = np.clip(math.sqrt(task.tol or 0), 1e-4, 1e-2) * np.ptp(across.declared.typical or across.bounds)
    followed, breaks, slopes = [list(ends) for ends in old.followed], set(base.breaks), {}
    for k, side in ((k, side) for k in range(len(followed)) for side in (0, 1) if np.isfinite(followed[k][side])):
        node, outward = np.flatnonzero(problem.followed[k])[-side], 2 * side - 1
        if falloff.nearby.take(node, curves.base)[problem.before[k]] > task.depth:
            continue
        slope = line.own_derivative(places[k], 1)[node] / problem.box[curves.base].stretch_at(y[node])
        toward = int(slope * outward > 0)
        room = curves.room(across, places)[k + toward, node]
        is_end = k + toward in (0, len(followed))
        if is_end and across.ends[toward] in (SOFT, HARD) and across.declared.coordinate == "linear":
            room -= across.typical[1] / 2
        length = abs(y[node] - y[node - outward * (line.n - 1)])
        move = min((room - max(_MOST_NARROWING * room, 0.7 * least)) / max(abs(slope), 1e-300), _LONGEST_MOVE * length)
        rise = np.ptp(across.unit(coordinate(across.declared, places[k, [node - outward, node]])))
        is_turning = (
            rise > _STEEPEST * abs(line.nodes[node] - line.nodes[node - outward]) and move >= _LONGEST_MOVE * length
        )
        if room < least or is_turning or move < _SHORTEST_MOVE * length:
            continue
        start, new = followed[k][side], float(y[node] + outward * move)
        others = [own for j, ends in enumerate(followed) for own in ends if j != k]
        if move < _LONGEST_MOVE * length / 2 and start not in others:
            breaks.discard(start)
        breaks -= {own for own in breaks if 0 < outward * (own - start) < 1.3 * move and own not in others}
        reaches_end = outward * (y_ends[side] - new) < move / 2
        followed[k][side], slopes[k, side] = outward * np.inf if reaches_end else new, slope
        breaks |= set() if reaches_end else {new}
    if not slopes:
        return None
    known = curves.guess

    def guess(y: Array) -> Array:
        found = np.array([known(np.clip(y, *ends))[k] for k, ends in enumerate(old.followed)])
        for (k, side), slope in slopes.items():
            found[k] += slope * (np.minimum, np.maximum)[side](y - old.followed[k][side], 0)
        return found

    box = tuple(replace(axis, breaks=tuple(sorted(breaks))) if axis is base else axis for axis in layout.box)
    return replace(layout, box=box, curves=replace(curves, followed=tuple((a, b) for a, b in followed), guess=guess))
