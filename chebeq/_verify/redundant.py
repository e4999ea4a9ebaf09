"""Checking the conditions that a finite horizon did not need."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.points import Points
from chebeq._errors import InputError
from chebeq._measure.estimate import Estimate
from chebeq._model.variables import SIDES
from chebeq._solve.task import Task


def check_redundant(task: Task, estimate: Estimate) -> None:
    """One that the solution meets within its error does no harm."""
    system = task.system
    for (_, side), conditions in system.redundant.items():
        [(state, declared)] = system.states.items()
        edge = (declared.lower, declared.upper)[side]
        if estimate.domain[0][side] != edge:
            continue
        points, program = Points.scattered(estimate.best.axes, [np.array([edge])]), system.program(conditions.values())
        found = zip(conditions, estimate.best.evaluate(program, points), estimate.bound(program, points), strict=True)
        for name, [residual], [bound] in found:
            if not abs(residual) <= bound + (task.tol or 0):
                raise InputError(
                    f"The condition for {name} at the {SIDES[side]} edge of {state} ({state} = {edge:g}) is "
                    f"superfluous, and the solution that the other conditions fix misses it by {abs(residual):.2g}. "
                    "Remove one of them."
                )
