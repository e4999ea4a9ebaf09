"""The map from one state to the interval [−1, 1] on which it is discretized.

It has up to three stages: the state s goes to its coordinate y (linear, log or logit), y is compressed far from the
typical range, and the result is stretched next to walls that have boundary layers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import mul
from typing import Any

import numpy as np

from chebeq._model.expression import Expr, state
from chebeq._model.program import Array, Program
from chebeq._model.silence import silently
from chebeq._model.variables import Interval, State

# What holds at an end of an axis.
EDGE = "edge"  # the model's own finite end: prescribed, or else reflecting where the state can reach it
NATURAL = "natural"  # the equation itself
WALL = "wall"  # a reflecting wall of the user's box
SOFT = "soft"  # an artificial wall, before which the diffusion fades out, so that it has no boundary layer
HARD = "hard"  # an artificial reflecting wall, for when the drift does not point inward
JOIN = "join"  # where two pieces meet

FAR = 1e30  # stands for an infinite coordinate
_DEEP = 15.0  # a coordinate beyond this is as good as at a natural edge
# Saved coefficients refer to the maps, so changing the two widths or _DEEP needs a new file format.
_RATIONAL_WIDTH = 8.0  # trades the poles of the logistic function against slowly decaying powers
_SINH_WIDTH = 10.0  # in half-widths of the typical range, and less when the walls are farther out than that
_FADE_POWER = 40


def coordinate(declared: State, s: Any) -> Array:
    s = np.asarray(s, dtype=float)
    if declared.coordinate == "linear":
        return s
    with silently():
        y = np.log(s - declared.lower) - (np.log(declared.upper - s) if declared.coordinate == "logit" else 0)
    return np.minimum(np.maximum(y, -FAR), FAR)


def from_coordinate(declared: State, y: Any) -> Array:
    y, width = np.asarray(y, dtype=float), declared.upper - declared.lower
    if declared.coordinate == "log":
        return declared.lower + np.exp(y)
    if declared.coordinate == "logit":
        odds = np.exp(-np.abs(y))  # scipy.special has this map too, but takes longer to load than a solve takes
        inset = width * (odds / (1 + odds))
        return np.where(y < 0, declared.lower + inset, declared.upper - inset)
    return y


def _compress(kind: str, t: Any) -> Any:
    """The rational map takes the whole line to (−1, 1), and makes any power of a state smooth at its ends."""
    if kind == "rational":
        return 2 * t / (1 + np.sqrt(1 + 4 * t * t))
    return np.arcsinh(t) if kind == "sinh" else t


def _expand(kind: str, z: Array) -> Array:
    if kind == "rational":
        with silently():
            return z / ((1 - z) * (1 + z))
    return np.sinh(z) if kind == "sinh" else z


@cache
def _map_derivatives(kind: str, clustered: bool, order: int) -> Program:
    """x and its derivatives by y, with the map's constants as inputs."""
    x: Expr = state("a") * _compress(kind, (state("y") - state("centre")) / state("width")) + state("b")
    if clustered:
        x = state("c") * np.arctanh(x) + state("d")
    return Program(x.d(*["y"] * k) for k in range(order + 1))


def _add_product(sums: dict[int, Any], key: int, *factors: Any) -> None:
    """Most factors are a plain 1, and most sums have one term. Neither is worth a pass over an array."""
    others = [own for own in factors if isinstance(own, np.ndarray) or own != 1]
    product = reduce(mul, others) if others else 1.0
    sums[key] = sums[key] + product if key in sums else product


def bell_factors(slopes: list[Any]) -> list[dict[int, Any]]:
    """Faà di Bruno: (d/ds)^k = Σ table[k][j] (d/dy)^j, given y′, y″, and so on."""
    table: list[dict[int, Any]] = [{0: 1.0}]
    for k in range(1, len(slopes) + 1):
        row: dict[int, Any] = {}
        for i, slope in enumerate(slopes[:k], 1):
            if isinstance(slope, np.ndarray) or slope != 0:
                for j, factor in table[k - i].items():
                    _add_product(row, j + 1, math.comb(k - 1, i - 1), slope, factor)
        table.append(row)
    return table


