"""The shortcut for a problem close to one already solved."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import Box
from chebeq._discrete.problem import Breakdown
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import Level, Trail, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.outcome import Outcome
from chebeq._solve.refine import starting_box
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task


def reusable_box(task: Task, previous: Estimate) -> Box | None:
    """The previous box, if it poses this problem too: the same true edges, and walls well clear of the region."""
    fresh, old_box = starting_box(task), previous.best.axes
    for new, old, (low, high), (lower, upper) in zip(fresh, old_box, task.region, previous.domain, strict=True):
        kinds = [(a.declared.lower, a.declared.upper, a.declared.coordinate, a.declared.edges) for a in (new, old)]
        if kinds[0] != kinds[1]:
            return None
        for side, clear in enumerate((low - lower, upper - high)):
            if new.ends[side] in (SOFT, HARD):
                suits = old.ends[side] in (new.ends[side], HARD)
                if not suits or clear < 0.5 * abs(new.bounds[side] - (low, high)[side]):
                    return None
            elif (new.ends[side], new.bounds[side]) != (old.ends[side], old.bounds[side]):
                return None
    return old_box


def repeat(task: Task, previous: Estimate, trail: Trail | None) -> Outcome | None:
    """Solve just the grids that made the previous error bar, and accept them if the new bar meets `tol`."""
    outputs, best = task.system.ready_program, previous.best
    if task.tol is None or task.grid or best.unknowns != list(task.system.equations):
        return None
    if task.method.order or best.pieces[0].basis != task.method.basis or not previous.converges_fast(outputs):
        return None
    olds: list[Approximant] = [previous.coarser[0], best, *([previous.inner] if previous.inner else [])]
    step = _parameter_step(trail.parameters, task.system.parameters) if trail else []
    near = olds[0]
    if trail and trail.before and len(step) == len(trail.step) and np.allclose(step, trail.step, rtol=0.2, atol=0):
        near = near.shifted(near, trail.before)  # a sweep goes on as it went
    solved: list[Level] = []
    try:
        for k, old in enumerate(olds):
            # Each solution moves by almost the same amount, so the last one's move predicts this one's.
            near = old.shifted(solved[-1].solved, olds[k - 1]) if k else near
            accuracy = Accuracy(share=1e-2) if old is best else Accuracy.for_comparison(task.tol)
            start = Start(near, like=trail.levels[k].problem if trail else None, accuracy=accuracy)
            solved.append(solve_level(task, old.axes, old.grid, start))
        check = previous.finer
        finer = solve_level(task, check.axes, check.grid, Start(solved[1].solved)) if check else None
    except Breakdown:
        return None
    coarser, fine, *inner = (level.solved for level in solved)
    estimate = Estimate(
        fine,
        (coarser,),
        task.region,
        task.method.safety,
        inner[0] if inner else None,
        finer.solved if finer else None,
        perturbed=solved[1].perturbed(),
    )
    error = sum(estimate.errors(outputs))
    if error > task.tol or solved[1].problem.leaking_walls():
        return None
    solved[0].problem.check_edges(solved[0].u)
    return Outcome(estimate, error, trail=Trail(tuple(solved), task.system.parameters, step, olds[0]))


def _parameter_step(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[float]:
    return [
        new[name] - value for name, value in old.items() if isinstance(value, Real) and isinstance(new.get(name), Real)
    ]
