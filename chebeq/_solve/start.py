"""The first level of a solve: survey, lay out, and solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import SOFT
from chebeq._discrete.bare_ends import faded
from chebeq._discrete.box import (
    INNER_SHARE,
    Box,
    artificial_walls,
    covering,
    first_box,
    move_free_edges,
    move_walls,
    shown,
)
from chebeq._discrete.layout import Layout
from chebeq._discrete.method import METHODS
from chebeq._discrete.problem import Breakdown
from chebeq._measure.grids import next_after, planned_grids
from chebeq._measure.segments import degree_for
from chebeq._model.program import Array
from chebeq._solve import several_states
from chebeq._solve.lay_out import boxed, fitted_to, meshed
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Runaway
from chebeq._solve.several_states import WIDER
from chebeq._solve.singular import Singular, check_regular
from chebeq._solve.singular_edges import adapted_to, singular_edges
from chebeq._solve.solvers import Start
from chebeq._solve.survey import NODES, survey
from chebeq._solve.task import Task

_LOW_DEGREE = 9
_FINER_SURVEY = 4
_FREE_EDGE_GUESSES = (0.5, 2.0, 0.25)  # other distances to try a free edge at, beside the model's guess


def _plain_box(task: Task) -> Box:
    """The artificial ends stand about as many half-widths of the typical range out as a normal tail needs."""
    return first_box(task.system, task.domain, task.region, max(2, 0.5 + 0.48 * task.digits), task.method.wall)


def starting_box(task: Task) -> Box:
    """The first box for one tensor series."""
    box = _plain_box(task)
    if len(box) > 1:
        box = adapted_to(box, singular_edges(task.system, box), task.region, task.method.wall)
    return covering(box, task.cover)


def least_box(task: Task) -> Box:
    """What a one-state solution covers at the least."""
    box = _plain_box(task)
    return move_walls(box, artificial_walls(box), INNER_SHARE)


def first_level(task: Task, near: Approximant | None, box: Box | None = None) -> Level:
    """`near` solves a related problem, and `box` is where to begin with several states."""
    if len(task.system.states) > 1:
        return _several_states(task, near, faded(box or starting_box(task)))
    failure: Breakdown | None = None
    for own, nodes in _surveys(task, least_box(task) if near else covering(least_box(task), task.cover)):
        if isinstance(failure, Runaway):
            own = move_walls(own, artificial_walls(own), WIDER)
        task.report(f"survey: {shown(own)}")
        found = survey(task, own, near, nodes)
        try:
            if task.method.splits:
                # The mesh is laid out with Chebyshev series, whose terms tell where it must be finer.
                pilot = replace(task, method=METHODS["chebyshev"])
                layout, fit = meshed(found, degree_for(task.tol or task.method.default_tol)), None
                # A fixed grid is one series if it can be.
                if not (task.grid and failure is None) and found.failure is None:
                    layout, fit = fitted_to(found, layout, task.system)
                return _first_on_mesh(pilot, layout, found.solved, fit)
            return _first_grid(
                task, boxed(found, _plain_box(task), task.cover), Start(found.solved, may_be_crude=not found.failure)
            )
        except Breakdown as error:
            if not (isinstance(failure, Runaway) and found.failure):  # only a survey that comes to rest overturns that
                failure = found.failure or failure or error
            if task.solver == "explicit":
                break
    assert failure is not None
    raise failure


def _first_on_mesh(task: Task, layout: Layout, rough: Approximant, fit: Array | None) -> Level:
    """A high degree magnifies the survey's errors in the derivatives, so a low one may have to come first."""
    try:
        return solve_level(task, layout, Start(rough, is_first=True, vector=fit))
    except Breakdown:
        low = solve_level(task, replace(layout, grid=(_LOW_DEGREE,)), Start(rough))
        return solve_level(task, replace(low.layout, grid=layout.grid), Start(low.solved))


def _surveys(task: Task, box: Box) -> Iterator[tuple[Box, int]]:
    yield box, NODES
    for share in _FREE_EDGE_GUESSES if task.system.free_edges else ():
        yield move_free_edges(task.system, box, share), NODES
    yield box, _FINER_SURVEY * (NODES - 1) + 1


def _first_grid(task: Task, layout: Layout, start: Start, tries: int = 3) -> Level:
    """A grid may be too coarse to have a solution, so a few are tried."""
    task.report(f"box: {shown(layout.box)}")
    layout = replace(layout, grid=planned_grids(task, task.method.first_grid(task.system, layout.box))[0])
    while True:
        try:
            level = solve_level(task, layout, replace(start, is_first=start.near is None))
        except Breakdown as error:
            tries, finer = tries - 1, next_after(task, layout)
            if (
                finer is None
                or task.solver == "explicit"
                or (tries <= 0 and not task.grid)
                or isinstance(error, Singular)
            ):
                raise
            # Only grids that are compared with each other need their intervals in proportion.
            from_guess = start.near is None and not task.grid
            larger = tuple(round(n * task.method.growth) for n in layout.grid)
            layout = replace(finer, grid=larger) if from_guess else finer
        else:
            level.problem.check_edges(level.u)
            if len(layout.box) > 1:  # with one state, the survey has looked
                check_regular(level.problem, level.u)
            return level


def _several_states(task: Task, near: Approximant | None, box: Box) -> Level:
    """A smooth model that Newton's method solves at once needs no survey."""
    if not task.system.constraints:
        try:
            return _first_grid(task, Layout(box, ()), Start(near, may_be_crude=task.solver != "auto"), tries=2)
        except Singular:
            raise
        except Breakdown:
            if task.solver != "auto":
                raise
    return first_from_survey(task, several_states.survey(task, box, near))


def first_from_survey(task: Task, found: several_states.Survey) -> Level:
    """With the box that the survey calls for, and then with the one that it was made on."""
    if found.failure:
        raise found.failure
    rough = tuple(replace(axis, cluster=(0.0, 0.0), focus=None) for axis in found.problem.box)
    *first, last = dict.fromkeys([found.with_soft_walls() if task.method.wall == SOFT else found.box, rough])
    for box in first:
        with suppress(Breakdown):
            return _first_grid(
                task, Layout(box, ()), Start(found.solved, may_be_crude=all(SOFT not in a.ends for a in box))
            )
    return _first_grid(task, Layout(last, ()), Start(found.solved, may_be_crude=True))
