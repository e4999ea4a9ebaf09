"""Putting a constraint's slack in the units of its multiplier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, apply, jet, state
from chebeq._model.system import System

_CELLS = 40  # to a typical range, on a usual grid. Anything from 15 to 150 does as well


def balanced(system: System) -> System:
    """The system with the same roots, in which the lesser of a slack and its multiplier is the nearer to zero.

    Otherwise Newton's method may head for a limit that is a million times farther away than the interior solution.
    """
    if len(system.states) == 1:
        return system
    ranges = tuple(tuple(map(float, own.typical or (own.lower, own.upper))) for own in system.states.values())
    weights = system.remembered(
        ("balanced", ranges), lambda: {name: _weight(system, name, ranges) for name in system.constraints}
    )
    equations = dict(system.equations)
    for name, weight in weights.items():
        if weight is not None:
            equations[name] = replace(equations[name], slack=equations[name].slack * weight, weight=weight)
    return replace(system, equations=equations)


def _weight(system: System, name: str, ranges: Sequence[Sequence[float]]) -> Expr | None:
    equation = system.equations[name]
    assert equation.slack is not None
    of_slack, of_multiplier = partials([equation.slack, equation.residual])
    if jet(name) not in of_slack:
        return None
    response = of_multiplier.get(jet(name), ZERO)
    for by, (low, high) in zip(system.states, ranges, strict=True):
        diffusion = of_multiplier.get(jet(name, by, by), ZERO)
        if not diffusion.jets:  # a value that moves at one node changes the curvature there
            beyond = state(by) - (low + high) / 2  # far out, cells grow with the distance
            response = response - 2 * _CELLS**2 * diffusion / ((high - low) ** 2 + beyond * beyond)
    # hypot is an absolute value that adds no switch.
    return apply("hypot", response / of_slack[jet(name)], 1)
