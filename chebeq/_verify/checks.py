"""The checks that every solution passes through, whatever its method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.box import Box
from chebeq._discrete.meshing import divided, split_zone
from chebeq._discrete.points import Points
from chebeq._errors import NoSolutionError
from chebeq._measure.estimate import Estimate
from chebeq._measure.grids import next_after
from chebeq._solve.level import Level, Step
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task
from chebeq._verify.between import unexplained
from chebeq._verify.deltas import check_deltas
from chebeq._verify.edges import with_right_edges
from chebeq._verify.present_value import check_present_values
from chebeq._verify.stopping import stops_too_soon
from chebeq._verify.switches import with_right_branches

_NARROW = 0.15
_MOST_SEGMENTS = 400
_LEAST_RESIDUAL = 1e-11  # the relative error whose residual rounding may explain


def layout_correction(task: Task, level: Level, estimate: Estimate) -> Step | None:
    """A step that mends a mesh, if the solution shows a switch or an edge to have been misjudged."""
    if not level.layout.zones:
        return None
    return with_right_branches(task, level, estimate) or with_right_edges(task, level)


def verified(task: Task, level: Level, estimate: Estimate) -> tuple[Estimate, Step | None]:
    """The last checks on what would be the answer. It comes back with no bar if a feature was missed.

    The step is then to a layout that may catch that feature. What no layout can mend raises an error.
    """
    check_deltas(task, estimate)
    if (missed := unexplained(task.system, estimate, max(task.tol or 0, _LEAST_RESIDUAL))) is not None:
        task.report(f"  the equations fail between the nodes, near {missed.describe(list(task.system.states), 0)}")
        fault = f"which fail between the nodes for {missed.extent(list(task.system.states), True)}"
        return replace(estimate, missed=fault), _finer(task, level, missed)
    if (wall := stops_too_soon(task.system, estimate, max(task.tol or 0, _LEAST_RESIDUAL))) is not None:
        place = wall.extent(list(task.system.states), True)
        return replace(estimate, missed=f"which let the state go on in a sliver next to the wall, for {place}"), None
    try:
        check_present_values(task, level, estimate)
    except NoSolutionError:
        if not task.is_finite:
            raise
        finer = next_after(task, level.layout)
        step = Step(finer, Start(level.solved), follows=level) if finer else None
        return replace(estimate, missed="whose root on them is no present value, though the true one is"), step
    return estimate, None


def _focused(box: Box, missed: Points) -> Box:
    """Crowd each axis's nodes around a feature that takes up little of it, once."""
    axes = []
    for axis, y in zip(box, missed.y, strict=True):
        length = min(axis.y_bounds[1] - axis.y_bounds[0], 100)
        is_narrow = axis.focus is None and np.ptp(y) < _NARROW * length
        width = float(max(np.ptp(y), _NARROW**3 * length))
        axes.append(replace(axis, focus=(float(y.min() + y.max()) / 2, width)) if is_narrow else axis)
    return tuple(axes)


def _finer(task: Task, level: Level, missed: Points) -> Step | None:
    layout, zones = level.layout, []
    if layout.zones and task.grid and len(layout.segments) == 1:
        return None
    if not layout.zones:
        if (box := _focused(layout.box, missed)) != layout.box:
            return Step(replace(layout, box=box), Start(level.solved))
        finer = next_after(task, layout)
        return Step(finer, Start(level.solved), follows=level) if finer else None
    for zone in layout.zones:
        s = missed.s[0][(missed.s[0] >= zone.mesh.breaks[0]) & (missed.s[0] <= zone.mesh.breaks[-1])]
        is_hit = np.isin(np.arange(len(zone.mesh)), zone.mesh.owners(s))
        parts = [divided(own, 3 if hit else 1) for own, hit in zip(zone.mesh.segments, is_hit, strict=True)]
        zones.append(split_zone(zone, parts))
    finer = replace(layout, zones=tuple(zones))
    return Step(finer, Start(level.solved)) if len(layout.segments) < len(finer.segments) <= _MOST_SEGMENTS else None
