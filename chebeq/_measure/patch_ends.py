"""Moving a patchwork's artificial ends out, and grading its segments toward state constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from chebeq._discrete import bare_ends
from chebeq._discrete.bare_ends import DEPTH_SLACK
from chebeq._discrete.box import Box, artificial_walls, with_end
from chebeq._discrete.edges import face
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.patchwork import Patchwork
from chebeq._measure.splitting import GRADING
from chebeq._model.calculus import partials
from chebeq._model.system import Side, System

_CAUTIOUS_MOVE = 1.15  # times an end's distance. Newton's method needs a close start out there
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
            distance = min(distance, _CAUTIOUS_MOVE * bare_ends.distance_of(axis, side))
        moved = bare_ends.at_distance(axis, side, distance)
        is_stuck = bare_ends.distance_of(moved, side) < 1.01 * bare_ends.distance_of(axis, side)
        if is_stuck or not may_move:
            axes[k] = replace(axis, bare=with_end(axis.bare, side, False))
            continue
        last = abs(axis.y_bounds[side] - (axis.breaks[-side] if axis.breaks else axis.y_bounds[1 - side]))
        is_long = abs(moved.y_bounds[side] - axis.y_bounds[side]) > last / 2
        axes[k] = replace(moved, breaks=tuple(sorted({*axis.breaks, axis.y_bounds[side]}))) if is_long else moved
    return layout if tuple(axes) == layout.box else replace(layout, box=tuple(axes))


def staying(layout: Layout, moved: Layout) -> Box:
    """The old box, in which the ends that were to move are left for `Walls` to measure."""
    axes = list(layout.box)
    for k, side in artificial_walls(layout.box):
        if moved.box[k].bounds[side] != axes[k].bounds[side]:
            axes[k] = replace(axes[k], bare=with_end(axes[k].bare, side, False))
    return tuple(axes)


def _is_linear(system: System) -> bool:
    def find() -> bool:
        return not any(slope.jets for own in partials(system.residuals()) for slope in own.values())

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
