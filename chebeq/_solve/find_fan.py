"""Choosing a fan of lines for a curve that runs into an edge, and reading a survey along those lines."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.fan import Fan
from chebeq._discrete.nodal import NodalProblem
from chebeq._model.program import Array
from chebeq._model.system import Side

_CLEAR_OF_NOISE = 0.2  # of a state's range. Over less, a survey's cells would pass for a slope


def fan_for(problem: NodalProblem, edge: Side, s: Array, y: Array) -> Fan | None:
    """For a curve that meets this edge, given its points as the state across and the base's coordinate.

    The lines lean against the curve by as much as its chord, and more if it turns back before the edge.
    """
    across, side = edge
    declared, base = problem.box[across].declared, problem.box[1 - across]
    edges, width = np.array([declared.lower, declared.upper]), declared.upper - declared.lower
    distances = np.abs(s - edges[side])
    tip, tail = y[distances.argmin()], y[distances.argmax()]
    if tip == tail:
        return None
    rises = np.sign(tip - tail) * (tip - y) / np.maximum(distances, _CLEAR_OF_NOISE * width)
    lean = rises[distances.argmax()] - 2 * rises.min()  # a parabola ends twice as steep as its chord
    pivot = base.y_bounds[int(tip > tail)]
    return Fan(pivot, float(edges[1 - side]), float((2 * side - 1) * lean / abs(pivot - tip)))


def on_fan(problem: NodalProblem, signs: Array, across: int, fan: Fan) -> Array:
    """The signs at the nodes that are nearest to a fan's lines."""
    y = problem.points.y[1 - across]
    nearest = np.interp(fan.coordinate(y, problem.points.s[across]), y.ravel(), np.arange(y.size)).round()
    return np.take_along_axis(signs, nearest.astype(int)[None], 2 - across)
