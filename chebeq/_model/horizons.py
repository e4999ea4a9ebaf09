"""Models whose only state is time. Their equations are ordinary, and each takes one condition, at either end."""

from __future__ import annotations

from dataclasses import replace

from chebeq._model.expression import ZERO, Expr
from chebeq._model.system import Side, System

_START, _HORIZON = (0, 0), (0, 1)


def is_timed(system: System) -> bool:
    """Whether the only state moves at a fixed pace, with no shocks and no jumps."""
    [drift, *others] = system.drift
    if others or drift.op not in ("constant", "parameter") or drift is ZERO or system.variances[0] is not ZERO:
        return False
    return all(event.move.targets[0].op == "state" for event in system.events)


def only_condition(system: System, unknown: str) -> int | None:
    """In such a model, the side on which an unknown has its one condition. Its values are carried away from there."""
    if not system.conditions or not is_timed(system):
        return None
    sides = [side for (_, side), edge in system.conditions.items() if unknown in edge]
    is_first_order = all(len(by) < 2 for name, by in system.equations[unknown].residual.jets if name == unknown)
    return sides[0] if len(sides) == 1 and is_first_order else None


def with_placed_conditions(system: System) -> System:
    """Give a spare condition to an unknown that has none, as when assets have two and consumption none.

    Any that are then left over are redundant, and are only checked.
    """
    if not system.conditions or system.free_edges or not is_timed(system):
        return system
    if any(len(by) > 1 for residual in system.residuals() for _, by in residual.jets):
        return system
    conditions = {side: dict(system.conditions.get(side, {})) for side in (_START, _HORIZON)}
    moving = [
        name for name, is_differential in zip(system.equations, system.differential, strict=True) if is_differential
    ]
    needy = [name for name in moving if not any(name in edge for edge in conditions.values())]
    spare: list[tuple[Side, str]] = [
        (side, name) for side, edge in conditions.items() for name in edge if name not in moving
    ]
    twice = [name for name in moving if all(name in edge for edge in conditions.values())]
    redundant: dict[Side, dict[str, Expr]] = {}
    for side, name in [*((None, name) for name in twice), *spare]:
        takers = [other for other in needy if system.phase_of(other) == system.phase_of(name)]
        if takers:
            needy.remove(takers[0])
            conditions[side or _HORIZON][takers[0]] = conditions[side or _HORIZON].pop(name)
        else:
            redundant.setdefault(side or _START, {})[name] = conditions[side or _START].pop(name)
    if not (twice or spare):
        return system
    return replace(system, conditions={side: edge for side, edge in conditions.items() if edge}, redundant=redundant)
