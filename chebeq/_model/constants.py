"""Taking a model's numbers out of its formulas, so that the same model at other parameters has the same formulas."""

from __future__ import annotations

import math
from collections.abc import Mapping

from chebeq._errors import InputError
from chebeq._model.expression import LEAVES, Expr, node

# These stay in the formulas. Terms drop out at 0 and 1, and the rules of calculus bring in the others themselves.
_STRUCTURAL = frozenset([0.0, 1.0, -1.0, 2.0, 0.5])


def is_number(term: Expr) -> bool:
    """Whether it is one of those that are taken out."""
    return term.op == "constant" and term.args[0] not in _STRUCTURAL and math.isfinite(term.args[0])


def is_whole_power(term: Expr) -> bool:
    """Its exponent stays, since it has no pole, and its derivatives come to an end."""
    return term.op == "power" and term.args[1].op == "constant" and term.args[1].args[0].is_integer()


class Constants:
    """Gives each distinct number a numbered leaf, in the order that it meets them.

    Any term in `restated` is read as the formula that it maps to.
    """

    def __init__(self, restated: Mapping[Expr, Expr]) -> None:
        self._restated, self.is_plain = dict(restated), not restated
        self._values: list[float] = []
        self.results: list[tuple[Expr, Expr]] = []  # each formula that was given, with what became of it
        self._new: dict[Expr, Expr] = {}

    def values(self) -> tuple[float, ...]:
        """The numbers, once all formulas have been given."""
        return tuple(self._values)

    def taken_out(self, formula: Expr) -> Expr:
        """The formula with leaves for its numbers. Each term that it has met before costs nothing."""
        self.results.append((formula, shape := self._shape(formula)))
        return shape

    def _shape(self, formula: Expr) -> Expr:
        new = self._new
        if formula in new:
            return new[formula]
        pending = [formula]
        while pending:  # this is `walk`, which would go over every term a second time
            term = pending[-1]
            if term in new:
                pending.pop()
            elif term.op in LEAVES:
                new[term] = self._leaf(term)
            elif term in self._restated:  # it is removed first, since that formula may hold the term itself
                new[term] = self._shape(self._restated.pop(term))
            else:
                inner = []
                for arg in term.args:
                    if arg in new:
                        inner.append(new[arg])
                    else:
                        pending.append(arg)
                if pending[-1] is term:
                    if is_whole_power(term):
                        inner[1] = term.args[1]
                    new[pending.pop()] = node(term.op, *inner)
        return new[formula]

    def _leaf(self, leaf: Expr) -> Expr:
        op, args = leaf.op, leaf.args
        if is_number(leaf):
            self._values.append(args[0])
            return node("parameter", len(self._values) - 1)
        if op == "parameter":
            raise InputError("The equations use a formula from another solution. Use its values instead.")
        return node(op, self._shape(args[0]), args[1]) if op == "impulse" else leaf
