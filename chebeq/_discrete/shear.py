"""The values of formulas' leaves on a grid that is stretched to follow curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np

from chebeq._discrete.axis import NATURAL, Axis, coordinate
from chebeq._discrete.curves import Curves
from chebeq._discrete.fan import Fan
from chebeq._model.expression import Expr, jet, state, substitute
from chebeq._model.program import Array, Inputs, Pointwise
from chebeq._model.variables import State

PLACE = "@place {}"  # a curve's place, as an unknown that depends on the base alone
FIELD, STATE = "field", "state"  # any function, and the true state across, as functions of the reference states
ACROSS, BASE = "across", "base"
_KEPT_FORMULAS = 64  # a solve needs six for each fan


@lru_cache(_KEPT_FORMULAS)
def _by_true_states(across: int, base: int, fan: Fan | None, declared: State | None) -> Pointwise:
    """A derivative by the true states, of these orders, in derivatives by the reference ones."""
    slopes = []
    if fan and declared:
        true_base = fan.state(declared, state(BASE), state(ACROSS))
        slopes = substitute([true_base.d(ACROSS), true_base.d(BASE)], {state(ACROSS): jet(STATE)})

    def along_line(f: Expr) -> Expr:
        return f.d(ACROSS) / jet(STATE, ACROSS)

    def by_base(f: Expr) -> Expr:
        between_lines = f.d(BASE) - jet(STATE, BASE) * along_line(f)
        return between_lines / slopes[1] if slopes else between_lines

    formula = jet(FIELD)
    for _ in range(across):
        formula = along_line(formula) - (slopes[0] * by_base(formula) if slopes else 0)
    for _ in range(base):
        formula = by_base(formula)
    return Pointwise([formula])


def moved(axis: Axis, s: Array, move: Any) -> tuple[Array, Any]:
    """s + move, and the factor by which rounding has changed its distance from a natural edge.

    A share near 1 keeps few digits of that distance. The equations multiply slopes by it, so the slopes must be taken
    by the rounded distance too.
    """
    new, factor = axis.inside(s + move), 1.0
    for side, edge in enumerate(axis.bounds):
        if axis.ends[side] == NATURAL and axis.declared.is_singular(side):
            factor = factor * (new - edge) / (s - edge + move)
    return new, factor


@dataclass(frozen=True, eq=False)
class Shear:
    """`reference` gives the leaves by the reference states, and the curves' places."""

    curves: Curves
    axes: Sequence[Axis]
    reference: Inputs
    shares: Sequence[Sequence[Any]]  # of each curve's move that the points make: by derivative across, then by curve

    def _names(self, by: Sequence[str]) -> list[str]:
        return [self.axes[self.curves.across if own == ACROSS else self.curves.base].name for own in by]

    @cached_property
    def _moved(self) -> tuple[Array, Any]:
        """The true state, and the factor by which rounding has changed its distance from a natural edge."""
        axis = self.axes[self.curves.across]
        moves = (self.reference(jet(PLACE.format(k))) - own for k, own in enumerate(self.curves.references(axis)))
        return moved(axis, self.reference(state(axis.name)), sum(map(np.multiply, self.shares[0], moves)))

    def moves(self, by: Sequence[str]) -> list[tuple[Expr, Any]]:
        """A derivative of the true state is a sum of factors times derivatives of the places, and the plain part."""
        order, base = by.count(ACROSS), self._names([BASE] * by.count(BASE))
        shares = self.shares[order] if order < len(self.shares) else ()
        return [(jet(PLACE.format(k), *base), share * self._moved[1]) for k, share in enumerate(shares)]

    @cached_property
    def _true_base(self) -> Array:
        base, fan = self.axes[self.curves.base], self.curves.fan
        reference = self.reference(state(base.name))
        return fan.state(base.declared, reference, self._moved[0]) if fan else reference

    @cached_property
    def lean(self) -> Array:
        """How the base's true state changes with the state across, along a line."""
        base, fan = self.axes[self.curves.base], self.curves.fan
        assert fan
        line = coordinate(base.declared, self.reference(state(base.name)))
        return fan.lean(line) / base.coordinate_slope(self._true_base, 1)

    def _true_state(self, by: tuple[str, ...]) -> Any:
        if not by:
            return self._moved[0]
        axis, total = self.axes[self.curves.across], self._moved[1] if by == (ACROSS,) else 0.0
        for (leaf, share), straight in zip(self.moves(by), self.curves.references(axis), strict=False):
            total = total + share * (self.reference(leaf) - (0 if BASE in by else straight))
        return total

    def metric(self, leaf: Expr, true_state: Callable[[tuple[str, ...]], Any]) -> tuple[Pointwise, Inputs]:
        """A jet as a formula in derivatives by the reference states, and their values."""
        name, by = leaf.args
        across = by.count(self.axes[self.curves.across].name)
        base, fan = self.axes[self.curves.base], self.curves.fan

        def value(own: Expr) -> Any:
            if own.op == "state":
                return self.reference(state(base.name))
            return self.reference(self.field(name, own)) if own.args[0] == FIELD else true_state(own.args[1])

        return _by_true_states(across, len(by) - across, fan, fan and base.declared), value

    def field(self, name: str, own: Expr) -> Expr:
        return jet(name, *self._names(own.args[1]))

    def inputs(self) -> tuple[Inputs, Callable[[Expr], tuple[Pointwise, Inputs]]]:
        """The leaves by the true states, and `metric` with the work that they share."""
        true_state = cache(self._true_state)
        states = {self.axes[self.curves.across].name: self._moved[0], self.axes[self.curves.base].name: self._true_base}
        metric = partial(self.metric, true_state=true_state)

        @cache
        def value(leaf: Expr) -> Array:
            if leaf.op == "state":
                return states[leaf.args[0]] if leaf.args[0] in states else self.reference(leaf)
            if not leaf.args[1]:
                return self.reference(leaf)
            formula, inputs = metric(leaf)
            return formula.values(inputs)[0]

        return value, metric
