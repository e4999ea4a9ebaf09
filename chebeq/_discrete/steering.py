"""What the ends of several states need when controls hang on an unknown's slope, as in a saving problem.

A zero slope at an artificial end would have them divide by zero, so beyond it the unknown bends as its guess does.
"""

from __future__ import annotations

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, apply, jet, substitute
from chebeq._model.program import Array
from chebeq._model.structure import signed_terms
from chebeq._model.system import System


def inverted(system: System, by: str) -> frozenset[str]:
    """The unknowns whose slope or curvature along a state the equations divide by, or take a root or the log of."""

    def vanishes(term: Expr, name: str) -> bool:
        slopes = [jet(name, *own) for unknown, own in term.jets if unknown == name and by in own]
        return substitute([term], dict.fromkeys(slopes, ZERO))[0] is ZERO

    def find() -> frozenset[str]:
        return frozenset(name for name in system.equations for term in signed_terms(system) if vanishes(term, name))

    return system.remembered(("inverted", by), find)


def kept_on(system: System, name: str, by: str, side: int, sign: float) -> Expr | None:
    """An equation less what its control gains by leaving, which is quadratic in the drift, as that is small."""

    def find() -> Expr | None:
        residual, slope = system.residuals()[list(system.equations).index(name)], jet(name, by)
        drift = partials([residual], [slope])[0].get(slope, ZERO)
        response = partials([drift], [slope])[0].get(slope)
        leaves = (2 * side - 1) * sign * drift > 0
        return None if response is None else residual - apply("where", leaves, drift**2 / (2 * response), 0)

    return system.remembered(("kept on", name, by, side, sign), find)


def far_condition(system: System, name: str, by: str) -> Expr:
    """What is zero on an artificial end."""
    if name not in inverted(system, by):
        return jet(name, by)
    guess = system.equations[name].guess
    bend = ZERO if guess.d(by) is ZERO else guess.d(by, by) / guess.d(by)
    return jet(name, by, by) - bend * jet(name, by)


def continued(system: System, previous: Approximant, points: Points) -> Array:
    """The unknowns at scattered points, which may lie beyond an earlier solution's box, to start a solve."""
    names = list(system.equations)
    values = previous.continued(names, points)
    for k, (axis, ends) in enumerate(zip(previous.axes, previous.pieces[0].bounds, strict=True)):
        beyond = (points.s[k] < ends[0]) | (points.s[k] > ends[1])
        for name in inverted(system, axis.name) if beyond.any() else ():
            values[names.index(name), beyond] += _bending(system, previous, name, k, points.select(beyond))
    return values


def _bending(system: System, previous: Approximant, name: str, k: int, points: Points) -> Array:
    by, guess, ends = previous.axes[k].name, system.equations[name].guess, previous.pieces[0].bounds[k]
    edge = Points.scattered(previous.axes, [np.clip(s, *ends) if j == k else s for j, s in enumerate(points.s)])
    near, shape, slope = previous.evaluate(system.program([guess, guess.d(by), jet(name, by)]), edge)
    states = dict(zip(system.states, points.s, strict=True))
    [far] = system.program([guess])(lambda leaf: states[leaf.args[0]])
    [straight] = previous.continued([name], points) - previous.continued([name], edge)
    return np.where(shape != 0, slope / shape * (far - near) - straight, 0)
