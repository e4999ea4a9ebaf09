"""Which methods can take chains, jumps, scalars and values at other points."""

from __future__ import annotations

from chebeq._errors import InputError
from chebeq._model.expression import state
from chebeq._solve.task import Task


def _moves_states(task: Task) -> bool:
    return any(
        target is not state(name)
        for e in task.system.events
        for name, target in zip(task.system.states, e.move.targets, strict=True)
    )


def check_supported(task: Task) -> None:
    system = task.system
    if task.expansion is not None and (system.chains or system.looks_elsewhere or _moves_states(task)):
        raise InputError(
            f"{system.name} has a chain, a jump, a scalar or a value at another point, and a log-linear solution knows "
            "only the neighbourhood of one point. Use the default method, or method='fd'."
        )
    if not system.is_local:
        task.method.check(system)  # a claim may jump though the model's own unknowns do not
        if len(system.states) > 1 and system.constraints and not task.method.is_upwind:
            raise InputError(
                f"{system.name} has a constraint and {len(system.states)} states, so it is solved on patches, which "
                "cannot hold jumps, scalars or values at other points. Use method='fd'."
            )
