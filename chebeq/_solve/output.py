"""One output of a solution, as a function of the states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from chebeq._discrete.axis import NATURAL
from chebeq._discrete.box import LOOSE_MARGIN
from chebeq._discrete.points import Points
from chebeq._errors import InputError, unknown_name
from chebeq._model.expression import Expr
from chebeq._model.program import Array, Program
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._solve.estimate import Estimate
from chebeq._solve.layers import in_hidden_layer


class Output:
    """Call it with each state by name, as numbers or as arrays that broadcast. Get one from `solution[name]`."""

    def __init__(
        self, name: str, formula: Expr, system: System, estimate: Estimate, domain: Mapping[str, Interval]
    ) -> None:
        self.name = name
        self._formula, self._system, self._estimate = formula, system, estimate
        # A claim may have been priced between other walls than the solution's.
        self._domain = {
            state: (max(lower, own[0]), min(upper, own[1]))
            for (state, (lower, upper)), own in zip(domain.items(), estimate.domain, strict=True)
        }

    @property
    def _program(self) -> Program:
        return self._system.program([self._formula])

    def __call__(self, /, *unnamed: Never, **states: ArrayLike) -> Any:
        points, shape = self._points(unnamed or states)
        return self._values(points).reshape(shape)[()]

    def error(self, /, *unnamed: Never, **states: ArrayLike) -> Any:
        """A bound on the absolute error of the values at these states."""
        points, shape = self._points(unnamed or states)
        self._values(points)
        bound = self._estimate.bound(self._program, points)[0]
        if not self._estimate.reference:
            bound[in_hidden_layer(self._system, self._estimate.best, self._formula, points)] = np.inf
        return bound.reshape(shape)[()]

    def d(self, *states: str) -> Output:
        """The derivative by each of the named states in turn, with its own error bar."""
        for name in states:
            if name not in self._domain:
                raise unknown_name("state", name, self._domain)
        name = f"{self.name}.d({', '.join(states)})"
        return Output(name, self._formula.d(*states), self._system, self._estimate, self._domain)

    def __repr__(self) -> str:
        error = self._estimate.spread(self._program).worst()[0]
        return f"<{self.name}({', '.join(self._domain)}), error at most {error:.1e} in the region>"

    def _points(self, states: Any) -> tuple[Points, tuple[int, ...]]:
        arrays = checked_states(self._domain, states)
        return Points.scattered(self._estimate.best.axes, [a.ravel() for a in arrays]), arrays[0].shape

    def _values(self, points: Points) -> Array:
        best = self._estimate.best
        values = best.evaluate(self._program, points)[0]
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


def checked_point(domain: Mapping[str, Interval], point: Any) -> dict[str, float]:
    """One number for each state, in the model's order."""
    arrays = checked_states(domain, point)
    if arrays[0].ndim or not np.isfinite(arrays).all():
        raise InputError(f"Give one finite number for each state, not {point!r}.")
    return dict(zip(domain, map(float, arrays), strict=True))


def checked_states(domain: Mapping[str, Interval], states: Any) -> list[Array]:
    """The states as arrays of one shape, in the model's order, all inside the domain."""
    if not isinstance(states, Mapping):
        raise InputError(f"Give the states by name, as in {dict.fromkeys(domain, 0.5)}, not {states!r}.")
    for name in states:
        if name not in domain:
            raise unknown_name("state", name, domain)
    if missing := [name for name in domain if name not in states]:
        raise InputError(f"Give a value for each state by name. Missing: {', '.join(missing)}.")
    try:
        if any(np.iscomplexobj(value) for value in states.values()):
            raise TypeError("a value is complex")
        arrays = np.broadcast_arrays(*(np.asarray(states[name], dtype=float) for name in domain))
    except (TypeError, ValueError) as error:
        raise InputError(f"The states must be real numbers, or arrays that broadcast together: {error}.") from None
    for (name, (lower, upper)), values in zip(domain.items(), arrays, strict=True):
        if values.size and not lower <= values.min() <= values.max() <= upper:
            outlier = values[~((values >= lower) & (values <= upper))].flat[0]
            raise InputError(
                f"{name} = {outlier:g} is outside the solution's domain [{lower:.10g}, {upper:.10g}]. If that end is "
                "a wall and not the model's own edge, solve with a wider region, or a wider domain if you gave one."
            )
    return list(arrays)
