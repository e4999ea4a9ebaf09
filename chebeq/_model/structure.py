"""What kind of equation each one is, read off from the derivatives that it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy

from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, walk
from chebeq._model.switches import Regime, inequalities_in
from chebeq._model.system import System

_ABSENT = -1000  # the order of an unknown that an equation does not hold


@dataclass(frozen=True)
class Role:
    """Equation number `row` is a differential equation of this order for unknown number `column`."""

    row: int
    column: int
    order: int


def order_in(formula: Expr, unknown: str) -> int:
    """The highest derivative of an unknown in a formula."""
    return max((len(by) for name, by in formula.jets if name == unknown), default=_ABSENT)


def differential_roles(residuals: Sequence[Expr], unknowns: Sequence[str]) -> list[Role]:
    """Match equations to unknowns so that the orders add up to the most (Pryce's structural analysis, 2001).

    An equation is usually its own unknown's. But a first-order condition that holds the slope of a price is in
    effect the differential equation for that price, while market clearing fixes the control.
    """
    orders = np.array([[order_in(residual, name) for name in unknowns] for residual in residuals])
    own = orders.diagonal()
    if (own == orders.max(axis=0)).all() or (own == orders.max(axis=1)).all():  # no other match can do better
        return [Role(k, k, int(order)) for k, order in enumerate(own) if order > 0]
    preference_for_own = np.eye(len(unknowns)) / (len(unknowns) + 1)
    pairs = zip(*scipy.optimize.linear_sum_assignment(orders + preference_for_own, maximize=True), strict=True)
    return [Role(int(row), int(column), int(orders[row, column])) for row, column in pairs if orders[row, column] > 0]


def roles_in(system: System, regime: Regime) -> list[Role]:
    return system.remembered(
        ("roles", regime), lambda: differential_roles(system.residuals(regime), list(system.equations))
    )


def signed_terms(system: System) -> list[Expr]:
    """The denominators, and the bases of roots and logarithms, that hold a derivative of an unknown."""
    return system.remembered("signed", lambda: _signed(system))


def _signed(system: System) -> list[Expr]:
    found = []
    for term in walk(system.residuals()):
        is_whole = term.op == "power" and term.args[1].op == "constant" and term.args[1].args[0] in range(1, 100)
        if term.op in ("divide", "log", "power", "sqrt") and not is_whole:
            found.append(term.args[term.op == "divide"])
    return [term for term in dict.fromkeys(found) if any(by for _, by in term.jets)]


def staying_condition(system: System, unknown: str, state: str, regime: Regime | None = None) -> Expr | None:
    """What is zero when a control keeps the state on an edge. None if no control in this equation moves the state."""
    return system.remembered(("staying", unknown, state, regime), lambda: _staying(system, unknown, state, regime))


def is_steering(system: System, unknown: str) -> bool:
    """Whether controls hang on an unknown's slope."""

    def find() -> bool:
        is_inverted = any(term.op == "jet" and term.args[0] == unknown for term in signed_terms(system))
        return is_inverted or any(staying_condition(system, unknown, state) is not None for state in system.states)

    return system.remembered(("steering", unknown), find)


def is_scale_free(system: System, unknown: str) -> bool:
    """Whether an unknown's slope must be right however small the unknown gets. In logs, that comes by itself."""
    return not system.equations[unknown].positive and is_steering(system, unknown)


def _staying(system: System, unknown: str, state: str, regime: Regime | None) -> Expr | None:
    slope, names = jet(unknown, state), list(system.equations)
    residuals = dict(zip(names, system.residuals(), strict=True))
    algebraic = [name for name, own in zip(names, system.differential, strict=True) if not own]
    controls = {slope.args}
    for _ in algebraic:  # a control may be chosen through other controls
        controls |= {(name, ()) for name in algebraic if residuals[name].jets & controls}
    # A model with several motions, such as one for each income, declares only one of them.
    drift = system.as_seen_by(unknown, system.drift[list(system.states).index(state)])
    if not drift.jets & controls:
        own = system.equations[unknown].residual
        drift = partials([own], [slope])[0].get(slope, ZERO)
        if order_in(own, unknown) != 1 or not any(leaf.args in controls for leaf in partials([drift])[0]):
            return None
    [smooth] = system.in_regime([drift], regime) if regime is not None else [drift]
    if any(leaf.args in controls for leaf in partials([smooth])[0]):
        return smooth
    # A control that only jumps between its limits stops the state by being indifferent between them.
    return next((test.args[0] - test.args[1] for test in inequalities_in([drift]) if test.jets & controls), None)


def steers(system: System, name: str, by: str) -> bool:
    """Whether an unknown's slope by a state sets the drift that its own equation gives that state.

    It does not if the equation holds a control or a price of its own, which would respond to that slope too.
    """

    def find() -> bool:
        residual = system.residuals()[list(system.equations).index(name)]
        plain = {*compress(system.equations, system.differential), *system.scalars}
        drift = partials([residual])[0].get(jet(name, by), ZERO)
        return (name, (by,)) in drift.jets and all(other in plain for other, _ in residual.jets)

    return system.remembered(("steers", name, by), find)
