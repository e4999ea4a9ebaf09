"""The states' motion at a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, HARD, SOFT, WALL, Axis
from chebeq._discrete.points import Points, along
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._measure.estimate import Estimate, check_finite, motion_failures
from chebeq._model.diffusion import dot
from chebeq._model.expression import ZERO, Expr, elsewhere_in, jets_in, state, walk
from chebeq._model.jumps import Event
from chebeq._model.operations import COMPARISONS
from chebeq._model.phases import PHASE, in_phase
from chebeq._model.pricing import CashFlow
from chebeq._model.program import Array
from chebeq._model.system import Side, System
from chebeq._model.variables import SIDES
from chebeq._solve.output import checked_states, with_chains
from chebeq._solve.result import Result
from chebeq._study.ruler import Ruler, Span

Measured = tuple[Any, Any]  # numbers, and bounds on their errors
Finish = Callable[[Array, Array], Measured]  # turns those into what the user asked for
Motion = dict[tuple[int, ...], Array]  # the generator's coefficients, by the axes that each one differentiates along

PHASES = "@phases"  # among the values of the states, the key of the phase at each point

MOST_WIDENINGS = 2  # each is a new solve
# The share of an answer that may come from beyond a solution's box is a multiple of the solution's own error, within
# limits. The lower one is about the studies' own accuracy with one, two and more states.
_LEAK_FACTOR, _LEAST_LEAK, _MOST_LEAK = 10.0, (1e-9, 1e-7, 1e-5), 1e-4
_PROBES = np.array([1e-4, 1e-6])  # distances from an edge, in typical ones, between which a power is read off
_UNATTAINABLE = 1.5  # between a square-root process, whose variance has the power 1, and a geometric one, with 2


def has_steps(formulas: Iterable[Expr]) -> bool:
    """Whether they hold a comparison, other than those that tell the phases apart."""
    return any(term.op in COMPARISONS and term.args[0] is not PHASE for term in walk(formulas))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The generator as Σ coefficient × derivative: the drifts, the covariances, and minus any discount rate."""

    result: Result
    estimate: Estimate
    formulas: tuple[Expr, ...]  # what the study asks about
    states: tuple[str, ...]  # those that the formulas depend on, now or through the motion
    coefficients: dict[tuple[str, ...], Expr]
    events: tuple[Event, ...] = ()  # the jumps and switches that move those states, or the phase if it matters
    phases: int = 1  # how many of them matter: all or one

    @classmethod
    def of(
        cls,
        result: Result,
        formulas: Sequence[Expr] | None = None,
        risk_neutral: bool = False,
        cash_flow: CashFlow | None = None,
    ) -> Dynamics:
        """The part of the motion that these formulas depend on, or all of it.

        Its expectations weight each path by the discount factor if `risk_neutral`, and by the growth of any cash flow.
        """
        system = result.system
        formulas = [state(name) for name in system.states] if formulas is None else formulas
        rate, prices = (system.discount()._rate, system.prices_of_risk) if risk_neutral else (ZERO, ())
        loadings = dict(zip(system.states, system.loadings, strict=True))
        coefficients: dict[tuple[str, ...], Expr] = {(): -rate}
        for name, drift in zip(system.states, system.drift, strict=True):
            coefficients[name,] = drift - dot(loadings[name], prices)
        for a, b in combinations_with_replacement(system.states, 2):
            coefficients[a, b] = dot(loadings[a], loadings[b]) * (0.5 if a == b else 1.0)
        events = [replace(e, rate=e.rate * e.discount) if risk_neutral else e for e in system.events]
        if cash_flow:  # by Girsanov's theorem, its risks shift the drifts and the rates of events
            jumps = list(zip(events, cash_flow.jumps, strict=True))
            coefficients[()] += sum(
                (e.rate * (k - 1) for e, k in jumps), cash_flow.growth - dot(cash_flow.loadings, prices)
            )
            for name in system.states:
                coefficients[name,] += dot(loadings[name], cash_flow.loadings)
            events = [replace(e, rate=e.rate * k) for e, k in jumps]
        estimate = result.estimate_for([*formulas, *coefficients.values(), *(e.rate for e in events)])
        _refuse_stopping(system, estimate)
        names, events = _states_behind(system, formulas, coefficients, events)
        kept = {by: c for by, c in coefficients.items() if c is not ZERO and set(by) <= set(names)}
        states, phases = tuple(name for name in system.states if name in names), len(system.space.phases)
        return cls(result, estimate, tuple(formulas), states, kept, tuple(events), phases if PHASES in names else 1)

    @property
    def is_mixed(self) -> bool:
        """Whether it is more than a diffusion."""
        return bool(self.events) or self.phases > 1

    @cached_property
    def by_phase(self) -> list[Dynamics]:
        """The diffusion between jumps, in each phase."""

        def own(phase: int) -> Dynamics:
            coefficients = {by: in_phase(c, phase) for by, c in self.coefficients.items()}
            formulas = tuple(in_phase(formula, phase) for formula in self.formulas)
            return replace(self, formulas=formulas, coefficients=coefficients, events=(), phases=1)

        return list(map(own, range(self.phases)))

    def targets(self, event: Event) -> list[Expr]:
        return [
            target for name, target in zip(self.system.states, event.move.targets, strict=True) if name in self.states
        ]

    @cached_property
    def motion_terms(self) -> list[Expr]:
        """Every formula of the motion."""
        return [*self.coefficients.values(), *(f for event in self.events for f in (event.rate, *self.targets(event)))]

    def landings(
        self, phase: int, solved: Approximant, rulers: Sequence[Ruler], states: Sequence[Array]
    ) -> Iterator[tuple[Array, int, list[Array]]]:
        """For each event that may come in this phase: its rate, and the phase and positions that it leads to."""
        for event in self.events:
            formulas = [in_phase(f, phase) for f in (event.rate, *self.targets(event))]
            if formulas[0] is not ZERO:
                rate, *targets = self.values(formulas, solved, states)
                pairs = zip(rulers, targets, strict=True)
                z = [np.clip(r.position(np.clip(s, *r.span.extent)), r.end(0), r.end(1)) for r, s in pairs]
                yield rate, event.move.phases[phase] if self.phases > 1 else 0, z

    @property
    def system(self) -> System:
        return self.result.system

    @cached_property
    def motion_is_solved(self) -> bool:
        """Whether the motion holds unknowns."""
        return bool(jets_in(self.motion_terms))

    @cached_property
    def needs_solution(self) -> bool:
        return self.motion_is_solved or bool(jets_in(self.formulas))

    @property
    def allowed_leak(self) -> float:
        """The share of an answer that may come from beyond the solution's box before a wider one is solved for."""
        return float(np.clip(_LEAK_FACTOR * self.result.error, _LEAST_LEAK[: len(self.states)][-1], _MOST_LEAK))

    def has_shocks(self, name: str) -> bool:
        return (name, name) in self.coefficients

    def axes(self, solved: Approximant) -> Sequence[Axis]:
        """A log-linear solution borrows the ends of the global one."""
        reference = self.estimate.reference
        return (reference.best if reference and solved is self.estimate.best else solved).axes

    def spans(self, solved: Approximant) -> tuple[Span, ...]:
        spans = {}
        for axis, domain, typical in zip(
            self.axes(solved), self.estimate.domain, self.result.region.values(), strict=True
        ):
            own = axis.declared.lower, axis.declared.upper
            artificial = [end in (SOFT, HARD) for end in axis.ends]
            lower, upper = (own[side] if artificial[side] else axis.bounds[side] for side in (0, 1))
            low, high = (domain[side] if artificial[side] else axis.bounds[side] for side in (0, 1))
            spans[axis.name] = Span(
                axis.name,
                extent=(lower, upper),
                walls=(axis.ends[0] == WALL, axis.ends[1] == WALL),
                typical=(max(typical[0], lower), min(typical[1], upper)),
                solved=(low, high) if self.needs_solution else None,
            )
        return tuple(spans[name] for name in self.states)

    def checked(self, given: Any, names: Iterable[str] | None = None) -> dict[str, Array]:
        """A user's values of the states, which may lie beyond the solution's artificial ends.

        Unless only some are named, any chains' values come back as the phases.
        """
        spans = replace(self, states=tuple(self.system.states)).spans(self.estimate.best)
        largest = np.finfo(float).max
        ranges = {span.name: (max(span.extent[0], -largest), min(span.extent[1], largest)) for span in spans}
        ranges = with_chains(self.system, ranges)
        ranges = {name: ranges[name] for name in names or ranges}
        states = dict(zip(ranges, checked_states(ranges, given), strict=True))
        return states | {PHASES: self.system.space.phase_at(states)} if self.system.chains and not names else states

    def raw_values(self, formulas: Sequence[Expr], solved: Approximant, states: Sequence[Array]) -> Array:
        """The formulas, stacked, at scattered points or on the lines of a grid. They may not be finite.

        Scattered points may have their phases after their states.
        """
        if len(states) > len(self.states):
            values = np.empty((len(formulas), len(states[-1])))
            for phase in np.unique(states[-1]).tolist():
                own, here = [in_phase(formula, phase) for formula in formulas], states[-1] == phase
                values[:, here] = self.raw_values(own, solved, [s[here] for s in states[:-1]])
            return values
        program = self.system.program(formulas)
        if jets_in(formulas):
            return solved.evaluate(program, Points.scattered(solved.axes, states))
        given, shape = dict(zip(self.states, states, strict=True)), np.broadcast_shapes(*(s.shape for s in states))
        return np.array([np.broadcast_to(value, shape) for value in program(lambda leaf: given[leaf.args[0]])])

    def values(self, formulas: Sequence[Expr], solved: Approximant, states: Sequence[Array]) -> Array:
        values = self.raw_values(formulas, solved, states)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            raise self.not_finite([np.broadcast_to(s, bad.shape)[bad] for s in states])
        return values

    def outputs(self, solved: Approximant, states: Sequence[Array], formulas: Sequence[Expr] | None = None) -> Array:
        """The values of what the study asks about, at nodes that keep a hair inside each edge.

        Where the state can rest on an edge, the node there stands for that mass, so a test such as x <= 0 holds at it.
        """
        formulas = self.formulas if formulas is None else formulas
        values = self.values(formulas, solved, states)
        if not has_steps(formulas):
            return values
        for (k, span), side in product(enumerate(self.spans(solved)), (0, 1)):
            if (is_near := np.abs(states[k] - span.extent[side]) <= 2 * span.hair(side)).any():
                on_edge = [np.where(is_near, span.extent[side], s) if j == k else s for j, s in enumerate(states)]
                drift, variance = (self.coefficients.get((span.name,) * order, ZERO) for order in (1, 2))
                push, shocks, *exact = self.raw_values([drift, variance, *formulas], solved, on_edge)
                is_calm = self.raw_values([variance], solved, states)[0] == 0
                rests = is_near & (is_calm | ((shocks == 0) & ((2 * side - 1) * push > 0)))
                values = np.where(rests & np.isfinite(exact), exact, values)
        return values

    def not_finite(self, states: Sequence[Array]) -> InputError:
        ranges = (f"{name} in [{s.min():.4g}, {s.max():.4g}]" for name, s in zip(self.states, states, strict=False))
        return InputError(
            f"The motion or the output is not finite within {' and '.join(ranges)}, so no expectation can be taken. "
            "Solve on a domain that leaves that part out."
        )

    def motion(
        self, solved: Approximant, rulers: Sequence[Ruler], states: Sequence[Array], raw: bool = False
    ) -> Motion:
        """The generator in the rulers' positions, by Itô's lemma. Terms that are zero are there too."""
        axes = range(len(self.states))
        keys = [(), *((k,) for k in axes), *combinations_with_replacement(axes, 2)]
        formulas = [self.coefficients.get(tuple(self.states[k] for k in key), ZERO) for key in keys]
        motion = dict(zip(keys, (self.raw_values if raw else self.values)(formulas, solved, states), strict=True))
        slopes, bends = zip(*(ruler.slopes(s) for ruler, s in zip(rulers, states, strict=True)), strict=True)
        for k in axes:
            motion[k,] = motion[k,] * slopes[k] + motion[k, k] * bends[k]
        for j, k in combinations_with_replacement(axes, 2):
            motion[j, k] = motion[j, k] * slopes[j] * slopes[k]
        return motion

    def rulers(self, solved: Approximant) -> list[Ruler]:
        """Edges that the motion approaches only geometrically get a logarithm, which resolves their power laws."""
        spans = self.spans(solved)
        graded = [[self._is_unattainable(solved, spans, k, side) for side in (0, 1)] for k in range(len(spans))]
        return [Ruler.of(span, (lower, upper)) for span, (lower, upper) in zip(spans, graded, strict=True)]

    def _is_unattainable(self, solved: Approximant, spans: Sequence[Span], k: int, side: int) -> bool:
        span, inward = spans[k], 1 - 2 * side
        edge = span.extent[side]
        if np.isinf(edge) or span.walls[side]:
            return False
        lines = [np.linspace(*other.typical, 5)[1:-1] for other in spans]
        lines[k] = edge + inward * _PROBES * span.scale(side)
        variance = self.coefficients.get((span.name, span.name), ZERO)
        values = self.raw_values(self.system.space.each(variance), solved, on_grid(lines)).max(axis=0)
        if self.is_mixed and not values.any():  # with no shocks, the drift and the jumps must die out as they would
            moves = [e.rate * (self.targets(e)[k] - state(span.name)) ** 2 for e in self.events]
            pace = sum(moves, self.coefficients.get((span.name,), ZERO) ** 2)
            values = self.raw_values(self.system.space.each(pace), solved, on_grid(lines)).max(axis=0)
        far, near = np.moveaxis(values, k, 0).reshape(2, -1).max(axis=1)
        return bool(near < far * (_PROBES[1] / _PROBES[0]) ** _UNATTAINABLE)

    def widened(self, short: Mapping[Side, float | None], holding: Sequence[Array] = ()) -> Result | None:
        """The solution with these ends farther out, on a box that holds these values of the states.

        An end goes to the place that is given for it, or if there is none or that solve fails, a little farther.
        The result is None if neither can be had, and the caller's bar must then count what the box cuts off.
        """
        spans = self.spans(self.estimate.best)
        points = [list(self.result.task.cover.get(span.name, span.typical)) for span in spans]
        for own, s in zip(points, holding, strict=False):
            own += [s.min(), s.max()]
        for (k, side), place in short.items():
            points[k] += [spans[k].beyond(side)] if place is None else [spans[k].beyond(side), place]
        ranges = {span.name: (float(min(own)), float(max(own))) for span, own in zip(spans, points, strict=True)}
        try:
            wider = self.result.widened(ranges)
            wider.estimate_for([*self.formulas, *self.motion_terms])
        except (ConvergenceError, NoSolutionError, InputError):
            has_places = any(place is not None for place in short.values())
            return self.widened(dict.fromkeys(short), holding) if has_places else None
        return wider

    def at_best(self, compute: Callable[[Dynamics, Approximant], Measured]) -> Measured:
        with motion_failures():
            value, error = compute(self, self.estimate.best)
        check_finite(value, error)
        return value, error

    def measure(
        self,
        compute: Callable[[Dynamics, Approximant], Measured],
        roughly: Callable[[Dynamics, Approximant], Array] | None = None,
    ) -> Measured:
        """What `compute` gives for the best solution, with the solution's own error added to its bar.

        That error shows in how the answer differs between solutions, which `roughly` may work out more cheaply.
        """
        value, error = self.at_best(compute)
        if not self.needs_solution and not self.system.free_edges:
            return value, error
        if self.estimate.reference:
            true, error = replace(self, estimate=self.estimate.reference).measure(compute, roughly)
            return value, np.abs(value - true) + error

        def quantity(solved: Approximant, _: int) -> Array:
            if roughly:
                return roughly(self, solved)
            return value if solved is self.estimate.best else compute(self, solved)[0]

        return value, error + self.estimate.measure(quantity)[1]


