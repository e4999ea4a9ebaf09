"""Putting a constraint's slack in the units of its multiplier."""

from __future__ import annotations

from dataclasses import replace

from chebeq._model.calculus import partials
from chebeq._model.expression import Expr, apply, jet
from chebeq._model.system import Equation, System


def balanced(system: System) -> System:
    """The system with the same roots, in which the lesser of a control's slack and multiplier is the nearer to zero.

    Otherwise Newton's method may head for a limit that is a million times farther away than the interior solution.
    """
    pairs = zip(system.equations, system.differential, strict=True)
    controls = [name for name, is_differential in pairs if name in system.constraints and not is_differential]
    if len(system.states) == 1 or not controls:
        return system
    scaled = system.remembered("balanced", lambda: {name: _scaled(name, system.equations[name]) for name in controls})
    return replace(
        system, equations={name: replace(e, slack=scaled.get(name, e.slack)) for name, e in system.equations.items()}
    )


def _scaled(name: str, equation: Equation) -> Expr:
    assert equation.slack is not None
    of_slack, of_multiplier = (own.get(jet(name)) for own in partials([equation.slack, equation.residual], [jet(name)]))
    if of_slack is None or of_multiplier is None:
        return equation.slack
    # hypot is an absolute value that adds no switch.
    return equation.slack * apply("hypot", of_multiplier / of_slack, 1)
