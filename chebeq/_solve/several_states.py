"""The survey of a model with several states, for when Newton's method fails from the guess."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, NATURAL, SOFT
from chebeq._discrete.box import Box, artificial_walls, far_edges, move_walls, set_walls, stop_short
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._model.system import Side, System
from chebeq._solve.newton import Runaway
from chebeq._solve.singular import check_regular
from chebeq._solve.solvers import rough_root
from chebeq._solve.task import Task

_NODES = (0, 33, 11)
_NARROWER = 0.4  # where the walls go if the survey fails
WIDER = 3.0  # risk far out can be what keeps a value finite, so a runaway is looked at again with the ends this far
_LEVELLING = 0.5  # an unknown has a limit at an edge if its slope has fallen to this share, a tenth of the way back


def survey_box(task: Task, box: Box, near: Approximant | None) -> Iterator[tuple[Approximant, Box]]:
    """A rough solution, with the box that it calls for, and then with that box's walls all reflecting."""
    edges = far_edges(box)
    rough = stop_short(set_walls(box, artificial_walls(box), HARD), edges, HARD)
    try:
        problem, u = _rough_solution(task, rough, near)
    except Breakdown as failure:
        if not artificial_walls(rough):
            raise
        # Risk far out can be what keeps a value finite. Otherwise the trouble is likely to be far out.
        rough = move_walls(rough, artificial_walls(rough), WIDER if isinstance(failure, Runaway) else _NARROWER)
        try:
            problem, u = _rough_solution(task, rough, near)
        except Breakdown as again:
            raise (
                again if isinstance(again, Runaway) == isinstance(failure, Runaway) else Breakdown(str(again))
            ) from None
    axes, solved = list(rough), problem.approximant(u)
    for k, side in (edge for edge in edges if _levels_off(problem, u, edge)):
        bounds, ends = list(axes[k].bounds), list(axes[k].ends)
        bounds[side], ends[side] = box[k].bounds[side], NATURAL
        axes[k] = replace(axes[k], bounds=(bounds[0], bounds[1]), ends=(ends[0], ends[1]))
    walls = artificial_walls(tuple(axes)) if task.method.wall == SOFT else []
    inward = [side for side in walls if not any(flow.leads_out(side) for flow in problem.flows.values())]
    laid_out = set_walls(tuple(axes), inward, SOFT)
    yield solved, laid_out
    if laid_out != rough:
        yield solved, rough


def _rough_solution(task: Task, box: Box, near: Approximant | None) -> tuple[UpwindDifferences, Array]:
    def build(system: System) -> UpwindDifferences:
        return UpwindDifferences(system, box, (by_dimension(_NODES, len(box)),) * len(box), METHODS["fd"].basis)

    task.report("survey")
    problem = build(task.system)
    u = problem.start(near)
    problem.choose_rows(u)
    problem.check_start(u)
    try:
        return problem, rough_root(task, build, problem, u)
    except Runaway:
        raise
    except Breakdown:
        problem.choose_rows(u)
        problem.check_edges(u)
        coarse = UpwindDifferences(task.system, box, (7,) * len(box), problem.basis)
        coarse.choose_rows(v := coarse.start(near))
        check_regular(coarse, v)
        raise


def _levels_off(problem: UpwindDifferences, u: Array, edge: Side) -> bool:
    """Judged along the middle of the other states, and clear of the wall's own layer."""
    (k, side), values = edge, u.reshape(problem.shape)
    line = values[(slice(None), *(slice(None) if axis == k else n // 2 for axis, n in enumerate(problem.grid)))]
    slopes = np.abs(np.diff(line) / np.diff(problem.points.y[k].ravel()))[:, :: 1 - 2 * side]
    step = max(1, problem.grid[k] // 10)
    return bool(np.all(slopes[:, step] <= _LEVELLING * slopes[:, 2 * step] + 1e-9))
