"""A whole solve, from the survey or from a nearby solution, with the sources of error that its layout has."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE
from chebeq._discrete.box import Box
from chebeq._discrete.method import METHODS
from chebeq._discrete.problem import Breakdown, Effort, Exhausted
from chebeq._measure.degree import Degree
from chebeq._measure.ends import Ends
from chebeq._measure.estimate import Estimate
from chebeq._measure.grids import Grids
from chebeq._measure.rounding import Rounding
from chebeq._measure.segments import Segments, degree_for
from chebeq._measure.source import Cause
from chebeq._measure.walls import Walls
from chebeq._solve import warm
from chebeq._solve.far_payoffs import with_far_payoffs
from chebeq._solve.lay_out import trimmed_region
from chebeq._solve.level import Level, solve_level
from chebeq._solve.outcome import Outcome
from chebeq._solve.refine import refine, repaired
from chebeq._solve.solvers import Start
from chebeq._solve.start import first_level, least_box
from chebeq._solve.task import Task


def solve_task(task: Task, previous: Estimate | None, memory: warm.Memory | None) -> tuple[Outcome, warm.Memory | None]:
    """A start is a hint, so a bad one must not lose a solution that a cold start finds."""
    task = with_far_payoffs(task)
    if previous is None:
        return _cold(task, None, None)
    box = warm.reusable_box(task, previous)
    if box and warm.can_repeat(task, previous):
        outcome, kept = _repeated(replace(task, effort=Effort()), previous, memory)
        if outcome.cause is None:
            return outcome, kept
    if task.system.priced:
        box = previous.best.axes  # a claim must cover the domain of the solution that prices it
        if len(box) == 1:
            task = replace(task, cover=dict(zip(task.system.states, previous.domain, strict=True)))
    outcome, kept = _cold(task, previous.best, box and tuple(replace(axis, cluster=(0.0, 0.0)) for axis in box))
    return _cold(task, None, None) if outcome.estimate is None and not task.system.priced else (outcome, kept)


def _cold(task: Task, near: Approximant | None, box: Box | None) -> tuple[Outcome, warm.Memory | None]:
    task = replace(task, effort=Effort())
    try:
        level = first_level(task, near, box)
        task = replace(task, region=trimmed_region(task.region, level.layout))
        if level.layout.zones:
            return _on_mesh(task, level), None
    except Breakdown as failure:
        return Outcome(cause=Cause.FAILURE, failure=failure), None
    except Exhausted:
        return Outcome(cause=Cause.WORK), None
    walls = Walls(task)
    outcome = refine(task, level, [Grids(task), walls])
    return outcome, warm.remembered(task, outcome.level, walls.inner)


def _on_mesh(task: Task, level: Level) -> Outcome:
    """`level` has Chebyshev series. They lay out the mesh for another basis or a fixed degree too."""
    [least] = least_box(task)
    wanted = list(task.cover.get(least.name, task.region[0]))
    for side in (side for side in (0, 1) if least.ends[side] != EDGE):  # an edge that was found singular may be cut off
        wanted[side] = (min, max)[side](wanted[side], least.bounds[side])
    ends = Ends(task, (wanted[0], wanted[1]))
    if task.grid is None and task.method.order is None:
        return refine(task, level, [ends, Segments(task, ends), Rounding(task)])
    pilot = replace(task, method=METHODS["chebyshev"], tol=task.tol or task.method.default_tol)
    grid, found = task.grid or task.method.first_grid(task.system, level.layout.box), None
    if task.grid and len(level.layout.segments) == 1:  # a fixed grid stays one series if that has a solution
        with suppress(Breakdown):
            found = solve_level(task, replace(level.layout, grid=grid), Start(level.solved))
    if found is None:
        level = repaired(pilot, level, [ends, Segments(pilot, ends)])
        found = solve_level(task, replace(level.layout, grid=grid), Start(level.solved))
    ends.stay()
    return refine(task, found, [ends, Degree(task), Rounding(task)])


def _repeated(task: Task, previous: Estimate, memory: warm.Memory | None) -> tuple[Outcome, warm.Memory | None]:
    """Take up the layout that served the nearby problem."""
    try:
        if (layout := previous.best.layout).zones:
            level = solve_level(task, replace(layout, grid=(degree_for(task.tol or 0),)), Start(previous.best))
            return _on_mesh(replace(task, region=trimmed_region(task.region, layout)), level), None
        level, inner = warm.repeated_grids(task, previous, memory)
    except (Breakdown, Exhausted):
        return Outcome(cause=Cause.FAILURE), None
    walls = Walls(task, inner)
    outcome = refine(task, level, [Grids(task, enough=1), walls])
    return outcome, warm.remembered(task, outcome.level, walls.inner, memory)
