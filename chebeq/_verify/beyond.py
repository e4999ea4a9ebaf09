"""Whether a nonlinear equation's drift would still return from an artificial end, given what lies beyond it.

Such an equation hides a choice. Between close ends it has a root at which the state is steered back, though a prize
farther out may be worth going for, or a worst case there worth fearing. No comparison of close ends shows that. So the
equation is solved on a line that leads far out, with the other states and the slopes across kept as at the end.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from chebeq._discrete.approximant import Approximant, once_per_grid
from chebeq._discrete.axis import Axis, coordinate, from_coordinate
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.edges import time_direction
from chebeq._discrete.points import Points
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import partials
from chebeq._model.controls import solved_controls
from chebeq._model.expression import ZERO, Expr, jet, jets_in, state, substitute
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._names import family_of

_RATIOS = np.geomspace(1, 30, 181)  # of the end's distance. Steps of 2% leave a value about one per cent off
_MOST_FOLDS = 12.0  # beyond the end, in a log or logit coordinate
_GLANCED = slice(3, None, 3)
# Times the slope at the end: flat, steeper, as steep as a parabola gets, and so steep that the choice alone counts.
_TRIED = np.array(np.broadcast_arrays(0, 2, 2 * _RATIOS, 1e6 * _RATIOS))[:, _GLANCED]
_CARRIED_ON = np.array([0.0, 1.0])[:, None, None]  # the value stays level, or keeps its slope
_AT_REST = 1e-4  # a relative change in the value that leaves the drift's direction as it is
_FEWEST_STEPS = 5  # of outward drift. A wall's own layer can turn it on fewer

# Inputs on a line: the distance beyond the end, and the unknown with its derivatives by that distance.
_DISTANCE, _LEVEL, _SLOPE, _CURVATURE = (state(f"@{own}") for own in ("distance", "level", "slope", "curvature"))
_Inputs = Mapping[Expr, Any]


class Escape(NamedTuple):
    """Where the drift would carry a state."""

    unknown: str
    state: str
    place: float


def escapes(system: System, estimate: Estimate) -> list[Escape]:
    found = []
    for name, (rate, leaves, steered) in system.remembered("choices", lambda: _choices(system)).items():
        if (lines := _lines(estimate.best, estimate.domain, estimate.reached_region, steered)) is None:
            continue
        values = estimate.best.evaluate(system.program(leaves), lines.ends).reshape(len(leaves), -1)[:, lines.starts]
        at_ends = dict(zip(leaves, values, strict=True))
        at_ends[_LEVEL] = at_ends[jet(name)]
        at_ends[_SLOPE] = sum(at_ends[jet(name, by)] * lines.paces[by] for by in steered)
        for k in np.flatnonzero(~_has_roots(system, rate, lines, at_ends)):
            line = {leaf: own[k] for leaf, own in (lines.inputs | at_ends).items()}
            if (steps := _steps_outward(system, rate, line)) >= _FEWEST_STEPS:
                found.append(Escape(name, by := lines.along[k], float(line[state(by)][1 + steps])))
    return found


def _geometry(by: str) -> list[Expr]:
    """1 on the lines that leave this state as it is, and on the others the distance's two derivatives by it."""
    return [state(f"@{own} {by}") for own in ("across", "stretch", "bend")]


def _choices(system: System) -> dict[str, tuple[Expr, list[Expr], tuple[str, ...]]]:
    """For each unknown that steers: its rate of change on a line, the jets that this needs, and the steered states."""
    if not system.is_local:
        return {}
    found, controls = {}, solved_controls(system)
    for name in system.equations:
        if (rate := _closed_rate(system, name, controls)) is None:
            continue
        if steered := tuple(by for by in system.states if _can_be_followed(rate, name, by)):
            # Its values in other regimes keep their distance from it.
            kin = (jet(other) for other, _ in rate.jets if _is_kin(other, name))
            on_line = {own: _LEVEL + (own - jet(name)) for own in kin} | {jet(name): _LEVEL}
            for by in steered:
                (across, stretch, bend), first, second = _geometry(by), jet(name, by), jet(name, by, by)
                on_line[first] = across * first + stretch * _SLOPE
                on_line[second] = across * second + bend * _SLOPE + stretch * stretch * _CURVATURE
            found[name] = substitute([rate], on_line)[0], jets_in([rate, jet(name)]), steered
    return found


def _closed_rate(system: System, name: str, controls: Mapping[str, Expr]) -> Expr | None:
    """An unknown's rate of change with its controls solved for, if it then holds only itself, in any regime."""
    own = system.equations[name]
    if own.slack is not None or (own.positive and own.mass is ZERO):
        return None
    rate = own.residual / own.mass if own.positive else own.residual
    [rate] = substitute([rate], {jet(control): formula for control, formula in controls.items()})
    is_closed = all(
        other == name or (not by and (other in controls or _is_kin(other, name))) for other, by in rate.jets
    )
    return rate if is_closed and name not in controls else None


def _is_kin(first: str, second: str) -> bool:
    """Whether they are one unknown, in any regimes."""
    return family_of(first) == family_of(second)


def _can_be_followed(rate: Expr, name: str, by: str) -> bool:
    """The slope must move the drift. A control that divides by the curvature has no value on a line."""
    drift, diffusion = (partials([rate])[0].get(jet(name, *[by] * order), ZERO) for order in (1, 2))
    return (name, (by,)) in drift.jets and (name, (by, by)) not in diffusion.jets


