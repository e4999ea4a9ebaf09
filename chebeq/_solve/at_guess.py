"""A model's formulas at its guess, which show what its edges are before anything is solved."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from chebeq._model.calculus import quick_partials
from chebeq._model.expression import ZERO, Expr, jets_in, walk
from chebeq._model.program import Array
from chebeq._model.switches import inequalities_in
from chebeq._model.system import System


class _Formulas(NamedTuple):
    leaves: list[Expr]
    guesses: list[Expr]  # for those leaves
    terms: list[Expr]  # the leaves, the residuals and their slopes
    rates: list[Expr]  # the residuals as rates of change, which a factor that vanishes on an edge cannot hide
    paces: list[Expr]  # by state


def _formulas(system: System) -> _Formulas:
    residuals, each = system.taken_here(system.residuals()), system.space.each
    motions = zip(system.drift, system.variances, strict=True)
    paces = system.taken_here(sum(map(abs, [*each(drift), *each(variance)]), ZERO) for drift, variance in motions)
    masses = system.taken_here(equation.mass for equation in system.equations.values())
    rates = [
        residual / mass
        for residual, mass in zip(residuals, masses, strict=True)
        if any(term.op == "state" for term in walk([mass])) and not inequalities_in([mass])
    ]
    leaves = jets_in([*residuals, *rates, *paces])
    guesses = [system.equations[leaf.args[0]].guess.d(*leaf.args[1]) for leaf in leaves]
    slopes = [slope for own in quick_partials(residuals) for slope in own.values()]
    return _Formulas(leaves, guesses, [*leaves, *residuals, *slopes], rates, paces)


def at_guess(system: System, states: Mapping[str, Array], multiples: Array) -> tuple[Array, Array]:
    """The sizes of the unknowns, the residuals and their slopes, and then of each state's motion.

    The states have one shape, and the multiples of the guess broadcast to it.
    """
    leaves, guesses, terms, rates, paces = system.remembered("at the guess", partial(_formulas, system))
    guessed = system.program(guesses)(lambda leaf: states[leaf.args[0]])
    known = {leaf: value * multiples for leaf, value in zip(leaves, guessed, strict=True)}
    values = system.program([*terms, *rates, *paces])(
        lambda leaf: states[leaf.args[0]] if leaf.op == "state" else known[leaf]
    )
    sizes = np.empty((len(values), *next(iter(states.values())).shape))
    for k, value in enumerate(values):
        sizes[k] = value
    for rate in sizes[len(terms) : -len(paces)]:
        if not np.isfinite(rate).any():  # the guess makes the factor zero everywhere
            rate[...] = 0
    return abs(sizes[: -len(paces)]), sizes[-len(paces) :]
