"""Checking that no delta function in the equations has been dropped."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._errors import InputError
from chebeq._measure.estimate import Estimate
from chebeq._model.program import Array, Program
from chebeq._model.structure import order_in
from chebeq._model.switches import inequalities_in
from chebeq._solve.task import Task

_MOST_CROSSINGS = 50
_BISECTIONS = 45
_NEGLIGIBLE = 1e-8  # a jump times its weight in the equation


def check_deltas(task: Task, estimate: Estimate) -> None:
    """A mesh and upwind differences count the jump in a kink's slope. Nothing counts a jump's own derivative."""
    system, solved = task.system, estimate.best
    for name, equation in system.equations.items():
        is_counted = task.method.is_upwind or (bool(solved.layout.zones) and order_in(equation.residual, name) == 2)
        for impulse in (own for own in equation.impulses if len(own.by) > 1 or not is_counted):
            before, after = _crossings(solved, system.program(inequalities_in([impulse.formula])), estimate)
            program = system.program([impulse.formula, impulse.weight])
            (left, weight), (right, _) = (solved.evaluate(program, side) for side in (before, after))
            if (jumps := np.abs(weight * (right - left)) > _NEGLIGIBLE * np.maximum(1, np.abs(weight * left))).any():
                place = before.describe(list(system.states), jumps.argmax())
                if len(impulse.by) > 1:
                    raise InputError(
                        f"The equation for {name} takes the second derivative of a formula that jumps at {place}, "
                        "which has no meaning. Make the formula continuous there, or let the unknown be the whole sum."
                    )
                raise InputError(
                    f"The equation for {name} differentiates a formula across its kink or jump at {place}, and "
                    f"method={task.method.name!r} would drop the delta function there. Use method='fd', or let the "
                    "unknown be the whole of what is differentiated."
                )


def _crossings(solved: Approximant, tests: Program, estimate: Estimate) -> tuple[Points, Points]:
    """Pairs of points a rounding error apart, between which one of the inequalities flips."""
    grid = solved.sample_grid(estimate.domain)
    holds, s = solved.evaluate(tests, grid), np.array([np.broadcast_to(own, grid.shape) for own in grid.s])
    pairs: list[Array] = []
    for axis in range(1, holds.ndim):
        flips = np.any(np.diff(holds, axis=axis) != 0, axis=0)
        pairs.append(np.array([np.delete(s, end, axis)[:, flips] for end in (-1, 0)]))
    both = np.concatenate(pairs, axis=2)
    before, after = both[:, :, :: 1 + both.shape[2] // _MOST_CROSSINGS]

    def branches(states: Array) -> Array:
        return solved.evaluate(tests, Points.scattered(solved.axes, list(states)))

    first = branches(before)
    for _ in range(_BISECTIONS if before.size else 0):
        middle = (before + after) / 2
        is_before = np.all(branches(middle) == first, axis=0)
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    return Points.scattered(solved.axes, list(before)), Points.scattered(solved.axes, list(after))
