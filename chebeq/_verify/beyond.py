"""Whether a nonlinear equation's drift would still return from an artificial end, given what lies beyond it.

Such an equation hides a choice. Between close ends it has a root at which the state is steered back, though a prize
farther out may be worth going for, or a worst case there worth fearing. No comparison of close ends shows that. So the
equation is solved on a line that leads far out, with the other states and the slopes across kept as at the end.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgtsv

from chebeq._discrete.approximant import Approximant, once_per_grid
from chebeq._discrete.axis import Axis, coordinate, from_coordinate
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.edges import time_direction
from chebeq._discrete.points import Points
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, state
from chebeq._model.program import Array
from chebeq._model.structure import steers
from chebeq._model.system import System
from chebeq._model.variables import Interval

_RATIOS = np.geomspace(1, 30, 181)  # of the end's distance. Steps of 2% leave a value about one per cent off
_MOST_FOLDS = 12.0  # beyond the end, in a log or logit coordinate
_GLANCED = slice(3, None, 3)
# Times the slope at the end: flat, steeper, as steep as a parabola gets, and so steep that the choice alone counts.
_TRIED = np.array(np.broadcast_arrays(0, 2, 2 * _RATIOS, 1e6 * _RATIOS))[:, None, _GLANCED]
_CARRIED_ON = np.array([[0.0], [1.0]])  # the value stays level, or keeps its slope
_AT_REST = 1e-4  # a relative change in the value that leaves the drift's direction as it is
_FEWEST_STEPS = 5  # of outward drift. A wall's own layer can turn it on fewer


@dataclass(frozen=True)
class Escape:
    """Where the drift would carry a state."""

    unknown: str
    state: str
    place: float


def escapes(system: System, estimate: Estimate) -> list[Escape]:
    found = []
    for name, (rate, steered) in system.remembered("choices", lambda: _choices(system)).items():
        ends, lines = _lines(estimate.best, estimate.domain, estimate.reached_region)
        if lines := [line for line in lines if line.state in steered]:
            leaves = [leaf for leaf in system.program([rate]).leaves if leaf.op == "jet"]
            values = estimate.best.evaluate(system.program(leaves), ends)
        for line in lines:
            at_end = {leaf: own[line.index] for leaf, own in zip(leaves, values, strict=True)}
            outside = _Outside(system, name, rate, line, at_end)
            if not outside.has_roots() and (place := outside.resting_place()) is not None:
                found.append(Escape(name, line.state, place))
    return found


def _choices(system: System) -> dict[str, tuple[Expr, list[str]]]:
    """The unknowns whose equations hold no other, each with its rate of change and the states that it steers.

    A control that divides by the curvature has no value on a straight line, so its state is left out.
    """
    found = {}
    for name, own in system.equations.items() if system.is_local else ():
        is_alone = {other for other, _ in own.residual.jets} == {name}
        if is_alone and own.slack is None and not (own.positive and own.mass is ZERO):
            slopes = partials([own.residual])[0]
            plain = (by for by in system.states if (name, (by, by)) not in slopes.get(jet(name, by, by), ZERO).jets)
            if steered := [by for by in plain if steers(system, name, by)]:
                found[name] = own.residual / own.mass if own.positive else own.residual, steered
    return found


class _Line:
    """Points from an artificial end outward, along the middle of the region."""

    def __init__(self, axis: Axis, side: int, start: Points, index: tuple[int, ...]) -> None:
        self.state, self.index, self.outward = axis.name, index, 2 * side - 1
        self.states = {state(own.name): s.flat[i] for own, s, i in zip(start.axes, start.s, index, strict=True)}
        end = float(coordinate(axis.declared, self.states[state(axis.name)]))
        self.distances = abs(end - axis.typical[0]) * (_RATIOS - 1)
        if axis.declared.coordinate != "linear":
            self.distances *= min(1, _MOST_FOLDS / self.distances[-1])
        self.s = from_coordinate(axis.declared, end + self.outward * self.distances)
        # The first two derivatives of the distance by the state.
        self.stretch, self.bend = (self.outward * axis.coordinate_slope(self.s, k) + 0 * self.s for k in (1, 2))


@once_per_grid
def _lines(solved: Approximant, domain: Sequence[Interval], region: Sequence[Interval]) -> tuple[Points, list[_Line]]:
    """A grid of each state's two ends and its middle, and the lines that start on it."""
    axes = solved.axes
    places = [[lower, (low + high) / 2, upper] for (lower, upper), (low, high) in zip(domain, region, strict=True)]
    ends = Points.grid(axes, [coordinate(axis.declared, own) for axis, own in zip(axes, places, strict=True)])
    ends = ends.flat() if len(axes) == 1 else ends
    return ends, [
        _Line(axes[k], side, ends, tuple(2 * side if j == k else 1 for j in range(len(axes))))
        for k, side in artificial_walls(axes)
        if axes[k].declared.is_open(side)
    ]


