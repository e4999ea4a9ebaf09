"""The states' law of motion, and Itô's lemma."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from chebeq._errors import InputError
from chebeq._model.expression import TIME, ZERO, Expr, Term, apply, as_expr
from chebeq._model.program import Array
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
            total = apply("add", total, apply("multiply", a, b))
    return total


class Diffusion:
    """The states' dynamics, `name=(drift, [loading on each shock])`, in levels: d name = drift dt + loadings · dZ."""

    def __init__(self, /, **states: tuple[Term, Sequence[Term] | Array]) -> None:
        self._drift: dict[str, Expr] = {}
        self._loadings: dict[str, Array] = {}
        for name, law in zip(map(as_in_code, states), states.values(), strict=True):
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
        """E[df]/dt by Itô's lemma, for any formula in the states and unknowns."""
        f = as_expr(f, "The argument of drift_of")
        drift = f.d(TIME) + dot(self._drift.values(), (f.d(name) for name in self._drift))
        for (a, b), weight in self._weights.items():
            drift = drift + weight * f.d(a, b)
        return drift

    def loadings_of(self, f: Term) -> Array:
        """The loading of df on each shock, as a vector."""
        f = as_expr(f, "The argument of loadings_of")
        slopes = [f.d(name) for name in self._loadings]
        return _array([dot(by_state, slopes) for by_state in zip(*self._loadings.values(), strict=True)])
