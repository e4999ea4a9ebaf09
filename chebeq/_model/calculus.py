"""Linearizing formulas in the unknowns."""

from collections.abc import Sequence
from functools import lru_cache

from chebeq._model.expression import CACHE_SIZE, ONE, Expr, elsewhere_in, gradients, jets_in


def partials(formulas: Sequence[Expr], by: Sequence[Expr] | None = None) -> list[dict[Expr, Expr]]:
    """Each formula's derivatives by the given leaves, which by default are the unknowns and their derivatives."""
    return [dict(own) for own in _partials(tuple(formulas), None if by is None else tuple(by))]


def all_partials(formula: Expr) -> dict[Expr, Expr]:
    """The derivatives by the jets, both here and elsewhere."""
    return partials([formula], _variables(formula))[0]


@lru_cache(CACHE_SIZE)
def _variables(formula: Expr) -> tuple[Expr, ...]:
    return *jets_in([formula]), *elsewhere_in([formula])


@lru_cache(CACHE_SIZE)
def partials_elsewhere(formulas: tuple[Expr, ...]) -> list[tuple[int, Expr, Expr]]:
    """(formula's index, value elsewhere, derivative by that value)."""
    found = partials(formulas, elsewhere_in(formulas))
    return [(row, term, slope) for row, gradient in enumerate(found) for term, slope in gradient.items()]


@lru_cache(CACHE_SIZE)
def _partials(formulas: tuple[Expr, ...], by: tuple[Expr, ...] | None) -> list[dict[Expr, Expr]]:
    leaves = set(jets_in(formulas) if by is None else by)
    return gradients(formulas, lambda leaf: {leaf: ONE} if leaf in leaves else {})
