"""A whole solve with several states, by the default method: one series if the model is smooth, or else a patchwork."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import NATURAL, SOFT
from chebeq._discrete.bare_ends import bared, faded
from chebeq._discrete.box import Box, artificial_walls, closed_at, covering, first_box, shown
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.layout import Layout
from chebeq._discrete.method import by_dimension
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.problem import Breakdown, Exhausted
from chebeq._measure.find_blurs import Blurs
from chebeq._measure.grids import Grids
from chebeq._measure.patch_comparisons import FixedDegree
from chebeq._measure.patches import Patches
from chebeq._measure.series import Series
from chebeq._measure.source import Cause
from chebeq._measure.walls import Walls
from chebeq._model.program import Array
from chebeq._solve import warm
from chebeq._solve.find_curves import is_kinked
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy, Runaway
from chebeq._solve.outcome import Outcome
from chebeq._solve.patch_out import first_patches, ways_to_follow
from chebeq._solve.refine import refine
from chebeq._solve.several_states import Survey, survey
from chebeq._solve.singular import Singular, check_regular
from chebeq._solve.singular_edges import adapted_to, clear_region, retreated, singular_edges
from chebeq._solve.solvers import Start
from chebeq._solve.start import first_from_survey, first_level
from chebeq._solve.task import Task, show_grid

_REACH, _SURVEY_REACH = 3.5, 2.5  # in half-widths of the typical range. The ends move once the drift is known
_FIRST_NODES, _MORE_AT_EDGES = (0, 10, 7), 1.6
_NUDGE, _SUSPECT = 1e-7, 1e8  # a small relative change, and a condition number that deserves a closer look
_LEAST_TOL = 1e-12  # below which rounding stops every way of solving
_PILOT_TOL = 1e-5  # for laying out the patches of a fixed grid


def solve_several(task: Task, near: Approximant | None, box: Box | None) -> tuple[Outcome, warm.Memory | None]:
    """`near` solves a related problem, and `box` is where to begin."""
    plain, rough = (first_box(task.system, task.domain, task.region, reach, SOFT) for reach in (_REACH, _SURVEY_REACH))
    edges, region = singular_edges(task.system, plain), task.region
    box = box or bared(covering(adapted_to(plain, edges, region), task.cover))
    task, outcomes = replace(task, region=clear_region(region, box)), list[Outcome]()
    rough = covering(adapted_to(rough, edges, region, stills=True), task.cover)
    for attempts in (_attempts(task, box, rough, near), _with_fades(task.afresh(), near)):
        try:
            for outcome, memory in attempts:
                if outcome.cause is None:
                    return outcome, memory
                outcomes.append(outcome)
                if outcome.cause in (Cause.ROUNDING, Cause.BLUR):
                    break
        except Breakdown as failure:
            outcomes.append(Outcome(cause=Cause.FAILURE, failure=failure))
        except Exhausted:
            outcomes.append(Outcome(cause=Cause.WORK))
        if task.system.switches or isinstance(outcomes[-1].failure, Runaway | Singular) or (task.tol or 0) < _LEAST_TOL:
            break
        if len(box) > 2 and outcomes[-1].estimate and task.effort and task.effort.stopped_by:
            break
    best = min(reversed(outcomes), key=partial(_error, task))
    return replace(best, was_solved=any(outcome.was_solved for outcome in outcomes)), None


def _attempts(
    task: Task, box: Box, rough: Box, near: Approximant | None
) -> Iterator[tuple[Outcome, warm.Memory | None]]:
    """Each is costlier than the last, and can do more."""
    if level := _first_series(task, box, near):
        yield from _by_one_series(task, level)
        if len(box) > 2 and task.effort and task.effort.stopped_by:
            return  # patches would cost even more
        task = task.afresh()  # patches may succeed where one series spent its work in vain
    found = survey(task, rough, near)
    task = replace(task, region=clear_region(task.region, found.box))
    if (
        level is None
        and found.failure is None
        and not _is_kinked(task, found.problem, found.u)
        and (level := _series_from(task, found))
    ):
        yield from _by_one_series(task, level)
        task = task.afresh()
    if level and (whole := _out_to_edges(found.box, level.layout.box)) != found.box:
        yield from _by_patches(task, replace(found, box=whole), near)
        task = task.afresh()
    yield from _by_patches(task, found, near)


def _out_to_edges(box: Box, solved: Box) -> Box:
    """A survey cannot tell a slow approach to an edge from growth, but a series that was solved up to there can."""
    axes = list(box)
    for k, side in artificial_walls(box):
        if solved[k].ends[side] == NATURAL:
            axes[k] = closed_at(axes[k], side, NATURAL)
    return tuple(axes)


def _by_patches(task: Task, found: Survey, near: Approximant | None) -> Iterator[tuple[Outcome, None]]:
    for curves in ways_to_follow(task, found):
        try:
            level = first_patches(task, found, curves, near)
        except Breakdown as failure:
            yield Outcome(cause=Cause.FAILURE, failure=found.failure or failure), None
        else:
            yield on_patches(task, level), None


def _with_fades(task: Task, near: Approximant | None) -> Iterator[tuple[Outcome, None]]:
    """A smooth model's last resort. A fade takes many nodes, but needs no strong drift back from the ends."""
    level = first_level(task, near)
    task = replace(task, region=clear_region(task.region, level.layout.box))
    yield refine(task, level, [Grids(task), Walls(task)]), None