@dataclass(frozen=True, eq=False)
class _Outside:
    """One unknown's equation on a line. Slopes are by the distance."""

    system: System
    name: str
    rate: Expr
    line: _Line
    at_end: Mapping[Expr, Any]

    def _values(self, formulas: list[Expr], level: Array, slope: Array, part: slice = slice(None)) -> list[Any]:
        line, by = self.line, self.line.state
        along = {state(by): line.s[part], jet(self.name): level}
        along |= {jet(self.name, by): slope * line.stretch[part], jet(self.name, by, by): slope * line.bend[part]}
        return self.system.program(formulas)({**line.states, **self.at_end, **along}.__getitem__)

    def _first(self) -> tuple[Any, Any]:
        """The value and its slope at the end."""
        return self.at_end.get(jet(self.name), 0.0), self.at_end[jet(self.name, self.line.state)] / self.line.stretch[0]

    def has_roots(self) -> bool:
        """A quick test. While some slope solves the equation, going back is better than staying put."""
        level, slope = self._first()
        levels = level + _CARRIED_ON * (slope * self.line.distances[_GLANCED])
        [rates] = self._values([self.rate], levels, slope * _TRIED, _GLANCED)
        return bool((np.fmin.reduce(rates) * np.fmax.reduce(rates)).max() < 0)

    def resting_place(self) -> float | None:
        """Where the drift stops leading out, if it leaves an end from which the solution returns.

        It comes from policy iteration on upwind differences. News from far out may travel only one node each time.
        """
        (level, slope), distances = self._first(), self.line.distances
        values = level + slope * distances
        a, b, c, _ = self._tangent(values, slope + 0 * distances, 1.0)
        sign = time_direction([a[0], -c[0]])
        if not sign * b[0] < 0:
            return None
        for _ in range(2 * len(values)):
            policy = self._policy(values, sign)
            before, values = values, _worth(distances, level, *policy)
            if not np.any(np.abs(values - before) > _AT_REST * np.maximum.accumulate(np.abs(values - level))):
                break
        steps = int(np.argmin(np.append(policy[1][1:-1] > 0, False)))
        return float(self.line.s[1 + steps]) if steps >= _FEWEST_STEPS and np.isfinite(values).all() else None

    def _tangent(self, values: Array, slopes: Array, sign: float) -> Array:
        """The linear equation a v″ + b v′ + c v + flow = 0 of the policy that these slopes choose."""
        line, own = self.line, partials([self.rate])[0]
        formulas = [self.rate, *(own.get(jet(self.name, *[line.state] * order), ZERO) for order in (2, 1, 0))]
        rate, a, b, c = (sign * part + 0 * values for part in self._values(formulas, values, slopes))
        a, b = a * line.stretch**2, b * line.stretch + a * line.bend
        return np.array([a, b, c, rate - b * slopes - c * values])

    def _policy(self, values: Array, sign: float) -> Array:
        """Of the policies that the two one-sided slopes choose, the better one. An adversary takes the worse."""
        slopes = np.diff(values) / np.diff(self.line.distances)
        ahead, behind = np.append(slopes, slopes[-1]), np.append(slopes[0], slopes)
        first, second = (self._tangent(values, own, sign) for own in (ahead, behind))
        gains = [b * np.where(b > 0, ahead, behind) + c * values + flow for _, b, c, flow in (first, second)]
        convexity = (first[1] - second[1]) * (ahead - behind)
        return np.where((gains[0] - gains[1]) * convexity > 0, first, second)


def _worth(distances: Array, level: float, a: Array, b: Array, c: Array, flow: Array) -> Array:
    """The root of a linear equation that starts at this level, with a reflecting wall at the far end."""
    behind = np.diff(distances)
    ahead = np.append(behind[1:], behind[-1])
    diffusion = 2 * np.maximum(a[1:], 0) / (ahead + behind)
    out, back = (diffusion + np.maximum(b[1:], 0)) / ahead, (diffusion + np.maximum(-b[1:], 0)) / behind
    out[-1] = 0
    rises, is_singular = dgtsv(back[1:], c[1:] - out - back, out[:-1], -flow[1:] - c[1:] * level)[3:]
    return level + np.append(0, rises * (np.nan if is_singular else 1))