class _Lines:
    """From each of these ends outward, along the middle of the region. The arrays have one row for each."""

    def __init__(self, ends: Points, sides: Sequence[tuple[int, int]]) -> None:
        self.ends, self.along, axes = ends, [ends.axes[k].name for k, _ in sides], ends.axes
        indices = [[2 * side if j == k else 1 for j in range(len(axes))] for k, side in sides]
        self.starts = np.ravel_multi_index(np.transpose(indices), ends.shape)
        shape = len(sides), _RATIOS.size
        self.inputs: dict[Expr, Array] = {leaf: np.zeros(shape) for leaf in (_DISTANCE, _CURVATURE)}
        for axis, s in zip(axes, ends.flat().s, strict=True):
            self.inputs |= {leaf: np.zeros(shape) for leaf in _geometry(axis.name)}
            self.inputs[_geometry(axis.name)[0]] += 1
            self.inputs[state(axis.name)] = np.full(shape, s[self.starts, None])
        self.paces = {axis.name: np.zeros(len(sides)) for axis in axes}  # each state's derivative by the distance
        for row, (k, side) in enumerate(sides):
            self._lead_out(row, axes[k], 2 * side - 1)
        # For the quick test, by line, level, slope and distance. Flat arrays spare numpy the broadcasting.
        blank = np.zeros((len(sides), _CARRIED_ON.size, *_TRIED.shape))
        self.glanced = {leaf: (blank + own[:, None, None, _GLANCED]).ravel() for leaf, own in self.inputs.items()}
        self.tried, self.carried = (blank + _TRIED).ravel(), (blank + _CARRIED_ON).ravel() * self.glanced[_DISTANCE]

    def _lead_out(self, row: int, axis: Axis, outward: int) -> None:
        end = float(coordinate(axis.declared, self.inputs[state(axis.name)][row, 0]))
        distances = abs(end - axis.typical[0]) * (_RATIOS - 1)
        if axis.declared.coordinate != "linear":
            distances *= min(1, _MOST_FOLDS / distances[-1])
        s = from_coordinate(axis.declared, end + outward * distances)
        values: Any = distances, s, 0, outward * axis.coordinate_slope(s, 1), outward * axis.coordinate_slope(s, 2)
        for leaf, own in zip([_DISTANCE, state(axis.name), *_geometry(axis.name)], values, strict=True):
            self.inputs[leaf][row] = own
        self.paces[axis.name][row] = outward / axis.coordinate_slope(s[0], 1)


@once_per_grid
def _lines(
    solved: Approximant, domain: Sequence[Interval], region: Sequence[Interval], states: Sequence[str]
) -> _Lines | None:
    """They start on a grid of each state's two ends and its middle."""
    axes = solved.axes
    sides = [
        (k, side) for k, side in artificial_walls(axes) if axes[k].name in states and axes[k].declared.is_open(side)
    ]
    places = [[lower, (low + high) / 2, upper] for (lower, upper), (low, high) in zip(domain, region, strict=True)]
    ends = Points.grid(axes, [coordinate(axis.declared, own) for axis, own in zip(axes, places, strict=True)])
    return _Lines(ends, sides) if sides else None


def _has_roots(system: System, rate: Expr, lines: _Lines, at_ends: _Inputs) -> Array:
    """A quick test of each line. While some slope solves the equation, going back is better than staying put."""
    inputs = lines.glanced | {leaf: own.repeat(_CARRIED_ON.size * _TRIED.size) for leaf, own in at_ends.items()}
    inputs[_LEVEL] += inputs[_SLOPE] * lines.carried
    inputs[_SLOPE] *= lines.tried
    rates = system.program([rate])(inputs.__getitem__)[0].reshape(-1, *_TRIED.shape)
    signs = np.fmin.reduce(rates, axis=1) * np.fmax.reduce(rates, axis=1)
    return signs.reshape(len(lines.along), -1).max(axis=1) < 0


def _steps_outward(system: System, rate: Expr, line: _Inputs) -> int:
    """For how many nodes the drift leads out, from an end where the solution's own returns.

    It comes from policy iteration on upwind differences. News from far out may travel only one node each time.
    """
    slopes_by = partials([rate], [_CURVATURE, _SLOPE, _LEVEL])[0]
    program = system.program([rate, *(slopes_by.get(leaf, ZERO) for leaf in (_CURVATURE, _SLOPE, _LEVEL))])

    def tangent(values: Array, slopes: Array) -> Array:
        """The linear equation a v″ + b v′ + c v + flow = 0 of the policy that these slopes choose."""
        rates, a, b, c = program({**line, _LEVEL: values, _SLOPE: slopes}.__getitem__)
        return np.array(np.broadcast_arrays(a, b, c, rates - b * slopes - c * values))

    distances, level = line[_DISTANCE], line[_LEVEL]
    values = level + line[_SLOPE] * distances
    a, b, c, _ = tangent(values, line[_SLOPE] + 0 * values)[:, 0]
    if not (sign := time_direction([a, -c])) * b < 0:
        return 0
    for _ in range(2 * len(values)):
        slopes = np.diff(values) / np.diff(distances)
        sides = np.append(slopes, slopes[-1]), np.append(slopes[0], slopes)
        policy = _better(values, *sides, *(sign * tangent(values, own) for own in sides))
        before, values = values, _worth(distances, level, *policy)
        if not np.any(np.abs(values - before) > _AT_REST * np.maximum.accumulate(np.abs(values - level))):
            break
    return int(np.argmin(np.append(policy[1][1:-1] > 0, False))) if np.isfinite(values).all() else 0


def _better(values: Array, ahead: Array, behind: Array, first: Array, second: Array) -> Array:
    """Of the policies that the two one-sided slopes choose, the one that gains more. An adversary takes the other."""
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
