"""The survey of a model with several states, for when it has kinks or Newton's method fails from the guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, NATURAL, SOFT, Axis
from chebeq._discrete.bare_ends import DEPTH_SLACK, at_distance, distance_for
from chebeq._discrete.box import Box, artificial_walls, far_edges, move_walls, set_walls, shown, stop_short, with_end
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._discrete.points import along
from chebeq._discrete.problem import Breakdown
from chebeq._model.program import Array
from chebeq._model.structure import staying_condition
from chebeq._model.system import Side, System
from chebeq._solve.newton import Runaway
from chebeq._solve.singular import check_regular
from chebeq._solve.solvers import rough_root
from chebeq._solve.task import Task

_NODES, _FEWER_FOR_SYSTEMS = (0, 41, 13), 0.75
_SHARPER = 3  # times the nodes, across a curve
_NARROWER = 0.4  # where the walls go if the survey fails
WIDER = 3.0  # risk far out can be what keeps a value finite, so a runaway is looked at again with the ends this far
_LEVELLING = 0.5  # an unknown has a limit at an edge if its slope has fallen to this share, a tenth of the way back
_WIDENINGS, _ROUGH_DEPTH = 4, 10.0  # the most moves of the walls, and a depth that leaves a survey's few digits
_CROWDING = 1.8  # toward an edge that may be a state constraint


class _Rough(UpwindDifferences):
    """With no more upwinding than it needs."""

    def start(self, previous: Approximant | None) -> Array:
        """Beyond an earlier survey, controls and prices stay level. Their slopes say little where they have kinks."""
        u = super().start(previous)
        if previous and set(previous.unknowns) >= set(self.names):
            level = previous.kept_level(self.names, self.points)
            u = np.where(along(0, np.array(self.system.differential), level.ndim), u.reshape(self.shape), level)
        return u.ravel()

    def _upwind(self, k: int, axis: int, drift: Array) -> Array:
        forward = super()._upwind(k, axis, drift)
        if k not in self.flows:
            return forward
        diffusion = self.flows[k].diffusion[axis] * self.chain.expand((self.box[axis].name,))[0][1] ** 2
        central = np.minimum(1, diffusion * (self.grid[axis] - 1) / np.abs(drift))
        return np.where(diffusion > 0, forward + central * (0.5 - forward), forward)


@dataclass(frozen=True, eq=False)
class Survey:
    problem: UpwindDifferences
    u: Array
    box: Box  # with reflecting artificial ends, and run out to the far edges at which the unknowns level off
    failure: Breakdown | None = None  # why this is only the guess, if it is

    @cached_property
    def solved(self) -> Approximant:
        return self.problem.approximant(self.u)

    def with_soft_walls(self) -> Box:
        """The box with soft walls wherever the drift returns."""
        flows = self.problem.flows.values()
        inward = [side for side in artificial_walls(self.box) if not any(flow.leads_out(side) for flow in flows)]
        return set_walls(self.box, inward, SOFT)


def survey(task: Task, box: Box, near: Approximant | None) -> Survey:
    edges = far_edges(box)
    rough = stop_short(set_walls(box, artificial_walls(box), HARD), edges, HARD)
    rough, problem, u, failure = _first_rough(task, rough, near)
    if failure and artificial_walls(rough):
        # Risk far out can be what keeps a value finite. Otherwise the trouble is likely to be far out.
        other = move_walls(rough, artificial_walls(rough), WIDER if isinstance(failure, Runaway) else _NARROWER)
        narrow, v, again = _rough_solution(task, other, near)
        if again is None:
            problem, u, rough = narrow, v, other
        failure = (
            Breakdown(str(again)) if again and isinstance(again, Runaway) != isinstance(failure, Runaway) else again
        )
    if isinstance(failure, Runaway):
        raise failure
    for _ in range(0 if failure else _WIDENINGS):
        if (wider := _deeper(task, problem, u, rough, edges)) == rough:
            break
        wide, v, again = _rough_solution(task.afresh(), wider, problem.approximant(u), is_optional=True)
        if isinstance(again, Runaway):
            raise again
        if again:
            break
        problem, u, rough = wide, v, wider
    axes = list(rough)
    for k, side in (edge for edge in edges if _levels_off(problem, u, edge)):
        own = axes[k]
        axes[k] = replace(
            own, bounds=with_end(own.bounds, side, box[k].bounds[side]), ends=with_end(own.ends, side, NATURAL)
        )
    return Survey(problem, u, tuple(axes), failure)


def _first_rough(
    task: Task, box: Box, near: Approximant | None
) -> tuple[Box, UpwindDifferences, Array, Breakdown | None]:
    """With switches the slow ways seldom help, so the quick one is first tried between closer walls too."""
    if task.system.switches and (walls := artificial_walls(box)):
        for own in (box, move_walls(box, walls, _NARROWER)):
            problem, u, failure = _rough_solution(task.afresh(), own, near, is_optional=True)
            if failure is None:
                return own, problem, u, None
            if isinstance(failure, Runaway):
                break
    return box, *_rough_solution(task, box, near)


def sharpened(task: Task, found: Survey, k: int) -> Survey:
    """The survey again, with far more nodes along one state, to place a curve that cuts it."""
    grid = tuple(_SHARPER * n if j == k else n for j, n in enumerate(found.problem.grid))
    problem, u, failure = _solved_on(task, found.problem.box, grid, found.solved, is_optional=True)
    return found if failure else replace(found, problem=problem, u=u)


def _deeper(task: Task, problem: UpwindDifferences, u: Array, box: Box, edges: Sequence[Side]) -> Box:
    """The box with ends moved out until a rough solution does not depend on them. Curves need the final box."""
    falloff, axes = Falloff(problem, u, task.region), list(box)
    depth = task.curve_depth if task.is_adaptive and task.system.switches else _ROUGH_DEPTH
    for k, side in (wall for wall in artificial_walls(box) if wall not in edges):
        if (approach := falloff.approach(k, side)).depths[-1] < depth - DEPTH_SLACK:
            axes[k] = at_distance(axes[k], side, distance_for(axes[k], side, approach, depth + DEPTH_SLACK / 2))
    return tuple(axes)


def _crowded(system: System, axis: Axis) -> Axis:
    """The axis with most of its few nodes in the typical range, and next to an edge that may be a state constraint."""
    is_steered = any(staying_condition(system, name, axis.name) is not None for name in system.equations)
    if is_steered and axis.declared.coordinate == "linear":
        lower, upper = (_CROWDING * (end not in (HARD, NATURAL)) for end in axis.ends)
        axis = replace(axis, cluster=(lower, upper))
    return replace(axis, focus=(axis.typical[0], 1.5 * axis.typical[1])) if HARD in axis.ends else axis


def _rough_solution(
    task: Task, box: Box, near: Approximant | None, is_optional: bool = False
) -> tuple[UpwindDifferences, Array, Breakdown | None]:
    """Or the guess, with the reason why it could not be improved on."""
    box = tuple(_crowded(task.system, axis) for axis in box)
    nodes = by_dimension(_NODES, len(box)) * (_FEWER_FOR_SYSTEMS if len(task.system.equations) > 2 else 1)
    return _solved_on(task, box, (round(nodes * (0.6 if len(box) > 3 else 1)),) * len(box), near, is_optional)


def _solved_on(
    task: Task, box: Box, grid: tuple[int, ...], near: Approximant | None, is_optional: bool
) -> tuple[UpwindDifferences, Array, Breakdown | None]:
    def build(system: System) -> UpwindDifferences:
        return _Rough(system, box, grid, METHODS["fd"].basis)

    task.report(f"survey: {shown(box)}")
    problem = build(task.system)
    u = problem.start(near)
    problem.choose_rows(u)
    problem.check_start(u)
    try:
        u = rough_root(task, build, problem, u, is_optional and bool(task.system.switches))
        problem.choose_rows(u)
        return problem, u, None
    except Runaway as failure:
        return problem, u, failure
    except Breakdown as failure:
        problem.choose_rows(u)
        problem.check_edges(u)
        coarse = UpwindDifferences(task.system, box, (7 if len(box) < 4 else 5,) * len(box), problem.basis)
        coarse.choose_rows(v := coarse.start(near))
        check_regular(coarse, v)
        return problem, u, failure


def _levels_off(problem: UpwindDifferences, u: Array, edge: Side) -> bool:
    """Judged along the middle of the other states, and clear of the wall's own layer."""
    (k, side), values = edge, u.reshape(problem.shape)
    line = values[(slice(None), *(slice(None) if axis == k else n // 2 for axis, n in enumerate(problem.grid)))]
    slopes = np.abs(np.diff(line) / np.diff(problem.points.y[k].ravel()))[:, :: 1 - 2 * side]
    step = max(1, problem.grid[k] // 14)
    return bool(np.all(slopes[:, step] <= _LEVELLING * slopes[:, 2 * step] + 1e-9))
