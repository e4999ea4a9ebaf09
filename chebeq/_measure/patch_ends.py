"""Moving a patchwork's artificial ends out, and grading its segments toward state constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chebeq._discrete import bare_ends
from chebeq._discrete.axis import SOFT, Axis, coordinate
from chebeq._discrete.bare_ends import DEPTH_SLACK
from chebeq._discrete.box import Box, artificial_walls, with_end
from chebeq._discrete.curves import Curves
from chebeq._discrete.edges import face
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.patchwork import Patchwork
from chebeq._measure.splitting import GRADING
from chebeq._model.calculus import partials
from chebeq._model.system import Side, System
from chebeq._solve.patch_out import CAUTIOUS_MOVE, FOLDS

_CLEARANCE = 2.0  # in half-widths of the typical range, from its middle to an end on any line
_HEAVY_TAIL = -0.5  # where the falloff's rate goes by a lower power of the distance, such short moves get nowhere
_EDGE_SEGMENT, _SHORTEST_AT_EDGE = 20.0, 2e-5  # in half-widths of the typical range: times the tolerance, and at least


def deepened(system: System, layout: Layout, falloff: Falloff, depths: Sequence[float], may_move: bool) -> Layout:
    """Bare ends go as deep as they should be. One that cannot is left for `Walls` to measure."""
    axes = list(layout.box)
    for k, side in artificial_walls(layout.box):
        axis, approach, depth = axes[k], falloff.approach(k, side), depths[k]
        if not axis.bare[side] or approach.depths[-1] >= depth - DEPTH_SLACK:
            continue
        distance = bare_ends.distance_for(axis, side, approach, depth)
        if approach.power > _HEAVY_TAIL and not _is_linear(system):
            distance = min(distance, CAUTIOUS_MOVE * bare_ends.distance_of(axis, side))
        moved = bare_ends.at_distance(axis, side, distance)
        is_stuck = bare_ends.distance_of(moved, side) < 1.01 * bare_ends.distance_of(axis, side)
        if is_stuck or not may_move:
            axes[k] = replace(axis, bare=with_end(axis.bare, side, False))
            continue
        axes[k] = _with_breaks_behind(axis, moved, side, may_grow=bool(layout.curves and layout.curves.base == k))
    if tuple(axes) == layout.box:
        return layout
    if curves := layout.curves:
        axes[curves.across] = _clear_of_curves(curves, axes[curves.across], layout.box[curves.base], axes[curves.base])
    return replace(layout, box=tuple(axes))


def _with_breaks_behind(old: Axis, moved: Axis, side: int, may_grow: bool) -> Axis:
    """A long move adds a segment. Where things may grow like a power of the state, none gets longer than `FOLDS`."""
    start, end = old.y_bounds[side], moved.y_bounds[side]
    last, move = abs(start - (old.breaks[-side] if old.breaks else old.y_bounds[1 - side])), abs(end - start)
    longest = FOLDS if may_grow and old.declared.coordinate != "linear" else math.inf
    count = max(math.ceil(move / longest), 1) if move > last / 2 or last + move > longest else 0
    return replace(moved, breaks=tuple(sorted({*old.breaks, *np.linspace(start, end, count + 1)[:-1].tolist()})))


def _clear_of_curves(curves: Curves, axis: Axis, old_base: Axis, base: Axis) -> Axis:
    """In a logarithm the ends go along with the curves, so they move out by as much as the curves will go further."""
    assert curves.guess
    if axis.declared.coordinate == "linear":
        return axis
    ends, moves = np.array(old_base.y_bounds), np.subtract(base.y_bounds, old_base.y_bounds)
    here, before = (coordinate(axis.declared, curves.guess(y)) for y in (ends, ends - moves))
    for side in (side for side in (0, 1) if axis.ends[side] == SOFT):
        retreat = np.max((1 - 2 * side) * (2 * here - before - curves.breaks[-side])[-side])
        if (needed := retreat + _CLEARANCE * axis.typical[1]) > bare_ends.distance_of(axis, side):
            axis = _with_breaks_behind(axis, bare_ends.at_distance(axis, side, needed), side, may_grow=True)
    return axis


def staying(layout: Layout, moved: Layout) -> Box:
    """The old box, in which the ends that were to move are left for `Walls` to measure."""
    axes = list(layout.box)
    for k, side in artificial_walls(layout.box):
        if moved.box[k].bounds[side] != axes[k].bounds[side]:
            axes[k] = replace(axes[k], bare=with_end(axes[k].bare, side, False))
    return tuple(axes)


def _is_linear(system: System) -> bool:
    """But for its constraints."""

    def find() -> bool:
        parts = [f for own in system.equations.values() for f in (own.residual, own.slack) if f is not None]
        return not any(slope.jets for own in partials(parts) for slope in own.values())

    return system.remembered("is linear", find)


def graded(layout: Layout, problem: Patchwork, tol: float) -> Layout:
    """With one more short segment at each state constraint that binds, where controls go like a root of the distance.

    The region may stay clear of it, but the stationary law has an atom there.
    """
    axes, shares = list(layout.box), dict[Side, float]()
    share = max(_EDGE_SEGMENT * tol, _SHORTEST_AT_EDGE)
    for (_, held), where in problem.held.items():
        if where.any():
            shares[held] = share
            # The control cannot both keep the state there and be flat across a reflecting edge: the corner is rough.
            corners = (own for _, own, *_ in problem.conditions if own[0] != held[0] and where[face(own)].any())
            shares |= {own: share**0.25 for own in corners if own not in shares}
    for (k, side), share in shares.items():
        axis, edge = axes[k], axes[k].y_bounds[side]
        length = axis.breaks[-side] - edge if axis.breaks else 0
        if abs(length) > share * axis.typical[1]:
            axes[k] = replace(axis, breaks=tuple(sorted({*axis.breaks, edge + GRADING * length})))
    return layout if tuple(axes) == layout.box else replace(layout, box=tuple(axes))
