"""Reading the numbers off a model whose formulas have the shapes of the last one's, as at each point of a sweep.

Equal terms are one object, so only those that the new numbers have changed need a look.
"""

from __future__ import annotations

from functools import lru_cache

from chebeq._model.constants import Constants, is_number, is_whole_power
from chebeq._model.expression import LEAVES, Expr, walk

_KEPT_SWEEPS = 8


class OtherShape(Exception):
    """The formulas are not the last ones with other numbers in them."""


class Retraced(Constants):
    """It hands out the earlier results in their order. They hold only if `values` does not raise `OtherShape`."""

    def __init__(self, earlier: Constants) -> None:
        super().__init__({})
        self._earlier, self._values = iter(earlier.results), list(earlier.values())
        self._stated: dict[Expr, Expr] = {}  # for each shape that was met, the term that has it now
        self._unchanged: list[Expr] = []
        self._changed: set[int] = set()

    def taken_out(self, formula: Expr) -> Expr:
        if (earlier := next(self._earlier, None)) is None:
            raise OtherShape
        pending, stated = [(formula, *earlier)], self._stated
        while pending:
            new, old, shape = pending.pop()
            if shape in stated:
                if stated[shape] is not new:
                    raise OtherShape
                continue
            stated[shape] = new
            if new is old:
                self._unchanged.append(shape)
            elif shape.op == "parameter" and is_number(new):
                self._values[shape.args[0]] = new.args[0]
                self._changed.add(shape.args[0])
            elif _is_same_operation(new, old):
                pending += zip(new.args, old.args, shape.args, strict=False)
            else:
                raise OtherShape
        self.results.append((formula, earlier[1]))
        return earlier[1]

    def values(self) -> tuple[float, ...]:
        """Numbers that have come together, or come apart, make other shapes."""
        are_distinct = len(set(self._values)) == len(self._values)
        if not are_distinct or not self._changed.isdisjoint(_numbers_in(*self._unchanged)) or next(self._earlier, None):
            raise OtherShape
        return tuple(self._values)


def _is_same_operation(new: Expr, old: Expr) -> bool:
    is_alike = new.op == old.op and new.op not in LEAVES and len(new.args) == len(old.args)
    return is_alike and is_whole_power(new) == is_whole_power(old)


@lru_cache(_KEPT_SWEEPS)
def _numbers_in(*shapes: Expr) -> set[int]:
    found, pending = set[int](), list(shapes)
    while terms := walk(pending):
        found.update(term.args[0] for term in terms if term.op == "parameter")
        pending = [term.args[0] for term in terms if term.op == "impulse"]
    return found
