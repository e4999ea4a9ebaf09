"""The head start that a solution gives a problem at nearby parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise, takewhile
from math import comb
from numbers import Real
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.basis import transform
from chebeq._discrete.box import Box
from chebeq._discrete.chebyshev import Chebyshev, polynomials, to_series
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.problem import Breakdown
from chebeq._discrete.refit import Refit
from chebeq._measure.estimate import Estimate
from chebeq._measure.segments import Earlier, degree_for
from chebeq._model.program import Array
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.start import least_box, starting_box
from chebeq._solve.survey import first_ends
from chebeq._solve.task import Task

_CLEAR_OF_REGION = 0.5  # the share of a new wall's distance from the region that an old one must have
_KEPT_VALUES = 20_000  # larger discrete problems are not kept in memory
_MOST_REMEMBERED = 7  # earlier solutions, for forecasting the next. Each one more doubles the forecast's rounding
_SAME_STEP = 1e-6  # the relative difference between a sweep's equal steps that rounding may make
_NUMBERS = (float, Real)  # the test for a float is many times quicker
_KEPT_GRIDS = 4  # pairs of grids. A sweep comes back to one or two


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve keeps beside its solution, and does not save."""

    levels: tuple[Level, ...]  # the best, its comparison and any with closer walls, with their factorizations
    parameters: Mapping[str, Any]
    step: Sequence[float] = ()  # how the parameters moved to get here
    before: tuple[tuple[Array, ...], ...] = ()  # the vectors before that move and any like it, the latest first
    refit: Refit | None = None  # on a mesh, from the best to its comparison

    def histories(self, task: Task) -> list[list[Array]]:
        """Each level's vectors, the latest first, as far back as the parameters moved as they do to this task."""
        is_sweep = _is_alike(_parameter_step(self.parameters, task.system.parameters), self.step)
        before = self.before if is_sweep else ()
        return [[level.u, *[own[k] for own in before if k < len(own)]] for k, level in enumerate(self.levels)]


def remembered(task: Task, levels: Sequence[Level | None], earlier: Memory | None) -> Memory | None:
    best, parameters = levels[0], task.system.parameters
    if best is None or best.u.size > _KEPT_VALUES:
        return None
    kept = tuple(replace(level, coarser=(), origin=None) for level in levels if level)
    if (
        earlier is None
        or earlier.levels[0].grid != best.grid
        or (not best.asked.zones and earlier.levels[0].asked.box != best.asked.box)
    ):
        return Memory(kept, parameters)
    step = _parameter_step(earlier.parameters, parameters)
    before = earlier.before[: _MOST_REMEMBERED - 1] if _is_alike(step, earlier.step) else ()
    pairs = takewhile(lambda pair: _is_same_grid(*pair), zip(earlier.levels[1:], kept[1:], strict=False))
    vectors = (earlier.levels[0].u, *(old.u for old, _ in pairs))
    refit = (earlier.refit or _refit(*kept)) if best.asked.zones and len(vectors) > 1 else None
    return Memory(kept, parameters, step, (vectors, *(own[: len(vectors)] for own in before)), refit)


def _refit(best: Level, finer: Level) -> Refit | None:
    return None if finer.solved.mesh.has_roots else Refit(best.solved, finer.solved)


def _is_same_grid(old: Level, new: Level) -> bool:
    return (old.asked.box, old.u.size, old.grid) == (new.asked.box, new.u.size, new.grid)


def _is_alike(step: Sequence[float], earlier: Sequence[float]) -> bool:
    pairs = zip(step, earlier, strict=False)
    return len(step) == len(earlier) and all(abs(a - b) <= _SAME_STEP * abs(b) for a, b in pairs if a != b)


def reusable_box(task: Task, previous: Estimate) -> Box | None:
    """The previous box, if it poses this problem too: the same true edges, and walls well clear of the region."""
    fresh, old_box, ends = starting_box(task), previous.best.axes, previous.best.ends
    if ends:
        if previous.best.unknowns != list(task.system.equations):
            return None
        found = first_ends(task.system, least_box(task)[0])
        if [(end.singular, end.undefined) for end in ends] != [(end.singular, end.undefined) for end in found]:
            return None
    for k, (new, old) in enumerate(zip(fresh, old_box, strict=True)):
        (low, high), (lower, upper) = task.region[k], previous.domain[k]
        kinds = [(a.declared.lower, a.declared.upper, a.declared.coordinate, a.declared.edges) for a in (new, old)]
        least, most = task.cover.get(new.name, (lower, upper))
        if kinds[0] != kinds[1] or (not ends and (least < lower or most > upper)):
            return None
        for side, clear in enumerate((low - lower, upper - high)):
            if new.ends[side] in (SOFT, HARD):
                wanted = abs(new.bounds[side] - (low, high)[side])
                suits = old.ends[side] in (new.ends[side], HARD)
                if not suits or clear <= (0 if old.bare[side] else _CLEAR_OF_REGION * wanted):
                    return None
            elif ends and ends[side].singular:
                continue  # the survey chose what holds there, and the solution is checked against that
            elif new.ends[side] != old.ends[side] or (
                new.bounds[side] != old.bounds[side] and (k, side) not in task.system.free_edges
            ):
                return None
    return old_box


