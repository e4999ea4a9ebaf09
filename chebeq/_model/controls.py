"""Controls that are unknowns of their own, as formulas in the other unknowns, where their equations allow that."""

from __future__ import annotations

from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, apply, jet, substitute
from chebeq._model.system import Equation, System


def solved_controls(system: System) -> dict[str, Expr]:
    """By name, the root for its jet. It may hold that jet too, as a start, for which any value nearby will do."""
    algebraic = [name for name, own in zip(system.equations, system.differential, strict=True) if not own]
    roots = {name: _solved(name, system.equations[name]) for name in algebraic}
    return {name: root for name, root in roots.items() if root is not None}


def _solved(name: str, equation: Equation) -> Expr | None:
    interior = _root(name, equation.residual, equation.positive)
    if equation.slack is None or interior is None:
        return interior
    if (limit := _root(name, equation.slack, equation.positive)) is None:
        return None
    is_floor = _slope(name, equation.slack) > 0
    return apply("where", is_floor, apply("maximum", interior, limit), apply("minimum", interior, limit))


def _root(name: str, residual: Expr, is_in_logs: bool) -> Expr | None:
    """One step of Newton's method, which is exact if the equation is linear, or has a power on each side."""
    control, slope = jet(name), _slope(name, residual)
    if slope is ZERO or residual.may_jump:
        return None
    if (name, ()) not in slope.jets:
        return -substitute([residual], {control: ZERO})[0] / slope
    if residual.op != "subtract":
        return None
    ratio = apply("log", residual.args[0] / residual.args[1])
    step = ratio / _slope(name, ratio)
    return control - step if is_in_logs else control * apply("exp", -step / control)


def _slope(name: str, formula: Expr) -> Expr:
    return partials([formula])[0].get(jet(name), ZERO)
