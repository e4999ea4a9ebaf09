"""A traced model: plain data and formulas, which is all that the other layers know of it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain, zip_longest
from typing import Any, TypeVar

from chebeq._errors import InputError
from chebeq._model.calculus import partials
from chebeq._model.diffusion import Diffusion, dot
from chebeq._model.expression import (
    CACHE_SIZE,
    TIME,
    TWO,
    ZERO,
    Expr,
    apply,
    elsewhere,
    elsewhere_in,
    impulses_in,
    jet,
    node,
    state,
    substitute,
)
from chebeq._model.jumps import Event
from chebeq._model.pricing import CashFlow, DiscountFactor
from chebeq._model.program import Pointwise, Program
from chebeq._model.space import Space
from chebeq._model.switches import Regime, Switch, deciding, find_switches, taking
from chebeq._model.variables import Names, State
from chebeq._names import family_of

T = TypeVar("T")
Side = tuple[int, int]  # a state's index, and 0 for its lower end or 1 for its upper
_STRUCTURES = 64  # how many kinds of system keep their work for the next one like them
_MOST_WORK = 4096  # results kept for one of them, which only ever new formulas from a user could reach


class _Thread(threading.local):
    is_sharing = False  # whether it is doing work that other systems will be given


_thread = _Thread()


@dataclass(frozen=True, eq=False)
class Impulse:
    """An equation holds `weight` times this derivative of a formula, and so a delta function wherever it jumps."""

    weight: Expr
    formula: Expr
    by: tuple[str, ...]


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
    impulses: tuple[Impulse, ...] = ()
    weight: Expr | None = None  # a factor that the solver has put on the slack


@dataclass(frozen=True, eq=False)
class FreeEdge:
    condition: Expr
    guess: float


@dataclass(frozen=True, eq=False)
class System:
    """The formulas hold numbered leaves in place of the model's numbers, which are in `constants`.

    So the same model at other parameters has the very same formulas, and a formula has values only with its system.
    """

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
    cash_flows: dict[str, CashFlow] = field(default_factory=dict)  # by the names that the model gave its claims
    priced: tuple[str, ...] = ()  # the claims that have joined `equations`
    warn_if: dict[str, Expr] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    featured: tuple[str, ...] = ()
    moments: tuple[str, ...] = ()
    constants: tuple[float, ...] = ()
    # With chains, `states` has only the continuous ones, and `equations` and `claims` have each unknown once for every
    # phase. The motion, the discount factor and the outputs choose by phase.
    chains: dict[str, tuple[float, ...]] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    scalars: tuple[str, ...] = ()  # each is among `equations` too, as a function that they make constant
    faults: dict[str, Expr] = field(default_factory=dict)  # what is wrong with the model wherever each formula holds
    redundant: dict[Side, dict[str, Expr]] = field(default_factory=dict)  # conditions that are only checked

    @cached_property
    def space(self) -> Space:
        return Space(tuple(self.states), self.chains)

    def scalar(self, name: str) -> Expr:
        solved = elsewhere(name, (), (), ())
        return apply("exp", solved) if self.equations[name].positive else solved

    def phase_of(self, unknown: str) -> int:
        if not self.chains:
            return 0
        labels = self.space.labels(family_of(unknown))
        return next((k for k, label in enumerate(labels) if unknown.startswith(label)), 0)

    def as_seen_by(self, unknown: str, formula: Expr) -> Expr:
        """A formula in the phase that an unknown belongs to."""
        return self.space.each(formula)[self.phase_of(unknown)] if self.chains else formula

    @cached_property
    def enforced(self) -> list[Expr]:
        """The residuals, and the conditions on the edges."""
        edges = [f for edge in self.conditions.values() for f in edge.values()]
        return [*self._stated, *edges, *(edge.condition for edge in self.free_edges.values())]

    @cached_property
    def is_local(self) -> bool:
        """Whether the equations and conditions hold no value from another point, and so no scalar."""
        return self.remembered("local", lambda: not elsewhere_in(self.enforced))

    def taken_here(self, formulas: Iterable[Expr]) -> list[Expr]:
        """The formulas with every value from elsewhere taken at the point itself, for a rough look at their form."""
        formulas = list(formulas)
        if not self.looks_elsewhere:
            return formulas
        here = {term: jet(term.args[0].args[0], *term.args[0].args[1]) for term in elsewhere_in(formulas)}
        return substitute(formulas, here)

    @cached_property
    def looks_elsewhere(self) -> bool:
        """Whether any formula holds a value from another point."""

        def find() -> bool:
            others = [*self.outputs.values(), *self.warn_if.values(), *(e.residual for e in self.claims.values())]
            return bool(elsewhere_in([*self.enforced, *others, *self.drift, *self.variances]))

        return self.remembered("looks elsewhere", find)

    @cached_property
    def constraints(self) -> tuple[str, ...]:
        return tuple(name for name, equation in self.equations.items() if equation.slack is not None)

    @cached_property
    def variances(self) -> tuple[Expr, ...]:
        return self.remembered("variances", lambda: tuple(dot(row, row) for row in self.loadings))

    @cached_property
    def motion(self) -> Diffusion:
        with self.space.in_use():
            motion = Diffusion(**dict(zip(self.states, zip(self.drift, self.loadings, strict=True), strict=True)))
        motion._events = list(self.events)
        return motion

    def has_same_formulas(self, other: System) -> bool:
        """Whether the two state the same equations and outputs, with the same numbers."""

        def formulas(system: System) -> list[Expr]:
            return substitute([*system.enforced, *system.outputs.values()], system._numbers)

        return all(own is theirs for own, theirs in zip_longest(formulas(self), formulas(other)))

    def with_numbers(self, formula: Expr) -> Expr:
        """One of this system's formulas with its constants written in, so that it may join another system's."""
        return substitute([formula], self._numbers)[0]

    @property
    def _numbers(self) -> dict[Expr, float]:
        return {node("parameter", index): value for index, value in enumerate(self.constants)}

    def discount(self) -> DiscountFactor:
        if self.rate is None:
            raise InputError(
                f"{self.name} states no discount factor. Pass discount=chebeq.DiscountFactor(...) to Equations."
            )
        discount = DiscountFactor(self.motion, rate=self.rate, prices_of_risk=self.prices_of_risk)
        discount._ratios = [event.discount for event in self.events]
        return discount

    def names(self) -> Names:
        """The states and outputs as attributes, for a user's formulas in them."""
        return Names("state or output", self.outputs | self.space.formulas())

    def claims_in(self, formulas: Iterable[Expr]) -> tuple[str, ...]:
        """The claims that must be priced before these formulas can be evaluated."""
        used = {name for formula in formulas for name, _ in formula.jets if name in self.claims}
        pending = list(used)
        while pending:  # a claim's cash flow may depend on other claims, and its price on that in other phases
            found = {other for other, _ in self.claims[pending.pop()].residual.jets if other in self.claims} - used
            used |= found
            pending += found
        return tuple(name for name in self.claims if name in used)

    @cached_property
    def ready_outputs(self) -> dict[str, Expr]:
        """The outputs that need no claim."""

        def find() -> dict[str, Expr]:
            return {name: f for name, f in self.outputs.items() if not (self.claims and self.claims_in([f]))}

        return dict(self.remembered("ready outputs", find))

    @cached_property
    def ready_program(self) -> Program:
        """Each of them in every phase."""
        return self.program(own for formula in self.ready_outputs.values() for own in self.space.each(formula))

    def with_claims(self, names: Sequence[str]) -> System:
        """The system in which these claims are unknowns like the others."""
        rest = {name: claim for name, claim in self.claims.items() if name not in names}
        equations = self.equations | {name: self.claims[name] for name in names}
        return replace(self, equations=equations, claims=rest, priced=(*self.priced, *names))

    def residuals(self, regime: Regime | None = None) -> list[Expr]:
        """One residual for each unknown. With no regime, each switch takes whichever branch its arguments choose."""
        return list(self._stated) if regime is None else self.in_regime(self._stated, regime)

    @cached_property
    def _stated(self) -> tuple[Expr, ...]:
        equations = self.equations.values()
        return tuple(e.residual if e.slack is None else complementarity(e.slack, e.residual) for e in equations)

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        boundaries = {name: self.equations[name].boundary for name in self.constraints}
        return self.remembered("switches", lambda: find_switches(self._with_kinks, boundaries))

    @cached_property
    def _with_kinks(self) -> dict[str, list[Expr]]:
        """Each unknown's residual, and then the formulas whose jumps count in it though their derivatives may not."""
        pairs = zip(self.equations.items(), self.residuals(), strict=True)
        return {name: [residual, *(impulse.formula for impulse in own.impulses)] for (name, own), residual in pairs}

    def active_switches(self, regime: Regime) -> tuple[Switch, ...]:
        """The switches that matter to the equations in this regime."""

        def find() -> tuple[Switch, ...]:
            active = deciding(
                chain(*self._with_kinks.values()), {switch.inequality: switch.key in regime for switch in self.switches}
            )
            return tuple(switch for switch in self.switches if switch.inequality in active)

        return self.remembered(("active", regime), find)

    def flipping(self, left: Regime, right: Regime) -> list[Switch]:
        """The switches that flip between two neighbouring regimes, with any declared constraint first."""

        def find() -> list[Switch]:
            shared = set(self.active_switches(left)) & set(self.active_switches(right))
            flips = [switch for switch in self.switches if switch in shared and switch.key in left ^ right]
            return sorted(flips, key=lambda switch: not switch.declared)

        return list(self.remembered(("flipping", left, right), find))

    def in_regime(self, formulas: Iterable[Expr], regime: Regime) -> list[Expr]:
        """The formulas with every active switch held on the branch that the regime gives it."""
        given = tuple(formulas)

        def held() -> list[Expr]:
            choices = {switch.inequality: float(switch.key in regime) for switch in self.active_switches(regime)}
            return taking(given, choices) if choices else list(given)

        return list(self.remembered((regime, *given), held))

    @cached_property
    def differential(self) -> tuple[bool, ...]:
        """For each unknown, whether its own equation holds its derivatives, so that it takes boundary conditions."""
        return tuple(
            any(unknown == name and by for unknown, by in residual.jets)
            for name, residual in zip(self.equations, self.residuals(), strict=True)
        )

    @cached_property
    def _known(self) -> dict[Any, Any]:
        """The work of every system with these formulas and names."""

        def parts(impulse: Impulse) -> tuple[Any, ...]:
            return impulse.weight, impulse.formula, impulse.by

        def of(equations: dict[str, Equation]) -> tuple[Any, ...]:
            return tuple(
                (name, e.residual, e.mass, e.guess, e.positive, e.slack, e.boundary, *map(parts, e.impulses))
                for name, e in equations.items()
            )

        structure = (
            (tuple(self.states), self.drift, self.loadings, self.rate, self.prices_of_risk),
            (of(self.equations), of(self.claims), self.priced, self.scalars),
            (tuple(self.outputs.items()), tuple(self.warn_if.values())),
            tuple((side, *edge.items()) for side, edge in self.conditions.items()),
            tuple((side, edge.condition) for side, edge in self.free_edges.items()),
        )
        if len(_work_on(structure)) > _MOST_WORK:
            _work_on.cache_clear()
        return _work_on(structure)

    def remembered(self, key: Any, work: Callable[[], T]) -> T:
        """Work on the formulas, done once for all systems that have them.

        It may use no number of the model: no program, constant or range of a state.
        """
        known = self._known
        if key not in known:
            was_sharing, _thread.is_sharing = _thread.is_sharing, True
            try:
                known.setdefault(key, work())  # of two threads, both get the first result
            finally:
                _thread.is_sharing = was_sharing
        return known[key]

    @cached_property
    def _pointwise(self) -> dict[Any, Pointwise]:
        return {}

    def pointwise(self, formulas: Iterable[Expr], by_states: bool = False) -> Pointwise:
        """These formulas with this system's constants, ready to evaluate and linearize."""
        assert not _thread.is_sharing, "remembered work goes to other models, so it may not use this one's constants"
        key = tuple(formulas), by_states
        if key not in self._pointwise:
            also_by = [state(name) for name in self.states] if by_states else []
            self._pointwise[key] = Pointwise(key[0], also_by, self.constants)
        return self._pointwise[key]

    def program(self, formulas: Iterable[Expr]) -> Program:
        return self.pointwise(formulas).values


