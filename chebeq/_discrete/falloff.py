"""How fast an error dies out on its way in from the far parts of a tensor grid, by the linearized equations.

Along one state, a u″ + b u′ + c u = 0 lets a disturbance fall at the rate λ that solves a λ² − |b| λ + c = 0. The
integral of λ from the region outward is a node's depth: an error there reaches the region about exp(−depth) as large.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from chebeq._discrete.axis import Axis, coordinate
from chebeq._discrete.basis import transform
from chebeq._discrete.jump_falloff import rate_with_jumps
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.points import along
from chebeq._discrete.responses import responding_drifts
from chebeq._discrete.windows import largest_nearby
from chebeq._model.program import Array
from chebeq._model.silence import silently
from chebeq._model.system import Side
from chebeq._model.variables import Interval

_FASTEST = 1e6  # stands for the infinite rate where nothing diffuses, in units of the axis's length
_READ_AT = np.array([1, 0.8, 0.55])  # shares of the way to an end
_USUAL_DEPTH = 20.0  # at which the bound for a finite horizon is tightest
_KEPT_SIDES = 16  # the next point of a sweep has the same nodes
_DEEPEST = 100.0  # in a log or logit coordinate, which is infinite on a natural edge


@dataclass(frozen=True)
class Approach:
    """The way from the region out to one end. Distances are from the middle of the typical range, in the coordinate."""

    distances: Array
    depths: Array
    pulls: Array  # the least inward drift over the diffusion, at each distance
    rates: Array  # at which the depth rises, by distance and then by line of nodes
    end_depths: Array  # by line of nodes

    @cached_property
    def _far_out(self) -> tuple[float, float]:
        distances, line = self.distances, self.rates.reshape(len(self.rates), -1)[:, self.end_depths.argmin()]
        # A wall's own layer may slow the rate on the last nodes, so it is read further in too.
        nodes = np.maximum(distances.searchsorted(distances[-1] * _READ_AT) - [0, 1, 1], (distances > 0).argmax())
        rates, ratios = line[nodes], distances[-1] / distances[nodes]
        with silently():
            power = np.fmax.reduce(np.diff(np.log(rates)) / -np.diff(np.log(ratios)))
            power = min(max(float(power), -0.99), 1.0) if np.isfinite(power) else 0.0
            return max(float(rates[0]), float(rates[1] * ratios[1] ** power), 1e-300), power

    @property
    def rate(self) -> float:
        """At which the depth rises on the end, along the cheapest line."""
        return self._far_out[0]

    @property
    def power(self) -> float:
        """Of the distance, which that rate goes by."""
        return self._far_out[1]

    def distance_for(self, depth: float) -> float:
        """Where this depth is reached, which may be beyond the end, or nowhere."""
        if depth <= self.depths[-1]:
            return float(np.interp(depth, self.depths, self.distances))
        rest, power = (depth - self.depths[-1]) / (self.rate * self.distances[-1]), self.power + 1
        return float(self.distances[-1] * np.exp(np.log1p(power * rest) / power))

    def pull_at(self, distance: float) -> float:
        if distance == self.distances[-1]:
            return float(self.pulls[-1])
        if distance < self.distances[-1]:
            return float(np.interp(distance, self.distances, self.pulls))
        slope = (self.pulls[-1] - self.pulls[-2]) / (self.distances[-1] - self.distances[-2])
        if slope > 0:
            return float(self.pulls[-1] + slope * (distance - self.distances[-1]))
        return float(self.pulls[-1] * (distance / self.distances[-1]) ** min(self.power, 0))


class Falloff:
    def __init__(self, problem: NodalProblem, u: Array, region: Sequence[Interval]) -> None:
        self._problem, self._u, self._box = problem, u, problem.box
        self._y = [_finite(axis, y.ravel()) for axis, y in zip(self._box, problem.points.y, strict=True)]
        self._region = [_finite(a, coordinate(a.declared, ends)) for a, ends in zip(self._box, region, strict=True)]
        self._rates, self._pulls, self._own = dict[Side, Array](), dict[Side, Array](), list[Array]()
        self._approaches: dict[Side, Approach] = {}
        self._drifts = responding_drifts(problem)
        self._moved, horizon = problem.moved_nodes(u), _horizon(problem)
        for k in range(len(self._box)):
            self._find_rates(k, 0.0)
            if horizon < np.inf:
                self._allow_for_horizon(k, horizon)
            self._own.append(self._integral(k, 0) + self._integral(k, 1))

    def _find_rates(self, k: int, discount: float) -> None:
        axis, y, s = self._box[k], self._y[k], self._problem.chain.states[self._box[k].name]
        s = self._moved.s[k] if self._moved else s
        fastest = _FASTEST / (y[-1] - y[0])
        rates = pulls = np.full((2, *self._problem.grid), fastest)
        for unknown, flow in self._problem.flows.items():
            a, b, c = flow.diffusion[k], self._drifts[unknown][k], flow.level - discount if discount else flow.level
            if axis.declared.coordinate != "linear":
                slope = axis.coordinate_slope(s, 1)
                a, b = a * slope**2, b * slope + a * axis.coordinate_slope(s, 2)
            inward, a = np.array([b, -b]), np.abs(a)
            # Whichever way the drift points, the root that it favours has this sum, and the other follows from it.
            total = abs(b) + np.sqrt(np.maximum(b * b - 4 * a * c, 0))
            own = np.where(inward < 0, -2 * c / total, total / (a + a))
            if jumps := self._problem.jumps_along(unknown, k, self._u):
                level = np.minimum(c + sum(rate for rate, _ in jumps), 0)
                own = np.array(
                    [rate_with_jumps(a, way * b, level, [(w, way * d) for w, d in jumps]) for way in (-1, 1)]
                )
            rates = np.fmin(rates, own)
            pulls = np.fmin(pulls, inward / a)
        if self._problem.system.constraints:  # no error crosses a zone where the state stops, but it may go around
            rates = np.array([np.where(own < fastest, own, along(k, _least(own, k), own.ndim)) for own in rates])
        self._rates[k, 0], self._rates[k, 1] = np.maximum(rates, 0)
        self._pulls[k, 0], self._pulls[k, 1] = pulls

    def _allow_for_horizon(self, k: int, horizon: float) -> None:
        """More discounting adds depth, but a short horizon bounds what it takes away. The rest is a normal tail."""
        plain = dict(self._rates)
        self._find_rates(k, _USUAL_DEPTH / horizon)
        for side in (0, 1):
            share = np.minimum(self._integral(k, side) / (2 * _USUAL_DEPTH), 1)
            self._rates[k, side] = np.maximum(plain[k, side], share * self._rates[k, side])

    def _integral(self, k: int, side: int) -> Array:
        """The depth of every node along its own line, by the trapezoidal rule from the region's edge."""
        if self._moved:
            y = _finite(self._box[k], self._moved.y[k])
            return _outward_integral(self._rates[k, side], y, float(self._region[k][side]), k, 2 * side - 1)
        weights = _trapezoids(self._y[k].tobytes(), float(self._region[k][side]), 2 * side - 1)
        return transform(weights, self._rates[k, side], k)

    @cached_property
    def centre(self) -> tuple[int, ...]:
        """The node nearest the middle of the region."""
        return tuple(
            int(np.abs(y - (low + high) / 2).argmin()) for y, (low, high) in zip(self._y, self._region, strict=True)
        )

    @cached_property
    def _growth(self) -> Array | float:
        """An error is as large as its unknown, so one that grows outward takes that much off the depth."""
        problem, growth = self._problem, 0.0
        for name, values in problem.by_unknown(self._u).items():
            if not problem.system.equations[name].positive:
                sizes = np.log(np.maximum(np.abs(values), 1))
                growth = np.maximum(growth, sizes - sizes[self.centre])
        return growth

    @cached_property
    def _through(self) -> list[Array]:
        """For each axis, every node's depth when the other states move first, by their cheapest ways."""
        return [
            along_k + sum(own.min(axis=k, keepdims=True) for j, own in enumerate(self._own) if j != k) - self._growth
            for k, along_k in enumerate(self._own)
        ]

    @cached_property
    def total(self) -> Array:
        """Every node's depth."""
        return reduce(np.maximum, self._through, np.zeros(1))

    @cached_property
    def shallowest(self) -> Array:
        """Every node's depth if an error may take the states in whichever order is cheapest."""
        return np.maximum(reduce(np.minimum, self._through), 0)

    @cached_property
    def depths(self) -> list[Array]:
        """For each axis, the least depth at each of its nodes."""
        return [np.maximum(_least(own, k), 0) for k, own in enumerate(self._through)]

    @cached_property
    def nearby(self) -> Array:
        """The least depth within two nodes. A kink matters if either of its sides does."""
        least = -self.total
        for k in range(least.ndim):
            least = largest_nearby(least, 5, k)
        return -least

    def relevance(self, k: int) -> Array:
        """How much of an error at each node of this axis reaches the region, shaped to broadcast."""
        return along(k, np.exp(-self.depths[k]), len(self._box))

    def _stretch(self, k: int) -> Array | float:
        """Of each line along an axis, beside the axis's own length."""
        if self._moved is None:
            return 1.0
        return np.ptp(_finite(self._box[k], self._moved.y[k]), k, keepdims=True) / np.ptp(self._y[k])

    def approach(self, k: int, side: int) -> Approach:
        if (k, side) not in self._approaches:
            step = 2 * side - 1
            distances = step * (self._y[k] - self._box[k].typical[0])[::step]
            depths, pulls = self.depths[k][::step], _least(self._pulls[k, side], k)[::step]
            self._approaches[k, side] = Approach(
                distances,
                np.maximum.accumulate(depths * (distances > 0)),
                pulls,
                (self._rates[k, side] * self._stretch(k)).swapaxes(k, 0)[::step],
                self._through[k].swapaxes(k, 0)[-side],
            )
        return self._approaches[k, side]


