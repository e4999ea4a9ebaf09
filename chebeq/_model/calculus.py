"""Linearizing formulas in the unknowns."""

from collections.abc import Sequence

from chebeq._model.expression import ONE, Expr, gradients, jets_in


def partials(formulas: Sequence[Expr], by: Sequence[Expr] | None = None) -> list[dict[Expr, Expr]]:
    """Each formula's derivatives by the given leaves, which by default are the unknowns and their derivatives."""
    leaves = set(jets_in(formulas) if by is None else by)
    return gradients(formulas, lambda leaf: {leaf: ONE} if leaf in leaves else {})
