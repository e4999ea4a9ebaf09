"""How far the states get, which decides the box that a study works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics, on_grid
from chebeq._study.ruler import Ruler, Span

_STEPS = np.concatenate([[0], np.geomspace(1e-7, 1, 240)])  # shares of the way from a start to the end
_KILLING = np.geomspace(1, 1e3, 16)  # rates, in units of one over the horizon, that Chernoff's bound is tried with
_DETOURS = (2.0, 6.0, 12.0, 22.0)  # the costs at which the other states are held while one state's reach is found
_NEAR_EDGE = 0.1  # a box that comes within this share of its length of an edge goes all the way
_ROOM = 2.0  # the stretch of a box that the drift carries the state out of, if the drift never turns
_MOST_WIDER = 2.0  # the most that one new solve lengthens a way by
_THINNEST = 0.02  # of the box, on either side of the start


@dataclass(frozen=True)
class Stretch:
    """One axis of a box, in a ruler's positions."""

    ruler: Ruler
    ends: tuple[float, float]
    starts: tuple[float, float]  # the range that the states set out from

    def is_edge(self, side: int) -> bool:
        """Whether this end is the model's edge or the user's wall, and not an artificial one."""
        return self.ruler.has_edge(side) and self.ends[side] == self.ruler.end(side)

    def moved_to(self, span: Span) -> Stretch:
        """The same stretch, but with its edges where another span has them."""
        ruler = replace(self.ruler, span=span)
        lower, upper = (ruler.end(side) if self.is_edge(side) else self.ends[side] for side in (0, 1))
        return replace(self, ruler=ruler, ends=(lower, upper))


Box = tuple[Stretch, ...]


@dataclass(frozen=True)
class Way:
    """Positions from the start out to one end, and their costs: minus the log of how much each can matter."""

    z: Array
    cost: Array
    leaves: Array | None = None  # where the drift may point outward

    def as_far_as(self, cost: float) -> int:
        cheap = np.flatnonzero(self.cost <= cost)
        return min(cheap[-1] + 1 if len(cheap) else 1, len(self.z) - 1)

    def up_to(self, end: float) -> Way:
        """The part of the way that does not pass this position."""
        distances, whole = np.abs(self.z - self.z[0]), abs(end - self.z[0])
        count = int(np.searchsorted(distances, whole))
        if count == len(distances):
            return self
        cost = np.append(self.cost[:count], np.interp(whole, distances, self.cost))
        return Way(np.append(self.z[:count], end), cost, None if self.leaves is None else self.leaves[: count + 1])

    def end(self, budget: float, share: float, has_edge: bool) -> float:
        """Where a box ends. A smaller share gives a nearer end even if the way is too short for the budget."""
        distances = np.abs(self.z - self.z[0])
        whole = distances[-1]
        if self.cost[-1] < budget and not has_edge:
            distance = np.clip(distances[self.as_far_as(share * self.cost[-1])], share * whole, share**0.25 * whole)
        else:
            index = self.as_far_as(share * budget)
            distance = distances[index]
            # Where the drift leaves a box it makes a kink, which moves inward unless shocks smooth it out.
            if self.leaves is not None and self.leaves[index] and distances[self.as_far_as(1)] > distance / 2:
                turns = distances[index:][~self.leaves[index:]]
                distance = turns[0] if len(turns) else _ROOM * distance
        if distance >= whole * (1 - _NEAR_EDGE * has_edge):
            return self.z[-1]
        return self.z[0] + np.sign(self.z[-1] - self.z[0]) * distance


@dataclass(frozen=True)
class Reach:
    rulers: Sequence[Ruler]
    ways: Sequence[tuple[Way, Way]]  # for each state, down and up

    def box(self, budget: float, share: float = 1.0) -> Box:
        """The box beyond which the cost exceeds a share of the budget."""
        box = []
        for ruler, (down, up) in zip(self.rulers, self.ways, strict=True):
            lower, upper = down.end(budget, share, ruler.has_edge(0)), up.end(budget, share, ruler.has_edge(1))
            margin = _THINNEST * (upper - lower)
            lower, upper = min(lower, max(down.z[0] - margin, down.z[-1])), max(upper, min(up.z[0] + margin, up.z[-1]))
            box.append(Stretch(ruler, (float(lower), float(upper)), (float(down.z[0]), float(up.z[0]))))
        return tuple(box)

    def within(self, rulers: Sequence[Ruler], chance: float) -> Reach | None:
        """The same reach on rulers that end sooner, unless more than this chance lies beyond one of their ends."""
        ways = []
        for ruler, own, (down, up) in zip(rulers, self.rulers, self.ways, strict=True):
            if replace(ruler, span=own.span) != own or not ruler.end(0) <= down.z[0] <= ruler.end(1):
                return None
            ways.append((down.up_to(ruler.end(0)), up.up_to(ruler.end(1))))
            if any(not ruler.has_edge(side) and way.cost[-1] < -np.log(chance) for side, way in enumerate(ways[-1])):
                return None
        return Reach(rulers, ways)

    def place_for(self, k: int, side: int, chance: float) -> float:
        """Where an end should be to be reached with only this chance, if the cost goes on rising like a square."""
        way = self.ways[k][side]
        stretch = np.sqrt(np.log(chance) / min(-way.cost[-1], np.log(chance) / _MOST_WIDER**2))
        return self.rulers[k].unbounded_state(way.z[0] + stretch * (way.z[-1] - way.z[0]), side)

    def cost(self, k: int, z: Array) -> Array:
        down, up = self.ways[k]
        return np.interp(z, np.concatenate([down.z[::-1], up.z]), np.concatenate([down.cost[::-1], up.cost]))


