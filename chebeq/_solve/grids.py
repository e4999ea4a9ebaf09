"""Which grids to solve, and when to stop."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.box import Box
from chebeq._discrete.method import Grid, by_dimension
from chebeq._solve.task import Task

_MOST_WORK = 300_000  # nodes × unknowns^1.5, which bounds the time spent on a tolerance that is out of reach


def planned_grids(task: Task, box: Box, resume: Grid | None) -> list[Grid]:
    """The way up to a fixed grid, or the first of an open-ended series."""
    first = resume or task.method.first_grid(task.system, box)
    if task.grid is None:
        return [first]
    grids = [task.grid]
    while len(grids) < 3 or prod(grids[0]) > prod(first) * 1.4 ** len(first):
        if (coarser := task.method.coarser(grids[0])) == grids[0]:
            break
        grids.insert(0, coarser)
    return grids


def next_grid(task: Task, solved: Approximant, errors: Sequence[float]) -> Grid:
    """Small coefficients can hide a weak, thin layer, so an error that has stopped falling asks for a full step."""
    grid = task.method.finer(solved, task.region, task.tol or 0)
    if len(errors) > 1 and errors[-1] > max(0.3 * errors[-2], 1e-11):
        return tuple(max(new, round(1.4 * old)) for new, old in zip(grid, solved.grid, strict=True))
    return grid


def checking_grid(task: Task, grid: Grid) -> Grid | None:
    """A finer grid, for what all the coarser ones miss. It is cheap with one state, and needed if a grid is tiny."""
    if len(grid) > 1:
        most = 48 if len(grid) == 2 else 24
        return tuple(min(2 * n, max(n + 2, most)) for n in grid) if task.grid and min(grid) <= 24 else None
    [n] = grid
    if task.method.splits:
        return (max(2 * n, 96) if n < 256 else n + 256,)
    return (min(max(8 * n, 2000), 40_000) // round(task.method.cost),) if n * task.method.cost < 20_000 else None


def affordable(task: Task, grid: Grid) -> bool:
    method = task.method
    work = prod(grid) * len(task.system.equations) ** 1.5 * by_dimension((1, 1, 4), len(grid)) * method.cost
    return (
        max(grid) <= by_dimension(method.most_nodes, len(grid))
        and work <= _MOST_WORK
        and task.memory(grid) <= task.max_memory
    )


def why_last(task: Task, solved: Approximant, errors: Sequence[float]) -> str:
    """Why this must be the last grid, if it must: "rounding" or "limit"."""
    if len(errors) > 2:
        least, latest = min(errors[:-2]), min(errors[-2:])
        if (least < 1e-10 and latest > 0.5 * least) or (least < 1e-7 and errors[-1] > 2 * errors[-2] > 4 * least):
            return "rounding"
    stalled = len(errors) > 5 and min(errors[-4:]) > 0.5 * min(errors[:-4])
    return "limit" if stalled or not affordable(task, next_grid(task, solved, errors)) else ""