@dataclass(frozen=True)
class Axis:
    name: str
    declared: State
    bounds: Interval
    ends: tuple[str, str]
    cluster: tuple[float, float] = (0.0, 0.0)  # how hard nodes crowd toward each end, on top of the basis's own
    margin: float = 1.0  # scales the distance from a natural edge at which the equations are evaluated
    focus: tuple[float, float] | None = None  # the centre and width, in the coordinate, of where nodes crowd
    bare: tuple[bool, bool] = (False, False)  # the soft walls that need no fade, since the drift returns
    trusted: tuple[int, int] = (0, 0)  # how many of the series' terms give the curvature on each of them. 0 is all
    breaks: tuple[float, ...] = ()  # in the coordinate, where a patchwork's segments meet

    def __hash__(self) -> int:
        """Axes are keys of what is kept for a grid. These two tell most of them apart, and are quick to hash."""
        return hash((self.bounds, self.focus))

    @cached_property
    def y_bounds(self) -> Interval:
        lower, upper = coordinate(self.declared, self.bounds)
        return float(lower), float(upper)

    @cached_property
    def typical(self) -> tuple[float, float]:
        """The centre and half-width of the typical range, in the coordinate."""
        low, high = coordinate(self.declared, self.declared.typical or self.bounds)
        return float(low + high) / 2, float(high - low) / 2

    @cached_property
    def _map(self) -> tuple[str, dict[str, float]]:
        kind, centre, width = "linear", 0.0, 1.0
        deep = [self.declared.is_singular(side) and (2 * side - 1) * self.y_bounds[side] > _DEEP for side in (0, 1)]
        if any(is_deep and edge == "natural" for is_deep, edge in zip(deep, self.declared.edges, strict=True)):
            kind, width = "rational", _RATIONAL_WIDTH
            if self.declared.coordinate == "log":
                centre = float(coordinate(self.declared, (self.declared.typical or self.bounds)[1]))
            if self.focus and math.isfinite(self.focus[1]):
                centre, width = self.focus
        elif self.focus:
            kind, centre, width = ("sinh", *self.focus) if math.isfinite(self.focus[1]) else (kind, centre, width)
        elif {SOFT, HARD} & set(self.ends):
            centre, half = self.typical
            reach = max(abs(y - centre) for y in self.y_bounds) / half
            kind, width = "sinh", half * max(_SINH_WIDTH * min(1, _SINH_WIDTH / reach), 1)
        z_low, z_high = (float(_compress(kind, (y - centre) / width)) for y in self.y_bounds)
        low, high = (-math.tanh(self.cluster[0]), math.tanh(self.cluster[1])) if any(self.cluster) else (-1, 1)
        a, c = (high - low) / (z_high - z_low), 2 / (sum(self.cluster) or 1)
        return kind, {
            "centre": centre,
            "width": width,
            "a": a,
            "b": low - a * z_low,
            "c": c,
            "d": c * self.cluster[0] - 1,
        }

    def _unit(self, y: Any, order: int) -> list[Any]:
        kind, constants = self._map
        y = np.minimum(np.maximum(y, self.y_bounds[0]), self.y_bounds[1])
        if kind == "linear" and not any(self.cluster):
            return [constants["a"] * y + constants["b"], constants["a"], *[0.0] * (order - 1)][: order + 1]
        given = constants | {"y": y}
        return _map_derivatives(kind, any(self.cluster), order)(lambda leaf: given[leaf.args[0]])

    def unit(self, y: Array) -> Array:
        """The position in [−1, 1]."""
        return np.minimum(np.maximum(self._unit(y, 0)[0], -1.0), 1.0)

    def evenly(self, ends: Array, count: int) -> Array:
        """Evenly spaced positions between two coordinates."""
        first, last = self.unit(ends)
        return np.linspace(first, last, count)

    def from_unit(self, x: Array) -> Array:
        kind, k = self._map
        w = np.tanh((x - k["d"]) / k["c"]) if any(self.cluster) else x
        y = k["centre"] + k["width"] * _expand(kind, (w - k["b"]) / k["a"])
        return np.where(x <= -1, self.y_bounds[0], np.where(x >= 1, self.y_bounds[1], y))

    def state_at(self, y: Array) -> Array:
        s = np.minimum(np.maximum(from_coordinate(self.declared, y), self.bounds[0]), self.bounds[1])
        if self.declared.coordinate == "linear":
            return s
        return np.where(y == self.y_bounds[0], self.bounds[0], np.where(y == self.y_bounds[1], self.bounds[1], s))

    def inside(self, s: Array) -> Array:
        """The state moved a hair off natural edges, where terms such as x/x have a limit but no value."""
        if NATURAL not in self.ends:
            return s
        gaps = [
            (self.margin * 2.0**-52 * abs(end) or self.margin**4 * 1e-60) if kind == NATURAL else -np.inf
            for end, kind in zip(self.bounds, self.ends, strict=True)
        ]
        return np.minimum(np.maximum(s, self.bounds[0] + gaps[0]), self.bounds[1] - gaps[1])

    def length_at(self, side: int) -> float:
        """The axis's length as it looks from one end, which in a log coordinate may be far less than the whole."""
        whole = self.bounds[1] - self.bounds[0]
        if self.declared.coordinate == "linear" or self.ends[side] == NATURAL:
            return whole
        return min(whole, 1 / float(self.coordinate_slope(np.float64(self.bounds[side]), 1)))

    def fade(self, x: Array) -> Array | float:
        """The share of the diffusion that is kept: 1 except close to soft walls."""
        fading = [side for side in (0, 1) if self.ends[side] == SOFT and not self.bare[side]]
        return 1.0 - sum(((1 + (2 * side - 1) * x) / 2) ** _FADE_POWER for side in fading)

    @property
    def compression(self) -> tuple[str, float, float]:
        """The kind of the map's second stage, with its centre and width."""
        kind, constants = self._map
        return kind, constants["centre"], constants["width"] if kind != "linear" else math.inf

    def position_slope(self, y: Any) -> Any:
        return self._unit(y, 1)[1]

    def stretch_at(self, y: float) -> float:
        """The coordinate's derivative by the position, which is infinite on a natural edge."""
        slope = float(self.position_slope(np.float64(y)))
        return 1 / slope if slope else math.inf

    @cached_property
    def end_stretches(self) -> tuple[float, ...]:
        return tuple(map(self.stretch_at, self.y_bounds))

    def chain(self, s: Array, y: Array, order: int, fade: Array | float = 1.0) -> dict[int, Any]:
        """The factors in (d/ds)^order = Σ factor[j] (d/dx)^j. `fade` scales the second derivative by y."""
        if order == 0:
            return {0: 1.0}
        by_x = bell_factors(self._unit(y, order)[1:])
        if self.declared.coordinate == "linear":
            return {j: factor * fade for j, factor in by_x[2].items()} if order == 2 else by_x[order]
        factors: dict[int, Any] = {}
        for k, outer in bell_factors([self.coordinate_slope(s, k) for k in range(1, order + 1)])[order].items():
            for j, inner in by_x[k].items():
                _add_product(factors, j, outer, inner, fade if k == 2 else 1.0)
        return factors

    def coordinate_slope(self, s: Any, order: int) -> Any:
        declared = self.declared
        if declared.coordinate == "linear":
            return float(order == 1)
        upper_part = (declared.upper - s) ** -order if declared.coordinate == "logit" else 0
        return math.factorial(order - 1) * (upper_part - (declared.lower - s) ** -order)