def reach_by(
    dynamics: Dynamics,
    solved: Approximant,
    rulers: Sequence[Ruler],
    starts: Sequence[Array],
    horizon: float,
    formulas: Sequence[Expr],
) -> Reach:
    """How far the states get from these positions by the horizon, allowing for the growth of the formulas."""
    held = [(np.unique([z.min(), z.max()]), np.zeros(1 + (np.ptp(z) > 0))) for z in starts]
    for _ in rulers:  # each round lets one more state pass its spread on to the others
        ways = [
            (
                _way(dynamics, solved, rulers, held, k, z.min(), 0, horizon, formulas),
                _way(dynamics, solved, rulers, held, k, z.max(), 1, horizon, formulas),
            )
            for k, z in enumerate(starts)
        ]
        costs = np.array([0, *_DETOURS])
        held = [
            (
                np.array([way.z[way.as_far_as(c) - 1 if c else 0] for way in pair for c in costs]),
                np.tile(costs, 2),
            )
            for pair in ways
        ]
    return Reach(rulers, ways)


def _way(
    dynamics: Dynamics,
    solved: Approximant,
    rulers: Sequence[Ruler],
    held: Sequence[tuple[Array, Array]],
    k: int,
    start: float,
    side: int,
    horizon: float,
    formulas: Sequence[Expr],
) -> Way:
    """The chance of getting to z by time T is at most exp(E T − ∫ λ dz), where a λ² + b λ = E, for any rate E.

    That is Chernoff's bound, with the coefficients taken to change slowly. The other states are `held` at a few
    positions, each with the cost of getting there.
    """
    z = start + _STEPS * (rulers[k].end(side) - start)
    z[-1] = rulers[k].end(side)
    lines = [z if j == k else positions for j, (positions, _) in enumerate(held)]
    states = on_grid([ruler.state(line) for ruler, line in zip(rulers, lines, strict=True)])
    detour = np.ravel(sum(on_grid([np.zeros(1) if j == k else costs for j, (_, costs) in enumerate(held)])))

    def along(values: Array) -> Array:
        return np.moveaxis(values, k, -1).reshape(-1, len(z))

    motion = dynamics.motion(solved, rulers, states, raw=True)
    a, b, discount = along(motion[k, k]), (2 * side - 1) * along(motion[k,]), -along(motion[()])
    killing = _KILLING[:, None, None] / horizon
    rate = np.maximum(killing + discount - discount[:, :1], 0)
    root = np.sqrt(b * b + 4 * a * rate)
    steepness = np.nan_to_num(np.where(b > 0, 2 * rate / (b + root), (root - b) / (2 * a)), nan=np.inf, posinf=np.inf)
    steepness = np.where(np.isfinite(root), np.minimum(steepness, 1e100), 0)
    steps = np.minimum(steepness[..., 1:], steepness[..., :-1]) * np.abs(np.diff(z))
    cost = np.maximum((np.cumsum(steps, axis=-1) - killing * horizon).max(axis=0), 0)
    cost = np.concatenate([np.zeros((len(cost), 1)), cost], axis=1) + detour[:, None]
    growth = np.zeros(cost.shape)
    for f in map(along, np.abs(dynamics.raw_values(formulas, solved, states))):
        usual = np.max(f, where=(cost < _DETOURS[0]) & np.isfinite(f), initial=0) or 1
        growth = np.fmax(growth, np.log(np.minimum(f, np.finfo(float).max)) - np.log(usual))
    return Way(z, (cost - growth).min(axis=0), b.max(axis=0) > 0)
