"""Resolution on a series of ever finer grids, each compared with the two before it."""

from __future__ import annotations

from dataclasses import replace
from math import prod

from chebeq._discrete.axis import HARD
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.method import by_dimension
from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._measure.layers import flat_at_walls
from chebeq._measure.source import Cause, Source
from chebeq._solve.level import Level, Step, solve_level
from chebeq._solve.newton import REFINING
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task, show_grid

_MOST_WORK = 300_000  # nodes × unknowns^1.5, which bounds the time spent on a tolerance that is out of reach
_ONE_FACTORIZATION, _BY_PLANES = 4.0, 0.25  # what a node counts for with three or more states, by how they are solved
_HEADROOM = 0.8  # the share of the tolerance that resolution may take
_LOOK_EARLY = 1e-5  # the error at which the walls are first measured, to waste no fine grids on a box that will not do
_LOOK_AGAIN = 1e-3  # and the fall in the error after which they are measured again
_TINY_GRID = 24  # with this few nodes along a state, a fixed grid is checked on a finer one
_TINY_UPWIND_GRID = 32  # the same for differences in two states, whose slopes settle later
_FULL_STEP = 1.4  # in the nodes along each state, which doubles them with two states


def planned_grids(task: Task, first: Grid) -> list[Grid]:
    """The way up to a fixed grid, or the first of an open-ended series."""
    if task.grid is None:
        return [first]
    grids = [task.grid]
    while len(grids) < 3 or prod(grids[0]) > prod(first) * _FULL_STEP ** len(first):
        if (coarser := task.method.coarser(grids[0])) == grids[0]:
            break
        grids.insert(0, coarser)
    return grids


def affordable(task: Task, layout: Layout) -> bool:
    method, grid, unknowns = task.method, layout.nodes, len(task.system.equations)
    segments = len(layout.segments) or 1
    in_space = _ONE_FACTORIZATION if layout.is_patched or method.order else _BY_PLANES
    work = prod(grid) * unknowns**1.5 * by_dimension((1, 1, in_space), len(grid)) * method.cost
    longest = max(grid) * segments**0.5 / by_dimension(method.most_nodes, len(grid))
    limits = {
        "max_memory": segments * task.memory(grid) / task.max_memory,
        "max_work": max(work / _MOST_WORK, longest) / task.max_work,
    }
    exceeded = [name for name, share in limits.items() if share > 1]
    if exceeded and task.effort:
        task.effort.stopped_by = exceeded[0]
    return not exceeded


def next_after(task: Task, layout: Layout) -> Layout | None:
    """The next grid of the series or of the plan, regardless of any solution."""
    if task.grid is None:
        finer = replace(layout, grid=tuple(round((n - 1) * task.method.growth) + 1 for n in layout.grid))
        return finer if affordable(task, finer) else None
    ahead = [grid for grid in planned_grids(task, layout.grid) if prod(grid) > prod(layout.grid)]
    return replace(layout, grid=ahead[0]) if ahead else None


