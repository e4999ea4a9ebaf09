"""From a task to a solution, or to the error that says why there is none."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.box import full_domain
from chebeq._discrete.layout import Grid
from chebeq._discrete.method import METHODS
from chebeq._discrete.patched_piece import one_series
from chebeq._discrete.points import Points
from chebeq._discrete.reflections import reflections
from chebeq._discrete.single_series import single_series
from chebeq._errors import ChebeqWarning, ConvergenceError, NoSolutionError
from chebeq._measure.estimate import Estimate
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._names import as_known, known_name
from chebeq._solve import diagnosis
from chebeq._solve.boundary import Boundary, boundaries_of
from chebeq._solve.escapes import with_escapes
from chebeq._solve.loglinear import expand
from chebeq._solve.newton import Runaway
from chebeq._solve.outcome import Outcome
from chebeq._solve.output import Output
from chebeq._solve.plan import solve_task
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.steady_state import steady_state
from chebeq._solve.support import check_supported
from chebeq._solve.task import Task
from chebeq._solve.warm import Memory
from chebeq._verify.geometric_tails import check_geometric_tails
from chebeq._verify.landings import check_landings, check_motion
from chebeq._verify.redundant import check_redundant
from chebeq._verify.tails import check_tails

_SECOND_OPINION_TOL = 1e-3


@dataclass(eq=False)
class Result:
    """A solved task. Studies, files and figures use this, and `Solution` is its public face."""

    task: Task
    estimate: Estimate
    seconds: float
    publish: Callable[[Result], Any]  # makes the `Solution` that an exception carries
    notes: tuple[str, ...] = ()  # the model's own warnings
    memory: Memory | None = None
    wider: Result | None = None
    priced: dict[tuple[str, ...], Estimate | NoSolutionError | ConvergenceError] = field(default_factory=dict)

    @property
    def system(self) -> System:
        return self.task.system

    @property
    def method(self) -> str:
        return self.task.method.name if self.task.expansion is None else "loglinear"

    @property
    def domain(self) -> dict[str, Interval]:
        return dict(zip(self.system.states, self.estimate.domain, strict=True))

    @property
    def region(self) -> dict[str, Interval]:
        return dict(zip(self.system.states, self.estimate.reached_region, strict=True))

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.system.outputs)

    @property
    def grid(self) -> Grid:
        return self.estimate.best.grid

    @cached_property
    def curves(self) -> dict[str, tuple[Boundary, ...]]:
        """The free boundaries of two states."""
        if len(self.system.states) != 2 or self.estimate.reference or not self.system.switches:
            return {}
        with quiet_numerics():
            return boundaries_of(self.system, self.estimate)

    @property
    def free_boundaries(self) -> dict[str, Any]:
        return _unwrapped(self.curves or self.estimate.best.boundaries)

    @property
    def free_boundary_errors(self) -> dict[str, Any]:
        errors = {name: [curve.error for curve in curves] for name, curves in self.curves.items()}
        return _unwrapped(errors or self.estimate.boundary_errors)

    @cached_property
    def reflections(self) -> dict[tuple[str, float], list[str]]:
        """The edges and walls that reflect, with the unknowns whose slopes are zero there."""
        if self.estimate.reference:
            return {}
        with quiet_numerics():
            return reflections(self.system, self.estimate.best)

    def curve_samples(self, count: int) -> Iterator[tuple[str, Array, Array, Array]]:
        """Each curve's name, with values of the second state in the region, and the first state and its error there."""
        for name, curves in self.curves.items():
            for curve in curves:
                s = np.linspace(*self.estimate.reached_region[1], count)
                places, errors = curve.measured(1, s)
                yield name, s[found := ~np.isnan(places)], places[found], errors[found]

    @property
    def error(self) -> float:
        return sum(self.errors)

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The largest error in the region, split into resolution and walls."""
        return self.estimate.errors(self.system.ready_program)

    @cached_property
    def steady_state(self) -> list[dict[str, float]]:
        """The steady state, and its errors."""
        measured = self.estimate.measure(lambda solved, _: steady_state(self.system, solved, self.estimate.region))
        place, errors = (dict(zip(self.system.states, map(float, part), strict=True)) for part in measured)
        return [place | self.system.space.values_in(0), errors | dict.fromkeys(self.system.chains, 0.0)]

    @cached_property
    def scalars(self) -> dict[str, tuple[float, float]]:
        """Each unknown number, and its error."""
        return {name: self.number(self.system, self.estimate, self.system.scalar(name)) for name in self.system.scalars}

    def number(self, system: System, estimate: Estimate, formula: Expr) -> tuple[float, float]:
        """A formula that is the same at all states. With no neighbours to go by, the wider of two bars counts."""
        program = system.program([formula])
        point = Points.scattered(estimate.best.axes, [np.array([np.mean(ends)]) for ends in estimate.reached_region])
        with quiet_numerics():
            value, error = estimate.measure(lambda solved, _: solved.evaluate(program, point.on(solved.axes)))
            return value.item(), max(error.item(), estimate.bound(program, point).item())

    def output(self, name: str) -> Output:
        name = known_name("output", name, self.system.outputs)
        formula = self.system.outputs[name]
        return Output(
            name, formula, self.system, self.estimate_for([formula]), self.domain, partial(self._beyond, name)
        )

    def _beyond(self, name: str, ranges: Mapping[str, Interval]) -> Output:
        return self.widened(ranges).output(name)

    def extended(self, task: Task) -> Result:
        """A related problem, such as this one with a claim, solved from this solution."""
        return run(task, self.publish, self, warn=False)  # the warnings were given with this solution

    def widened(self, ranges: Mapping[str, Interval]) -> Result:
        """This problem solved again, with its artificial ends beyond these ranges. The widest so far is kept."""
        known, cover = (self.wider or self).domain, dict(ranges)
        if all(known[name][0] <= low and high <= known[name][1] for name, (low, high) in ranges.items()):
            return self.wider or self
        for name, (lower, upper) in known.items():
            low, high = cover.get(name, (lower, upper))
            cover[name] = min(low, lower), max(high, upper)
        self.wider = run(replace(self.task, cover=cover), self.publish, warn=False)
        return self.wider

    @cached_property
    def series(self) -> Approximant:
        """The unknowns as one tensor series on each stretch between the constraints' boundaries."""
        best, declared = self.estimate.best, {switch.name for switch in self.system.switches if switch.declared}
        if best.layout.is_patched:
            return Approximant((one_series(best, self.estimate.domain),))
        if not best.layout.zones:
            return best
        cuts = sorted({place for name in declared for place in best.boundaries[name]})
        [domain], [region] = self.domain.values(), self.region.values()
        with quiet_numerics():
            return single_series(best, cuts, domain, region, max(self.task.tol or 1e-8, self.error))

    def estimate_for(self, formulas: Iterable[Expr]) -> Estimate:
        """The solution with whichever claims these formulas need."""
        claims = self.system.claims_in(formulas)
        if not claims:
            return self.estimate
        if claims not in self.priced:
            try:
                task = replace(self.task, system=self.system.with_claims(claims))
                self.priced[claims] = self.extended(task).estimate
            except (NoSolutionError, ConvergenceError) as error:
                self.priced[claims] = error
        found = self.priced[claims]
        if isinstance(found, Exception):
            raise found.with_traceback(None)
        return found

    def failures(self, names: Iterable[str]) -> dict[str, str]:
        """Those of these outputs whose claims cannot be priced, with the reasons."""
        failures = {}
        for name in names:
            try:
                self.output(name)
            except (NoSolutionError, ConvergenceError) as error:
                failures[name] = str(error)
        return failures

    def chosen(self, asked: Sequence[str] | None, default: Iterable[str], with_states: bool = False) -> list[str]:
        """The outputs that were asked for, which must exist, or else those of the default ones that do."""
        if asked is None:
            failures = self.failures(default)
            return [name for name in default if name not in failures]
        names, states = (
            [asked] if isinstance(asked, str) else asked,
            self.system.space.formulas() if with_states else {},
        )
        return [name if as_known(name, states) in states else self.output(name).name for name in names]

    def missing(self, asked: Sequence[str] | None) -> list[str]:
        """Why any outputs were left out of a default choice."""
        return list(dict.fromkeys(self.failures(self.system.outputs).values())) if asked is None else []

    def region_grid(self, count: int) -> dict[str, Array]:
        lines = (np.linspace(low, high, count) for low, high in self.region.values())
        return dict(zip(self.region, np.meshgrid(*lines, indexing="ij"), strict=True))

    def centre(self) -> dict[str, float]:
        """The default point to report: the steady state, for each state whose own lies inside the region.

        Each chain is at its first value.
        """
        try:
            rest = steady_state(self.system, self.estimate.best, self.estimate.region)
        except NoSolutionError:  # the drift never comes to rest, as when a state grows for ever
            rest = np.mean(self.estimate.region, axis=1)
        return {
            name: float(
                np.format_float_positional(value if low < value < high else (low + high) / 2, 12, fractional=False)
            )
            for (name, (low, high)), value in zip(self.region.items(), rest, strict=True)
        } | self.system.space.values_in(0)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "curves"} | {
            "memory": None,
            "wider": None,
            "task": replace(self.task, model=None),
        }


