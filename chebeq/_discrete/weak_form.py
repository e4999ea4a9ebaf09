"""A model's equations integrated by parts, as formulas."""

from __future__ import annotations

from dataclasses import dataclass

from chebeq._errors import InputError
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, jets_in, substitute
from chebeq._model.system import System


def _of_order(order: int, formulas: list[Expr]) -> list[Expr]:
    return [leaf for leaf in jets_in(formulas) if len(leaf.args[1]) == order]


@dataclass(frozen=True)
class WeakForm:
    """Each equation is source + Σ d(flux)/d(state), with first derivatives only.

    A slope that enters a diffusion coefficient becomes an unknown of its own, in `slopes`, so that the coefficient
    can be differentiated.
    """

    sources: list[Expr]
    fluxes: list[list[Expr]]  # by equation, then state
    slopes: dict[str, Expr]

    @classmethod
    def of(cls, system: System) -> WeakForm:
        residuals, states = system.residuals(), list(system.states)
        curvatures = _of_order(2, residuals)
        coefficients = partials(residuals, by=curvatures)
        every = [a for row in coefficients for a in row.values()]
        conditions = [condition for edge in system.conditions.values() for condition in edge.values()]
        if _of_order(2, every + conditions):
            raise InputError(
                "method='fem' needs equations that are linear in second derivatives, and edge conditions without "
                "them. Use method='spline' or 'fd' for a second opinion on this model."
            )
        slopes = {f"{leaf.args[0]}'{leaf.args[1][0]}": leaf for leaf in _of_order(1, every)}
        stand_ins = {leaf: jet(name) for name, leaf in slopes.items()}
        sources = substitute(residuals, dict.fromkeys(curvatures, ZERO))
        fluxes = [[ZERO] * len(states) for _ in range(len(residuals) + len(slopes))]
        for k, row in enumerate(coefficients):
            for leaf, a in zip(row, substitute(row.values(), stand_ins), strict=True):
                name, (first, second) = leaf.args
                for outer, inner in ((first, second), (second, first)):
                    fluxes[k][states.index(outer)] += a / 2 * jet(name, inner)
                    sources[k] -= a.d(outer) / 2 * jet(name, inner)
        return cls(sources + [jet(name) - leaf for name, leaf in slopes.items()], fluxes, slopes)
