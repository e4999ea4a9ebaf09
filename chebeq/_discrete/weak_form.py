"""A model's equations integrated by parts, as formulas."""

from __future__ import annotations

from dataclasses import dataclass

from chebeq._errors import InputError
from chebeq._model.calculus import partials
from chebeq._model.expression import ONE, ZERO, Expr, jet, jets_in, state, substitute
from chebeq._model.system import System
from chebeq._model.variables import State


def _of_order(order: int, formulas: list[Expr]) -> list[Expr]:
    return [leaf for leaf in jets_in(formulas) if len(leaf.args[1]) == order]


def _state_by_coordinate(name: str, declared: State) -> Expr:
    scale = state(name) - declared.lower if declared.is_singular(0) else ONE
    return scale * (declared.upper - state(name)) if declared.is_singular(1) else scale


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
        slopes, stand_ins = {}, {}
        for leaf in _of_order(1, every):
            name, (by,) = leaf.args
            scale = _state_by_coordinate(by, system.states[by])  # a slope by the state may be unbounded at an edge
            slopes[f"{name}'{by}"], stand_ins[leaf] = leaf * scale, jet(f"{name}'{by}") / scale
        sources = substitute(residuals, dict.fromkeys(curvatures, ZERO))
        fluxes = [[ZERO] * len(states) for _ in range(len(residuals) + len(slopes))]
        for k, row in enumerate(coefficients):
            for leaf, a in zip(row, substitute(row.values(), stand_ins), strict=True):
                name, (first, second) = leaf.args
                for outer, inner in ((first, second), (second, first)):
                    fluxes[k][states.index(outer)] += a / 2 * jet(name, inner)
                    sources[k] -= a.d(outer) / 2 * jet(name, inner)
        return cls(sources + [jet(name) - slope for name, slope in slopes.items()], fluxes, slopes)
