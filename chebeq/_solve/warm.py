"""The head start that a solution gives a problem at nearby parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import Box
from chebeq._measure.estimate import Estimate
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.start import least_box, starting_box
from chebeq._solve.survey import first_ends
from chebeq._solve.task import Task

_KEPT_VALUES = 20_000  # larger discrete problems are not kept in memory


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve on tensor grids keeps beside its solution, and does not save."""

    levels: tuple[Level, ...]  # the coarser, the best and any inner one, with their preconditioners
    parameters: Mapping[str, Any]
    step: Sequence[float] = ()  # how the parameters moved to get here
    before: Approximant | None = None  # the coarser solution before that move


def remembered(task: Task, level: Level | None, inner: Level | None, earlier: Memory | None = None) -> Memory | None:
    if level is None or not level.coarser or level.u.size > _KEPT_VALUES:
        return None
    levels, parameters = (level.coarser[0], replace(level, coarser=()), *filter(None, [inner])), task.system.parameters
    if earlier is None:
        return Memory(levels, parameters)
    return Memory(levels, parameters, _parameter_step(earlier.parameters, parameters), earlier.levels[0].solved)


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
                suits = old.ends[side] in (new.ends[side], HARD)
                if not suits or clear < 0.5 * abs(new.bounds[side] - (low, high)[side]):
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


def repeated_grids(task: Task, previous: Estimate, memory: Memory | None) -> tuple[Level, tuple[Box, Start] | None]:
    """The two finest grids solved again, and the closer walls with a start for them.

    Each solution moves by almost the same amount, so the last one's move predicts the next one's.
    """
    old_coarser, old_best, others = previous.comparisons.coarser[0], previous.best, previous.comparisons.truncated
    like = [*(level.problem for level in memory.levels), None] if memory else [None] * 3
    near, comparing = old_coarser, Accuracy.for_comparison(task.tol)
    if memory and memory.before:
        step = _parameter_step(memory.parameters, task.system.parameters)
        if len(step) == len(memory.step) and np.allclose(step, memory.step, rtol=0.2, atol=0):
            near = near.shifted(near, memory.before)  # a sweep goes on as it went
    coarser = solve_level(task, old_coarser.layout, Start(near, like=like[0], accuracy=comparing))
    coarser.problem.check_edges(coarser.u)
    start = Start(old_best.shifted(coarser.solved, old_coarser), like=like[1], accuracy=Accuracy(share=1e-2))
    level = replace(solve_level(task, old_best.layout, start), coarser=(coarser,))
    if not others:
        return level, None
    return level, (others[0].axes, Start(others[0].shifted(level.solved, old_best), like=like[2], accuracy=comparing))


def _parameter_step(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[float]:
    return [
        new[name] - value for name, value in old.items() if isinstance(value, Real) and isinstance(new.get(name), Real)
    ]
