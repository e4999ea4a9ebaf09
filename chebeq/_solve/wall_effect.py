"""Measuring what the artificial walls do, by solving again with them closer."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from chebeq._discrete.box import INNER_SHARE, artificial_walls, inner_box
from chebeq._discrete.problem import Breakdown
from chebeq._model.system import Side
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_NEGLIGIBLE = 2e-12  # as small as rounding lets the effect be measured


@dataclass(frozen=True)
class Comparison:
    estimate: Estimate  # with the closer walls counted
    inner: Level
    effect: float


def wall_effect(task: Task, estimate: Estimate, level: Level) -> tuple[Comparison, list[Side]]:
    """The comparison for the error bar, and the walls that must move because they are the larger part of it."""
    task, box, outputs = replace(task, solver="auto"), level.solved.axes, task.system.ready_program
    walls, start = artificial_walls(box), Start(level.solved, accuracy=Accuracy.for_comparison(task.tol))

    def closer(sides: list[Side], share: float = INNER_SHARE) -> Comparison:
        inner = solve_level(task, inner_box(box, sides, share), level.grid, start)
        complete = replace(estimate, inner=inner.solved)
        return Comparison(complete, inner, complete.errors(outputs)[1])

    found, resolution = closer(walls), estimate.errors(outputs)[0]
    effect, allowed = found.effect, max((task.tol or 0) - resolution, resolution, _NEGLIGIBLE * (1 if task.tol else 10))
    task.report(f"  walls' error {effect:.1e}")
    if not walls or effect <= allowed:
        # A sizeable effect that dies out slowly leaves more to come than the safety factor allows for.
        with suppress(Breakdown):
            if walls and effect > max(1e-6, resolution) and closer(walls, INNER_SHARE**2).effect < 2.4 * effect:
                return found, walls
        return found, []
    # If half the shift has a far smaller effect, the effect dies out fast, and half is comparison enough.
    share = INNER_SHARE
    with suppress(Breakdown):
        for decay in (8, 3) if effect < 300 * allowed else ():
            half = closer(walls, share := (1 + share) / 2)
            if half.effect > found.effect / decay:
                break
            if (found := half).effect <= allowed:
                return found, []
    effects = dict.fromkeys(walls, effect)
    for side in walls if len(walls) > 1 else []:
        with suppress(Breakdown):
            effects[side] = closer([side]).effect
    threshold = min(max(effects.values()), max(0.2 * allowed, 0.3 * resolution))
    return found, [side for side in walls if effects[side] >= threshold]