def _by_one_series(task: Task, level: Level) -> Iterator[tuple[Outcome, warm.Memory | None]]:
    yield on_series(task, level, Series(task), Walls(task), None)
    if task.effort and task.effort.stopped_by:
        return
    assert isinstance(level.problem, NodalProblem)
    box = retreated(task, level.layout.box, Falloff(level.problem, level.u, task.region))
    if box != level.layout.box and (inner := _first_series(task, bared(covering(box, task.cover)), level.solved)):
        yield on_series(task, inner, Series(task), Walls(task), None)


def on_series(
    task: Task, level: Level, series: Series, walls: Walls, memory: warm.Memory | None
) -> tuple[Outcome, warm.Memory | None]:
    outcome = refine(task, level, [series, walls])
    return outcome, warm.remembered(task, [outcome.level, series.comparison, walls.inner], memory)


def on_patches(task: Task, level: Level) -> Outcome:
    return refine(task, level, [Patches(task), Walls(task), Blurs(task)])


def on_fixed_patches(task: Task, near: Approximant | None) -> Outcome:
    """A constraint needs patches, so a fixed grid gives the nodes on each, and a rough solve lays them out."""
    assert task.grid
    pilot = replace(task, grid=None, tol=task.tol or _PILOT_TOL)
    outcome, _ = solve_several(pilot, near, None)
    if outcome.estimate is None:
        return outcome
    layout = replace(outcome.estimate.best.layout, grid=task.grid)
    task = replace(task, region=outcome.estimate.region)
    task.check_memory(layout.nodes)
    level = solve_level(
        task, layout if layout.is_patched else replace(layout, box=faded(layout.box)), Start(outcome.estimate.best)
    )
    return refine(task, level, [FixedDegree(task), Walls(task), Blurs(task)])


def _error(task: Task, outcome: Outcome) -> float:
    if outcome.cause is None:
        return 0.0
    return min(sum(outcome.estimate.errors(task.system.ready_program)), 1e300) if outcome.estimate else np.inf


def _is_kinked(task: Task, problem: NodalProblem, u: Array) -> bool:
    if any(where.any() for where in problem.held.values()):
        return True
    return bool(task.system.switches) and is_kinked(problem, u, Falloff(problem, u, task.region), task.depth)


def _first_series(task: Task, box: Box, near: Approximant | None) -> Level | None:
    """A few nodes, which is all that most smooth models need for a start."""
    nodes = by_dimension(_FIRST_NODES, len(box)) - (len(box) > 3)
    grid = tuple(nodes if set(axis.ends) == {SOFT} else round(_MORE_AT_EDGES * nodes) for axis in box)
    task.report(f"box: {shown(box)}, on {show_grid(grid)} nodes")
    try:
        level = solve_level(
            task, Layout(box, grid), Start(near, accuracy=Accuracy(1e-7), may_be_crude=task.solver != "auto")
        )
    except Breakdown:
        if task.solver != "auto":
            raise
        return None
    level.problem.check_edges(level.u)
    if _may_be_singular(level):
        check_regular(level.problem, level.u)
    assert isinstance(level.problem, NodalProblem)
    return None if _is_kinked(task, level.problem, level.u) else level


def _may_be_singular(level: Level) -> bool:
    """A quick look with the factorization at hand, which spares a sound model a dense one."""
    problem, wave = level.problem, np.cos(np.arange(level.u.size) ** 2)
    sizes = np.abs(problem.residual(level.u + _NUDGE * wave * problem.scale(level.u))) / _NUDGE
    return not np.abs(level.linear.inverse(sizes) / problem.scale(level.u)).max() < _SUSPECT


def _series_from(task: Task, found: Survey) -> Level | None:
    if level := _first_series(task, bared(found.with_soft_walls()), found.solved):
        return level
    try:
        return first_from_survey(task, found)
    except Singular:
        raise
    except Breakdown:
        return None
