"""Jumps of the states. A chain's switches are jumps too, one for each value that it may switch to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebeq._errors import InputError
from chebeq._model.expression import ONE, ZERO, Expr, Term, as_expr
from chebeq._model.space import Move, Space
from chebeq._names import as_in_code

_ROW_ROUNDING = 1e-10  # of a row's diagonal rate, within which the row counts as summing to zero


class Jump:
    """An event that arrives at `rate`, and moves each named state to its new value: `Jump(0.05, g=s.g - 0.04)`.

    The rate and the values may be formulas. A jump that names no state can still move a discount factor or a cash flow.
    """

    def __init__(self, rate: Term, /, **states: Term) -> None:
        self._rate, self._places = as_expr(rate, "The rate of a jump"), states


@dataclass(frozen=True, eq=False)
class Event:
    rate: Expr
    move: Move
    source: int | str  # the jump's position among the jumps, or the chain's name
    column: int = 0  # for a chain, the position of the value that it switches to
    discount: Expr = ONE  # the discount factor just after it, over that just before

    @property
    def name(self) -> str:
        return f"a switch of {self.source}" if isinstance(self.source, str) else f"jump number {self.source + 1}"


def square(space: Space, chain: str, rows: Any, what: str) -> list[list[Expr]]:
    """A matrix with a row and a column for each of a chain's values."""
    count, lists = len(space.chains[chain]), list | tuple | np.ndarray

    def fits(row: Any) -> bool:
        return isinstance(row, lists) and getattr(row, "ndim", 1) > 0 and len(row) == count

    if not fits(rows) or not all(map(fits, rows)):
        raise InputError(
            f"The {what} of {chain} have the wrong shape: give {count} rows of {count}, with a row for each value that "
            "it leaves and a column for each that it takes."
        )
    return [[as_expr(term, f"Each of the {what} of {chain}") for term in row] for row in rows]


def switches_of(space: Space, chain: str, rates: list[list[Expr]]) -> list[Event]:
    events = []
    for j, value in enumerate(space.chains[chain]):
        rate = space.by_value(chain, [ZERO if i == j else row[j] for i, row in enumerate(rates)])
        events.append(Event(rate, space.move({chain: value}), chain, j))
    return events


def faults_of_rates(space: Space, chain: str, rates: list[list[Expr]]) -> dict[str, Expr]:
    """What may be wrong with a chain's rates, each with the condition under which it is."""
    values, faults = space.chains[chain], {}
    for i, row in enumerate(rates):
        is_here = space.by_value(chain, list(np.eye(len(rates))[i]))
        for j in (j for j in range(len(rates)) if j != i):
            faults[f"The rate at which {chain} switches from {values[i]!r} to {values[j]!r} is negative"] = is_here * (
                row[j] < 0
            )
        text = (
            f"Each row of the rates of {chain} must sum to zero, with minus the rate of leaving on the diagonal. The "
            f"row for {chain} = {values[i]!r} does not"
        )
        faults[text] = is_here * (abs(sum(row, ZERO)) > _ROW_ROUNDING * abs(row[i]))
    return faults


def ratios_at(space: Space, events: Sequence[Event], jumps: Sequence[Jump], given: Any, what: str) -> list[Expr]:
    """For each event, the factor by which something jumps with it. It is 1 unless it is given."""
    sources: dict[Any, int | str] = {jump: k for k, jump in enumerate(jumps)}
    sources |= {event.source: event.source for event in events}
    if not isinstance(given, Mapping):
        raise InputError(f"The jumps of {what} must map each Jump, or a chain's name, to a factor, not {given!r}.")
    found: dict[int | str, Any] = {}
    for key, ratio in given.items():
        if (source := sources.get(as_in_code(key) if isinstance(key, str) else key)) is None:
            shown = "a Jump" if isinstance(key, Jump) else repr(key)
            raise InputError(f"The jumps of {what} name {shown}, which is no jump or chain of the Diffusion.")
        is_chain = isinstance(source, str)
        found[source] = square(space, str(source), ratio, "factors") if is_chain else as_expr(ratio, "A jump's factor")

    def ratio_at(event: Event) -> Expr:
        if isinstance(event.source, int) or event.source not in found:
            return found.get(event.source, ONE)
        return space.by_value(event.source, [row[event.column] for row in found[event.source]])

    return list(map(ratio_at, events))