@lru_cache(_STRUCTURES)
def _work_on(structure: tuple[Any, ...]) -> dict[Any, Any]:
    return {}


@lru_cache(CACHE_SIZE)
def steady(formula: Expr) -> Expr:
    """The formula with its derivatives by time set to zero, and so are its impulses, which tracing has noted."""
    dropped = [jet(name, *by) for name, by in formula.jets if TIME in by] + impulses_in(formula)
    return substitute([formula], dict.fromkeys(dropped, ZERO))[0] if dropped else formula


@lru_cache(CACHE_SIZE)
def impulses_of(residual: Expr) -> tuple[Impulse, ...]:
    leaves = impulses_in(residual)
    weights = partials([residual], by=leaves)[0] if leaves else {}
    return tuple(Impulse(steady(weight), steady(leaf.args[0]), leaf.args[1]) for leaf, weight in weights.items())


def complementarity(slack: Expr, multiplier: Expr) -> Expr:
    """A constraint as one residual. It is negated, so that a value function's has the sign of its time derivative."""
    return -apply("minimum", slack, multiplier)


@lru_cache(CACHE_SIZE)
def mass_of(name: str, residual: Expr) -> Expr:
    return steady(partials([residual], by=[jet(name, TIME)])[0].get(jet(name, TIME), ZERO))


