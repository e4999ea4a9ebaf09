"""Refining the grid and moving the walls until the error bar meets the tolerance."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import INNER_SHARE, Box, artificial_walls, first_box, inner_box, is_truncated, set_walls
from chebeq._discrete.method import Grid
from chebeq._discrete.problem import Breakdown, Effort, Exhausted
from chebeq._model.system import Side
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import Level, Trail, solve_level
from chebeq._solve.newton import REFINING, Accuracy, Runaway
from chebeq._solve.singular import Singular, check_regular
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task, show_grid
from chebeq._solve.walls import Walls

_NEGLIGIBLE_WALLS = 2e-12  # as small as rounding lets their effect be measured
_BOXES = 30
_KEPT_VALUES = 20_000  # larger discrete problems are not kept in memory for warm starts
_PATIENT_VALUES = 6000  # the slow ways to start are not tried on more values than this
_MOST_WORK = 300_000  # nodes × unknowns^1.5, which bounds the time spent on a tolerance that is out of reach
_HEADROOM = 0.8  # the share of the tolerance that resolution may take


@dataclass(frozen=True)
class Outcome:
    """The best that was found, and why it falls short if it does: "rounding", "limit", "walls" or "breakdown"."""

    estimate: Estimate | None
    error: float = np.inf
    shortfall: str = ""
    failure: Breakdown | None = None
    trail: Trail | None = None


@dataclass
class _MoveWalls(Exception):
    box: Box
    sides: list[Side]
    leaking: bool
    restart: Level  # where to take up the series of grids again
    excess: float = np.inf


def starting_box(task: Task) -> Box:
    digits = -np.log10(max(task.tol or task.method.default_tol, 1e-12))
    return first_box(task.system, task.domain, task.region, max(2, 0.5 + 0.48 * digits), task.method.wall)


class Refinement:
    def __init__(self, task: Task) -> None:
        self.task, self.method = replace(task, effort=Effort()), task.method
        self.outputs = task.system.program(task.system.ready_outputs.values())
        self.best = Outcome(None)

    def run(self, start: Approximant | None = None, box: Box | None = None) -> Outcome:
        """`start` solves a nearby problem, and `box` holds walls to begin with."""
        walls, grid, failure = Walls(box or starting_box(self.task)), None, None
        for _ in range(_BOXES):
            self.task.report(
                "box: " + ", ".join(f"{a.name} in [{a.bounds[0]:.4g}, {a.bounds[1]:.4g}]" for a in walls.box)
            )
            try:
                return self._refine(walls.box, start, grid)
            except _MoveWalls as request:
                start, grid, failure = request.restart.solved, request.restart.grid, None
                if not request.leaking:
                    walls.matter()
                walls.move_out(request.box, request.sides, request.leaking, request.excess)
            except Exhausted:
                failure = failure or Breakdown("no way of starting converged")
                return replace(self.best, shortfall="breakdown", failure=failure)
            except Breakdown as error:
                failure = failure if isinstance(failure, Runaway) else error
                if not walls.retry(isinstance(failure, Runaway)):
                    return replace(self.best, shortfall="breakdown", failure=failure)
        return replace(self.best, shortfall="walls", failure=failure)

    def _planned_grids(self, box: Box, resume: Grid | None) -> list[Grid]:
        """The way up to a fixed grid, or the first of an open-ended series."""
        first = resume or self.method.first_grid(self.task.system, box)
        if self.task.grid is None:
            return [first]
        grids = [self.task.grid]
        while len(grids) < 3 or prod(grids[0]) > prod(first) * 1.4 ** len(first):
            if (coarser := self.method.coarser(grids[0])) == grids[0]:
                break
            grids.insert(0, coarser)
        return grids

    def _refine(self, box: Box, start: Approximant | None, resume: Grid | None) -> Outcome:
        task, planned = self.task, self._planned_grids(box, resume)
        levels: list[Level] = []
        errors: list[float] = []
        grid, failures, look_below = planned.pop(0), 0, 1e-5
        while True:
            try:
                level = self._next(box, grid, levels[-1]) if levels else self._first(box, grid, start)
            except Breakdown as error:
                # A grid may be too coarse to have a solution, or the last solution may have been an artefact.
                failures, levels, errors = failures + 1, [], []
                verdict = isinstance(error, Runaway | Singular) and failures >= 2
                patience = 2 if resume or any(SOFT in axis.ends for axis in box) else 4
                if verdict or task.solver == "explicit" or (not planned if task.grid else failures >= patience):
                    raise
                grid = planned.pop(0) if planned else tuple(round(n * self.method.growth) for n in grid)
                if not task.grid and not self._affordable(grid):
                    raise
                continue
            if len(levels) == 1 and self.method.wall == SOFT:
                box, level = self._softened(box, level)
            levels = [*levels[-2:], level]
            if len(levels) >= 2 and (leaking := level.problem.leaking_walls()):
                raise _MoveWalls(box, leaking, True, levels[0])
            last, resolution = task.grid is not None and not planned, np.inf
            if len(levels) == 3 or last:
                estimate = self._estimate(levels, last)
                resolution = estimate.errors(self.outputs)[0]
                errors.append(resolution)
                task.report(f"  {show_grid(grid)} nodes: resolution error {resolution:.1e}")
                shortfall = "" if task.grid else self._shortfall(errors, level)
                if resolution <= min(errors):
                    sharpest = estimate, levels
                elif shortfall:  # finer grids only added rounding
                    estimate, levels = sharpest
                done = last or bool(shortfall) or (not task.grid and resolution <= _HEADROOM * (task.tol or 0))
                # Look at the walls early too, to waste no fine grids on a box that will not do.
                early = 1e3 * (task.tol or 0) < resolution < look_below
                if done or early or (not self.method.order and any(HARD in axis.ends for axis in box)):
                    outcome, look_below = self._with_walls(estimate, levels, box), 1e-3 * resolution
                    self._keep(outcome)
                    if done and (task.tol is None or outcome.error <= task.tol):
                        return outcome
                    if last or shortfall:
                        return replace(self.best, shortfall=shortfall or "limit")
            grid = planned.pop(0) if planned else self.method.finer(level.solved, task.region, task.tol or 0)
            box = self.method.adapt(box, level.problem.layers(), grid)

    def _softened(self, box: Box, level: Level) -> tuple[Box, Level]:
        """Reflecting walls have boundary layers, so keep only those that cannot be soft."""
        for side in artificial_walls(box):
            if box[side[0]].ends[side[1]] == HARD:
                with suppress(Breakdown):
                    softer = self._next(set_walls(box, [side], SOFT), level.grid, level)
                    if side not in softer.problem.leaking_walls():
                        box, level = set_walls(box, [side], SOFT), softer
        return box, level

    def _trail(self, levels: list[Level], *inner: Level) -> Trail | None:
        small = len(levels) > 1 and levels[-1].u.size <= _KEPT_VALUES
        return Trail((*levels[-2:], *inner), self.task.system.parameters) if small else None

    def _keep(self, outcome: Outcome) -> None:
        if self.best.estimate is None or outcome.error < self.best.error:
            self.best = replace(outcome, trail=None)

    def _next(self, box: Box, grid: Grid, last: Level) -> Level:
        return solve_level(self.task, box, grid, Start(last.solved, accuracy=REFINING))

    def _first(self, box: Box, grid: Grid, start: Approximant | None) -> Level:
        task = self.task
        # Soft walls may be what fails, so the slow ways wait for reflecting ones.
        small = self.method.order or prod(grid) * len(task.system.equations) <= _PATIENT_VALUES
        patient = task.solver != "auto" or (small and not any(SOFT in axis.ends for axis in box))
        try:
            level = solve_level(task, box, grid, Start(start, bool(patient)))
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

    def _estimate(self, levels: list[Level], fixed: bool) -> Estimate:
        task, level = self.task, levels[-1]
        coarser = tuple(earlier.solved for earlier in levels[-2::-1])
        estimate = Estimate(level.solved, coarser, task.region, self.method.safety, perturbed=level.perturbed())
        if fixed and (len(coarser) < 2 or min(level.grid) <= 24):
            # Grids coarser than a very coarse one say little, so a finer one checks it too.
            grid = tuple(min(2 * n, max(n + 2, 24 if len(level.grid) > 2 else 48)) for n in level.grid)
            finer = solve_level(replace(task, solver="auto"), level.solved.axes, grid, Start(level.solved, True))
            estimate = replace(estimate, coarser=coarser or (finer.solved,), finer=finer.solved)
        return estimate

    def _shortfall(self, errors: list[float], level: Level) -> str:
        """Why this must be the last grid, if it must."""
        if (
            len(errors) > 2
            and min(errors) < 1e-7
            and min(errors[-2:]) > (0.5 if min(errors) < 1e-9 else 1) * min(errors[:-2])
        ):
            return "rounding"
        if len(errors) > 5 and min(errors[-4:]) > 0.5 * min(errors[:-4]):
            return "limit"
        return (
            "" if self._affordable(self.method.finer(level.solved, self.task.region, self.task.tol or 0)) else "limit"
        )

    def _affordable(self, grid: Grid) -> bool:
        task, dimensions = self.task, min(len(grid), 3)
        work = prod(grid) * len(task.system.equations) ** 1.5 * (4 if dimensions == 3 else 1)
        within_reach = max(grid) <= self.method.most_nodes[dimensions - 1] and work <= _MOST_WORK / self.method.cost
        return within_reach and task.memory(grid) <= task.max_memory

    def _with_walls(self, estimate: Estimate, levels: list[Level], box: Box) -> Outcome:
        """Add the effect of the walls, or ask for them to move if it is the larger part of the error."""
        task, walls, level = replace(self.task, solver="auto"), artificial_walls(box), levels[-1]
        if not is_truncated(box):
            return Outcome(estimate, sum(estimate.errors(self.outputs)), trail=self._trail(levels))

        start = Start(level.solved, accuracy=Accuracy.for_comparison(task.tol))

        def closer(sides: list[Side], share: float = INNER_SHARE) -> tuple[Outcome, float]:
            inner = solve_level(task, inner_box(box, sides, share), level.grid, start)
            complete = replace(estimate, inner=inner.solved)
            resolution, effect = complete.errors(self.outputs)
            return Outcome(complete, resolution + effect, trail=self._trail(levels, inner)), effect

        try:
            outcome, effect = closer(walls)
        except Breakdown:
            if not walls:
                raise
            raise _MoveWalls(box, walls, False, levels[0]) from None
        resolution = estimate.errors(self.outputs)[0]
        allowed = max((task.tol or 0) - resolution, resolution, _NEGLIGIBLE_WALLS * (1 if task.tol else 10))
        task.report(f"  walls' error {effect:.1e}")
        if walls and max(1e-6, resolution) < effect <= allowed and not self.method.order:
            # An effect that dies out slowly leaves more to come than the safety factor allows for.
            with suppress(Breakdown):
                if closer(walls, INNER_SHARE**2)[1] < 2.4 * effect:
                    self._keep(outcome)
                    raise _MoveWalls(box, walls, False, levels[0])
        if not walls or effect <= allowed:
            return outcome
        self._keep(outcome)
        share, last = INNER_SHARE, effect
        # If half the shift has a far smaller effect, the effect dies out fast, and half is comparison enough.
        for decay in (8, 3) if effect < 300 * allowed else ():
            try:
                outcome, smaller = closer(walls, share := (1 + share) / 2)
            except Breakdown:
                break
            if smaller > last / decay:
                break
            if (last := smaller) <= allowed:
                return outcome
            self._keep(outcome)
        effects = dict.fromkeys(walls, effect)
        for side in walls if len(walls) > 1 else []:
            with suppress(Breakdown):
                effects[side] = closer([side])[1]
        threshold = min(max(effects.values()), max(0.2 * allowed, 0.3 * resolution))
        raise _MoveWalls(
            box, [side for side in walls if effects[side] >= threshold], False, levels[0], effect / (task.tol or allowed)
        )
