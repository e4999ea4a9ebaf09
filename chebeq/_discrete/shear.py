"""The values of formulas' leaves on a grid that is stretched to follow curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from chebeq._discrete.axis import NATURAL, Axis
from chebeq._discrete.curves import ACROSS, BASE, FIELD, Curves, by_true_states
from chebeq._model.expression import Expr, jet, state
from chebeq._model.program import Array, Inputs, Pointwise

PLACE = "@place {}"  # a curve's place, as an unknown that depends on the base alone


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

    def _true_state(self, by: tuple[str, ...]) -> Any:
        axis, total = self.axes[self.curves.across], self._moved[1] if by == (ACROSS,) else 0.0
        for (leaf, share), straight in zip(self.moves(by), self.curves.references(axis), strict=False):
            total = total + share * (self.reference(leaf) - (0 if BASE in by else straight))
        return total

    def metric(self, leaf: Expr, true_state: Callable[[tuple[str, ...]], Any]) -> tuple[Pointwise, Inputs]:
        """A jet as a formula in derivatives by the reference states, and their values."""
        name, by = leaf.args
        across = by.count(self.axes[self.curves.across].name)

        def value(own: Expr) -> Any:
            return self.reference(self.field(name, own)) if own.args[0] == FIELD else true_state(own.args[1])

        return by_true_states(across, len(by) - across), value

    def field(self, name: str, own: Expr) -> Expr:
        return jet(name, *self._names(own.args[1]))

    def inputs(self) -> tuple[Inputs, Callable[[Expr], tuple[Pointwise, Inputs]]]:
        """The leaves by the true states, and `metric` with the work that they share."""
        axis, true_state = self.axes[self.curves.across], cache(self._true_state)
        metric = partial(self.metric, true_state=true_state)

        @cache
        def value(leaf: Expr) -> Array:
            if leaf.op == "state":
                return self._moved[0] if leaf.args[0] == axis.name else self.reference(leaf)
            if not leaf.args[1]:
                return self.reference(leaf)
            formula, inputs = metric(leaf)
            return formula.values(inputs)[0]

        return value, metric