def unchanged(value: Array, error: Array) -> Measured:
    return value, error


def on_grid(lines: Sequence[Array]) -> list[Array]:
    """One line for each state, shaped to broadcast into a grid."""
    return [along(k, line, len(lines)) for k, line in enumerate(lines)]


def _states_behind(
    system: System, formulas: Sequence[Expr], coefficients: dict[tuple[str, ...], Expr], events: Sequence[Event]
) -> tuple[set[str], list[Event]]:
    """The fewest states that move by themselves and decide the formulas, and the events that move them.

    The phase counts as a state. An unknown depends on all the continuous ones.
    """
    names: set[str] = set()
    while True:
        terms, moving = [*formulas, *(c for by, c in coefficients.items() if set(by) <= names)], []
        for event in events:
            pairs = zip(system.states, event.move.targets, strict=True)
            targets = [target for name, target in pairs if name in names and target is not state(name)]
            if targets or (PHASES in names and event.move.phases != tuple(range(len(event.move.phases)))):
                terms += [event.rate, *targets]
                moving.append(event)
        every = walk(terms)
        found = set(system.states) if jets_in(terms) else {term.args[0] for term in every if term.op == "state"}
        found = (found or {next(iter(system.states))}) | {PHASES for term in every if term is PHASE}
        if found <= names:
            return names, moving
        names |= found


def _refuse_stopping(system: System, estimate: Estimate) -> None:
    rules = [e.slack for e in system.equations.values() if e.slack is not None]
    rules += [condition for edge in system.conditions.values() for condition in edge.values()]
    if not system.is_local and any(term.args[1:] for term in elsewhere_in(rules)):
        raise InputError(
            f"{system.name} has an edge or a constraint that refers to another point, so the state may be reset there, "
            "and its motion does not say so. Distributions, expectations and paths need a motion that says it all."
        )
    for (k, side), conditions in system.conditions.items():
        axis = (estimate.reference or estimate).best.axes[k]
        if axis.ends[side] == EDGE and any(not any(j.args[1] for j in jets_in([c])) for c in conditions.values()):
            raise InputError(
                f"{system.name} prescribes a value at the {SIDES[side]} edge of {axis.name}, so the state stops there, "
                "and the model does not say what follows. Distributions, expectations and paths need reflecting or "
                "natural edges."
            )