def can_repeat(task: Task, previous: Estimate) -> bool:
    """Whether the layouts behind the previous error bar can make this one."""
    best, system = previous.best, task.system
    if task.tol is None or task.grid or task.method.order or best.basis != task.method.basis:
        return False
    if best.unknowns != list(system.equations):
        return False
    if len(system.states) == 1:
        keys, zones = {switch.key for switch in system.switches}, best.layout.zones
        flips = (system.flipping(left.regime, right.regime) for left, right in pairwise(zones))
        return bool(zones) and all(zone.regime <= keys for zone in zones) and all(flips)
    return bool(previous.comparisons.coarser) and previous.converges_fast(system.ready_program)


def repeated_mesh(task: Task, previous: Estimate, memory: Memory | None) -> Level:
    """The mesh solved again. A forecast may overshoot, as when it takes a free boundary past the next."""
    layout = replace(previous.best.layout, grid=(degree_for(task.tol or 0),))
    if memory is None or memory.levels[0].grid != layout.grid:
        return solve_level(task, layout, Start(previous.best))
    start = Start(previous.best, like=memory.levels[0].problem, accuracy=Accuracy.for_comparison(task.tol))
    if memory.before:
        with suppress(Breakdown):
            return solve_level(task, layout, replace(start, vector=_forecast(memory.histories(task)[0])))
    return solve_level(task, layout, start)


def repeated_finer(level: Level, memory: Memory | None) -> Earlier | None:
    """The earlier comparison for a mesh that was solved again. It is expected to move as that has."""
    if memory is None:
        return None
    best, finer = memory.levels[0], memory.levels[-1]
    if memory.refit is None or level.u.shape != best.u.shape:
        return Earlier(finer)
    return Earlier(finer, level, finer.u + memory.refit(level.u - best.u))


def repeated_grids(
    task: Task, previous: Estimate, memory: Memory | None
) -> tuple[Level, tuple[Layout, Start], tuple[Box, Start] | None]:
    """The best grid solved again, and the grids that it is compared with, each with a start.

    Each solution moves by almost the same amount, so only its small distance from the best one is forecast.
    """
    old_best, others = previous.best, previous.comparisons
    like = [*(level.problem for level in memory.levels), None] if memory else [None] * 3
    accuracy = Accuracy.for_comparison(task.tol)
    histories = memory.histories(task) if memory else []
    forecast = _forecast(histories[0]) if memory else None
    level = solve_level(task, old_best.layout, Start(old_best, like=like[0], accuracy=accuracy, vector=forecast))
    level.problem.check_edges(level.u)

    def start_for(old: Approximant, k: int) -> Start:
        history = histories[k] if memory and like[k] and memory.levels[k].solved is old else []
        if not history:
            return Start(old.shifted(level.solved, old_best), like=like[k], accuracy=accuracy)
        bests = _resampled([level.u, *histories[0][: len(history)]], old_best, old)
        return Start(old, like=like[k], accuracy=accuracy, vector=bests[0] + _forecast(np.array(history) - bests[1:]))

    comparison = others.coarser[0].layout, start_for(others.coarser[0], 1)
    if not others.truncated:
        return level, comparison, None
    return level, comparison, (others.truncated[0].axes, start_for(others.truncated[0], 2))


def _resampled(vectors: Sequence[Array], source: Approximant, target: Approximant) -> Array:
    """Vectors of values at one solution's nodes, as values at another's."""
    values = np.array(vectors).reshape(-1, *source.grid)
    for axis, matrix in enumerate(_resampling(source.axes, source.grid, target.axes, target.grid), 1):
        values = transform(matrix, values, axis)
    return values.reshape(len(vectors), -1)


@lru_cache(_KEPT_GRIDS)
def _resampling(box: Box, grid: Grid, other_box: Box, other_grid: Grid) -> list[Array]:
    """For each axis, the matrix that takes values at the nodes of one grid to those of another inside it."""
    return [
        polynomials(axis.unit(other.from_unit(Chebyshev().nodes(m))), n) @ to_series(n)
        for axis, n, other, m in zip(box, grid, other_box, other_grid, strict=True)
    ]


def _forecast(history: Sequence[Array] | Array) -> Array:
    """A sweep in equal steps goes on as it went: by Newton's backward differences, for as long as they shrink."""
    vectors = np.asarray(history)
    latest, count, least = vectors[0], 0, np.inf
    if len(history) == 1:
        return latest
    differences = _backward_differences(len(history) - 1).dot(vectors[1:] - latest)
    for size in np.add.reduce(differences * differences, 1).tolist():
        if not size < least:
            break
        count, least = count + 1, size
    return latest + differences[:count].sum(axis=0)


@cache
def _backward_differences(count: int) -> Array:
    """The matrix that takes the earlier vectors, less the latest, to its first, second and further differences."""
    return np.array([[(-1) ** j * comb(k, j) for j in range(1, count + 1)] for k in range(1, count + 1)], float)


def _parameter_step(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[float]:
    return [
        new[name] - value
        for name, value in old.items()
        if isinstance(value, _NUMBERS) and isinstance(new.get(name), _NUMBERS)
    ]
