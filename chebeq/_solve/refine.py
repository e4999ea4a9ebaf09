"""Refining the grid and moving the walls until the error bar meets the tolerance."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import Box, artificial_walls, first_box, is_truncated, set_walls
from chebeq._discrete.method import Grid
from chebeq._discrete.problem import Breakdown, Effort, Exhausted
from chebeq._model.system import Side
from chebeq._solve.estimate import Estimate
from chebeq._solve.grids import affordable, checking_grid, next_grid, planned_grids, why_last
from chebeq._solve.layers import flat_at_walls
from chebeq._solve.level import Level, Trail, solve_level
from chebeq._solve.newton import REFINING, Runaway
from chebeq._solve.outcome import Outcome
from chebeq._solve.singular import Singular, check_regular
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task, show_grid
from chebeq._solve.wall_effect import wall_effect
from chebeq._solve.walls import Walls

_BOXES = 30
_KEPT_VALUES = 20_000  # larger discrete problems are not kept in memory for warm starts
_PATIENT_VALUES = 6000  # the slow ways to start are not tried on more values than this
_HEADROOM = 0.8  # the share of the tolerance that resolution may take


@dataclass
class _MoveWalls(Exception):
    box: Box
    sides: list[Side]
    restart: Level  # where to take up the series of grids again
    leaking: bool = False
    excess: float = np.inf  # their effect over the tolerance


def starting_box(task: Task) -> Box:
    digits = -np.log10(max(task.tol or task.method.default_tol, 1e-12))
    return first_box(task.system, task.domain, task.covered, max(2, 0.5 + 0.48 * digits), task.method.wall)


def _has(box: Box, kind: str) -> bool:
    return any(kind in axis.ends for axis in box)


class Refinement:
    def __init__(self, task: Task) -> None:
        self.task, self.method, self.outputs = replace(task, effort=Effort()), task.method, task.system.ready_program
        self.best = Outcome(None)

    def run(self, start: Approximant | None = None, box: Box | None = None, grid: Grid | None = None) -> Outcome:
        """`start` solves a nearby problem. `box` and `grid` are the ones to begin with."""
        walls, failure = Walls(box or starting_box(self.task), self.method.wall), None
        for _ in range(_BOXES):
            ranges = (f"{axis.name} in [{axis.bounds[0]:.4g}, {axis.bounds[1]:.4g}]" for axis in walls.box)
            self.task.report(f"box: {', '.join(ranges)}")
            try:
                return self._refine(walls.box, start, grid)
            except _MoveWalls as request:
                start, grid, failure = request.restart.solved, request.restart.grid, None
                walls.move_out(request.box, request.sides, request.leaking, request.excess)
            except Exhausted:
                failure = failure or Breakdown(
                    "the limit on work was reached" if self.best.estimate else "no way of starting converged"
                )
                return replace(self.best, shortfall="breakdown", failure=failure)
            except Breakdown as error:
                failure = failure if isinstance(failure, Runaway) else error
                if not walls.retry(isinstance(failure, Runaway)):
                    return replace(self.best, shortfall="breakdown", failure=failure)
        return replace(self.best, shortfall="walls", failure=failure)

    def _refine(self, box: Box, start: Approximant | None, resume: Grid | None) -> Outcome:
        task, tol, planned = self.task, self.task.tol or 0, planned_grids(self.task, box, resume)
        levels: list[Level] = []  # the last three
        errors: list[float] = []
        grid, failures, look_below = planned.pop(0), 0, 1e-5
        while True:
            try:
                level = self._next(box, grid, levels[-1]) if levels else self._first(box, grid, start)
            except Breakdown as error:
                # A grid may be too coarse to have a solution, or the last solution may have been an artefact.
                failures, levels, errors = failures + 1, [], []
                grid = self._after_failure(error, failures, grid, planned, hasty=bool(resume) or _has(box, SOFT))
                continue
            if len(levels) == 1 and self.method.wall == SOFT:
                box, level = self._softened(box, level)
            levels = [*levels[-2:], level]
            if len(levels) >= 2 and (leaking := level.problem.leaking_walls()):
                raise _MoveWalls(box, leaking, levels[0], leaking=True)
            last = task.grid is not None and not planned
            if len(levels) == 3 or last:
                estimate, resolution = self._estimate(levels, last)
                errors.append(resolution)
                task.report(f"  {show_grid(grid)} nodes: resolution error {resolution:.1e}")
                shortfall = "" if task.grid else why_last(task, level.solved, errors)
                if resolution <= min(errors):
                    sharpest = estimate, levels
                elif shortfall:  # finer grids only added rounding
                    estimate, levels = sharpest
                done = last or bool(shortfall) or (not task.grid and resolution <= _HEADROOM * tol)
                # Look at the walls early too, to waste no fine grids on a box that will not do.
                if done or 1e3 * tol < resolution < look_below or (not self.method.order and _has(box, HARD)):
                    outcome, look_below = self._with_walls(estimate, levels, box), 1e-3 * resolution
                    if done and (task.tol is None or outcome.error <= tol):
                        return outcome
                    if last or shortfall:
                        return replace(self.best, shortfall=shortfall or "limit")
            grid = planned.pop(0) if planned else next_grid(task, level.solved, errors)
            box = self.method.adapt(box, level.problem.layers(), grid)

    def _first(self, box: Box, grid: Grid, start: Approximant | None) -> Level:
        task = self.task
        # Soft walls may be what fails, so the slow ways wait for reflecting ones.
        small = bool(self.method.order) or prod(grid) * len(task.system.equations) <= _PATIENT_VALUES
        try:
            level = solve_level(task, box, grid, Start(start, task.solver != "auto" or (small and not _has(box, SOFT))))
        except Runaway:
            raise
        except Breakdown:
            problem = self.method.discretize(task.system, box, grid)
            u = problem.start(start)
            problem.check_edges(u)
            check_regular(problem, u)
            raise
        level.problem.check_edges(level.u)
        if self.best.estimate is None:
            check_regular(level.problem, level.u)
        return level

    def _next(self, box: Box, grid: Grid, last: Level) -> Level:
        return solve_level(self.task, box, grid, Start(last.solved, accuracy=REFINING))

    def _after_failure(self, error: Breakdown, failures: int, grid: Grid, planned: list[Grid], hasty: bool) -> Grid:
        """The grid to start afresh on. It raises the error if this box has had its chances."""
        task, finer = self.task, tuple(round(n * self.method.growth) for n in grid)
        spent = not planned if task.grid else failures >= (2 if hasty else 4) or not affordable(task, finer)
        if spent or task.solver == "explicit" or (isinstance(error, Runaway | Singular) and failures >= 2):
            raise error
        return planned.pop(0) if planned else finer

    def _softened(self, box: Box, level: Level) -> tuple[Box, Level]:
        """Reflecting walls have boundary layers, so keep only those that cannot be soft."""
        for side in artificial_walls(box):
            if box[side[0]].ends[side[1]] == HARD:
                with suppress(Breakdown):
                    softer = self._next(set_walls(box, [side], SOFT), level.grid, level)
                    if side not in softer.problem.leaking_walls():
                        box, level = set_walls(box, [side], SOFT), softer
        return box, level

    def _estimate(self, levels: list[Level], last: bool) -> tuple[Estimate, float]:
        """The estimate without the walls, and its error. One that may be the answer is checked on a finer grid."""
        task, level = self.task, levels[-1]
        coarser = tuple(earlier.solved for earlier in levels[-2::-1])
        carry = self.method.growth**-self.method.order if self.method.order else 0.0
        estimate = Estimate(
            level.solved, coarser, task.region, self.method.safety, perturbed=level.perturbed(), carry=carry
        )
        if last or (not task.grid and estimate.errors(self.outputs)[0] <= (task.tol or 0)):
            estimate = replace(estimate, perturbed=estimate.perturbed or flat_at_walls(task, level))
            grid = checking_grid(task, level.grid) or (() if coarser else tuple(n + 2 for n in level.grid))
            if grid:
                box = self.method.adapt(level.solved.axes, level.problem.layers(), grid)
                finer = solve_level(replace(task, solver="auto"), box, grid, Start(level.solved, last)).solved
                estimate = replace(estimate, coarser=coarser or (finer,), finer=finer)
        return estimate, estimate.errors(self.outputs)[0]

    def _with_walls(self, estimate: Estimate, levels: list[Level], box: Box) -> Outcome:
        """Add the effect of the walls, or ask for them to move."""
        task, kept, moving = self.task, levels[-2:], list[Side]()
        if is_truncated(box):
            try:
                found, moving = wall_effect(task, estimate, levels[-1])
            except Breakdown:
                if not artificial_walls(box):
                    raise
                raise _MoveWalls(box, artificial_walls(box), levels[0]) from None
            estimate, kept = found.estimate, [*kept, found.inner]
        resolution, effect = estimate.errors(self.outputs)
        outcome = Outcome(estimate, resolution + effect)
        if self.best.estimate is None or outcome.error < self.best.error:
            self.best = outcome
        if moving:
            raise _MoveWalls(box, moving, levels[0], excess=effect / (task.tol or max(resolution, 1e-11)))
        small = len(levels) > 1 and levels[-1].u.size <= _KEPT_VALUES
        return replace(outcome, trail=Trail(tuple(kept), task.system.parameters) if small else None)
