"""The states' law of motion, and Itô's lemma."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from chebeq._errors import InputError
from chebeq._model.expression import SPACE, TIME, ZERO, Expr, Term, apply, as_expr
from chebeq._model.jumps import Event, Jump, faults_of_rates, square, switches_of
from chebeq._model.phases import by_phase
from chebeq._model.program import Array
from chebeq._model.space import Space
from chebeq._names import as_in_code


def vector(terms: Any, what: str) -> Array:
    """One formula for each shock, as an array that adds, scales and takes `@` products."""
    if not isinstance(terms, list | tuple | np.ndarray):
        raise InputError(f"{what} have the wrong shape: give a list with one entry for each shock, such as [sigma].")
    each = f"Each of {what[0].lower()}{what[1:]}"
    return _array([as_expr(term, each) for term in terms])


def _array(formulas: Sequence[Expr]) -> Array:
    return np.fromiter(formulas, object, len(formulas))


def dot(first: Iterable[Term], second: Iterable[Term]) -> Expr:
    """The inner product of loadings. Shocks beyond the shorter list count as zero."""
    total = ZERO
    for a, b in zip(first, second, strict=False):
        if a is not ZERO and b is not ZERO:
            product = apply("multiply", a, b)
            total = product if total is ZERO else total + product
    return total


class Diffusion:
    """The states' dynamics, `name=(drift, [loading on each shock])`, in levels: d name = drift dt + loadings · dZ.

    Any `Jump`s come first, and the drift is then the one between jumps. A `Chain` takes its matrix of switching rates.
    """

    def __init__(self, /, *jumps: Jump, **states: Sequence[Any] | Array) -> None:
        laws = dict(zip(map(as_in_code, states), states.values(), strict=True))
        self._space: Space = SPACE.get() or Space(tuple(laws), {})
        if not all(isinstance(jump, Jump) for jump in jumps):
            raise InputError("Diffusion takes each state by name, as in x=(drift, [loading]), after any chebeq.Jump.")
        self._names, self._jumps = list(laws), jumps
        self._events = [Event(jump._rate, self._space.move(jump._places), k) for k, jump in enumerate(jumps)]
        self._faults = {f"The rate of {event.name} is negative": event.rate < 0 for event in self._events}
        self._drift: dict[str, Expr] = {}
        self._loadings: dict[str, Array] = {}
        for name, law in laws.items():
            if name in self._space.chains:
                rates = square(self._space, name, law, "switching rates")
                self._events += switches_of(self._space, name, rates)
                self._faults |= faults_of_rates(self._space, name, rates)
                continue
            if not isinstance(law, tuple | list) or len(law) != 2:
                raise InputError(f"The motion of {name} has the wrong shape: write {name}=(drift, [loading, ...]).")
            self._drift[name] = as_expr(law[0], f"The drift of {name}")
            self._loadings[name] = vector(law[1], f"The loadings of {name}")
        counts = {name: len(loadings) for name, loadings in self._loadings.items()}
        self._shocks = max(counts.values(), default=0)
        if set(counts.values()) - {0, self._shocks}:
            raise InputError(
                f"The states' lists of loadings differ in length ({counts}). Give each state one loading for every "
                "shock, in the same order, with 0 where a shock does not move it."
            )
        self._loadings = {
            name: row if len(row) else _array([ZERO] * self._shocks) for name, row in self._loadings.items()
        }

    @cached_property
    def _weights(self) -> dict[tuple[str, str], Expr]:
        """What multiplies each second derivative in Itô's lemma."""
        pairs = combinations_with_replacement(self._drift, 2)
        return {(a, b): (0.5 if a == b else 1.0) * dot(self._loadings[a], self._loadings[b]) for a, b in pairs}

    def drift_of(self, f: Term) -> Expr:
        """E[df]/dt by Itô's lemma, for any formula in the states and unknowns. It counts jumps and switches."""
        f = as_expr(f, "The argument of drift_of")
        drift = self._between_jumps(f)
        for event in self._events:
            drift = drift + event.rate * self._change(f, event)
        return drift

    def _change(self, f: Expr, event: Event) -> Expr:
        after = self._space.after(f, event.move)
        pairs = zip(self._space.each(after), self._space.each(f), strict=True)
        return by_phase([ZERO if new is old else new - old for new, old in pairs])

    def _between_jumps(self, f: Expr) -> Expr:
        drift = f.d(TIME) + dot(self._drift.values(), (f.d(name) for name in self._drift))
        for (a, b), weight in self._weights.items():
            drift = drift + weight * f.d(a, b)
        return drift

    def loadings_of(self, f: Term) -> Array:
        """The loading of df on each shock, as a vector."""
        f = as_expr(f, "The argument of loadings_of")
        slopes = [f.d(name) for name in self._loadings]
        return _array([dot(by_state, slopes) for by_state in zip(*self._loadings.values(), strict=True)])
