"""A free boundary of a model with two states, as a function of either."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.crossings import crossing_places, grid_slack
from chebeq._discrete.curves import limits_slope
from chebeq._discrete.points import Points
from chebeq._discrete.regimes import margins
from chebeq._errors import InputError
from chebeq._measure.estimate import ROUNDING, Estimate
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._names import by_known_name
from chebeq._solve.output import checked_states

# (a solution, the index of the state that is given, its values) → the other state, or NaN where there is none
Locate = Callable[[Approximant, int, Array], Array]
Derive = Callable[[Approximant, int, Points], Array]  # the same for any function of the points on the curve
_NEARBY = np.linspace(-0.08, 0.08, 9)  # shares of the region, over which a difference counts, since it crosses zero
_OUTSIDE_FACTOR = 4.0  # convergence is least regular outside the region


class Boundary:
    """Call it with one state by name, and it gives the other on the curve. Get one from `solution.free_boundaries`."""

    def __init__(self, name: str, estimate: Estimate, locate: Locate, order: int, derive: Derive | None = None) -> None:
        """`order` is that of the derivatives which place it. Each rounds worse by the square of the degree."""
        self.name, self._estimate, self._locate, self._order, self._derive = name, estimate, locate, order, derive
        self._states = [axis.name for axis in estimate.best.axes]

    def __call__(self, /, *unnamed: Never, **state: ArrayLike) -> Any:
        given, s = self._checked(unnamed or state)
        return self._places(given, s.ravel()).reshape(s.shape)[()]

    def error(self, /, *unnamed: Never, **state: ArrayLike) -> Any:
        """A bound on the absolute error of those places."""
        given, s = self._checked(unnamed or state)
        self._places(given, s.ravel())
        return self.measured(given, s.ravel())[1].reshape(s.shape)[()]

    def __repr__(self) -> str:
        return f"<free boundary {self.name}, a function of {' or of '.join(self._states)}>"

    def traced(self, given: int, s: Array) -> Array:
        """The places, with NaN where there is none."""
        return self._read(self._estimate.best, given, s)[1]

    def _read(self, solved: Approximant, given: int, s: Array) -> tuple[Array, Array]:
        """The curve's places, and this function's values there."""
        places = self._locate(solved, given, s)
        if self._derive is None:
            return places, places
        return places, self._derive(solved, given, _points(solved, given, s, places)) + 0 * places

    def derived(self, name: str, estimate: Estimate, derive: Derive) -> Boundary:
        """Another function along the same curve."""
        return Boundary(name, estimate, self._locate, self._order, derive)

    def measured(self, given: int, s: Array) -> tuple[Array, Array]:
        """The places and their errors, with NaN where there is none."""
        estimate, others = self._estimate, self._estimate.comparisons
        low, high = estimate.reached_region[given]
        nearby = np.clip(s[:, None] + _NEARBY * (high - low), *estimate.domain[given])
        curve, best = (own.reshape(nearby.shape) for own in self._read(estimate.best, given, nearby.ravel()))
        middle = len(_NEARBY) // 2
        slack = grid_slack(estimate.best, given, nearby.ravel(), curve.ravel()).reshape(nearby.shape)
        is_alike = (slack == 0) | (slack[:, [middle]] > 0)  # a rough place past a tip says nothing of one before it

        def moved(other: Approximant) -> Array:
            gaps = np.abs(best - self._read(other, given, nearby.ravel())[1].reshape(nearby.shape)) * is_alike
            return np.where(np.isnan(gaps[:, middle]), np.inf, np.fmax.reduce(gaps, axis=1))

        compared = [*others.coarser[:1], *others.truncated, *others.perturbed, *filter(None, [others.finer])]
        places, factor = best[:, middle], np.where((s < low) | (s > high), _OUTSIDE_FACTOR, 1) * estimate.safety
        rounding = ROUNDING * float(max(estimate.best.grid)) ** (2 * self._order)
        error = factor * sum(map(moved, compared)) + rounding * np.maximum(1, np.abs(places))
        error += self._blurred(given, nearby, curve) + slack[:, middle]
        return places, error + (np.inf if estimate.missed else 0)

    def _blurred(self, given: int, nearby: Array, places: Array) -> Array:
        """How far a layer may move the boundary, given its places on nearby lines."""
        curves, blurs = self._estimate.best.pieces[0].curves, self._estimate.comparisons.blurs
        if not (curves and blurs):
            return np.zeros(len(places))
        y = curves.lines_through(_points(self._estimate.best, given, nearby, places))
        return np.max([blur.shift(y, 1 - given) for blur in blurs], axis=0).max(axis=1)

    def _checked(self, state: Any) -> tuple[int, Array]:
        if not isinstance(state, dict) or len(state) != 1:
            raise InputError(
                f"Give one state by name, {' or '.join(self._states)}. The boundary {self.name} gives the other."
            )
        [name] = by_known_name("state", state, self._states)
        given = self._states.index(name)
        return given, checked_states({name: self._estimate.domain[given]}, state)[0]

    def _places(self, given: int, s: Array) -> Array:
        places = self.traced(given, s)
        if (missing := np.isnan(places)).any():
            raise InputError(
                f"The boundary {self.name} has no one place at {self._states[given]} = {s[missing][0]:g}: within the "
                f"domain, it does not cross that line, or crosses it again. Try another value, or give "
                f"{self._states[1 - given]} instead."
            )
        return places


def _points(solved: Approximant, given: int, s: Array, places: Array) -> Points:
    """Where a place is missing, an end of its state stands in."""
    states = [s, np.nan_to_num(places, nan=solved.axes[1 - given].bounds[0])]
    return Points.scattered(solved.axes, states[:: 1 - 2 * given])


def boundaries_of(system: System, estimate: Estimate) -> dict[str, tuple[Boundary, ...]]:
    """Each constraint's boundaries, and those of any other switch that the grid follows."""
    best, found = estimate.best, {}
    curves = best.pieces[0].curves
    followed = curves.switches(system) if curves else []
    for row, switch in enumerate(system.switches):
        count = followed.count(switch)
        if switch.declared and not count:
            points = best.sample_grid(estimate.domain)
            signs = margins(system, lambda formulas, at=points: best.evaluate(system.program(formulas), at))[row]  # type: ignore[misc]
            count = int(signs[1:-1, 1:-1].min() < 0 < signs[1:-1, 1:-1].max())
        if switch.declared or count:
            locators = (partial(crossing_places, system, row, k, count, estimate.domain) for k in range(count))
            order = 2 if switch in followed and limits_slope(system, switch) else 1
            found[switch.name] = tuple(Boundary(switch.name, estimate, locate, order) for locate in locators)
    return found
