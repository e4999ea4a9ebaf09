"""Taking a model's numbers out of its formulas, so that the same model at other parameters has the same formulas."""

from __future__ import annotations

import math

from chebeq._errors import InputError
from chebeq._model.expression import LEAVES, Expr, node, walk

# These stay in the formulas. Terms drop out at 0 and 1, and the rules of calculus bring in the others themselves.
_STRUCTURAL = frozenset([0.0, 1.0, -1.0, 2.0, 0.5])


class Constants:
    """Gives each distinct number a numbered leaf, in the order that it meets them."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self._new: dict[Expr, Expr] = {}

    def taken_out(self, formula: Expr) -> Expr:
        """The formula with leaves for its numbers. Each term that it has met before costs nothing."""
        new = self._new
        if formula in new:
            return new[formula]
        for term in walk([formula], known=new):
            op, args = term.op, term.args
            if term in new:  # met meanwhile, inside an impulse
                continue
            if op not in LEAVES:
                inner = [new[arg] for arg in args]
                if op == "power" and args[1].op == "constant" and args[1].args[0].is_integer():
                    inner[1] = args[1]  # a whole power has no pole, and its derivatives come to an end
                new[term] = node(op, *inner)
            elif op == "constant" and args[0] not in _STRUCTURAL and math.isfinite(args[0]):
                new[term] = node("parameter", len(self.values))
                self.values.append(args[0])
            elif op == "parameter":
                raise InputError("The equations use a formula from another solution. Use its values instead.")
            else:
                new[term] = node(op, self.taken_out(args[0]), args[1]) if op == "impulse" else term
        return new[formula]
