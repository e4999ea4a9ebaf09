"""A level: one layout, solved."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.problem import Breakdown, Linear, Problem
from chebeq._model.program import Array
from chebeq._solve.newton import FULL
from chebeq._solve.solvers import Start, solve_discrete
from chebeq._solve.survey import partition_of
from chebeq._solve.task import Task

_DRAWS = 4  # of rounding errors, of which the worst counts


@dataclass(frozen=True, eq=False)
class Level:
    problem: Problem
    u: Array
    solved: Approximant
    asked: Layout  # with the free boundaries where they started, which the vector refers to
    coarser: tuple[Level, ...] = ()  # up to two that led here on the same box, the nearest first
    origin: Approximant | None = None  # what the first on this box started from, if that was not the guess

    @property
    def layout(self) -> Layout:
        return self.solved.layout

    @property
    def grid(self) -> Grid:
        return self.solved.grid

    @cached_property
    def linear(self) -> Linear:
        return self.problem.latest_linear or self.problem.linearize(self.u)

    @cached_property
    def noise(self) -> list[Array]:
        """How the vector moves under typical rounding errors in every equation, the largest move first."""
        random, scale = np.random.default_rng(0), self.problem.scale(self.u)
        draws = self.problem.rounding(self.u, random, _DRAWS)
        moves = [self.linear.inverse(np.where(np.isfinite(rows), rows, 0)) for rows in draws]
        return sorted(moves, key=lambda move: -float(np.abs(move / scale).sum()))


@dataclass(frozen=True, eq=False)
class Step:
    """The next layout to solve, and what to try if that fails."""

    layout: Layout
    start: Start = field(default_factory=Start)
    follows: Level | None = None  # the coarser level on the same box, if this one is to be compared with it
    otherwise: Step | None = None


def take(task: Task, step: Step) -> Level:
    try:
        level = solve_level(task, step.layout, step.start)
    except Breakdown:
        if step.otherwise is None:
            raise
        return take(task, step.otherwise)
    if step.follows is None:
        return replace(level, origin=step.start.near)
    coarser = replace(step.follows, coarser=()), *step.follows.coarser[:1]
    return replace(level, coarser=coarser, origin=step.follows.origin)


def solve_level(task: Task, layout: Layout, start: Start) -> Level:
    if task.method.extrapolates:
        return _extrapolated(task, layout, start)
    return _solved(task, layout, start)


def _solved(task: Task, layout: Layout, start: Start) -> Level:
    system = task.system
    if system.constraints and not (
        layout.zones or task.is_adaptive
    ):  # the set where they bind may cycle from a good start too
        start = replace(start, may_be_crude=True, accuracy=FULL)
    problem, u = solve_discrete(task, layout, start)
    solved = problem.approximant(u)
    if system.constraints and isinstance(problem, UpwindDifferences) and len(layout.box) == 1:
        solved = replace(solved, boundaries=partition_of(problem, u).boundaries(system))
    return Level(problem, u, solved, layout)


def _extrapolated(task: Task, layout: Layout, start: Start) -> Level:
    """Richardson's combination of a first-order solution with the one on half as many intervals."""
    half = tuple(max(3, n // 2 + 1) for n in layout.grid)
    coarse = _solved(task, replace(layout, grid=half), start)
    fine = _solved(task, layout, replace(start, near=coarse.solved))
    ratio = max(np.mean((np.array(layout.grid) - 1) / (np.array(half) - 1)), 1.5)
    u = fine.u + (fine.u - fine.problem.start(coarse.solved)) / (ratio - 1)
    return replace(fine, u=u, solved=replace(fine.problem.approximant(u), boundaries=fine.solved.boundaries))
