"""Where a solution was given a zero slope, though the model prescribes nothing there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, HARD, WALL
from chebeq._discrete.edges import Flow, all_sides, may_be_held, prescribed
from chebeq._discrete.line import Line
from chebeq._discrete.points import Points
from chebeq._discrete.powers import Tail
from chebeq._model.calculus import partials
from chebeq._model.expression import jets_in
from chebeq._model.structure import staying_condition
from chebeq._model.system import Side, System

_SAMPLES = 12  # along each state


def reflections(system: System, solved: Approximant) -> dict[tuple[str, float], list[str]]:
    """By state and place, the unknowns that are flat anywhere along an edge or one of the user's walls."""
    found: dict[tuple[str, float], list[str]] = {}
    for (k, end), column in sorted((_on_mesh if solved.meshed else _on_grid)(system, solved)):
        axis = solved.axes[k]
        place = solved.ends[end].anchor if axis.ends[end] == HARD else axis.bounds[end]
        found.setdefault((axis.name, place), []).append(list(system.equations)[column])
    return found


def _on_mesh(system: System, solved: Approximant) -> Iterator[tuple[Side, int]]:
    line = Line(system, solved.layout, solved.basis)
    line.choose_rows(line.vector_of(solved))
    assert line.rows is not None
    return (((0, end), column) for end, column in line.rows.flat if solved.axes[0].ends[end] in (EDGE, WALL))


def _on_grid(system: System, solved: Approximant) -> Iterator[tuple[Side, int]]:
    box = solved.axes
    points = Points.grid(box, [axis.from_unit(np.linspace(-1, 1, _SAMPLES)) for axis in box])
    for column, ((name, equation), residual) in enumerate(
        zip(system.equations.items(), system.residuals(), strict=True)
    ):
        if system.differential[column]:
            [slopes] = partials([residual], [leaf for leaf in jets_in([residual]) if leaf.args[0] == name])
            mass, *values = solved.evaluate(system.program([equation.mass, *slopes.values()]), points)
            flow = Flow.of(system, box, name, dict(zip(slopes, values, strict=True)), mass, points.shape)
            yield from ((side, column) for side in all_sides(box) if _reflects(system, solved, flow, side))


def _reflects(system: System, solved: Approximant, flow: Flow, side: Side) -> bool:
    axis, end = solved.axes[side[0]], side[1]
    if axis.ends[end] == HARD and solved.ends and solved.ends[end].undefined:
        # One state's grid stops just short of an edge where the equations have no value, even if the state gets there.
        inner, offset = (axis.bounds[own] - solved.ends[end].anchor for own in (1 - end, end))
        return Tail.of(None, inner, offset, flow.diffusion[0][-end], flow.drift[0][-end], flow.level[-end]).is_reached()
    if axis.ends[end] not in (EDGE, WALL) or flow.name in prescribed(system, solved.axes, side):
        return False
    is_steered = may_be_held(solved.axes, side) and staying_condition(system, flow.name, axis.name) is not None
    return bool((flow.diffuses(side) if is_steered else flow.reflects(side)).any())
