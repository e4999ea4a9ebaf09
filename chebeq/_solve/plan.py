"""A whole solve, from the survey or from a nearby solution, with the sources of error that its layout has."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE
from chebeq._discrete.box import Box
from chebeq._discrete.method import METHODS
from chebeq._discrete.problem import Breakdown, Exhausted
from chebeq._measure.degree import Degree
from chebeq._measure.ends import Ends
from chebeq._measure.estimate import Estimate
from chebeq._measure.grids import Grids
from chebeq._measure.rounding import Rounding
from chebeq._measure.segments import Segments
from chebeq._measure.series import Series
from chebeq._measure.source import Cause
from chebeq._measure.walls import Walls
from chebeq._solve import warm
from chebeq._solve.balance import balanced
from chebeq._solve.far_payoffs import with_far_payoffs
from chebeq._solve.landings import with_landings
from chebeq._solve.lay_out import trimmed_region
from chebeq._solve.level import Level, solve_level
from chebeq._solve.outcome import Outcome
from chebeq._solve.refine import refine, repaired
from chebeq._solve.singular_edges import clear_region
from chebeq._solve.solvers import Start
from chebeq._solve.start import first_level, least_box
from chebeq._solve.task import Task
from chebeq._solve.tensor_plan import on_fixed_patches, on_patches, on_series, solve_several


def solve_task(task: Task, previous: Estimate | None, memory: warm.Memory | None) -> tuple[Outcome, warm.Memory | None]:
    """A start is a hint, so a bad one must not lose a solution that a cold start finds."""
    if task.system.constraints:
        task = replace(task, system=balanced(task.system))
    task = with_landings(with_far_payoffs(task))
    if previous is None:
        return _cold(task, None, None)
    box = warm.reusable_box(task, previous)
    if box and warm.can_repeat(task, previous):
        outcome, kept = _repeated(task.afresh(), previous, memory)
        if outcome.cause is None:
            return outcome, kept
    if task.system.priced:
        box = previous.best.axes  # a claim must cover the domain of the solution that prices it
        if len(box) == 1:
            task = replace(task, cover=dict(zip(task.system.states, previous.domain, strict=True)))
    outcome, kept = _cold(
        task,
        previous.best,
        None if previous.best.layout.is_patched else box and tuple(replace(axis, cluster=(0.0, 0.0)) for axis in box),
    )
    return _cold(task, None, None) if outcome.estimate is None and not task.system.priced else (outcome, kept)


def _cold(task: Task, near: Approximant | None, box: Box | None) -> tuple[Outcome, warm.Memory | None]:
    task = task.afresh()
    try:
        if task.is_adaptive:
            return solve_several(task, near, box)
        if len(task.system.states) > 1 and task.system.constraints and task.method.order is None:
            return on_fixed_patches(task, near), None
        level = first_level(task, near, box)
        task = replace(task, region=trimmed_region(task.region, level.layout))
        if len(level.layout.box) > 1:
            task = replace(task, region=clear_region(task.region, level.layout.box))
        if level.layout.zones:
            return _on_mesh(task, level, None)
    except Breakdown as failure:
        return Outcome(cause=Cause.FAILURE, failure=failure), None
    except Exhausted:
        return Outcome(cause=Cause.WORK), None
    return refine(task, level, [Grids(task), Walls(task)]), None


def _on_mesh(task: Task, level: Level, memory: warm.Memory | None) -> tuple[Outcome, warm.Memory | None]:
    """`level` has Chebyshev series. They lay out the mesh for another basis or a fixed degree too."""
    [least] = least_box(task)
    wanted = list(task.cover.get(least.name, task.region[0]))
    for side in (side for side in (0, 1) if least.ends[side] != EDGE):  # an edge that was found singular may be cut off
        wanted[side] = (min, max)[side](wanted[side], least.bounds[side])
    ends = Ends(task, (wanted[0], wanted[1]))
    if task.grid is None and task.method.order is None:
        segments = Segments(task, ends, warm.repeated_finer(level, memory))
        outcome = refine(task, level, [ends, segments, Rounding(task)])
        # Earlier vectors forecast the next only while the mesh stays as it is.
        return outcome, warm.remembered(
            task, [outcome.level, segments.comparison], memory if outcome.level is level else None
        )
    pilot = replace(task, method=METHODS["chebyshev"], tol=task.tol or task.method.default_tol)
    grid, found = task.grid or task.method.first_grid(task.system, level.layout.box), None
    if task.grid and len(level.layout.segments) == 1:  # a fixed grid stays one series if that has a solution
        with suppress(Breakdown):
            found = solve_level(task, replace(level.layout, grid=grid), Start(level.solved))
    if found is None:
        level = repaired(pilot, level, [ends, Segments(pilot, ends)])
        found = solve_level(task, replace(level.layout, grid=grid), Start(level.solved))
    ends.stay()
    return refine(task, found, [ends, Degree(task), Rounding(task)]), None


def _repeated(task: Task, previous: Estimate, memory: warm.Memory | None) -> tuple[Outcome, warm.Memory | None]:
    """Take up the layout that served the nearby problem."""
    try:
        if (layout := previous.best.layout).zones:
            level = warm.repeated_mesh(task, previous, memory)
            return _on_mesh(replace(task, region=trimmed_region(task.region, layout)), level, memory)
        if layout.is_patched:
            return on_patches(task, solve_level(task, layout, Start(previous.best))), None
        level, comparison, inner = warm.repeated_grids(task, previous, memory)
    except (Breakdown, Exhausted):
        return Outcome(cause=Cause.FAILURE), None
    return on_series(task, level, Series(task, comparison), Walls(task, inner), memory)
