"""Solving on one box and one grid, which includes finding where any constraints bind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD
from chebeq._discrete.box import Box, artificial_walls, move_free_edges, set_walls
from chebeq._discrete.method import METHODS, Grid
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.problem import Breakdown, Problem, factorize
from chebeq._discrete.regimes import Partition, corrected, from_pattern
from chebeq._errors import InputError
from chebeq._model.program import Array
from chebeq._solve.newton import FULL, Runaway
from chebeq._solve.solvers import Builder, Start, solve_discrete
from chebeq._solve.task import Task


@dataclass(frozen=True, eq=False)
class Level:
    problem: Problem
    u: Array
    solved: Approximant
    build: Builder  # makes the same discrete problem for other parameters

    @property
    def grid(self) -> Grid:
        return self.solved.grid

    def perturbed(self) -> Approximant | None:
        """With one state, the solution after a typical rounding error in every equation: the worst of a few draws.

        Rounding there can move the whole solution at once, so that two grids may agree by chance.
        """
        if len(self.grid) > 1 or not isinstance(matrix := self.problem.jacobian(self.u), np.ndarray):
            return None
        inverse, size = factorize(matrix), np.abs(matrix) @ np.abs(self.u) * np.finfo(float).eps
        moves = [inverse(size * signs) for signs in np.random.default_rng(0).choice([-1, 1], (4, self.u.size))]
        return self.problem.approximant(self.u + max(moves, key=lambda move: float(np.abs(move).sum())))


@dataclass(frozen=True, eq=False)
class Trail:
    """What a solve leaves in memory to speed up the next one at nearby parameters."""

    levels: tuple[Level, ...]  # the coarser, the best and any inner one, with their preconditioners
    parameters: Mapping[str, Any]
    step: Sequence[float] = ()  # how the parameters moved to get here
    before: Approximant | None = None  # the coarser solution before that move


def solve_level(task: Task, box: Box, grid: Grid, start: Start) -> Level:
    if task.method.extrapolates:
        return _extrapolated(task, box, grid, start)
    if not (task.method.splits and (task.system.constraints or task.system.free_edges)):
        return _whole(task, box, grid, start)[0]
    if start.near is not None and (partition := Partition.of(start.near)):
        try:
            return _split(task, box, grid, start.near, partition)
        except Breakdown:
            if not task.system.constraints and not start.patient:
                raise
    task, unsplit = replace(task, solver="auto"), Partition((), (frozenset(),))
    if task.system.constraints:
        # Upwind differences find where constraints bind more surely than one polynomial.
        rough, walled = replace(task, method=METHODS["fd"]), set_walls(box, artificial_walls(box), HARD)
        try:
            whole, partition = _whole(rough, walled, (4 * grid[0],), Start(start.near))
            return _split(task, box, grid, whole.solved, partition)
        except Runaway:
            raise
        except (Breakdown, InputError):
            pass
    failure = Breakdown()
    for share in (1, 0.5, 2, 0.25) if task.system.free_edges else (1,):
        try:
            whole, partition = _whole(task, move_free_edges(task.system, box, share), grid, Start(patient=True))
            return _split(task, box, grid, whole.solved, partition or unsplit)
        except Breakdown as error:
            failure = error if share == 1 else failure
    raise failure


def _extrapolated(task: Task, box: Box, grid: Grid, start: Start) -> Level:
    """Richardson's combination of a first-order solution with the one on half as many intervals."""
    half = tuple(max(3, n // 2 + 1) for n in grid)
    coarse = _whole(task, box, half, start)[0]
    fine = _whole(task, box, grid, replace(start, near=coarse.solved))[0]
    ratio = max(np.mean((np.array(grid) - 1) / (np.array(half) - 1)), 1.5)
    u = fine.u + (fine.u - fine.problem.start(coarse.solved)) / (ratio - 1)
    return replace(fine, u=u, solved=replace(fine.problem.approximant(u), boundaries=fine.solved.boundaries))


def _whole(task: Task, box: Box, grid: Grid, start: Start) -> tuple[Level, Partition | None]:
    """Solve without splitting. A constraint is then min(slack, multiplier) = 0 at each node."""
    system = task.system
    if system.constraints:  # the set where they bind may cycle from a good start too
        start = replace(start, patient=True, accuracy=FULL)
    build = partial(task.method.discretize, box=box, grid=grid)
    problem, u = solve_discrete(task, build, start)
    solved, partition = problem.approximant(u), None
    if system.constraints and len(box) == 1:
        assert isinstance(problem, NodalProblem)
        pairs = [system.equations[name] for name in system.constraints]
        binds = problem.evaluate([pair.slack < pair.residual for pair in pairs if pair.slack is not None], u) > 0
        nodes = problem.points.s[0]
        # The end nodes may hold boundary rows in place of the constraint, and far tails round to the edge.
        telling = np.flatnonzero(np.abs(nodes - np.array(box[0].bounds)[:, None]).min(axis=0) > 1e-9 * np.ptp(nodes))
        partition = from_pattern(system, nodes[telling], binds[:, telling])
        solved = replace(solved, boundaries=partition.boundaries(system))
    return Level(problem, u, solved, build), partition


def _split(task: Task, box: Box, grid: Grid, start: Approximant, partition: Partition | None) -> Level:
    """Solve for the split points along with the functions, until the signs on all sides are right."""
    for _ in range(6):
        assert partition is not None
        ends = list(box[0].bounds)
        for _, side in task.system.free_edges:
            ends[side] = start.axes[0].bounds[side]
        # A wall that moves in may pass a split.
        first, last = np.searchsorted(partition.splits, ends)
        breaks, regimes = [ends[0], *partition.splits[first:last], ends[1]], partition.regimes[first : last + 1]
        build = partial(Piecewise, axis=box[0], n=grid[0], basis=task.method.basis, breaks=breaks, regimes=regimes)
        problem, u = solve_discrete(task, build, Start(start))
        solved = problem.approximant(u)
        partition, start = corrected(task.system, solved, start), solved
        if partition is None:
            return Level(problem, u, solved, build)
    raise Breakdown("no split of the domain kept every slack and multiplier non-negative")