class Grids(Source):
    cause = Cause.SLOW

    def __init__(self, task: Task, enough: int = 2) -> None:
        """`enough` coarser levels make a bar: two show the rate, and one will do if a nearby problem showed it."""
        super().__init__(task)
        self._enough, self._errors, self._look_below = enough, list[float](), _LOOK_EARLY
        self._latest: Estimate | None = None

    def _unchecked(self, level: Level) -> Estimate:
        if self._latest is None or self._latest.best is not level.solved:
            method = self.task.method
            comparisons = Comparisons(coarser=tuple(earlier.solved for earlier in level.coarser), carry=method.carry)
            self._latest = Estimate(level.solved, self.task.region, method.safety, comparisons)
        return self._latest

    def repair(self, level: Level) -> Step | None:
        task = self.task
        if level.coarser and level.problem.leaking_walls():
            return None  # the walls must change first
        if not level.coarser:
            self._errors, self._look_below = [], _LOOK_EARLY
        if task.grid or len(level.coarser) < self._enough:
            return self._step(level)
        error, tol = self._unchecked(level).errors(self.outputs)[0], task.tol or 0
        self._errors.append(error)
        task.report(f"  {show_grid(level.grid)} nodes: resolution error {error:.1e}")
        if error <= _HEADROOM * tol:
            return None
        # The walls are worth a look early, and so is any grid that may turn out the best before rounding takes over.
        if tol / _LOOK_AGAIN < error < self._look_below or error < min([1e-10, *self._errors[:-1]]):
            self._look_below = _LOOK_AGAIN * error
            return None
        has_layers = not task.method.order and any(HARD in axis.ends for axis in level.layout.box)
        return None if has_layers else self._step(level)

    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        task, estimate = self.task, self._unchecked(level)
        found = estimate.comparisons
        if level.coarser and not task.grid and estimate.errors(self.outputs)[0] > (task.tol or 0):
            return found
        finer = self._check(level)
        return replace(found, perturbed=flat_at_walls(task, level), finer=finer.solved if finer else None)

    def _check(self, level: Level) -> Level | None:
        """A finer grid, for what the coarser ones miss. It is cheap with one state, and needed if a grid is tiny."""
        task, grid = replace(self.task, solver="auto"), level.grid
        tiny = _TINY_UPWIND_GRID if task.method.is_upwind and len(grid) == 2 else _TINY_GRID
        if len(grid) == 1:
            fine = grid[0] * task.method.cost >= 20_000
            grid = () if fine else (min(max(4 * grid[0], 2000), 40_000) // round(task.method.cost),)
        elif task.grid and min(grid) <= tiny:
            most = by_dimension((0, 2, 1), len(grid)) * tiny
            grid = tuple(min(2 * n, max(n + 2, most)) for n in grid)
        else:
            grid = ()
        if not grid and level.coarser:
            return None
        layout = task.method.adapted(level.layout, level.problem, grid or tuple(n + 2 for n in level.grid))
        return solve_level(task, layout, Start(level.solved, may_be_crude=bool(task.grid)))

    def first_estimate(self, level: Level) -> Estimate | None:
        return self._unchecked(level)

    def size(self, estimate: Estimate) -> float:
        return estimate.errors(self.outputs)[0]

    def improve(self, level: Level, estimate: Estimate) -> Step | None:
        if self._errors:
            self._errors[-1] = self.size(estimate)
        return self._step(level)

    def _step(self, level: Level) -> Step | None:
        task, errors, planned = self.task, self._errors, next_after(self.task, level.layout)
        grid = task.method.finer(level.solved, task.region, task.tol or 0)
        # Small coefficients can hide a weak, thin layer, so an error that has stopped falling asks for a full step.
        if len(errors) > 1 and errors[-1] > max(0.3 * errors[-2], 1e-11):
            grid = tuple(max(new, round(_FULL_STEP * old)) for new, old in zip(grid, level.grid, strict=True))
        layout = task.method.adapted(level.layout, level.problem, planned.grid if task.grid and planned else grid)
        if not planned if task.grid else self._has_stalled() or not affordable(task, layout):
            return None
        # A grid may be too coarse to have a solution, or the last solution may have been an artefact.
        finer = next_after(task, layout) or layout
        afresh = Step(finer, Start(level.origin or level.solved), otherwise=Step(finer, Start(may_be_crude=True)))
        return Step(layout, Start(level.solved, accuracy=REFINING), follows=level, otherwise=afresh)

    def _has_stalled(self) -> bool:
        self.cause = (cause := stall(self._errors)) or Cause.SLOW
        return cause is not None


def stall(errors: list[float]) -> Cause | None:
    """Why these errors of ever finer grids will get no smaller, if they will not."""
    if len(errors) > 2:
        least, latest = min(errors[:-2]), min(errors[-2:])
        if (least < 1e-10 and latest > 0.5 * least) or (least < 1e-7 and errors[-1] > 2 * errors[-2] > 4 * least):
            return Cause.ROUNDING
    return Cause.SLOW if len(errors) > 5 and min(errors[-4:]) > 0.5 * min(errors[:-4]) else None
