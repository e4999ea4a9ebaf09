"""One output of a solution, as a function of the states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD, NATURAL, SOFT
from chebeq._discrete.box import LOOSE_MARGIN, Box, artificial_walls, move_walls
from chebeq._discrete.points import Points
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._measure.estimate import Estimate
from chebeq._measure.layers import in_hidden_layer
from chebeq._model.expression import Expr
from chebeq._model.phases import in_phase
from chebeq._model.program import Array, Program
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._names import by_known_name, known_name
from chebeq._solve.quiet import quiet_numerics
from chebeq._verify.landings import places_of, uncovered

_REACH = 30.0


class Output:
    """Call it with each state by name, as numbers or as arrays that broadcast. Get one from `solution[name]`."""

    def __init__(
        self,
        name: str,
        formula: Expr,
        system: System,
        estimate: Estimate,
        domain: Mapping[str, Interval],
        wider: Callable[[dict[str, Interval]], Output] | None = None,
    ) -> None:
        self.name = name
        self._formula, self._system, self._estimate, self._wider = formula, system, estimate, wider
        # A claim may have been priced between other walls than the solution's.
        self._domain = {
            state: (max(lower, own[0]), min(upper, own[1]))
            for (state, (lower, upper)), own in zip(domain.items(), estimate.domain, strict=True)
        }

    @property
    def _program(self) -> Program:
        return self._system.program([self._formula])

    def __call__(self, /, *unnamed: Never, **states: ArrayLike) -> Any:
        return self._at(unnamed or states, with_errors=False)[0]

    def error(self, /, *unnamed: Never, **states: ArrayLike) -> Any:
        """A bound on the absolute error of the values at these states."""
        return self._at(unnamed or states, with_errors=True)[1]

    def d(self, *states: str) -> Output:
        """The derivative by each of the named states in turn, with its own error bar."""
        states = tuple(known_name("state", name, [*self._domain, *self._system.chains]) for name in states)
        if chains := [name for name in states if name in self._system.chains]:
            raise InputError(f"{chains[0]} is a chain, so nothing has a derivative by it. Take a difference instead.")
        name, formula = f"{self.name}.d({', '.join(states)})", self._formula.d(*states)
        wider = self._wider and partial(_derivative_of, self._wider, states)
        return Output(name, formula, self._system, self._estimate, self._domain, wider)

    def __repr__(self) -> str:
        error = self._estimate.spread(self._system.program(self._system.space.each(self._formula))).worst().max()
        states = ", ".join([*self._domain, *self._system.chains])
        return f"<{self.name}({states}), error at most {error:.1e} in the region>"

    def _at(self, states: Any, with_errors: bool) -> Array:
        """The values, and any errors, along a first axis."""
        if not self._system.chains:
            return self._at_continuous(states, with_errors)
        given, phases = with_phases(self._system, states)
        answers = np.empty((1 + with_errors, *phases.shape))
        for phase in np.unique(phases).tolist():
            own = {name: s[phases == phase] for name, s in given.items()}
            answers[:, phases == phase] = self._in_phase(phase)._at_continuous(own, with_errors)
        return answers

    def _in_phase(self, phase: int) -> Output:
        own, wider = copy(self), self._wider
        own._formula, own._wider = in_phase(self._formula, phase), wider and (lambda to: wider(to)._in_phase(phase))
        return own

    def _at_continuous(self, states: Any, with_errors: bool) -> Array:
        """Points a little beyond an artificial end are answered by solving again with that end farther out."""
        axes = (self._estimate.reference or self._estimate).best.axes
        reach = partial(_within_reach, axes, self._domain) if self._wider else None
        arrays = checked_states(self._domain, states, reach)
        flat, ranges = [array.ravel() for array in arrays], self._domain.values()
        shape = (1 + with_errors, *arrays[0].shape)
        outside = ((s < lower) | (s > upper) for s, (lower, upper) in zip(flat, ranges, strict=True))
        beyond = reduce(np.logical_or, outside)
        if not (beyond.any() or self._program.looks_elsewhere):
            return self._inside(flat, with_errors).reshape(shape)
        answers, places = np.empty((shape[0], beyond.size)), np.array(flat)
        if reach and self._program.looks_elsewhere:  # so are points that take a value from there
            points = Points.scattered(self._estimate.best.axes, [s[~beyond] for s in flat])
            beyond[~beyond] = uncovered(self._system, self._estimate, self._formula, points, self.name)
            far = places_of(
                self._system, self._estimate, self._formula, Points.scattered(points.axes, list(places[:, beyond]))
            )
            places = np.hstack([places, np.clip(far.T, *np.transpose(list(reach().values()))).T])
        answers[:, ~beyond] = self._inside([s[~beyond] for s in flat], with_errors)
        if self._wider and beyond.any():
            needed = {name: (float(s.min()), float(s.max())) for name, s in zip(self._domain, places, strict=True)}
            try:
                wider = copy(self._wider(needed))
            except (ConvergenceError, NoSolutionError):
                wider = copy(self)  # which says that the points are outside
            wider._wider = None
            rest = {name: s[beyond] for name, s in zip(self._domain, flat, strict=True)}
            answers[:, beyond] = wider._at_continuous(rest, with_errors)
        return answers.reshape(shape)

    def _inside(self, states: list[Array], with_errors: bool) -> Array:
        with quiet_numerics():
            points = Points.scattered(self._estimate.best.axes, states)
            values = self._values(points)[None]
            return np.array([values[0], self._errors(points, values)]) if with_errors else values

    def _errors(self, points: Points, values: Array) -> Array:
        bound = self._estimate.bound(self._program, points, values)[0]
        if not self._estimate.reference:
            bound[in_hidden_layer(self._system, self._estimate.best, self._formula, points)] = np.inf
        if self._program.looks_elsewhere:
            bound[uncovered(self._system, self._estimate, self._formula, points, self.name)] = np.inf
        return bound

    def _values(self, points: Points) -> Array:
        best = self._estimate.best
        _check_orders(self.name, self._formula, (self._estimate.reference or self._estimate).best)
        values = best.evaluate(self._program, points)[0]
        if self._program.looks_elsewhere:  # this raises beyond an edge
            uncovered(self._system, self._estimate, self._formula, points, self.name)
        bad = ~np.isfinite(values)
        # At a natural edge the value is a limit. There is none if it depends on how closely the edge is approached.
        edges = [
            s == end
            for axis, s in zip(best.axes, points.s, strict=True)
            for end, kind in zip(axis.bounds, axis.ends, strict=True)
            if kind == NATURAL
        ]
        if edges and (on_edge := np.any(edges, axis=0) & ~bad).any():
            farther = best.with_margin(LOOSE_MARGIN).evaluate(self._program, points.select(on_edge))[0]
            bad[on_edge] = np.abs(values[on_edge]) > 1.05 * np.maximum(1, np.abs(farther))
        if bad.any():
            raise InputError(
                f"{self.name} has no finite value at {points.describe(list(self._domain), np.argmax(bad))}: "
                "it is infinite or undefined there, or beyond floating point. Evaluate it elsewhere."
            )
        return values


def value_and_error(output: Output, states: Mapping[str, ArrayLike]) -> Array:
    """Both for the cost of the error alone."""
    return output._at(states, with_errors=True)


def _derivative_of(wider: Callable[[Any], Output], states: tuple[str, ...], ranges: dict[str, Interval]) -> Output:
    return wider(ranges).d(*states)


def _within_reach(axes: Box, domain: Mapping[str, Interval]) -> dict[str, Interval]:
    """The domain with its artificial ends a few times as far out."""
    box = tuple(replace(axis, bounds=ends) for axis, ends in zip(axes, domain.values(), strict=True))
    reach = {axis.name: list(axis.bounds) for axis in move_walls(box, artificial_walls(box), _REACH)}
    for axis in box:
        for side, edge in enumerate((axis.declared.lower, axis.declared.upper)):
            # Short of a finite edge, any point will do but the edge itself.
            if np.isfinite(edge) and axis.ends[side] in (SOFT, HARD):
                reach[axis.name][side] = np.nextafter(edge, axis.bounds[side])
    return {name: (min(ends[0], domain[name][0]), max(ends[1], domain[name][1])) for name, ends in reach.items()}


def _check_orders(name: str, formula: Expr, solved: Approximant) -> None:
    """Above a series' degree, a derivative is zero on every grid, and no comparison would show its error."""
    for axis, n in zip(solved.axes, solved.grid, strict=True):
        degree, order = solved.basis.degree_with(n), max((by.count(axis.name) for _, by in formula.jets), default=0)
        if order > degree:
            raise InputError(
                f"{name} needs a derivative of order {order} by {axis.name}, but this solution is made of polynomials "
                f"of degree {degree}. Solve with the default method, and leave the grid out."
            )