@lru_cache(_KEPT_SIDES)
def _trapezoids(nodes: bytes, edge: float, step: int) -> Array:
    """The matrix that integrates outward from this edge to each node. A cell counts for its part beyond the edge."""
    y = step * np.frombuffer(nodes)[::step]
    outside, gaps = np.maximum(y, step * edge), np.maximum(y[1:] - y[:-1], 1e-300)
    widths = outside[1:] - outside[:-1]
    farther = widths * (1 - widths / gaps / 2)
    cells, weights = np.arange(1, len(y)), np.zeros((len(y), len(y)))
    weights[cells, cells], weights[cells, cells - 1] = farther, widths - farther
    return np.ascontiguousarray(weights.cumsum(axis=0)[::step, ::step])


def _outward_integral(rates: Array, y: Array, edge: float, k: int, step: int) -> Array:
    """What `_trapezoids` gives, where each line has nodes of its own."""
    rates, y = rates.swapaxes(k, 0)[::step], step * y.swapaxes(k, 0)[::step]
    widths, gaps = np.diff(np.maximum(y, step * edge), axis=0), np.maximum(np.diff(y, axis=0), 1e-300)
    farther = widths * (1 - np.minimum(widths / gaps, 1) / 2)
    cells = farther * rates[1:] + (widths - farther) * rates[:-1]
    return np.concatenate([0 * cells[:1], cells.cumsum(axis=0)])[::step].swapaxes(k, 0)


def _horizon(problem: NodalProblem) -> float:
    """The longest time until a state that only drifts, and always one way, gets to an edge with given values."""
    times = [np.inf]
    for (k, side), given in problem.system.conditions.items():
        flows, (lower, upper) = problem.flows.values(), problem.box[k].bounds
        if all(flow.name in given and not flow.diffusion[k].any() for flow in flows):
            pace = min((np.nanmin((2 * side - 1) * flow.drift[k]) for flow in flows), default=0)
            times += [(upper - lower) / pace] if pace > 0 else []
    return min(times)


def _finite(axis: Axis, y: Array) -> Array:
    return y if axis.declared.coordinate == "linear" else np.clip(y, -_DEEPEST, _DEEPEST)


def _least(values: Array, k: int) -> Array:
    return np.minimum.reduce(values, (*range(k), *range(k + 1, values.ndim)))
