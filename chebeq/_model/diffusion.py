"""The states' law of motion, and Itô's lemma."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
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

_Laws = tuple[tuple[str, Expr, tuple[Expr, ...]], ...]  # each state's name, drift and loadings
_KEPT = 64  # uses of Itô's lemma. A sweep over a parameter that the motion does not hold repeats them at every point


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

    @property
    def _laws(self) -> _Laws:
        return tuple((name, drift, tuple(self._loadings[name])) for name, drift in self._drift.items())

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
        return _ito_drift(self._laws, f)

    def loadings_of(self, f: Term) -> Array:
        """The loading of df on each shock, as a vector."""
        return _array(_ito_loadings(self._laws, as_expr(f, "The argument of loadings_of")))


@lru_cache(_KEPT)
def _weights(laws: _Laws) -> dict[tuple[str, str], Expr]:
    """What multiplies each second derivative in Itô's lemma."""
    pairs = combinations_with_replacement(laws, 2)
    return {(a, b): (0.5 if a == b else 1.0) * dot(first, second) for (a, _, first), (b, _, second) in pairs}


@lru_cache(_KEPT)
def _ito_drift(laws: _Laws, f: Expr) -> Expr:
    drift = f.d(TIME) + dot((own for _, own, _ in laws), (f.d(name) for name, _, _ in laws))
    for (a, b), weight in _weights(laws).items():
        drift = drift + weight * f.d(a, b)
    return drift


@lru_cache(_KEPT)
def _ito_loadings(laws: _Laws, f: Expr) -> tuple[Expr, ...]:
    slopes = [f.d(name) for name, _, _ in laws]
    return tuple(dot(by_state, slopes) for by_state in zip(*(row for _, _, row in laws), strict=True))