def with_phases(system: System, states: Any) -> tuple[dict[str, Array], Array]:
    """The continuous states as arrays of one shape, and the phase at each point."""
    anywhere = with_chains(system, dict.fromkeys(system.states, (-np.inf, np.inf)))
    given = dict(zip(anywhere, checked_states(anywhere, states), strict=True))
    return {name: given[name] for name in system.states}, system.space.phase_at(given)


def with_chains(system: System, domain: Mapping[str, Interval]) -> dict[str, Interval]:
    """The ranges of all states. A chain's values are checked where they are used."""
    return {**domain, **dict.fromkeys(system.chains, (-np.inf, np.inf))}


def checked_point(domain: Mapping[str, Interval], point: Any) -> dict[str, float]:
    """One number for each state, in the model's order."""
    arrays = checked_states(domain, point)
    if arrays[0].ndim or not np.isfinite(arrays).all():
        raise InputError(f"Give one finite number for each state, not {point!r}.")
    return dict(zip(domain, map(float, arrays), strict=True))


def checked_states(
    domain: Mapping[str, Interval], states: Any, reach: Callable[[], Mapping[str, Interval]] | None = None
) -> list[Array]:
    """The states as arrays of one shape, in the model's order, all inside the domain or else within `reach`."""
    if not isinstance(states, Mapping):
        raise InputError(f"Give the states by name, as in {dict.fromkeys(domain, 0.5)}, not {states!r}.")
    states = by_known_name("state", states, domain)
    if missing := [name for name in domain if name not in states]:
        raise InputError(f"Give a value for each state by name. Missing: {', '.join(missing)}.")
    try:
        if any(np.iscomplexobj(value) for value in states.values() if type(value) is not float):
            raise TypeError("a value is complex")
        arrays = [np.asarray(states[name], dtype=float) for name in domain]
        if any(array.shape != arrays[0].shape for array in arrays):
            arrays = list(np.broadcast_arrays(*arrays))
    except (TypeError, ValueError) as error:
        raise InputError(f"The states must be real numbers, or arrays that broadcast together: {error}.") from None
    for (name, (lower, upper)), values in zip(domain.items(), arrays, strict=True):
        if not values.ndim and lower <= float(values) <= upper:
            continue
        if not values.size or lower <= values.min() <= values.max() <= upper:
            continue
        least, most = (reach() if reach else domain)[name]
        if not least <= values.min() <= values.max() <= most:
            outlier = values[~((values >= least) & (values <= most))].flat[0]
            raise InputError(
                f"{name} = {outlier:g} is outside the solution's domain [{lower:.10g}, {upper:.10g}]. If that end is "
                "a wall and not the model's own edge, solve with a wider region, or a wider domain if you gave one."
            )
    return arrays
