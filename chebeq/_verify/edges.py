"""Checking, at the solution, what the survey found of a mesh's edges."""

from __future__ import annotations

from dataclasses import replace

from chebeq._discrete.axis import EDGE, NATURAL
from chebeq._discrete.box import closed_at
from chebeq._discrete.edges import may_be_held, missing_condition, prescribed
from chebeq._discrete.layout import Layout
from chebeq._discrete.line import Line
from chebeq._discrete.mesh import LINEAR, ROOT
from chebeq._discrete.meshing import divided, spliced, with_end
from chebeq._model.structure import staying_condition
from chebeq._solve.level import Level, Step
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task


def with_right_edges(task: Task, level: Level) -> Step | None:
    """A layout with other rows at an edge, if the state reaches a natural one or a state constraint is misjudged."""
    system, line, layout = task.system, level.problem, level.layout
    assert isinstance(line, Line) and line.rows is not None
    [axis], names = layout.box, list(system.equations)
    for side, end in enumerate(layout.ends):
        free = [k for k in line.rows.coefficients[-side] if names[k] not in prescribed(system, layout.box, (0, side))]
        if axis.ends[side] == NATURAL:
            tails = line.tails(level.u, side)
            if reached := [names[k] for k in free if system.differential[k] and tails[k].is_reached()]:
                if system.states[axis.name].edges[side] == "natural":
                    raise missing_condition(reached[0], axis, side)
                return Step(replace(layout, box=(closed_at(axis, side, EDGE),)), Start(level.solved))
        elif may_be_held(layout.box, (0, side)):
            # On the edge, a drift that is held is zero, so the next node tells whether it should be.
            outward = {
                k: (2 * side - 1) * line.rows.coefficients[-side][k].b[-side, [-side, 1 - 3 * side]] for k in free
            }
            controlled = [k for k in free if staying_condition(system, names[k], axis.name) is not None]
            stopped = {names[k] for k in controlled if (side, k) in line.rows.stopped and outward[k][1] > 0}
            stopped |= end.held - {names[k] for k in free}
            if stopped != end.held or any((side, k) in line.rows.stopped and names[k] not in stopped for k in free):
                return Step(_with_held(layout, side, frozenset(stopped)), Start(level.solved))
    return None


def _with_held(layout: Layout, side: int, held: frozenset[str]) -> Layout:
    ends, segments = list(layout.ends), layout.zones[-side].mesh.segments
    ends[side] = replace(ends[side], held=held)
    parts = divided(segments[-side], 2) if segments[-side].power != ROOT and held else [segments[-side]]
    parts[-side] = replace(parts[-side], power=ROOT if held else LINEAR, anchor=layout.box[0].bounds[side])
    return replace(layout, ends=tuple(ends), zones=with_end(layout.zones, side, spliced(segments, side, parts)))