def claim_equation(name: str, residual: Expr) -> Equation:
    """The equation for a claim's log price ratio. Newton's method rises to it from a low guess."""
    runaway = f"The claim {name} has no finite price, since its cash flow outgrows the rate that discounts it."
    return Equation(
        steady(residual),
        mass_of(name, residual),
        TWO,
        positive=True,
        runaway=runaway,
        impulses=impulses_of(residual),
    )


def stated_by(system: System, cash_flow: Callable[[Any], tuple[Any, ...]]) -> tuple[Any, Any, Any]:
    """The growth, the loadings and any jumps that a user's function of the states and outputs returns."""
    with system.space.in_use():
        stated = cash_flow(system.names())
    if not isinstance(stated, tuple) or len(stated) not in (2, 2 + bool(system.events)):
        then = ", and then any jumps" * bool(system.events)
        raise InputError(f"A cash flow must return (growth, [loading on each shock]){then}.")
    return stated[0], stated[1], stated[2] if stated[2:] else None


def with_cash_flow(system: System, cash_flow: Callable[[Any], tuple[Any, ...]]) -> System:
    """The system that prices one more claim, and has that claim's outputs."""
    space = system.space
    with space.in_use():
        discount = system.discount()
    growth, loadings, jumps = stated_by(system, cash_flow)
    name = f"number {len(system.priced) + len(system.claims) + 1}"
    claim = discount.claim(name, growth=growth, loadings=loadings, jumps=jumps)
    outputs = {"ratio": claim.ratio, "premium": steady(claim.premium), "volatility": steady(claim.volatility)}
    residuals = zip(space.labels(name), space.each(discount._pricing_equations[name]), strict=True)
    claims = system.claims | {label: claim_equation(label, residual) for label, residual in residuals}
    extended = replace(system, claims=claims, outputs=outputs, featured=(), moments=())
    return extended.with_claims(extended.claims_in([claim.ratio]))
