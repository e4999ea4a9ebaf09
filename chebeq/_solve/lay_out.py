"""Turning a survey into a layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import EDGE, HARD, NATURAL, SOFT, Axis
from chebeq._discrete.box import Box, closed_at, covering, logarithmic
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.layout import End, Layout, Zone
from chebeq._discrete.line import Line
from chebeq._discrete.mesh import LINEAR, LOG, ROOT, Mesh, Segment
from chebeq._discrete.meshing import (
    LAYERS_ACROSS,
    Segments,
    between,
    divided,
    graded,
    spliced,
    split_zone,
    toward,
    zones_of,
)
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._solve.survey import Survey

_CORE_SHARE = 0.3  # of the way from a singular edge to the far end of the typical range, where grading begins
_REGION_INSET = 1e-3  # of the region, kept clear of an edge where nothing has a value
_HALVINGS = 5
_SURVEY_ACCURACY = 1e-4
_FEW_NODES = 12  # of the survey in a segment, which say nothing of what its halves need
_SMOOTH = 0.03  # a measured power this close to a whole number is taken for one


def meshed(found: Survey, n: int) -> Layout:
    """Segments that suit what the survey found at each end, cut at the switches and graded toward thin layers."""
    ends = found.solved.ends
    zones = zones_of(_segments(found.axis, ends), found.partition)
    return Layout((found.axis,), (n,), ends, tuple(_with_layers(zone, found) for zone in zones))


def fitted_to(found: Survey, layout: Layout, system: System) -> tuple[Layout, Array | None]:
    """The layout with its segments halved until they can hold the survey's detail, and any fit that was made on it."""
    for _ in range(_HALVINGS):
        line = Line(system, layout, Chebyshev())
        u, zones = line.start(found.solved), []
        tails = (np.abs(line.series(u)[:, :, -4:]).max(axis=2) / line.sizes(u)).max(axis=1)
        surveyed = np.diff(np.searchsorted(found.s, line.slots.mesh.breaks))
        counts = 1 + ((tails > _SURVEY_ACCURACY) & (surveyed > _FEW_NODES))
        if counts.max() == 1:
            return layout, u
        for zone, span in zip(layout.zones, line.slots.spans, strict=True):
            zones.append(split_zone(zone, list(map(divided, zone.mesh.segments, counts[span]))))
        layout = replace(layout, zones=tuple(zones))
    return layout, None


def _segments(axis: Axis, ends: tuple[End, ...]) -> Segments:
    roots = [bool(end.held) for end in ends]  # a state constraint that binds makes a square root
    typical = np.clip(axis.declared.typical or axis.bounds, *axis.bounds)
    typical = typical if typical[0] < typical[1] else np.array(axis.bounds)
    core, tails = list(axis.bounds), [list[Segment](), list[Segment]()]
    for side, (end, bound, kind) in enumerate(zip(ends, axis.bounds, axis.ends, strict=True)):
        growth = max(map(abs, end.powers.values()), default=0.0)
        inner = end.anchor + _CORE_SHARE * (typical[1 - side] - end.anchor)
        if kind == SOFT and not end.singular:
            core[side] = typical[side]
            tails[side] = graded(core[side], bound, end.anchor, width=1.2, growth=growth)
        elif roots[side]:
            core[side] = bound + _CORE_SHARE**2 * (typical[1 - side] - bound)
            tails[side] = [between(bound, core[side], ROOT, bound)]
        elif bound != end.anchor and (end.singular or axis.declared.is_singular(side)):
            if abs(inner - end.anchor) > 2 * abs(bound - end.anchor):
                core[side], tails[side] = inner, graded(inner, bound, end.anchor, growth=growth)
        elif end.singular and not _is_smooth(end):
            core[side] = inner
            near = abs(typical[side] - bound) or abs(inner - bound) / 100
            tails[side] = toward(between(bound, inner), side, min(near, abs(inner - bound)) / 100)
    logs = [
        side
        for side in (0, 1)
        if tails[side] and (ends[side].singular or roots[side] or axis.declared.is_singular(side))
    ]
    anchor = axis.bounds[logs[0]] if logs and roots[logs[0]] else ends[logs[0]].anchor if logs else 0.0
    return [*tails[0], Segment(float(core[0]), float(core[1]), LOG if len(logs) == 1 else LINEAR, anchor), *tails[1]]


def _with_layers(zone: Zone, found: Survey) -> Zone:
    """An end or a switch disturbs the solution, and where the diffusion is weak that dies out within a thin layer."""
    segments, axis = zone.mesh.segments, found.axis
    for side, place in enumerate(zone.mesh.breaks[[0, -1]]):
        if place == axis.bounds[side] and (axis.ends[side] == NATURAL or segments[-side].power == ROOT):
            continue
        node = np.searchsorted(found.s, place) + (place != axis.bounds[side]) * (1 - 3 * side)
        width = LAYERS_ACROSS * found.layers[side, np.clip(node, 0, len(found.s) - 1)]
        if 3 * width < segments[-side].upper - segments[-side].lower:
            parts = toward(segments[-side], side, width, width=2)
            segments = spliced(segments, side, parts)
    return replace(zone, mesh=Mesh.of(segments))


def boxed(found: Survey, box: Box, cover: Mapping[str, Interval]) -> Layout:
    """One mapped axis, for the methods with no segments. It stops short of an edge that it could not stand on."""
    [axis], ends = box, found.solved.ends
    kinds, bounds, logs = list(axis.ends), list(axis.bounds), [False, False]
    for side, end in enumerate(ends):
        if not end.singular or kinds[side] not in (EDGE, NATURAL):
            continue
        if found.axis.ends[side] == NATURAL:
            kinds[side], logs[side] = NATURAL, not _is_smooth(end) and not axis.declared.edges[side]
        elif end.undefined or found.axis.ends[side] == SOFT:
            kinds[side], logs[side], bounds[side] = HARD, True, found.solved.axes[0].bounds[side]
    axis = replace(axis, bounds=(bounds[0], bounds[1]), ends=(kinds[0], kinds[1]))
    if any(logs):
        axis = logarithmic(axis, logs)
        for side in (side for side in (0, 1) if kinds[side] == NATURAL and axis.declared.is_singular(side)):
            axis = closed_at(axis, side, NATURAL) if logs[side] or box[0].declared.is_singular(side) else axis
    return Layout(covering((axis,), cover), (), ends)


def _is_smooth(end: End) -> bool:
    return bool(end.powers) and all(abs(power - round(power)) < _SMOOTH for power in end.powers.values())


def trimmed_region(region: tuple[Interval, ...], layout: Layout) -> tuple[Interval, ...]:
    """The region, kept clear of an edge where the equations or an unknown have no value."""
    if not layout.ends:
        return region
    [ends], inset = map(list, region), _REGION_INSET * (region[0][1] - region[0][0])
    for side, end in enumerate(layout.ends):
        is_short = end.singular and layout.box[0].ends[side] in (SOFT, HARD)
        if ends[side] == end.anchor and (end.undefined or is_short):
            ends[side] += inset * (1 - 2 * side)
    return ((ends[0], ends[1]),)
