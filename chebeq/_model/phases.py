"""Formulas that differ by phase. A phase is one combination of the chains' values, which the manual calls a regime.

Each unknown is solved for once in every phase, so the solver itself sees only continuous states.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from chebeq._model.expression import CACHE_SIZE, ZERO, Expr, Term, apply, as_expr, node, substitute, walk

PHASE = node("phase")  # the number of the phase. A program takes it as 0, so use `in_phase` to get any other


def by_phase(formulas: Sequence[Term]) -> Expr:
    """One formula that is each of these in its own phase."""
    chosen = as_expr(formulas[-1])
    for k in reversed(range(len(formulas) - 1)):
        chosen = apply("where", apply("equal", PHASE, k), formulas[k], chosen)
    return chosen


@lru_cache(CACHE_SIZE)
def in_phase(formula: Expr, phase: int) -> Expr:
    replacements: dict[Expr, Term] = {PHASE: phase}
    for term in walk([formula]):
        if term.op == "impulse":
            inner = in_phase(term.args[0], phase)
            replacements[term] = node("impulse", inner, term.args[1]) if inner.may_jump else ZERO
    return substitute([formula], replacements)[0]