def run(
    task: Task,
    publish: Callable[[Result], Any],
    start: Result | None = None,
    began: float | None = None,
    warn: bool = True,
) -> Result:
    """From a task to its result, or to the error that says why there is none."""
    began = began or time.perf_counter()
    with quiet_numerics():
        check_supported(task)
        check_motion(task)
        check_tails(task.system, domain := full_domain(task.system, task.domain))
        check_geometric_tails(task.system, domain)
        previous = (start.estimate.reference or start.estimate) if start else None
        memory = start.memory if start else None
        try:
            outcome, memory = _solved(task, previous, memory)
        except NoSolutionError:
            if not _is_finite(task, previous):
                raise
            outcome, memory = _solved(replace(task, is_finite=True), previous, memory)
        if outcome.estimate is None:
            raise ConvergenceError(diagnosis.shortfall(task, outcome))
        estimate = outcome.estimate
        estimate.forget_samples()
        check_motion(task, estimate)
        check_landings(task, estimate)
        check_redundant(task, estimate)
        if task.expansion is not None:
            best, point = expand(task.system, estimate, task.expansion or None)
            task = replace(task, expansion=dict(zip(task.system.states, map(float, point), strict=True)))
            estimate, outcome = Estimate(best, estimate.region, 1.0, reference=estimate), Outcome()
        notes = diagnosis.broken_assumptions(task, estimate)
        result = Result(task, estimate, time.perf_counter() - began, publish, tuple(notes), memory)
        for note in notes if warn else ():
            warnings.warn(note, ChebeqWarning, stacklevel=3)
        if outcome.cause:
            raise ConvergenceError(diagnosis.shortfall(task, outcome), publish(result))
    return result


def _solved(task: Task, previous: Estimate | None, memory: Memory | None) -> tuple[Outcome, Memory | None]:
    outcome, memory = with_escapes(task, *solve_task(task, previous, memory))
    if isinstance(outcome.failure, Runaway) and outcome.estimate is None:
        if task.is_finite:
            raise ConvergenceError(diagnosis.too_coarse(task))
        raise NoSolutionError(diagnosis.no_solution(task, outcome.failure))
    return outcome, memory


def _is_finite(task: Task, previous: Estimate | None) -> bool:
    """A coarse grid's own error can make a value explode, so its verdict is put to the default method."""
    default = replace(task, method=METHODS["chebyshev"], grid=None, tol=_SECOND_OPINION_TOL, solver="auto")
    if (task.method is default.method and task.grid is None) or not default.method.suits(task.system):
        return False
    try:
        return solve_task(default, previous if task.system.priced else None, None)[0].cause is None
    except NoSolutionError:
        return False


def _unwrapped(places: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    return {name: values[0] if len(values) == 1 else tuple(values) for name, values in places.items()}
