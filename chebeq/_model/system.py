"""A traced model: plain data and formulas, which is all that the other layers know of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from chebeq._errors import InputError
from chebeq._model.calculus import partials
from chebeq._model.diffusion import TIME, Diffusion, dot
from chebeq._model.expression import ZERO, Expr, apply, jet, jets_in, state, substitute
from chebeq._model.pricing import DiscountFactor
from chebeq._model.program import Pointwise, Program
from chebeq._model.variables import Names, State

Side = tuple[int, int]  # a state's index, and 0 for its lower end or 1 for its upper
Regime = frozenset[str]  # the unknowns whose constraints bind


@dataclass(frozen=True, eq=False)
class Equation:
    """One unknown with its equation. Under a constraint, `residual` is the multiplier."""

    residual: Expr
    mass: Expr  # the residual's derivative by the unknown's rate of change in time, or zero if it has no drift_of
    guess: Expr  # in logs if positive, like the unknown's jets
    positive: bool = False
    runaway: str = ""
    slack: Expr | None = None
    boundary: str = ""  # the constraint's name in free_boundaries


@dataclass(frozen=True, eq=False)
class FreeEdge:
    condition: Expr
    guess: float


@dataclass(frozen=True, eq=False)
class System:
    name: str
    parameters: dict[str, Any]
    states: dict[str, State]
    equations: dict[str, Equation]
    drift: tuple[Expr, ...]  # by state
    loadings: tuple[tuple[Expr, ...], ...]  # by state, then shock
    outputs: dict[str, Expr]
    conditions: dict[Side, dict[str, Expr]] = field(default_factory=dict)
    free_edges: dict[Side, FreeEdge] = field(default_factory=dict)
    rate: Expr | None = None
    prices_of_risk: tuple[Expr, ...] = ()
    claims: dict[str, Equation] = field(default_factory=dict)  # unknowns that are solved for on demand
    priced: tuple[str, ...] = ()  # the claims that have joined `equations`
    warn_if: dict[str, Expr] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    featured: tuple[str, ...] = ()
    moments: tuple[str, ...] = ()

    @cached_property
    def constraints(self) -> tuple[str, ...]:
        return tuple(name for name, equation in self.equations.items() if equation.slack is not None)

    @cached_property
    def variances(self) -> tuple[Expr, ...]:
        return tuple(dot(row, row) for row in self.loadings)

    @cached_property
    def motion(self) -> Diffusion:
        return Diffusion(**dict(zip(self.states, zip(self.drift, self.loadings, strict=True), strict=True)))

    def discount(self) -> DiscountFactor:
        if self.rate is None:
            raise InputError(
                f"{self.name} states no discount factor. Pass discount=chebeq.DiscountFactor(...) to Equations."
            )
        return DiscountFactor(self.motion, rate=self.rate, prices_of_risk=self.prices_of_risk)

    def names(self) -> Names:
        """The states and outputs as attributes, for a user's formulas in them."""
        return Names("state or output", self.outputs | {name: state(name) for name in self.states})

    def claims_in(self, formulas: Iterable[Expr]) -> tuple[str, ...]:
        """The claims that must be priced before these formulas can be evaluated."""
        used = {leaf.args[0] for leaf in jets_in(formulas)} & set(self.claims)
        for name in reversed(self.claims):  # a claim's cash flow may depend on earlier claims
            if name in used:
                used |= {leaf.args[0] for leaf in jets_in([self.claims[name].residual])}
        return tuple(name for name in self.claims if name in used)

    @cached_property
    def ready_outputs(self) -> dict[str, Expr]:
        """The outputs that need no claim."""
        return {name: f for name, f in self.outputs.items() if not (self.claims and self.claims_in([f]))}

    @cached_property
    def ready_program(self) -> Program:
        return self.program(self.ready_outputs.values())

    def with_claims(self, names: Sequence[str]) -> System:
        """The system in which these claims are unknowns like the others."""
        rest = {name: claim for name, claim in self.claims.items() if name not in names}
        equations = self.equations | {name: self.claims[name] for name in names}
        return replace(self, equations=equations, claims=rest, priced=(*self.priced, *names))

    def residuals(self, regime: Regime | None = None) -> list[Expr]:
        """One residual for each unknown. With no regime, a constraint is min(slack, multiplier)."""

        def residual(name: str, equation: Equation) -> Expr:
            if equation.slack is None:
                return equation.residual
            # Negated, so that a value function's equation has the sign of its time derivative.
            if regime is None:
                return -apply("minimum", equation.slack, equation.residual)
            return -(equation.slack if name in regime else equation.residual)

        return [residual(name, equation) for name, equation in self.equations.items()]

    @cached_property
    def differential(self) -> tuple[bool, ...]:
        """For each unknown, whether its own equation holds its derivatives, so that it takes boundary conditions."""
        return tuple(
            any(leaf.args[0] == name and leaf.args[1] for leaf in jets_in([residual]))
            for name, residual in zip(self.equations, self.residuals(), strict=True)
        )

    @cached_property
    def _compiled(self) -> dict[tuple[Expr, ...], Pointwise]:
        return {}

    def pointwise(self, formulas: Iterable[Expr]) -> Pointwise:
        """These formulas ready to evaluate and linearize, compiled once for all grids."""
        key = tuple(formulas)
        if key not in self._compiled:
            self._compiled[key] = Pointwise(key)
        return self._compiled[key]

    def program(self, formulas: Iterable[Expr]) -> Program:
        return self.pointwise(formulas).values


def steady(formula: Expr) -> Expr:
    """The formula with its derivatives by time set to zero."""
    rates = {jet(name, *by): ZERO for name, by in formula.jets if TIME in by}
    return substitute([formula], rates)[0] if rates else formula


def mass_of(name: str, residual: Expr) -> Expr:
    return steady(partials([residual], by=[jet(name, TIME)])[0].get(jet(name, TIME), ZERO))


def claim_equation(name: str, residual: Expr) -> Equation:
    """The equation for a claim's log price ratio. Newton's method rises to it from a low guess."""
    runaway = f"The claim {name} has no finite price, since its cash flow outgrows the rate that discounts it."
    return Equation(steady(residual), mass_of(name, residual), ZERO + 2.0, positive=True, runaway=runaway)


def with_cash_flow(system: System, cash_flow: Callable[[Any], tuple[Any, Any]]) -> System:
    """The system that prices one more claim, and has that claim's outputs."""
    stated, discount = cash_flow(system.names()), system.discount()
    if not isinstance(stated, tuple) or len(stated) != 2:
        raise InputError("A cash flow must return (growth, [loading on each shock]).")
    name = f"number {len(system.priced) + len(system.claims) + 1}"
    claim = discount.claim(name, growth=stated[0], loadings=stated[1])
    outputs = {"ratio": claim.ratio, "premium": claim.premium, "volatility": claim.volatility}
    claims = system.claims | {name: claim_equation(name, discount._pricing_equations[name])}
    extended = replace(system, claims=claims, outputs=outputs, featured=(), moments=())
    return extended.with_claims(extended.claims_in([claim.ratio]))
